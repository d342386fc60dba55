//! Response fields to header blocks.
//!
//! Built for little CPU rather than few bytes: no Huffman coding, and only stable headers enter
//! the dynamic table, where they stay.

use super::table::FIRST_DYNAMIC_INDEX;
use super::{ENTRY_OVERHEAD_BYTES, TABLE_BYTES};
use crate::Header;

/// Keeps the search of the table short.
const ENTRIES_MAX: usize = 24;

/// The encoding side of one connection.
pub struct Encoder {
    /// Oldest first.
    entries: Vec<(Box<str>, Box<[u8]>)>,
    size: usize,
    capacity: usize,
    resized: bool,
}

impl Default for Encoder {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            size: 0,
            capacity: TABLE_BYTES,
            resized: false,
        }
    }
}

impl Encoder {
    /// Follows the peer's SETTINGS_HEADER_TABLE_SIZE.
    pub fn set_table_limit(&mut self, limit_bytes: usize) {
        let capacity = limit_bytes.min(TABLE_BYTES);
        if capacity != self.capacity {
            *self = Self {
                capacity,
                resized: true,
                ..Self::default()
            };
        }
    }

    /// Begins a header block.
    #[inline]
    pub fn status(&mut self, status: u16, out: &mut Vec<u8>) {
        if self.resized {
            self.resized = false;
            // Going through zero empties the peer's copy of the table (RFC 7541 §4.2).
            integer(0, 0x20, 5, out);
            if self.capacity > 0 {
                integer(self.capacity, 0x20, 5, out);
            }
        }
        match [200, 204, 206, 304, 400, 404, 500]
            .iter()
            .position(|&indexed| indexed == status)
        {
            Some(offset) => out.push(0x88 + offset as u8),
            None => {
                out.push(0x08);
                string(itoa::Buffer::new().format(status).as_bytes(), out);
            }
        }
    }

    #[inline]
    pub fn header(&mut self, header: Header<'_>, out: &mut Vec<u8>) {
        match header.stable {
            true => self.stable_header(header, out),
            false => unindexed(header, out),
        }
    }

    fn stable_header(&mut self, header: Header<'_>, out: &mut Vec<u8>) {
        let is_same = |(name, value): &(Box<str>, Box<[u8]>)| {
            **value == *header.value && **name == *header.name
        };
        if let Some(position) = self.entries.iter().position(is_same) {
            let age = self.entries.len() - 1 - position;
            return integer(FIRST_DYNAMIC_INDEX + age, 0x80, 7, out);
        }
        let size = self.size + header.name.len() + header.value.len() + ENTRY_OVERHEAD_BYTES;
        if size <= self.capacity && self.entries.len() < ENTRIES_MAX {
            self.size = size;
            self.entries.push((header.name.into(), header.value.into()));
            return literal(header, 0x40, 6, out);
        }
        unindexed(header, out);
    }
}

/// A field that leaves the dynamic table alone, and so fits any connection.
#[inline]
pub fn unindexed(header: Header<'_>, out: &mut Vec<u8>) {
    match (static_index(header.name), header.value.len()) {
        // Each of the three numbers takes one byte.
        (index @ 15.., len @ ..127) => {
            out.extend_from_slice(&[0x0F, index - 15, len as u8]);
            out.extend_from_slice(header.value);
        }
        _ => literal(header, 0x00, 4, out),
    }
}

/// Of the static table's names that most answers have, and 0 for any other.
#[inline(always)]
fn static_index(name: &str) -> u8 {
    match name {
        "cache-control" => 24,
        "content-length" => 28,
        "content-type" => 31,
        "date" => 33,
        "etag" => 34,
        "last-modified" => 44,
        "location" => 46,
        _ => 0,
    }
}

fn literal(header: Header<'_>, pattern: u8, prefix_bits: u32, out: &mut Vec<u8>) {
    let name_index = static_index(header.name);
    integer(name_index.into(), pattern, prefix_bits, out);
    if name_index == 0 {
        string(header.name.as_bytes(), out);
    }
    string(header.value, out);
}

#[inline]
fn string(text: &[u8], out: &mut Vec<u8>) {
    integer(text.len(), 0x00, 7, out);
    out.extend_from_slice(text);
}

/// RFC 7541 §5.1.
#[inline]
fn integer(value: usize, pattern: u8, prefix_bits: u32, out: &mut Vec<u8>) {
    let prefix_max = (1 << prefix_bits) - 1;
    if value < prefix_max {
        return out.push(pattern | value as u8);
    }
    out.push(pattern | prefix_max as u8);
    let mut rest = value - prefix_max;
    while rest >= 0x80 {
        out.push(0x80 | rest as u8);
        rest >>= 7;
    }
    out.push(rest as u8);
}
