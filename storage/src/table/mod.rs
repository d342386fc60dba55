//! The checkpointed data of a shard: an LMDB environment with one database for each key space.
//!
//! LMDB does all the writing (`writer`). Reads walk its pages directly (`tree`), which lets all
//! threads share one read transaction, overlap the cache misses of a batch, and report a damaged
//! page instead of crashing on it.

mod checksum;
mod defect;
mod lockstep;
mod map;
mod page;
mod recent;
mod search;
mod structure;
#[cfg(test)]
mod tests;
mod tree;
mod walk;
mod writer;

use std::fs::File;
use std::io;
use std::path::Path;

use heed::{RoTxn, WithoutTls};

use checksum::entry_hash;
pub(crate) use defect::Unreliable;
pub use defect::{Defect, Lost};
pub(crate) use lockstep::GROUP_KEYS;
use map::FileMap;
pub(crate) use map::{CACHE_LINE_BYTES, prefetch};
pub(crate) use page::Description;
use page::{Meta, NO_PAGE};
use recent::RecentLeaves;
pub(crate) use structure::QUICK_LEAVES_MAX;
use tree::Pages;
pub(crate) use tree::{Cursor, KeyValue};
pub use walk::Met;
pub(crate) use walk::Progress;
pub(crate) use writer::{CHANGES_PER_PAUSE, TableWriter, needs_restart};

use crate::bytes::{decode_checksummed, encode_checksummed};
use crate::error::damage;
use crate::{ReadError, key};

pub(crate) const DATA_FILE: &str = "data.mdb";
/// In LMDB's main database, beside the names of the spaces. All start with the same byte, as the
/// keys of any tree here do.
const STATE_KEY: &[u8] = b"state";

fn database_name(space: u8) -> String {
    format!("space-{space:02x}")
}

fn unreadable(part: &str) -> io::Error {
    damage(format!("the {part} of {DATA_FILE} is unreadable"))
}

/// A place in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    pub index: u64,
    pub term: u64,
}

/// Written in every LMDB commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TableState {
    /// Every entry up to here is in the table.
    pub complete: Position,
    /// An unfinished checkpoint may have written parts of the entries up to this index.
    pub partial_index: u64,
    pub entries: u64,
    /// The wrapping sum of [`entry_hash`] over all entries.
    pub checksum: u64,
    /// Whether each value ends in a checksum. A table of format 1 has none.
    pub has_checksums: bool,
}

impl TableState {
    fn encode(&self) -> Vec<u8> {
        let Position { index, term } = self.complete;
        let words = [index, term, self.partial_index, self.entries, self.checksum];
        encode_checksummed(&words, self.has_checksums.into())
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let decode = |has_checksums: bool| {
            decode_checksummed(bytes, has_checksums.into()).map(|words| (words, has_checksums))
        };
        let (words, has_checksums) = decode(true).or_else(|| decode(false))?;
        let [index, term, partial_index, entries, checksum] = words;
        Some(Self {
            complete: Position { index, term },
            partial_index,
            entries,
            checksum,
            has_checksums,
        })
    }

    fn add(&mut self, key: &[u8], value: &[u8]) {
        self.entries = self.entries.wrapping_add(1);
        self.checksum = self.checksum.wrapping_add(entry_hash(key, value));
    }

    fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.entries = self.entries.wrapping_sub(1);
        self.checksum = self.checksum.wrapping_sub(entry_hash(key, value));
    }
}

/// The table as one LMDB commit left it.
pub(crate) struct Table {
    pages: Pages,
    meta: Meta,
    roots: [u64; 256],
    recent: RecentLeaves,
    pub state: TableState,
    /// Keeps LMDB from reusing this commit's pages. It is never used to read.
    _pin: Option<parking_lot::Mutex<RoTxn<'static, WithoutTls>>>,
}

impl Table {
    /// Opens the table in `directory` without LMDB. Nothing may write to it meanwhile.
    pub fn open_unpinned(directory: &Path) -> io::Result<Self> {
        Self::open_commit(directory, 0)
    }

    /// The same for the commit before the last, which LMDB keeps whole. Damage to the header may
    /// also make the last look like this one.
    pub fn open_previous(directory: &Path) -> io::Result<Self> {
        Self::open_commit(directory, 1)
    }

    fn open_commit(directory: &Path, age: usize) -> io::Result<Self> {
        let file = File::open(directory.join(DATA_FILE)).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => damage(format!("{DATA_FILE} is missing")),
            _ => error,
        })?;
        Self::load(FileMap::new(&file, None)?, age, None)
    }

    fn load(map: FileMap, age: usize, pin: Option<RoTxn<'static, WithoutTls>>) -> io::Result<Self> {
        let metas = Meta::both(|offset| map.bytes(offset, Meta::BYTES));
        let meta = metas
            .into_iter()
            .nth(age)
            .ok_or_else(|| unreadable("header"))?;
        Self::load_from(map, meta, pin)
    }

    fn load_from(
        map: FileMap,
        meta: Meta,
        pin: Option<RoTxn<'static, WithoutTls>>,
    ) -> io::Result<Self> {
        let mut pages = Pages {
            map,
            page_bytes: meta.page_bytes,
            has_checksums: false,
        };

        let mut roots = [NO_PAGE; 256];
        let mut state = None;
        let mut main = Cursor::new(&pages, meta.main.root, &[])?;
        while let Some((name, value)) = main.next_entry()? {
            if name == STATE_KEY {
                state = TableState::decode(value);
                continue;
            }
            let space = str::from_utf8(name)
                .ok()
                .and_then(|name| u8::from_str_radix(name.strip_prefix("space-")?, 16).ok());
            let (space, description) = space
                .zip(Description::decode(value))
                .ok_or_else(|| unreadable("list of spaces"))?;
            roots[usize::from(space)] = description.root;
        }
        let state = state.ok_or_else(|| unreadable("checkpoint record"))?;
        pages.has_checksums = state.has_checksums;
        Ok(Self {
            state,
            pages,
            meta,
            roots,
            recent: RecentLeaves::new(),
            _pin: pin.map(parking_lot::Mutex::new),
        })
    }

    #[inline]
    fn root_for(&self, key: &[u8]) -> u64 {
        key.first()
            .map_or(NO_PAGE, |&space| self.roots[usize::from(space)])
    }

    pub fn has_space(&self, space: u8) -> bool {
        self.roots[usize::from(space)] != NO_PAGE
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        let root = self.root_for(key);
        if root == NO_PAGE {
            return Ok(None);
        }
        let head = key::head(key);
        let recent = self.recent.get(key, head);
        let spot = match recent.and_then(|near| self.pages.seek_near(near, key, head)) {
            Some(spot) => spot,
            None => self.pages.seek::<false>(root, key)?,
        };
        self.recent.set(key, head, spot.leaf.number, spot.place);
        spot.found
            .then(|| self.pages.value(&spot.leaf, spot.place))
            .transpose()
    }

    /// The entries from `from` to the end of its space.
    pub fn cursor(&self, from: &[u8]) -> Result<Cursor<'_>, ReadError> {
        let (root, head) = (self.root_for(from), key::head(from));
        let recent = self.recent.get(from, head);
        match recent.and_then(|near| self.pages.seek_near(near, from, head)) {
            Some(spot) => Ok(Cursor::near(&self.pages, root, spot)),
            None => Cursor::new(&self.pages, root, from),
        }
    }

    /// The page of `tree` that holds or would hold `key`, and the lowest key of any later leaf.
    pub fn leaf_of(
        &self,
        tree: &Description,
        key: &[u8],
    ) -> Result<(u64, Option<&[u8]>), ReadError> {
        self.pages.leaf_of(tree.root, tree.depth, key)
    }

    pub fn tree(&self, space: u8) -> Option<Description> {
        let name = database_name(space);
        let spot = self
            .pages
            .seek::<false>(self.meta.main.root, name.as_bytes());
        let spot = spot.ok().filter(|spot| spot.found)?;
        Description::decode(self.pages.raw_value(&spot.leaf, spot.place).ok()?)
    }

    pub fn has_sound_header(&self) -> bool {
        self.meta.is_sound
    }

    pub fn page_bytes(&self) -> usize {
        self.pages.page_bytes
    }

    pub fn file_bytes(&self) -> u64 {
        self.pages.map.file_bytes() as u64
    }

    pub fn warm(&self) -> io::Result<()> {
        self.pages.map.warm()
    }
}
