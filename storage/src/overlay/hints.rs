//! Where a key was changed last, which spares most look-ups the search of every run.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A hint is `tag | payload number | offset`. The tag is taken from the key's hash.
const PAYLOAD_BITS: u32 = 24;
const OFFSET_BITS: u32 = 28;
const TAG_SHIFT: u32 = PAYLOAD_BITS + OFFSET_BITS;
/// Stands for a place that has too many bits.
const UNKNOWN_PLACE: u64 = (1 << TAG_SHIFT) - 1;
/// No key has the tag 0.
const EMPTY: u64 = 0;
const WAYS: usize = 8;

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

/// Shared by all versions of an overlay, and written like its filter. A bucket has at most one
/// hint with a tag, for the latest change of any key with that tag. So if that change has the key
/// sought, no change of the key is later.
pub(super) struct Hints {
    buckets: Box<[Bucket]>,
}

impl Hints {
    pub fn new(bytes: usize) -> Self {
        let buckets = (bytes / size_of::<Bucket>()).max(1).next_power_of_two();
        Self {
            buckets: (0..buckets).map(|_| Bucket::default()).collect(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    pub fn set(&self, hash: u64, payload: u32, offset: u32) {
        let Bucket(ways) = &self.buckets[self.locate(hash)];
        let tag = tag_of(hash);
        // Ways fill from the first on and never empty, so no tag follows an empty one.
        let is_usable = |way: &&AtomicU64| [tag, EMPTY].contains(&(way.load(Relaxed) >> TAG_SHIFT));
        let way = ways.iter().find(is_usable);
        let place = match (payload >> PAYLOAD_BITS, offset >> OFFSET_BITS) {
            (0, 0) => u64::from(payload) << OFFSET_BITS | u64::from(offset),
            _ => UNKNOWN_PLACE,
        };
        way.unwrap_or(&ways[hash as usize % WAYS])
            .store(tag << TAG_SHIFT | place, Relaxed);
    }

    /// The number of a payload, which may be newer than the reader's version, and an offset in it.
    #[inline]
    pub fn get(&self, hash: u64) -> Option<(u32, u32)> {
        let Bucket(ways) = &self.buckets[self.locate(hash)];
        let tag = tag_of(hash);
        let mut hints = ways.iter().map(|way| way.load(Relaxed));
        let place = hints.find(|hint| hint >> TAG_SHIFT == tag)? & UNKNOWN_PLACE;
        let offset = place & ((1 << OFFSET_BITS) - 1);
        (place != UNKNOWN_PLACE).then_some(((place >> OFFSET_BITS) as u32, offset as u32))
    }

    pub fn prefetch(&self, hash: u64) {
        crate::table::prefetch(&self.buckets, self.locate(hash));
    }

    #[inline]
    fn locate(&self, hash: u64) -> usize {
        (hash >> 24) as usize & (self.buckets.len() - 1)
    }
}

#[inline]
fn tag_of(hash: u64) -> u64 {
    (hash >> TAG_SHIFT).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_with_too_many_bits_hides_the_earlier_one() {
        for (payload, offset) in [(1 << PAYLOAD_BITS, 0), (0, 1 << OFFSET_BITS)] {
            let hints = Hints::new(0);
            hints.set(7, 1, 2);
            assert_eq!(hints.get(7), Some((1, 2)));
            hints.set(7, payload, offset);
            assert_eq!(hints.get(7), None);
        }
    }
}
