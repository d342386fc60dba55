//! The types that openraft is instantiated with.
//!
//! Raft counts entries from 0 and the commit log from 1. Here an *index* is Raft's, and a
//! *position* is the commit log's: the number of entries up to and including one.

use std::fmt;
use std::sync::Arc;

use openraft::{EmptyNode, LogIdOptionExt};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::replica::SnapshotData;
use crate::changes;

openraft::declare_raft_types!(
    pub Types:
        D = Batch,
        // The version after a batch, or `None` if it was dropped.
        R = Option<u64>,
        NodeId = MemberId,
        Node = EmptyNode,
        SnapshotData = SnapshotData,
);

pub type Raft = openraft::Raft<Types>;
pub type RaftEntry = openraft::Entry<Types>;
pub type LogId = openraft::LogId<MemberId>;
pub type Vote = openraft::Vote<MemberId>;
pub type Membership = openraft::Membership<MemberId, EmptyNode>;
pub type StoredMembership = openraft::StoredMembership<MemberId, EmptyNode>;
pub type SnapshotMeta = openraft::SnapshotMeta<MemberId, EmptyNode>;
pub type Metrics = openraft::RaftMetrics<MemberId, EmptyNode>;
pub type StorageError = openraft::StorageError<MemberId>;

pub fn position_of(id: Option<LogId>) -> u64 {
    id.next_index()
}

/// One data directory of one node. A node that lost its data has forgotten its votes and
/// entries, so it comes back as another member, and the cluster replaces the old one with it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct MemberId {
    pub node: u64,
    pub incarnation: u64,
}

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{:x}", self.node, self.incarnation)
    }
}

/// The results of a batch of jobs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    /// The version that they were computed from: the position of the last batch that changed data.
    pub based_on: u64,
    pub changes: Changes,
}

/// Encoded changes, checked whenever they are decoded.
#[derive(Clone)]
pub struct Changes(pub Arc<[u8]>);

impl fmt::Debug for Changes {
    /// Only the length, since values hold secrets.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

impl Serialize for Changes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Changes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = <&[u8]>::deserialize(deserializer)?;
        if !changes::is_well_formed(bytes) {
            return Err(de::Error::custom("malformed changes"));
        }
        Ok(Self(bytes.into()))
    }
}

/// About how many bytes an entry takes.
pub fn size_of_entry(entry: &RaftEntry) -> usize {
    const OVERHEAD_BYTES: usize = 128;
    match &entry.payload {
        openraft::EntryPayload::Normal(batch) => OVERHEAD_BYTES + batch.changes.0.len(),
        _ => OVERHEAD_BYTES,
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("these types always encode")
}
