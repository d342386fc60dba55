//! An overlay's log payloads, in a list that grows while it is read.

use std::sync::{Arc, OnceLock};

use crate::changes::Change;
use crate::table::{CACHE_LINE_BYTES, prefetch};

const PREFETCH_LINES: usize = 2;

type Tier = Box<[OnceLock<Arc<[u8]>>]>;

/// Tier `n` has room for `2^n` payloads, so none ever moves.
#[derive(Default)]
pub(super) struct Payloads {
    tiers: [OnceLock<Tier>; u32::BITS as usize],
}

impl Payloads {
    /// Payloads are numbered from 0, each once.
    pub fn add(&self, number: u32, payload: Arc<[u8]>) {
        let (tier, place) = locate(number);
        let empty = || (0..1usize << tier).map(|_| OnceLock::new()).collect();
        let added = self.tiers[tier].get_or_init(empty)[place].set(payload);
        assert!(added.is_ok(), "only the newest version takes changes");
    }

    #[inline]
    pub fn change(&self, number: u32, offset: u32) -> Change<'_> {
        Change::at(self.get(number), offset)
    }

    /// Starts loading a change of the usual size.
    #[inline]
    pub fn prefetch(&self, number: u32, offset: u32) {
        let payload = self.get(number);
        for line in 0..PREFETCH_LINES {
            prefetch(payload, offset as usize + line * CACHE_LINE_BYTES);
        }
    }

    #[inline]
    fn get(&self, number: u32) -> &[u8] {
        let (tier, place) = locate(number);
        let payload = self.tiers[tier].get().and_then(|slots| slots[place].get());
        payload.expect("it was added before its changes")
    }
}

#[inline]
fn locate(number: u32) -> (usize, usize) {
    let tier = (number + 1).ilog2();
    (tier as usize, (number + 1 - (1 << tier)) as usize)
}
