//! The checksum at the end of each value in a table: the low four bytes of [`entry_hash`].

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const CHECKSUM_BYTES: usize = 4;

#[inline]
pub(super) fn entry_hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

#[inline]
pub(super) fn checksum(key: &[u8], value: &[u8]) -> [u8; CHECKSUM_BYTES] {
    (entry_hash(key, value) as u32).to_le_bytes()
}

/// The value without its checksum, if that holds.
#[inline]
pub(super) fn check<'v>(key: &[u8], raw_value: &'v [u8]) -> Option<&'v [u8]> {
    split(key, raw_value).map(|(value, _)| value)
}

/// Like [`check`], with the value's [`entry_hash`].
#[inline]
pub(super) fn split<'v>(key: &[u8], raw_value: &'v [u8]) -> Option<(&'v [u8], u64)> {
    let (value, stored) = raw_value.split_last_chunk()?;
    let hash = entry_hash(key, value);
    (hash as u32 == u32::from_le_bytes(*stored)).then_some((value, hash))
}
