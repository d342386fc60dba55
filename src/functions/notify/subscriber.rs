//! The subscription behind a notification: where its callback is now, and its end.

use nudra_storage::ShardId;

use crate::base::data::outbox::{StoredNotification, Subscriber};
use crate::base::data::{Commit, DataError, Reader, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::{nudr, nudsf};

/// Points the entries of one queue at their subscriber's present callback. Those of a
/// subscription that has ended keep the URI that they were stored with.
pub(super) fn follow<'n>(
    node: &'static Node,
    queue: impl Iterator<Item = &'n mut StoredNotification>,
) {
    let mut stored_callback = None;
    for notification in queue {
        let present = match &notification.subscriber {
            Subscriber::Uri => None,
            Subscriber::Stored(key) => stored_callback
                .get_or_insert_with(|| Some(find(&node.data.reader(), key).ok()??.1))
                .clone(),
            Subscriber::ImplicitUdm { is_removal } => node
                .implicit_udms
                .callback_for(&notification.supi, *is_removal),
        };
        if let Some(uri) = present {
            notification.uri = uri;
        }
    }
}

/// The shard of the subscription or timer under `key`, and its callback.
fn find(reader: &Reader<'_>, key: &[u8]) -> Result<Option<(ShardId, String)>, DataError> {
    match Space::of(key).is_udsf() {
        true => nudsf::callback_of(reader, key),
        false => nudr::callback_of(reader, key),
    }
}

/// Ends the subscription of `notification`, if it has one. False if the subscription has another
/// callback by now, and so goes on.
pub(super) async fn end(
    node: &'static Node,
    notification: &StoredNotification,
) -> Result<bool, Problem> {
    let Subscriber::Stored(key) = notification.subscriber.clone() else {
        return Ok(true);
    };
    let Some((shard, _)) = find(&node.data.reader(), &key)? else {
        return Ok(true);
    };
    let called = notification.uri.clone();
    let job = move |commit: &mut Commit<'_, '_>| {
        let present = find(&commit.reader(), &key)?;
        if present.is_some_and(|(_, callback)| callback != called) {
            return Ok(false);
        }
        match Space::of(&key).is_udsf() {
            true => nudsf::end_subscription(node, commit, &key)?,
            false => nudr::expire_subscription(node, commit, &key)?,
        }
        Ok(true)
    };
    node.data.write_async(shard, job).await
}
