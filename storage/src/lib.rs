//! Sharded, durable key-value store: commit log, overlay and LMDB.
//!
//! A write is a job that its shard's [`ShardOwner`] runs (`write`). The results of many jobs form
//! one entry of the commit log (`log`). Once that is synced they become visible in the in-memory
//! `overlay`, and a checkpoint later moves them to LMDB (`table`). `shard` joins these steps, and
//! `read` merges the layers. In a cluster, `replication` makes each shard's log a Raft log.
//! `docs/storage.md` has the formats and the commit protocol.

#[cfg(not(all(target_pointer_width = "64", target_endian = "little")))]
compile_error!("the data format is defined for 64-bit little-endian machines");

pub mod backup;
mod bytes;
mod changes;
mod compact;
mod directory;
mod disk;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod key;
mod log;
mod overlay;
mod pause;
mod read;
mod replication;
mod running;
mod shard;
#[cfg(test)]
mod simulation;
mod stats;
mod store;
mod table;
mod verify;
mod write;

pub use compact::compact;
pub use directory::SHARDS_MAX;
pub use error::{OpenError, ReadError, WriteError};
pub use key::KEY_BYTES_MAX;
pub use read::{Audit, Intent, Read, Scan, Snapshot};
pub use replication::{
    Cluster, ClusterOptions, ClusterStatus, Finding, MembershipError, NodeRole, NodeStatus,
    PeerTls, RaftRole, ShardStatus, Symptom,
};
pub use stats::{Histogram, ShardStats};
pub use store::{Options, ShardId, Store};
pub use table::{Defect, Lost, Met};
pub use verify::{ShardReport, verify};
pub use write::{JOB_BYTES_MAX, OwnerThread, ShardOwner, Transaction};

#[deprecated(note = "renamed to `SHARDS_MAX`")]
pub const MAX_SHARDS: usize = SHARDS_MAX;
#[deprecated(note = "renamed to `KEY_BYTES_MAX`")]
pub const MAX_KEY_BYTES: usize = KEY_BYTES_MAX;
#[deprecated(note = "renamed to `JOB_BYTES_MAX`")]
pub const MAX_JOB_BYTES: usize = JOB_BYTES_MAX;
