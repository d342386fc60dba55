//! The payload of a log entry: changes in ascending order of key, each key once.
//!
//! A change is `key length: u16, value length: u32, key, value`; a value length of `u32::MAX`
//! deletes the key.

use crate::KEY_BYTES_MAX;
use crate::bytes::{u16_at, u32_at};

const HEADER_BYTES: usize = 6;
const DELETED: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Change<'a> {
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    #[inline]
    pub fn encoded_len(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.value.map_or(0, <[u8]>::len)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let value_len = self.value.map_or(DELETED, |value| value.len() as u32);
        out.extend_from_slice(&(self.key.len() as u16).to_le_bytes());
        out.extend_from_slice(&value_len.to_le_bytes());
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value.unwrap_or_default());
    }

    /// Reads the change at the start of `bytes`.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let key_end = HEADER_BYTES + usize::from(u16_at(bytes, 0)?);
        let key = bytes.get(HEADER_BYTES..key_end)?;
        let value = match u32_at(bytes, 2)? {
            DELETED => None,
            len => Some(bytes.get(key_end..key_end + len as usize)?),
        };
        Some(Self { key, value })
    }

    /// Reads a change that this process wrote or has checked with [`is_well_formed`].
    #[inline]
    pub fn at(bytes: &'a [u8], offset: u32) -> Self {
        Self::decode(&bytes[offset as usize..]).expect("a change starts at this offset")
    }
}

/// The changes in `bytes` with their offsets, up to the first that cannot be read.
pub(crate) fn iter(bytes: &[u8]) -> impl Iterator<Item = (u32, Change<'_>)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let offset = next;
        let change = Change::decode(&bytes[offset..])?;
        next += change.encoded_len();
        Some((offset as u32, change))
    })
}

/// Whether a payload from the disk or the network is safe to apply.
pub(crate) fn is_well_formed(bytes: &[u8]) -> bool {
    let mut previous: &[u8] = &[];
    let mut len = 0;
    for (_, change) in iter(bytes) {
        if change.key <= previous || change.key.len() > KEY_BYTES_MAX {
            return false;
        }
        previous = change.key;
        len += change.encoded_len();
    }
    len == bytes.len()
}
