//! Where a key was changed last, which spares most look-ups the search of every run.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::changes::Change;

/// A slot that names a payload which no version has.
const NO_HINT: u64 = u64::MAX;

type Shelf = Box<[OnceLock<Arc<[u8]>>]>;

/// Shared by all versions of an overlay, and written like its filter. A slot holds the latest
/// change of any key with that hash, so if it has the key sought, no change of that key is later.
pub(super) struct Hints {
    /// A payload's number in the upper half, and the change's offset in the lower.
    slots: Box<[AtomicU64]>,
    /// The payloads in order. Shelf `n` has room for `2^n`, so none ever moves.
    shelves: [OnceLock<Shelf>; u32::BITS as usize],
}

impl Hints {
    pub fn new(bytes: usize) -> Self {
        let slots = (bytes / 8).max(1).next_power_of_two();
        Self {
            slots: (0..slots).map(|_| AtomicU64::new(NO_HINT)).collect(),
            shelves: Default::default(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.slots)
    }

    /// Payloads are numbered from 0, each once.
    pub fn add_payload(&self, number: u32, payload: Arc<[u8]>) {
        let (shelf, place) = locate_payload(number);
        let empty = || (0..1usize << shelf).map(|_| OnceLock::new()).collect();
        let added = self.shelves[shelf].get_or_init(empty)[place].set(payload);
        assert!(added.is_ok(), "only the newest version takes changes");
    }

    pub fn set(&self, hash: u64, payload: u32, offset: u32) {
        let hint = u64::from(payload) << 32 | u64::from(offset);
        self.slots[self.locate(hash)].store(hint, Relaxed);
    }

    /// The last change to `key` in a version with `payload_count` payloads, if the slot tells it.
    #[inline]
    pub fn get(&self, hash: u64, key: &[u8], payload_count: u32) -> Option<Change<'_>> {
        let hint = self.slots[self.locate(hash)].load(Relaxed);
        let number = Some((hint >> 32) as u32).filter(|number| *number < payload_count)?;
        let (shelf, place) = locate_payload(number);
        let payload = self.shelves[shelf].get()?[place].get()?;
        Some(Change::at(payload, hint as u32)).filter(|change| change.key == key)
    }

    pub fn prefetch(&self, hash: u64) {
        crate::table::prefetch(&self.slots, self.locate(hash));
    }

    #[inline]
    fn locate(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.slots.len() - 1)
    }
}

#[inline]
fn locate_payload(number: u32) -> (usize, usize) {
    let shelf = (number + 1).ilog2();
    (shelf as usize, (number + 1 - (1 << shelf)) as usize)
}
