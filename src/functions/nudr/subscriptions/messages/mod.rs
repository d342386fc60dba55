//! Turns a change into the notifications that each family of subscriptions defines.

mod application;
mod group_id_map;
mod policy;
mod subscription_data;

pub(super) use application::item as application_item;
pub use subscription_data::{
    notify_implicit_udm, notify_subscriber_deleted, read_for_implicit_udm,
};

use std::borrow::Cow;

use smallvec::{SmallVec, smallvec};

use super::monitored::Monitored;
use super::resource::Resource;
use super::subscription::Subscription;
use crate::base::data::Commit;
use crate::base::data::outbox::{Callback, Notification, Subscriber};
use crate::base::json::{Array, Json, Object};
use crate::base::message::{JSON, Problem};
use crate::base::node::Node;
use crate::functions::nudr::change::Change;
use crate::functions::nudr::model::{Address, Kind};
use crate::functions::nudr::patch::differ;

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Notification,
    Report,
}

/// A resource as its consumer reads it before and after a change; `None` for a 404.
pub struct Update<'u> {
    pub resource: &'u Resource<'u>,
    pub old: Option<Cow<'u, str>>,
    pub new: Option<Cow<'u, str>>,
}

impl Update<'_> {
    fn change(&self) -> Change<'_> {
        Change {
            address: &self.resource.address,
            old: self.old.as_deref().map(Json::new),
            new: self.new.as_deref().map(Json::new),
        }
    }
}

/// Stores the notifications of those updates that change something.
pub(super) fn tell_updates(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    key: &[u8],
    subscription: &Subscription<'_>,
    updates: &mut [Update<'_>],
) -> Result<(), Problem> {
    updates.sort_by(|a, b| a.resource.owner().cmp(b.resource.owner()));
    for updates in updates.chunk_by(|a, b| a.resource.owner() == b.resource.owner()) {
        let owner = updates[0].resource.owner();
        if subscription.kind() == Kind::DataSubscription {
            if let Some(body) = subscription_data::body(node, commit, subscription, updates)? {
                let about = Address::new(updates[0].resource.address.kind, &[owner]);
                post_to(commit, key, subscription, &about, &body);
            }
            continue;
        }
        for update in updates {
            let items = Array::from_iter(items_by_uri(subscription, update));
            if !items.is_empty() {
                let about = update.resource.address.with_owner(owner);
                post_to(commit, key, subscription, &about, &items.finish());
            }
        }
    }
    Ok(())
}

/// For the families that select by filters, and hear of stored documents.
pub(super) fn tell_by_filter(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    key: &[u8],
    subscription: &Subscription<'_>,
    change: Change<'_>,
) -> Result<(), Problem> {
    let bodies = match subscription.kind() {
        // The same value may have been written with its members in another order.
        _ if !differ(change.old, change.new) => Vec::new(),
        Kind::GroupIdMapSubscription => group_id_map::bodies(commit, subscription, change)?,
        _ => {
            let item = application::item(node, subscription, change, Use::Notification);
            Vec::from_iter(item.as_deref().map(array_of))
        }
    };
    for body in bodies {
        post_to(commit, key, subscription, change.address, &body);
    }
    Ok(())
}

fn post_to(
    commit: &mut Commit<'_, '_>,
    key: &[u8],
    subscription: &Subscription<'_>,
    changed: &Address<'_>,
    body: &str,
) {
    let uri = subscription.callback();
    post(
        commit,
        subscription.kind(),
        &uri,
        Subscriber::Stored(key),
        changed,
        body,
    );
}

fn post(
    commit: &mut Commit<'_, '_>,
    family: Kind,
    uri: &str,
    subscriber: Subscriber<&[u8]>,
    changed: &Address<'_>,
    body: &str,
) {
    let key = changed.key();
    // Several documents may show in one resource, so a notification that names it goes by that.
    let resources: SmallVec<[&[u8]; 2]> = match family {
        Kind::DataSubscription => Json::new(body)
            .items_at("notifyItems")
            .filter_map(|item| Some(item.get("resourceId")?.text().as_bytes()))
            .collect(),
        _ => smallvec![&*key],
    };
    let shard = changed.shard(commit.data);
    commit.notify_on(
        shard,
        &Notification {
            callback: match family {
                Kind::PolicySubscription => Callback::PolicyDataChange,
                Kind::ExposureSubscription => Callback::ExposureDataChange,
                Kind::ApplicationSubscription => Callback::ApplicationDataChange,
                Kind::InfluenceSubscription => Callback::InfluenceDataChange,
                Kind::GroupIdMapSubscription => Callback::GroupIdMapChange,
                _ => Callback::SubscriptionDataChange,
            },
            uri,
            subscriber,
            owner: changed.owner(),
            resources: &resources,
            headers: &[("content-type", JSON)],
            body: body.as_bytes(),
        },
    );
}

/// The array items that tell of an update of policy or exposure data.
pub fn items_by_uri(subscription: &Subscription<'_>, update: &Update<'_>) -> Vec<String> {
    let monitored = update.resource.monitored();
    let change = update.change();
    let items = match subscription.kind() {
        Kind::PolicySubscription => policy::items(subscription, monitored, change),
        _ => Vec::from_iter(exposure_item(monitored, change)),
    };
    items
        .into_iter()
        .map(|item| with_notification_id(subscription, item))
        .collect()
}

fn with_notification_id(subscription: &Subscription<'_>, mut item: Object) -> String {
    if let Some(id) = subscription.body.get("notifId") {
        item.raw("notifId", id.text());
    }
    item.finish()
}

fn array_of(item: &str) -> String {
    format!("[{item}]")
}

/// TS 29.519 §7.6.
fn exposure_item(monitored: &Monitored, change: Change<'_>) -> Option<Object> {
    if !differ(change.old, change.new) {
        return None;
    }
    let address = change.address;
    let mut item = Object::new();
    item.string("ueId", monitored.ue_id(address)?);
    match (address.kind, change.new) {
        (_, None) => item.raw(
            "delResources",
            &array_of(&crate::base::json::quote(&monitored.uri_of(address))),
        ),
        (Kind::SessionExposure, Some(session)) => item.raw(
            "pduSessionManagementData",
            &array_of(&with_session_id(session, address.id())),
        ),
        (_, Some(data)) => item.raw("accessAndMobilityData", data.text()),
    };
    Some(item)
}

/// Nothing else in the notification says which session it is about.
fn with_session_id(session: Json<'_>, id: &str) -> String {
    match session.get("pduSessionId") {
        Some(_) => session.text().into(),
        None => session.with("pduSessionId", id),
    }
}
