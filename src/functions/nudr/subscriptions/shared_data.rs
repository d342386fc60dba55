//! Telling the subscriptions of UEs that shared data, which their answers rest on, has changed.
//!
//! Nothing lists who uses a piece of shared data, so each shard goes through its watches.

use serde::{Deserialize, Serialize};

use super::comparison::tell_changes_since;
use super::follow_up::FollowUp;
use super::resource::Resources;
use super::subscription::Subscription;
use super::watch::{owner_watches, watcher};
use crate::base::data::{Assumed, Commit, DataError, Key, Reader, Space, Value};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::change::Change;
use crate::functions::nudr::model::{Address, Document, Kind, StoredDocument};
use crate::functions::nudr::patch::differ;

/// The members of shared data that a GET of a UE's data reads.
const READ_MEMBERS: [&str; 4] = [
    "sharedSmSubsData",
    "sharedDnnConfigurations",
    "sharedTraceData",
    "treatmentInstructions",
];
/// The documents whose ids of shared data a GET follows.
const USERS: [Kind; 2] = [Kind::SmData, Kind::TraceData];
/// These keep one commit from holding up the worker that owns the shard.
const WATCHES_PER_COMMIT_MAX: usize = 2048;
const USERS_PER_COMMIT_MAX: usize = 256;

#[derive(Serialize, Deserialize)]
pub struct SharedDataChange {
    id: String,
    old: Option<String>,
    /// The key of the first watch that is still to be looked at.
    next_watch: Vec<u8>,
}

/// Has every shard tell its subscriptions, if the change can alter what a UE's data reads as.
pub fn follow(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    change: Change<'_>,
) -> Result<(), DataError> {
    let has_changed = |member: &&str| {
        let [old, new] = [change.old, change.new].map(|shared| shared?.get(member));
        differ(old, new)
    };
    if change.address.kind != Kind::SharedData || !READ_MEMBERS.iter().any(has_changed) {
        return Ok(());
    }
    let follow_up = FollowUp::SharedData(SharedDataChange {
        id: change.address.id().into(),
        old: change.old.map(|old| old.text().into()),
        next_watch: Vec::new(),
    });
    for shard in node.data.store.shards() {
        let is_watched = owner_watches(commit.reader().shard(shard)?, &[])
            .next()
            .is_some();
        if is_watched {
            follow_up.schedule(node, commit, shard);
        }
    }
    Ok(())
}

impl SharedDataChange {
    pub fn is_visible(&self, reader: &Reader<'_>) -> Result<bool, DataError> {
        let address = Address::new(Kind::SharedData, &[&self.id]);
        let current = Document::get(reader.data, reader.shard_of(&self.id)?, &address)?;
        Ok(current.as_ref().map(|current| &*current.text) != self.old.as_deref())
    }

    /// Tells the next subscriptions on the commit's shard, and returns what is left to do.
    pub fn tell_some(
        mut self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
    ) -> Result<Option<Self>, Problem> {
        let old = self.old.as_ref();
        let old = old.map(|old| Value::new(commit.now(), old.as_bytes()).encode());
        let earlier = Assumed::from([(Address::new(Kind::SharedData, &[&self.id]).key(), old)]);
        let (users, mut next_watch) = self.next_users(commit)?;
        for user in users {
            if commit.is_large() {
                next_watch = Some(user.watch);
                break;
            }
            let Some((key, stored)) = watcher(commit.data, commit.read(), &user.subscription)?
            else {
                continue;
            };
            let subscription = Subscription::new(&stored.address, &stored.document)?;
            let reader = commit.reader();
            let mut resources = Resources::new(node, &reader, &subscription);
            for uri in subscription.monitored() {
                for address in &user.documents {
                    resources.add(uri.clone(), address.clone())?;
                }
            }
            let resources = resources.finish();
            drop(reader);
            tell_changes_since(node, commit, &key, &subscription, &resources, &earlier)?;
        }
        Ok(next_watch.map(|key| {
            self.next_watch = key.to_vec();
            self
        }))
    }

    /// The next watches on documents that may use the shared data, and where to go on.
    fn next_users(&self, commit: &Commit<'_, '_>) -> Result<(Vec<User>, Option<Key>), DataError> {
        let mut users = Vec::new();
        for (count, watch) in owner_watches(commit.read(), &self.next_watch).enumerate() {
            let watch = watch?;
            if count == WATCHES_PER_COMMIT_MAX || users.len() == USERS_PER_COMMIT_MAX {
                return Ok((users, Some(watch.key.into())));
            }
            let mut documents = Vec::new();
            for kind in USERS.iter().filter(|kind| watch.kinds & kind.bit() != 0) {
                let prefix = Key::new(Space::PROVISIONED)
                    .bytes(watch.owner)
                    .byte(*kind as u8);
                let stored = StoredDocument::under(commit.data, commit.read(), &prefix)?;
                let using = stored.into_iter().filter(may_use_shared_data);
                documents.extend(using.map(|stored| stored.address));
            }
            if !documents.is_empty() {
                users.push(User {
                    watch: watch.key.into(),
                    subscription: watch.subscription.into(),
                    documents,
                });
            }
        }
        Ok((users, None))
    }
}

/// A subscription to a UE whose documents name shared data.
struct User {
    watch: Key,
    subscription: Key,
    documents: Vec<Address<'static>>,
}

/// Shared data may name further shared data, so any id counts. Trace data may be just an id.
fn may_use_shared_data(stored: &StoredDocument<'_>) -> bool {
    let text = &stored.document.text;
    text.starts_with('"')
        || text.contains("sharedSmSubsDataIds")
        || text.contains("DnnConfigurationsId")
}
