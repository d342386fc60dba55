//! One file of the log.

use crate::bytes::{decode_checksummed, encode_checksummed};

pub(super) const HEADER_BYTES: usize = 32;
const MAGIC: u64 = u64::from_le_bytes(*b"nudralog");
const LIVE_PREFIX: &str = "log-";
pub(super) const SPARE_PREFIX: &str = "spare-";

#[derive(Debug)]
pub(super) struct Segment {
    /// Counts the log's segments; a later one overrides earlier ones from its first index on.
    pub number: u64,
    pub first_index: u64,
    pub file_bytes: u64,
    /// Where each entry's record ends.
    pub ends: Vec<u64>,
}

impl Segment {
    pub fn empty(number: u64, first_index: u64) -> Self {
        Self {
            number,
            first_index,
            file_bytes: 0,
            ends: Vec::new(),
        }
    }

    pub fn name(number: u64) -> String {
        format!("{LIVE_PREFIX}{number:016x}")
    }

    pub fn spare_name(number: u64) -> String {
        format!("{SPARE_PREFIX}{number:016x}")
    }

    pub fn number_in(name: &str) -> Option<u64> {
        let number = u64::from_str_radix(name.strip_prefix(LIVE_PREFIX)?, 16).ok()?;
        (Self::name(number) == name).then_some(number)
    }

    pub fn salt(&self, seed: u64) -> u64 {
        seed.wrapping_add(self.number)
    }

    pub fn encode_header(&self, seed: u64) -> Vec<u8> {
        encode_checksummed(&[MAGIC, self.number, self.first_index], seed)
    }

    pub fn decode_header(header: &[u8], seed: u64, file_bytes: u64) -> Option<Self> {
        let [MAGIC, number, first_index] = decode_checksummed(header, seed)? else {
            return None;
        };
        Some(Self {
            number,
            first_index,
            file_bytes,
            ends: Vec::new(),
        })
    }

    pub fn next_index(&self) -> u64 {
        self.first_index + self.ends.len() as u64
    }

    /// Where the record of entry `index` starts, for indexes from the first to the next.
    pub fn offset_of(&self, index: u64) -> u64 {
        match (index - self.first_index) as usize {
            0 => HEADER_BYTES as u64,
            place => self.ends[place - 1],
        }
    }
}
