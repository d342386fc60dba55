//! Where a stored subscription is notified now, for the notifications that wait.

use nudra_storage::ShardId;

use super::Subscription;
use crate::base::data::{DataError, KeyParts, Reader};
use crate::functions::nudr::model::StoredDocument;

/// The shard of the subscription under `key`, and its callback.
pub fn callback_of(
    reader: &Reader<'_>,
    key: &[u8],
) -> Result<Option<(ShardId, String)>, DataError> {
    // The key is the space, the kind and the id.
    let id = KeyParts(key.get(2..).unwrap_or_default()).text();
    let Some((shard, stored)) = reader.find(key, id.as_deref())? else {
        return Ok(None);
    };
    let stored = StoredDocument::decode(reader.data, key, stored)?;
    let subscription = Subscription::new(&stored.address, &stored.document)?;
    Ok(Some((shard, subscription.callback().into_owned())))
}
