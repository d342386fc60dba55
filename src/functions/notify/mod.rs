//! Delivers the notifications that commits have stored in the outbox, each at least once.
//!
//! The outbox holds one [`queue`] for each subscription and shard. The [`worker`] gives a task to
//! each queue that has grown. There the [`sender`] takes a [`batch`] of entries, makes a
//! [`delivery`] of each to the [`subscriber`]'s present callback at the [`consumer`]'s [`pace`],
//! and has the [`deleter`] remove them. An entry whose call fails or hangs is [`delayed`]: it gets
//! a task of its own, and holds back only later ones about the same resource. [`retention`] bounds
//! each consumer's backlog, and finds the queues that have no task.
//!
//! It may use `base`, `nudr` and `nudsf`.

mod batch;
mod consumer;
mod delayed;
mod deleter;
mod delivery;
mod pace;
mod queue;
mod retention;
mod sender;
mod subscriber;
mod worker;

pub use worker::Notifier;
