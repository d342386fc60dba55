//! Reading a table's entries with every check, and going on past damage.
//!
//! Pages are read from the file and not through the map. So a bad sector is an error instead of
//! SIGBUS, and the kernel takes these pages as used once, and gives them up before any hot one.

use super::checksum::{self, entry_hash};
use super::defect::{Defect, KeyRange, Lost};
use super::page::{self, NO_PAGE, Page, Value};
use super::search::Leaf;
use super::tree::DEPTH_MAX;
use super::{DATA_FILE, Table, TableState};

/// A damaged key is looked for by trying each of its bits, if the value is no larger than this.
const SEARCHED_VALUE_BYTES_MAX: usize = 1 << 20;

/// What a walk meets.
pub enum Met<'a> {
    Entry { key: &'a [u8], value: &'a [u8] },
    Damage(Defect),
}

/// The count and the sum of some entries, as a table's state has them for all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Tally {
    entries: u64,
    checksum: u64,
}

/// How far a walk through a whole table has come.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// The entries below this key are tallied.
    pub next: Vec<u8>,
    tally: Tally,
    /// Whether an entry could not be read, which explains a wrong tally.
    has_losses: bool,
    /// The keys below unreadable branches. Only the tally tells whether all of them were found.
    searched: Vec<KeyRange>,
}

impl Progress {
    /// Takes account of a change that took the table from one state to another.
    pub(super) fn adjust(&mut self, key: &[u8], before: &TableState, after: &TableState) {
        if *key < *self.next {
            let Tally { entries, checksum } = &mut self.tally;
            *entries = entries.wrapping_add(after.entries.wrapping_sub(before.entries));
            *checksum = checksum.wrapping_add(after.checksum.wrapping_sub(before.checksum));
        }
    }

    pub fn is_complete(&self) -> bool {
        self.next == KeyRange::END
    }
}

pub(crate) type Visit<'v, E> = &'v mut dyn FnMut(Met<'_>) -> Result<(), E>;

impl Table {
    /// Shows all of one space, in order of key, even the leaves below an unreadable branch.
    pub fn walk_space<E>(
        &self,
        space: u8,
        progress: &mut Progress,
        visit: Visit<'_, E>,
    ) -> Result<(), E> {
        let mut walk = Walk::new(self, progress, usize::MAX, visit);
        walk.branch_levels = self
            .tree(space)
            .map_or(0, |tree| tree.depth.saturating_sub(1));
        walk.space(space, &[])
    }

    /// Goes on from `progress.next`, for about `bytes` of pages.
    pub fn walk_on<E>(
        &self,
        progress: &mut Progress,
        bytes: usize,
        visit: Visit<'_, E>,
    ) -> Result<(), E> {
        let mut walk = Walk::new(self, progress, bytes, visit);
        while walk.bytes_left > 0 && !walk.progress.is_complete() {
            let from = walk.progress.next.clone();
            let space = from.first().copied().unwrap_or(0);
            walk.space(space, if from.len() > 1 { &from } else { &[] })?;
            let stop = walk.stop.take();
            walk.progress.next = stop.unwrap_or_else(|| KeyRange::of_space(space).to);
        }
        Ok(())
    }

    pub fn has_tally(&self, progress: &Progress) -> bool {
        let Tally { entries, checksum } = progress.tally;
        (entries, checksum) == (self.state.entries, self.state.checksum)
    }

    /// After a whole walk: the damage that only the tally shows.
    pub fn compare_tally(&self, progress: &Progress) -> Option<Defect> {
        // Without checksums of their own, the entries that were read may be wrong as well.
        let is_explained =
            progress.has_losses && self.state.has_checksums && progress.searched.is_empty();
        (!self.has_tally(progress) && !is_explained).then(|| {
            let cause = format!(
                "the checksum of {DATA_FILE} is wrong ({} entries found, {} written)",
                progress.tally.entries, self.state.entries
            );
            match &progress.searched[..] {
                [keys] if self.state.has_checksums => Defect::new(cause, keys.clone().into()),
                _ => Defect::new(cause, Lost::Unknown),
            }
        })
    }

    /// The bytes of a value that has pages of its own.
    pub(super) fn read_overflow(&self, first_page: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = self.read_pages(first_page, page::HEADER_BYTES + len)?;
        bytes.drain(..page::HEADER_BYTES);
        Some(bytes)
    }

    pub(super) fn read_page(&self, number: u64) -> Option<Vec<u8>> {
        self.read_pages(number, self.pages.page_bytes)
    }

    fn read_pages(&self, first: u64, len: usize) -> Option<Vec<u8>> {
        let offset = (first as usize).checked_mul(self.pages.page_bytes)?;
        self.pages.map.read(offset, len)
    }

    /// Whether LMDB would free the right pages for the value at `place`.
    pub(super) fn has_sound_overflow(&self, leaf: &Page<'_>, place: usize) -> bool {
        let Some(Value::Overflow { first_page, len }) = leaf.value(place) else {
            return true;
        };
        let header = self.read_pages(first_page, page::HEADER_BYTES);
        header.and_then(|header| page::overflow_pages(&header, first_page))
            == Some((page::HEADER_BYTES + len).div_ceil(self.pages.page_bytes))
    }
}

struct Walk<'w, 'v, E> {
    table: &'w Table,
    progress: &'w mut Progress,
    visit: Visit<'v, E>,
    bytes_left: usize,
    /// The key at which the next walk is to begin, once no bytes are left.
    stop: Option<Vec<u8>>,
    /// The branches above the present page.
    path: Vec<u64>,
    last_defect: Option<Defect>,
    /// In how many levels from the root an unreadable page has the file searched for its leaves.
    branch_levels: usize,
    /// What that search has found.
    leaves: Option<Vec<Leaf>>,
}

impl<'w, 'v, E> Walk<'w, 'v, E> {
    fn new(
        table: &'w Table,
        progress: &'w mut Progress,
        bytes_left: usize,
        visit: Visit<'v, E>,
    ) -> Self {
        Self {
            table,
            progress,
            visit,
            bytes_left,
            stop: None,
            path: Vec::new(),
            last_defect: None,
            branch_levels: 0,
            leaves: None,
        }
    }

    fn space(&mut self, space: u8, from: &[u8]) -> Result<(), E> {
        match self.table.roots[usize::from(space)] {
            NO_PAGE => Ok(()),
            root => self.subtree(root, &KeyRange::of_space(space), from),
        }
    }

    fn report(&mut self, defect: Defect) -> Result<(), E> {
        self.progress.has_losses |= defect.lost != Lost::Nothing;
        // A page with a wrong count of nodes has thousands of them, all with the same fault.
        if self.last_defect.replace(defect.clone()).as_ref() == Some(&defect) {
            return Ok(());
        }
        (self.visit)(Met::Damage(defect))
    }

    /// `keys` are those that the branches above lead here.
    fn subtree(&mut self, number: u64, keys: &KeyRange, from: &[u8]) -> Result<(), E> {
        let is_cycle = self.path.len() >= DEPTH_MAX || self.path.contains(&number);
        let bytes = self.table.read_page(number).filter(|_| !is_cycle);
        let page = bytes.as_ref().and_then(|bytes| Page::decode(bytes, number));
        let lost_page = || Defect::of_page(number, keys.clone().into()).falsifying(keys);
        let Some(page) = page else {
            return match self.search_below(keys) {
                leaves if leaves.is_empty() => self.report(lost_page()),
                leaves => self.rescue(number, keys, &leaves),
            };
        };
        if !page.is_well_formed() {
            self.report(lost_page())?;
        }
        if page.is_leaf {
            self.leaf(&page, keys, from)?;
            self.bytes_left = self.bytes_left.saturating_sub(page.bytes.len());
            if self.bytes_left == 0 && *keys.to > *from && !keys.is_empty() {
                self.stop = Some(keys.to.clone());
            }
            return Ok(());
        }
        self.path.push(number);
        for place in 0..page.len {
            let child_keys = page.keys_of_child(place, keys);
            if self.stop.is_some() || !from.is_empty() && *child_keys.to <= *from {
                continue;
            }
            if child_keys.is_empty() && !keys.is_empty() {
                self.report(Defect::of_page(number, Lost::Nothing).hiding(keys))?;
            }
            if let Some(child) = page.child(place) {
                self.subtree(child, &child_keys, from)?;
            }
        }
        self.path.pop();
        Ok(())
    }

    /// The leaves with these keys, if the page that should lead to them is a branch.
    fn search_below(&mut self, keys: &KeyRange) -> Vec<u64> {
        if self.path.len() >= self.branch_levels {
            return Vec::new();
        }
        let leaves = self
            .leaves
            .get_or_insert_with(|| self.table.search_leaves(keys.from[0]));
        let below = leaves
            .iter()
            .filter(|(first_key, _)| keys.contains(first_key));
        below.map(|&(_, number)| number).collect()
    }

    fn rescue(&mut self, branch: u64, keys: &KeyRange, leaves: &[u64]) -> Result<(), E> {
        self.progress.searched.push(keys.clone());
        self.report(Defect::of_page(branch, Lost::Nothing).falsifying(keys))?;
        for &number in leaves {
            let bytes = self.table.read_page(number).unwrap_or_default();
            if let Some(leaf) = Page::decode(&bytes, number) {
                self.leaf(&leaf, keys, &[])?;
            }
        }
        Ok(())
    }

    fn leaf(&mut self, leaf: &Page<'_>, keys: &KeyRange, from: &[u8]) -> Result<(), E> {
        let has_checksums = self.table.state.has_checksums;
        let mut previous: Option<&[u8]> = None;
        let mut has_strays = false;
        for place in 0..leaf.len {
            let overflow;
            let raw_value = match leaf.value(place) {
                Some(Value::Inline(bytes)) => Some(bytes),
                Some(Value::Overflow { first_page, len }) => {
                    if !self.table.has_sound_overflow(leaf, place) {
                        self.report(Defect::of_page(first_page, Lost::Nothing))?;
                    }
                    self.bytes_left = self.bytes_left.saturating_sub(len);
                    overflow = self.table.read_overflow(first_page, len);
                    overflow.as_deref()
                }
                None => None,
            };
            let key = leaf.key(place).unwrap_or_default();
            // A following key that is out of order itself says nothing about this one.
            let following = (place + 1 < leaf.len).then(|| leaf.key(place + 1));
            let following = following.flatten().filter(|&next| Some(next) > previous);
            let is_in_order = Some(key) > previous && following.is_none_or(|next| key < next);
            let is_in_place = is_in_order && keys.contains(key);
            let checked = raw_value.and_then(|raw_value| match has_checksums {
                true => checksum::split(key, raw_value).filter(|_| Some(key) > previous),
                false => is_in_place.then(|| (raw_value, entry_hash(key, raw_value))),
            });
            let Some((value, hash)) = checked else {
                let written_key = raw_value
                    .filter(|_| has_checksums)
                    .and_then(|raw_value| key_before_flip(key, raw_value));
                let lost_entry = |key| {
                    let cause =
                        format!("a checksum on page {} of {DATA_FILE} is wrong", leaf.number);
                    Defect::new(cause, Lost::Key(key)).on_page(leaf.number)
                };
                let between = keys.narrowed(previous, following);
                let defect = match written_key {
                    Some(key) => lost_entry(key).hiding(keys),
                    // The damage may be in the key's length, and a look-up would then miss it.
                    None if is_in_place && leaf.is_well_formed() => {
                        lost_entry(key.to_vec()).hiding(&between)
                    }
                    None => Defect::of_page(leaf.number, between.into()).hiding(keys),
                };
                self.report(defect)?;
                continue;
            };
            previous = Some(key);
            if !keys.contains(key) {
                // Either this page has taken the place of another, or a key in a branch is wrong.
                let is_elsewhere = self.table.get(key).is_ok_and(|found| found.is_some());
                if !std::mem::replace(&mut has_strays, true) {
                    self.report(stray_page(leaf, keys, key, is_elsewhere))?;
                }
                if is_elsewhere {
                    continue;
                }
            }
            if key >= from {
                let tally = &mut self.progress.tally;
                tally.entries = tally.entries.wrapping_add(1);
                tally.checksum = tally.checksum.wrapping_add(hash);
                (self.visit)(Met::Entry { key, value })?;
            }
        }
        Ok(())
    }
}

/// A leaf whose keys, from `stray` on, are not all among those that lead to it.
fn stray_page(leaf: &Page<'_>, keys: &KeyRange, stray: &[u8], is_elsewhere: bool) -> Defect {
    if is_elsewhere {
        return Defect::of_page(leaf.number, keys.clone().into()).hiding(keys);
    }
    let last = leaf.key(leaf.len - 1).unwrap_or(stray);
    let hidden = KeyRange::new(stray, &[last, &[0]].concat());
    let cause = format!("a branch above page {} is damaged", leaf.number);
    Defect::new(cause, Lost::Nothing)
        .on_page(leaf.number)
        .hiding(&hidden)
}

/// The key that the value's checksum fits, if it differs from `key` in one bit.
fn key_before_flip(key: &[u8], raw_value: &[u8]) -> Option<Vec<u8>> {
    let flipped = |bit: usize| {
        let mut key = key.to_vec();
        key[bit / 8] ^= 1 << (bit % 8);
        key
    };
    (0..key.len().min(crate::KEY_BYTES_MAX) * 8)
        .take_while(|_| raw_value.len() <= SEARCHED_VALUE_BYTES_MAX)
        .map(flipped)
        .find(|key| checksum::check(key, raw_value).is_some())
}
