//! Subscriptions to notifications, of all six families.
//!
//! A subscription is a document like any other. Its index entries put a *watch* on each shard
//! where what it monitors can change, so a write finds its subscribers with a seek or two.

mod admission;
mod callback;
mod interest;
mod messages;
mod monitored;
mod queries;
mod report;
mod subscription;
mod watch;

pub use admission::{admit, allocate_id, expire_subscription, grant_expiry};
pub use callback::callback_of;
pub(super) use messages::{notify, notify_subscriber_deleted};
pub use queries::{
    delete_by_query, of_ue, only_for, remove_distant_rivals, remove_rivals, search_by_query,
};
pub use report::{ImmediateReport, conclude};
pub use subscription::{Subscription, own_ue};
pub use watch::owner_topic;
