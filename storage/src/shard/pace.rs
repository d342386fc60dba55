//! Fewer, larger commits while the owner's thread is busy with reads.
//!
//! A sync takes as much of a core as dozens of reads, however little it holds. So the log rests
//! between commits, and the next batch goes on filling, for as long as reads keep coming.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::Shard;

/// A thread is busy with reads if they come at least this often.
const BUSY_READ_GAP: Duration = Duration::from_micros(50);
/// How often a rest checks that reads still come.
const REST_STEP: Duration = Duration::from_micros(500);
/// They have stopped if they come less often. The margin is for the bursts of a steady load.
const STOPPED_READ_GAP: Duration = Duration::from_micros(250);
/// Reads that stop during a rest may be waiting for its writes, so some commits then get none:
/// one at first, since clients also just stall, and up to this many if it keeps happening.
const HURRIED_COMMITS_MAX: u32 = 64;

/// What the owner and the log's thread tell each other.
#[derive(Default)]
pub(crate) struct Pace {
    longest_rest_micros: AtomicU64,
    reads: AtomicU64,
    is_resting: AtomicBool,
}

impl Pace {
    pub fn set_longest_rest(&self, rest: Duration) {
        let micros = u32::try_from(rest.as_micros()).unwrap_or(u32::MAX);
        self.longest_rest_micros.store(micros.into(), Relaxed);
    }

    pub fn count_reads(&self, count: usize) {
        self.reads.fetch_add(count as u64, Relaxed);
    }

    /// The owner is woken when this ends. A batch that it proposes meanwhile ends it too.
    pub fn is_resting(&self) -> bool {
        self.is_resting.load(SeqCst)
    }

    fn sample(&self) -> Sample {
        Sample {
            time: Instant::now(),
            reads: self.reads.load(Relaxed),
        }
    }
}

#[derive(Clone, Copy)]
struct Sample {
    time: Instant,
    reads: u64,
}

impl Sample {
    fn had_reads_since(self, earlier: Self, mean_gap: Duration) -> bool {
        let reads = u32::try_from(self.reads - earlier.reads).unwrap_or(u32::MAX);
        mean_gap * reads > self.time - earlier.time
    }
}

/// The log thread's side.
pub(super) struct Pacer<'s> {
    shard: &'s Shard,
    last_commit: Sample,
    /// How many of the next commits get no rest.
    hurried_commits: u32,
    /// Doubled by a rest in which reads stop, and halved by any other.
    hurry: u32,
}

impl<'s> Pacer<'s> {
    pub fn new(shard: &'s Shard) -> Self {
        Self {
            shard,
            last_commit: shard.pace.sample(),
            hurried_commits: 0,
            hurry: 0,
        }
    }

    /// Commits the proposed batch, and rests if reads have been coming since the last one.
    pub fn commit_and_rest(&mut self) {
        let shard = self.shard;
        let pace = &self.shard.pace;
        let longest = Duration::from_micros(pace.longest_rest_micros.load(Relaxed));
        let earlier = std::mem::replace(&mut self.last_commit, pace.sample());
        let is_busy = self.last_commit.had_reads_since(earlier, BUSY_READ_GAP);
        if longest.is_zero() || self.hurried_commits > 0 || !is_busy {
            self.hurried_commits = self.hurried_commits.saturating_sub(1);
            return shard.commit_step();
        }
        // Before the owner hears of the commit, or it would propose the next one at once.
        pace.is_resting.store(true, SeqCst);
        shard.commit_step();
        if self.rest(self.last_commit.time + longest) {
            self.hurry /= 2;
        } else {
            self.hurry = (self.hurry * 2).clamp(1, HURRIED_COMMITS_MAX);
            self.hurried_commits = self.hurry;
        }
        pace.is_resting.store(false, SeqCst);
        shard.inbox.wake();
    }

    /// Returns whether reads kept coming.
    fn rest(&self, until: Instant) -> bool {
        let mut step_start = self.shard.pace.sample();
        loop {
            let step_end = until.min(step_start.time + REST_STEP);
            if self.shard.wait_for_proposal_until(step_end) || step_end == until {
                return true;
            }
            let sample = self.shard.pace.sample();
            // A step that overran was held up with the worker, and says nothing about the clients.
            let overran = sample.time >= step_end + REST_STEP;
            if !overran && !sample.had_reads_since(step_start, STOPPED_READ_GAP) {
                return false;
            }
            step_start = sample;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::RealDisk;
    use crate::shard::{Limits, Location, Role};
    use crate::write::new_job;
    use crate::{Options, ShardId, ShardOwner};

    fn open(directory: &tempfile::TempDir) -> (Arc<Shard>, ShardOwner) {
        let location = Location {
            id: ShardId(0),
            path: directory.path().into(),
            disk: Arc::new(RealDisk::new(directory.path()).unwrap()),
            log_seed: 1,
        };
        location.create().unwrap();
        let limits = Limits::new(&Options::default(), 1);
        let (shard, _) = location.open(limits, Role::Single).unwrap();
        let owner = ShardOwner::for_shards(std::slice::from_ref(&shard)).remove(0);
        (shard, owner)
    }

    fn submit(shard: &Shard, owner: &mut ShardOwner) {
        let put = |transaction: &mut crate::Transaction<'_>| {
            transaction.put(b"key", b"value");
            Ok::<_, ()>(())
        };
        shard.inbox.submit(new_job(put, drop), usize::MAX);
        owner.poll();
    }

    #[test]
    fn a_batch_waits_for_the_end_of_a_rest_unless_it_is_full() {
        let directory = tempfile::tempdir().unwrap();
        let (shard, mut owner) = open(&directory);
        let is_proposed = || shard.wait_for_proposal_until(Instant::now());
        shard.pace.is_resting.store(true, SeqCst);
        let jobs = (1..1000).find(|_| {
            submit(&shard, &mut owner);
            is_proposed()
        });
        assert_eq!(jobs, Some(256));
        shard.commit_step();

        submit(&shard, &mut owner);
        assert!(!is_proposed());
        shard.pace.is_resting.store(false, SeqCst);
        owner.poll();
        assert!(is_proposed());
        shard.commit_step();
    }

    /// No read comes during a rest here, so a long one is cut short and hurries further commits.
    #[test]
    fn the_log_rests_only_among_reads_and_ever_less_while_they_keep_stopping() {
        const LONG: Duration = Duration::from_secs(600);
        let directory = tempfile::tempdir().unwrap();
        let (shard, mut owner) = open(&directory);
        let mut pacer = Pacer::new(&shard);
        let mut hurried_by = |interval, reads| {
            let was_hurried = pacer.hurried_commits > 0;
            owner.set_commit_interval(interval);
            owner.count_reads(reads);
            submit(&shard, &mut owner);
            pacer.commit_and_rest();
            assert!(!shard.pace.is_resting());
            (!was_hurried).then_some(pacer.hurried_commits)
        };
        assert_eq!(hurried_by(LONG, 0), Some(0));
        assert_eq!(hurried_by(Duration::ZERO, 1 << 30), Some(0));
        let series = (0..199).filter_map(|_| hurried_by(LONG, 1 << 30));
        assert_eq!(Vec::from_iter(series), [1, 2, 4, 8, 16, 32, 64, 64]);

        for _ in 0..7 {
            assert_eq!(hurried_by(Duration::from_micros(1), 1 << 30), Some(0));
        }
        assert_eq!(hurried_by(LONG, 1 << 30), Some(1));
        assert_eq!(shard.applied_index(), 209);
    }
}
