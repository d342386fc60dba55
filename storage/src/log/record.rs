//! How an entry lies in a segment: a 40-byte header, the payload, and zeros up to a multiple of 8.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::bytes::{u16_at, u32_at, u64_at};

const HEADER_BYTES: usize = 40;
pub(super) const ALIGNMENT: usize = 8;

/// The kind of an entry whose payload is plain changes. Replication defines the others.
pub(crate) const KIND_CHANGES: u16 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogEntry<'a> {
    pub index: u64,
    pub term: u64,
    pub kind: u16,
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub entry: LogEntry<'a>,
    /// How many earlier entries were synced together with this one. All before those were
    /// durable when it was written, which is how recovery tells damage from a torn tail.
    pub place_in_group: u16,
}

impl<'a> Record<'a> {
    pub fn encoded_len(payload: &[u8]) -> usize {
        HEADER_BYTES + payload.len().next_multiple_of(ALIGNMENT)
    }

    /// `salt` differs for each segment, so what a recycled file held before is never valid.
    pub fn encode(&self, salt: u64, out: &mut Vec<u8>) {
        let start = out.len();
        let entry = self.entry;
        for word in [0, xxh3_64(entry.payload), entry.index, entry.term] {
            out.extend_from_slice(&word.to_le_bytes());
        }
        out.extend_from_slice(&(entry.payload.len() as u32).to_le_bytes());
        out.extend_from_slice(&self.place_in_group.to_le_bytes());
        out.extend_from_slice(&entry.kind.to_le_bytes());
        let checksum = xxh3_64_with_seed(&out[start + 8..], salt);
        out[start..start + 8].copy_from_slice(&checksum.to_le_bytes());
        out.extend_from_slice(entry.payload);
        out.resize(start + Self::encoded_len(entry.payload), 0);
    }

    /// Reads the record at the start of `bytes`, if it is whole.
    pub fn decode(bytes: &'a [u8], salt: u64) -> Option<Self> {
        let (index, place_in_group) = decode_header(bytes, salt)?;
        let payload = bytes[HEADER_BYTES..].get(..u32_at(bytes, 32)? as usize)?;
        let entry = LogEntry {
            index,
            term: u64_at(bytes, 24)?,
            kind: u16_at(bytes, 38)?,
            payload,
        };
        (bytes.len() >= Self::encoded_len(payload) && xxh3_64(payload) == u64_at(bytes, 8)?)
            .then_some(Self {
                entry,
                place_in_group,
            })
    }
}

fn decode_header(bytes: &[u8], salt: u64) -> Option<(u64, u16)> {
    (xxh3_64_with_seed(bytes.get(8..HEADER_BYTES)?, salt) == u64_at(bytes, 0)?)
        .then_some((u64_at(bytes, 16)?, u16_at(bytes, 36)?))
}

/// Whether any record header in `bytes` was written after entry `index` had been synced.
pub(crate) fn proves_synced(bytes: &[u8], salt: u64, index: u64) -> bool {
    let plausible = index.saturating_add(1)..=index.saturating_add(bytes.len() as u64);
    (0..bytes.len())
        .step_by(ALIGNMENT)
        .filter(|&offset| u64_at(bytes, offset + 16).is_some_and(|at| plausible.contains(&at)))
        .filter_map(|offset| decode_header(&bytes[offset..], salt))
        .any(|(later, place_in_group)| later.saturating_sub(place_in_group.into()) > index)
}
