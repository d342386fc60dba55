//! Turns a change into the notifications that each family of subscriptions defines.

mod application;
mod group_id_map;
mod policy;
mod subscription_data;

pub use subscription_data::{notify_subscriber_deleted, serving_plmn};

use std::cell::LazyCell;

use smallvec::{SmallVec, smallvec};

use super::subscription::Subscription;
use super::watch::watchers;
use crate::base::data::Commit;
use crate::base::data::outbox::{Callback, Notification, Subscriber};
use crate::base::json::{Array, Json, Object};
use crate::base::message::{JSON, Problem};
use crate::base::node::Node;
use crate::functions::nudr::change::{Author, Change};
use crate::functions::nudr::model::{Address, Kind};
use crate::functions::nudr::patch::differ;

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Notification,
    Report,
}

/// Stores, in the commit that makes the change, a notification for each subscription to it.
pub(in crate::functions::nudr) fn notify(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    change: Change<'_>,
) -> Result<(), Problem> {
    subscription_data::notify_implicit_udm(commit, author, change)?;
    // The same value may have been written with its members in another order.
    let is_change = LazyCell::new(|| differ(change.old, change.new));
    for (key, stored) in &watchers(commit, change)? {
        let subscription = Subscription::new(&stored.address, &stored.document)?;
        let has_ended = subscription
            .expiry()
            .is_some_and(|expiry| expiry <= commit.now());
        if has_ended || author.mutes(stored.address.id()) {
            continue;
        }
        let bodies = match subscription.kind() {
            // It lists the changes, and so finds out by itself.
            Kind::DataSubscription => Vec::from_iter(subscription_data::body(
                author.node,
                commit,
                &subscription,
                change,
            )?),
            _ if !*is_change => continue,
            Kind::GroupIdMapSubscription => group_id_map::bodies(&subscription, change),
            _ => {
                let items: Array = items(author.node, &subscription, change, Use::Notification)
                    .into_iter()
                    .collect();
                Vec::from_iter((!items.is_empty()).then(|| items.finish()))
            }
        };
        for body in bodies {
            post(
                commit,
                subscription.kind(),
                &subscription.callback(),
                Subscriber::Stored(key),
                change.address,
                &body,
            );
        }
    }
    Ok(())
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
    commit.notify(&Notification {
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
    });
}

/// The array items for one change, in the four families whose notifications are arrays.
pub(in crate::functions::nudr) fn items(
    node: &Node,
    subscription: &Subscription<'_>,
    change: Change<'_>,
    purpose: Use,
) -> Vec<String> {
    let items = match subscription.kind() {
        Kind::PolicySubscription => policy::items(subscription, change),
        Kind::ExposureSubscription => exposure_item(subscription, change).into_iter().collect(),
        _ => {
            return application::item(node, subscription, change, purpose)
                .into_iter()
                .collect();
        }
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
fn exposure_item(subscription: &Subscription<'_>, change: Change<'_>) -> Option<Object> {
    let address = change.address;
    let monitored = subscription
        .monitored()
        .find(|monitored| monitored.covers(address))?;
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
