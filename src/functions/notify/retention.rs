//! Walks the outbox: measures each consumer's backlog, and drops what is past its bounds.

use std::time::Duration;

use ahash::AHashMap;
use nudra_storage::{Read, ShardId};

use super::deleter::{DELETIONS_PER_JOB_MAX, deletion};
use crate::base::data::outbox::{Position, StoredNotification, consumer_prefix, origin_of};
use crate::base::data::{Key, Space, Timestamp};
use crate::base::message::Problem;
use crate::base::message::uri::without_userinfo;
use crate::base::node::Node;
use crate::base::node::metrics::NotificationFate;

const PAUSE: Duration = Duration::from_secs(1);
/// A large backlog gets at most a twentieth of a core.
const PAUSE_PER_WALK_TIME: u32 = 20;

pub(super) fn pause_after(walk: Duration) -> Duration {
    PAUSE.max(walk * PAUSE_PER_WALK_TIME)
}

#[derive(Default)]
struct Backlog {
    entries: usize,
    bytes: usize,
    has_expired: bool,
}

/// Returns the consumers that have notifications waiting.
pub(super) fn enforce(node: &'static Node) -> Result<Vec<u64>, Problem> {
    let bounds = &node.settings.notify;
    let max_age_micros = bounds.notify_max_age as u64 * 1_000_000;
    let expired_before = Timestamp(Timestamp::now().0.saturating_sub(max_age_micros));
    let mut backlogs = AHashMap::<u64, Backlog>::new();
    walk(node, &Key::new(Space::OUTBOX), |position, bytes| {
        let backlog = backlogs.entry(position.queue.consumer).or_default();
        backlog.entries += 1;
        backlog.bytes += bytes;
        backlog.has_expired |= position.stored_at < expired_before;
    })?;
    node.metrics
        .set_notification_backlog(backlogs.values().map(|backlog| backlog.entries).sum());
    for (&consumer, backlog) in &backlogs {
        if backlog.has_expired {
            drop_before(node, consumer, expired_before, NotificationFate::Expired)?;
        }
        if backlog.entries > bounds.notify_backlog || backlog.bytes > bounds.notify_backlog_bytes {
            let oldest_kept = oldest_that_fits(node, consumer)?;
            drop_before(node, consumer, oldest_kept, NotificationFate::Overflowed)?;
        }
    }
    Ok(backlogs.into_keys().collect())
}

fn led_shards(node: &Node) -> impl Iterator<Item = ShardId> {
    let store = &node.data.store;
    store.shards().filter(|shard| store.is_leader(*shard))
}

fn walk(node: &Node, prefix: &[u8], mut visit: impl FnMut(Position, usize)) -> Result<(), Problem> {
    for shard in led_shards(node) {
        for entry in node.data.store.snapshot(shard)?.prefix(prefix) {
            let (key, stored) = entry?;
            visit(Position::of(shard, key)?, stored.len());
        }
    }
    Ok(())
}

/// The time from which on a consumer's notifications are within both bounds.
fn oldest_that_fits(node: &Node, consumer: u64) -> Result<Timestamp, Problem> {
    let bounds = &node.settings.notify;
    let mut entries = Vec::new();
    walk(node, &consumer_prefix(consumer), |position, bytes| {
        entries.push((position.stored_at, bytes));
    })?;
    entries.sort_unstable();
    let mut bytes = 0;
    let first_over = entries.iter().rev().enumerate().find(|(newer, (_, size))| {
        bytes += size;
        *newer >= bounds.notify_backlog || bytes > bounds.notify_backlog_bytes
    });
    Ok(first_over.map_or(Timestamp(0), |(_, (stored_at, _))| {
        Timestamp(stored_at.0 + 1)
    }))
}

fn drop_before(
    node: &'static Node,
    consumer: u64,
    oldest_kept: Timestamp,
    fate: NotificationFate,
) -> Result<(), Problem> {
    let mut dropped = 0;
    let mut origin = None;
    let to = consumer_prefix(consumer).end_of_prefix();
    for shard in led_shards(node) {
        let mut from = consumer_prefix(consumer);
        loop {
            let mut keys = Vec::<Key>::new();
            for entry in node.data.store.snapshot(shard)?.range(&from, &to) {
                let (key, stored) = entry?;
                if Position::of(shard, key)?.stored_at < oldest_kept {
                    origin = origin.or_else(|| {
                        let stored = StoredNotification::decode(&node.data, key, stored).ok()?;
                        Some(without_userinfo(origin_of(&stored.uri)).into_owned())
                    });
                    keys.push(key.into());
                }
                if keys.len() == DELETIONS_PER_JOB_MAX {
                    break;
                }
            }
            let Some(last) = keys.last() else { break };
            from = last.clone();
            let count = keys.len();
            node.data.write(shard, deletion(keys.into()))?;
            node.metrics.count_notifications(fate, count);
            dropped += count;
        }
    }
    if dropped > 0 {
        let consumer = origin.unwrap_or_default();
        let bound = fate.label();
        tracing::warn!(
            consumer,
            dropped,
            bound,
            "undelivered notifications are dropped"
        );
    }
    Ok(())
}
