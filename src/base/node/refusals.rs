//! Counts the SBI's refusals by their cause, and says which of them the log has room for.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crate::base::contract::Cause;

/// For each cause and interval, so that a flood of one cause hides no other.
const LINES_MAX: u64 = 30;
const INTERVAL_SECONDS: u64 = 10;
/// The name for a refusal that has no cause, such as a UDSF's 412 with the record as its body.
const NO_CAUSE: &str = "NONE";

pub struct Refusals {
    started: Instant,
    /// By cause, and last for none.
    tallies: [Tally; Cause::ALL.len() + 1],
}

#[derive(Default)]
#[repr(align(128))]
struct Tally {
    total: AtomicU64,
    /// The interval of the latest refusal, counted from the start.
    interval: AtomicU64,
    total_before_interval: AtomicU64,
}

impl Default for Refusals {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            tallies: std::array::from_fn(|_| Tally::default()),
        }
    }
}

impl Refusals {
    /// `None` if this one is not to be logged. Otherwise, how many of its cause were not logged
    /// since the last that was.
    pub fn count(&self, cause: Option<Cause>) -> Option<u64> {
        let tally = &self.tallies[cause.map_or(Cause::ALL.len(), |cause| cause as usize)];
        let earlier = tally.total.fetch_add(1, Relaxed);
        let interval = self.started.elapsed().as_secs() / INTERVAL_SECONDS;
        if tally.interval.load(Relaxed) < interval
            && tally.interval.fetch_max(interval, Relaxed) < interval
        {
            let before = tally.total_before_interval.swap(earlier, Relaxed);
            return Some(earlier.saturating_sub(before + LINES_MAX));
        }
        (earlier < tally.total_before_interval.load(Relaxed) + LINES_MAX).then_some(0)
    }

    pub fn name_of(cause: Option<Cause>) -> &'static str {
        let name = cause.map(Cause::name).filter(|name| !name.is_empty());
        name.unwrap_or(NO_CAUSE)
    }

    /// By name, which several causes may share.
    pub fn totals(&self) -> BTreeMap<&'static str, u64> {
        let mut totals = BTreeMap::new();
        for (index, tally) in self.tallies.iter().enumerate() {
            let name = Self::name_of(Cause::ALL.get(index).copied());
            *totals.entry(name).or_default() += tally.total.load(Relaxed);
        }
        totals
    }
}
