//! Stores once what many documents share.
//!
//! A document's *shape* is its text with a marker in place of each byte that differs from one
//! subscriber to the next, or that is secret. A run of one marker is a *slot*. The stored value
//! holds only the slots' contents, with hex digits packed two to a byte. `marking` chooses the
//! slots, and `shared` keeps the shapes that recur. Any choice of slots reads back byte for byte.

mod marking;
mod shared;

use smallvec::SmallVec;

pub use marking::{mark_authentication, mark_document, mark_network_functions};
pub use shared::{SHAPE_BYTES_MAX, ShapeId, SharedShapes};

/// The markers are control characters, which minified JSON never holds.
const LOWER_HEX: u8 = 0;
const UPPER_HEX: u8 = 1;
const VERBATIM: u8 = 2;
/// Added to one of the three. These slots' contents are kept apart, so that they can be sealed.
const SECRET: u8 = 4;
const MARKERS_END: u8 = 8;

const SQN_DIGITS: usize = 12;

/// The contents of a document's slots. The usual ones stay off the heap.
pub type Contents = SmallVec<[u8; 128]>;

#[derive(Clone, Copy)]
struct Slot {
    start: u32,
    end: u32,
    marker: u8,
}

impl Slot {
    fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }

    fn is_secret(self) -> bool {
        self.marker & SECRET != 0
    }

    fn packed_bytes(self) -> usize {
        match self.marker & VERBATIM {
            0 => self.range().len().div_ceil(2),
            _ => self.range().len(),
        }
    }

    fn pack(self, text: &[u8], out: &mut [u8]) {
        if self.marker & VERBATIM != 0 {
            return out.copy_from_slice(text);
        }
        let (pairs, odd) = text.as_chunks::<2>();
        for (byte, pair) in out.iter_mut().zip(pairs) {
            *byte = digit_value(pair[0]) << 4 | digit_value(pair[1]);
        }
        if let (Some(byte), &[digit]) = (out.last_mut(), odd) {
            *byte = digit_value(digit);
        }
    }

    #[inline]
    fn unpack(self, packed: &[u8], out: &mut [u8]) {
        if self.marker & VERBATIM != 0 {
            return out.copy_from_slice(packed);
        }
        let digits = &DIGIT_PAIRS[usize::from(self.marker & UPPER_HEX)];
        let (pairs, odd) = out.as_chunks_mut();
        for (pair, &byte) in pairs.iter_mut().zip(packed) {
            *pair = digits[usize::from(byte)];
        }
        if let ([digit], Some(&byte)) = (odd, packed.last()) {
            *digit = digits[usize::from(byte)][1];
        }
    }
}

/// Whether a document may have `byte` where its shape has `expected`. It has no branch, so that
/// the compiler takes many bytes at a time.
#[inline]
fn takes(expected: u8, byte: u8) -> bool {
    let marker = expected & !SECRET;
    let is_hex = |first_letter| byte.is_ascii_digit() | (byte.wrapping_sub(first_letter) < 6);
    (expected >= MARKERS_END) & (byte == expected)
        | (marker == LOWER_HEX) & is_hex(b'a')
        | (marker == UPPER_HEX) & is_hex(b'A')
        | (marker == VERBATIM)
}

/// Of a hex digit in either case.
fn digit_value(digit: u8) -> u8 {
    (digit & 0xF) + 9 * (digit >> 6)
}

/// Each byte's two digits, in lower and in upper case.
static DIGIT_PAIRS: [[[u8; 2]; 256]; 2] = {
    let mut pairs = [[[0; 2]; 256]; 2];
    let mut byte = 0;
    while byte < 256 {
        let lower = [
            b"0123456789abcdef"[byte >> 4],
            b"0123456789abcdef"[byte & 0xF],
        ];
        pairs[0][byte] = lower;
        pairs[1][byte] = [lower[0].to_ascii_uppercase(), lower[1].to_ascii_uppercase()];
        byte += 1;
    }
    pairs
};

fn slots_in(text: &[u8]) -> impl Iterator<Item = Slot> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + text[end..].iter().position(|&byte| byte < MARKERS_END)?;
        let marker = text[start];
        end = start
            + text[start..]
                .iter()
                .take_while(|&&byte| byte == marker)
                .count();
        Some(Slot {
            start: start as u32,
            end: end as u32,
            marker,
        })
    })
}

fn packed_bytes(slots: impl Iterator<Item = Slot>) -> [usize; 2] {
    let mut bytes = [0; 2];
    slots.for_each(|slot| bytes[usize::from(slot.is_secret())] += slot.packed_bytes());
    bytes
}

struct Slots {
    all: Box<[Slot]>,
    packed_bytes: [usize; 2],
}

impl Slots {
    fn of(text: &[u8]) -> Self {
        Self {
            all: slots_in(text).collect(),
            packed_bytes: packed_bytes(slots_in(text)),
        }
    }
}

/// A shape, with its slots if they have been found beforehand.
#[derive(Clone, Copy)]
pub struct Shape<'s> {
    pub text: &'s [u8],
    slots: Option<&'s Slots>,
}

impl<'s> Shape<'s> {
    pub fn new(text: &'s [u8]) -> Self {
        Self { text, slots: None }
    }

    #[inline]
    fn try_for_each_slot(self, visit: impl FnMut(Slot) -> Option<()>) -> Option<()> {
        match self.slots {
            Some(slots) => slots.all.iter().copied().try_for_each(visit),
            None => slots_in(self.text).try_for_each(visit),
        }
    }

    /// Whether [`Self::pack`] would lose nothing of `document`.
    pub fn fits(self, document: &[u8]) -> bool {
        let pairs = self.text.iter().zip(document);
        document.len() == self.text.len()
            && pairs.fold(true, |all, (&expected, &byte)| all & takes(expected, byte))
    }

    /// What a document of this shape has in its clear slots, and in its secret ones.
    pub fn pack(self, document: &[u8]) -> [Contents; 2] {
        let mut contents = self.packed_bytes().map(|len| Contents::from_elem(0, len));
        let mut rest = contents.each_mut().map(|contents| &mut contents[..]);
        self.try_for_each_slot(|slot| {
            let out = rest[usize::from(slot.is_secret())].split_off_mut(..slot.packed_bytes())?;
            slot.pack(&document[slot.range()], out);
            Some(())
        });
        contents
    }

    /// How many bytes the contents of the clear slots take, and those of the secret ones.
    #[inline]
    pub fn packed_bytes(self) -> [usize; 2] {
        self.slots.map_or_else(
            || packed_bytes(slots_in(self.text)),
            |slots| slots.packed_bytes,
        )
    }

    /// Makes the document of `out`, which is a copy of the shape's text. `None` if the contents
    /// do not fit the slots.
    #[inline]
    pub fn fill(self, mut contents: [&[u8]; 2], out: &mut [u8]) -> Option<()> {
        self.try_for_each_slot(|slot| {
            let packed =
                contents[usize::from(slot.is_secret())].split_off(..slot.packed_bytes())?;
            slot.unpack(packed, &mut out[slot.range()]);
            Some(())
        })?;
        contents.iter().all(|rest| rest.is_empty()).then_some(())
    }
}

/// Where an authentication subscription of some shape has its sequence number.
#[derive(Clone, Copy)]
pub struct SqnSlot {
    /// In the contents of the clear slots.
    offset: usize,
    is_upper_case: bool,
    /// Whether `sequenceNumber` has no other member.
    pub is_alone: bool,
}

impl SqnSlot {
    /// The schema leaves no other clear string under this name, and unknown members are secret.
    fn find(text: &[u8]) -> Option<Self> {
        const NAME: &[u8] = br#""sqn":""#;
        let mut offset = 0;
        for slot in slots_in(text).filter(|slot| !slot.is_secret()) {
            let after = &text[slot.range().end..];
            if let Some(before) = text[..slot.range().start].strip_suffix(NAME) {
                let is_whole = slot.marker != VERBATIM && slot.range().len() == SQN_DIGITS;
                return is_whole.then(|| Self {
                    offset,
                    is_upper_case: slot.marker == UPPER_HEX,
                    is_alone: before.ends_with(b"{") && after.starts_with(br#""}"#),
                });
            }
            offset += slot.packed_bytes();
        }
        None
    }

    /// Puts `sqn` into the clear slots' contents, and tells whether that changed them. `None` if
    /// it has letters of the other case.
    pub fn set(self, contents: &mut [u8], sqn: &[u8; SQN_DIGITS]) -> Option<bool> {
        let fits = |digit: &u8| {
            digit.is_ascii_digit()
                || digit.is_ascii_hexdigit() && digit.is_ascii_uppercase() == self.is_upper_case
        };
        let packed: [u8; SQN_DIGITS / 2] = std::array::from_fn(|pair| {
            digit_value(sqn[2 * pair]) << 4 | digit_value(sqn[2 * pair + 1])
        });
        let stored = contents.get_mut(self.offset..)?.first_chunk_mut()?;
        let is_valid = sqn.iter().all(fits);
        is_valid.then(|| std::mem::replace(stored, packed) != packed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(document: &[u8], shape: &[u8]) -> [Contents; 2] {
        let shape = Shape::new(shape);
        assert!(shape.fits(document));
        let contents = shape.pack(document);
        assert_eq!(shape.packed_bytes()[0], contents[0].len());
        let mut filled = shape.text.to_vec();
        shape
            .fill([&contents[0], &contents[1]], &mut filled)
            .unwrap();
        assert_eq!(filled, document, "{}", String::from_utf8_lossy(document));
        contents
    }

    #[test]
    fn any_text_reads_back_byte_for_byte() {
        let pieces = [
            "\"",
            "\"",
            "0",
            "19",
            "7654321",
            "a",
            "f",
            "A",
            "F",
            "g",
            "-",
            ".",
            ":",
            "@",
            "%",
            "\\",
            "ü",
            "beef",
            "CAFE",
            "InstanceId\":\"",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let count = rng.usize(..30);
            let text: String = (0..count).map(|_| rng.choice(pieces).unwrap()).collect();
            let mut shape = mark_document(text.as_bytes()).unwrap();
            round_trip(text.as_bytes(), &shape);
            mark_network_functions(&mut shape);
            round_trip(text.as_bytes(), &shape);
            let mut other = text.into_bytes();
            if let Some(byte) = rng.choice(&mut other) {
                *byte = rng.choice(*b"09afAFgG/:`@").unwrap();
            }
            if Shape::new(&shape).fits(&other) {
                round_trip(&other, &shape);
            }
        }
        assert!(mark_document(b"{\x01}").is_none());
    }

    #[test]
    fn registrations_of_different_subscribers_and_times_have_one_shape() {
        let shapes = [
            ("abcd", "001010000000001", "2026-01-01T00:00:00Z", "10.45.0.2"),
            ("0193", "999700000004711", "2031-12-24T18:29:01Z", "10.46.7.9"),
        ]
        .map(|(id, imsi, time, address)| {
            let text = format!(
                r#"{{"amfInstanceId":"6ba7b810-{id}-41d1-80b4-00c04fd430c8","uri":"http://amf/imsi-{imsi}/dereg","time":"{time}","address":"{address}","sd":"000001"}}"#
            );
            mark_document(text.as_bytes()).unwrap()
        });
        assert_ne!(shapes[0], shapes[1]);
        let [first, second] = shapes.map(|mut shape| {
            assert!(mark_network_functions(&mut shape));
            shape
        });
        assert_eq!(first, second);
        assert!(first.ends_with(br#""sd":"000001"}"#));
    }

    #[test]
    fn only_what_is_known_to_be_harmless_stays_outside_the_secret_slots() {
        let text = r#"{"authenticationMethod":"5G_AKA","encPermanentKey":"00112233445566778899AABBCCDDEEFF","hidden":{"hidden":1},"sequenceNumber":{"hidden":"a@b","sqn":"000000000020"},"encOpcKey":"hidden==","protectionParameterId":"hidden"}"#;
        let shape = mark_authentication(text.as_bytes()).unwrap();
        let [clear, secret] = round_trip(text.as_bytes(), &shape);
        assert_eq!(*clear, [0, 0, 0, 0, 0, 0x20]);
        assert_eq!(
            secret[..16],
            hex::decode("00112233445566778899aabbccddeeff").unwrap()
        );
        assert!(memchr::memmem::find(&shape, b"hidden").is_none());
        assert!(!SqnSlot::find(&shape).unwrap().is_alone);
    }
}
