//! LMDB's pages (data version 1), read with every bound checked.

use super::defect::KeyRange;
use crate::bytes::{array_at, u16_at, u32_at, u64_at};
use crate::key::{HEAD_MASKS, WHOLE_HEAD_KEY_BYTES};

pub(super) const HEADER_BYTES: usize = 16;
const NODE_HEADER_BYTES: usize = 8;
const BRANCH_PAGE: u16 = 1;
const LEAF_PAGE: u16 = 2;
const OVERFLOW_PAGE: u16 = 4;
const META_PAGE: u16 = 8;
const OVERFLOW_NODE: u16 = 1;
const TREE_NODE: u16 = 2;
/// The flag of the tree of free pages, whose keys are numbers.
const INTEGER_KEYS: u16 = 8;
const MAGIC: u32 = 0xBEEF_C0DE;
const DATA_VERSION: u32 = 1;

/// The root of a tree with no entries.
pub(super) const NO_PAGE: u64 = u64::MAX;

/// One of the two pages at the start of the file; the newer describes the last commit.
pub(super) struct Meta {
    pub page_bytes: usize,
    pub free: Description,
    pub main: Description,
    pub last_page: u64,
    pub transaction: u64,
    /// Whether LMDB, which reads both pages, would start from this one and with the right flags.
    pub is_sound: bool,
}

impl Meta {
    pub const BYTES: usize = HEADER_BYTES + 136;

    /// Those of the two that can be read, the newer first. `read` gives the bytes at an offset.
    pub fn both<'a>(read: impl Fn(usize) -> Option<&'a [u8]>) -> Vec<Self> {
        let first = read(0).and_then(Self::decode);
        let second = (9..16).find_map(|exponent| {
            let meta = read(1 << exponent).and_then(Self::decode);
            meta.filter(|meta| meta.page_bytes == 1 << exponent)
        });
        let sizes = [&first, &second].map(|meta| meta.as_ref().map(|meta| meta.page_bytes));
        let mut metas = Vec::new();
        for (place, mut meta) in (0..)
            .zip([first, second])
            .filter_map(|(place, meta)| Some((place, meta?)))
        {
            meta.is_sound &= sizes[0] == sizes[1] && meta.transaction % 2 == place;
            metas.push(meta);
        }
        metas.sort_by_key(|meta| std::cmp::Reverse(meta.transaction));
        if let Some(older) = metas.get_mut(1) {
            older.is_sound = false;
        }
        metas
    }

    fn decode(page: &[u8]) -> Option<Self> {
        let meta = page.get(HEADER_BYTES..Self::BYTES)?;
        let page_bytes = u32_at(meta, 24)? as usize;
        let is_valid = (u32_at(meta, 0)?, u32_at(meta, 4)?) == (MAGIC, DATA_VERSION)
            && u16_at(page, 10)? & META_PAGE != 0
            && page_bytes.is_power_of_two()
            && (512..=1 << 15).contains(&page_bytes);
        let free = Description::decode(&meta[24..])?;
        let main = Description::decode(&meta[72..])?;
        is_valid.then_some(Self {
            page_bytes,
            free,
            main,
            last_page: u64_at(meta, 120)?,
            transaction: u64_at(meta, 128)?,
            is_sound: free.flags == INTEGER_KEYS && main.flags == 0,
        })
    }
}

/// The description of a tree (`MDB_db`).
#[derive(Clone, Copy)]
pub(crate) struct Description {
    pub(super) flags: u16,
    pub(super) depth: usize,
    pub branches: u64,
    pub leaves: u64,
    pub(super) overflow_pages: u64,
    pub(super) root: u64,
}

impl Description {
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self {
            flags: u16_at(bytes, 4)?,
            depth: u16_at(bytes, 6)?.into(),
            branches: u64_at(bytes, 8)?,
            leaves: u64_at(bytes, 16)?,
            overflow_pages: u64_at(bytes, 24)?,
            root: u64_at(bytes, 40)?,
        })
    }
}

/// How many pages a large value takes, from the header of its first.
pub(super) fn overflow_pages(header: &[u8], number: u64) -> Option<usize> {
    let is_valid = u64_at(header, 0)? == number && u16_at(header, 10)? == OVERFLOW_PAGE;
    is_valid.then_some(u32_at(header, 12)? as usize)
}

/// A branch or leaf page: a header, the offsets of its nodes in key order, and the nodes.
#[derive(Clone, Copy, Default)]
pub(super) struct Page<'a> {
    pub bytes: &'a [u8],
    pub number: u64,
    pub len: usize,
    pub is_leaf: bool,
}

pub(super) enum Value<'a> {
    Inline(&'a [u8]),
    /// Lies after the header of page `first_page` and goes on through the next ones.
    Overflow {
        first_page: u64,
        len: usize,
    },
}

impl<'a> Page<'a> {
    #[inline]
    pub fn decode(bytes: &'a [u8], number: u64) -> Option<Self> {
        let is_leaf = match u16_at(bytes, 10)? {
            LEAF_PAGE => true,
            BRANCH_PAGE => false,
            _ => return None,
        };
        let len = usize::from(u16_at(bytes, 12)?).checked_sub(HEADER_BYTES)? / 2;
        (u64_at(bytes, 0)? == number && len > 0).then_some(Self {
            bytes,
            number,
            len,
            is_leaf,
        })
    }

    /// A page has fewer than 2^16 nodes, which spares the sum a check for overflow.
    #[inline]
    pub fn node_offset(&self, place: usize) -> Option<usize> {
        u16_at(self.bytes, HEADER_BYTES + usize::from(place as u16) * 2).map(usize::from)
    }

    /// The node's key. That of a branch's first node is empty, and stands for "lowest".
    #[inline]
    pub fn key(&self, place: usize) -> Option<&'a [u8]> {
        let node = self.node_offset(place)?;
        let start = node + NODE_HEADER_BYTES;
        self.bytes
            .get(start..start + usize::from(u16_at(self.bytes, node + 6)?))
    }

    /// The length of the node's key, and the 16 bytes after its first, which may run past its end.
    #[inline]
    fn key_window(&self, place: usize) -> Option<(usize, u128)> {
        let node: [u8; NODE_HEADER_BYTES + 17] = array_at(self.bytes, self.node_offset(place)?)?;
        let window = u128::from_be_bytes(array_at(&node, NODE_HEADER_BYTES + 1)?);
        Some((u16_at(&node, 6)?.into(), window))
    }

    /// Whether `key`, whose [`crate::key::head`] is `head`, is below that of the node at `place`.
    #[inline]
    pub fn is_below(&self, key: &[u8], head: u128, place: usize) -> Option<bool> {
        if let Some((len, window)) = self.key_window(place) {
            // The lengths of keys vary, so a branch on them would often be mispredicted.
            let node_head = window & HEAD_MASKS[len.min(WHOLE_HEAD_KEY_BYTES)];
            if head != node_head {
                return Some(head < node_head);
            }
        }
        self.is_below_whole_key(key, place)
    }

    /// Out of line, so that a search keeps its values in registers.
    #[cold]
    #[inline(never)]
    fn is_below_whole_key(&self, key: &[u8], place: usize) -> Option<bool> {
        Some(key < self.key(place)?)
    }

    /// For a `key` that belongs before `place`: whether this leaf has keys of its space on both
    /// sides of it, so that no other leaf can hold it.
    #[inline]
    pub fn surrounds(&self, key: &[u8], place: usize) -> bool {
        (1..self.len).contains(&place) && self.key(place).and_then(<[u8]>::first) == key.first()
    }

    #[inline]
    pub fn child(&self, place: usize) -> Option<u64> {
        Some(u64_at(self.bytes, self.node_offset(place)?)? & ((1 << 48) - 1))
    }

    #[inline]
    pub fn value(&self, place: usize) -> Option<Value<'a>> {
        let node = self.node_offset(place)?;
        let len = u32_at(self.bytes, node)? as usize;
        let start = node + NODE_HEADER_BYTES + usize::from(u16_at(self.bytes, node + 6)?);
        if u16_at(self.bytes, node + 4)? & OVERFLOW_NODE == 0 {
            return self.bytes.get(start..start + len).map(Value::Inline);
        }
        let first_page = u64_at(self.bytes, start)?;
        Some(Value::Overflow { first_page, len })
    }

    pub fn node_flags(&self, place: usize) -> Option<u16> {
        u16_at(self.bytes, self.node_offset(place)? + 4)
    }

    /// Whether the value of a leaf's node is the description of a tree.
    pub fn holds_tree(&self, place: usize) -> bool {
        self.node_flags(place) == Some(TREE_NODE)
    }

    /// Of a branch that `keys` lead to: those that it leads on to the child at `place`.
    pub fn keys_of_child(&self, place: usize, keys: &KeyRange) -> KeyRange {
        let key = |place| (1..self.len).contains(&place).then(|| self.key(place))?;
        keys.narrowed(key(place), key(place + 1))
    }

    /// Whether the nodes fill the end of the page, with no gap or overlap. LMDB relies on that
    /// when it moves them.
    pub fn is_well_formed(&self) -> bool {
        let check = || {
            let start = usize::from(u16_at(self.bytes, 14)?);
            // Each node ends where another starts, so these cancel out.
            let mut edges = start ^ self.bytes.len();
            let mut total = start;
            for place in 0..self.len {
                let node = self.node_offset(place)?;
                let header: [u8; NODE_HEADER_BYTES] = array_at(self.bytes, node)?;
                let value_bytes = match u16_at(&header, 4)? {
                    _ if !self.is_leaf => 0,
                    0 => u32_at(&header, 0)? as usize,
                    OVERFLOW_NODE => size_of::<u64>(),
                    TREE_NODE if self.key(place)?.starts_with(b"space-") => {
                        u32_at(&header, 0)? as usize
                    }
                    _ => return None,
                };
                let key_bytes = usize::from(u16_at(&header, 6)?);
                let bytes = (NODE_HEADER_BYTES + key_bytes + value_bytes).next_multiple_of(2);
                edges ^= node ^ (node + bytes);
                total += bytes;
            }
            Some(edges == 0 && total == self.bytes.len() && start >= HEADER_BYTES + 2 * self.len)
        };
        check() == Some(true)
    }
}
