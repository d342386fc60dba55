//! What nodes say to each other.

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use serde::{Deserialize, Serialize};

use crate::replication::types::{Changes, MemberId, SnapshotMeta, Types, Vote};
use crate::write::ReadSet;

/// Changes with any change to these types, openraft's included.
pub const PROTOCOL_VERSION: u32 = 1;

/// Opens a connection, and is answered with `Result<(), String>`.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    /// First, so that it can be read in any version.
    pub protocol: u32,
    pub cluster_id: String,
    pub shard_count: usize,
    pub from: MemberId,
    pub to_node: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    Report,
    Shard {
        cluster_incarnation: u64,
        to: MemberId,
        shard: u16,
        request: Box<ShardRequest>,
    },
}

#[derive(Serialize, Deserialize)]
pub enum ShardRequest {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<MemberId>),
    /// One chunk of a snapshot. They are numbered from 0 within a transfer.
    Snapshot {
        transfer: u64,
        number: u64,
        is_last: bool,
        vote: Vote,
        meta: SnapshotMeta,
        chunk: Changes,
    },
    /// Asks the leader for the position that a linearizable read must wait for.
    ReadPosition,
    /// A follower's batch, which it computed at position `applied`.
    Forward {
        applied: u64,
        reads: ReadSet,
        digest: u128,
        changes: Changes,
    },
    /// The leader asks for an election, in which it will vote for the receiver.
    TakeOver,
}

#[derive(Serialize, Deserialize)]
pub enum Response {
    Report(Report),
    Append(AppendEntriesResponse<MemberId>),
    Vote(VoteResponse<MemberId>),
    /// The receiver's vote after a chunk of a snapshot.
    Snapshot(Vote),
    /// What was asked for is done once the asker has applied this position.
    Position(u64),
    /// A forwarded batch read stale data. At this position it is fresh.
    Conflict(u64),
    Accepted,
    /// The request had no effect.
    Refused(String),
    DiskFull,
    OutcomeUnknown,
}

/// How a node is doing. Every node asks every other several times a second.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub member: MemberId,
    pub cluster_incarnation: Option<u64>,
    /// Before joining: the directory has been written to as a single node.
    pub has_data: bool,
    /// It is about to stop, and takes no lead.
    pub is_leaving: bool,
    /// Empty until its groups run.
    pub shards: Vec<ShardReport>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ShardReport {
    pub term: u64,
    pub applied: u64,
    /// Its Raft group is running and its disk takes writes.
    pub is_healthy: bool,
    /// It is the leader, its group is running and it reaches a majority.
    pub leads: bool,
}
