//! GroupIdMapNotify: the identities that have joined or left an NF group.

use std::collections::BTreeSet;

use crate::base::json::{Array, Json, Object};
use crate::functions::nudr::change::Change;
use crate::functions::nudr::nf_groups::{RANGES, listed_ids};
use crate::functions::nudr::subscriptions::Subscription;

/// One notification for each kind of range that changed, which has the ranges concerned and the
/// first identity in them, and one for each identity that is listed by itself.
pub(super) fn bodies(subscription: &Subscription<'_>, change: Change<'_>) -> Vec<String> {
    let nf_type = change.address.owner();
    let group_id = change.address.id();
    if subscription
        .body
        .str_at("nfGroupId")
        .is_none_or(|id| id != group_id)
    {
        return Vec::new();
    }
    let [old, new] = [change.old, change.new].map(|group| group.unwrap_or(Json::NULL));
    let about = |subscriber_id: &str| {
        let mut body = Object::new();
        body.string("subscriberId", subscriber_id)
            .string("nfType", nf_type)
            .string("nfGroupId", group_id);
        body
    };
    let mut bodies = Vec::new();
    for (member, prefix, _) in RANGES {
        let [old, new] = [old, new].map(|group| -> BTreeSet<_> {
            let bounds = |range: Json<'_>| {
                Some([range.str_at("start")?, range.str_at("end")?].map(String::from))
            };
            group.items_at(member).filter_map(bounds).collect()
        });
        let changed: Vec<_> = new.difference(&old).chain(old.difference(&new)).collect();
        let Some([first, _]) = changed.first() else {
            continue;
        };
        let ranges = changed
            .iter()
            .map(|[start, end]| format!(r#"{{"start":"{start}","end":"{end}"}}"#));
        let mut body = about(&format!("{prefix}{first}"));
        body.raw("identityRanges", &ranges.collect::<Array>().finish());
        bodies.push(body.finish());
    }
    let [old, new] = [old, new].map(|group| listed_ids(group).collect::<BTreeSet<_>>());
    bodies.extend(old.symmetric_difference(&new).map(|id| about(id).finish()));
    bodies
}
