//! Writing: jobs, the transactions that they run in, and the owner that batches them.

mod inbox;
mod intents;
mod job;
mod owner;
mod owner_thread;
mod transaction;
mod write_set;

pub(crate) use inbox::{Event, Inbox};
pub(crate) use job::new_job;
pub use owner::ShardOwner;
pub use owner_thread::OwnerThread;
pub use transaction::{MAX_JOB_BYTES, Transaction};
pub(crate) use write_set::{WriteSet, WriteSetRange};
