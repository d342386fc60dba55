//! Figures for monitoring.

use std::time::Duration;

const BOUND_COUNT: usize = 16;

/// A shard's counters and gauges at one moment.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ShardStats {
    /// Log entries made visible since the start; each holds a batch of jobs.
    pub commits: u64,
    /// Time to append to the log and sync it.
    pub commit_time: Histogram,
    pub checkpoint_time: Histogram,
    /// Heap held by changes that wait for a checkpoint.
    pub overlay_bytes: u64,
    /// Size of the log files, spare ones included.
    pub log_bytes: u64,
    /// Size of all the shard's files.
    pub disk_bytes: u64,
    /// Whether a write would fail now because of the disk.
    pub writes_failing: bool,
    /// Writes can work again only after a restart, as after a failed sync. A full disk is not that.
    pub needs_restart: bool,
    /// Whether a read, a checkpoint or the scrub has found damage in the shard's table.
    pub is_damaged: bool,
    /// How many passes over the table the scrub has completed since the start.
    pub scrubs: u64,
}

/// Durations, counted in buckets.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    /// Not cumulative. Bucket `n` ends at `BOUNDS[n]`, inclusive; the last one has no end.
    pub counts: [u64; BOUND_COUNT + 1],
    pub sum: Duration,
}

impl Histogram {
    pub const BOUNDS: [Duration; BOUND_COUNT] = {
        const fn micros(count: u64) -> Duration {
            Duration::from_micros(count)
        }
        [
            micros(100),
            micros(250),
            micros(500),
            micros(1_000),
            micros(2_500),
            micros(5_000),
            micros(10_000),
            micros(25_000),
            micros(50_000),
            micros(100_000),
            micros(250_000),
            micros(500_000),
            micros(1_000_000),
            micros(2_500_000),
            micros(5_000_000),
            micros(10_000_000),
        ]
    };

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(crate) fn record(&mut self, duration: Duration) {
        self.counts[Self::BOUNDS.partition_point(|&bound| bound < duration)] += 1;
        self.sum += duration;
    }
}
