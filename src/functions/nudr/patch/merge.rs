//! JSON Merge Patch, with what 3GPP's `…Patch` types need beyond RFC 7396.

use super::members_by_name;
use crate::base::contract::Schema;
use crate::base::json::{Json, Object, merge_patch, quote};
use crate::functions::nudr::model::Kind;

/// The maps whose keys, a slice with its SD in hex or a DNN, mean the same in either case.
const CASELESS_MAPS: [&str; 2] = ["smPolicySnssaiData", "smPolicyDnnData"];
/// The entries of this map repeat their key, which `PolicyCounterInfoRm` has no member for.
const COUNTERS: &str = "spendLimInfo";
const COUNTER_ID: &str = "policyCounterId";

pub(super) fn apply(kind: Kind, old: Json<'_>, patch: Json<'_>) -> String {
    let respelled = (kind == Kind::SmPolicyData).then(|| with_stored_keys("", old, patch));
    let patch = respelled.as_deref().map_or(patch, Json::new);
    let merged = merge_patch(old, patch);
    match kind.schema() {
        Some(schema) => complete(schema, "", Json::new(&merged), patch),
        None => merged,
    }
}

/// The patch of the member `name`, with the keys of its maps spelled as `old` has them.
fn with_stored_keys(name: &str, old: Json<'_>, patch: Json<'_>) -> String {
    if !patch.is_object() || !old.is_object() {
        return patch.text().into();
    }
    let stored = members_by_name(Some(old));
    let mut only_stored = ahash::AHashMap::new();
    if CASELESS_MAPS.contains(&name) {
        let patched = members_by_name(Some(patch));
        let keys = stored.keys().filter(|key| !patched.contains_key(*key));
        only_stored.extend(keys.map(|key| (key.to_lowercase(), key.clone())));
    }
    let mut respelled = Object::new();
    for (mut key, value) in patch.members() {
        if !stored.contains_key(&key) {
            key = only_stored.remove(&key.to_lowercase()).unwrap_or(key);
        }
        let old = stored.get(&key).copied().unwrap_or(Json::NULL);
        respelled.raw(&key, &with_stored_keys(&key, old, value));
    }
    respelled.finish()
}

/// Mends what the patch has touched within the member `name`. A map that may not be empty goes
/// with its last entry, since the patch's type often does not let the map itself be `null`.
fn complete(schema: Schema, name: &str, merged: Json<'_>, patch: Json<'_>) -> String {
    if !patch.is_object() {
        return merged.text().into();
    }
    let patched = members_by_name(Some(patch));
    let mut completed = Object::with_capacity(merged.text().len());
    for (key, value) in merged.members() {
        let inner = schema.member(&key).or_else(|| schema.element());
        let Some((inner, patch)) = inner.zip(patched.get(&key)) else {
            completed.raw(&key, value.text());
            continue;
        };
        let mut text = complete(inner, &key, value, *patch);
        if name == COUNTERS && value.is_object() && value.get(COUNTER_ID).is_none() {
            text = Json::new(&text).with(COUNTER_ID, &quote(&key));
        }
        let is_emptied = text == "{}" && patch.members().next().is_some();
        if !(is_emptied && inner.element().is_some() && inner.validate(&text).is_err()) {
            completed.raw(&key, &text);
        }
    }
    completed.finish()
}
