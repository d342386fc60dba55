//! The index by which a write finds the subscriptions that may want to hear of it.
//!
//! An entry is `topic | subscription key`, and its value the set of kinds that the
//! subscription covers there. A commit reads only its own shard, so every other shard with a watch
//! also has a copy of the subscription.

use std::collections::{BTreeMap, BTreeSet};

use nudra_storage::ShardId;
use smallvec::SmallVec;

use super::interest::interests;
use super::subscription::Subscription;
use crate::base::data::{Commit, Data, DataError, IndexEntry, Key, Placement, Space};
use crate::functions::nudr::change::{Change, value_of};
use crate::functions::nudr::model::{DataSet, Kind, StoredDocument, Term, terms_of};

fn copy_key(subscription: &[u8]) -> Key {
    Key::new(Space::WATCH).byte(0).bytes(subscription)
}

/// The documents of one owner. It is watched on that owner's shard.
pub fn owner_topic(owner: &str) -> Key {
    Key::new(Space::WATCH).byte(1).identity(owner)
}

/// All the documents of a kind. It is watched on every shard, as are terms.
fn kind_topic(kind: Kind) -> Key {
    Key::new(Space::KIND_WATCH).byte(kind as u8)
}

fn term_topic(kind: Kind, term: &Term) -> Key {
    term.append_to(Key::new(Space::WATCH).byte(2), kind)
}

impl Subscription<'_> {
    /// Its copies, its watches and its deadline.
    pub fn index_entries(&self, data: &Data) -> Vec<IndexEntry> {
        let key = self.address.key();
        let home = self.address.shard(data);
        let topics = self.topics(data);
        let others: BTreeSet<_> = topics
            .keys()
            .map(|(shard, _)| *shard)
            .filter(|shard| *shard != home)
            .collect();
        let copies = others.into_iter().map(|shard| IndexEntry {
            placement: Placement::On(shard),
            key: copy_key(&key),
            value: value_of(self.document).encode(),
        });
        let watches = topics
            .into_iter()
            .map(|((shard, topic), kinds)| IndexEntry {
                placement: Placement::On(shard),
                key: topic.bytes(&key),
                value: kinds.to_le_bytes().into(),
            });
        let deadline = self
            .expiry()
            .map(|expiry| IndexEntry::deadline(expiry, &key));
        copies.chain(watches).chain(deadline).collect()
    }

    fn topics(&self, data: &Data) -> BTreeMap<(ShardId, Key), u128> {
        let mut topics = BTreeMap::new();
        let mut watch = |owner: Option<&str>, topic: Key, kind: Kind| {
            let only = owner.map(|owner| data.shard_of(owner));
            for shard in data
                .store
                .shards()
                .filter(|shard| only.is_none_or(|only| only == *shard))
            {
                *topics.entry((shard, topic.clone())).or_default() |= kind.bit();
            }
        };
        for monitored in self.monitored() {
            for scope in monitored.scopes() {
                match scope.variables.first() {
                    Some(owner) => watch(Some(owner), owner_topic(owner), scope.kind),
                    None => watch(None, kind_topic(scope.kind), scope.kind),
                }
            }
        }
        for interest in interests(self.kind(), self.body) {
            let kind = interest.kind;
            match interest.criteria.0.first() {
                Some(terms) => terms
                    .iter()
                    .for_each(|term| watch(None, term_topic(kind, term), kind)),
                None => watch(None, kind_topic(kind), kind),
            }
        }
        if let (Kind::GroupIdMapSubscription, Some(nf_type)) =
            (self.kind(), self.body.str_at("nfType"))
        {
            watch(Some(&nf_type), owner_topic(&nf_type), Kind::NfGroup);
        }
        topics
    }
}

/// The subscriptions whose watches a change touches, each once and with its key.
pub fn watchers(
    commit: &Commit<'_, '_>,
    change: Change<'_>,
) -> Result<Vec<(Key, StoredDocument<'static>)>, DataError> {
    let address = change.address;
    let shard = commit.read();
    let mut keys = SmallVec::<[&[u8]; 4]>::new();
    let mut look_under = |topic: Key| {
        for entry in shard.prefix(&topic) {
            let (key, value) = entry?;
            let kinds = value.first_chunk().ok_or(DataError::Damaged("watch"))?;
            if u128::from_le_bytes(*kinds) & address.kind.bit() != 0 {
                keys.push(&key[topic.len()..]);
            }
        }
        Ok::<_, DataError>(())
    };
    look_under(kind_topic(address.kind))?;
    if address.kind.data_set() == DataSet::Application {
        let documents = change.old.into_iter().chain(change.new);
        for term in documents.flat_map(|document| terms_of(address, document)) {
            look_under(term_topic(address.kind, &term))?;
        }
    } else {
        look_under(owner_topic(address.owner()))?;
    }
    keys.sort_unstable();
    keys.dedup();
    let mut found = Vec::with_capacity(keys.len());
    for key in keys {
        let stored = match shard.get(key)? {
            None => shard.get(&copy_key(key))?,
            at_home => at_home,
        };
        // Watches from another shard arrive one by one, and may be ahead of their copy. Until all
        // are here, the subscription has not been acknowledged.
        if let Some(stored) = stored {
            found.push((
                key.into(),
                StoredDocument::decode(commit.data, key, stored)?.into_owned(),
            ));
        }
    }
    Ok(found)
}
