//! A full check of a table: its trees, its use of pages and its checksum.

use std::io;

use super::page::{self, NO_PAGE, Value};
use super::tree::DEPTH_MAX;
use super::{DATA_FILE, Table, TableState};
use crate::ReadError;
use crate::error::damage;

/// The keys that a subtree may hold: from the first, and below the second.
type Bounds<'a> = (&'a [u8], Option<&'a [u8]>);

struct Walk<'a> {
    table: &'a Table,
    /// Which pages have been met, in a tree or in the list of free ones.
    seen: Vec<bool>,
}

impl Table {
    /// Reads every page in use, and returns the number of entries.
    pub fn audit(&self) -> io::Result<u64> {
        let file_pages = self.file_bytes() / self.meta.page_bytes as u64;
        // LMDB does not write pages that it frees at once, so the file may end a little early.
        if self.meta.last_page > file_pages * 2 + 1024 {
            return Err(damage(format!("{DATA_FILE} is cut short")));
        }
        let mut walk = Walk {
            table: self,
            seen: vec![false; self.meta.last_page as usize + 1],
        };
        walk.claim(0, 2)?;
        let everything = Some((&[][..], None));
        walk.tree(self.meta.main_root, everything, 0, &mut |_, _| {})?;
        let mut found = TableState::default();
        for root in self.roots {
            // A value that fails its own checksum is left out, which the count then shows.
            walk.tree(root, everything, 0, &mut |key, raw_value| {
                if let Some(value) = self.pages.check(key, raw_value) {
                    found.add(key, value);
                }
            })?;
        }
        if (found.entries, found.checksum) != (self.state.entries, self.state.checksum) {
            return Err(damage(format!(
                "the checksum of {DATA_FILE} is wrong ({} entries found, {} written)",
                found.entries, self.state.entries
            )));
        }

        // A page both free and in use would be overwritten by the next checkpoint.
        let mut free_lists = Vec::new();
        walk.tree(self.meta.free_root, None, 0, &mut |_, list| {
            free_lists.push(list);
        })?;
        for list in free_lists {
            let mut words = list.as_chunks().0.iter().copied().map(u64::from_le_bytes);
            let count = words.next().unwrap_or(0) as usize;
            words.take(count).try_for_each(|free| walk.claim(free, 1))?;
        }
        Ok(found.entries)
    }
}

impl<'a> Walk<'a> {
    /// `bounds` is `None` for the tree of free pages, whose keys are ordered as integers.
    fn tree(
        &mut self,
        number: u64,
        bounds: Option<Bounds<'a>>,
        depth: usize,
        visit: &mut dyn FnMut(&'a [u8], &'a [u8]),
    ) -> Result<(), ReadError> {
        if number == NO_PAGE {
            return Ok(());
        }
        let pages = &self.table.pages;
        let damaged = ReadError::Damaged { page: number };
        let page = pages.page(number).filter(|_| depth < DEPTH_MAX);
        let page = page.ok_or(damaged)?;
        self.claim(number, 1)?;
        for place in 0..page.len {
            let key = match bounds {
                Some((lowest, _)) if place == 0 && !page.is_leaf => lowest,
                _ => page.key(place).ok_or(damaged)?,
            };
            let mut next = bounds.and_then(|(_, limit)| limit);
            if place + 1 < page.len {
                next = Some(page.key(place + 1).ok_or(damaged)?);
            }
            if bounds.is_some_and(|(lowest, _)| key < lowest || next.is_some_and(|end| key >= end))
            {
                return Err(damaged);
            }
            if !page.is_leaf {
                let child = page.child(place).ok_or(damaged)?;
                self.tree(child, bounds.map(|_| (key, next)), depth + 1, visit)?;
                continue;
            }
            visit(key, pages.raw_value(&page, place)?);
            if let Some(Value::Overflow { first_page, len }) = page.value(place) {
                let count = (page::HEADER_BYTES + len).div_ceil(pages.page_bytes);
                self.claim(first_page, count)?;
            }
        }
        Ok(())
    }

    fn claim(&mut self, first: u64, count: usize) -> Result<(), ReadError> {
        let claimed = self.seen.get_mut(first as usize..);
        match claimed.and_then(|rest| rest.get_mut(..count)) {
            Some(claimed) if !claimed.contains(&true) => {
                claimed.fill(true);
                Ok(())
            }
            _ => Err(ReadError::Damaged { page: first }),
        }
    }
}
