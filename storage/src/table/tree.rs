//! Look-ups and cursors in LMDB's B+ trees.

use std::cmp::Ordering::{Equal, Greater, Less};
use std::hint::select_unpredictable;

use super::checksum;
use super::map::{CACHE_LINE_BYTES, FileMap, prefetch};
use super::page::{self, NO_PAGE, Page, Value};
use crate::ReadError;
use crate::key::{self, compare_in_space};

/// LMDB's own limit. A longer path is a cycle in a damaged file.
pub(super) const DEPTH_MAX: usize = 32;
/// In a page with this few nodes, loading all keys at once beats a chain of cache misses.
const PREFETCH_ALL_NODES: usize = 32;

pub(crate) type KeyValue<'a> = (&'a [u8], &'a [u8]);

pub(super) struct Pages {
    pub map: FileMap,
    pub page_bytes: usize,
    /// Whether the values of the key spaces end in a checksum. LMDB's own trees have none.
    pub has_checksums: bool,
}

/// Where a key is or would be.
#[derive(Clone, Copy, Default)]
pub(super) struct Spot<'a> {
    pub leaf: Page<'a>,
    pub place: usize,
    pub found: bool,
    /// The branch page above the leaf, or the leaf itself.
    pub parent: u64,
    /// The lowest key that a later leaf can hold.
    pub next_leaf: Option<&'a [u8]>,
}

impl Pages {
    #[inline]
    pub fn raw_page(&self, number: u64) -> Option<&[u8]> {
        let offset = (number as usize).checked_mul(self.page_bytes)?;
        self.map.bytes(offset, self.page_bytes)
    }

    #[inline]
    pub fn page(&self, number: u64) -> Option<Page<'_>> {
        Page::decode(self.raw_page(number)?, number)
    }

    /// A value of a key space, checked against its key.
    #[inline]
    pub fn value<'a>(&'a self, leaf: &Page<'a>, place: usize) -> Result<&'a [u8], ReadError> {
        let raw_value = self.raw_value(leaf, place)?;
        leaf.key(place)
            .and_then(|key| self.check(key, raw_value))
            .ok_or(ReadError::Damaged { page: leaf.number })
    }

    #[inline]
    pub fn check<'v>(&self, key: &[u8], raw_value: &'v [u8]) -> Option<&'v [u8]> {
        match self.has_checksums {
            true => checksum::check(key, raw_value),
            false => Some(raw_value),
        }
    }

    /// The bytes that LMDB holds, unchecked.
    #[inline]
    pub fn raw_value<'a>(&'a self, leaf: &Page<'a>, place: usize) -> Result<&'a [u8], ReadError> {
        let value = leaf.value(place).and_then(|value| match value {
            Value::Inline(bytes) => Some(bytes),
            Value::Overflow { first_page, len } => {
                let offset = (first_page as usize).checked_mul(self.page_bytes)?;
                self.map.bytes(offset.checked_add(page::HEADER_BYTES)?, len)
            }
        });
        value.ok_or(ReadError::Damaged { page: leaf.number })
    }

    /// Looks at one place of a leaf, and then in the rest of it. `None` if `key` may lie elsewhere.
    #[inline]
    pub fn seek_near(&self, near: (u64, usize), key: &[u8], head: u128) -> Option<Spot<'_>> {
        let leaf = self.page(near.0).filter(|page| page.is_leaf)?;
        let order =
            |place: usize| Some(leaf.key(Some(place).filter(|&at| at < leaf.len)?)?.cmp(key));
        let (place, found) = match order(near.1) {
            Some(Equal) => (near.1, true),
            Some(Greater) if order(near.1.wrapping_sub(1)) == Some(Less) => (near.1, false),
            _ => search(&leaf, key, head)?,
        };
        // The search ignores the space, and the leaf may be that of another.
        let is_within = match found {
            true => leaf.key(place)?.first() == key.first(),
            false => leaf.surrounds(key, place),
        };
        is_within.then_some(Spot {
            leaf,
            place,
            found,
            parent: leaf.number,
            next_leaf: None,
        })
    }

    /// Like [`Self::seek`] for a cursor. If `key` lies in the leaf of `earlier`, which is the spot
    /// of a lower key in the same tree, the branches are not searched again.
    #[inline]
    pub fn seek_after<'a>(
        &'a self,
        root: u64,
        earlier: Spot<'a>,
        key: &[u8],
    ) -> Result<Spot<'a>, ReadError> {
        if !earlier.leaf.is_leaf || earlier.next_leaf.is_some_and(|next| key >= next) {
            // The caller goes on to check all of the leaf, and LMDB to copy it.
            return self.descend::<true>(root, key, prefetch_whole);
        }
        let page = earlier.leaf.number;
        let (place, found) =
            search(&earlier.leaf, key, key::head(key)).ok_or(ReadError::Damaged { page })?;
        Ok(Spot {
            place,
            found,
            ..earlier
        })
    }

    #[inline]
    pub fn seek<const CURSOR: bool>(&self, root: u64, key: &[u8]) -> Result<Spot<'_>, ReadError> {
        self.descend::<CURSOR>(root, key, prefetch_nodes)
    }

    #[inline]
    fn descend<const CURSOR: bool>(
        &self,
        root: u64,
        key: &[u8],
        prefetch_leaf: impl Fn(&Page<'_>),
    ) -> Result<Spot<'_>, ReadError> {
        if root == NO_PAGE {
            return Ok(Spot::default());
        }
        let head = key::head(key);
        let mut number = root;
        let mut parent = root;
        let mut next_leaf = None;
        for _ in 0..DEPTH_MAX {
            let damaged = ReadError::Damaged { page: number };
            let page = self.page(number).ok_or(damaged)?;
            if page.is_leaf {
                prefetch_leaf(&page);
            }
            let (place, found) = search(&page, key, head).ok_or(damaged)?;
            if page.is_leaf {
                return Ok(Spot {
                    leaf: page,
                    place,
                    found,
                    parent,
                    next_leaf,
                });
            }
            let child = place - usize::from(!found);
            if CURSOR {
                next_leaf = page.key_after_child(child, key)?.or(next_leaf);
            }
            (parent, number) = (number, page.child(child).ok_or(damaged)?);
        }
        Err(ReadError::Damaged { page: number })
    }

    /// In a tree of `depth` levels: the leaf for `key`, and the lowest key of any later one. The
    /// leaf itself is not read.
    pub fn leaf_of(
        &self,
        root: u64,
        depth: usize,
        key: &[u8],
    ) -> Result<(u64, Option<&[u8]>), ReadError> {
        let head = key::head(key);
        (1..depth.min(DEPTH_MAX)).try_fold((root, None), |(number, next_leaf), _| {
            let damaged = ReadError::Damaged { page: number };
            let page = self
                .page(number)
                .filter(|page| !page.is_leaf)
                .ok_or(damaged)?;
            let (place, found) = search(&page, key, head).ok_or(damaged)?;
            let child = place - usize::from(!found);
            let next_leaf = page.key_after_child(child, key)?.or(next_leaf);
            Ok((page.child(child).ok_or(damaged)?, next_leaf))
        })
    }
}

impl<'a> Page<'a> {
    /// Of a branch: the lowest key of the child after the one that `key` leads to, if there is one.
    #[inline]
    fn key_after_child(&self, child: usize, key: &[u8]) -> Result<Option<&'a [u8]>, ReadError> {
        if child + 1 >= self.len {
            return Ok(None);
        }
        // Only a key above the one sought lets a cursor make progress.
        let next = self.key(child + 1).filter(|&next| next > key);
        next.map(Some)
            .ok_or(ReadError::Damaged { page: self.number })
    }
}

fn prefetch_whole(page: &Page<'_>) {
    for offset in (0..page.bytes.len()).step_by(CACHE_LINE_BYTES) {
        prefetch(page.bytes, offset);
    }
}

#[inline]
fn prefetch_nodes(page: &Page<'_>) {
    if page.len <= PREFETCH_ALL_NODES {
        for offset in (0..page.len).filter_map(|place| page.node_offset(place)) {
            prefetch(page.bytes, offset + 8);
        }
    }
}

/// The place of the first key that is not below `key`, and whether it is `key`.
#[inline]
fn search(page: &Page<'_>, key: &[u8], head: u128) -> Option<(usize, bool)> {
    // The last node that is not above the key lies in `first..first + count`, if there is one.
    let mut first = 0;
    let mut count = page.len;
    while count > 1 {
        let half = count / 2;
        let is_below = page.is_below(key, head, first + half)?;
        first = select_unpredictable(is_below, first, first + half);
        count -= half;
    }
    if !page.is_leaf && first == 0 {
        return Some((1, false));
    }
    let order = compare_in_space(page.key(first)?, key);
    Some((first + usize::from(order.is_lt()), order.is_eq()))
}

/// Ascends through one tree. It keeps no path: it finds each next leaf from the root.
pub(crate) struct Cursor<'a> {
    pages: &'a Pages,
    root: u64,
    spot: Spot<'a>,
    /// False while it is on a leaf that it has not reached through the branches.
    knows_next_leaf: bool,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(pages: &'a Pages, root: u64, from: &[u8]) -> Result<Self, ReadError> {
        let spot = pages.seek::<true>(root, from)?;
        Ok(Self {
            pages,
            root,
            spot,
            knows_next_leaf: true,
        })
    }

    /// `spot` is from [`Pages::seek_near`].
    pub(super) fn near(pages: &'a Pages, root: u64, spot: Spot<'a>) -> Self {
        Self {
            pages,
            root,
            spot,
            knows_next_leaf: false,
        }
    }

    #[cold]
    fn find_next_leaf(&mut self) -> Result<(), ReadError> {
        let leaf = self.spot.leaf;
        let damaged = ReadError::Damaged { page: leaf.number };
        let last = self
            .pages
            .seek::<true>(self.root, leaf.key(leaf.len - 1).ok_or(damaged)?)?;
        self.spot.next_leaf = last.next_leaf;
        self.knows_next_leaf = true;
        (last.leaf.number == leaf.number)
            .then_some(())
            .ok_or(damaged)
    }

    #[inline]
    pub fn next_entry(&mut self) -> Result<Option<KeyValue<'a>>, ReadError> {
        while self.spot.place == self.spot.leaf.len {
            if !self.knows_next_leaf {
                self.find_next_leaf()?;
            }
            let Some(next_leaf) = self.spot.next_leaf else {
                return Ok(None);
            };
            self.spot = self.pages.seek::<true>(self.root, next_leaf)?;
        }
        let Spot { leaf, place, .. } = self.spot;
        self.spot.place += 1;
        let key = leaf.key(place).filter(|key| !key.is_empty());
        let key = key.ok_or(ReadError::Damaged { page: leaf.number })?;
        Ok(Some((key, self.pages.value(&leaf, place)?)))
    }
}

impl Pages {
    /// Fails if LMDB could crash on changing the entry at `spot`. After a deletion it may also move
    /// entries from the leaves on either side.
    pub fn check_leaf(&self, spot: &Spot<'_>, with_neighbours: bool) -> Result<(), ReadError> {
        let check = |page| match self.page(page).is_some_and(|leaf| leaf.is_well_formed()) {
            true => Ok(()),
            false => Err(ReadError::Damaged { page }),
        };
        let number = spot.leaf.number;
        let parent = self.page(spot.parent).filter(|parent| !parent.is_leaf);
        let Some(parent) = parent.filter(|_| with_neighbours) else {
            return if spot.leaf.len == 0 {
                Ok(())
            } else {
                check(number)
            };
        };
        let place = (0..parent.len).position(|place| parent.child(place) == Some(number));
        let place = place.unwrap_or(0);
        (place.saturating_sub(1)..parent.len.min(place + 2))
            .filter_map(|place| parent.child(place))
            .try_for_each(check)
    }
}

impl Spot<'_> {
    /// For a spot sought as a cursor: whether the key follows every key of the tree.
    pub fn is_past_end(&self) -> bool {
        self.place == self.leaf.len && self.next_leaf.is_none()
    }
}
