//! What follows when a UE gains or loses a GPSI.
//!
//! A subscription by GPSI has its watches with the UE that has the GPSI, as its note says, or with
//! the GPSI itself while nobody has it. That UE's own commits tell it of a loss, since only they
//! know the old answer. A follow-up on the subscription's shard tells it the rest, and moves its
//! watches.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::comparison::tell_changes_since;
use super::follow_up::FollowUp;
use super::resource::Resources;
use super::subscription::Subscription;
use super::watch::watchers_of_owner;
use crate::base::data::{Commit, DataError, Key, Reader, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::change::{self, Author, Change};
use crate::functions::nudr::model::{
    Note, StoredDocument, assume_supis, gpsi_list_name, gpsis_of, supis_of,
};

/// A GPSI that one of a UE's documents begins or ceases to list.
pub struct GpsiChange {
    pub gpsi: String,
    /// Who had it before, lowest first.
    pub supis: Vec<String>,
}

impl GpsiChange {
    /// To be called before the document is written.
    pub fn all_of(commit: &Commit<'_, '_>, change: Change<'_>) -> Result<Vec<Self>, DataError> {
        if gpsi_list_name(change.address.kind).is_none() {
            return Ok(Vec::new());
        }
        let [old, new] = [change.old, change.new].map(|document| {
            let gpsis = document
                .into_iter()
                .flat_map(|document| gpsis_of(change.address.kind, document));
            let mut set = BTreeSet::new();
            set.extend(gpsis);
            set
        });
        if old == new {
            return Ok(Vec::new());
        }
        let reader = commit.reader();
        old.symmetric_difference(&new)
            .map(|gpsi| {
                Ok(Self {
                    gpsi: gpsi.to_string(),
                    supis: supis_of(&reader, gpsi)?,
                })
            })
            .collect()
    }

    /// To be called after the document of `supi` is written.
    pub fn follow(
        &self,
        commit: &mut Commit<'_, '_>,
        author: &Author,
        supi: &str,
    ) -> Result<(), Problem> {
        if self.supis.is_empty() {
            self.take_over_exposure_data(commit, author, supi)?;
        }
        let gpsi = &self.gpsi;
        let watched = self.supis.first().unwrap_or(gpsi);
        let watchers = watchers_of_owner(&commit.reader(), watched)?;
        if watchers.is_empty() {
            return Ok(());
        }
        let supis = supis_of(&commit.reader(), gpsi)?;
        for (key, stored) in watchers.iter().filter(|_| supis != self.supis) {
            let subscription = Subscription::new(&stored.address, &stored.document)?;
            if !subscription.names_gpsi(gpsi) {
                continue;
            }
            let bound = subscription.note.supis.get(gpsi);
            let is_told = bound.is_some_and(|bound| bound == supi);
            let rebinding = Rebinding {
                subscription: key.to_vec(),
                gpsi: gpsi.clone(),
                bound: bound.cloned(),
                outdated: Some(self.supis.clone()),
                told: if is_told { &supis } else { &self.supis }.clone(),
            };
            let home = stored.address.shard(commit.data);
            FollowUp::Gpsi(rebinding).schedule(author.node, commit, home);
        }
        Ok(())
    }

    /// What was written under the GPSI while nobody had it is now the UE's, unless that has its own.
    fn take_over_exposure_data(
        &self,
        commit: &mut Commit<'_, '_>,
        author: &Author,
        supi: &str,
    ) -> Result<(), Problem> {
        let prefix = Key::of_ue(Space::EXPOSURE, &self.gpsi);
        let documents: Vec<_> = {
            let reader = commit.reader();
            let stored = StoredDocument::under(commit.data, reader.shard_of(&self.gpsi)?, &prefix)?;
            stored.into_iter().map(StoredDocument::into_owned).collect()
        };
        for StoredDocument { address, document } in documents {
            commit.delete_on(address.shard(commit.data), &address.key());
            let address = address.with_owner(supi);
            if change::current(commit, &address)?.is_none() {
                let note = Note::default().encode(&address);
                change::store(commit, author, &address, None, &document.text, &note)?;
            }
        }
        Ok(())
    }
}

/// Brings one subscription up to date with who has a GPSI.
#[derive(Serialize, Deserialize)]
pub struct Rebinding {
    subscription: Vec<u8>,
    gpsi: String,
    /// The SUPI in the subscription's note when this was scheduled.
    bound: Option<String>,
    /// Who had the GPSI in the answers that the subscription knows.
    told: Vec<String>,
    /// Who had it before the change that this follows.
    outdated: Option<Vec<String>>,
}

impl Rebinding {
    pub fn is_visible(&self, reader: &Reader<'_>) -> Result<bool, DataError> {
        Ok(Some(supis_of(reader, &self.gpsi)?) != self.outdated)
    }

    pub fn run(self, node: &'static Node, commit: &mut Commit<'_, '_>) -> Result<(), Problem> {
        let Some(stored) = commit.read().get(&self.subscription)? else {
            return Ok(());
        };
        let stored = StoredDocument::decode(commit.data, &self.subscription, stored)?.into_owned();
        let subscription = Subscription::new(&stored.address, &stored.document)?;
        let supis = supis_of(&commit.reader(), &self.gpsi)?;
        let bound = subscription.note.supis.get(&self.gpsi);
        // A UE that has got the GPSI back has told the subscription in its own commit.
        let is_back = bound.is_some() && supis.first() == bound && self.told.first() != bound;
        if bound == self.bound.as_ref() && supis != self.told && !is_back {
            self.tell(node, commit, &subscription, &supis)?;
        }
        if supis.first() == bound || !subscription.names_gpsi(&self.gpsi) {
            return Ok(());
        }
        let mut note = subscription.note.clone();
        note.supis.remove(&self.gpsi);
        note.supis
            .extend(supis.first().map(|supi| (self.gpsi.clone(), supi.clone())));
        let StoredDocument { address, document } = &stored;
        let note = note.encode(address);
        let author = Author::operator(node);
        change::store(
            commit,
            &author,
            address,
            Some(document),
            &document.text,
            &note,
        )?;
        // The GPSI may move again before the new watches are in place, where that would find them.
        let again = Self {
            bound: supis.first().cloned(),
            told: supis,
            outdated: None,
            ..self
        };
        FollowUp::Gpsi(again).schedule(node, commit, commit.shard());
        Ok(())
    }

    fn tell(
        &self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
        subscription: &Subscription<'_>,
        supis: &[String],
    ) -> Result<(), Problem> {
        let gpsi = &self.gpsi;
        let owners = [&self.told[..], supis].map(|supis| &**supis.first().unwrap_or(gpsi));
        let reader = commit.reader();
        let earlier = assume_supis(&reader, gpsi, &self.told)?;
        let mut resources = Resources::new(node, &reader, subscription);
        for uri in subscription.monitored() {
            if uri.named_ue() == Some(gpsi) {
                resources.add_all(uri, &owners)?;
            }
        }
        let resources = resources.finish();
        drop(reader);
        let key = &self.subscription;
        tell_changes_since(node, commit, key, subscription, &resources, &earlier)
    }
}
