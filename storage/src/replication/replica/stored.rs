//! How Raft's state lies on disk. These types are ours, so that a new openraft changes no format.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use openraft::{CommittedLeaderId, EntryPayload};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::changes::Change;
use crate::disk::{self, Disk};
use crate::error::damage;
use crate::read::View;
use crate::replication::types::{
    Batch, LogId, MemberId, Membership, RaftEntry, StoredMembership, Vote, encode,
};
use crate::{key, log};

const KIND_RAFT: u16 = 1;
const VOTE_FILE: &str = "vote";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Id {
    term: u64,
    leader: MemberId,
    index: u64,
}

impl From<LogId> for Id {
    fn from(id: LogId) -> Self {
        Self {
            term: id.leader_id.term,
            leader: id.leader_id.node_id,
            index: id.index,
        }
    }
}

impl From<Id> for LogId {
    fn from(id: Id) -> Self {
        Self::new(CommittedLeaderId::new(id.term, id.leader), id.index)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Members {
    /// Two sets while the voters change.
    voters: Vec<BTreeSet<MemberId>>,
    all: BTreeSet<MemberId>,
}

impl From<&Membership> for Members {
    fn from(membership: &Membership) -> Self {
        Self {
            voters: membership.get_joint_config().clone(),
            all: membership.nodes().map(|(id, _)| *id).collect(),
        }
    }
}

impl From<Members> for Membership {
    fn from(members: Members) -> Self {
        Self::new(members.voters, members.all)
    }
}

#[derive(Serialize, Deserialize)]
enum Content {
    Blank,
    Batch(Batch),
    Members(Members),
}

/// The payload of an entry's record.
pub fn encode_entry(entry: &RaftEntry) -> Vec<u8> {
    let content = match &entry.payload {
        EntryPayload::Blank => Content::Blank,
        EntryPayload::Normal(batch) => Content::Batch(batch.clone()),
        EntryPayload::Membership(membership) => Content::Members(membership.into()),
    };
    encode(&(entry.log_id.leader_id.node_id, content))
}

pub fn record_of(id: LogId, payload: &[u8]) -> log::LogEntry<'_> {
    log::LogEntry {
        index: id.index + 1,
        term: id.leader_id.term,
        kind: KIND_RAFT,
        payload,
    }
}

pub fn decode_entry(record: log::LogEntry<'_>) -> io::Result<RaftEntry> {
    let (leader, content) = postcard::from_bytes(record.payload)
        .ok()
        .filter(|_| record.kind == KIND_RAFT)
        .ok_or_else(|| damage(format!("log entry {} is malformed", record.index)))?;
    Ok(RaftEntry {
        log_id: LogId::new(
            CommittedLeaderId::new(record.term, leader),
            record.index - 1,
        ),
        payload: match content {
            Content::Blank => EntryPayload::Blank,
            Content::Batch(batch) => EntryPayload::Normal(batch),
            Content::Members(members) => EntryPayload::Membership(members.into()),
        },
    })
}

/// The value of [`key::APPLIED`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Applied {
    /// First, so that it can be read alone.
    pub version: u64,
    pub last: Option<Id>,
    pub members_since: Option<Id>,
    pub members: Members,
}

impl Applied {
    pub fn of(view: &View) -> io::Result<Self> {
        let decode =
            |value| postcard::from_bytes(value).map_err(|_| damage("Raft's state is malformed"));
        Ok(view
            .get(key::APPLIED)?
            .map(decode)
            .transpose()?
            .unwrap_or_default())
    }

    pub fn last_id(&self) -> Option<LogId> {
        self.last.map(Into::into)
    }

    pub fn membership(&self) -> StoredMembership {
        StoredMembership::new(
            self.members_since.map(Into::into),
            self.members.clone().into(),
        )
    }

    /// The change that stores this.
    pub fn payload(&self) -> Arc<[u8]> {
        put_payload(key::APPLIED, &encode(self))
    }
}

pub fn put_payload(key: &[u8], value: &[u8]) -> Arc<[u8]> {
    let mut payload = Vec::new();
    let value = Some(value);
    Change { key, value }.encode(&mut payload);
    payload.into()
}

/// The version of a member's data. If it is unreadable, no batch based on the result will apply.
pub(crate) fn version_of(view: &View) -> u64 {
    let value = view.get(key::APPLIED).ok().flatten();
    value
        .and_then(|value| postcard::from_bytes(value).ok())
        .unwrap_or(u64::MAX)
}

/// What Raft must remember beside the entries.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct VoteFile {
    /// Term, candidate, and whether a majority has granted it.
    vote: Option<(u64, MemberId, bool)>,
    /// The log is whole after this entry; without it, after the last checkpoint.
    pub purged: Option<Id>,
}

impl VoteFile {
    pub fn read(disk: &dyn Disk) -> io::Result<Option<Self>> {
        read_file(disk, VOTE_FILE)
    }

    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        write_file(disk, VOTE_FILE, self)
    }

    pub fn vote(&self) -> Option<Vote> {
        self.vote
            .map(|(term, member, is_committed)| match is_committed {
                true => Vote::new_committed(term, member),
                false => Vote::new(term, member),
            })
    }

    pub fn set_vote(&mut self, vote: Vote) {
        self.vote = Some((vote.leader_id.term, vote.leader_id.node_id, vote.committed));
    }
}

/// Replaces a small file with `value` and a checksum.
pub fn write_file(disk: &dyn Disk, name: &str, value: &impl Serialize) -> io::Result<()> {
    let mut bytes = encode(value);
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    disk::replace_file(disk, name, &bytes)
}

pub fn read_file<T: DeserializeOwned>(disk: &dyn Disk, name: &str) -> io::Result<Option<T>> {
    let bytes = match disk::read_file(disk, name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let value = bytes
        .split_last_chunk()
        .filter(|(value, checksum)| xxh3_64(value).to_le_bytes() == **checksum)
        .and_then(|(value, _)| postcard::from_bytes(value).ok());
    value
        .map(Some)
        .ok_or_else(|| damage(format!("the file {name:?} is unreadable")))
}
