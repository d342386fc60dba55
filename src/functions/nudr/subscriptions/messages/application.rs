//! ApplicationDataChangeNotif and TrafficInfluDataNotif of TS 29.519.

use super::{Use, with_notification_id};
use crate::base::dialect::Dialect;
use crate::base::dialect::free5gc::routes_as_written;
use crate::base::json::{Json, Object};
use crate::base::node::Node;
use crate::functions::nudr::change::Change;
use crate::functions::nudr::features;
use crate::functions::nudr::model::{Kind, terms_of};
use crate::functions::nudr::subscriptions::Subscription;
use crate::functions::nudr::subscriptions::interest::{APPLICATION_DATA, interests};

/// A subscription hears of a document that met its filters before the change, or does after it.
pub fn item(
    node: &Node,
    subscription: &Subscription<'_>,
    change: Change<'_>,
    purpose: Use,
) -> Option<String> {
    let address = change.address;
    let interests = interests(subscription.kind(), subscription.body);
    let mut versions = change
        .old
        .into_iter()
        .chain(change.new)
        .map(|version| terms_of(address, version).into_iter().collect());
    versions.find(|terms| {
        interests
            .iter()
            .any(|interest| interest.kind == address.kind && interest.criteria.are_met_by(terms))
    })?;
    // free5GC's PCF offers no features, but reads only the enhanced form.
    let is_for_free5gc = node.settings.compat.is_some_and(Dialect::is_free5gc);
    let is_enhanced =
        is_for_free5gc || subscription.has_feature(features::ENHANCED_INFLUENCE_NOTIFICATION);
    if address.kind == Kind::Influence && !is_enhanced && purpose == Use::Notification {
        return Some(change.new?.text().into());
    }
    let api_root = match &*subscription.note.api_root {
        "" => node.api_root(),
        used => used,
    };
    let mut item = Object::new();
    item.string("resUri", &format!("{api_root}{}", address.path()));
    let member = APPLICATION_DATA
        .iter()
        .find(|(_, kind, _)| *kind == address.kind);
    let member = member.map_or("trafficInfluData", |(.., member)| member);
    if address.kind == Kind::Pfd {
        item.raw(member, &pfd_change(address.id(), change.new));
    } else if let Some(data) = change.new {
        let is_mended = is_for_free5gc && address.kind == Kind::Influence;
        let as_written = is_mended.then(|| routes_as_written(data)).flatten();
        item.raw(member, as_written.as_deref().unwrap_or(data.text()));
    }
    Some(with_notification_id(subscription, item))
}

/// PfdChangeNotification of TS 29.551.
fn pfd_change(application_id: &str, new: Option<Json<'_>>) -> String {
    let mut change = Object::new();
    change.string("applicationId", application_id);
    match new.and_then(|new| new.get("pfds")) {
        Some(pfds) => change.raw("pfds", pfds.text()),
        None => change.raw("removalFlag", "true"),
    };
    change.finish()
}
