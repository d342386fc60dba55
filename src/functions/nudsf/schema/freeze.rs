//! Holds back writes under a meta schema while all shards are checked for its deletion, or for a
//! stricter version of it. A freeze ends by itself, so one that a crash left behind does too.

use nudra_storage::Read;

use crate::base::data::{Commit, DataError, Key, KeyParts, Timestamp};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudsf::document::seconds_after;
use crate::functions::nudsf::layout::{Address, FREEZES, scan_prefix};

const FREEZE_SECONDS: u64 = 30;
/// The change must commit this long before the end, to reach every shard while that is frozen.
const MARGIN_SECONDS: u64 = 5;

fn prefix(schema: &Address) -> Key {
    schema.storage.prefix(FREEZES).text(&schema.id)
}

/// The last version that a freeze applies to, and its end.
fn terms(prefix: &Key, key: &[u8]) -> (Timestamp, Timestamp) {
    let mut parts = KeyParts(&key[prefix.len()..]);
    let mut number = || Timestamp(parts.number().unwrap_or_default());
    (number(), number())
}

pub fn is_frozen(
    shard: &dyn Read,
    schema: &Address,
    version: Timestamp,
    now: Timestamp,
) -> Result<bool, DataError> {
    let prefix = prefix(schema);
    let mut is_frozen = false;
    scan_prefix::<DataError>(shard, &prefix, |key, _| {
        let (frozen_version, end) = terms(&prefix, key);
        is_frozen = version <= frozen_version && now < end;
        Ok(!is_frozen)
    })?;
    Ok(is_frozen)
}

/// Runs `change` with the schema frozen on every shard, and tells it by when it must commit.
pub fn during<T>(
    node: &'static Node,
    schema: &Address,
    version: Timestamp,
    change: impl FnOnce(Timestamp) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let start = Timestamp::now();
    let prefix = prefix(schema);
    let end = seconds_after(start, FREEZE_SECONDS);
    let key = prefix
        .clone()
        .number(version.0)
        .number(end.0)
        .number(fastrand::u64(..));
    let mut shards = node.data.store.shards();
    let frozen = shards.try_for_each(|shard| {
        let key = key.clone();
        node.data.write(shard, move |commit| {
            commit.put(&key, &[]);
            Ok(())
        })
    });
    let outcome =
        frozen.and_then(|()| change(seconds_after(start, FREEZE_SECONDS - MARGIN_SECONDS)));
    for shard in node.data.store.shards() {
        let prefix = prefix.clone();
        let key = key.clone();
        // If this fails, the freeze still runs out.
        node.data
            .write(shard, move |commit| thaw(commit, &prefix, &key))
            .ok();
    }
    outcome
}

/// Removes the freeze `own`, and any that has run out.
fn thaw(commit: &mut Commit<'_, '_>, prefix: &Key, own: &Key) -> Result<(), Problem> {
    let mut ended = vec![own.clone()];
    scan_prefix::<DataError>(commit.read(), prefix, |key, _| {
        if terms(prefix, key).1 <= commit.now() {
            ended.push(key.into());
        }
        Ok(true)
    })?;
    ended.iter().for_each(|key| commit.delete(key));
    Ok(())
}
