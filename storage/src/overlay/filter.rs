//! A Bloom filter that answers with one memory access.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64;

/// Shared by all versions of an overlay. Bits are only ever added, by one thread at a time and
/// before the version with their keys is published.
#[derive(Clone)]
pub(super) struct Filter {
    words: Arc<[AtomicU64]>,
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

    pub fn insert(&self, key: &[u8]) {
        let (word, bits) = self.locate(key);
        let word = &self.words[word];
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    #[inline]
    pub fn may_contain(&self, key: &[u8]) -> bool {
        let (word, bits) = self.locate(key);
        self.words[word].load(Relaxed) & bits == bits
    }

    pub fn prefetch(&self, key: &[u8]) {
        crate::table::prefetch(&self.words, self.locate(key).0);
    }

    #[inline]
    fn locate(&self, key: &[u8]) -> (usize, u64) {
        let hash = xxh3_64(key);
        let bits = (0..4).fold(0, |bits, part| bits | 1 << ((hash >> (part * 6)) & 63));
        ((hash >> 24) as usize & (self.words.len() - 1), bits)
    }
}
