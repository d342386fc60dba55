//! Which cores the workers get, and which the log and checkpoint threads.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::ServeArgs;

/// On a machine with this many cores, one in [`CORES_PER_STORAGE_CORE`] is kept for storage.
const CORES_TO_DIVIDE_MIN: usize = 8;
const CORES_PER_STORAGE_CORE: usize = 4;
/// With fewer, a commit would wait while a checkpoint holds the core.
const SPARE_CORES_MIN: usize = 2;

/// An empty list leaves its threads to the usual rules.
#[derive(Debug, PartialEq)]
pub(super) struct Cores {
    pub workers: Vec<usize>,
    pub storage: Vec<usize>,
}

pub(super) fn parse_range(text: &str) -> Result<RangeInclusive<usize>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last && last < CpuSet::MAX_CPU => Ok(first..=last),
        _ => Err("expected core numbers and ranges, such as 2-5,8"),
    }
}

impl Cores {
    pub fn choose(arguments: &ServeArgs) -> Result<Self> {
        let tuning = &arguments.tuning;
        let list = |ranges: &[RangeInclusive<usize>]| ranges.iter().cloned().flatten().collect();
        let given = Self {
            workers: list(&tuning.cores),
            storage: list(&tuning.storage_cores),
        };
        let mask = sched_getaffinity(None)?;
        let allowed: Vec<_> = (0..CpuSet::MAX_CPU)
            .filter(|&core| mask.is_set(core))
            .collect();
        if let Some(core) = given.storage.iter().find(|core| !allowed.contains(core)) {
            anyhow::bail!(
                "--storage-cores names core {core}, but the process may use only {allowed:?}"
            );
        }
        if tuning.no_pin {
            return Ok(given);
        }
        // Under a quota of CPU time, the cores are shared with others.
        let has_all_cores = arguments.workers.is_none()
            && std::thread::available_parallelism()?.get() == allowed.len();
        let cores = given.complete(&allowed, has_all_cores);
        ensure!(
            !cores.workers.is_empty() || cores.storage.is_empty(),
            "--storage-cores leaves no core for the workers; name theirs with --cores"
        );
        Ok(cores)
    }

    fn complete(mut self, allowed: &[usize], has_all_cores: bool) -> Self {
        let besides = |taken: &[usize]| {
            Vec::from_iter(allowed.iter().copied().filter(|core| !taken.contains(core)))
        };
        if self.storage.is_empty() && !self.workers.is_empty() {
            let spare = besides(&self.workers);
            if spare.len() >= SPARE_CORES_MIN {
                self.storage = spare;
            }
        } else if self.storage.is_empty() && has_all_cores && allowed.len() >= CORES_TO_DIVIDE_MIN {
            self.storage = allowed[allowed.len() - allowed.len() / CORES_PER_STORAGE_CORE..].into();
        }
        if self.workers.is_empty() && !self.storage.is_empty() {
            self.workers = besides(&self.storage);
        }
        self
    }

    /// Runs `open` on the storage cores, so that the threads which it starts inherit them.
    pub fn on_storage_cores<T>(&self, open: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.storage.is_empty() {
            return open();
        }
        let usual = sched_getaffinity(None)?;
        let mut mask = CpuSet::new();
        self.storage.iter().for_each(|&core| mask.set(core));
        sched_setaffinity(None, &mask).context("cannot move to the cores for storage")?;
        let opened = open();
        sched_setaffinity(None, &usual)?;
        tracing::info!(cores = ?self.storage, "the logs and checkpoints have cores of their own");
        opened
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn storage_gets_cores_only_where_there_are_enough() {
        let complete = |workers: &[usize], storage: &[usize], count, has_all_cores| {
            let given = Cores {
                workers: workers.into(),
                storage: storage.into(),
            };
            let cores = given.complete(&Vec::from_iter(0..count), has_all_cores);
            [cores.workers, cores.storage]
        };
        assert_eq!(
            complete(&[], &[], 8, true),
            [&[0, 1, 2, 3, 4, 5][..], &[6, 7]]
        );
        assert_eq!(complete(&[], &[], 7, true), [[0; 0], []]);
        assert_eq!(complete(&[], &[], 8, false), [[0; 0], []]);
        assert_eq!(complete(&[1, 2], &[], 4, true), [[1, 2], [0, 3]]);
        assert_eq!(complete(&[1], &[], 2, true), [&[1][..], &[]]);
        assert_eq!(complete(&[], &[0], 3, true), [&[1, 2][..], &[0]]);
    }
}
