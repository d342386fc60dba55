//! Where a key was changed last, which spares most look-ups the search of every run.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A slot that names a payload which no version has.
const NO_HINT: u64 = u64::MAX;

/// Shared by all versions of an overlay, and written like its filter. A slot holds the latest
/// change of any key with that hash, so if it has the key sought, no change of that key is later.
pub(super) struct Hints {
    slots: Box<[AtomicU64]>,
}

impl Hints {
    pub fn new(bytes: usize) -> Self {
        let slots = (bytes / 8).max(1).next_power_of_two();
        Self {
            slots: (0..slots).map(|_| AtomicU64::new(NO_HINT)).collect(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.slots)
    }

    pub fn set(&self, hash: u64, payload: u32, offset: u32) {
        let hint = u64::from(payload) << 32 | u64::from(offset);
        self.slots[self.locate(hash)].store(hint, Relaxed);
    }

    /// The number of a payload, which may be newer than the reader's version, and an offset in it.
    #[inline]
    pub fn get(&self, hash: u64) -> (u32, u32) {
        let hint = self.slots[self.locate(hash)].load(Relaxed);
        ((hint >> 32) as u32, hint as u32)
    }

    pub fn prefetch(&self, hash: u64) {
        crate::table::prefetch(&self.slots, self.locate(hash));
    }

    #[inline]
    fn locate(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.slots.len() - 1)
    }
}
