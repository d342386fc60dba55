//! Taking a subscription in: its checks, its id and its expiry.

use super::interest;
use super::monitored::Monitored;
use super::subscription::{callback_attribute, expiry_of, monitors_uris};
use crate::base::contract::Cause;
use crate::base::data::{Commit, Reader, Timestamp};
use crate::base::json::{Json, quote};
use crate::base::message::{Features, Origin, Problem};
use crate::base::node::Node;
use crate::functions::nudr::change::{self, Author};
use crate::functions::nudr::features;
use crate::functions::nudr::model::{
    Address, Document, Kind, Note, StoredDocument, is_gpsi, resolve_ue, supis_of,
};
use crate::functions::nudr::read::unknown_gpsi;

/// Every monitored URI is read again for each change that the subscription may cover.
const MONITORED_URIS_MAX: usize = 1024;
/// Each fragment is looked up in every changed document.
const FRAGMENTS_MAX: usize = 1024;
/// Bounds the filters, which are also read again for each change.
const SUBSCRIPTION_BYTES_MAX: usize = 256 << 10;
/// A granted expiry is up to a tenth of the lifetime early, and never more than an hour.
const SPREAD_DIVISOR: u64 = 10;
const SPREAD_MICROS_MAX: u64 = 3_600_000_000;

/// Checks a subscription, and returns it as it is stored, with its note.
pub fn admit(
    author: &Author,
    reader: &Reader<'_>,
    address: &Address<'_>,
    mut text: String,
    api_root: &str,
) -> Result<(String, Note), Problem> {
    let kind = address.kind;
    // Reports belong in the response only.
    for report in ["report", "immReports", "amInfluEntries"] {
        text = Json::new(&text).without(report);
    }
    if text.len() > SUBSCRIPTION_BYTES_MAX {
        let detail = format!("a subscription may have at most {SUBSCRIPTION_BYTES_MAX} bytes");
        return Err(Problem::new(Cause::MaxJsonSizeExceeded, detail));
    }
    let subscription = Json::new(&text);
    let callback = callback_attribute(kind);
    let policy = &author.node.callback_policy;
    policy
        .check_uri(&subscription.str_at(callback).unwrap_or_default())
        .map_err(|reason| {
            Problem::invalid(
                Cause::MandatoryIeIncorrect,
                &format!("/{callback}"),
                &reason,
            )
        })?;
    let mut filters = subscription
        .items_at("dataFilters")
        .filter(|_| kind == Kind::ApplicationSubscription);
    if let Some(index) = filters.position(|filter| interest::kind_of(filter).is_none()) {
        let pointer = format!("/dataFilters/{index}/dataInd");
        return Err(Problem::invalid(
            Cause::MandatoryIeIncorrect,
            &pointer,
            "names no collection",
        ));
    }
    drop(filters);
    check_fragments(subscription)?;
    let mut note = Note::default();
    if monitors_uris(kind) {
        let monitored = check_monitored(author, reader, address, subscription)?;
        let own_ue = subscription.str_at("ueId");
        let ues = monitored
            .iter()
            .filter_map(Monitored::supi)
            .chain(own_ue.as_deref());
        for gpsi in ues.filter(|ue| is_gpsi(ue)) {
            match supis_of(reader, gpsi)?.into_iter().next() {
                Some(supi) => drop(note.supis.insert(gpsi.into(), supi)),
                // Exposure data may be kept under a GPSI, and an export may outlive one.
                None if kind == Kind::ExposureSubscription || author.origin == Origin::Admin => {}
                // A subscription waits for the next holder of a GPSI that was given up.
                None if is_stored(reader, address)? => {}
                None => return Err(unknown_gpsi()),
            }
        }
    } else {
        note.api_root = api_root.into();
    }
    Ok((
        features::answer_offer(kind, subscription).unwrap_or(text),
        note,
    ))
}

fn is_stored(reader: &Reader<'_>, address: &Address<'_>) -> Result<bool, Problem> {
    Ok(reader
        .shard_of(address.owner())?
        .get(&address.key())?
        .is_some())
}

fn is_monitored_already(
    reader: &Reader<'_>,
    address: &Address<'_>,
    uri: Json<'_>,
) -> Result<bool, Problem> {
    let stored = Document::get(reader.data, reader.shard_of(address.owner())?, address)?;
    Ok(stored.is_some_and(|stored| {
        let mut uris = stored.json().items_at("monitoredResourceUris");
        uris.any(|known| known.same_value(uri))
    }))
}

fn check_fragments(subscription: Json<'_>) -> Result<(), Problem> {
    for member in ["monResItems", "excludedResItems"] {
        let resources = subscription.items_at(member);
        if resources
            .flat_map(|resource| resource.items_at("items"))
            .count()
            > FRAGMENTS_MAX
        {
            let reason = format!("may list at most {FRAGMENTS_MAX} items");
            return Err(Problem::invalid(
                Cause::OptionalIeIncorrect,
                &format!("/{member}"),
                &reason,
            ));
        }
    }
    Ok(())
}

fn check_monitored(
    author: &Author,
    reader: &Reader<'_>,
    address: &Address<'_>,
    subscription: Json<'_>,
) -> Result<Vec<Monitored>, Problem> {
    let kind = address.kind;
    let uris = subscription.items_at("monitoredResourceUris").enumerate();
    uris.map(|(index, uri)| {
        let pointer = format!("/monitoredResourceUris/{index}");
        if index == MONITORED_URIS_MAX {
            let reason = format!("is past the limit of {MONITORED_URIS_MAX} monitored URIs");
            return Err(Problem::invalid(
                Cause::MandatoryIeIncorrect,
                &pointer,
                &reason,
            ));
        }
        let monitored = uri.as_str().and_then(|uri| Monitored::parse(&uri));
        let supported = monitored.filter(|resource| {
            resource.data_set() == kind.data_set() && resource.scopes().next().is_some()
        });
        let unsupported =
            |reason| Problem::invalid(Cause::UnsupportedMonitoredUri, &pointer, reason);
        let monitored = supported.ok_or_else(|| {
            unsupported("names no resource of this data set that can be monitored")
        })?;
        // An earlier release took any query. Its subscriptions can still be imported and renewed.
        if !monitored.query().is_empty()
            && author.origin == Origin::Sbi
            && monitored.get(author.node, Features::default()).is_none()
            && !is_monitored_already(reader, address, uri)?
        {
            return Err(unsupported("has a query that no GET of this path accepts"));
        }
        Ok(monitored)
    })
    .collect()
}

/// A random id. That of a subscription for one UE falls on the UE's shard, so that it is stored,
/// watched and replaced within one commit.
pub fn allocate_id(
    reader: &Reader<'_>,
    kind: Kind,
    subscription: Json<'_>,
) -> Result<String, Problem> {
    let first_uri = subscription
        .items_at("monitoredResourceUris")
        .find_map(Json::as_str);
    let first_ue =
        first_uri.and_then(|uri| Some(Monitored::parse(&uri)?.supi()?.to_owned().into()));
    let mut ue = subscription
        .str_at("ueId")
        .or(first_ue)
        .filter(|_| kind.is_subscription());
    if let Some(ue) = &mut ue {
        resolve_ue(reader, ue)?;
    }
    let home = ue.map(|ue| reader.data.shard_of(&ue));
    let mut number = uuid::Uuid::new_v4().as_u128();
    loop {
        let id = format!("{number:032x}");
        if home.is_none_or(|home| reader.data.shard_of(&id) == home) {
            return Ok(id);
        }
        number = number.wrapping_add(1);
    }
}

/// The subscription with the expiry that is granted, if that is not the one it has. Expiries are
/// no later than asked, and spread so that they do not come together (TS 29.504 §5.2.2.6.2).
pub fn grant_expiry(
    author: &Author,
    now: Timestamp,
    new: Json<'_>,
    old: Option<Json<'_>>,
) -> Result<Option<String>, Problem> {
    let asked = expiry_of(new);
    if author.origin == Origin::Admin || old.is_some_and(|old| expiry_of(old) == asked) {
        return Ok(None);
    }
    if asked.is_some_and(|asked| asked <= now) {
        return Err(Problem::invalid(
            Cause::OptionalIeIncorrect,
            "/expiry",
            "is in the past",
        ));
    }
    let longest = author.node.settings.nudr.subscription_max_lifetime;
    let longest = longest.map(|seconds| Timestamp(now.0 + seconds as u64 * 1_000_000));
    let Some(latest) = asked.into_iter().chain(longest).min() else {
        return Ok(None);
    };
    let spread = ((latest.0 - now.0) / SPREAD_DIVISOR).min(SPREAD_MICROS_MAX);
    let granted = Timestamp((latest.0 - fastrand::u64(..=spread)) / 1000 * 1000);
    Ok(Some(new.with("expiry", &quote(&granted.to_rfc3339()))))
}

/// Removes the subscription under `key`, whose expiry has come.
pub fn expire_subscription(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    key: &[u8],
) -> Result<(), Problem> {
    let Some(stored) = commit.read().get(key)? else {
        return Ok(());
    };
    let stored = StoredDocument::decode(commit.data, key, stored)?.into_owned();
    change::remove(
        commit,
        &Author::operator(node),
        &stored.address,
        &stored.document,
    )
}
