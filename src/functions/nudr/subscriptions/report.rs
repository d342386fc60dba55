//! Immediate reports: the monitored data as it stands, in the answer to a subscription.

use std::collections::{BTreeMap, BTreeSet};

use super::interest::interests;
use super::messages::{self, Update, Use};
use super::monitored::Monitored;
use super::resource::{Resources, serving_plmn};
use super::subscription::{Subscription, monitors_uris};
use crate::base::contract::Query;
use crate::base::data::Reader;
use crate::base::json::{Array, Json};
use crate::base::message::{Answer, Problem};
use crate::base::node::{Node, Work, Write};
use crate::functions::nudr::change::Change;
use crate::functions::nudr::draft::Draft;
use crate::functions::nudr::features;
use crate::functions::nudr::filters::Narrowing;
use crate::functions::nudr::model::{
    Address, DEFAULT_PLMN, Document, Kind, Search, StoredDocument, is_suspended,
};
use crate::functions::nudr::views::collections::{answer_too_large, search_in_full};
use crate::functions::nudr::views::data_sets::{Assembly, PROVISIONED, is_named};

pub struct ImmediateReport {
    subscription: Address<'static>,
}

/// Runs `write`, then `others`, then adds the report: read after the subscription is stored, it
/// leaves no change that is neither reported nor notified.
pub fn conclude<'s>(
    node: &'static Node,
    write: Write,
    others: Vec<Write>,
    report: Option<ImmediateReport>,
) -> Work<'s> {
    if others.is_empty() && report.is_none() {
        return write.into();
    }
    Work::slow(move || {
        let answer = write.wait(node)?;
        others
            .into_iter()
            .try_for_each(|other| other.wait(node).map(drop))?;
        Ok(match report {
            Some(report) => report.add_to(node, answer),
            None => answer,
        })
    })
}

impl ImmediateReport {
    pub fn asked_for(draft: &Draft) -> Option<Self> {
        let body = Json::new(&draft.text);
        let is_asked = draft.address.kind.is_subscription()
            && (body.is_true("immediateReport") || body.is_true("immRep"));
        is_asked.then(|| Self {
            subscription: draft.address.clone(),
        })
    }

    /// The subscription is stored by now, so a report that cannot be made is only left out.
    fn add_to(&self, node: &'static Node, mut answer: Answer<'static>) -> Answer<'static> {
        match self.subscription_with_report(node) {
            Ok(Some(text)) if !answer.body.is_empty() => answer.body = text.into_bytes().into(),
            Ok(_) => {}
            Err(problem) => tracing::warn!(%problem, "an immediate report is left out"),
        }
        answer
    }

    fn subscription_with_report(&self, node: &'static Node) -> Result<Option<String>, Problem> {
        let reader = node.data.reader();
        let shard = reader.shard_of(self.subscription.owner())?;
        let Some(document) = Document::get(reader.data, shard, &self.subscription)? else {
            return Ok(None);
        };
        let subscription = Subscription::new(&self.subscription, &document)?;
        if subscription.kind() == Kind::DataSubscription {
            let report = subscription_data(node, &reader, &subscription)?;
            return Ok(report.map(|report| subscription.body.with("report", &report)));
        }
        let mut reports = Array::new();
        let mut am_influence = Array::new();
        for StoredDocument { address, document } in covered(node, &reader, &subscription)? {
            for item in report_items(node, &reader, &subscription, &address, document.json())? {
                reports.raw(&item);
            }
            if address.kind == Kind::AmInfluence {
                am_influence.raw(&document.text);
            }
        }
        let mut text = document.text.to_string();
        for (member, list) in [("immReports", reports), ("amInfluEntries", am_influence)] {
            if !list.is_empty() {
                text = Json::new(&text).with(member, &list.finish());
            }
        }
        Ok(Some(text))
    }
}

/// What a notification of this document's creation would hold.
fn report_items(
    node: &'static Node,
    reader: &Reader<'_>,
    subscription: &Subscription<'_>,
    address: &Address<'static>,
    document: Json<'_>,
) -> Result<Vec<String>, Problem> {
    if !monitors_uris(subscription.kind()) {
        let change = Change {
            address,
            old: None,
            new: Some(document),
        };
        let item = messages::application_item(node, subscription, change, Use::Report);
        return Ok(Vec::from_iter(item));
    }
    let mut resources = Resources::new(node, reader, subscription);
    for uri in subscription.monitored() {
        resources.add(uri, address.clone())?;
    }
    let mut items = Vec::new();
    for resource in &resources.finish() {
        let update = Update {
            resource,
            old: None,
            new: resource.read(node, subscription, reader)?.map(Into::into),
        };
        items.extend(messages::items_by_uri(subscription, &update));
    }
    Ok(items)
}

/// Every document that a subscription covers, but for a URI above all UEs: that would be the
/// whole store.
fn covered<'r>(
    node: &Node,
    reader: &'r Reader<'_>,
    subscription: &Subscription<'_>,
) -> Result<Vec<StoredDocument<'r>>, Problem> {
    let limit = node.settings.limits.max_answer_bytes;
    let mut documents = BTreeMap::new();
    let mut bytes = 0;
    let mut take = |found: Vec<StoredDocument<'r>>| {
        for stored in found {
            bytes += stored.document.text.len();
            documents.insert(stored.address.key(), stored);
        }
        // What several filters find counts each time, which bounds the work as well.
        (bytes <= limit)
            .then_some(())
            .ok_or_else(|| answer_too_large(limit))
    };
    let mut scanned = BTreeSet::new();
    for monitored in subscription.monitored() {
        let query = query_of(node, subscription, &monitored);
        for scope in monitored.scopes() {
            let search = Search::by_query(scope.kind, &query);
            if search.ids.is_some() {
                take(search_in_full(node, reader, &search)?)?;
            } else if !scanned.insert(scope.key()) {
                continue;
            } else if !scope.variables.is_empty() {
                let shard = reader.shard_of(scope.owner())?;
                take(StoredDocument::under(reader.data, shard, &scope.key())?)?;
            } else if !scope.kind.belongs_to_ue() {
                take(search_in_full(node, reader, &Search::of(scope.kind))?)?;
            }
        }
    }
    for interest in interests(subscription.kind(), subscription.body) {
        let search = Search {
            criteria: interest.criteria,
            ..Search::of(interest.kind)
        };
        take(search_in_full(node, reader, &search)?)?;
    }
    Ok(documents.into_values().collect())
}

fn query_of(node: &Node, subscription: &Subscription<'_>, uri: &Monitored) -> Query {
    let get = uri.get(node, subscription.features());
    get.map(|get| get.query).unwrap_or_default()
}

/// TS 29.505 `ImmediateReport`: one UE's provisioned data sets, or else shared data.
fn subscription_data(
    node: &Node,
    reader: &Reader<'_>,
    subscription: &Subscription<'_>,
) -> Result<Option<String>, Problem> {
    let with_query = |uri| (query_of(node, subscription, &uri), uri);
    let monitored: Vec<_> = subscription.monitored().map(with_query).collect();
    if let Some(supi) = monitored.iter().find_map(|(_, uri)| uri.supi())
        && !is_suspended(reader.shard_of(supi)?, supi)?
    {
        let narrowing = |query| {
            let features = features::of_query(query).unwrap_or(subscription.features());
            Narrowing::new(query, reader, features.has(features::SHARED_SM_DATA))
        };
        let mut assembly = Assembly::new(reader, narrowing(&monitored[0].0), supi)?;
        let served = serving_plmn(subscription);
        for row in PROVISIONED {
            let mut scopes = monitored
                .iter()
                .filter(|(query, uri)| {
                    !uri.is_identity_data() && is_named(&query.texts("dataset-names"), row)
                })
                .filter_map(|(query, uri)| Some((query, uri.scope(row.2)?)));
            let Some((query, scope)) = scopes.find(|(_, scope)| scope.owner() == supi) else {
                continue;
            };
            assembly.narrowing = narrowing(query);
            let asked = query.text("serving-plmn");
            let stored = StoredDocument::under(reader.data, reader.shard_of(supi)?, &scope.key())?;
            let any_stored = stored.last().map(|stored| stored.address.id());
            let plmn = scope
                .variables
                .get(1)
                .map(|plmn| &**plmn)
                .or(asked.as_deref())
                .or(served.as_deref());
            assembly.add(row, plmn.or(any_stored).or(Some(DEFAULT_PLMN)))?;
        }
        if let Some(data_sets) = assembly.into_object() {
            return Ok(Some(data_sets));
        }
    }
    let documents = covered(node, reader, subscription)?;
    let shared = documents
        .iter()
        .filter(|stored| stored.address.kind == Kind::SharedData);
    let shared: Array = shared.map(|stored| &stored.document.text).collect();
    Ok((!shared.is_empty()).then(|| shared.finish()))
}
