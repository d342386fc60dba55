//! How long a shard's disk takes for the writes that Raft waits for.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A write counts as hung after this long, and a second more for each [`SLOWEST_BYTES_A_SECOND`].
pub const HUNG_TIME: Duration = Duration::from_millis(1500);
const SLOWEST_BYTES_A_SECOND: f64 = (16 << 20) as f64;
/// The median of this many syncs counts, so that a single slow one does not.
const SYNCS: usize = 3;

#[derive(Default)]
pub struct DiskWatch {
    /// When each write that is under way will count as hung.
    deadlines: Mutex<Vec<Instant>>,
    /// When the latest syncs ended, and how long they took.
    syncs: Mutex<VecDeque<(Instant, Duration)>>,
}

impl DiskWatch {
    pub fn watch<T>(&self, bytes: usize, write: impl FnOnce() -> T) -> T {
        let transfer = Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_A_SECOND);
        let deadline = Instant::now() + HUNG_TIME + transfer;
        self.deadlines.lock().push(deadline);
        let outcome = write();
        self.deadlines.lock().retain(|other| *other != deadline);
        outcome
    }

    /// Like [`DiskWatch::watch`], for an append with its one sync, which every node makes alike.
    pub fn time<T, E>(&self, bytes: usize, append: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let began = Instant::now();
        let outcome = self.watch(bytes, append)?;
        let mut syncs = self.syncs.lock();
        syncs.truncate(SYNCS - 1);
        syncs.push_front((Instant::now(), began.elapsed()));
        Ok(outcome)
    }

    pub fn is_hung(&self) -> bool {
        let deadlines = self.deadlines.lock();
        deadlines.iter().any(|&deadline| deadline < Instant::now())
    }
}

/// By the latest syncs of any of these shards. `None` before there are enough.
pub fn usual_sync_time<'a>(watches: impl Iterator<Item = &'a DiskWatch>) -> Option<Duration> {
    let mut syncs = Vec::from_iter(watches.flat_map(|watch| watch.syncs.lock().clone()));
    syncs.sort_unstable();
    let mut latest = syncs.last_chunk::<SYNCS>()?.map(|(_, time)| time);
    latest.sort_unstable();
    Some(latest[SYNCS / 2])
}
