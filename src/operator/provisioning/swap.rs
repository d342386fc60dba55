//! Puts another card in a subscriber's place.
//!
//! The cards may be on different shards, so it takes three commits, each of which can be repeated:
//!
//! 1. The old card is suspended and gives up its GPSIs, which its suspension records.
//! 2. The new card gets them, with the old one's provisioned documents, profile and own settings.
//! 3. The old card loses its own settings, and its suspension records that the swap is done.

use std::sync::{Arc, Mutex, PoisonError};

use nudra_storage::Read;

use super::documents::Documents;
use super::notes::Notes;
use super::own::Own;
use super::subscribers::not_found;
use super::suspension::{self, Suspension};
use super::{edit, profiles};
use crate::base::contract::Cause;
use crate::base::data::{Commit, Data, DataError, Key, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::{StoredDocument, supis_of, user_exists};
use crate::functions::nudr::{self, Author};

/// Two swaps that share a card must not mix their steps.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

struct Swap {
    node: &'static Node,
    old: String,
    new: String,
}

/// What the new card gets.
struct Subscription {
    documents: Documents,
    /// The provisioned documents that `documents` does not hold.
    others: Vec<StoredDocument<'static>>,
    profile: Option<String>,
    own: Own,
}

fn conflict(detail: String) -> Problem {
    Problem::new(Cause::Conflict, detail)
}

pub fn swap(node: &'static Node, old: &str, new: &str, notes: &mut Notes) -> Result<(), Problem> {
    let _running = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let swap = Swap {
        node,
        old: old.into(),
        new: new.into(),
    };
    if swap.is_done()? {
        notes.add("this swap was done before", format_args!("{old} to {new}"));
        return Ok(());
    }
    let [from, to] = [old, new].map(|supi| node.data.shard_of(supi));
    let swap = Arc::new(swap);

    let step = swap.clone();
    let (mut subscription, gpsis) = node.data.write(from, move |commit| step.release(commit))?;
    let mut kept = Vec::new();
    for gpsi in gpsis {
        match swap.other_holder(&gpsi)? {
            Some(other) => notes.add(
                "a number went to another subscriber while the swap was cut off, and stays there",
                format_args!("{gpsi} ({other})"),
            ),
            None => kept.push(gpsi),
        }
    }
    // A card that brings no number leaves the new one its own.
    let earlier = Documents::read(&node.data, node.data.reader().shard(to)?, new)?.gpsis();
    if kept.is_empty() {
        kept.clone_from(&earlier);
    }
    subscription.documents.set_gpsis(&kept, |_| false);

    let step = swap.clone();
    node.data
        .write(to, move |commit| step.take_over(commit, &subscription))?;
    for gpsi in earlier.iter().filter(|gpsi| !kept.contains(gpsi)) {
        notes.add("the new card no longer has the number that it had", gpsi);
    }
    notes.check_partition(node, new);
    notes.check_upgrade(node, old);
    node.data.write(from, move |commit| swap.finish(commit))
}

impl Swap {
    /// Fails if the swap cannot begin or go on.
    fn is_done(&self) -> Result<bool, Problem> {
        let Self { node, old, new } = self;
        let data = &node.data;
        let reader = data.reader();
        if old == new {
            return Err(Problem::invalid(
                Cause::MandatoryIeIncorrect,
                "/to",
                "must be another card",
            ));
        }
        let exists = |supi: &str| user_exists(reader.shard_of(supi)?, supi);
        let suspension = |supi: &str| {
            Suspension::load(data, reader.shard_of(supi)?, supi).map(Option::unwrap_or_default)
        };
        for supi in [old, new] {
            exists(supi)?.then_some(()).ok_or_else(|| not_found(supi))?;
        }
        suspension(new)?.require_no_swap(new)?;
        let suspension = suspension(old)?;
        match (&suspension.replaced_by, &suspension.moving_gpsis) {
            (Some(card), moving) if card == new => return Ok(moving.is_none()),
            (Some(card), None) => {
                return Err(conflict(format!(
                    "{old} was swapped for {card}, which now has its number"
                )));
            }
            (Some(card), _) if exists(card)? => suspension.require_no_swap(old)?,
            _ => {}
        }
        for gpsi in Documents::read(data, reader.shard_of(old)?, old)?.gpsis() {
            if let Some(other) = self.other_holder(&gpsi)? {
                return Err(conflict(format!(
                    "{other} has {gpsi} too; take it from one of them first"
                )));
            }
        }
        Ok(false)
    }

    fn other_holder(&self, gpsi: &str) -> Result<Option<String>, DataError> {
        let mut holders = supis_of(&self.node.data.reader(), gpsi)?.into_iter();
        Ok(holders.find(|holder| *holder != self.old && *holder != self.new))
    }

    fn release(&self, commit: &mut Commit<'_, '_>) -> Result<(Subscription, Vec<String>), Problem> {
        let old = &self.old;
        let data = commit.data;
        user_exists(commit.read(), old)?
            .then_some(())
            .ok_or_else(|| not_found(old))?;
        let mut documents = Documents::read(data, commit.read(), old)?;
        let suspension = Suspension::load(data, commit.read(), old)?.unwrap_or_default();
        let mut gpsis = suspension.moving_gpsis.unwrap_or_default();
        for gpsi in documents.gpsis() {
            if !gpsis.contains(&gpsi) {
                gpsis.push(gpsi);
            }
        }
        let suspension = Suspension {
            replaced_by: Some(self.new.clone()),
            moving_gpsis: Some(gpsis.clone()),
        };
        suspension.store(self.node, commit, old)?;
        documents.set_gpsis(&[], |_| false);
        documents.write(self.node, commit)?;

        let mut others = provisioned(data, commit.read(), old)?;
        others.retain(|stored| !Documents::holds(stored.address.kind));
        let subscription = Subscription {
            documents: documents.moved_to(&self.new),
            others,
            profile: profiles::chosen_by(data, commit.read(), old)?,
            own: Own::load(data, commit.read(), old)?,
        };
        Ok((subscription, gpsis))
    }

    fn take_over(
        &self,
        commit: &mut Commit<'_, '_>,
        subscription: &Subscription,
    ) -> Result<(), Problem> {
        let Self { node, new, .. } = self;
        let data = commit.data;
        user_exists(commit.read(), new)?
            .then_some(())
            .ok_or_else(|| not_found(new))?;
        let Subscription {
            documents,
            others,
            profile,
            own,
        } = subscription;
        for stored in provisioned(data, commit.read(), new)?.iter().rev() {
            let is_moved =
                |other: &StoredDocument<'_>| other.address.with_owner(new) == stored.address;
            if !documents.has(&stored.address) && !others.iter().any(is_moved) {
                nudr::remove(
                    commit,
                    &Author::operator(node),
                    &stored.address,
                    &stored.document,
                )?;
            }
        }
        documents.write(node, commit)?;
        for StoredDocument { address, document } in others {
            edit::put(node, commit, &address.with_owner(new), &document.text)?;
        }
        profiles::choose(commit, new, profile.as_deref())?;
        let mut own = own.clone();
        own.iccid = Own::load(data, commit.read(), new)?.iccid;
        own.store(commit, new)?;
        suspension::set(node, commit, new, false)
    }

    fn finish(&self, commit: &mut Commit<'_, '_>) -> Result<(), Problem> {
        let old = &self.old;
        if !user_exists(commit.read(), old)? {
            return Ok(());
        }
        let mut documents = Documents::read(commit.data, commit.read(), old)?;
        let mut own = Own::load(commit.data, commit.read(), old)?;
        let mut lifted = documents.clone();
        own.lift(&mut lifted);
        // Documents cannot be without a DNN, so a card that has only its own ones keeps them.
        if lifted.default_dnn().is_some() || documents.default_dnn().is_none() {
            documents = lifted;
        }
        documents.remove_addresses();
        documents.write(self.node, commit)?;
        own.only_iccid().store(commit, old)?;
        let done = Suspension {
            replaced_by: Some(self.new.clone()),
            moving_gpsis: None,
        };
        done.store(self.node, commit, old)
    }
}

fn provisioned(
    data: &Data,
    shard: &dyn Read,
    supi: &str,
) -> Result<Vec<StoredDocument<'static>>, DataError> {
    let stored = StoredDocument::under(data, shard, &Key::of_ue(Space::PROVISIONED, supi))?;
    Ok(stored.into_iter().map(StoredDocument::into_owned).collect())
}
