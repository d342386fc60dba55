//! The bytes of a stored value.
//!
//! ```text
//! plain:  flags (1) | version (8) | [note length (4) | note] | body
//! shaped: flags (1) | version (7) | [note length (4) | note] | shape | clear slots | secret slots
//! ```
//!
//! Numbers are little-endian. The shape is an id (3), or else its length (4) and its text. In a
//! sealed value, the body or the secret slots are sealed. Format 1 has only plain values.

use smallvec::SmallVec;

use super::shape::ShapeId;
use super::{DataError, Timestamp};

const SEALED: u8 = 0b0001;
const HAS_NOTE: u8 = 0b0010;
const HAS_SHAPE_ID: u8 = 0b0100;
const HAS_SHAPE_TEXT: u8 = 0b1000;
/// Enough until the year 4253.
const SHAPED_VERSION_BYTES: usize = 7;

/// A stored value. The usual shaped ones stay off the heap.
pub type Stored = SmallVec<[u8; 128]>;

#[derive(Clone, Copy)]
pub enum Form<'a> {
    Plain,
    SharedShape(ShapeId),
    /// It does not depend on the shard, so backups have this form.
    OwnShape(&'a [u8]),
}

#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub is_sealed: bool,
    pub version: Timestamp,
    pub note: &'a [u8],
    pub form: Form<'a>,
    /// The body, or the contents of the slots.
    pub rest: &'a [u8],
}

impl<'a> Layout<'a> {
    #[inline]
    pub fn decode(stored: &'a [u8]) -> Result<Self, DataError> {
        Self::split(stored).ok_or(DataError::Damaged("value header"))
    }

    #[inline]
    fn split(mut rest: &'a [u8]) -> Option<Self> {
        let flags = *rest.split_off_first()?;
        let form = flags & !(SEALED | HAS_NOTE);
        let mut version = [0; 8];
        match form {
            0 => version.copy_from_slice(rest.split_off(..8)?),
            _ => version[..SHAPED_VERSION_BYTES]
                .copy_from_slice(rest.split_off(..SHAPED_VERSION_BYTES)?),
        }
        let note = match flags & HAS_NOTE {
            0 => &[],
            _ => split_off_field(&mut rest)?,
        };
        let form = match form {
            0 => Form::Plain,
            HAS_SHAPE_ID => {
                Form::SharedShape(ShapeId::decode(*rest.split_off(..3)?.first_chunk()?))
            }
            HAS_SHAPE_TEXT => Form::OwnShape(split_off_field(&mut rest)?),
            _ => return None,
        };
        Some(Self {
            is_sealed: flags & SEALED != 0,
            version: Timestamp(u64::from_le_bytes(version)),
            note,
            form,
            rest,
        })
    }

    pub fn encode(&self) -> Stored {
        let (form, version_bytes, shape) = match self.form {
            Form::Plain => (0, 8, &[][..]),
            Form::SharedShape(id) => (HAS_SHAPE_ID, SHAPED_VERSION_BYTES, &id.encode()[..]),
            Form::OwnShape(text) => (HAS_SHAPE_TEXT, SHAPED_VERSION_BYTES, text),
        };
        let mut stored =
            Stored::with_capacity(16 + self.note.len() + shape.len() + self.rest.len());
        stored.push(form | if self.is_sealed { SEALED } else { 0 });
        stored.extend_from_slice(&self.version.0.to_le_bytes()[..version_bytes]);
        if !self.note.is_empty() {
            stored[0] |= HAS_NOTE;
            push_field(&mut stored, self.note);
        }
        match form {
            HAS_SHAPE_TEXT => push_field(&mut stored, shape),
            _ => stored.extend_from_slice(shape),
        }
        stored.extend_from_slice(self.rest);
        stored
    }
}

fn split_off_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_le_bytes(*bytes.split_off(..4)?.first_chunk()?);
    bytes.split_off(..length as usize)
}

fn push_field(stored: &mut Stored, field: &[u8]) {
    stored.extend_from_slice(&(field.len() as u32).to_le_bytes());
    stored.extend_from_slice(field);
}
