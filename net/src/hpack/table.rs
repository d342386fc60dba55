//! The static table and the decoder's dynamic table (RFC 7541 §2.3).

use std::collections::VecDeque;

use super::{DecodeError, ENTRY_OVERHEAD_BYTES, Field, Kind, TABLE_BYTES};

pub(super) const FIRST_DYNAMIC_INDEX: usize = STATIC.len() + 1;

const fn entry(name: &'static str, value: &'static str) -> Field<'static> {
    Field {
        name: name.as_bytes(),
        value: value.as_bytes(),
        kind: Kind::of_name(name.as_bytes()),
    }
}

/// RFC 7541 Appendix A, from index 1.
static STATIC: [Field<'static>; 61] = [
    entry(":authority", ""),
    entry(":method", "GET"),
    entry(":method", "POST"),
    entry(":path", "/"),
    entry(":path", "/index.html"),
    entry(":scheme", "http"),
    entry(":scheme", "https"),
    entry(":status", "200"),
    entry(":status", "204"),
    entry(":status", "206"),
    entry(":status", "304"),
    entry(":status", "400"),
    entry(":status", "404"),
    entry(":status", "500"),
    entry("accept-charset", ""),
    entry("accept-encoding", "gzip, deflate"),
    entry("accept-language", ""),
    entry("accept-ranges", ""),
    entry("accept", ""),
    entry("access-control-allow-origin", ""),
    entry("age", ""),
    entry("allow", ""),
    entry("authorization", ""),
    entry("cache-control", ""),
    entry("content-disposition", ""),
    entry("content-encoding", ""),
    entry("content-language", ""),
    entry("content-length", ""),
    entry("content-location", ""),
    entry("content-range", ""),
    entry("content-type", ""),
    entry("cookie", ""),
    entry("date", ""),
    entry("etag", ""),
    entry("expect", ""),
    entry("expires", ""),
    entry("from", ""),
    entry("host", ""),
    entry("if-match", ""),
    entry("if-modified-since", ""),
    entry("if-none-match", ""),
    entry("if-range", ""),
    entry("if-unmodified-since", ""),
    entry("last-modified", ""),
    entry("link", ""),
    entry("location", ""),
    entry("max-forwards", ""),
    entry("proxy-authenticate", ""),
    entry("proxy-authorization", ""),
    entry("range", ""),
    entry("referer", ""),
    entry("refresh", ""),
    entry("retry-after", ""),
    entry("server", ""),
    entry("set-cookie", ""),
    entry("strict-transport-security", ""),
    entry("transfer-encoding", ""),
    entry("user-agent", ""),
    entry("vary", ""),
    entry("via", ""),
    entry("www-authenticate", ""),
];

struct DynamicEntry {
    /// Where its name begins, counted over all text that the table has ever held.
    position: u64,
    name_len: usize,
    value_len: usize,
    name_kind: Kind,
    kind: Kind,
}

/// Names and values lie end to end in one buffer, so that an insertion allocates nothing.
pub(super) struct Table {
    /// Newest first.
    entries: VecDeque<DynamicEntry>,
    text: Vec<u8>,
    /// The position of `text[0]`.
    text_position: u64,
    size: usize,
    capacity: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            entries: VecDeque::new(),
            text: Vec::new(),
            text_position: 0,
            size: 0,
            capacity: TABLE_BYTES,
        }
    }
}

impl Table {
    #[inline]
    pub fn get(&self, index: usize) -> Result<Field<'_>, DecodeError> {
        let Some(age) = index.checked_sub(FIRST_DYNAMIC_INDEX) else {
            return STATIC
                .get(index.wrapping_sub(1))
                .copied()
                .ok_or(DecodeError::UnknownIndex);
        };
        let entry = self.entries.get(age).ok_or(DecodeError::UnknownIndex)?;
        let text = &self.text[(entry.position - self.text_position) as usize..];
        let (name, rest) = text.split_at(entry.name_len);
        Ok(Field {
            name,
            value: &rest[..entry.value_len],
            kind: entry.kind,
        })
    }

    /// An entry's name, and the kind of that name alone. Checking it anew would let three bytes of
    /// input cost a scan of thousands.
    #[inline]
    pub fn name(&self, index: usize) -> Result<(&[u8], Kind), DecodeError> {
        let field = self.get(index)?;
        let age = index.checked_sub(FIRST_DYNAMIC_INDEX);
        Ok((
            field.name,
            age.map_or(field.kind, |age| self.entries[age].name_kind),
        ))
    }

    pub fn insert(&mut self, field: Field<'_>, name_kind: Kind) {
        let size = field.name.len() + field.value.len() + ENTRY_OVERHEAD_BYTES;
        self.evict_down_to(self.capacity.saturating_sub(size));
        if size > self.capacity {
            return;
        }
        let position = self.text_position + self.text.len() as u64;
        if self.text.len() + size > 2 * TABLE_BYTES {
            let oldest = self.entries.back().map_or(position, |entry| entry.position);
            self.text.drain(..(oldest - self.text_position) as usize);
            self.text_position = oldest;
        }
        self.text.extend_from_slice(field.name);
        self.text.extend_from_slice(field.value);
        self.size += size;
        let name_len = field.name.len();
        let value_len = field.value.len();
        self.entries.push_front(DynamicEntry {
            position,
            name_len,
            value_len,
            name_kind,
            kind: field.kind,
        });
    }

    pub fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.evict_down_to(capacity);
    }

    fn evict_down_to(&mut self, size: usize) {
        while self.size > size
            && let Some(entry) = self.entries.pop_back()
        {
            self.size -= entry.name_len + entry.value_len + ENTRY_OVERHEAD_BYTES;
        }
    }
}
