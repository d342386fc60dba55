//! Compact binary keys whose order is that of their parts.

use std::ops::Deref;

use ring::digest::{SHA256, digest};
use smallvec::SmallVec;

/// The first byte of a key. These numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space(pub u8);

impl Space {
    /// Authentication subscriptions, apart from larger documents so that look-ups touch few pages.
    pub const AUTHENTICATION: Self = Self(0x01);
    /// What the operator provisions for a subscriber.
    pub const PROVISIONED: Self = Self(0x02);
    /// What network functions write about a subscriber.
    pub const CONTEXT: Self = Self(0x03);
    pub const EXPOSURE: Self = Self(0x04);
    /// Nudr documents that belong to no subscriber.
    pub const COMMON: Self = Self(0x05);
    /// Nudr subscriptions to notifications.
    pub const SUBSCRIPTION: Self = Self(0x06);
    /// Provisioning profiles.
    pub const PROFILE: Self = Self(0x10);
    /// Facts about the data set as a whole.
    pub const DATA_SET: Self = Self(0x11);
    /// The name of the profile from which a subscriber was made, by SUPI.
    pub const SUBSCRIBER_PROFILE: Self = Self(0x12);
    /// A subscriber's ICCID and own settings, by SUPI, if it has any.
    pub const SUBSCRIBER_SETTINGS: Self = Self(0x13);
    /// Suspended subscribers. Requests look here, which costs nothing while it is empty.
    pub const SUSPENDED: Self = Self(0x14);
    /// What a subscriber's document in Open5GS's MongoDB has beyond Nudr, by SUPI.
    pub const OPEN5GS_REMAINDER: Self = Self(0x18);
    /// The shapes that a shard's documents share, and a second copy of each.
    pub const SHAPES: [Self; 2] = [Self(0x1E), Self(0x1F)];
    /// Notifications not yet delivered.
    pub const OUTBOX: Self = Self(0x20);
    /// The accounts, profiles and sessions of Open5GS's WebUI.
    pub const OPEN5GS_WEB_UI: Self = Self(0x21);

    // Indexes: each entry follows from one document, and can be rebuilt from it.
    pub const GPSI: Self = Self(0x30);
    pub const TERM: Self = Self(0x31);
    pub const WATCH: Self = Self(0x32);
    pub const DEADLINE: Self = Self(0x33);
    /// Watches on whole kinds. Every write looks here, which costs nothing while it is empty.
    pub const KIND_WATCH: Self = Self(0x34);
    pub const ICCID: Self = Self(0x35);

    pub fn of(key: &[u8]) -> Self {
        Self(key.first().copied().unwrap_or(0))
    }

    pub fn is_nudr_document(self) -> bool {
        (Self::AUTHENTICATION.0..=Self::SUBSCRIPTION.0).contains(&self.0)
    }

    /// Nudr's documents, and what the operator's side keeps about each subscriber.
    pub fn may_hold_shapes(self) -> bool {
        self.is_nudr_document() || (Self::SUBSCRIBER_PROFILE.0..Self::SHAPES[0].0).contains(&self.0)
    }

    /// Whether its values may hold permanent keys, and so are sealed if there is a key file.
    pub fn may_hold_keys(self) -> bool {
        matches!(
            self,
            Self::AUTHENTICATION | Self::OUTBOX | Self::OPEN5GS_WEB_UI
        )
    }

    pub fn is_index(self) -> bool {
        (0x30..0x40).contains(&self.0)
    }

    /// The UDSF lays out the spaces from 0x40 to 0x7F itself.
    pub fn is_udsf(self) -> bool {
        (0x40..0x80).contains(&self.0)
    }
}

/// Longer texts are abridged, so that a key of four of them stays within LMDB's limit.
const TEXT_BYTES_MAX: usize = 96;
const DIGEST_BYTES: usize = 24;
const TEXT_END: u8 = 0x00;
const TEXT_ABRIDGED: u8 = 0xFF;

/// Identities of up to 15 digits pack into eight bytes; the first nibble names the prefix.
const PACKED_PREFIXES: [(u8, &str); 2] = [(1, "imsi-"), (2, "msisdn-")];
const PACKED_DIGITS_MAX: usize = 15;
const UNPACKED_IDENTITY: u8 = 0x30;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(SmallVec<[u8; 64]>);

impl Key {
    /// How much of a long text a key keeps, and thus orders by.
    pub const ABRIDGED_TEXT_BYTES: usize = TEXT_BYTES_MAX - DIGEST_BYTES;

    #[inline]
    pub fn new(space: Space) -> Self {
        Self::default().byte(space.0)
    }

    /// The same as `Key::new(space).identity(ue)`, in a third of the time.
    #[inline]
    pub fn of_ue(space: Space, ue: &str) -> Self {
        let Some(packed) = pack_identity(ue) else {
            return Self::new(space).identity(ue);
        };
        let mut bytes = [0; _];
        bytes[0] = space.0;
        bytes[1..9].copy_from_slice(&packed.to_be_bytes());
        Self(SmallVec::from_buf_and_len(bytes, 9))
    }

    #[inline]
    pub fn byte(mut self, byte: u8) -> Self {
        self.push_byte(byte);
        self
    }

    #[inline]
    pub fn number(mut self, number: u64) -> Self {
        self.push_bytes(&number.to_be_bytes());
        self
    }

    /// Appends bytes as they are, such as another key.
    #[inline]
    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.push_bytes(bytes);
        self
    }

    #[inline]
    pub fn text(mut self, text: &str) -> Self {
        self.push_text(text);
        self
    }

    #[inline]
    pub fn identity(mut self, identity: &str) -> Self {
        self.push_identity(identity);
        self
    }

    /// The `push` methods spare a request's key the moves, each of which waits for the last write.
    #[inline]
    pub fn push_byte(&mut self, byte: u8) {
        self.0.push(byte);
    }

    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.0.extend_from_slice(bytes);
        }
    }

    /// Appends a text of any length; no text's encoding is a prefix of another's.
    ///
    /// Each byte is stored plus one, which UTF-8 leaves room for, so that zero can end the text.
    /// A long text keeps its start and a SHA-256 of the whole, and cannot be read back.
    pub fn push_text(&mut self, text: &str) {
        let shifted = text.bytes().map(|byte| byte + 1);
        if Self::holds_whole(text) {
            shifted.for_each(|byte| self.push_byte(byte));
            return self.push_byte(TEXT_END);
        }
        self.0.extend(shifted.take(Self::ABRIDGED_TEXT_BYTES));
        self.push_byte(TEXT_ABRIDGED);
        let digest = digest(&SHA256, text.as_bytes());
        self.0.extend_from_slice(&digest.as_ref()[..DIGEST_BYTES]);
    }

    /// Appends a SUPI or a GPSI.
    pub fn push_identity(&mut self, identity: &str) {
        match pack_identity(identity) {
            Some(packed) => self.push_bytes(&packed.to_be_bytes()),
            None => {
                self.push_byte(UNPACKED_IDENTITY);
                self.push_text(identity);
            }
        }
    }

    /// Whether [`KeyParts`] can read `text` back from a key.
    pub fn holds_whole(text: &str) -> bool {
        text.len() <= TEXT_BYTES_MAX
    }

    /// The part of a document's key that names its subscriber. One that has none is its own owner.
    pub(super) fn owner_in(key: &[u8]) -> &[u8] {
        let mut parts = KeyParts(&key[1..]);
        match (Space::of(key), parts.0.first()) {
            (Space::COMMON | Space::SUBSCRIPTION, _) => return key,
            (_, Some(&UNPACKED_IDENTITY)) => drop(parts.identity()),
            _ => drop(parts.number()),
        }
        &key[1..key.len() - parts.0.len()]
    }

    /// The smallest key above every key that starts with this one.
    pub fn end_of_prefix(mut self) -> Self {
        while let Some(last) = self.0.pop() {
            if last < u8::MAX {
                return self.byte(last + 1);
            }
        }
        self.byte(u8::MAX)
    }
}

/// Each digit is stored plus one, so that a shorter number sorts before those that extend it.
fn pack_identity(identity: &str) -> Option<u64> {
    let (tag, digits) = PACKED_PREFIXES
        .iter()
        .find_map(|(tag, prefix)| Some((*tag, identity.strip_prefix(prefix)?)))?;
    let unused_nibbles = PACKED_DIGITS_MAX.checked_sub(digits.len())?;
    let digits = digits.as_bytes();
    let packed = match digits.first_chunk().zip(digits.last_chunk()) {
        // Where the first eight and the last eight overlap, they agree.
        Some((first, last)) => {
            pack_eight_digits(*first)? << (4 * (digits.len() - 8)) | pack_eight_digits(*last)?
        }
        None => digits.iter().try_fold(0, |packed, digit| {
            let nibble = digit.is_ascii_digit().then(|| digit - b'0' + 1)?;
            Some(packed << 4 | u64::from(nibble))
        })?,
    };
    Some(u64::from(tag) << 60 | packed << (4 * unused_nibbles))
}

fn pack_eight_digits(digits: [u8; 8]) -> Option<u64> {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let values = u64::from_be_bytes(digits) ^ (u64::from(b'0') * EACH);
    // A value above 9 has a high nibble, at the latest once 6 is added.
    if (values | values.wrapping_add(6 * EACH)) & (0xF0 * EACH) != 0 {
        return None;
    }
    let nibbles = values + EACH;
    let pairs = (nibbles | nibbles >> 4) & 0x00FF_00FF_00FF_00FF;
    let fours = (pairs | pairs >> 8) & 0x0000_FFFF_0000_FFFF;
    Some((fours | fours >> 16) & 0xFFFF_FFFF)
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

/// Reads the parts of a key back. `None` means that the key ends early or the text is abridged.
pub struct KeyParts<'k>(pub &'k [u8]);

impl KeyParts<'_> {
    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn number(&mut self) -> Option<u64> {
        let (number, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_be_bytes(*number))
    }

    /// An abridged text is passed over, so that the parts after it can still be read.
    pub fn text(&mut self) -> Option<String> {
        let end = memchr::memchr2(TEXT_END, TEXT_ABRIDGED, self.0)?;
        let text = self.0.split_off(..end)?;
        if self.byte()? == TEXT_ABRIDGED {
            self.0.split_off(..DIGEST_BYTES)?;
            return None;
        }
        String::from_utf8(text.iter().map(|byte| byte - 1).collect()).ok()
    }

    pub fn identity(&mut self) -> Option<String> {
        if *self.0.first()? == UNPACKED_IDENTITY {
            self.byte();
            return self.text();
        }
        let packed = self.number()?;
        let (_, prefix) = PACKED_PREFIXES
            .iter()
            .find(|(tag, _)| u64::from(*tag) == packed >> 60)?;
        let mut identity = String::with_capacity(prefix.len() + PACKED_DIGITS_MAX);
        identity.push_str(prefix);
        identity.extend(
            (0..PACKED_DIGITS_MAX)
                .rev()
                .map(|place| (packed >> (4 * place)) as u8 & 0xF)
                .take_while(|nibble| *nibble != 0)
                .map(|nibble| char::from(b'0' + nibble - 1)),
        );
        Some(identity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_imsi_packs_into_eight_bytes() {
        let key = Key::new(Space::AUTHENTICATION).identity("imsi-001010000000009");
        assert_eq!(*key, [1, 0x11, 0x12, 0x12, 0x11, 0x11, 0x11, 0x11, 0x1A]);
    }

    #[test]
    fn identities_read_back_and_keep_their_order() {
        let identities = [
            "imsi-00101",
            "imsi-001010",
            "imsi-999999999999999",
            "msisdn-15550100",
            "imsi-0010100000000001",
            "imsi-0010:0000",
            "imsi-x",
            "nai-\0ü@example.org",
        ];
        let keys = identities.map(|identity| Key::default().identity(identity).byte(7));
        assert!(keys.is_sorted());
        for (key, identity) in keys.iter().zip(identities) {
            let mut parts = KeyParts(key);
            assert_eq!(parts.identity().as_deref(), Some(identity));
            assert_eq!(parts.byte(), Some(7));
        }
    }

    #[test]
    fn long_texts_stay_distinct_and_are_passed_over() {
        let stem = "x".repeat(2000);
        let [a, b] = ["a", "b"].map(|end| Key::default().text(&format!("{stem}{end}")).byte(7));
        assert_ne!(a, b);
        assert!(a.len() <= TEXT_BYTES_MAX + 2);
        let mut parts = KeyParts(&a);
        assert_eq!((parts.text(), parts.byte()), (None, Some(7)));
    }
}
