//! Finds the bytes that give JSON its structure, a block at a time.

/// Bytes in a block, and bits in each of its masks.
pub(super) const BLOCK_BYTES: usize = 32;

/// Bit `i` of a mask stands for byte `i` of the block.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Masks {
    pub quotes: u32,
    pub backslashes: u32,
    /// `{` and `[`.
    pub openers: u32,
    /// `}` and `]`.
    pub closers: u32,
}

impl Masks {
    /// The masks of the block without its first `bytes`, which must leave some.
    #[inline]
    pub fn skipping(self, bytes: usize) -> Self {
        Self {
            quotes: self.quotes >> bytes,
            backslashes: self.backslashes >> bytes,
            openers: self.openers >> bytes,
            closers: self.closers >> bytes,
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
pub(super) fn classify(block: &[u8; BLOCK_BYTES]) -> Masks {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
    };
    // SAFETY: every x86-64 processor has SSE2, and the two unaligned 16-byte loads read exactly
    // the 32 bytes of `block`.
    unsafe {
        let low = _mm_loadu_si128(block.as_ptr().cast());
        let high = _mm_loadu_si128(block.as_ptr().add(16).cast());
        let mask = |low, high, byte: u8| {
            let wanted = _mm_set1_epi8(byte as i8);
            _mm_movemask_epi8(_mm_cmpeq_epi8(low, wanted)) as u32
                | (_mm_movemask_epi8(_mm_cmpeq_epi8(high, wanted)) as u32) << 16
        };
        // Brackets and braces differ only in this bit.
        let fold = _mm_set1_epi8(0x20);
        let low_folded = _mm_or_si128(low, fold);
        let high_folded = _mm_or_si128(high, fold);
        Masks {
            quotes: mask(low, high, b'"'),
            backslashes: mask(low, high, b'\\'),
            openers: mask(low_folded, high_folded, b'{'),
            closers: mask(low_folded, high_folded, b'}'),
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[target_feature(enable = "avx2")]
#[inline]
pub(super) fn classify_with_avx2(block: &[u8; BLOCK_BYTES]) -> Masks {
    use std::arch::x86_64::{
        _mm256_cmpeq_epi8, _mm256_loadu_si256, _mm256_movemask_epi8, _mm256_or_si256,
        _mm256_set1_epi8,
    };
    // SAFETY: the unaligned load reads exactly the 32 bytes of `block`.
    let bytes = unsafe { _mm256_loadu_si256(block.as_ptr().cast()) };
    let mask = |bytes, byte: u8| {
        _mm256_movemask_epi8(_mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(byte as i8))) as u32
    };
    let folded = _mm256_or_si256(bytes, _mm256_set1_epi8(0x20));
    Masks {
        quotes: mask(bytes, b'"'),
        backslashes: mask(bytes, b'\\'),
        openers: mask(folded, b'{'),
        closers: mask(folded, b'}'),
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) use classify_portably as classify;

#[cfg(any(test, not(target_arch = "x86_64")))]
pub(super) fn classify_portably(block: &[u8; BLOCK_BYTES]) -> Masks {
    let mut masks = Masks::default();
    for (bit, &byte) in block.iter().enumerate() {
        masks.quotes |= u32::from(byte == b'"') << bit;
        masks.backslashes |= u32::from(byte == b'\\') << bit;
        masks.openers |= u32::from(byte | 0x20 == b'{') << bit;
        masks.closers |= u32::from(byte | 0x20 == b'}') << bit;
    }
    masks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_classified_alike_in_every_position() {
        for first in 0..=u8::MAX {
            let block = std::array::from_fn(|i| first.wrapping_add(i as u8));
            assert_eq!(classify(&block), classify_portably(&block));
        }
    }
}
