//! Guesses the keys that a batch of requests will read, so that their cache misses overlap. A
//! look-up among a million subscribers is mostly waiting for memory. A wrong guess costs only time.

use nudra_storage::ShardId;

use super::model::{Address, Kind, is_gpsi};
use super::subscriptions::owner_topic;
use crate::data::{Data, Key, Space};

/// Adds the first keys that a request about one UE is likely to read.
pub fn likely_keys(data: &Data, method: &str, target: &[u8], mut add: impl FnMut(ShardId, Key)) {
    let Some((ue, is_policy, resource)) = split(target) else {
        return;
    };
    let shard = data.shard_of(ue);
    if is_gpsi(ue) {
        return add(shard, Key::new(Space::GPSI).identity(ue));
    }
    let is_write = method != "GET";
    if is_write {
        add(shard, owner_topic(ue));
    }
    if is_write || resource.starts_with(b"authentication-data") {
        add(shard, Key::new(Space::AUTHENTICATION).identity(ue));
    } else if resource.starts_with(b"context-data") {
        add(shard, Key::new(Space::CONTEXT).identity(ue));
    } else {
        let neighbour = if is_policy {
            Kind::AmPolicyData
        } else {
            Kind::SmfSelectionData
        };
        add(shard, Address::new(neighbour, &[ue]).key());
    }
}

/// Whether a request is about one UE, and names it by an IMSI rather than by a GPSI.
pub fn is_addressed_by_imsi(target: &[u8]) -> bool {
    split(target).is_some_and(|(ue, ..)| ue.starts_with("imsi-"))
}

/// The UE, whether the data is policy data, and the rest of the path.
fn split(target: &[u8]) -> Option<(&str, bool, &[u8])> {
    let data_set = target.strip_prefix(b"/nudr-dr/v")?.get(2..)?;
    let (is_policy, below) = match data_set.strip_prefix(b"subscription-data/") {
        Some(below) => (false, below),
        None => (true, data_set.strip_prefix(b"policy-data/ues/")?),
    };
    let end = memchr::memchr(b'/', below)?;
    Some((
        str::from_utf8(&below[..end]).ok()?,
        is_policy,
        &below[end + 1..],
    ))
}
