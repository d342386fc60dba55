//! Unique keys across shards.
//!
//! The tag index is the only lasting record of who holds a key. A write that adds one first
//! commits a reservation on its own shard, then asks every other shard, then commits itself if its
//! reservation still stands. Of two rivals, at least one finds the other's reservation or record,
//! and goes on only when that reservation is gone. Removing a reservation is always safe, as it
//! only makes its owner start over, so one that a crash left behind blocks nobody.

use std::time::Duration;

use nudra_storage::{Read, ShardId};

use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Key, KeyParts, Timestamp};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudsf::index::{Section, section_prefix};
use crate::functions::nudsf::layout::{Address, Kind, RESERVATIONS, Storage, scan_prefix};
use crate::functions::nudsf::search::Field;

/// An older rival is left this long to finish, so that rivals do not undo each other for ever.
const RESERVATION_LIFETIME: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(2);
/// Ends the wait even if the clock has stepped back.
const PAUSES_MAX: usize = 250;

/// A tag and one of its values.
pub type UniqueKey = (String, String);

/// The unique keys that one write wants to add.
#[derive(Clone)]
pub struct Claim {
    kind: Kind,
    storage: Storage,
    schema_id: String,
    keys: Vec<UniqueKey>,
    /// When the write first reserved, and a random number: the lower ticket goes first.
    ticket: (u64, u64),
    /// The tag of a key that another shard was found to hold.
    taken: Option<String>,
}

pub enum Uniqueness {
    Allowed,
    Taken(Problem),
    Reserved(Claim),
}

enum Reply {
    Free,
    Taken(String),
    Contended,
}

/// Whether the entry at `address` may gain `keys`, given the claim `held` from its last attempt.
pub fn judge(
    commit: &mut Commit<'_, '_>,
    address: &Address,
    schema_id: &str,
    keys: Vec<UniqueKey>,
    held: Option<&Claim>,
) -> Result<Uniqueness, DataError> {
    let claim = Claim {
        kind: address.kind,
        storage: address.storage.clone(),
        schema_id: schema_id.into(),
        keys,
        ticket: held.map_or_else(|| (commit.now().0, fastrand::u64(..)), |held| held.ticket),
        taken: None,
    };
    let asked = held.filter(|held| held.schema_id == schema_id && held.keys == claim.keys);
    let taken = match asked.and_then(|asked| asked.taken.clone()) {
        None => claim.taken_on(commit.read())?,
        elsewhere => elsewhere,
    };
    if let Some(tag) = taken {
        let detail =
            format!("a value of the unique tag {tag:?} is in use under the same meta schema");
        let problem = Problem::new(Cause::DatabaseInconsistencyPutRequest, detail);
        return Ok(Uniqueness::Taken(problem));
    }
    if commit.data.store.shard_count() == 1 || asked.is_some() && claim.stands(commit.read())? {
        return Ok(Uniqueness::Allowed);
    }
    if let Some(held) = held {
        held.release(commit);
    }
    claim.reservations().for_each(|key| commit.put(&key, &[]));
    Ok(Uniqueness::Reserved(claim))
}

impl Claim {
    fn reservation_prefixes(&self) -> impl Iterator<Item = Key> {
        let schema = self
            .storage
            .prefix(RESERVATIONS)
            .byte(self.kind as u8)
            .text(&self.schema_id);
        self.keys
            .iter()
            .map(move |(tag, value)| schema.clone().text(tag).text(value))
    }

    fn reservations(&self) -> impl Iterator<Item = Key> {
        let (since, nonce) = self.ticket;
        self.reservation_prefixes()
            .map(move |prefix| prefix.number(since).number(nonce))
    }

    fn stands(&self, shard: &dyn Read) -> Result<bool, DataError> {
        self.reservations()
            .try_fold(true, |stands, key| Ok(stands && shard.get(&key)?.is_some()))
    }

    pub fn release(&self, commit: &mut Commit<'_, '_>) {
        self.reservations().for_each(|key| commit.delete(&key));
    }

    /// The tag of the first key that an entry of the schema holds on `shard`.
    fn taken_on(&self, shard: &dyn Read) -> Result<Option<String>, DataError> {
        let prefix = |field, section| section_prefix(self.kind, &self.storage, field, section);
        let of_schema = prefix(Field::SchemaId, Section::OnlyValue).text(&self.schema_id);
        for (tag, value) in &self.keys {
            for &section in Section::all_of(Field::Tag(tag)) {
                let with_value = prefix(Field::Tag(tag), section).text(value);
                if share_an_id(shard, [&with_value, &of_schema])? {
                    return Ok(Some(tag.clone()));
                }
            }
        }
        Ok(None)
    }

    /// Asks as a write, not through a snapshot, so that the answer is current on any node.
    pub async fn ask_other_shards(
        &mut self,
        node: &'static Node,
        home: ShardId,
    ) -> Result<(), Problem> {
        let mut open: Vec<_> = node
            .data
            .store
            .shards()
            .filter(|shard| *shard != home)
            .collect();
        for pauses in 0.. {
            let ask = |shard| {
                let claim = self.clone();
                let job = move |commit: &mut Commit<'_, '_>| claim.ask(commit, pauses < PAUSES_MAX);
                (shard, node.data.write_async(shard, job))
            };
            let replies: Vec<_> = open.drain(..).map(ask).collect();
            for (shard, reply) in replies {
                match reply.await? {
                    Reply::Free => {}
                    Reply::Taken(tag) => self.taken = Some(tag),
                    Reply::Contended => open.push(shard),
                }
            }
            if open.is_empty() || self.taken.is_some() {
                break;
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(())
    }

    fn ask(&self, commit: &mut Commit<'_, '_>, may_wait: bool) -> Result<Reply, Problem> {
        if let Some(tag) = self.taken_on(commit.read())? {
            return Ok(Reply::Taken(tag));
        }
        let mut rivals = Vec::new();
        let mut must_wait = false;
        for prefix in self.reservation_prefixes() {
            scan_prefix::<DataError>(commit.read(), &prefix, |key, _| {
                let mut parts = KeyParts(&key[prefix.len()..]);
                let ticket = parts.number().zip(parts.number()).unwrap_or_default();
                must_wait |= ticket < self.ticket
                    && commit.now().since(Timestamp(ticket.0)) < RESERVATION_LIFETIME;
                rivals.push(Key::from(key));
                Ok(true)
            })?;
        }
        if must_wait && may_wait {
            return Ok(Reply::Contended);
        }
        rivals.iter().for_each(|key| commit.delete(key));
        Ok(Reply::Free)
    }
}

/// Whether some id follows both prefixes. Each list skips ahead to the other's next id, so the
/// shorter one bounds the work.
fn share_an_id(shard: &dyn Read, prefixes: [&Key; 2]) -> Result<bool, DataError> {
    let mut id = Key::default();
    for prefix in prefixes.into_iter().cycle() {
        let from = prefix.clone().bytes(&id);
        let to = prefix.clone().end_of_prefix();
        let Some((key, _)) = shard.range(&from, &to).next().transpose()? else {
            break;
        };
        if key == &*from {
            return Ok(true);
        }
        id = key[prefix.len()..].into();
    }
    Ok(false)
}
