//! Commit pacing: fewer, larger commits while the owner's thread is busy with reads.
//!
//! A sync takes as much of a core as dozens of reads, however little it holds. So if reads have
//! been frequent, the log's thread delays the next commit until the commit interval has passed
//! since the start of the last one, and the owner goes on filling its batch. A full batch is
//! proposed at once, which ends the delay.
//!
//! A delay does harm if the clients send no more reads until their writes are answered. So it also
//! ends when the reads stop, and the next commit is then not delayed. Each time that this happens
//! again, twice as many commits go undelayed, up to [`UNDELAYED_COMMITS_MAX`]. Each delay in which
//! the reads go on halves that number.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::Shard;

/// A thread is busy with reads if they come at least this often.
const BUSY_READ_GAP: Duration = Duration::from_micros(50);
/// During a delay, the log's thread checks this often that reads still come.
const DELAY_STEP: Duration = Duration::from_micros(500);
/// Reads count as stopped if they come less often than this. It is longer than [`BUSY_READ_GAP`],
/// because even a steady load arrives in bursts.
const STOPPED_READ_GAP: Duration = Duration::from_micros(250);
const UNDELAYED_COMMITS_MAX: u32 = 64;

/// What the owner and the log's thread tell each other.
#[derive(Default)]
pub(crate) struct Pace {
    interval_micros: AtomicU64,
    reads: AtomicU64,
    is_delaying: AtomicBool,
}

impl Pace {
    pub fn set_interval(&self, interval: Duration) {
        let micros = u32::try_from(interval.as_micros()).unwrap_or(u32::MAX);
        self.interval_micros.store(micros.into(), Relaxed);
    }

    pub fn count_reads(&self, count: usize) {
        self.reads.fetch_add(count as u64, Relaxed);
    }

    /// While this holds, the owner proposes only a full batch. It is woken when the delay ends.
    pub fn is_delaying(&self) -> bool {
        self.is_delaying.load(SeqCst)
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

/// Decides on the log's thread whether to delay the next commit.
pub(super) struct Pacer<'s> {
    shard: &'s Shard,
    last_commit: Sample,
    /// How many of the next commits are not followed by a delay.
    undelayed_commits: u32,
    /// What `undelayed_commits` is set to. It doubles when reads stop during a delay, and halves
    /// when they do not.
    backoff: u32,
}

impl<'s> Pacer<'s> {
    pub fn new(shard: &'s Shard) -> Self {
        Self {
            shard,
            last_commit: shard.pace.sample(),
            undelayed_commits: 0,
            backoff: 0,
        }
    }

    /// Commits the proposed batch, then delays the next one if reads have been frequent.
    pub fn commit_and_delay(&mut self) {
        let shard = self.shard;
        let pace = &self.shard.pace;
        let interval = Duration::from_micros(pace.interval_micros.load(Relaxed));
        let earlier = std::mem::replace(&mut self.last_commit, pace.sample());
        let is_busy = self.last_commit.had_reads_since(earlier, BUSY_READ_GAP);
        if interval.is_zero() || self.undelayed_commits > 0 || !is_busy {
            self.undelayed_commits = self.undelayed_commits.saturating_sub(1);
            return shard.commit_step();
        }
        // This is set before the owner hears of the commit, or it would propose again at once.
        pace.is_delaying.store(true, SeqCst);
        shard.commit_step();
        if self.delay(self.last_commit.time + interval) {
            self.backoff /= 2;
        } else {
            self.backoff = (self.backoff * 2).clamp(1, UNDELAYED_COMMITS_MAX);
            self.undelayed_commits = self.backoff;
        }
        pace.is_delaying.store(false, SeqCst);
        shard.inbox.wake();
    }

    /// Waits until `until` or a proposal. Returns false, and early, if the reads stop.
    fn delay(&self, until: Instant) -> bool {
        let mut step_start = self.shard.pace.sample();
        loop {
            let step_end = until.min(step_start.time + DELAY_STEP);
            if self.shard.wait_for_proposal_until(step_end) || step_end == until {
                return true;
            }
            let sample = self.shard.pace.sample();
            // If this thread woke late, the worker was probably held up too, so a lack of reads
            // says nothing about the clients.
            let overran = sample.time >= step_end + DELAY_STEP;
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
            is_format_2: true,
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
    fn a_batch_waits_for_the_end_of_a_delay_unless_it_is_full() {
        let directory = tempfile::tempdir().unwrap();
        let (shard, mut owner) = open(&directory);
        let is_proposed = || shard.wait_for_proposal_until(Instant::now());
        shard.pace.is_delaying.store(true, SeqCst);
        let jobs = (1..1000).find(|_| {
            submit(&shard, &mut owner);
            is_proposed()
        });
        assert_eq!(jobs, Some(256));
        shard.commit_step();

        submit(&shard, &mut owner);
        assert!(!is_proposed());
        shard.pace.is_delaying.store(false, SeqCst);
        owner.poll();
        assert!(is_proposed());
        shard.commit_step();
    }

    /// No read comes during a delay here, so a long one is cut short and later commits get none.
    #[test]
    fn commits_are_delayed_only_among_reads_and_more_rarely_while_those_keep_stopping() {
        const LONG: Duration = Duration::from_secs(600);
        let directory = tempfile::tempdir().unwrap();
        let (shard, mut owner) = open(&directory);
        let mut pacer = Pacer::new(&shard);
        let mut undelayed_after = |interval, reads| {
            let was_undelayed = pacer.undelayed_commits > 0;
            owner.set_commit_interval(interval);
            owner.count_reads(reads);
            submit(&shard, &mut owner);
            pacer.commit_and_delay();
            assert!(!shard.pace.is_delaying());
            (!was_undelayed).then_some(pacer.undelayed_commits)
        };
        assert_eq!(undelayed_after(LONG, 0), Some(0));
        assert_eq!(undelayed_after(Duration::ZERO, 1 << 30), Some(0));
        let series = (0..199).filter_map(|_| undelayed_after(LONG, 1 << 30));
        assert_eq!(Vec::from_iter(series), [1, 2, 4, 8, 16, 32, 64, 64]);

        for _ in 0..7 {
            assert_eq!(undelayed_after(Duration::from_micros(1), 1 << 30), Some(0));
        }
        assert_eq!(undelayed_after(LONG, 1 << 30), Some(1));
        assert_eq!(shard.applied_index(), 209);
    }
}
