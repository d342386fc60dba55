//! One line's share of a subscriber, as it waits in the spool.
//!
//! A spooled item is its place, a tag, and then fields, of which all but the last end in 0xFF.

use std::borrow::Cow;

use super::report::Place;
use crate::base::data::Space;
use crate::functions::nudr::model::{Address, Kind};
use crate::operator::provisioning::edit::Edit;

/// UTF-8 never has this byte.
pub const FIELD_END: u8 = 0xFF;

// Any other tag is a document's kind.
const CARD: u8 = 0xF0;
/// The entry's space follows.
const ENTRY: u8 = 0xF1;
const EXCLUDED: u8 = 0xF2;
const BEGINNING: u8 = 0xF3;
const KEYLESS: u8 = 0xF4;
/// A document's kind follows.
const CONTEXT: u8 = 0xF5;
const STALE_POLICY: u8 = 0xFA;

pub enum Item<'a> {
    /// It fits its schema.
    Document(Address<'a>, &'a str),
    /// A document that a network function wrote to another UDR, and so may be stale.
    Context(Address<'a>, &'a str),
    Card(Edit),
    /// The checked body of the subscriber's entry in this space, such as its profile's name.
    Entry(Space, &'a str),
    Mark(Mark),
}

/// What a line says about its subscriber besides documents.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Mark {
    /// The line had a fault, so none of the subscriber is imported.
    Excluded = EXCLUDED,
    /// The line's next documents are a whole subscriber. Of several, the first counts.
    Beginning = BEGINNING,
    /// The line names the subscriber, but has nothing to import.
    Keyless = KEYLESS,
    /// Its policy data has what a PCF wrote to another UDR, which must not replace what is stored.
    StalePolicy = STALE_POLICY,
}

impl<'a> Item<'a> {
    pub fn encode(&self, place: Place) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1024);
        bytes.extend(place.to_bytes());
        match self {
            Self::Document(address, text) | Self::Context(address, text) => {
                if matches!(self, Self::Context(..)) {
                    bytes.push(CONTEXT);
                }
                bytes.push(address.kind as u8);
                for variable in &address.variables[1..] {
                    bytes.extend(variable.as_bytes());
                    bytes.push(FIELD_END);
                }
                bytes.extend(text.as_bytes());
            }
            Self::Card(card) => {
                bytes.push(CARD);
                serde_json::to_writer(&mut bytes, card).expect("a card has no maps");
            }
            Self::Entry(space, text) => {
                bytes.extend([ENTRY, space.0]);
                bytes.extend(text.as_bytes());
            }
            Self::Mark(mark) => bytes.push(*mark as u8),
        }
        bytes
    }

    pub fn decode(supi: &'a str, bytes: &'a [u8]) -> (Place, Self) {
        let (place, rest) = Place::split_off(bytes);
        (
            place,
            Self::parse(supi, rest).expect("the spool returns what it was given"),
        )
    }

    /// The kind of a spooled document, without decoding it.
    pub fn kind(bytes: &[u8]) -> Option<Kind> {
        Kind::from_code(bytes[Place::BYTES])
    }

    pub fn is_context(bytes: &[u8]) -> bool {
        bytes[Place::BYTES] == CONTEXT
    }

    pub fn is_mark(bytes: &[u8], mark: Mark) -> bool {
        bytes[Place::BYTES] == mark as u8
    }

    fn parse(supi: &'a str, bytes: &'a [u8]) -> Option<Self> {
        let (&tag, rest) = bytes.split_first()?;
        Some(match tag {
            CARD => Self::Card(serde_json::from_slice(rest).ok()?),
            ENTRY => Self::Entry(Space::of(rest), str::from_utf8(rest.get(1..)?).ok()?),
            EXCLUDED => Self::Mark(Mark::Excluded),
            BEGINNING => Self::Mark(Mark::Beginning),
            KEYLESS => Self::Mark(Mark::Keyless),
            STALE_POLICY => Self::Mark(Mark::StalePolicy),
            CONTEXT => match Self::parse(supi, rest)? {
                Self::Document(address, text) => Self::Context(address, text),
                _ => return None,
            },
            code => {
                let mut address = Address::new(Kind::from_code(code)?, &[supi]);
                let mut rest = rest;
                while let Some(end) = memchr::memchr(FIELD_END, rest) {
                    address
                        .variables
                        .push(Cow::Borrowed(str::from_utf8(&rest[..end]).ok()?));
                    rest = &rest[end + 1..];
                }
                Self::Document(address, str::from_utf8(rest).ok()?)
            }
        })
    }
}

/// A line that is spooled as it came: its place, its path and its body.
pub fn encode_line(place: Place, path: &str, body: &[u8]) -> Vec<u8> {
    [&place.to_bytes(), path.as_bytes(), &[FIELD_END], body].concat()
}

pub fn decode_line(bytes: &[u8]) -> (Place, &str, &[u8]) {
    let (place, rest) = Place::split_off(bytes);
    let end = memchr::memchr(FIELD_END, rest).expect("the spool returns what it was given");
    (
        place,
        str::from_utf8(&rest[..end]).unwrap_or_default(),
        &rest[end + 1..],
    )
}
