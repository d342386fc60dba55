//! The index entries that follow from an entry: tags, deadlines, watches and schema copies.

use std::ops::Bound;

use nudra_storage::ShardId;

use super::document::{tags, time};
use super::layout::{Address, Entry, Kind, RECORD_TAGS, Storage, TIMER_TAGS};
use super::search::{Field, Interval};
use super::{schema, subscription, timer};
use crate::base::data::{Data, DataError, IndexEntry, Key, Timestamp};
use crate::base::json::Json;

/// A tag's values are indexed in two sections. A match in the first needs no look at the record
/// to rule out duplicates, and two bounds on it narrow to one interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    OnlyValue = 0,
    OneOfSeveral = 1,
}

impl Section {
    pub fn all_of(field: Field) -> &'static [Self] {
        match field {
            Field::Tag(_) => &[Self::OnlyValue, Self::OneOfSeveral],
            Field::SchemaId | Field::Expired => &[Self::OnlyValue],
        }
    }
}

/// What the keys of one section start with; the value and the id follow.
pub fn section_prefix(kind: Kind, storage: &Storage, field: Field, section: Section) -> Key {
    let prefix = storage.prefix(if kind == Kind::Timer {
        TIMER_TAGS
    } else {
        RECORD_TAGS
    });
    match field {
        Field::Tag(name) => prefix.byte(0).text(name),
        Field::SchemaId => prefix.byte(1),
        Field::Expired => prefix.byte(2),
    }
    .byte(section as u8)
}

/// The keys between which all values of `interval` lie. Abridged values are out of order among
/// those that start alike, so a long bound takes in all of them, and the caller checks each.
pub fn key_range(prefix: &Key, interval: Interval) -> (Key, Key) {
    let at = |value| prefix.clone().text(value);
    let alike = |value| Key::from(&at(value)[..prefix.len() + Key::ABRIDGED_TEXT_BYTES]);
    let is_long = |value: &str| value.len() >= Key::ABRIDGED_TEXT_BYTES && !interval.is_point();
    let from = match interval.lower {
        Bound::Included(value) | Bound::Excluded(value) if is_long(value) => alike(value),
        Bound::Included(value) => at(value),
        Bound::Excluded(value) => at(value).end_of_prefix(),
        Bound::Unbounded => prefix.clone(),
    };
    let to = match interval.upper {
        Bound::Included(value) | Bound::Excluded(value) if is_long(value) => {
            alike(value).end_of_prefix()
        }
        Bound::Included(value) => at(value).end_of_prefix(),
        Bound::Excluded(value) => at(value),
        Bound::Unbounded => prefix.clone().end_of_prefix(),
    };
    (from, to)
}

/// When the entry next needs attention.
pub fn deadline(kind: Kind, entry: &Entry) -> Result<Option<Timestamp>, DataError> {
    let document = entry.document(kind)?;
    Ok(match kind {
        Kind::Record => time(document, "ttl"),
        Kind::Timer => timer::deadline(document, entry.fired),
        Kind::Subscription => subscription::deadline(document, entry.fired),
        Kind::Schema => None,
    })
}

/// Whether a record or a subscription is past its end, and only awaits its deletion.
pub fn has_expired(
    kind: Kind,
    entry: &Entry,
    now: impl FnOnce() -> Timestamp,
) -> Result<bool, DataError> {
    let end = match kind {
        Kind::Record => time(entry.document(kind)?, "ttl"),
        Kind::Subscription => time(entry.document(kind)?, "expiry"),
        Kind::Timer | Kind::Schema => None,
    };
    Ok(end.is_some_and(|end| end < now()))
}

pub fn entries(
    data: &Data,
    address: &Address,
    entry: &Entry,
) -> Result<Vec<IndexEntry>, DataError> {
    let document = entry.document(address.kind)?;
    let mut entries = match address.kind {
        Kind::Record | Kind::Timer => searchable(address, document, entry.fired),
        Kind::Subscription => subscription::watches(data, address, document, &entry.api_root),
        Kind::Schema => schema::copies(data, address, entry),
    };
    let due = deadline(address.kind, entry)?;
    entries.extend(due.map(|due| IndexEntry::deadline(due, &address.key())));
    Ok(entries)
}

fn searchable(address: &Address, document: Json, fired: bool) -> Vec<IndexEntry> {
    let id = Key::default().text(&address.id);
    let mut entries = Vec::new();
    let mut add = |field: Field, section, value: &str| {
        let prefix = section_prefix(address.kind, &address.storage, field, section);
        let mut entry = IndexEntry::local(prefix.text(value).bytes(&id));
        if !Key::holds_whole(value) {
            entry.value = value.into();
        }
        entries.push(entry);
    };
    for (name, values) in tags(address.kind, document).members() {
        let section = match values.items().nth(1) {
            None => Section::OnlyValue,
            Some(_) => Section::OneOfSeveral,
        };
        for value in values.items().filter_map(Json::as_str) {
            add(Field::Tag(&name), section, &value);
        }
    }
    if let Some(schema_id) = document.str_at("schemaId") {
        add(Field::SchemaId, Section::OnlyValue, &schema_id);
    }
    if fired {
        add(Field::Expired, Section::OnlyValue, "");
    }
    entries
}

/// The shard that a stored entry of the UDSF belongs on, and its index entries; `None` if it is
/// an index entry itself, or [transient](super::is_transient).
pub fn place(
    data: &Data,
    key: &[u8],
    stored: &[u8],
) -> Result<Option<(ShardId, Vec<IndexEntry>)>, DataError> {
    if Kind::of(key).is_none() {
        return Ok(None);
    }
    let (address, entry) = Entry::decode_addressed(data, key, stored)?;
    Ok(Some((
        address.shard(data),
        entries(data, &address, &entry)?,
    )))
}
