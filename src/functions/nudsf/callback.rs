//! What the delivery of notifications asks of a stored subscription or timer.

use nudra_storage::ShardId;

use super::layout::{Entry, Kind};
use super::write;
use crate::base::data::{Commit, DataError, KeyParts, Reader};
use crate::base::node::Node;

/// The shard of the subscription or timer under `key`, and its callback.
pub fn callback_of(
    reader: &Reader<'_>,
    key: &[u8],
) -> Result<Option<(ShardId, String)>, DataError> {
    let mut parts = KeyParts(key.get(1..).unwrap_or_default());
    let [_realm, _storage, id] = [(); 3].map(|()| parts.text());
    let Some((shard, stored)) = reader.find(key, id.as_deref())? else {
        return Ok(None);
    };
    let (address, entry) = Entry::decode_addressed(reader.data, key, stored)?;
    let callback = entry.document(address.kind)?.str_at("callbackReference");
    Ok(callback.map(|callback| (shard, callback.into_owned())))
}

/// Deletes the subscription under `key`. A timer is left to run.
pub fn end_subscription(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    key: &[u8],
) -> Result<(), DataError> {
    let stored = commit.read().get(key)?;
    let Some(stored) = stored.filter(|_| Kind::of(key) == Some(Kind::Subscription)) else {
        return Ok(());
    };
    let (address, entry) = Entry::decode_addressed(commit.data, key, stored)?;
    let address = address.into_owned();
    let entry = entry.into_owned();
    write::replace(node, commit, &address, Some(&entry), None).map(drop)
}
