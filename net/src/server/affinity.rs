//! Pinning workers to cores.

use std::io;

use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The main thread's mask, since the calling thread may have inherited a worker's single core.
fn process_mask() -> io::Result<CpuSet> {
    Ok(sched_getaffinity(Some(getpid()))?)
}

/// `wanted` if the process may use all of them; every usable core if it is empty.
pub(super) fn choose_cores(wanted: Vec<usize>) -> io::Result<Vec<usize>> {
    let mask = process_mask()?;
    let allowed: Vec<usize> = (0..CpuSet::MAX_CPU)
        .filter(|&core| mask.is_set(core))
        .collect();
    if let Some(core) = wanted.iter().find(|core| !allowed.contains(core)) {
        let text =
            format!("cannot pin a worker to core {core}: the process may use only {allowed:?}");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, text));
    }
    Ok(if wanted.is_empty() { allowed } else { wanted })
}

pub(super) fn pin_current_thread(core: usize) {
    let mut mask = CpuSet::new();
    mask.set(core);
    if let Err(error) = sched_setaffinity(None, &mask) {
        tracing::warn!("a worker runs unpinned, as core {core} was refused: {error}");
    }
}

/// Lets the calling thread use all of the process's cores. A thread that is spawned from
/// `serve` or `woken` inherits the worker's one core, and should call this first.
pub fn unpin_current_thread() -> io::Result<()> {
    Ok(sched_setaffinity(None, &process_mask()?)?)
}
