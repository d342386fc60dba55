//! Committed changes that wait in memory for a checkpoint.
//!
//! The log payloads are kept as they are and indexed by sorted runs, which merge like the digits
//! of a binary counter. Runs never change, so a version of the overlay is a cheap clone that any
//! thread reads without a lock.

mod filter;
mod run;

use std::sync::Arc;

use filter::Filter;
pub(crate) use run::Run;
use run::Slot;

use crate::changes::{self, Change};

/// A slot, and its copy during a merge.
const BYTES_PER_CHANGE: usize = 2 * size_of::<Slot>();
/// Reference counts, the allocator's rounding of small blocks, and the log's record header.
const BYTES_PER_PAYLOAD: usize = 128;
/// The filter's share of the overlay's limit.
const FILTER_DIVISOR: usize = 128;

#[derive(Clone)]
pub(crate) struct Overlay {
    /// By space, and within a space oldest first.
    runs: Vec<Arc<Run>>,
    /// The runs of space `n` are `starts[n]..starts[n + 1]`.
    starts: [u16; 257],
    filter: Filter,
    bytes: usize,
}

impl Overlay {
    pub fn new(limit_bytes: usize) -> Self {
        let filter = Filter::new(limit_bytes / FILTER_DIVISOR);
        Self {
            runs: Vec::new(),
            starts: [0; 257],
            bytes: filter.heap_bytes(),
            filter,
        }
    }

    /// An upper bound on the heap in use. It never falls, and so also bounds the log.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn change_count(&self) -> usize {
        self.runs.iter().map(|run| run.len()).sum()
    }

    /// The runs of a space, oldest first.
    #[inline]
    pub fn runs(&self, space: u8) -> &[Arc<Run>] {
        let space = usize::from(space);
        &self.runs[self.starts[space].into()..self.starts[space + 1].into()]
    }

    /// The last change to a non-empty `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Change<'_>> {
        let runs = self.runs(key[0]);
        if runs.is_empty() || !self.filter.may_contain(key) {
            return None;
        }
        (runs.iter().rev()).find_map(|run| run.change(run.search(key).ok()?))
    }

    pub fn prefetch(&self, key: &[u8]) {
        if key.first().is_some_and(|&at| !self.runs(at).is_empty()) {
            self.filter.prefetch(key);
        }
    }

    /// Adds the changes of a log entry. `is_below` tells if the layers below hold a key.
    pub fn push(&mut self, payload: &Arc<[u8]>, is_below: impl Fn(&[u8]) -> bool) {
        // Allocators round a block up by as much as an eighth.
        self.bytes += BYTES_PER_PAYLOAD + payload.len() + payload.len() / 8;
        let mut changes = changes::iter(payload).peekable();
        while let Some(space) = changes.peek().map(|(_, change)| change.key[0]) {
            let mut slots = Vec::new();
            while let Some((offset, change)) = changes.next_if(|(_, next)| next.key[0] == space) {
                self.filter.insert(change.key);
                let hides_nothing = change.value.is_none() && !is_below(change.key);
                slots.push(Slot::new(change.key, offset, hides_nothing));
            }
            self.bytes += slots.len() * BYTES_PER_CHANGE;
            self.push_run(space, Run::new(slots, payload.clone()));
        }
    }

    fn push_run(&mut self, space: u8, mut run: Run) {
        let mut kept = self.runs(space);
        let before = kept.len();
        while let [lower @ .., older] = kept
            && older.weight() <= run.weight() * 2
        {
            run = older.merge(&run, lower.is_empty());
            kept = lower;
        }
        let start = usize::from(self.starts[usize::from(space)]);
        let run = (run.len() > 0).then(|| Arc::new(run));
        let (kept, after) = (kept.len(), kept.len() + usize::from(run.is_some()));
        self.runs.splice(start + kept..start + before, run);
        for later in &mut self.starts[usize::from(space) + 1..] {
            *later = *later + after as u16 - before as u16;
        }
    }

    /// One run for each space that has changes, in order.
    pub fn merged_runs(&self) -> Vec<Arc<Run>> {
        let merged = |space| {
            let newest_first = self.runs(space).iter().rev().cloned();
            newest_first.reduce(|newer, older| Arc::new(older.merge(&newer, false)))
        };
        (0..=u8::MAX).filter_map(merged).collect()
    }
}
