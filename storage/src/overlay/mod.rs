//! Committed changes that wait in memory for a checkpoint.
//!
//! The log payloads are kept as they are and indexed by sorted runs, which merge like the digits
//! of a binary counter. Runs never change, so a version of the overlay is a cheap clone that any
//! thread reads without a lock.

mod filter;
mod hints;
mod payloads;
mod run;

use std::sync::Arc;

use filter::Filter;
use hints::Hints;
use payloads::Payloads;
pub(crate) use run::Run;
use run::Slot;
use xxhash_rust::xxh3::xxh3_64;

use crate::changes::{self, Change};

/// A slot, and its copy during a merge.
const BYTES_PER_CHANGE: usize = 2 * size_of::<Slot>();
/// Reference counts, its place in the list, the allocator's rounding of small blocks, and the
/// log's record header.
const BYTES_PER_PAYLOAD: usize = 160;
/// The filter's and the hints' shares of the overlay's limit.
const FILTER_DIVISOR: usize = 128;
const HINTS_DIVISOR: usize = 16;
/// How many changes ahead their places in the filter and the hints are loaded.
const PREFETCH_DISTANCE: usize = 8;

#[derive(Clone)]
pub(crate) struct Overlay {
    /// By space, and within a space oldest first.
    runs: Vec<Arc<Run>>,
    /// The runs of space `n` are `starts[n]..starts[n + 1]`.
    starts: [u16; 257],
    filter: Arc<Filter>,
    hints: Arc<Hints>,
    payloads: Arc<Payloads>,
    /// How many of them belong to this version.
    payload_count: u32,
    bytes: usize,
}

impl Overlay {
    pub fn new(limit_bytes: usize) -> Self {
        let filter = Filter::new(limit_bytes / FILTER_DIVISOR);
        let hints = Hints::new(limit_bytes / HINTS_DIVISOR);
        Self {
            runs: Vec::new(),
            starts: [0; 257],
            bytes: filter.heap_bytes() + hints.heap_bytes(),
            filter: Arc::new(filter),
            hints: Arc::new(hints),
            payloads: Arc::default(),
            payload_count: 0,
        }
    }

    /// An upper bound on the heap in use. It never falls, and so also bounds the log.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// What [`Self::bytes`] starts at.
    pub fn empty_bytes(&self) -> usize {
        self.filter.heap_bytes() + self.hints.heap_bytes()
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
        if runs.is_empty() {
            return None;
        }
        let hash = Some(xxh3_64(key)).filter(|hash| self.filter.may_contain(*hash))?;
        let hint = self.hint(hash);
        let hinted = hint.map(|(payload, offset)| self.payloads.change(payload, offset));
        hinted.filter(|change| change.key == key).or_else(|| {
            runs.iter()
                .rev()
                .find_map(|run| run.change(run.search(key).ok()?))
        })
    }

    #[inline]
    fn hint(&self, hash: u64) -> Option<(u32, u32)> {
        self.hints
            .get(hash)
            .filter(|&(payload, _)| payload < self.payload_count)
    }

    fn hash_if_changed_space(&self, key: &[u8]) -> Option<u64> {
        (!self.runs(*key.first()?).is_empty()).then(|| xxh3_64(key))
    }

    /// Starts loading what tells whether and where `key` was changed.
    pub fn prefetch(&self, key: &[u8]) {
        if let Some(hash) = self.hash_if_changed_space(key) {
            self.prefetch_hash(hash);
        }
    }

    fn prefetch_hash(&self, hash: u64) {
        self.filter.prefetch(hash);
        self.hints.prefetch(hash);
    }

    /// A while after [`Self::prefetch`], starts loading the change itself.
    pub fn prefetch_change(&self, key: &[u8]) {
        let hash = self.hash_if_changed_space(key);
        if let Some((payload, offset)) = hash.and_then(|hash| self.hint(hash)) {
            self.payloads.prefetch(payload, offset);
        }
    }

    /// Adds the changes of a log entry. `is_below` tells if the layers below hold a key.
    pub fn push(&mut self, payload: &Arc<[u8]>, is_below: impl Fn(&[u8]) -> bool) {
        debug_assert!(changes::is_well_formed(payload), "keys ascend, each once");
        // Allocators round a block up by as much as an eighth.
        self.bytes += BYTES_PER_PAYLOAD + payload.len() + payload.len() / 8;
        let number = self.payload_count;
        self.payloads.add(number, payload.clone());
        self.payload_count += 1;
        let mut changes = changes::iter(payload).peekable();
        let mut ahead = changes::iter(payload);
        let mut prefetch_next = |overlay: &Self| {
            if let Some((_, change)) = ahead.next() {
                overlay.prefetch_hash(xxh3_64(change.key));
            }
        };
        (0..PREFETCH_DISTANCE).for_each(|_| prefetch_next(self));
        while let Some(space) = changes.peek().map(|(_, change)| change.key[0]) {
            let mut slots = Vec::new();
            while let Some((offset, change)) = changes.next_if(|(_, next)| next.key[0] == space) {
                prefetch_next(self);
                let hash = xxh3_64(change.key);
                self.filter.insert(hash);
                self.hints.set(hash, number, offset);
                let hides_nothing = change.value.is_none() && !is_below(change.key);
                slots.push(Slot::new(change.key, number, offset, hides_nothing));
            }
            self.bytes += slots.len() * BYTES_PER_CHANGE;
            self.push_run(space, Run::new(slots, self.payloads.clone()));
        }
    }

    fn push_run(&mut self, space: u8, mut run: Run) {
        let mut kept = self.runs(space);
        let before = kept.len();
        while let [lower @ .., older] = kept
            && older.len() <= run.len() * 2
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
        debug_assert_eq!(usize::from(self.starts[256]), self.runs.len());
        debug_assert!(
            self.runs(space)
                .is_sorted_by(|older, newer| older.len() > newer.len() * 2),
            "each run is less than half the one before, which keeps their number logarithmic"
        );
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn every_version_keeps_its_values_however_the_hints_collide() {
        for limit_bytes in [0, 4 << 10, 1 << 20] {
            let mut versions = vec![(Overlay::new(limit_bytes), BTreeMap::new())];
            for number in 0..200u8 {
                let (mut overlay, mut expected) = versions[usize::from(number)].clone();
                let key = [1, number.wrapping_mul(7) % 40];
                let value = [number];
                let value = (number % 5 != 0).then_some(&value[..]);
                let mut payload = Vec::new();
                Change { key: &key, value }.encode(&mut payload);
                overlay.push(&payload.into(), |_| true);
                expected.insert(key, value.map(<[u8]>::to_vec));
                versions.push((overlay, expected));
            }
            for (overlay, expected) in &versions {
                for key in (0..40).map(|byte| [1, byte]) {
                    let found = overlay
                        .get(&key)
                        .map(|change| change.value.map(<[u8]>::to_vec));
                    assert_eq!(found.as_ref(), expected.get(&key));
                }
            }
        }
    }
}
