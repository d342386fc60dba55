//! Finds by their own contents the pages that a damaged branch or header no longer leads to. That
//! takes reading the whole file.

use std::io;
use std::path::Path;

use super::page::{self, Page, Value};
use super::{STATE_KEY, Table, TableState};

/// A leaf's first key, and its page.
pub(super) type Leaf = (Vec<u8>, u64);

impl Table {
    /// The leaves of `space` that are not free, in order of key. None if that is not known.
    pub(super) fn search_leaves(&self, space: u8) -> Vec<Leaf> {
        let Some(is_excluded) = self.own_and_free_pages() else {
            return Vec::new();
        };
        let mut leaves = Vec::new();
        let is_wanted = |number| is_excluded.get(number as usize) == Some(&false);
        self.for_each_leaf(is_wanted, |leaf| {
            let first = leaf.key(0).filter(|key| key.first() == Some(&space));
            leaves.extend(first.map(|key| (key.to_vec(), leaf.number)));
        });
        leaves.sort_unstable();
        leaves
    }

    /// Opens the newest checkpoint whose list of spaces is still in the file. Only a comparison
    /// of its entries with its count and sum tells whether the rest of it is.
    pub fn search_newest(directory: &Path) -> io::Result<Self> {
        let table = Self::open_unpinned(directory).or_else(|_| Self::open_previous(directory))?;
        let mut newest = None;
        let note = |leaf: &Page<'_>| {
            newest = newest.max(state_in(leaf).map(|state| (state.complete.index, leaf.number)));
        };
        table.for_each_leaf(|_| true, note);
        let Self {
            pages, mut meta, ..
        } = table;
        (_, meta.main.root) = newest.ok_or(io::ErrorKind::InvalidData)?;
        meta.is_sound = false;
        Self::load_from(pages.map, meta, None)
    }

    /// What lies within a large value is a client's, and is not taken for a page.
    fn for_each_leaf(&self, is_wanted: impl Fn(u64) -> bool, mut visit: impl FnMut(&Page<'_>)) {
        let mut number = 0;
        while number < self.file_bytes() / self.page_bytes() as u64 {
            let bytes = is_wanted(number).then(|| self.read_page(number)).flatten();
            let bytes = bytes.unwrap_or_default();
            if let Some(leaf) = Page::decode(&bytes, number).filter(|page| page.is_leaf) {
                visit(&leaf);
            }
            number += page::overflow_pages(&bytes, number).unwrap_or(1).max(1) as u64;
        }
    }
}

/// Of a complete checkpoint, if `leaf` is its list of spaces.
fn state_in(leaf: &Page<'_>) -> Option<TableState> {
    let last = leaf.len - 1;
    let Some(Value::Inline(bytes)) = leaf
        .value(last)
        .filter(|_| leaf.key(last) == Some(STATE_KEY))
    else {
        return None;
    };
    TableState::decode(bytes).filter(|state| state.partial_index <= state.complete.index)
}
