//! Subscriptions to notifications, of all six families.
//!
//! A subscription is a document like any other. Its index entries put a *watch* on each shard
//! where what it monitors can change, so a write finds its subscribers with a seek or two.
//!
//! What a subscription by URI hears rests on one rule: each [`resource`] that a write may touch is
//! read as its consumer would read it, before the write and after it, and the difference is told.
//! Where the subscriptions are on other shards, a [`mod@follow_up`] does the same there.

mod admission;
mod callback;
mod comparison;
mod follow_up;
mod gpsi_changes;
mod interest;
mod messages;
mod monitored;
mod queries;
mod report;
mod resource;
mod shared_data;
mod subscription;
mod watch;

pub use admission::{admit, allocate_id, expire_subscription, grant_expiry};
pub use callback::callback_of;
pub(super) use comparison::{write_and_compare, write_and_notify};
pub use follow_up::{follow_up, is_follow_up};
pub(super) use messages::notify_subscriber_deleted;
pub use queries::{
    delete_by_query, of_ue, only_for, remove_distant_rivals, remove_rivals, search_by_query,
    search_by_ue,
};
pub use report::{ImmediateReport, conclude};
pub use subscription::{Subscription, own_ue};
pub use watch::{has_watches, is_watched, owner_topic};
