//! Notifications: stored with the change that causes them, then delivered at least once.
//!
//! The outbox holds one queue for each subscription and shard. A commit rings the [`ReadyQueues`];
//! the worker gives each ringing queue a task, in which the sender delivers its entries. The
//! deleter deletes them. The janitor bounds each consumer's backlog, and finds the queues that
//! nobody rang for.

mod callback;
mod deleter;
mod delivery;
mod outbox;
mod policy;
mod ready_queues;
mod retention;
mod sender;
mod worker;

use clap::Args;

pub use callback::Callback;
pub use outbox::{Notification, QueueId, owner_of_outbox_entry};
pub use policy::{CallbackPolicy, HostPattern};
pub use ready_queues::ReadyQueues;
pub use worker::Notifier;

use crate::settings::{in_range, parse_bytes};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Notifications")]
pub struct NotifySettings {
    /// Call back only these hosts: names, *.suffixes, addresses or CIDR blocks
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    pub callback_allow: Vec<HostPattern>,
    /// Most undelivered notifications kept for one consumer; the oldest are dropped
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = in_range(1, 1 << 26))]
    pub notify_backlog: usize,
    /// Most bytes of undelivered notifications kept for one consumer
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = parse_bytes)]
    pub notify_backlog_bytes: usize,
    /// How long an undelivered notification is kept
    #[arg(long, value_name = "SECONDS", default_value_t = 86_400, value_parser = in_range(1, 1 << 32))]
    pub notify_max_age: usize,
    /// How long a consumer has to answer one notification
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = in_range(1, 3600))]
    pub notify_timeout: usize,
}
