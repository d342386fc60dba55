//! Linearizable reads by ReadIndex: ask the leader what is committed, and wait until that is
//! applied here. All who wait when a round starts share it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

use super::node::Node;
use super::timeout::{CHECK_INTERVAL, REQUEST_TIMEOUT, RETRY_PAUSE};
use crate::{ShardId, WriteError};

const WAITING_MAX: usize = 1 << 16;

pub(super) type Done = Box<dyn FnOnce(Result<(), WriteError>) + Send>;

/// One caller's barrier. Each of its shards holds it until that has passed; the first failure or
/// the last drop calls back.
pub(super) struct Barrier(Mutex<Option<Done>>);

impl Barrier {
    pub fn new(done: Done) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Some(done))))
    }

    fn finish(&self, outcome: Result<(), WriteError>) {
        let done = self.0.lock().take();
        if done.is_some_and(|done| catch_unwind(AssertUnwindSafe(|| done(outcome))).is_err()) {
            tracing::error!("the callback of a read barrier panicked");
        }
    }
}

impl Drop for Barrier {
    fn drop(&mut self) {
        self.finish(Ok(()));
    }
}

/// A shard's hold on a barrier. Dropping it without [`Hold::release`] fails the barrier.
struct Hold {
    barrier: Option<Arc<Barrier>>,
    since: Instant,
}

impl Hold {
    fn release(mut self, outcome: Result<(), WriteError>) {
        if let (Some(barrier), Err(error)) = (self.barrier.take(), outcome) {
            barrier.finish(Err(error));
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(barrier) = &self.barrier {
            barrier.finish(Err(WriteError::Closed));
        }
    }
}

/// The barriers that wait for one shard's next round.
pub(super) struct Barriers {
    /// `None` once the node has stopped.
    waiting: Mutex<Option<Vec<Hold>>>,
    arrived: Notify,
}

impl Barriers {
    pub fn new() -> Self {
        Self {
            waiting: Mutex::new(Some(Vec::new())),
            arrived: Notify::new(),
        }
    }

    pub fn add(&self, barrier: Arc<Barrier>) {
        let hold = Hold {
            barrier: Some(barrier),
            since: Instant::now(),
        };
        let mut guard = self.waiting.lock();
        let error = match &mut *guard {
            Some(waiting) if waiting.len() < WAITING_MAX => {
                waiting.push(hold);
                if waiting.len() == 1 {
                    self.arrived.notify_one();
                }
                return;
            }
            Some(_) => WriteError::Busy,
            None => WriteError::Closed,
        };
        drop(guard);
        hold.release(Err(error));
    }

    pub fn close(&self) {
        let waiting = self.waiting.lock().take();
        drop(waiting);
    }
}

/// Runs one shard's rounds.
pub(super) async fn run(node: Arc<Node>, shard: ShardId) {
    let barriers = &node.shards[shard.index()].barriers;
    let leader = || node.group(shard.index()).and_then(|group| group.leader());
    // One timer for all rounds, since most are over long before it is due.
    let mut checks = tokio::time::interval(CHECK_INTERVAL);
    checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut round = Vec::new();
    loop {
        if round.is_empty() {
            barriers.arrived.notified().await;
        }
        if let Some(waiting) = &mut *barriers.waiting.lock() {
            round.append(waiting);
        }
        let asked = leader();
        let mut attempt = pin!(catch_up(&node, shard));
        // A leader that has been replaced may never answer.
        while !round.is_empty() && leader() == asked {
            tokio::select! {
                biased;
                () = &mut attempt => round.drain(..).for_each(|hold: Hold| hold.release(Ok(()))),
                _ = checks.tick() => {
                    let is_futile = node.is_waiting_futile(shard);
                    let is_over = |hold: &mut Hold| hold.since.elapsed() >= REQUEST_TIMEOUT;
                    for hold in round.extract_if(.., |hold| is_futile || is_over(hold)) {
                        hold.release(Err(WriteError::Unavailable));
                    }
                }
            }
        }
    }
}

async fn catch_up(node: &Node, shard: ShardId) {
    loop {
        let (group, leader) = node.find_leader(shard).await;
        match group.ask_read_position(node, leader).await {
            Some(position) => return group.wait_until_applied(position).await,
            None => tokio::time::sleep(RETRY_PAUSE).await,
        }
    }
}
