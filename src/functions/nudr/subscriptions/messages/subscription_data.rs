//! DataChangeNotify (TS 29.505 §5.4.2.6), for explicit and for implicit subscriptions.

use std::borrow::Cow;

use super::{array_of, post};
use crate::base::contract::Api;
use crate::base::data::outbox::Subscriber;
use crate::base::data::{Commit, DataError};
use crate::base::json::{Array, Json, Object, diff};
use crate::base::message::{Origin, Problem};
use crate::base::node::Node;
use crate::functions::nudr::change::{Author, Change};
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Document, Kind, StoredDocument};
use crate::functions::nudr::patch::differ;
use crate::functions::nudr::read::representation;
use crate::functions::nudr::subscriptions::Subscription;
use crate::functions::nudr::subscriptions::monitored::Monitored;
use crate::functions::nudr::views::data_sets::PROVISIONED;

/// Room for the usual message without growing.
const MESSAGE_BYTES: usize = 512;
const AMF_REGISTRATIONS: [Kind; 2] = [Kind::Amf3gppAccess, Kind::AmfNon3gppAccess];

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

/// The serving PLMN of the consumer on whose behalf the UDM subscribed.
pub fn serving_plmn(subscription: &Subscription<'_>) -> Option<String> {
    plmn_digits(subscription.members.sdm_subscription?.get("plmnId")?)
}

fn plmn_digits(plmn: Json<'_>) -> Option<String> {
    Some(format!("{}{}", plmn.str_at("mcc")?, plmn.str_at("mnc")?))
}

/// `default` is no PLMN on the SBI, so a URI for those documents needs one that they answer for.
/// That is where the UE is registered, or else its home, whose MNC is taken to have two digits.
fn stand_in_plmn(commit: &Commit<'_, '_>, address: &Address<'_>) -> Result<String, DataError> {
    let registrations = registrations(commit, address.owner())?;
    let serving = registrations.iter().filter_map(|registration| {
        plmn_digits(registration.document.json().pointer("/guami/plmnId")?)
    });
    let imsi = address.owner().strip_prefix("imsi-");
    for plmn in serving.chain(imsi.and_then(|digits| Some(digits.get(..5)?.into()))) {
        if commit
            .read()
            .get(&address.with_plmn(&plmn).key())?
            .is_none()
        {
            return Ok(plmn);
        }
    }
    Ok("000000".into())
}

/// The NotifyItem for a change as a consumer in `plmn` sees it, through the default PLMN.
fn item_in_plmn(
    commit: &Commit<'_, '_>,
    change: Change<'_>,
    plmn: Option<&str>,
    uri_of: impl Fn(&Address<'_>) -> String,
) -> Result<Option<String>, DataError> {
    let address = change.address;
    if !address.kind.is_per_plmn() {
        return Ok(notify_item(&uri_of(address), change.old, change.new));
    }
    if address.id() == DEFAULT_PLMN {
        let plmn: Cow<str> = match plmn {
            Some(plmn) => plmn.into(),
            None => stand_in_plmn(commit, address)?.into(),
        };
        let seen = address.with_plmn(&plmn);
        let is_shadowed = commit.read().get(&seen.key())?.is_some();
        return Ok(notify_item(&uri_of(&seen), change.old, change.new).filter(|_| !is_shadowed));
    }
    if plmn.is_some_and(|plmn| plmn != address.id()) {
        return Ok(None);
    }
    let default = Document::get(commit.data, commit.read(), &address.with_plmn(DEFAULT_PLMN))?;
    let default = default.as_ref().map(Document::json);
    Ok(notify_item(
        &uri_of(address),
        change.old.or(default),
        change.new.or(default),
    ))
}

/// The NotifyItem for a change, if this URI covers it.
fn item_for(
    commit: &Commit<'_, '_>,
    subscription: &Subscription<'_>,
    monitored: &Monitored,
    change: Change<'_>,
) -> Result<Option<String>, DataError> {
    let address = change.address;
    let Some(scope) = monitored.scope(address.kind) else {
        return Ok(None);
    };
    let is_covered = match address.kind {
        Kind::AmData if monitored.is_identity_data() => {
            let [old, new] = [change.old, change.new].map(|am_data| am_data?.get("gpsis"));
            scope.owner() == address.owner() && differ(old, new)
        }
        kind if kind.is_per_plmn() => scope
            .variables
            .first()
            .is_none_or(|ue| ue == address.owner()),
        _ => address.variables.starts_with(&scope.variables),
    };
    if !is_covered {
        return Ok(None);
    }
    let served = serving_plmn(subscription).filter(|_| address.id() == DEFAULT_PLMN);
    let plmn = scope
        .variables
        .get(1)
        .map(|plmn| &**plmn)
        .or(served.as_deref());
    item_in_plmn(commit, change, plmn, |address| monitored.uri_of(address))
}

pub(super) fn body(
    node: &'static Node,
    commit: &Commit<'_, '_>,
    subscription: &Subscription<'_>,
    change: Change<'_>,
) -> Result<Option<String>, DataError> {
    let mut items = Array::with_capacity(MESSAGE_BYTES);
    let mut seen = Vec::new();
    let mut ue_id = None;
    for monitored in subscription.monitored() {
        let Some(item) = item_for(commit, subscription, &monitored, change)? else {
            continue;
        };
        // Several URIs may cover one document; it is told once, or once for each PLMN.
        let is_per_plmn = change.address.kind.is_per_plmn();
        let resource = is_per_plmn
            .then(|| Monitored::parse(&Json::new(&item).str_at("resourceId")?))
            .flatten();
        let resource =
            resource.map(|resource| resource.with_supis(&subscription.note).canonical_path());
        if !seen.contains(&resource) {
            seen.push(resource);
            items.raw(&item);
            ue_id = ue_id.or_else(|| monitored.ue_id(change.address).map(String::from));
        }
        if !is_per_plmn {
            break;
        }
    }
    if items.is_empty() {
        return Ok(None);
    }
    let mut body = Object::with_capacity(MESSAGE_BYTES);
    // For a stateless UDM, which keeps nothing of the subscription itself (TS 29.504 §5.2.2.8.3).
    if let Some(original) = subscription.members.original_callback {
        body.raw("originalCallbackReference", &array_of(original.text()));
    }
    if let Some(ue_id) = ue_id {
        body.string("ueId", &ue_id);
    }
    body.raw("notifyItems", &items.finish());
    if let Some(sdm_subscription) = subscription.members.sdm_subscription {
        body.raw("sdmSubscription", sdm_subscription.text());
    }
    if let Some(references) = subscription.members.additional_data_refs {
        let additional = additional_data(node, commit, subscription, references, change)?;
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
    change: Change<'_>,
) -> Result<Object, DataError> {
    let mut uris = Vec::new();
    for reference in references.items() {
        let triggers = reference.items_at("monitoredResourceUris");
        for monitored in triggers.filter_map(|uri| subscription.parse_uri(uri)) {
            let is_triggered = match change.address.kind.is_per_plmn() {
                true => item_for(commit, subscription, &monitored, change)?.is_some(),
                false => monitored.covers(change.address),
            };
            if is_triggered {
                uris.extend(
                    reference
                        .items_at("additionalDataUris")
                        .filter_map(Json::as_str),
                );
                break;
            }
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
        let target = resource
            .map(|resource| format!("{}/{}", Api::DataRepository.root(), resource.target()));
        if let Some(text) = target.and_then(|target| representation(node, &target, &reader)) {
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

/// Tells the implicitly subscribed UDM of provisioning (TS 29.504 §5.2.2.6.1).
pub(super) fn notify_implicit_udm(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    change: Change<'_>,
) -> Result<(), Problem> {
    let address = change.address;
    if author.origin != Origin::Admin
        || author.deletes_subscriber
        || author.node.implicit_udms.is_empty()
        || !PROVISIONED.iter().any(|(.., kind)| *kind == address.kind)
    {
        return Ok(());
    }
    // New data of a UE that no AMF serves concerns nobody, and an import brings millions.
    if change.old.is_none() && registrations(commit, address.owner())?.is_empty() {
        return Ok(());
    }
    let item = item_in_plmn(commit, change, None, |address| {
        absolute_uri(author.node, address)
    })?;
    post_to_implicit_udm(commit, author, address.owner(), item.into_iter().collect())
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
