//! Acts on deadlines as they come due: subscription expiry, record ttl and timers.
//!
//! Deadlines are entries of an ordered index in each shard, so the heap does not grow with their
//! number, and those that came due while nudra was down are simply the first ones found.
//!
//! It may use `base`, `nudr` and `nudsf`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nudra_storage::{Read, ShardId};

use crate::base::data::{Commit, Key, Space, Timestamp, deadline_of};
use crate::base::message::Problem;
use crate::base::node::{Node, spawn_vital};
use crate::functions::{nudr, nudsf};

/// Looking again this often also catches new deadlines, a stepped clock and a change of leader.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// Keeps one commit from holding up the worker that owns the shard.
const DEADLINES_PER_COMMIT_MAX: usize = 256;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

pub struct Scheduler {
    stopping: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Scheduler {
    pub fn start(node: &'static Node) -> std::io::Result<Self> {
        let stopping = Arc::new(AtomicBool::new(false));
        let stop = Arc::clone(&stopping);
        let thread = spawn_vital("deadlines", move || {
            while !stop.load(Ordering::Relaxed) {
                thread::sleep(fire_on_all_shards(node));
            }
        })?;
        Ok(Self { stopping, thread })
    }

    /// Call it while the shards' owners still run.
    pub fn stop(self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.thread.join().ok();
    }
}

/// Returns how long to wait before the next round.
fn fire_on_all_shards(node: &'static Node) -> Duration {
    let store = &node.data.store;
    let mut results = None;
    for shard in store.shards() {
        if store.is_leader(shard) && has_due(node, shard) {
            let (sender, _) = results.get_or_insert_with(crossbeam_channel::unbounded);
            let sender = sender.clone();
            node.data.submit(
                shard,
                move |commit| fire_due(node, commit),
                move |result| drop(sender.send(result)),
            );
        }
    }
    let Some((sender, results)) = results else {
        return POLL_INTERVAL;
    };
    drop(sender);
    let pauses = results.iter().map(|result| match result {
        Ok(true) => Duration::ZERO,
        Ok(false) => POLL_INTERVAL,
        Err(problem) if problem.status() == 503 => POLL_INTERVAL,
        Err(problem) => {
            tracing::warn!(%problem, "deadlines wait until the shard takes writes again");
            PAUSE_AFTER_FAILURE
        }
    });
    pauses.min().unwrap_or(POLL_INTERVAL)
}

fn due_range(now: Timestamp) -> (Key, Key) {
    let from = Key::new(Space::DEADLINE);
    (from.clone(), from.number(now.0))
}

fn has_due(node: &Node, shard: ShardId) -> bool {
    let (from, to) = due_range(Timestamp::now());
    let snapshot = node.data.store.snapshot(shard);
    snapshot.is_ok_and(|snapshot| snapshot.range(&from, &to).next().is_some())
}

/// Returns whether more may be due.
fn fire_due(node: &'static Node, commit: &mut Commit<'_, '_>) -> Result<bool, Problem> {
    let (from, to) = due_range(commit.now());
    let entries = commit
        .read()
        .range(&from, &to)
        .take(DEADLINES_PER_COMMIT_MAX);
    let keys: Vec<Key> = entries
        .map(|entry| entry.map(|(key, _)| key.into()))
        .collect::<Result<_, _>>()?;
    for key in &keys {
        if commit.is_large() {
            return Ok(true);
        }
        // Acting on an earlier deadline may have removed this one.
        if commit.read().get(key)?.is_none() {
            continue;
        }
        if nudr::is_follow_up(key) {
            nudr::follow_up(node, commit, key)?;
            continue;
        }
        commit.delete(key);
        match deadline_of(key) {
            Some((due, target)) if Space::of(target).is_udsf() => {
                nudsf::on_deadline(node, commit, target, due)?;
            }
            Some((_, target)) => nudr::expire_subscription(node, commit, target)?,
            None => {}
        }
    }
    Ok(keys.len() == DEADLINES_PER_COMMIT_MAX)
}
