//! Keeps what the PCF has written to a subscriber's policy data, when an import replaces that.

use std::borrow::Cow;

use nudra_storage::Read;
use serde_json::Value;

use super::item::{Item, Mark};
use super::spool::Group;
use crate::base::data::{Data, DataError};
use crate::functions::nudr::model::{Document, Kind};
use crate::operator::provisioning::edit::parse;

/// The members of policy data that a PCF writes (TS 29.519 `AmPolicyDataPatch`, `SmPolicyDataPatch`).
const PCF_MEMBERS: [&str; 4] = ["umData", "bdtRefIds", "restriStatus", "spendLimInfo"];

/// The subscriber's spooled items, with the PCF's stored members in its policy data.
pub fn keep_pcf_members<'g>(
    data: &Data,
    shard: &dyn Read,
    group: &'g Group,
) -> Result<Vec<Cow<'g, [u8]>>, DataError> {
    let is_stale = group
        .values
        .iter()
        .any(|value| Item::is_mark(value, Mark::StalePolicy));
    let keep = |value: &'g Vec<u8>| {
        if let Some(Kind::AmPolicyData | Kind::SmPolicyData) = Item::kind(value)
            && let (place, Item::Document(address, text)) = Item::decode(group.name(), value)
            && let Some(stored) = Document::get(data, shard, &address)?
            && has_pcf_member(&stored.text)
        {
            let merged = merge(&stored.text, text, is_stale)?;
            return Ok(Item::Document(address, &merged).encode(place).into());
        }
        Ok(Cow::from(value))
    };
    group.values.iter().map(keep).collect()
}

pub fn has_pcf_member(text: &str) -> bool {
    PCF_MEMBERS.iter().any(|name| text.contains(name))
}

/// The `new` policy data with what the PCF has written to the `stored` one. Where both have a
/// member, the new one wins unless it `is_stale`.
fn merge(stored: &str, new: &str, is_stale: bool) -> Result<String, DataError> {
    let stored = parse(stored)?;
    let mut new = parse(new)?;
    let keep = |stored: &Value, new: &mut Value| {
        for name in PCF_MEMBERS {
            if let (Some(value), Value::Object(new)) = (stored.get(name), &mut *new)
                && (is_stale || !new.contains_key(name))
            {
                new.insert(name.into(), value.clone());
            }
        }
    };
    keep(&stored, &mut new);
    // Cores spell the keys of both maps each in their own way.
    let same = |a: &Value, b: &Value| a.to_string().eq_ignore_ascii_case(&b.to_string());
    for slice in values_mut(&mut new, "smPolicySnssaiData") {
        let Some(stored) = values(&stored, "smPolicySnssaiData").find(|stored| {
            ["sst", "sd"]
                .iter()
                .all(|part| same(&stored["snssai"][part], &slice["snssai"][part]))
        }) else {
            continue;
        };
        for dnn in values_mut(slice, "smPolicyDnnData") {
            let mut dnns = values(stored, "smPolicyDnnData");
            if let Some(stored) = dnns.find(|stored| same(&stored["dnn"], &dnn["dnn"])) {
                keep(stored, dnn);
            }
        }
    }
    Ok(new.to_string())
}

fn values<'a>(object: &'a Value, map: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    let map = object[map].as_object();
    map.into_iter().flat_map(|map| map.values())
}

fn values_mut<'a>(
    object: &'a mut Value,
    map: &str,
) -> impl Iterator<Item = &'a mut Value> + use<'a> {
    let map = object.get_mut(map).and_then(Value::as_object_mut);
    map.into_iter().flat_map(|map| map.values_mut())
}
