//! Many look-ups at once. Each takes one step of its binary search in turn, with no branch that
//! depends on the data, so the processor has the cache misses of all of them under way together.

use std::hint::select_unpredictable;

use smallvec::SmallVec;

use super::Table;
use super::map::{CACHE_LINE_BYTES, prefetch};
use super::page::{HEADER_BYTES, NO_PAGE, Page};
use super::tree::DEPTH_MAX;
use crate::ReadError;
use crate::key::{self, compare_in_space};

/// How many look-ups advance in step.
pub(crate) const GROUP_KEYS: usize = 32;
/// How much of a value is prefetched; the processor follows a longer one by itself.
const PREFETCH_VALUE_BYTES: usize = 512;
/// The cache lines that a usual leaf's header and the offsets of its nodes take.
const OFFSET_LINES: usize = 3;

type Found<'a> = Result<Option<&'a [u8]>, ReadError>;

#[derive(Clone, Copy, Default)]
struct Lookup<'a, 'k> {
    key: &'k [u8],
    head: u128,
    next_page: u64,
    /// Whether it has started at a recent leaf, which may turn out to be the wrong one.
    is_guess: bool,
    page: Page<'a>,
    /// The last node that is not above the key lies in `first..first + count`, if there is one.
    first: usize,
    count: usize,
    raw_value: Option<&'a [u8]>,
}

impl Table {
    /// Looks up at most [`GROUP_KEYS`] keys, and loads their values into the cache.
    pub fn get_group<K: AsRef<[u8]>>(&self, keys: &[K]) -> [Found<'_>; GROUP_KEYS] {
        let mut lookups = [Lookup::default(); GROUP_KEYS];
        let lookups = &mut lookups[..keys.len()];
        for (lookup, key) in lookups.iter_mut().zip(keys.iter().map(K::as_ref)) {
            lookup.key = key;
            lookup.head = key::head(key);
            lookup.next_page = self.root_for(key);
            if let Some((leaf, _)) = self.recent.get(key, lookup.head) {
                lookup.is_guess = true;
                self.turn_to(lookup, leaf);
            }
        }
        let is_sound = self.descend(lookups).is_some();
        let mut found = [Ok(None); GROUP_KEYS];
        // The checksums come last, when the values have had time to arrive in the cache.
        for (found, lookup) in found.iter_mut().zip(&*lookups) {
            let check = |raw_value| self.pages.check(lookup.key, raw_value);
            *found = match lookup.raw_value.map(check) {
                Some(Some(value)) => Ok(Some(value)),
                None if is_sound => Ok(None),
                // A single look-up tells whether the damage affects this key.
                _ => self.get(lookup.key),
            };
        }
        found
    }

    /// `None` if a page is damaged.
    fn descend<'a>(&'a self, lookups: &mut [Lookup<'a, '_>]) -> Option<()> {
        let mut under_way: SmallVec<[_; GROUP_KEYS]> = lookups.iter_mut().collect();
        for _ in 0..=DEPTH_MAX {
            under_way.retain(|lookup| lookup.next_page != NO_PAGE);
            let under_way = &mut under_way[..];
            let mut widest = 0;
            for lookup in &mut *under_way {
                lookup.enter(self.pages.page(lookup.next_page)?);
                widest = widest.max(lookup.count);
            }
            if widest == 0 {
                return Some(());
            }
            under_way.iter().for_each(|lookup| lookup.prefetch_middle());
            for _ in 0..widest.next_power_of_two().ilog2() {
                halve_each(under_way)?;
            }
            under_way
                .iter_mut()
                .try_for_each(|lookup| self.leave_page(lookup))?;
        }
        None
    }

    #[inline]
    fn turn_to(&self, lookup: &mut Lookup<'_, '_>, page: u64) {
        lookup.next_page = page;
        if let Some(page) = self.pages.raw_page(page) {
            (0..OFFSET_LINES).for_each(|line| prefetch(page, line * CACHE_LINE_BYTES));
        }
    }

    #[inline]
    fn leave_page<'a>(&'a self, lookup: &mut Lookup<'a, '_>) -> Option<()> {
        let Lookup {
            key, page, first, ..
        } = *lookup;
        if !page.is_leaf {
            self.turn_to(lookup, page.child(first)?);
            return Some(());
        }
        let nearest = page.key(first)?;
        let place = first + usize::from(compare_in_space(nearest, key).is_lt());
        lookup.next_page = NO_PAGE;
        if nearest == key {
            let value = self.pages.raw_value(&page, first).ok()?;
            let len = value.len().min(PREFETCH_VALUE_BYTES) + CACHE_LINE_BYTES - 1;
            for offset in (0..len).step_by(CACHE_LINE_BYTES) {
                prefetch(value, offset);
            }
            lookup.raw_value = Some(value);
        } else if std::mem::take(&mut lookup.is_guess) && !page.surrounds(key, place) {
            lookup.next_page = self.root_for(key);
        } else {
            // A key that is missing is mostly a prefix, or has a default, so what follows is read next.
            for node in (place..page.len)
                .take(2)
                .filter_map(|next| page.node_offset(next))
            {
                prefetch(page.bytes, node);
                prefetch(page.bytes, node + CACHE_LINE_BYTES);
            }
        }
        self.recent.set(key, lookup.head, page.number, place);
        Some(())
    }
}

/// Most steps of a look-up are these. Inlined, they would share the registers with all the rest.
#[inline(never)]
fn halve_each(lookups: &mut [&mut Lookup<'_, '_>]) -> Option<()> {
    lookups.iter_mut().try_for_each(|lookup| lookup.halve())
}

impl<'a> Lookup<'a, '_> {
    #[inline]
    fn enter(&mut self, page: Page<'a>) {
        self.page = page;
        self.first = 0;
        self.count = page.len;
        let offsets = OFFSET_LINES * CACHE_LINE_BYTES..HEADER_BYTES + 2 * page.len;
        for offset in offsets.step_by(CACHE_LINE_BYTES) {
            prefetch(page.bytes, offset);
        }
    }

    #[inline]
    fn halve(&mut self) -> Option<()> {
        if self.count > 1 {
            let half = self.count / 2;
            let middle = self.first + half;
            let is_below = self.page.is_below(self.key, self.head, middle)?;
            self.first = select_unpredictable(is_below, self.first, middle);
            self.count -= half;
            self.prefetch_middle();
        }
        Some(())
    }

    #[inline]
    fn prefetch_middle(&self) {
        if let Some(node) = self.page.node_offset(self.first + self.count / 2) {
            prefetch(self.page.bytes, node + 6);
            prefetch(self.page.bytes, node + 24);
        }
    }
}
