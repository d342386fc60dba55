//! Little-endian fields at given offsets. `None` means that the input is too short.

#[inline]
pub(crate) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    array_at(bytes, offset).map(u16::from_le_bytes)
}

#[inline]
pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    array_at(bytes, offset).map(u32::from_le_bytes)
}

#[inline]
pub(crate) fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    array_at(bytes, offset).map(u64::from_le_bytes)
}

#[inline]
pub(crate) fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..offset.wrapping_add(N))?.try_into().ok()
}

/// Encodes `words` and a checksum of them.
pub(crate) fn encode_checksummed(words: &[u64], seed: u64) -> Vec<u8> {
    let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    let checksum = xxhash_rust::xxh3::xxh3_64_with_seed(&bytes, seed);
    bytes.extend_from_slice(&checksum.to_le_bytes());
    bytes
}

/// Decodes what [`encode_checksummed`] put at the start of `bytes`, if the checksum holds.
pub(crate) fn decode_checksummed<const N: usize>(bytes: &[u8], seed: u64) -> Option<[u64; N]> {
    let checksum = u64_at(bytes, N * 8)?;
    let (words, _) = bytes.as_chunks::<8>();
    (xxhash_rust::xxh3::xxh3_64_with_seed(&bytes[..N * 8], seed) == checksum)
        .then(|| std::array::from_fn(|position| u64::from_le_bytes(words[position])))
}
