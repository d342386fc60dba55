//! Finds where a value of normalized text ends. On other text the answer is merely within bounds.

use super::block::{BLOCK_BYTES, Masks, classify};

/// The offset just past the value that starts at `start`.
#[inline]
pub(super) fn value_end(text: &[u8], start: usize) -> usize {
    match text.get(start) {
        Some(b'"') => string_end(text, start).0,
        Some(b'{' | b'[') => container_end(text, start),
        Some(_) => text[start + 1..]
            .iter()
            .position(|byte| matches!(byte, b',' | b'}' | b']'))
            .map_or(text.len(), |length| start + 1 + length),
        None => text.len(),
    }
}

/// The offset just past the string that starts at `start`, and whether it holds an escape.
#[inline]
pub(super) fn string_end(text: &[u8], start: usize) -> (usize, bool) {
    let mut at = start + 1;
    let mut escaped = false;
    while at < text.len() {
        if let Some(block) = text[at..].first_chunk() {
            let masks = classify(block);
            let skipped = (masks.quotes | masks.backslashes).trailing_zeros() as usize;
            at += skipped;
            if skipped == BLOCK_BYTES {
                continue;
            }
        }
        match text[at] {
            b'"' => return (at + 1, escaped),
            b'\\' => (at, escaped) = (at + 2, true),
            _ => at += 1,
        }
    }
    (text.len(), escaped)
}

/// AVX2 saves about 0.2 µs of the 0.6 that SSE2 needs to walk a typical sm-data, which is 6% of a
/// filtered read.
#[allow(unsafe_code)]
fn container_end(text: &[u8], start: usize) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
        // SAFETY: the processor has both features.
        return unsafe { container_end_with_avx2(text, start) };
    }
    container_end_by(classify, text, start)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
fn container_end_with_avx2(text: &[u8], start: usize) -> usize {
    container_end_by(|block| super::block::classify_with_avx2(block), text, start)
}

#[inline(always)]
fn container_end_by(
    classify: impl Fn(&[u8; BLOCK_BYTES]) -> Masks,
    text: &[u8],
    start: usize,
) -> usize {
    let mut depth = 0u32;
    // All ones while a string is open.
    let mut in_string = 0u32;
    let mut at = start;
    while at < text.len() {
        let mut masks = match (text[at..].first_chunk(), text.last_chunk()) {
            (Some(block), _) => classify(block),
            (None, Some(last)) => classify(last).skipping(at + BLOCK_BYTES - text.len()),
            (None, None) => {
                let mut padded = [0; BLOCK_BYTES];
                padded[..text.len() - at].copy_from_slice(&text[at..]);
                classify(&padded)
            }
        };
        let mut step = BLOCK_BYTES;
        if masks.backslashes != 0 {
            // Take the bytes before the escape, and go on after it.
            let escape = masks.backslashes.trailing_zeros();
            let before = (1 << escape) - 1;
            masks.quotes &= before;
            masks.openers &= before;
            masks.closers &= before;
            step = escape as usize + 2;
        }
        let quoted = prefix_xor(masks.quotes) ^ in_string;
        in_string = (quoted.cast_signed() >> 31).cast_unsigned();
        let openers = masks.openers & !quoted;
        let closers = masks.closers & !quoted;
        let mut brackets = openers | closers;
        if depth > closers.count_ones() {
            depth += openers.count_ones();
            depth -= closers.count_ones();
            brackets = 0;
        }
        while brackets != 0 {
            let bit = brackets.trailing_zeros();
            depth = depth
                .wrapping_add((masks.openers >> bit & 1) * 2)
                .wrapping_sub(1);
            if depth == 0 {
                return at + bit as usize + 1;
            }
            brackets &= brackets - 1;
        }
        at += step;
    }
    text.len()
}

/// Sets each bit that has an odd number of set bits at or below it.
#[inline]
fn prefix_xor(mut bits: u32) -> u32 {
    for shift in [1, 2, 4, 8, 16] {
        bits ^= bits << shift;
    }
    bits
}

/// How many containers enclose the deepest value: 0 for a scalar, 1 for `[]`.
pub(super) fn depth(text: &[u8]) -> usize {
    let mut at = 0;
    let mut depth = 0usize;
    let mut deepest = 0;
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => at = string_end(text, at).0 - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
        at += 1;
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::super::block::classify_portably;
    use super::*;

    #[test]
    fn a_container_ends_at_the_same_byte_whatever_classifies_it() {
        for padding in 0..3 * BLOCK_BYTES {
            let string = "x".repeat(padding);
            let inner = format!(r#"[{{"{string}":[["]}}\\\\"],"\"[{string}"]}},[[[]]]]"#);
            for rest in ["", "]", &",[]".repeat(20)] {
                let text = format!("[{inner}{rest}").into_bytes();
                let ends = [
                    container_end(&text, 1),
                    container_end_by(classify, &text, 1),
                    container_end_by(classify_portably, &text, 1),
                ];
                assert_eq!(ends, [1 + inner.len(); 3], "{inner}{rest}");
            }
        }
    }
}
