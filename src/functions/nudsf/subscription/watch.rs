//! Watches: a subscription's index entries, which lie on the shards of the records that it
//! monitors, so that a change finds its subscribers within its own commit.

use nudra_storage::Read;

use crate::base::data::outbox::{Callback, Notification, Subscriber};
use crate::base::data::{Commit, Data, DataError, IndexEntry, Key, Placement};
use crate::base::json::{Json, Object};
use crate::base::message::uri::decode_segment;
use crate::base::node::Node;
use crate::functions::nudsf::layout::{Address, Entry, Kind, Storage, WATCHES, scan_prefix};
use crate::functions::nudsf::multipart::{self, OutPart};
use crate::functions::nudsf::record::Record;

/// The copies of a record that one change puts into notifications. Further subscribers get its
/// meta alone, and past twice this an empty meta, and can fetch the rest.
const COPIED_BYTES_MAX: usize = 32 << 20;

/// The watches of one record, or with `None` those of the whole storage.
fn prefix(storage: &Storage, record_id: Option<&str>) -> Key {
    match record_id {
        None => storage.prefix(WATCHES).byte(0),
        Some(id) => storage.prefix(WATCHES).byte(1).text(id),
    }
}

pub fn monitored_uris(subscription: Json<'_>) -> impl Iterator<Item = Json<'_>> {
    let filter = subscription.get("subFilter").unwrap_or(Json::NULL);
    filter.items_at("monitoredResourceUris")
}

/// The record of `storage` that `uri` names. What comes before the realm is ignored (§6.1.6.2.13).
pub fn monitored_record(storage: &Storage, uri: Json) -> Option<Address<'static>> {
    let uri = uri.as_str()?;
    let mut segments = uri
        .split(['?', '#'])
        .next()?
        .rsplit('/')
        .map(decode_segment);
    let id = segments.next()?;
    let collection = segments.next()?;
    let storage_id = segments.next()?;
    let realm = segments.next()?;
    (collection == Kind::Record.collection() && Storage::new(&realm, &storage_id) == *storage)
        .then(|| storage.address(Kind::Record, id.into_owned()))
}

pub fn watches(
    data: &Data,
    address: &Address,
    subscription: Json,
    api_root: &str,
) -> Vec<IndexEntry> {
    let mut watch = Object::new();
    watch.string("id", &address.id).string("apiRoot", api_root);
    watch.string(
        "uri",
        &subscription.str_at("callbackReference").unwrap_or_default(),
    );
    if let Some(operations) = subscription.pointer("/subFilter/operations") {
        watch.raw("operations", operations.text());
    }
    let watch = watch.finish();
    let entry = |shard, record_id: Option<&str>| IndexEntry {
        placement: Placement::On(shard),
        key: prefix(&address.storage, record_id).text(&address.id),
        value: watch.as_bytes().into(),
    };
    if monitored_uris(subscription).next().is_none() {
        return data
            .store
            .shards()
            .map(|shard| entry(shard, None))
            .collect();
    }
    monitored_uris(subscription)
        .filter_map(|uri| monitored_record(&address.storage, uri))
        .map(|record| entry(record.shard(data), Some(&record.id)))
        .collect()
}

/// Whether `most` subscriptions other than `subscription` already watch the record or storage.
pub fn is_crowded(
    shard: &dyn Read,
    subscription: &Address,
    record_id: Option<&str>,
    most: usize,
) -> Result<bool, DataError> {
    let prefix = prefix(&subscription.storage, record_id);
    let own = prefix.clone().text(&subscription.id);
    let mut others = 0;
    scan_prefix::<DataError>(shard, &prefix, |key, _| {
        others += usize::from(key != &*own);
        Ok(others < most)
    })?;
    Ok(others == most)
}

/// Stores a `RecordNotification` (§6.1.2.4.4) for each subscription that a change concerns.
pub fn notify_watchers(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    address: &Address,
    old: Option<&Entry>,
    new: Option<&Entry>,
) -> Result<(), DataError> {
    let (operation, entry, scopes): (_, _, &[_]) = match (old, new) {
        // A subscription to single records does not hear of creation.
        (None, Some(new)) => ("CREATED", new, &[None]),
        (Some(_), Some(new)) => ("UPDATED", new, &[None, Some(&*address.id)]),
        (Some(old), None) => ("DELETED", old, &[None, Some(&*address.id)]),
        (None, None) => return Ok(()),
    };
    let mut watches = Vec::new();
    for record_id in scopes {
        let prefix = prefix(&address.storage, *record_id);
        scan_prefix::<DataError>(commit.read(), &prefix, |_, watch| {
            let watch = Json::new(str::from_utf8(watch).map_err(|_| DataError::Damaged("watch"))?);
            let names = |list: Json| {
                list.items()
                    .any(|item| item.as_str().as_deref() == Some(operation))
            };
            if watch.get("operations").is_none_or(names) {
                watches.push(watch.text().to_owned());
            }
            Ok(true)
        })?;
    }
    if watches.is_empty() {
        return Ok(());
    }
    let mut record = Record::from_stored(&entry.body)?;
    let mut copied_bytes = 0;
    for watch in &watches {
        let [id, api_root, uri] =
            ["id", "apiRoot", "uri"].map(|name| Json::new(watch).str_at(name).unwrap_or_default());
        let mut description = Object::new();
        description.string("recordRef", &address.notified_uri(node, &api_root));
        description
            .string("operationType", operation)
            .string("subscriptionId", &id);
        let description = description.finish();
        let mut parts = vec![OutPart::json("recordnotification", description.as_bytes())];
        parts.extend(record.parts());
        let body = multipart::write(&parts);
        commit.notify(&Notification {
            callback: Callback::RecordChange,
            uri: &uri,
            subscriber: Subscriber::Stored(&address.storage.address(Kind::Subscription, id).key()),
            owner: &address.id,
            resources: &[],
            headers: &[("content-type", &multipart::mixed_type(&body))],
            body: &body,
        });
        copied_bytes += body.len();
        if copied_bytes > COPIED_BYTES_MAX {
            record.blocks.clear();
        }
        if copied_bytes > 2 * COPIED_BYTES_MAX {
            record.meta = "{}".into();
        }
    }
    Ok(())
}
