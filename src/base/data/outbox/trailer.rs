//! The end of an outbox entry's note: whom the notification is for, and what it is about.
//!
//! `0xFE | number of resources | their eight-byte hashes | kind of subscriber | its key`
//!
//! An entry need not have it, and a reader that does not know it stops at its first byte.

use xxhash_rust::xxh3::xxh3_64;

/// No UTF-8 text holds this byte.
const START: u8 = 0xFE;
/// A notification about more resources counts as one about all that its owner has.
const RESOURCES_MAX: usize = 16;

/// Whose callback a notification follows while it waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subscriber<Key> {
    /// Nobody's: it goes to the URI that it was stored with.
    Uri,
    /// That of the subscription, or the timer, under this key.
    Stored(Key),
    /// That of the UDM which serves the owner.
    ImplicitUdm { is_removal: bool },
}

pub(super) fn write(note: &mut Vec<u8>, resources: &[&[u8]], subscriber: Subscriber<&[u8]>) {
    let is_listed = resources.len() <= RESOURCES_MAX;
    let resources = if is_listed { resources } else { &[] };
    note.extend([START, resources.len() as u8]);
    for resource in resources {
        note.extend(xxh3_64(resource).to_le_bytes());
    }
    match subscriber {
        Subscriber::Uri => note.push(0),
        Subscriber::Stored(key) => {
            note.push(1);
            note.extend_from_slice(key);
        }
        Subscriber::ImplicitUdm { is_removal } => note.extend([2, u8::from(is_removal)]),
    }
}

#[derive(Default)]
pub(super) struct Trailer<'n> {
    resources: &'n [[u8; 8]],
    subscriber: &'n [u8],
}

impl<'n> Trailer<'n> {
    /// What comes before the trailer, and the trailer.
    pub fn split(note: &'n [u8]) -> (&'n [u8], Self) {
        let (fields, rest) = note.split_at(memchr::memchr(START, note).unwrap_or(note.len()));
        let trailer = rest.split_first_chunk().and_then(|([_, count], rest)| {
            let (resources, subscriber) = rest.split_at_checked(usize::from(*count) * 8)?;
            Some(Self {
                resources: resources.as_chunks().0,
                subscriber,
            })
        });
        (fields, trailer.unwrap_or_default())
    }

    pub fn resources(&self) -> impl Iterator<Item = u64> + use<'n> {
        self.resources.iter().copied().map(u64::from_le_bytes)
    }

    /// `None` if the entry does not say.
    pub fn subscriber<Key: From<&'n [u8]>>(&self) -> Option<Subscriber<Key>> {
        match self.subscriber {
            [0] => Some(Subscriber::Uri),
            [1, key @ ..] => Some(Subscriber::Stored(key.into())),
            [2, is_removal] => Some(Subscriber::ImplicitUdm {
                is_removal: *is_removal != 0,
            }),
            _ => None,
        }
    }
}
