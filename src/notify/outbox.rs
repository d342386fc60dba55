//! How notifications are stored.
//!
//! The key is `OUTBOX | consumer | subscription | version | owner`, each but the version as an
//! eight-byte hash. The value's note holds the owner, the URI and the headers, each ended by a
//! 0xFF byte.

use nudra_storage::ShardId;
use xxhash_rust::xxh3::xxh3_64;

use crate::data::{Data, DataError, Key, KeyParts, Space, Value, Version};

pub struct Notification<'a> {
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
    pub(super) shard: ShardId,
    /// The hash of the callback URI's scheme and authority.
    pub(super) consumer: u64,
    pub(super) subscription: u64,
}

impl QueueId {
    pub(super) fn prefix(self) -> Key {
        consumer_prefix(self.consumer).number(self.subscription)
    }
}

pub(super) fn consumer_prefix(consumer: u64) -> Key {
    Key::new(Space::OUTBOX).number(consumer)
}

/// The scheme and authority of a URI, which name a consumer.
pub(super) fn origin_of(uri: &str) -> &str {
    let authority = uri.find("://").map_or(0, |scheme| scheme + 3);
    let end = uri[authority..].find(['/', '?', '#']);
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

    pub fn encode(&self, data: &Data, queue: QueueId, version: Version) -> (Key, Vec<u8>) {
        let owner = xxh3_64(self.owner.as_bytes());
        let key = queue.prefix().number(version.0).number(owner);
        let headers = self
            .headers
            .iter()
            .flat_map(|(name, value)| [*name, *value]);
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
pub(super) struct Position {
    pub queue: QueueId,
    pub stored_at: Version,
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
            stored_at: Version(number()?),
            owner: number()?,
        })
    }
}

/// An outbox entry, read back.
pub(super) struct Stored {
    pub uri: String,
    pub headers: http::HeaderMap,
    pub body: bytes::Bytes,
}

impl Stored {
    pub fn decode(data: &Data, key: &[u8], stored: &[u8]) -> Result<Self, DataError> {
        let value = Value::decode(data, key, stored)?;
        let mut fields = value.note.split(|byte| *byte == FIELD_END).skip(1);
        let uri = fields.next().and_then(|uri| str::from_utf8(uri).ok());
        let uri = uri.ok_or(DataError::Damaged("notification"))?.to_owned();
        let mut headers = http::HeaderMap::new();
        while let (Some(name), Some(value)) = (fields.next(), fields.next()) {
            let name = http::HeaderName::from_bytes(name);
            if let (Ok(name), Ok(value)) = (name, http::HeaderValue::from_bytes(value)) {
                headers.append(name, value);
            }
        }
        Ok(Self {
            uri,
            headers,
            body: value.body.into_owned().into(),
        })
    }
}

/// The owner whose shard an outbox entry belongs on, for a restore with another shard count.
pub fn owner_of_outbox_entry(stored: &[u8]) -> Result<&str, DataError> {
    let owner = Value::note_of(stored)?
        .split(|byte| *byte == FIELD_END)
        .next();
    owner
        .and_then(|owner| str::from_utf8(owner).ok())
        .ok_or(DataError::Damaged("notification"))
}
