//! Keys. A key's first byte is its *space*: each space has its own trees in memory and on disk,
//! so that work in one costs the others nothing.

use std::cmp::Ordering;

use smallvec::SmallVec;

use crate::bytes::array_at;
use crate::{ShardId, WriteError};

/// The longest key, which is LMDB's limit.
pub const KEY_BYTES_MAX: usize = 511;

/// The space of this crate's own keys.
pub(crate) const RESERVED_SPACE: u8 = 0xFF;

/// In a cluster: the nodes that are meant to hold the shard.
pub(crate) const ROSTER: &[u8] = &[RESERVED_SPACE, b'r'];

/// In a cluster, on the first shard: every member speaks peer protocol 2.
pub(crate) const UPGRADED: &[u8] = &[RESERVED_SPACE, b'f'];

/// In a cluster: what has been applied. As the highest of all keys, it reaches LMDB only with the
/// last commit of a checkpoint.
pub(crate) const APPLIED: &[u8] = &[RESERVED_SPACE, u8::MAX];

/// An owned key, off the heap at the usual lengths.
pub(crate) type KeyBuf = SmallVec<[u8; 38]>;

/// Checks a key that the application wants to write.
pub(crate) fn check(key: &[u8]) -> Result<(), WriteError> {
    if key.len() > KEY_BYTES_MAX {
        return Err(WriteError::KeyTooLong {
            len_bytes: key.len(),
        });
    }
    if !is_public(key) {
        return Err(WriteError::InvalidKey);
    }
    Ok(())
}

#[inline]
pub(crate) fn is_public(key: &[u8]) -> bool {
    key.first().is_some_and(|&space| space != RESERVED_SPACE)
}

/// Lowers the end of a range so that it holds no reserved key.
pub(crate) fn public_end(to: &[u8]) -> &[u8] {
    to.min(&[RESERVED_SPACE])
}

/// The first key above all that start with `prefix`, or the end of the public keys.
pub(crate) fn prefix_end(prefix: &[u8]) -> KeyBuf {
    let Some(last) = prefix.iter().rposition(|&byte| byte != u8::MAX) else {
        return KeyBuf::from_slice(&[RESERVED_SPACE]);
    };
    let mut end = KeyBuf::from_slice(&prefix[..=last]);
    end[last] += 1;
    end
}

/// The 16 bytes after a key's space, padded with zeros, as a number that orders like the key.
#[inline]
pub(crate) fn head(key: &[u8]) -> u128 {
    let rest = key.get(1..).unwrap_or_default();
    if let Some(whole) = rest.first_chunk() {
        return u128::from_be_bytes(*whole);
    }
    let widen = |half: &[u8; 8]| u128::from(u64::from_be_bytes(*half));
    let padding_bits = 8 * (16 - rest.len() as u32);
    match rest.first_chunk().zip(rest.last_chunk()) {
        // Where the halves overlap, they agree.
        Some((first, last)) => widen(first) << 64 | widen(last) << padding_bits,
        None => rest
            .iter()
            .fold(0, |head, &byte| head << 8 | u128::from(byte))
            .unbounded_shl(padding_bits),
    }
}

/// The longest key that its space and its [`head`] hold whole.
pub(crate) const WHOLE_HEAD_KEY_BYTES: usize = 17;

/// By the length of a key that its [`head`] holds whole: the bits of the head that it fills.
pub(crate) const HEAD_MASKS: [u128; WHOLE_HEAD_KEY_BYTES + 1] = {
    let mut masks = [0; _];
    let mut len = 2;
    while len < masks.len() {
        masks[len] = u128::MAX << (8 * (WHOLE_HEAD_KEY_BYTES - len));
        len += 1;
    }
    masks
};

/// Orders two keys of one space, without a call to `memcmp` where eight bytes decide.
#[inline]
pub(crate) fn compare_in_space(left: &[u8], right: &[u8]) -> Ordering {
    match (array_at(left, 1), array_at(right, 1)) {
        (Some(left_head), Some(right_head)) => u64::from_be_bytes(left_head)
            .cmp(&u64::from_be_bytes(right_head))
            .then_with(|| left[9..].iter().cmp(&right[9..])),
        _ => left.iter().cmp(right),
    }
}

/// On the source shard: the write with number `sequence` that `target` is to apply.
pub(crate) fn intent(target: ShardId, sequence: u64) -> [u8; 12] {
    let mut key = [0; 12];
    key[..4].copy_from_slice(&reserved(b'i', target));
    key[4..].copy_from_slice(&sequence.to_be_bytes());
    key
}

/// The sequence number in a key made by [`intent`].
pub(crate) fn intent_sequence(key: &[u8]) -> u64 {
    array_at(key, 4).map_or(0, u64::from_be_bytes)
}

/// On the source shard: the number of the last intent for `target`.
pub(crate) fn intents_issued(target: ShardId) -> [u8; 4] {
    reserved(b's', target)
}

/// On the target shard: the number of the last intent from `source` that it applied.
pub(crate) fn intents_applied(source: ShardId) -> [u8; 4] {
    reserved(b'w', source)
}

fn reserved(kind: u8, shard: ShardId) -> [u8; 4] {
    let [high, low] = shard.0.to_be_bytes();
    [RESERVED_SPACE, kind, high, low]
}
