//! PolicyDataChangeNotification of TS 29.519.

use std::collections::BTreeSet;

use super::array_of;
use crate::base::json::{Array, Json, Object, diff, quote};
use crate::functions::nudr::change::Change;
use crate::functions::nudr::features;
use crate::functions::nudr::model::{Address, Kind};
use crate::functions::nudr::patch::{differ, members_by_name};
use crate::functions::nudr::subscriptions::Subscription;
use crate::functions::nudr::subscriptions::monitored::Monitored;
use crate::functions::nudr::views::usage_monitoring;

/// A URI of one usage monitoring entry hears of that entry alone.
pub(super) fn items(
    subscription: &Subscription<'_>,
    monitored: &Monitored,
    change: Change<'_>,
) -> Vec<Object> {
    let [old, new] =
        [change.old, change.new].map(|document| match monitored.usage_monitoring_id() {
            Some(id) => usage_monitoring::entry(document?, id),
            None => document,
        });
    if !differ(old, new) {
        return Vec::new();
    }
    describe(subscription, monitored, Change { old, new, ..change })
}

fn describe(
    subscription: &Subscription<'_>,
    monitored: &Monitored,
    change: Change<'_>,
) -> Vec<Object> {
    let address = change.address;
    let item = |member: &str, value: &str| {
        let mut item = keyed(monitored, address);
        item.raw(member, value);
        item
    };
    let uri = monitored.uri_of(address);
    let Some(new) = change.new else {
        let is_told = subscription.has_feature(features::RESOURCE_REMOVAL_NOTIFICATION);
        return Vec::from_iter(is_told.then(|| item("delResources", &array_of(&quote(&uri)))));
    };
    let listed = |member, feature| listed_items(subscription, monitored, address, member, feature);
    let excluded = listed("excludedResItems", features::EXCLUDE_NOTIFICATION);
    if change
        .old
        .is_some_and(|old| only_changes(&excluded, old, new))
    {
        return Vec::new();
    }
    let fragments = listed("monResItems", features::PARTIAL_NOTIFICATION);
    if !fragments.is_empty() {
        let reported = changed_fragments(&uri, &fragments, change.old, new);
        return Vec::from_iter(
            reported.map(|fragment| item("reportedFragments", &array_of(&fragment))),
        );
    }
    let member = match address.kind {
        _ if monitored.usage_monitoring_id().is_some() => "usageMonData",
        Kind::AmPolicyData => "amPolicyData",
        Kind::SmPolicyData => "smPolicyData",
        Kind::UePolicySet => "uePolicySet",
        Kind::PlmnUePolicySet => "plmnUePolicySet",
        // The capital is 3GPP's.
        Kind::SponsorData => "SponsorConnectivityData",
        Kind::BdtData => "bdtData",
        Kind::SlicePolicyData => "slicePolicyData",
        Kind::PdtqData => "pdtqData",
        Kind::GroupPolicyData => "groupPolicyData",
        _ if !subscription.has_feature(features::OPERATOR_DATA_MAP_NOTIFICATION) => {
            let earlier = members_by_name(change.old);
            let changed = new
                .members()
                .filter(|(name, container)| differ(earlier.get(name).copied(), Some(*container)));
            return changed
                .map(|(_, container)| item("opSpecData", container.text()))
                .collect();
        }
        // The map may not be empty there, so an emptied one is told as a removal.
        _ if new.members().next().is_none() => {
            return describe(
                subscription,
                monitored,
                Change {
                    new: None,
                    ..change
                },
            );
        }
        _ => "opSpecDataMap",
    };
    vec![item(member, new.text())]
}

/// An item with the attributes that say which resource it is about.
fn keyed(monitored: &Monitored, address: &Address<'_>) -> Object {
    let mut item = Object::new();
    let id = address.id();
    if let Some(entry_id) = monitored.usage_monitoring_id() {
        item.string("usageMonId", entry_id);
    }
    match address.kind {
        Kind::SponsorData => item.string("sponsorId", id),
        Kind::BdtData => item.string("bdtRefId", id),
        Kind::PdtqData => item.string("pdtqRefId", id),
        Kind::GroupPolicyData => item.string("intGroupId", id),
        Kind::PlmnUePolicySet => {
            let digits = id.split('-').next().unwrap_or_default();
            let (mcc, mnc) = digits.split_at_checked(3).unwrap_or_default();
            item.raw(
                "plmnId",
                &format!(r#"{{"mcc":{},"mnc":{}}}"#, quote(mcc), quote(mnc)),
            )
        }
        Kind::SlicePolicyData => {
            let (sst, sd) = id.split_once('-').unzip();
            let mut snssai = Object::new();
            let sst: u8 = sst.unwrap_or(id).parse().unwrap_or_default();
            snssai.raw("sst", &sst.to_string());
            if let Some(sd) = sd {
                snssai.string("sd", sd);
            }
            item.raw("snssai", &snssai.finish())
        }
        _ => item.string("ueId", monitored.ue_id(address).unwrap_or_default()),
    };
    item
}

/// The JSON Pointers that the subscription's list `member` gives for this resource.
fn listed_items(
    subscription: &Subscription<'_>,
    monitored: &Monitored,
    address: &Address<'_>,
    member: &str,
    feature: u32,
) -> Vec<String> {
    let is_for_resource = |entry: &Json<'_>| {
        let uri = entry
            .get("monResourceUri")
            .and_then(|uri| subscription.parse_uri(uri));
        uri.is_some_and(|uri| {
            uri.covers(address) && uri.usage_monitoring_id() == monitored.usage_monitoring_id()
        })
    };
    let entries = subscription
        .body
        .items_at(member)
        .filter(|_| subscription.has_feature(feature));
    let items = entries
        .filter(is_for_resource)
        .flat_map(|entry| entry.items_at("items"));
    let mut seen = BTreeSet::new();
    let pointers = items.filter_map(Json::as_str).map(String::from);
    pointers
        .filter(|pointer| seen.insert(pointer.clone()))
        .collect()
}

fn only_changes(excluded: &[String], old: Json<'_>, new: Json<'_>) -> bool {
    let is_excluded = |pointer: &str| {
        let mut below = excluded
            .iter()
            .filter_map(|item| pointer.strip_prefix(item.as_str()));
        below.any(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    !excluded.is_empty()
        && diff(old, new)
            .iter()
            .all(|change| is_excluded(&change.pointer))
}

/// A NotificationItem. A fragment that is gone has the value `null`.
fn changed_fragments(
    uri: &str,
    pointers: &[String],
    old: Option<Json<'_>>,
    new: Json<'_>,
) -> Option<String> {
    let mut updated = Array::new();
    for pointer in pointers {
        let value = new.pointer(pointer);
        if differ(old.and_then(|old| old.pointer(pointer)), value) {
            let mut item = Object::new();
            item.string("item", pointer)
                .raw("value", value.unwrap_or(Json::NULL).text());
            updated.raw(&item.finish());
        }
    }
    (!updated.is_empty()).then(|| {
        let mut item = Object::new();
        item.string("resourceId", uri)
            .raw("notifItems", &updated.finish());
        item.finish()
    })
}
