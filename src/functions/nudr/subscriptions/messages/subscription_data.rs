//! DataChangeNotify (TS 29.505 §5.4.2.6), for explicit and for implicit subscriptions.

use smallvec::SmallVec;

use super::{Update, array_of, post};
use crate::base::data::outbox::Subscriber;
use crate::base::data::{Commit, DataError};
use crate::base::json::{Array, Json, Object, diff};
use crate::base::message::{Features, Origin, Problem};
use crate::base::node::Node;
use crate::functions::nudr::change::{Author, Change};
use crate::functions::nudr::model::{Address, Kind, StoredDocument};
use crate::functions::nudr::subscriptions::Subscription;
use crate::functions::nudr::subscriptions::monitored::Monitored;
use crate::functions::nudr::subscriptions::resource::{
    AMF_REGISTRATIONS, Resource, plmns_served_by, read_document,
};
use crate::functions::nudr::views::data_sets::PROVISIONED;

/// Room for the usual message without growing.
const MESSAGE_BYTES: usize = 512;

/// One NotifyItem, or `None` if the values are the same. Arrays are replaced whole
/// (TS 29.504 §5.2.2.8.3).
fn notify_item(resource: &str, old: Option<Json<'_>>, new: Option<Json<'_>>) -> Option<String> {
    let changes = match old.zip(new) {
        Some((old, new)) => diff(old, new),
        None if old.or(new).is_none() => return None,
        None => vec![crate::base::json::Difference {
            pointer: String::new(),
            old,
            new,
        }],
    };
    let changes = changes.into_iter().map(|change| {
        let operation = match (change.old, change.new) {
            (None, _) => "ADD",
            (_, None) => "REMOVE",
            _ => "REPLACE",
        };
        let mut item = Object::new();
        item.string("op", operation).string("path", &change.pointer);
        for (name, value) in [("origValue", change.old), ("newValue", change.new)] {
            if let Some(value) = value {
                item.raw(name, value.text());
            }
        }
        item.finish()
    });
    let changes = Some(changes.collect::<Array>()).filter(|changes| !changes.is_empty())?;
    let mut item = Object::with_capacity(MESSAGE_BYTES);
    item.string("resourceId", resource)
        .raw("changes", &changes.finish());
    Some(item.finish())
}

pub(super) fn body(
    node: &'static Node,
    commit: &Commit<'_, '_>,
    subscription: &Subscription<'_>,
    updates: &[Update<'_>],
) -> Result<Option<String>, Problem> {
    let mut items = Array::with_capacity(MESSAGE_BYTES);
    let mut changed = SmallVec::<[_; 1]>::new();
    for update in updates {
        let change = update.change();
        if let Some(item) = notify_item(&update.resource.uri(), change.old, change.new) {
            items.raw(&item);
            changed.push(update.resource);
        }
    }
    if items.is_empty() {
        return Ok(None);
    }
    let mut body = Object::with_capacity(MESSAGE_BYTES);
    // For a stateless UDM, which keeps nothing of the subscription itself (TS 29.504 §5.2.2.8.3).
    // With `sdmSubscription` the subscription need not repeat it (TS 29.505 §5.4.2.5).
    let members = &subscription.members;
    let in_sdm_subscription = || members.sdm_subscription?.get("callbackReference");
    if let Some(original) = members.original_callback.or_else(in_sdm_subscription) {
        body.raw("originalCallbackReference", &array_of(original.text()));
    }
    if let Some(ue_id) = changed.iter().find_map(|resource| resource.ue_id()) {
        body.string("ueId", ue_id);
    }
    body.raw("notifyItems", &items.finish());
    if let Some(sdm_subscription) = subscription.members.sdm_subscription {
        body.raw("sdmSubscription", sdm_subscription.text());
    }
    if let Some(references) = subscription.members.additional_data_refs {
        let additional = additional_data(node, commit, subscription, references, &changed)?;
        if !additional.is_empty() {
            body.raw("additionalData", &additional.finish());
        }
    }
    Ok(Some(body.finish()))
}

/// The resources that the consumer asked to be sent along with this change, by their URIs.
fn additional_data(
    node: &'static Node,
    commit: &Commit<'_, '_>,
    subscription: &Subscription<'_>,
    references: Json<'_>,
    changed: &[&Resource<'_>],
) -> Result<Object, Problem> {
    let mut uris = Vec::new();
    for reference in references.items() {
        let triggers = reference.items_at("monitoredResourceUris");
        let is_triggered = triggers
            .filter_map(|uri| subscription.parse_uri(uri))
            .any(|trigger| {
                changed
                    .iter()
                    .any(|resource| trigger.covers(&resource.address))
            });
        if is_triggered {
            let additional = reference.items_at("additionalDataUris");
            uris.extend(additional.filter_map(Json::as_str));
        }
    }
    uris.sort_unstable();
    uris.dedup();
    let mut data = Object::new();
    let reader = commit.reader();
    let mut room = node.settings.limits.max_body_bytes;
    for uri in uris {
        // Other data sets have other consumers, whose scopes this one need not hold.
        let resource = Monitored::parse(&uri)
            .filter(|resource| resource.data_set() == subscription.kind().data_set());
        let get = resource.and_then(|resource| resource.get(node, subscription.features()));
        if let Some(get) = get
            && let Some(text) = get.answer(node, &reader)?
        {
            // The consumer can GET what does not fit.
            let Some(left) = room.checked_sub(text.len()) else {
                break;
            };
            room = left;
            data.raw(&uri, &text);
        }
    }
    Ok(data)
}

fn absolute_uri(node: &Node, address: &Address<'_>) -> String {
    format!("{}{}", node.api_root(), address.path())
}

/// A document under a serving PLMN of the SBI, as the implicit UDM would GET it.
type Seen = (Address<'static>, Option<String>);

/// What the implicitly subscribed UDM is to hear of, as it stands before the change.
pub fn read_for_implicit_udm(
    commit: &Commit<'_, '_>,
    author: &Author,
    change: Change<'_>,
) -> Result<Vec<Seen>, DataError> {
    let address = change.address;
    if author.origin != Origin::Admin
        || author.deletes_subscriber
        || author.node.implicit_udms.is_empty()
        || !PROVISIONED.iter().any(|(.., kind)| *kind == address.kind)
    {
        return Ok(Vec::new());
    }
    // New data of a UE that no AMF serves concerns nobody, and an import brings millions.
    if change.old.is_none() && registrations(commit, address.owner())?.is_empty() {
        return Ok(Vec::new());
    }
    let reader = commit.reader();
    let mut addresses = vec![address.clone().into_owned()];
    if address.kind.is_per_plmn() {
        let plmns = plmns_served_by(author.node, &reader, address)?;
        let under = |plmn: &String| address.with_plmn(plmn).into_owned();
        addresses = plmns.iter().map(under).collect();
    }
    let seen = addresses.into_iter().map(|address| {
        let text = read_document(&reader, &address, Features::default())?;
        Ok((address, text))
    });
    seen.collect()
}

/// Tells the implicitly subscribed UDM of provisioning (TS 29.504 §5.2.2.6.1).
pub fn notify_implicit_udm(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    supi: &str,
    earlier: &[Seen],
) -> Result<(), Problem> {
    if earlier.is_empty() {
        return Ok(());
    }
    let mut items = Array::new();
    for (address, old) in earlier {
        let new = read_document(&commit.reader(), address, Features::default())?;
        let [old, new] = [old, &new].map(|text| text.as_deref().map(Json::new));
        if let Some(item) = notify_item(&absolute_uri(author.node, address), old, new) {
            items.raw(&item);
        }
    }
    post_to_implicit_udm(commit, author, supi, items)
}

/// A subscriber's deletion is told as the removal of the AMF registrations (TS 29.505 §5.3.3).
pub fn notify_subscriber_deleted(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    supi: &str,
) -> Result<(), Problem> {
    let registrations = registrations(commit, supi)?;
    let items = registrations.iter().filter_map(|stored| {
        notify_item(
            &absolute_uri(author.node, &stored.address),
            Some(stored.document.json()),
            None,
        )
    });
    let items = items.collect();
    post_to_implicit_udm(commit, author, supi, items)
}

fn registrations<'c>(
    commit: &'c Commit<'_, '_>,
    supi: &str,
) -> Result<Vec<StoredDocument<'c>>, DataError> {
    let mut registrations = Vec::new();
    for kind in AMF_REGISTRATIONS {
        registrations.extend(StoredDocument::under(
            commit.data,
            commit.read(),
            &Address::new(kind, &[supi]).key(),
        )?);
    }
    Ok(registrations)
}

/// The UE's SDM subscriptions go along, so that the UDM can pass the change on without asking.
fn post_to_implicit_udm(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    supi: &str,
    items: Array,
) -> Result<(), Problem> {
    let is_removal = author.deletes_subscriber;
    let uri = author.node.implicit_udms.callback_for(supi, is_removal);
    let Some(uri) = uri.filter(|_| !items.is_empty()) else {
        return Ok(());
    };
    let mut body = Object::new();
    body.string("ueId", supi)
        .raw("notifyItems", &items.finish());
    let ue = Address::new(Kind::SdmSubscription, &[supi]);
    let prefix = ue.key();
    if let [first, others @ ..] = &StoredDocument::under(commit.data, commit.read(), &prefix)?[..] {
        body.raw("sdmSubscription", &first.document.text);
        let others: Array = others.iter().map(|stored| &stored.document.text).collect();
        if !others.is_empty() {
            body.raw("additionalSdmSubscriptions", &others.finish());
        }
    }
    post(
        commit,
        Kind::DataSubscription,
        &uri,
        Subscriber::ImplicitUdm { is_removal },
        &ue,
        &body.finish(),
    );
    Ok(())
}
