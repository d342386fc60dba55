//! Linearizable reads by ReadIndex: ask the leader what is committed, and wait until that is
//! applied here. All who wait when a round starts share it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::node::Node;
use super::timeout::RETRY_PAUSE;
use super::transport::{Response, ShardRequest};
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
struct Hold(Option<Arc<Barrier>>);

impl Hold {
    fn release(mut self, outcome: Result<(), WriteError>) {
        if let (Some(barrier), Err(error)) = (self.0.take(), outcome) {
            barrier.finish(Err(error));
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(barrier) = &self.0 {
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
        let hold = Hold(Some(barrier));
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
    loop {
        barriers.arrived.notified().await;
        let round = barriers.waiting.lock().as_mut().map(std::mem::take);
        let round = round.unwrap_or_default();
        if !round.is_empty() {
            let passed = node
                .with_timeout(shard, Instant::now(), catch_up(&node, shard))
                .await;
            for hold in round {
                hold.release(passed.ok_or(WriteError::Unavailable));
            }
        }
    }
}

async fn catch_up(node: &Node, shard: ShardId) {
    loop {
        let (group, leader) = node.find_leader(shard).await;
        let committed = match leader == node.id {
            true => group.confirm_lead().await,
            false => match node.call(leader, shard, ShardRequest::ReadPosition).await {
                Ok(Response::Position(position)) => Some(position),
                _ => None,
            },
        };
        match committed {
            Some(position) => return group.wait_until_applied(position).await,
            None => tokio::time::sleep(RETRY_PAUSE).await,
        }
    }
}
