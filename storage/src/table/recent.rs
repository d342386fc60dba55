//! Where a thread's last look-ups ended. A UE's requests come close together, and a write is
//! looked up twice, so most look-ups can start at their leaf instead of at the root.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Room for the UEs of some hundred requests in flight, each in a few spaces.
const ENTRY_BITS: u32 = 11;
/// An odd number whose product with a key has well mixed high bits.
const MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

#[derive(Clone, Copy)]
struct Entry {
    /// It is compared whole, since another version's leaf may be out of date.
    version: u64,
    leaf: u32,
    place: u16,
    tag: u16,
}

const UNUSED: Entry = Entry {
    version: 0,
    leaf: 0,
    place: 0,
    tag: 0,
};

thread_local! {
    static ENTRIES: [Cell<Entry>; 1 << ENTRY_BITS] = const { [const { Cell::new(UNUSED) }; _] };
}

/// The recent leaves of one version of one table.
pub(super) struct RecentLeaves {
    version: u64,
}

impl RecentLeaves {
    pub fn new() -> Self {
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(UNUSED.version + 1);
        Self {
            version: NEXT_VERSION.fetch_add(1, Relaxed),
        }
    }

    /// A leaf of this version, and a place in it. They are likely to be near `key`, whose
    /// [head](crate::key::head) is `head`.
    #[inline]
    pub fn get(&self, key: &[u8], head: u128) -> Option<(u64, usize)> {
        let (index, tag) = locate(key, head);
        let entry = ENTRIES.with(|entries| entries[index].get());
        (entry.version == self.version && entry.tag == tag)
            .then_some((entry.leaf.into(), entry.place.into()))
    }

    #[inline]
    pub fn set(&self, key: &[u8], head: u128, leaf: u64, place: usize) {
        let (index, tag) = locate(key, head);
        if let Ok(leaf) = u32::try_from(leaf) {
            let entry = Entry {
                version: self.version,
                leaf,
                place: place as u16,
                tag,
            };
            ENTRIES.with(|entries| entries[index].set(entry));
        }
    }
}

/// Keys that share their space and the next eight bytes, as those of one UE do, share an entry.
#[inline]
fn locate(key: &[u8], head: u128) -> (usize, u16) {
    let space = u64::from(key.first().copied().unwrap_or(0));
    let hash = ((head >> 64) as u64 ^ space << 48).wrapping_mul(MULTIPLIER);
    let index = hash >> (u64::BITS - ENTRY_BITS);
    (index as usize, (hash >> 32) as u16)
}
