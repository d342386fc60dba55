//! An immutable, sorted index of changes that lie in log payloads.

use std::cmp::Ordering;
use std::sync::Arc;

use super::payloads::Payloads;
use crate::changes::Change;

#[derive(Clone, Copy)]
pub(super) struct Slot {
    /// The 16 key bytes after the space, so that most comparisons need not visit the payload.
    head: [u64; 2],
    offset: u32,
    /// The number of its payload, and the flag [`HIDES_NOTHING`].
    payload: u32,
}

/// Marks a delete of a key that no layer below the overlay holds.
const HIDES_NOTHING: u32 = 1 << 31;

impl Slot {
    pub fn new(key: &[u8], payload: u32, offset: u32, hides_nothing: bool) -> Self {
        Self {
            head: head_of(key),
            offset,
            payload: payload | if hides_nothing { HIDES_NOTHING } else { 0 },
        }
    }
}

/// In two halves, since a `u128` would pad the slot to 32 bytes.
#[inline]
fn head_of(key: &[u8]) -> [u64; 2] {
    let head = crate::key::head(key);
    [(head >> 64) as u64, head as u64]
}

/// Changes of one space, each key once.
pub(crate) struct Run {
    slots: Vec<Slot>,
    payloads: Arc<Payloads>,
}

impl Run {
    pub(super) fn new(slots: Vec<Slot>, payloads: Arc<Payloads>) -> Self {
        debug_assert!(slots.is_sorted_by_key(|slot| slot.head));
        Self { slots, payloads }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn change(&self, place: usize) -> Option<Change<'_>> {
        self.slots.get(place).map(|slot| self.change_in(slot))
    }

    #[inline]
    fn change_in(&self, slot: &Slot) -> Change<'_> {
        self.payloads
            .change(slot.payload & !HIDES_NOTHING, slot.offset)
    }

    /// The place of `key`, or else of the first key above it.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.search_among(&self.slots, key)
    }

    #[inline]
    fn search_among(&self, slots: &[Slot], key: &[u8]) -> Result<usize, usize> {
        let head = head_of(key);
        slots.binary_search_by(|slot| {
            slot.head
                .cmp(&head)
                .then_with(|| self.change_in(slot).key.cmp(key))
        })
    }

    /// The first place from `start` on whose key is not below `key`, which is likely to be near.
    pub fn first_from(&self, start: usize, key: &[u8]) -> usize {
        const NEAR: usize = 32;
        let rest = &self.slots[start..];
        let near = rest
            .get(..NEAR)
            .filter(|near| near[NEAR - 1].head > head_of(key));
        let (Ok(place) | Err(place)) = self.search_among(near.unwrap_or(rest), key);
        start + place
    }

    pub fn prefetch(&self, place: usize) {
        let slot = &self.slots[place];
        self.payloads
            .prefetch(slot.payload & !HIDES_NOTHING, slot.offset);
    }

    /// The place of the first key from `from` on, unless the slots alone show that it lies past
    /// `to`, which is in the same space or a later one. A short scan thus visits few payloads.
    #[inline]
    pub fn first_before(&self, from: &[u8], to: &[u8]) -> Option<usize> {
        let (Ok(place) | Err(place)) = self.search(from);
        let slot = self.slots.get(place)?;
        (to.first() != from.first() || slot.head <= head_of(to)).then_some(place)
    }

    /// Joins this run with a `newer` one. If no run lies below, needless deletes are dropped, so
    /// that a queue leaves nothing behind for scans to step over.
    pub(super) fn merge(&self, newer: &Self, is_bottom: bool) -> Self {
        let mut slots = Vec::with_capacity(self.len() + newer.len());
        let mut old_place = 0;
        let mut new_place = 0;
        while let (Some(old), Some(new)) = (self.slots.get(old_place), newer.slots.get(new_place)) {
            let order = old
                .head
                .cmp(&new.head)
                .then_with(|| self.change_in(old).key.cmp(newer.change_in(new).key));
            slots.push(match order {
                Ordering::Less => *old,
                _ => *new,
            });
            old_place += usize::from(order.is_le());
            new_place += usize::from(order.is_ge());
        }
        slots.extend_from_slice(&self.slots[old_place..]);
        slots.extend_from_slice(&newer.slots[new_place..]);
        if is_bottom {
            slots.retain(|slot| slot.payload & HIDES_NOTHING == 0);
        }
        if slots.len() * 2 <= slots.capacity() {
            slots.shrink_to_fit();
        }
        Self::new(slots, self.payloads.clone())
    }
}
