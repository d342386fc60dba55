//! A stored value: a version, a note, and minified JSON or block bytes.

use std::borrow::Cow;

use bumpalo::Bump;

use super::layout::{Form, Layout};
use super::shape::{Contents, SHAPE_BYTES_MAX, Shape};
use super::{Data, DataError, Keyring, Timestamp};

#[derive(Clone, Debug)]
pub struct Value<'a> {
    pub version: Timestamp,
    /// What nudra keeps about the body without serving it, such as ids too long for the key.
    pub note: &'a [u8],
    pub body: Cow<'a, [u8]>,
}

impl<'a> Value<'a> {
    pub fn new(version: Timestamp, body: &'a [u8]) -> Self {
        Self {
            version,
            note: &[],
            body: Cow::Borrowed(body),
        }
    }

    /// Reads what is stored under `key`, opening what is sealed.
    pub fn decode(data: &Data, key: &[u8], stored: &'a [u8]) -> Result<Self, DataError> {
        Self::decode_into(data, key, stored, None)
    }

    /// With an `arena`, a shaped body of the usual size takes nothing from the heap.
    #[inline]
    pub fn decode_into(
        data: &Data,
        key: &[u8],
        stored: &'a [u8],
        arena: Option<&'a Bump>,
    ) -> Result<Self, DataError> {
        let layout = Layout::decode(stored)?;
        let body = with_shape(data, &layout, |shape| match shape {
            None if layout.is_sealed => Ok(keyring(data)?.open_whole(key, layout.rest)?.into()),
            None => Ok(layout.rest.into()),
            Some(shape) => fill(data, key, &layout, shape, arena),
        })?;
        Ok(Self {
            version: layout.version,
            note: layout.note,
            body,
        })
    }

    /// The note, which is never sealed.
    pub fn note_of(stored: &'a [u8]) -> Result<&'a [u8], DataError> {
        Ok(Layout::decode(stored)?.note)
    }

    pub fn is_sealed(stored: &[u8]) -> bool {
        Layout::decode(stored).is_ok_and(|layout| layout.is_sealed)
    }

    /// The stored value in a form that needs nothing else of its shard. It needs no sealing key.
    pub fn detach(data: &Data, key: &[u8], stored: &'a [u8]) -> Result<Cow<'a, [u8]>, DataError> {
        if !super::Space::of(key).may_hold_shapes() {
            return Ok(stored.into());
        }
        let layout = Layout::decode(stored)?;
        with_shape(data, &layout, |shape| {
            Ok(shape.map_or(stored.into(), |shape| {
                let form = Form::OwnShape(shape.text);
                Layout { form, ..layout }.encode().into_vec().into()
            }))
        })
    }

    /// The plain form, which any release reads. `Commit::put_value` stores a smaller one.
    pub fn encode(&self) -> Vec<u8> {
        self.layout(Form::Plain, false, &self.body)
            .encode()
            .into_vec()
    }

    /// The plain form of a value that may hold permanent keys anywhere: with a key file, its whole
    /// body is sealed and bound to `key`, so that it cannot be moved to another subscriber.
    pub fn encode_secret(&self, data: &Data, key: &[u8]) -> Vec<u8> {
        let Some(keyring) = &data.keyring else {
            return self.encode();
        };
        let sealed = keyring.seal_whole(key, &self.body);
        self.layout(Form::Plain, true, &sealed).encode().into_vec()
    }

    pub(super) fn layout<'l>(
        &'l self,
        form: Form<'l>,
        is_sealed: bool,
        rest: &'l [u8],
    ) -> Layout<'l> {
        Layout {
            is_sealed,
            version: self.version,
            note: self.note,
            form,
            rest,
        }
    }
}

/// Calls `action` with the value's shape, if it has one.
#[inline]
pub(super) fn with_shape<T>(
    data: &Data,
    layout: &Layout<'_>,
    action: impl FnOnce(Option<Shape<'_>>) -> Result<T, DataError>,
) -> Result<T, DataError> {
    let uncommitted;
    action(match layout.form {
        Form::Plain => None,
        Form::OwnShape(text) => Some(Shape::new(text)),
        Form::SharedShape(id) => match data.shapes.get(data, id)? {
            Some(shared) => Some(shared.shape()),
            None => {
                uncommitted = data
                    .shapes
                    .uncommitted(id)
                    .ok_or(DataError::Damaged("shape"))?;
                Some(Shape::new(&uncommitted))
            }
        },
    })
}

/// The contents of the clear slots, and those of the secret ones as they are stored.
#[inline]
pub(super) fn split_slots<'r>(
    layout: &Layout<'r>,
    shape: Shape<'_>,
) -> Result<[&'r [u8]; 2], DataError> {
    let parts = layout.rest.split_at_checked(shape.packed_bytes()[0]);
    Ok(parts.ok_or(DataError::Damaged("value"))?.into())
}

#[inline]
fn fill<'a>(
    data: &Data,
    key: &[u8],
    layout: &Layout<'_>,
    shape: Shape<'_>,
    arena: Option<&'a Bump>,
) -> Result<Cow<'a, [u8]>, DataError> {
    let [clear, mut secret] = split_slots(layout, shape)?;
    let mut buffer = Contents::new();
    if layout.is_sealed {
        secret = keyring(data)?.open_slots(key, secret, &mut buffer)?;
    }
    let fill = |out: &mut [u8]| {
        shape
            .fill([clear, secret], out)
            .ok_or(DataError::Damaged("value"))
    };
    Ok(
        match arena.filter(|_| shape.text.len() <= SHAPE_BYTES_MAX) {
            Some(arena) => {
                let body = arena.alloc_slice_copy(shape.text);
                fill(body)?;
                Cow::Borrowed(body)
            }
            None => {
                let mut body = shape.text.to_vec();
                fill(&mut body)?;
                Cow::Owned(body)
            }
        },
    )
}

fn keyring(data: &Data) -> Result<&Keyring, DataError> {
    data.keyring.as_ref().ok_or(DataError::UnknownSealingKey)
}
