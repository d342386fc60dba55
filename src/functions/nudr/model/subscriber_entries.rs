//! What the operator's side stores about a subscriber besides documents: its profile's name, its
//! own settings, its suspension, and the remainder of its document in Open5GS. Each is
//! `space | SUPI`, on the subscriber's shard.
//!
//! The settings hold the ICCID. Its index entry is `ICCID | iccid | SUPI` on the same shard, so
//! that an import writes no other; its value is the SUPI where the key abridges that.

use crate::base::data::{Commit, DataError, IndexEntry, Key, KeyParts, Reader, Space, Value};
use crate::base::json::Json;

pub const SPACES: [Space; 4] = [
    Space::SUBSCRIBER_PROFILE,
    Space::SUBSCRIBER_SETTINGS,
    Space::SUSPENDED,
    Space::OPEN5GS_REMAINDER,
];

pub fn key(space: Space, supi: &str) -> Key {
    Key::of_ue(space, supi)
}

/// The index entries that follow from an entry with this body.
pub fn index_entries(space: Space, supi: &str, body: &[u8]) -> Vec<IndexEntry> {
    let settings = str::from_utf8(body)
        .ok()
        .filter(|_| space == Space::SUBSCRIBER_SETTINGS);
    let iccid = settings.and_then(|settings| Json::new(settings).str_at("iccid"));
    Vec::from_iter(iccid.map(|iccid| IndexEntry {
        value: match Key::holds_whole(supi) {
            true => Vec::new(),
            false => supi.into(),
        },
        ..IndexEntry::local(Key::new(Space::ICCID).text(&iccid).identity(supi))
    }))
}

/// The SUPIs whose card has this ICCID, lowest first.
pub fn supis_of_iccid(reader: &Reader<'_>, iccid: &str) -> Result<Vec<String>, DataError> {
    let prefix = Key::new(Space::ICCID).text(iccid);
    let mut supis = Vec::new();
    for shard in reader.data.store.shards() {
        for entry in reader.shard(shard)?.prefix(&prefix) {
            let (key, value) = entry?;
            let supi = KeyParts(&key[prefix.len()..]).identity();
            supis.push(supi.unwrap_or_else(|| String::from_utf8_lossy(value).into_owned()));
        }
    }
    supis.sort_unstable();
    Ok(supis)
}

/// Whose entry this is.
pub fn supi_of(key: &[u8], value: &Value<'_>) -> Option<String> {
    let noted = || str::from_utf8(value.note).ok().map(str::to_owned);
    KeyParts(key.get(1..)?).identity().or_else(noted)
}

/// Stores minified JSON, or with `None` removes the entry.
pub fn write(
    commit: &mut Commit<'_, '_>,
    space: Space,
    supi: &str,
    body: Option<&str>,
) -> Result<(), DataError> {
    let key = key(space, supi);
    let body = body.map(str::as_bytes);
    let old = commit.read().get(&key)?;
    let old = old.map(|stored| Value::decode(commit.data, &key, stored));
    let old = old.transpose()?.map(|value| value.body.into_owned());
    if old.as_deref() == body {
        return Ok(());
    }
    let [old_entries, new_entries] = [old.as_deref(), body]
        .map(|body| body.map_or(Vec::new(), |body| index_entries(space, supi, body)));
    commit.reindex(old_entries, new_entries);
    let Some(body) = body else {
        commit.delete(&key);
        return Ok(());
    };
    // Format 1 has the SUPI of a profile's name in the note alone.
    let is_noted = !Key::holds_whole(supi)
        || space == Space::SUBSCRIBER_PROFILE && !commit.data.store.is_format_2_allowed();
    let value = Value {
        note: if is_noted { supi.as_bytes() } else { &[] },
        ..Value::new(commit.next_version(None), body)
    };
    commit.put_value(&key, &value)
}

pub fn delete_all(commit: &mut Commit<'_, '_>, supi: &str) -> Result<(), DataError> {
    SPACES
        .into_iter()
        .try_for_each(|space| write(commit, space, supi, None))
}
