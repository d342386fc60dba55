//! Counts keys within a bound on memory, by keeping only the least of them.

use std::collections::BTreeMap;

/// What a key takes in the map beside its text.
const OVERHEAD_BYTES: usize = 80;

pub struct Tally<K> {
    /// Each key's count and size.
    counts: BTreeMap<K, (u64, usize)>,
    bytes: usize,
    keys_max: usize,
    bytes_max: usize,
    /// The least key that was let go. All keys below it are counted in full.
    cutoff: Option<K>,
}

impl<K: Ord> Tally<K> {
    pub fn new(keys_max: usize, bytes_max: usize) -> Self {
        Self {
            counts: BTreeMap::new(),
            bytes: 0,
            keys_max,
            bytes_max,
            cutoff: None,
        }
    }

    pub fn add(&mut self, key: K, text_bytes: usize) {
        if self.cutoff.as_ref().is_some_and(|cutoff| key >= *cutoff) {
            return;
        }
        let (count, _) = self.counts.entry(key).or_insert_with(|| {
            self.bytes += text_bytes + OVERHEAD_BYTES;
            (0, text_bytes + OVERHEAD_BYTES)
        });
        *count += 1;
        // One key always fits, so that going on from the cutoff makes progress.
        while (self.counts.len() > self.keys_max
            || self.bytes > self.bytes_max && self.counts.len() > 1)
            && let Some((key, (_, bytes))) = self.counts.pop_last()
        {
            self.bytes -= bytes;
            self.cutoff = Some(key);
        }
    }

    /// The keys in order with their counts, and the least key that is left out, if any.
    pub fn finish(self) -> (impl ExactSizeIterator<Item = (K, u64)>, Option<K>) {
        (
            self.counts
                .into_iter()
                .map(|(key, (count, _))| (key, count)),
            self.cutoff,
        )
    }
}
