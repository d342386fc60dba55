//! Linearizable reads: a request waits until this node has applied every write that any node had
//! acknowledged when it arrived, on the shards that it reads.
//!
//! Which shards those are shows only once it has been served. So a GET first waits for those that
//! its path names, if any. If it has then read others, its answer is dropped, and it waits for
//! those too and is served again.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nudra_net::{Request, Resumption, Ticket};
use nudra_storage::WriteError;

use crate::base::data::ShardSet;
use crate::base::message::Problem;
use crate::base::node::{Node, Work};
use crate::functions::nudr::UePath;

/// A resumption's note is the shards whose barrier has passed, or one of these.
const BUSY: u64 = u64::MAX;
const UNAVAILABLE: u64 = u64::MAX - 1;

/// The shards that a request must wait for before it is served.
pub fn shards_to_await(node: &Node, is_get: bool, target: &[u8]) -> ShardSet {
    match UePath::of(target).and_then(|path| path.imsi()) {
        _ if is_get && may_read_locally(node) => ShardSet::NONE,
        Some(imsi) if is_get => ShardSet::of(node.data.shard_of(imsi)),
        // Such a write reads nothing outside its job, which the leader checks in any case.
        Some(_) => ShardSet::NONE,
        None if is_get => ShardSet::NONE,
        None => ShardSet::ALL,
    }
}

/// Serves a request that has waited for the shards `awaited`, or tells which it must wait for.
pub fn serve_if_current<'w, T>(
    node: &Node,
    is_get: bool,
    awaited: ShardSet,
    serve: impl FnOnce() -> (T, Work<'w>),
) -> Result<(T, Work<'w>), ShardSet> {
    if !is_get || !node.data.store.is_clustered() || may_read_locally(node) {
        return Ok(serve());
    }
    ShardSet::take_read();
    let served = serve();
    let needed = match served.1 {
        Work::Done(_) => awaited.union(ShardSet::take_read()),
        // What it reads on another thread cannot be seen here.
        Work::Pending(_) => ShardSet::ALL,
    };
    (needed == awaited).then_some(served).ok_or(needed)
}

/// The shards that a request on HTTP/2 has waited for.
pub fn shards_awaited(request: &Request<'_>) -> Result<ShardSet, WriteError> {
    match request.resumption().map_or(0, |resumption| resumption.note) {
        BUSY => Err(WriteError::Busy),
        UNAVAILABLE => Err(WriteError::Unavailable),
        shards => Ok(ShardSet(shards as u32)),
    }
}

/// The requests of one batch that must wait, by their shards. Each ticket counts against the limits
/// on streams and buffers.
#[derive(Default)]
pub struct WaitingRoom(Vec<(ShardSet, Vec<(Ticket, Instant)>)>);

impl WaitingRoom {
    pub fn hold(&mut self, shards: ShardSet, ticket: Ticket, arrival: Instant) {
        match self.0.iter_mut().find(|(held, _)| *held == shards) {
            Some((_, tickets)) => tickets.push((ticket, arrival)),
            None => self.0.push((shards, vec![(ticket, arrival)])),
        }
    }

    /// Starts the barriers for all that is held. After them the requests are served again.
    pub fn start_barriers(&mut self, node: &Node) {
        for (shards, tickets) in self.0.drain(..) {
            start_barrier(node, shards, move |outcome| {
                let note = match outcome {
                    Ok(()) => shards.0.into(),
                    Err(WriteError::Busy) => BUSY,
                    Err(_) => UNAVAILABLE,
                };
                for (ticket, arrival) in tickets {
                    ticket.resume(Resumption { arrival, note });
                }
            });
        }
    }
}

fn start_barrier(
    node: &Node,
    shards: ShardSet,
    done: impl FnOnce(Result<(), WriteError>) + Send + 'static,
) {
    let store = &node.data.store;
    let shards = store.shards().filter(|&shard| shards.contains(shard));
    store.read_barrier_among(shards, done);
}

/// A node that has never caught up may be empty, and would deny that any subscriber exists.
static HAS_CAUGHT_UP: AtomicBool = AtomicBool::new(false);

pub fn may_read_locally(node: &Node) -> bool {
    node.settings.cluster.local_reads && HAS_CAUGHT_UP.load(Relaxed)
}

/// Blocks a node that has just started until it has all that the cluster has acknowledged.
pub fn wait_until_current(node: &Node) {
    const RETRY_INTERVAL: Duration = Duration::from_millis(50);
    loop {
        let (done, passed) = crossbeam_channel::bounded(1);
        start_barrier(node, ShardSet::ALL, move |outcome| drop(done.send(outcome)));
        if matches!(passed.recv(), Ok(Ok(()))) {
            return HAS_CAUGHT_UP.store(true, Relaxed);
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// The barrier for a request that a task serves. On a single node it passes at once.
pub async fn catch_up(node: &Node, shards: ShardSet) -> Result<(), Problem> {
    let (done, passed) = tokio::sync::oneshot::channel();
    start_barrier(node, shards, move |outcome| drop(done.send(outcome)));
    Ok(passed.await.unwrap_or(Err(WriteError::Closed))?)
}
