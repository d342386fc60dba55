//! Many look-ups at once. Each takes one step of its binary search in turn, with no branch that
//! depends on the data, so the processor has the cache misses of all of them under way together.

use std::hint::select_unpredictable;

use super::Table;
use super::map::{CACHE_LINE_BYTES, prefetch};
use super::page::{NO_PAGE, Page};
use super::tree::DEPTH_MAX;
use crate::ReadError;
use crate::key;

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
    page: Page<'a>,
    /// The last node that is not above the key lies in `first..first + count`, if there is one.
    first: usize,
    count: usize,
}

impl Table {
    /// Looks up at most [`GROUP_KEYS`] keys, and loads their values into the cache.
    /// `leaves` is told the page on which each look-up ended.
    pub fn get_group<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        leaves: &mut [u64; GROUP_KEYS],
    ) -> [Found<'_>; GROUP_KEYS] {
        let mut lookups = [Lookup::default(); GROUP_KEYS];
        let lookups = &mut lookups[..keys.len()];
        for (lookup, key) in lookups.iter_mut().zip(keys.iter().map(K::as_ref)) {
            lookup.key = key;
            lookup.head = key::head(key);
            lookup.next_page = self.root_for(key);
        }
        let mut found = [Ok(None); GROUP_KEYS];
        let descended = self.descend(lookups, &mut found);
        if descended
            .and_then(|()| self.check_values(lookups, &mut found))
            .is_none()
        {
            // Some page is damaged; single look-ups tell which keys that affects.
            for (found, lookup) in found.iter_mut().zip(&*lookups) {
                *found = self.get(lookup.key);
            }
        }
        for (leaf, lookup) in leaves.iter_mut().zip(lookups) {
            *leaf = lookup.page.number;
        }
        found
    }

    /// This comes last, when the values have had time to arrive in the cache.
    fn check_values(&self, lookups: &[Lookup<'_, '_>], found: &mut [Found<'_>]) -> Option<()> {
        for (lookup, found) in lookups.iter().zip(found) {
            if let Ok(Some(value)) = found {
                *value = self.pages.check(lookup.key, value)?;
            }
        }
        Some(())
    }

    fn descend<'a>(
        &'a self,
        lookups: &mut [Lookup<'a, '_>],
        found: &mut [Found<'a>],
    ) -> Option<()> {
        for _ in 0..DEPTH_MAX {
            let mut widest = 0;
            for lookup in &mut *lookups {
                lookup.first = 0;
                lookup.count = 0;
                if lookup.next_page != NO_PAGE {
                    lookup.page = self.pages.page(lookup.next_page)?;
                    lookup.count = lookup.page.len;
                    lookup.prefetch_middle();
                    widest = widest.max(lookup.count);
                }
            }
            if widest == 0 {
                return Some(());
            }
            for _ in 0..widest.next_power_of_two().ilog2() {
                lookups.iter_mut().try_for_each(Lookup::halve)?;
            }
            for (lookup, found) in lookups.iter_mut().zip(&mut *found) {
                if lookup.count > 0 {
                    self.leave_page(lookup, found)?;
                }
            }
        }
        None
    }

    #[inline]
    fn leave_page<'a>(&'a self, lookup: &mut Lookup<'a, '_>, found: &mut Found<'a>) -> Option<()> {
        let Lookup { page, first, .. } = *lookup;
        if !page.is_leaf {
            lookup.next_page = page.child(first)?;
            let next = self.pages.raw_page(lookup.next_page)?;
            (0..OFFSET_LINES).for_each(|line| prefetch(next, line * CACHE_LINE_BYTES));
            return Some(());
        }
        lookup.next_page = NO_PAGE;
        if page.key(first)? == lookup.key {
            let value = self.pages.raw_value(&page, first).ok()?;
            let len = value.len().min(PREFETCH_VALUE_BYTES) + CACHE_LINE_BYTES - 1;
            for offset in (0..len).step_by(CACHE_LINE_BYTES) {
                prefetch(value, offset);
            }
            *found = Ok(Some(value));
        }
        Some(())
    }
}

impl Lookup<'_, '_> {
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
