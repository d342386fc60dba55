//! Checks what LMDB trusts when it writes: the header, the branches and the list of free pages.
//! A page that is both free and in use would be overwritten by the next checkpoint.

use super::defect::{Defect, KeyRange, Lost};
use super::page::{self, Description, NO_PAGE, Page, Value};
use super::tree::DEPTH_MAX;
use super::{DATA_FILE, STATE_KEY, Table, database_name};
use crate::bytes::u64_at;

/// Only the leaves tell which pages large values take. A quick check reads this many of them.
pub(crate) const QUICK_LEAVES_MAX: u64 = 2048;

/// Why LMDB must not write to a table.
pub(crate) struct Flaw {
    cause: String,
    /// The keys that lead to the flaw.
    keys: Option<KeyRange>,
    page: u64,
}

impl Flaw {
    fn new(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            keys: None,
            page: 0,
        }
    }

    fn of_page(number: u64) -> Self {
        Self::new(crate::ReadError::Damaged { page: number }.to_string())
    }

    fn of_list(part: &str) -> Self {
        Self::new(format!("the list of {part} in {DATA_FILE} is damaged"))
    }

    fn at(self, page: u64, keys: &KeyRange) -> Self {
        let keys = Some(keys.clone());
        Self { keys, page, ..self }
    }

    /// If the table's entries add up, none is harmed. If not, the flaw may have put an earlier
    /// version of a page in the place of the right one, and its values have sound checksums.
    pub fn into_defect(self, has_tally: bool) -> Defect {
        let defect = |lost| Defect::new(self.cause, lost).on_page(self.page);
        match self.keys.filter(|_| !has_tally) {
            Some(keys) if keys.from.is_empty() => defect(Lost::Nothing).falsifying(&keys),
            Some(keys) => defect(keys.clone().into()).falsifying(&keys),
            None => defect(Lost::Nothing),
        }
    }
}

/// Where a tree's pages lie below a branch: the height above the leaves, and the keys.
#[derive(Clone, Copy)]
struct Level<'a> {
    height: usize,
    keys: &'a KeyRange,
}

type VisitLeaf<'v> = Option<&'v mut dyn FnMut(&mut Claims<'_>, &Page<'_>) -> Result<(), Flaw>>;

struct Claims<'a> {
    table: &'a Table,
    /// Which pages have been met, in a tree or in the list of free ones.
    seen: Vec<bool>,
    pause: &'a dyn Fn(),
}

impl Table {
    /// For each page, whether it is free or holds LMDB's own data. `None` if those are damaged.
    pub(super) fn own_and_free_pages(&self) -> Option<Vec<bool>> {
        let mut claims = self.claim_free_pages(&|| {}).ok()?;
        claims.spaces().ok()?;
        Some(claims.seen)
    }

    fn claim_free_pages<'a>(&'a self, pause: &'a dyn Fn()) -> Result<Claims<'a>, Flaw> {
        let meta = &self.meta;
        let file_pages = self.file_bytes() / meta.page_bytes as u64;
        // LMDB does not write pages that it frees at once, so the file may end a little early.
        if meta.last_page > file_pages * 2 + 1024 {
            return Err(Flaw::new(format!("{DATA_FILE} is cut short")));
        }
        if !meta.is_sound {
            return Err(Flaw::new(format!("the header of {DATA_FILE} is damaged")));
        }
        let mut claims = Claims {
            table: self,
            seen: vec![false; meta.last_page as usize + 1],
            pause,
        };
        claims.claim(0, 2)?;
        claims.free_pages()?;
        Ok(claims)
    }

    /// Reads all branches, and at most `leaves_max` of the leaves.
    pub fn check_structure(&self, mut leaves_max: u64, pause: &dyn Fn()) -> Result<(), Flaw> {
        let mut claims = self.claim_free_pages(pause)?;
        for (space, description) in claims.spaces()? {
            let keys = KeyRange::of_space(space);
            let left = leaves_max.checked_sub(description.leaves);
            match left.filter(|_| description.overflow_pages > 0) {
                Some(left) => {
                    leaves_max = left;
                    let mut visit = |claims: &mut Claims<'_>, leaf: &Page<'_>| {
                        // Any other damage within a leaf harms only its own keys.
                        let places = 0..if leaf.is_well_formed() { leaf.len } else { 0 };
                        places
                            .filter(|&place| claims.table.has_sound_overflow(leaf, place))
                            .try_for_each(|place| claims.overflow(leaf, place))
                    };
                    claims.tree(description, &keys, &mut Some(&mut visit))?;
                }
                None => claims.tree(description, &keys, &mut None)?,
            }
        }
        Ok(())
    }
}

impl Claims<'_> {
    fn free_pages(&mut self) -> Result<(), Flaw> {
        let meta = &self.table.meta;
        let (description, newest) = (meta.free, meta.transaction);
        let mut transactions = 0..=newest;
        let mut visit = |claims: &mut Claims<'_>, leaf: &Page<'_>| {
            let flaw = || Flaw::of_list("free pages");
            for place in 0..leaf.len {
                let key = leaf.key(place).filter(|key| key.len() == 8);
                let transaction = key.and_then(|key| u64_at(key, 0));
                let transaction = transaction.filter(|found| transactions.contains(found));
                transactions = transaction.ok_or_else(flaw)? + 1..=newest;
                let list = match leaf.value(place).filter(|_| leaf.is_well_formed()) {
                    Some(Value::Inline(bytes)) => Some(bytes.to_vec()),
                    Some(Value::Overflow { first_page, len }) => {
                        claims.overflow(leaf, place)?;
                        claims.table.read_overflow(first_page, len)
                    }
                    None => None,
                };
                let pages = list.as_deref().and_then(decode_free_list);
                for page in pages.ok_or_else(flaw)? {
                    claims.claim(page, 1)?;
                }
            }
            Ok(())
        };
        self.own_tree(description, &mut visit)
            .map_err(|_| Flaw::of_list("free pages"))
    }

    fn spaces(&mut self) -> Result<Vec<(u8, Description)>, Flaw> {
        let mut spaces: Vec<(u8, Description)> = Vec::new();
        let mut visit = |claims: &mut Claims<'_>, leaf: &Page<'_>| {
            for place in 0..leaf.len {
                let name = leaf.key(place).unwrap_or_default();
                if name == STATE_KEY && leaf.node_flags(place) == Some(0) {
                    continue;
                }
                let first = spaces.last().map_or(0, |&(last, _)| u16::from(last) + 1);
                let space = (first..256)
                    .map(|space| space as u8)
                    .find(|&space| name == database_name(space).as_bytes());
                let description = match leaf.value(place) {
                    Some(Value::Inline(bytes)) if leaf.holds_tree(place) => {
                        Description::decode(bytes)
                    }
                    _ => None,
                };
                let found = space.zip(description).filter(|&(space, description)| {
                    description.flags == 0 && claims.starts_in_space(description, space)
                });
                spaces.push(found.ok_or_else(|| Flaw::of_list("spaces"))?);
            }
            Ok(())
        };
        let main = self.table.meta.main;
        self.own_tree(main, &mut visit)
            .map_err(|flaw| flaw.at(main.root, &KeyRange::everything()))?;
        Ok(spaces)
    }

    /// False if the tree is plainly that of another space. One damaged key does not show that.
    fn starts_in_space(&self, description: Description, space: u8) -> bool {
        let bytes = self.table.read_page(description.root);
        let root = bytes
            .as_ref()
            .and_then(|bytes| Page::decode(bytes, description.root));
        root.is_none_or(|root| {
            (usize::from(!root.is_leaf)..root.len).any(|place| {
                root.key(place)
                    .is_none_or(|key| key.first() == Some(&space))
            })
        })
    }

    /// One of LMDB's own two trees, of which every leaf must be readable.
    fn own_tree(
        &mut self,
        description: Description,
        visit: &mut dyn FnMut(&mut Claims<'_>, &Page<'_>) -> Result<(), Flaw>,
    ) -> Result<(), Flaw> {
        let mut leaves = 0;
        let mut counting = |claims: &mut Claims<'_>, leaf: &Page<'_>| {
            leaves += u64::from(leaf.is_well_formed());
            visit(claims, leaf)
        };
        self.tree(
            description,
            &KeyRange::everything(),
            &mut Some(&mut counting),
        )?;
        match leaves == description.leaves {
            true => Ok(()),
            false => Err(Flaw::of_page(description.root)),
        }
    }

    fn tree(
        &mut self,
        description: Description,
        keys: &KeyRange,
        visit: &mut VisitLeaf<'_>,
    ) -> Result<(), Flaw> {
        match (description.root, description.depth) {
            (NO_PAGE, 0) => Ok(()),
            (root, depth @ 1..=DEPTH_MAX) => {
                let height = depth - 1;
                self.subtree(root, Level { height, keys }, true, visit)
            }
            (root, _) => Err(Flaw::of_page(root).at(root, keys)),
        }
    }

    /// The first leaf of a tree is always read, to see that it is one.
    fn subtree(
        &mut self,
        number: u64,
        Level { height, keys }: Level<'_>,
        is_first: bool,
        visit: &mut VisitLeaf<'_>,
    ) -> Result<(), Flaw> {
        self.claim(number, 1)
            .map_err(|flaw| flaw.at(number, keys))?;
        (self.pause)();
        let bytes = self.table.read_page(number);
        let page = bytes.as_ref().and_then(|bytes| Page::decode(bytes, number));
        let page = match (page, height) {
            (None, 0) => return Ok(()),
            (Some(leaf), 0) if leaf.is_leaf => {
                return visit.as_mut().map_or(Ok(()), |visit| visit(self, &leaf));
            }
            (Some(branch), 1..) if !branch.is_leaf && branch.is_well_formed() => branch,
            _ => return Err(Flaw::of_page(number)),
        };
        let children = || (0..page.len).filter_map(|place| Some((place, page.child(place)?)));
        if height > 1 {
            let page_bytes = page.bytes.len();
            for (_, child) in children() {
                let offset = (child as usize).saturating_mul(page_bytes);
                self.table.pages.map.read_ahead(offset, page_bytes);
            }
        }
        for (place, child) in children() {
            let is_first = is_first && place == 0;
            if height == 1 && !is_first && visit.is_none() {
                self.claim(child, 1)
                    .map_err(|flaw| flaw.at(child, &page.keys_of_child(place, keys)))?;
                continue;
            }
            let level = Level {
                height: height - 1,
                keys: &page.keys_of_child(place, keys),
            };
            self.subtree(child, level, is_first, visit)?;
        }
        Ok(())
    }

    fn overflow(&mut self, leaf: &Page<'_>, place: usize) -> Result<(), Flaw> {
        let Some(Value::Overflow { first_page, len }) = leaf.value(place) else {
            return Ok(());
        };
        let needed = (page::HEADER_BYTES + len).div_ceil(leaf.bytes.len());
        let first = self.table.read_page(first_page);
        let count = first.and_then(|bytes| page::overflow_pages(&bytes, first_page));
        // LMDB may shorten a list of free pages in place.
        let count = count.filter(|&count| count >= needed);
        self.claim(first_page, count.ok_or_else(|| Flaw::of_page(first_page))?)
    }

    fn claim(&mut self, first: u64, count: usize) -> Result<(), Flaw> {
        let claimed = self.seen.get_mut(first as usize..);
        match claimed.and_then(|rest| rest.get_mut(..count)) {
            Some(claimed) if !claimed.contains(&true) => {
                claimed.fill(true);
                Ok(())
            }
            Some(_) => Err(Flaw::new(format!(
                "page {first} of {DATA_FILE} is used twice, or both used and free"
            ))),
            None => Err(Flaw::of_page(first)),
        }
    }
}

/// A count, and that many page numbers in descending order. Unused room may follow.
fn decode_free_list(list: &[u8]) -> Option<Vec<u64>> {
    let (count, numbers) = list.as_chunks().0.split_first()?;
    let numbers = numbers.get(..u64::from_le_bytes(*count) as usize)?;
    let pages: Vec<_> = numbers.iter().copied().map(u64::from_le_bytes).collect();
    pages
        .is_sorted_by(|left, right| left > right)
        .then_some(pages)
}
