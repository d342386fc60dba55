//! What nodes say to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use serde::{Deserialize, Serialize};

use crate::replication::symptom::Finding;
use crate::replication::types::{Changes, MemberId, SnapshotMeta, Types, Vote};
use crate::write::ReadSet;

/// Changes with any change to these types, openraft's included.
pub const PROTOCOL_VERSION: u32 = 2;
/// Spoken with an older release until the cluster is upgraded. It lacks the variants that are
/// marked as new, and ignores what follows a request in its frame: whether the sender is upgraded.
pub const OLD_PROTOCOL_VERSION: u32 = 1;
/// How an older release refuses this one's version.
pub const OLD_PROTOCOL_REFUSAL: &str = "it speaks only protocol version 1";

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
    /// New: asks how much of each shard's log the receiver knows the sender to have held.
    Held,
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
    /// New: [`ShardRequest::ReadPosition`], with the vote that the asker has stored.
    ReadPositionWith(Vote),
    /// New: the leader asks for the vote that the receiver has stored.
    StoredVote,
    /// New: asks for a chunk of the receiver's copy, for a repair. They are numbered from 0.
    Copy {
        number: u64,
    },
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
    /// New, instead of [`Response::Report`].
    FullReport(Report, Condition),
    /// New.
    StoredVote(Vote),
    /// New.
    Copy {
        meta: SnapshotMeta,
        chunk: Changes,
        is_last: bool,
    },
    /// New: a position for each shard.
    Held(Vec<u64>),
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
    /// `None` from a node that speaks only the old protocol.
    #[serde(skip)]
    pub condition: Option<Condition>,
}

/// The extremes of a connection's latest round trips.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RoundTrips {
    pub quickest: Duration,
    pub slowest: Duration,
}

/// What the nodes compare to find those that should lead.
#[derive(Clone, Serialize, Deserialize)]
pub struct Condition {
    /// To each node that it is connected to.
    pub round_trips: BTreeMap<u64, RoundTrips>,
    pub sync_time: Option<Duration>,
    pub preferred_leaders: BTreeSet<u64>,
    /// Why it should lead no shard.
    pub finding: Option<Finding>,
    /// What is wrong with its data, by shard.
    pub damage: BTreeMap<u16, String>,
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
