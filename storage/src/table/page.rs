//! LMDB's pages (data version 1), read with every bound checked.

use crate::bytes::{array_at, u16_at, u32_at, u64_at};
use crate::key::HEAD_MASKS;

pub(super) const HEADER_BYTES: usize = 16;
const NODE_HEADER_BYTES: usize = 8;
const BRANCH_PAGE: u16 = 1;
const LEAF_PAGE: u16 = 2;
const OVERFLOW_NODE: u16 = 1;
const MAGIC: u32 = 0xBEEF_C0DE;
const DATA_VERSION: u32 = 1;

/// The root of a tree with no entries.
pub(super) const NO_PAGE: u64 = u64::MAX;

/// One of the two pages at the start of the file; the newer describes the last commit.
pub(super) struct Meta {
    pub page_bytes: usize,
    pub free_root: u64,
    pub main_root: u64,
    pub last_page: u64,
    pub transaction: u64,
}

impl Meta {
    pub const BYTES: usize = HEADER_BYTES + 136;

    pub fn decode(page: &[u8]) -> Option<Self> {
        let meta = page.get(HEADER_BYTES..Self::BYTES)?;
        let page_bytes = u32_at(meta, 24)? as usize;
        let is_valid = (u32_at(meta, 0)?, u32_at(meta, 4)?) == (MAGIC, DATA_VERSION)
            && page_bytes.is_power_of_two()
            && (512..=1 << 15).contains(&page_bytes);
        is_valid.then_some(Self {
            page_bytes,
            free_root: root_in(&meta[24..])?,
            main_root: root_in(&meta[72..])?,
            last_page: u64_at(meta, 120)?,
            transaction: u64_at(meta, 128)?,
        })
    }
}

/// The root page in the description of a tree (`MDB_db`).
pub(super) fn root_in(description: &[u8]) -> Option<u64> {
    u64_at(description, 40)
}

/// The page counts in the description of a tree.
pub(crate) struct TreeSize {
    pub branches: u64,
    pub leaves: u64,
}

impl TreeSize {
    pub(super) fn decode(description: &[u8]) -> Option<Self> {
        Some(Self {
            branches: u64_at(description, 8)?,
            leaves: u64_at(description, 16)?,
        })
    }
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

    #[inline]
    pub fn node_offset(&self, place: usize) -> Option<usize> {
        u16_at(self.bytes, HEADER_BYTES + place * 2).map(usize::from)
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
        match self.key_window(place) {
            Some((len, window)) if len < HEAD_MASKS.len() => {
                let node_head = window & HEAD_MASKS[len];
                Some((head < node_head) | ((head == node_head) & (key.len() < len)))
            }
            Some((_, node_head)) if head != node_head => Some(head < node_head),
            _ => Some(key < self.key(place)?),
        }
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
}
