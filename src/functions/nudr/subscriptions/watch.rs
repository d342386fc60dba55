//! The index by which a write finds the subscriptions that may want to hear of it.
//!
//! An entry is `topic | subscription key`, and its value the set of kinds that the
//! subscription covers there. A commit reads only its own shard, so every other shard with a watch
//! also has a copy of the subscription.

use std::collections::{BTreeMap, BTreeSet};

use nudra_storage::{Read, ShardId};
use smallvec::SmallVec;

use super::interest::interests;
use super::subscription::Subscription;
use crate::base::data::{
    Commit, Data, DataError, IndexEntry, Key, KeyParts, Placement, Reader, Space,
};
use crate::functions::nudr::change::{Change, value_of};
use crate::functions::nudr::model::{Address, DataSet, Kind, StoredDocument, Term, terms_of};

fn copy_key(subscription: &[u8]) -> Key {
    Key::new(Space::WATCH).byte(0).bytes(subscription)
}

/// The documents of one owner. It is watched on that owner's shard.
pub fn owner_topic(owner: &str) -> Key {
    let mut topic = owner_topics();
    topic.push_identity(owner);
    topic
}

fn owner_topics() -> Key {
    Key::new(Space::WATCH).byte(1)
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

/// A subscription as a shard has it, with its key.
pub type Watcher = (Key, StoredDocument<'static>);

const ALL_KINDS: u128 = u128::MAX;

/// The subscriptions whose watches a change touches, each once. A change of GPSIs touches
/// whatever is monitored under one, and the lists of groups' members.
pub fn watchers(
    commit: &Commit<'_, '_>,
    change: Change<'_>,
    changes_gpsis: bool,
) -> Result<Vec<Watcher>, DataError> {
    let address = change.address;
    if !has_watches(commit.read()) {
        return Ok(Vec::new());
    }
    let kind = address.kind.bit();
    let mut found = Found::on(commit.read());
    if commit.read().may_hold(Space::KIND_WATCH.0) {
        found.look_under(&kind_topic(address.kind), kind)?;
    }
    if address.kind.data_set() == DataSet::Application {
        let documents = change.old.into_iter().chain(change.new);
        for term in documents.flat_map(|document| terms_of(address, document)) {
            found.look_under(&term_topic(address.kind, &term), kind)?;
        }
    } else if changes_gpsis {
        found.look_under(&owner_topic(address.owner()), ALL_KINDS)?;
        found.look_under(&kind_topic(Kind::GroupIdentifiers), ALL_KINDS)?;
    } else {
        found.look_under(&owner_topic(address.owner()), kind)?;
    }
    found.subscriptions(commit.data)
}

/// False only if the shard has no watch at all.
pub fn has_watches(shard: &dyn Read) -> bool {
    shard.may_hold(Space::WATCH.0) || shard.may_hold(Space::KIND_WATCH.0)
}

/// Whether any subscription may want to hear that a UE's document has changed.
pub fn is_watched(commit: &Commit<'_, '_>, address: &Address<'_>) -> Result<bool, DataError> {
    let shard = commit.read();
    let mut found = Found::on(shard);
    if shard.may_hold(Space::KIND_WATCH.0) {
        found.look_under(&kind_topic(address.kind), address.kind.bit())?;
    }
    if shard.may_hold(Space::WATCH.0) {
        found.look_under(&owner_topic(address.owner()), address.kind.bit())?;
    }
    Ok(!found.keys.is_empty())
}

/// The subscriptions that monitor anything of one owner, which may be on any shard.
pub fn watchers_of_owner(reader: &Reader<'_>, owner: &str) -> Result<Vec<Watcher>, DataError> {
    let mut found = Found::on(reader.shard_of(owner)?);
    found.look_under(&owner_topic(owner), ALL_KINDS)?;
    found.subscriptions(reader.data)
}

/// A watch on one owner's documents.
pub struct OwnerWatch<'w> {
    pub key: &'w [u8],
    /// The owner as keys spell it.
    pub owner: &'w [u8],
    pub subscription: &'w [u8],
    pub kinds: u128,
}

/// A shard's watches on owners, from the one with the key `from` on.
pub fn owner_watches<'w>(
    shard: &'w dyn Read,
    from: &[u8],
) -> impl Iterator<Item = Result<OwnerWatch<'w>, DataError>> + use<'w> {
    let prefix = owner_topics();
    let scan = shard.range(from.max(&prefix), &prefix.clone().end_of_prefix());
    scan.map(move |entry| {
        let (key, value) = entry?;
        let mut parts = KeyParts(&key[prefix.len()..]);
        parts.identity();
        Ok(OwnerWatch {
            key,
            owner: &key[prefix.len()..key.len() - parts.0.len()],
            subscription: parts.0,
            kinds: kinds_in(value)?,
        })
    })
}

fn kinds_in(watch: &[u8]) -> Result<u128, DataError> {
    let kinds = watch.first_chunk().ok_or(DataError::Damaged("watch"))?;
    Ok(u128::from_le_bytes(*kinds))
}

/// Watches from another shard arrive one by one, and may be ahead of their copy. Until all are
/// there, the subscription has not been acknowledged.
pub fn watcher(data: &Data, shard: &dyn Read, key: &[u8]) -> Result<Option<Watcher>, DataError> {
    let stored = match shard.get(key)? {
        None => shard.get(&copy_key(key))?,
        at_home => at_home,
    };
    let stored = stored.map(|stored| StoredDocument::decode(data, key, stored));
    Ok(stored
        .transpose()?
        .map(|stored| (key.into(), stored.into_owned())))
}

/// The keys of the subscriptions that have been found on one shard.
struct Found<'f> {
    shard: &'f dyn Read,
    keys: SmallVec<[&'f [u8]; 4]>,
}

impl<'f> Found<'f> {
    fn on(shard: &'f dyn Read) -> Self {
        let keys = SmallVec::new();
        Self { shard, keys }
    }

    fn look_under(&mut self, topic: &Key, kinds: u128) -> Result<(), DataError> {
        for entry in self.shard.prefix(topic) {
            let (key, value) = entry?;
            if kinds_in(value)? & kinds != 0 {
                self.keys.push(&key[topic.len()..]);
            }
        }
        Ok(())
    }

    fn subscriptions(mut self, data: &Data) -> Result<Vec<Watcher>, DataError> {
        self.keys.sort_unstable();
        self.keys.dedup();
        let mut found = Vec::with_capacity(self.keys.len());
        for key in self.keys {
            found.extend(watcher(data, self.shard, key)?);
        }
        Ok(found)
    }
}
