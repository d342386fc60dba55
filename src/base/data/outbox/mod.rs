//! How notifications are stored.
//!
//! The key is `OUTBOX | consumer | subscription | version | owner`, each but the version as an
//! eight-byte hash. The value's note holds the owner, the URI and the headers, each ended by a
//! 0xFF byte, and then a [`trailer`].

mod callback;
mod ready_queues;
mod trailer;

use bytes::Bytes;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderName, HeaderValue};
use nudra_storage::ShardId;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub use self::callback::Callback;
pub use self::ready_queues::ReadyQueues;
pub use self::trailer::Subscriber;
use self::trailer::Trailer;
use super::{Data, DataError, Key, KeyParts, Space, Timestamp, Value};
use crate::base::contract::NfType;

pub struct Notification<'a> {
    pub callback: Callback,
    /// Where it is POSTed.
    pub uri: &'a str,
    pub subscriber: Subscriber<&'a [u8]>,
    /// What placed the changed resource on its shard.
    pub owner: &'a str,
    /// What it is about, under any names; none for all that the owner has. One subscriber's
    /// notifications about one resource keep their order.
    pub resources: &'a [&'a [u8]],
    /// Content-Type among them; names in lower case.
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a [u8],
}

/// One subscription's notifications on one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct QueueId {
    pub shard: ShardId,
    /// The hash of the callback URI's scheme and authority.
    pub consumer: u64,
    pub subscription: u64,
}

impl QueueId {
    pub fn prefix(self) -> Key {
        consumer_prefix(self.consumer).number(self.subscription)
    }
}

pub fn consumer_prefix(consumer: u64) -> Key {
    Key::new(Space::OUTBOX).number(consumer)
}

/// The scheme and authority of a URI, which name a consumer.
pub fn origin_of(uri: &str) -> &str {
    let scheme = uri.find(':').filter(|&at| uri[at..].starts_with("://"));
    let authority = scheme.map_or(0, |scheme| scheme + 3);
    let end = memchr::memchr3(b'/', b'?', b'#', &uri.as_bytes()[authority..]);
    end.map_or(uri, |end| &uri[..authority + end])
}

pub fn consumer_of(uri: &str) -> u64 {
    xxh3_64(origin_of(uri).as_bytes())
}

/// Entries without a trailer name the implicit UDM only by this, as their subscription.
const IMPLICIT_UDM: &[u8] = b"implicit";

impl Notification<'_> {
    pub fn queue(&self, shard: ShardId) -> QueueId {
        QueueId {
            shard,
            consumer: consumer_of(self.uri),
            subscription: match self.subscriber {
                Subscriber::Uri => xxh3_64(self.uri.as_bytes()),
                Subscriber::Stored(key) => xxh3_64(key),
                // Each UE has a queue, since each may have another UDM.
                Subscriber::ImplicitUdm { .. } => {
                    xxh3_64_with_seed(self.owner.as_bytes(), xxh3_64(IMPLICIT_UDM))
                }
            },
        }
    }

    pub fn encode(&self, data: &Data, queue: QueueId, version: Timestamp) -> (Key, Vec<u8>) {
        let owner = xxh3_64(self.owner.as_bytes());
        let key = queue.prefix().number(version.0).number(owner);
        let headers = self.headers.iter().copied().chain(self.callback.headers());
        let headers = headers.flat_map(|(name, value)| [name, value]);
        let mut note = Vec::with_capacity(384);
        for text in [self.owner, self.uri].into_iter().chain(headers) {
            note.extend_from_slice(text.as_bytes());
            note.push(FIELD_END);
        }
        trailer::write(&mut note, self.resources, self.subscriber);
        let mut value = Value::new(version, self.body);
        value.note = &note;
        // A change of an authentication subscription carries its keys.
        let stored = value.encode_secret(data, &key);
        (key, stored)
    }
}

/// No UTF-8 text holds this byte.
const FIELD_END: u8 = 0xFF;

/// What the key of an outbox entry says.
#[derive(Clone, Copy)]
pub struct Position {
    pub queue: QueueId,
    pub stored_at: Timestamp,
    pub owner: u64,
}

impl Position {
    pub fn of(shard: ShardId, key: &[u8]) -> Result<Self, DataError> {
        let mut parts = KeyParts(key.get(1..).unwrap_or_default());
        let mut number = || parts.number().ok_or(DataError::Damaged("outbox key"));
        Ok(Self {
            queue: QueueId {
                shard,
                consumer: number()?,
                subscription: number()?,
            },
            stored_at: Timestamp(number()?),
            owner: number()?,
        })
    }
}

/// An outbox entry, read back.
pub struct StoredNotification {
    pub uri: String,
    pub subscriber: Subscriber<Key>,
    /// Empty unless it is for the implicit UDM.
    pub supi: String,
    headers: HeaderMap,
    pub body: Bytes,
}

impl StoredNotification {
    pub fn decode(data: &Data, key: &[u8], stored: &[u8]) -> Result<Self, DataError> {
        let value = Value::decode(data, key, stored)?;
        let (fields, trailer) = Trailer::split(value.note);
        let damaged = || DataError::Damaged("notification");
        let (owner, fields) = split_field(fields).ok_or_else(damaged)?;
        let (uri, headers) = split_field(fields).ok_or_else(damaged)?;
        let subscriber = match trailer.subscriber() {
            Some(subscriber) => subscriber,
            None if key.get(9..17) == Some(&xxh3_64(IMPLICIT_UDM).to_be_bytes()) => {
                Subscriber::ImplicitUdm { is_removal: false }
            }
            None => Subscriber::Uri,
        };
        let is_to_udm = matches!(subscriber, Subscriber::ImplicitUdm { .. });
        Ok(Self {
            uri: uri.into(),
            subscriber,
            supi: if is_to_udm { owner } else { "" }.into(),
            headers: parse_headers(headers),
            body: value.body.into_owned().into(),
        })
    }

    /// User-Agent is the NF type (TS 29.500 §5.2.2.2).
    pub fn sender(&self) -> NfType {
        match self.headers.get(USER_AGENT) {
            Some(nf_type) if nf_type == NfType::Udsf.as_str() => NfType::Udsf,
            _ => NfType::Udr,
        }
    }

    pub fn headers(&self) -> HeaderMap {
        self.headers.clone()
    }
}

/// The hashes of an entry's [resources](Notification::resources).
pub fn resources_of(stored: &[u8]) -> impl Iterator<Item = u64> {
    let (_, trailer) = Trailer::split(Value::note_of(stored).unwrap_or_default());
    trailer.resources()
}

/// The first field of a note, and the rest.
fn split_field(note: &[u8]) -> Option<(&str, &[u8])> {
    let end = memchr::memchr(FIELD_END, note)?;
    Some((str::from_utf8(&note[..end]).ok()?, &note[end + 1..]))
}

fn parse_headers(mut encoded: &[u8]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    while let Some((name, rest)) = split_field(encoded)
        && let Some((value, rest)) = split_field(rest)
    {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
            headers.append(name, value);
        }
        encoded = rest;
    }
    headers
}

/// The owner whose shard an outbox entry belongs on, for a restore with another shard count.
pub fn owner_of_outbox_entry(stored: &[u8]) -> Result<&str, DataError> {
    let (owner, _) =
        split_field(Value::note_of(stored)?).ok_or(DataError::Damaged("notification"))?;
    Ok(owner)
}
