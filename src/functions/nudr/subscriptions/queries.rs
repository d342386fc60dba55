//! Finding subscriptions: by a query, by their UE, and as rivals of a unique one.

use super::interest;
use super::monitored::Monitored;
use super::subscription::{Subscription, own_ue};
use crate::base::contract::{Cause, Query};
use crate::base::data::{Commit, DataError, Reader};
use crate::base::json::Json;
use crate::base::message::{Answer, Problem};
use crate::base::node::{Call, Work, Write};
use crate::functions::nudr::change::{self, Author};
use crate::functions::nudr::draft::Draft;
use crate::functions::nudr::model::slice::Snssai;
use crate::functions::nudr::model::{
    Address, Attribute, Kind, Note, Search, StoredDocument, Term, resolve_ue,
};
use crate::functions::nudr::provision::{by_shard, removals};
use crate::functions::nudr::views::collections::{attribute_of, validators_of};

pub fn of_ue<'r>(
    reader: &'r Reader<'_>,
    kind: Kind,
    supi: &str,
) -> Result<Vec<StoredDocument<'r>>, DataError> {
    Search::having(kind, [Term::new(Attribute::Supi, supi)]).all(reader)
}

/// Finds a UE's subscriptions by its SUPI or by a GPSI.
pub fn search_by_ue(reader: &Reader<'_>, kind: Kind, ue_id: &str) -> Result<Search, DataError> {
    let mut supi = ue_id.into();
    resolve_ue(reader, &mut supi)?;
    let gpsi = (supi != ue_id).then_some(ue_id);
    let ids = gpsi.into_iter().chain([&*supi]);
    Ok(Search::having(
        kind,
        ids.map(|id| Term::new(Attribute::Supi, id)),
    ))
}

pub fn search_by_query(
    reader: &Reader<'_>,
    kind: Kind,
    query: &Query,
) -> Result<Search, DataError> {
    let mut search = Search::of(kind);
    for name in query.names() {
        let value = query.get(name).unwrap_or(Json::NULL);
        match (name, attribute_of(name)) {
            ("ue-id", _) => {
                let of_ue = search_by_ue(reader, kind, &value.as_str().unwrap_or_default())?;
                search.criteria.0.extend(of_ue.criteria.0);
            }
            ("mon-resources", _) => {
                let mut paths = Vec::new();
                for mut monitored in query
                    .texts(name)
                    .iter()
                    .filter_map(|uri| Monitored::parse(uri))
                {
                    let mut note = Note::default();
                    if let Some(ue) = monitored.supi() {
                        let mut supi = ue.into();
                        resolve_ue(reader, &mut supi)?;
                        note.supis.insert(ue.into(), supi.into());
                    }
                    monitored = monitored.with_supis(&note);
                    paths.push(Term::new(
                        Attribute::MonitoredPath,
                        &monitored.canonical_path(),
                    ));
                }
                search.criteria.require(paths);
            }
            ("data-filter", _) => {
                search.criteria.0.extend(interest::listed(value).0);
                let data_ind = Term::each(Attribute::DataInd, value.get("dataInd"));
                search
                    .criteria
                    .require(data_ind.chain([Term::any(Attribute::DataInd)]));
            }
            (_, Some(attribute)) => search.criteria.require(Term::each(attribute, Some(value))),
            (_, None) => {}
        }
    }
    Ok(search)
}

/// TS 29.505 §5.2.20.3.3. What it selects by lies in each subscription's `sdmSubscription`.
pub fn delete_by_query<'s>(call: &Call<'_>, reader: &Reader<'_>) -> Result<Work<'s>, Problem> {
    let query = &call.query;
    let consumer = query
        .text("nf-instance-id")
        .filter(|_| !query.flag("delete-all-nfs"));
    if consumer.is_none() && !query.flag("delete-all-nfs") {
        let reason = "or delete-all-nfs=true must be given";
        return Err(Problem::invalid(
            Cause::MandatoryQueryParamMissing,
            "query nf-instance-id",
            reason,
        ));
    }
    let is_selected = |stored: &StoredDocument<'_>| {
        let sdm = stored
            .document
            .json()
            .get("sdmSubscription")
            .unwrap_or(Json::NULL);
        let is_consumers = |id: &str| {
            sdm.str_at("nfInstanceId")
                .is_some_and(|held| held.eq_ignore_ascii_case(id))
        };
        consumer.as_deref().is_none_or(is_consumers)
            && (!query.flag("implicit-unsubscribe-indication")
                || sdm.is_true("implicitUnsubscribe"))
    };
    let search = search_by_query(reader, Kind::DataSubscription, query)?;
    let found = search.all(reader)?;
    // The conditions are about the list that a GET with this `ue-id` gives.
    let preconditions = call.preconditions();
    preconditions.check_write(Some(validators_of(&found)))?;
    let selected = found
        .into_iter()
        .filter(is_selected)
        .map(|stored| stored.address);
    let mut writes = removals(
        &Author::of(call.node, call.request),
        by_shard(call.node, selected),
    );
    Ok(match writes.pop() {
        Some(mut first) => {
            let checked = Write::new(first.shard, move |commit| {
                if !preconditions.is_empty() {
                    let current = validators_of(&search.all(&commit.reader())?);
                    preconditions.check_write(Some(current))?;
                }
                (first.job)(commit)
            });
            super::conclude(call.node, checked, writes, None)
        }
        None => Answer::empty(204).into(),
    })
}

/// The subscriptions that concern this UE and nothing else.
pub fn only_for(reader: &Reader<'_>, supi: &str) -> Result<Vec<Address<'static>>, DataError> {
    let mut addresses = Vec::new();
    for kind in Kind::ALL.iter().filter(|kind| kind.is_subscription()) {
        for stored in of_ue(reader, *kind, supi)? {
            let subscription = Subscription::new(&stored.address, &stored.document)?;
            let mut supis = subscription.body.items_at("supis");
            let is_only_for_ue = match kind {
                Kind::InfluenceSubscription => {
                    supis.all(|listed| listed.as_str().is_some_and(|listed| listed == supi))
                }
                _ => subscription.own_ue().is_some(),
            };
            addresses.extend(is_only_for_ue.then(|| stored.address.clone()));
        }
    }
    Ok(addresses)
}

/// One for each consumer, DNN and slice (TS 29.505 §5.2.16.3.2).
fn is_same_sdm_subscription(new: Json<'_>, old: Json<'_>) -> bool {
    let same_text = |name| {
        let [new, old] = [new, old]
            .map(|subscription| subscription.str_at(name).map(|text| text.to_lowercase()));
        new == old
    };
    let same_slice = match (
        new.get("singleNssai").and_then(Snssai::of),
        old.get("singleNssai"),
    ) {
        (Some(new), Some(old)) => new.is(old),
        (new, old) => new.is_none() && old.is_none(),
    };
    same_text("nfInstanceId") && same_text("dnn") && same_slice
}

/// Whether a new subscription of the same UE replaces `old` (TS 29.505 §5.2.20.3.1).
fn replaces(kind: Kind, new: Json<'_>, old: Json<'_>) -> bool {
    const UNIQUE: &str = "uniqueSubscription";
    if kind == Kind::SdmSubscription {
        return is_same_sdm_subscription(new, old);
    }
    let new_sdm = new.get("sdmSubscription");
    let old_sdm = old.get("sdmSubscription");
    // The UDM's own subscription does not push out those that it holds for other functions.
    new.is_true(UNIQUE) && new.get("ueId").is_some() && (old_sdm.is_none() || old.is_true(UNIQUE))
        || new_sdm
            .zip(old_sdm)
            .is_some_and(|(new, old)| new.is_true(UNIQUE) && is_same_sdm_subscription(new, old))
}

/// The stored subscriptions that a unique one replaces.
fn rivals(reader: &Reader<'_>, draft: &Draft) -> Result<Vec<Address<'static>>, DataError> {
    let kind = draft.address.kind;
    let new = Json::new(&draft.text);
    let sdm = new.get("sdmSubscription").unwrap_or(Json::NULL);
    if !new.is_true("uniqueSubscription") && !sdm.is_true("uniqueSubscription") {
        return Ok(Vec::new());
    }
    let candidates = match (kind, own_ue(kind, new, &Note::default())) {
        (Kind::SdmSubscription, _) => {
            let ue = draft.address.owner();
            StoredDocument::under(
                reader.data,
                reader.shard_of(ue)?,
                &Address::new(kind, &[ue]).key(),
            )?
        }
        (Kind::DataSubscription, Some(ue)) => {
            let mut ue = ue.into();
            resolve_ue(reader, &mut ue)?;
            of_ue(reader, kind, &ue)?
        }
        (Kind::DataSubscription, None) => Search::having(
            kind,
            Term::each(Attribute::NfInstance, sdm.get("nfInstanceId")),
        )
        .all(reader)?,
        _ => Vec::new(),
    };
    let replaced = candidates
        .into_iter()
        .filter(|old| replaces(kind, new, old.document.json()));
    Ok(replaced.map(|old| old.address).collect())
}

/// Removes the rivals on the commit's own shard, where [`super::allocate_id`] puts them.
pub fn remove_rivals(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    draft: &Draft,
) -> Result<(), Problem> {
    let mut shards = by_shard(author.node, rivals(&commit.reader(), draft)?);
    let local = shards.remove(&commit.shard()).unwrap_or_default();
    local
        .iter()
        .try_for_each(|address| change::remove_if_stored(commit, author, address))
}

/// The writes that remove rivals on other shards, where an import or a restore can put them.
pub fn remove_distant_rivals(
    author: &Author,
    reader: &Reader<'_>,
    draft: &Draft,
) -> Result<Vec<Write>, Problem> {
    let mut shards = by_shard(author.node, rivals(reader, draft)?);
    shards.remove(&draft.address.shard(reader.data));
    Ok(removals(author, shards))
}
