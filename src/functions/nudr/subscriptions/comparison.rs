//! Reads resources before and after a change, and has the differences told.

use std::borrow::Cow;
use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::gpsi_changes::GpsiChange;
use super::messages::{
    Update, notify_implicit_udm, read_for_implicit_udm, tell_by_filter, tell_updates,
};
use super::resource::{Resource, Resources};
use super::shared_data;
use super::subscription::{Subscription, monitors_uris};
use super::watch::watchers;
use crate::base::data::{Assumed, Commit, DataError};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::change::{Author, Change};
use crate::functions::nudr::model::Kind;
use crate::functions::nudr::suspension;
use crate::functions::nudr::views::identity::lists_gpsi;

/// A subscription that a write may concern, with what its consumer read before the write.
struct Comparison<'l> {
    key: &'l [u8],
    subscription: Subscription<'l>,
    resources: SmallVec<[Resource<'l>; 1]>,
    /// One for each resource.
    answers: SmallVec<[Option<Cow<'l, str>>; 1]>,
}

/// Makes a change with `write`, and stores in its commit a notification for each subscription
/// whose answers it alters.
pub fn write_and_notify(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    change: Change<'_>,
    write: impl FnOnce(&mut Commit<'_, '_>) -> Result<(), DataError>,
) -> Result<(), Problem> {
    let node = author.node;
    let gpsis = GpsiChange::all_of(commit, change)?;
    let for_udm = read_for_implicit_udm(commit, author, change)?;
    let watchers = watchers(commit, change, !gpsis.is_empty())?;
    let mut seen = change;
    if !watchers.is_empty() && suspension::withholds(commit.read(), change.address)? {
        seen.old = None;
        seen.new = None;
    }
    let mut comparisons = SmallVec::<[_; 1]>::new();
    for (key, stored) in &watchers {
        let subscription = Subscription::new(&stored.address, &stored.document)?;
        if !has_ended(commit, &subscription) && !author.mutes(stored.address.id()) {
            comparisons.push(Comparison::new(
                node,
                commit,
                key,
                subscription,
                seen,
                &gpsis,
            )?);
        }
    }
    write(commit)?;
    notify_implicit_udm(commit, author, change.address.owner(), &for_udm)?;
    for comparison in &mut comparisons {
        comparison.tell(node, commit, seen)?;
    }
    for gpsi in &gpsis {
        gpsi.follow(commit, author, change.address.owner())?;
    }
    Ok(shared_data::follow(node, commit, change)?)
}

/// Like [`write_and_notify`], for a write that leaves a UE's `documents` as they are, but changes
/// what consumers read of them.
pub fn write_and_compare(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    supi: &str,
    documents: &[Change<'_>],
    write: impl FnOnce(&mut Commit<'_, '_>),
) -> Result<(), Problem> {
    let node = author.node;
    let mut for_udm = Vec::new();
    let mut found = BTreeMap::new();
    for &document in documents {
        for_udm.extend(read_for_implicit_udm(commit, author, document)?);
        found.extend(watchers(commit, document, false)?);
    }
    // Several stored documents may answer for one serving PLMN.
    for_udm.sort_by_key(|(address, _)| address.key());
    for_udm.dedup();
    let mut earlier = Vec::new();
    for (key, stored) in &found {
        let subscription = Subscription::new(&stored.address, &stored.document)?;
        if has_ended(commit, &subscription) {
            continue;
        }
        let reader = commit.reader();
        let mut resources = Resources::new(node, &reader, &subscription);
        for uri in subscription.monitored() {
            for document in documents {
                resources.add(uri.clone(), document.address.clone())?;
            }
        }
        let resources = resources.finish();
        let answers = resources
            .iter()
            .map(|resource| resource.read(node, &subscription, &reader));
        let answers = answers.collect::<Result<Vec<_>, _>>()?;
        earlier.push((key, subscription, resources, answers));
    }
    write(commit);
    notify_implicit_udm(commit, author, supi, &for_udm)?;
    for (key, subscription, resources, answers) in earlier {
        let mut updates = Vec::new();
        for (resource, old) in resources.iter().zip(answers) {
            let new = resource.read(node, &subscription, &commit.reader())?;
            let [old, new] = [old, new].map(|text| text.map(Cow::Owned));
            updates.push(Update { resource, old, new });
        }
        tell_updates(node, commit, key, &subscription, &mut updates)?;
    }
    Ok(())
}

impl<'l> Comparison<'l> {
    fn new(
        node: &'static Node,
        commit: &Commit<'_, '_>,
        key: &'l [u8],
        subscription: Subscription<'l>,
        change: Change<'l>,
        gpsis: &[GpsiChange],
    ) -> Result<Self, Problem> {
        let address = change.address;
        let reader = commit.reader();
        let mut resources = Resources::new(node, &reader, &subscription);
        for uri in subscription.monitored() {
            let gpsi = uri.gpsi().filter(|_| uri.supi() == Some(address.owner()));
            if let Some(changed) = gpsis.iter().find(|changed| gpsi == Some(&changed.gpsi)) {
                let others = changed.supis.iter().map(String::as_str).take(2);
                let owners: Vec<_> = others.chain([address.owner()]).collect();
                resources.add_all(uri.clone(), &owners)?;
            } else if let Some(gpsi) = gpsi
                && !lists_gpsi(commit, address.owner(), gpsi)?
            {
                // The subscription has been told of the loss, and its watches are about to move.
                continue;
            } else if !gpsis.is_empty() && uri.names_document(Kind::GroupIdentifiers) {
                resources.add_all(uri.clone(), &[])?;
            }
            resources.add(uri, address.with_kind(address.kind))?;
        }
        let resources = resources.finish();
        let mut answers = SmallVec::new();
        for resource in &resources {
            answers.push(match resource.is_stored_at(address) {
                true => change.old.map(|old| old.text().into()),
                false => resource.read(node, &subscription, &reader)?.map(Cow::Owned),
            });
        }
        Ok(Self {
            key,
            subscription,
            resources,
            answers,
        })
    }

    fn tell(
        &mut self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
        change: Change<'_>,
    ) -> Result<(), Problem> {
        let subscription = &self.subscription;
        if !monitors_uris(subscription.kind()) {
            return tell_by_filter(node, commit, self.key, subscription, change);
        }
        let mut updates = SmallVec::<[_; 1]>::new();
        for (resource, old) in self.resources.iter().zip(&mut self.answers) {
            let new = match resource.is_stored_at(change.address) {
                true => change.new.map(|new| new.text().into()),
                false => resource
                    .read(node, subscription, &commit.reader())?
                    .map(Cow::Owned),
            };
            let old = old.take();
            updates.push(Update { resource, old, new });
        }
        tell_updates(node, commit, self.key, subscription, &mut updates)
    }
}

fn has_ended(commit: &Commit<'_, '_>, subscription: &Subscription<'_>) -> bool {
    let expiry = subscription.expiry();
    expiry.is_some_and(|expiry| expiry <= commit.now())
}

/// Tells a subscription how its resources differ from what they were with the `earlier` values.
pub fn tell_changes_since(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    key: &[u8],
    subscription: &Subscription<'_>,
    resources: &[Resource<'_>],
    earlier: &Assumed,
) -> Result<(), Problem> {
    if has_ended(commit, subscription) {
        return Ok(());
    }
    let mut updates = Vec::new();
    for resource in resources {
        let old = resource.read(node, subscription, &commit.reader_assuming(earlier))?;
        let new = resource.read(node, subscription, &commit.reader())?;
        updates.push(Update {
            resource,
            old: old.map(Cow::Owned),
            new: new.map(Cow::Owned),
        });
    }
    tell_updates(node, commit, key, subscription, &mut updates)
}
