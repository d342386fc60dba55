//! A Bloom filter that answers with one memory access.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Shared by all versions of an overlay. Bits are only ever added, by one thread at a time and
/// before the version with their keys is published.
pub(super) struct Filter {
    words: Box<[AtomicU64]>,
}

impl Filter {
    pub fn new(bytes: usize) -> Self {
        let words = (bytes / 8).max(1).next_power_of_two();
        Self {
            words: (0..words).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.words.len() * 8
    }

    pub fn insert(&self, hash: u64) {
        let (word, bits) = self.locate(hash);
        let word = &self.words[word];
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    #[inline]
    pub fn may_contain(&self, hash: u64) -> bool {
        let (word, bits) = self.locate(hash);
        self.words[word].load(Relaxed) & bits == bits
    }

    pub fn prefetch(&self, hash: u64) {
        crate::table::prefetch(&self.words, self.locate(hash).0);
    }

    #[inline]
    fn locate(&self, hash: u64) -> (usize, u64) {
        let bits = (0..4).fold(0, |bits, part| bits | 1 << ((hash >> (part * 6)) & 63));
        ((hash >> 24) as usize & (self.words.len() - 1), bits)
    }
}
