//! What is stored about the data set as a whole.

use nudra_storage::{Read, ShardId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Commit, Data, DataError, Key, Space, Value};

/// While this file is in the data directory, a start sends the restoration notice.
pub const RESTORED_FILE: &str = "restored";
/// Facts about the whole data set lie on the shard of the empty owner.
pub const OWNER: &str = "";

pub fn facts_shard(data: &Data) -> ShardId {
    data.shard_of(OWNER)
}

/// A fact is a JSON array, and empty if it is not stored.
pub fn read_fact<T: DeserializeOwned>(
    data: &Data,
    shard: &dyn Read,
    name: &str,
) -> Result<Vec<T>, DataError> {
    let key = Key::new(Space::DATA_SET).text(name);
    let Some(stored) = shard.get(&key)? else {
        return Ok(Vec::new());
    };
    serde_json::from_slice(&Value::decode(data, &key, stored)?.body)
        .map_err(|_| DataError::Damaged("fact about the data set"))
}

pub fn write_fact(commit: &mut Commit<'_, '_>, name: &str, items: &[impl Serialize]) {
    let text = serde_json::json!(items).to_string();
    let value = Value::new(commit.now(), text.as_bytes()).encode();
    commit.put(&Key::new(Space::DATA_SET).text(name), &value);
}
