//! Writing: jobs, the transactions that they run in, and the owner that batches them.

mod clustered;
mod inbox;
mod intents;
mod job;
mod owner;
mod owner_thread;
mod read_set;
mod transaction;
mod write_set;

pub(crate) use clustered::{Basis, Forwarded, Precedence, Proposal, ProposalOutcome, RaftLink};
pub(crate) use inbox::{Event, Inbox};
pub(crate) use intents::show_unapplied;
pub(crate) use job::new_job;
pub use owner::ShardOwner;
pub use owner_thread::OwnerThread;
pub(crate) use read_set::{RangeRecorder, ReadSet};
pub use transaction::{JOB_BYTES_MAX, Transaction};
pub(crate) use write_set::{WriteSet, WriteSetRange};
