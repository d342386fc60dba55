//! The UDSF's keys and values. All of this is part of the stored format.
//!
//! Every key starts with its space and its storage (`realm | storage`), and goes on:
//!
//! | space | key | value |
//! |---|---|---|
//! | a [`Kind`] | `id` | an [`Entry`] |
//! | tags of records, of timers | `field | section | value | id` | the value, if abridged |
//! | watches | `record id or none | subscription id` | what a notification needs |
//! | schema copies | `schema id` | version and text |
//! | reservations | `kind | schema id | tag | value | ticket` | |
//! | freezes | `schema id | version | end | nonce` | |

use std::borrow::Cow;

use nudra_storage::{Read, ShardId};

use super::record::stored_meta;
use crate::base::contract::{Api, Cause};
use crate::base::data::{Data, DataError, Key, KeyParts, Space, Timestamp, Value};
use crate::base::json::Json;
use crate::base::message::Problem;
use crate::base::message::uri::encode_segment;
use crate::base::node::Node;

pub const RECORD_TAGS: Space = Space(0x50);
pub const TIMER_TAGS: Space = Space(0x51);
pub const WATCHES: Space = Space(0x52);
pub const SCHEMA_COPIES: Space = Space(0x53);
pub const RESERVATIONS: Space = Space(0x60);
pub const FREEZES: Space = Space(0x61);

/// Whether `key` is that of an index entry, which [`place`](super::place) derives again.
pub fn is_derived(key: &[u8]) -> bool {
    matches!(
        Space::of(key),
        RECORD_TAGS | TIMER_TAGS | WATCHES | SCHEMA_COPIES
    )
}

/// Whether `key` only coordinates a write in progress. A copy of the data can do without it.
pub fn is_transient(key: &[u8]) -> bool {
    matches!(Space::of(key), RESERVATIONS | FREEZES)
}

/// What an entry is. The number is its key space; each kind depends only on those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Schema = 0x40,
    Record = 0x41,
    Timer = 0x42,
    Subscription = 0x43,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Schema, Self::Record, Self::Timer, Self::Subscription];

    pub fn space(self) -> Space {
        Space(self as u8)
    }

    pub fn of(key: &[u8]) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.space() == Space::of(key))
    }

    pub fn api(self) -> Api {
        match self {
            Self::Timer => Api::UdsfTimers,
            _ => Api::UdsfRecords,
        }
    }

    /// The path segment before the id.
    pub fn collection(self) -> &'static str {
        match self {
            Self::Schema => "meta-schemas",
            Self::Record => "records",
            Self::Timer => "timers",
            Self::Subscription => "subs-to-notify",
        }
    }

    pub fn not_found(self) -> Problem {
        let (cause, name) = match self {
            Self::Schema => (Cause::SchemaNotFound, "meta schema"),
            Self::Record => (Cause::RecordNotFound, "record"),
            Self::Timer => (Cause::TimerNotFound, "timer"),
            Self::Subscription => (Cause::SubscriptionNotFound, "subscription"),
        };
        Problem::new(cause, format!("the storage has no such {name}"))
    }
}

/// A realm and a storage, as keys hold them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Storage(Key);

impl Storage {
    pub fn new(realm: &str, storage: &str) -> Self {
        Self(Key::default().text(realm).text(storage))
    }

    pub fn prefix(&self, space: Space) -> Key {
        Key::new(space).bytes(&self.0)
    }

    pub fn address<'a>(&self, kind: Kind, id: impl Into<Cow<'a, str>>) -> Address<'a> {
        Address {
            kind,
            storage: self.clone(),
            id: id.into(),
        }
    }

    /// The URI of a collection, up to and with the slash before an id.
    pub fn collection_uri(&self, api_root: &str, kind: Kind) -> String {
        let mut names = KeyParts(&self.0);
        let [realm, storage] = [(); 2].map(|()| names.text().unwrap_or_default());
        let realm = encode_segment(&realm);
        let storage = encode_segment(&storage);
        let root = kind.api().root();
        let collection = kind.collection();
        format!("{api_root}{root}/{realm}/{storage}/{collection}/")
    }
}

#[derive(Clone, Debug)]
pub struct Address<'a> {
    pub kind: Kind,
    pub storage: Storage,
    pub id: Cow<'a, str>,
}

impl Address<'_> {
    pub fn key(&self) -> Key {
        self.storage.prefix(self.kind.space()).text(&self.id)
    }

    pub fn shard(&self, data: &Data) -> ShardId {
        data.shard_of(&self.id)
    }

    pub fn uri(&self, api_root: &str) -> String {
        self.storage.collection_uri(api_root, self.kind) + &encode_segment(&self.id)
    }

    /// The URI for a notification: by the API root that its consumer used, unless that is lost
    /// to an import.
    pub fn notified_uri(&self, node: &Node, api_root: &str) -> String {
        self.uri(if api_root.is_empty() {
            node.api_root()
        } else {
            api_root
        })
    }

    pub fn read<'r>(
        &self,
        data: &Data,
        shard: &'r dyn Read,
    ) -> Result<Option<Entry<'r>>, DataError> {
        let key = self.key();
        let entry = shard
            .get(&key)?
            .map(|stored| Entry::decode(data, &key, stored));
        Ok(entry.transpose()?.map(|(entry, _)| entry))
    }

    pub fn into_owned(self) -> Address<'static> {
        Address {
            id: self.id.into_owned().into(),
            ..self
        }
    }
}

/// A stored record, timer, subscription or meta schema.
///
/// The value's note is empty or `fired (1) | API root | NUL | id`, with the id only if the key
/// abridges it.
#[derive(Clone, Debug, Default)]
pub struct Entry<'a> {
    pub version: Timestamp,
    /// A timer has expired and awaits deletion, or a subscription's notice of expiry has gone.
    pub fired: bool,
    /// How the writer reached us; kept only if a later notification has to name a URI.
    pub api_root: Cow<'a, str>,
    /// The multipart body of a record; normalized JSON for the other kinds.
    pub body: Cow<'a, [u8]>,
}

impl<'a> Entry<'a> {
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: Cow::Owned(body.into()),
            ..Self::default()
        }
    }

    /// Also returns the id, which is empty unless the key abridges it.
    pub fn decode(data: &Data, key: &[u8], stored: &'a [u8]) -> Result<(Self, &'a str), DataError> {
        let value = Value::decode(data, key, stored)?;
        let (fired, (api_root, id)) = match value.note.split_first() {
            None => (false, ("", "")),
            Some((fired, texts)) => {
                let texts = str::from_utf8(texts)
                    .ok()
                    .and_then(|texts| texts.split_once('\0'));
                (*fired != 0, texts.ok_or(DataError::Damaged("UDSF note"))?)
            }
        };
        let entry = Self {
            version: value.version,
            fired,
            api_root: api_root.into(),
            body: value.body,
        };
        Ok((entry, id))
    }

    pub fn decode_addressed(
        data: &Data,
        key: &[u8],
        stored: &'a [u8],
    ) -> Result<(Address<'a>, Self), DataError> {
        let (entry, long_id) = Self::decode(data, key, stored)?;
        let address = Kind::of(key).and_then(|kind| {
            let mut parts = KeyParts(&key[1..]);
            let storage = Storage::new(&parts.text()?, &parts.text()?);
            let id = parts.text().map_or(Cow::Borrowed(long_id), Cow::Owned);
            Some(storage.address(kind, id))
        });
        Ok((address.ok_or(DataError::Damaged("UDSF key"))?, entry))
    }

    pub fn encode(&self, id: &str) -> Vec<u8> {
        let long_id = if Key::holds_whole(id) { "" } else { id };
        let mut note = Vec::new();
        if self.fired || !self.api_root.is_empty() || !long_id.is_empty() {
            let fired = [u8::from(self.fired)];
            note = [&fired, self.api_root.as_bytes(), b"\0", long_id.as_bytes()].concat();
        }
        let mut value = Value::new(self.version, &self.body);
        value.note = &note;
        value.encode()
    }

    /// The JSON of the entry; for a record, its meta.
    pub fn document(&self, kind: Kind) -> Result<Json<'_>, DataError> {
        let text = match kind {
            Kind::Record => stored_meta(&self.body),
            _ => str::from_utf8(&self.body).ok(),
        };
        text.map(Json::new).ok_or(DataError::Damaged("UDSF entry"))
    }

    pub fn into_owned(self) -> Entry<'static> {
        Entry {
            api_root: self.api_root.into_owned().into(),
            body: self.body.into_owned().into(),
            ..self
        }
    }
}

/// Calls `visit` with the key and the value of everything under `prefix`, for as
/// long as it returns true.
pub fn scan_prefix<'r, E: From<DataError>>(
    shard: &'r dyn Read,
    prefix: &Key,
    mut visit: impl FnMut(&'r [u8], &'r [u8]) -> Result<bool, E>,
) -> Result<(), E> {
    for item in shard.prefix(prefix) {
        let (key, value) = item.map_err(DataError::from)?;
        if !visit(key, value)? {
            break;
        }
    }
    Ok(())
}
