//! Delivers the notifications that commits have stored in the outbox, each at least once.
//!
//! The outbox holds one queue for each subscription and shard. The [`worker`] gives a task to each
//! queue that has grown. There the [`sender`] delivers its entries, and the [`deleter`] removes
//! them. [`retention`] bounds each consumer's backlog, and finds the queues that have no task.
//!
//! It may use `base`.

mod deleter;
mod delivery;
mod retention;
mod sender;
mod worker;

pub use worker::Notifier;
