//! How notifications are stored.
//!
//! The key is `OUTBOX | consumer | subscription | version | owner`, each but the version as an
//! eight-byte hash. The value's note holds the owner, the URI and the headers, each ended by a
//! 0xFF byte.

mod callback;
mod ready_queues;

use bytes::Bytes;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderName, HeaderValue};
use nudra_storage::ShardId;
use xxhash_rust::xxh3::xxh3_64;

pub use self::callback::Callback;
pub use self::ready_queues::ReadyQueues;
use super::{Data, DataError, Key, KeyParts, Space, Timestamp, Value};
use crate::base::contract::NfType;

pub struct Notification<'a> {
    pub callback: Callback,
    /// Where it is POSTed.
    pub uri: &'a str,
    /// Notifications wait only for others of the same subscription.
    pub subscription: &'a [u8],
    /// What placed the changed resource on its shard. One owner's notifications keep their order.
    pub owner: &'a str,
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

impl Notification<'_> {
    pub fn queue(&self, shard: ShardId) -> QueueId {
        QueueId {
            shard,
            consumer: xxh3_64(origin_of(self.uri).as_bytes()),
            subscription: xxh3_64(self.subscription),
        }
    }

    pub fn encode(&self, data: &Data, queue: QueueId, version: Timestamp) -> (Key, Vec<u8>) {
        let owner = xxh3_64(self.owner.as_bytes());
        let key = queue.prefix().number(version.0).number(owner);
        let headers = self.headers.iter().copied().chain(self.callback.headers());
        let headers = headers.flat_map(|(name, value)| [name, value]);
        let mut note = Vec::with_capacity(256);
        for text in [self.owner, self.uri].into_iter().chain(headers) {
            note.extend_from_slice(text.as_bytes());
            note.push(FIELD_END);
        }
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
    uri: String,
    headers: HeaderMap,
    pub body: Bytes,
}

impl StoredNotification {
    pub fn decode(data: &Data, key: &[u8], stored: &[u8]) -> Result<Self, DataError> {
        let value = Value::decode(data, key, stored)?;
        let fields = split_field(value.note).and_then(|(_owner, rest)| split_field(rest));
        let (uri, headers) = fields.ok_or(DataError::Damaged("notification"))?;
        Ok(Self {
            uri: uri.into(),
            headers: parse_headers(headers),
            body: value.body.into_owned().into(),
        })
    }

    pub fn uri(&self) -> &str {
        &self.uri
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
