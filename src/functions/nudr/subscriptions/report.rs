//! Immediate reports: the monitored data as it stands, in the answer to a subscription.

use std::collections::{BTreeMap, BTreeSet};

use super::interest::interests;
use super::messages;
use super::subscription::Subscription;
use crate::base::contract::Query;
use crate::base::data::Reader;
use crate::base::json::{Array, Json};
use crate::base::message::{Answer, Problem};
use crate::base::node::{Node, Work, Write};
use crate::functions::nudr::change::Change;
use crate::functions::nudr::draft::Draft;
use crate::functions::nudr::filters::Narrowing;
use crate::functions::nudr::model::{
    Address, DEFAULT_PLMN, Document, Kind, Search, StoredDocument,
};
use crate::functions::nudr::views::collections::{answer_too_large, search_in_full};
use crate::functions::nudr::views::data_sets::{Assembly, PROVISIONED};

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
            let change = Change {
                address: &address,
                old: None,
                new: Some(document.json()),
            };
            for item in messages::items(node, &subscription, change, messages::Use::Report) {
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
        for scope in monitored
            .scopes()
            .filter(|scope| scanned.insert(scope.key()))
        {
            if !scope.variables.is_empty() {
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

/// TS 29.505 `ImmediateReport`: one UE's provisioned data sets, or else shared data.
fn subscription_data(
    node: &Node,
    reader: &Reader<'_>,
    subscription: &Subscription<'_>,
) -> Result<Option<String>, Problem> {
    let monitored: Vec<_> = subscription.monitored().collect();
    if let Some(supi) = monitored.iter().find_map(|monitored| monitored.supi()) {
        let no_filters = Query::default();
        let mut assembly = Assembly::new(reader, Narrowing::new(&no_filters, reader), supi)?;
        let served = messages::serving_plmn(subscription);
        for row in PROVISIONED {
            let mut scopes = monitored
                .iter()
                .filter(|resource| !resource.is_identity_data())
                .filter_map(|resource| resource.scope(row.2));
            let Some(scope) = scopes.find(|scope| scope.owner() == supi) else {
                continue;
            };
            let stored = StoredDocument::under(reader.data, reader.shard_of(supi)?, &scope.key())?;
            let any_stored = stored.last().map(|stored| stored.address.id());
            let plmn = scope
                .variables
                .get(1)
                .map(|plmn| &**plmn)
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
