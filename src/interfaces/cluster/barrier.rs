//! Linearizable reads: a request waits until this node has applied every write that any node had
//! acknowledged when it arrived. One barrier serves a whole batch.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;
use nudra_net::{Peer, Request, Ticket, Worker};
use nudra_storage::WriteError;

use crate::base::message::{Incoming, Origin, Problem};
use crate::base::node::Node;
use crate::functions::nudr::UePath;

/// A copy of a request, which outlives the read that brought it.
pub struct Held {
    pub peer: Arc<Peer>,
    method: String,
    target: Vec<u8>,
    authority: Vec<u8>,
    is_tls: bool,
    headers: Vec<(Vec<u8>, Vec<u8>)>,
    body: Vec<u8>,
}

impl Held {
    pub fn incoming(&self) -> Incoming<'_> {
        Incoming {
            origin: Origin::Sbi,
            peer: &self.peer,
            method: &self.method,
            target: &self.target,
            authority: &self.authority,
            is_tls: self.is_tls,
            headers: self
                .headers
                .iter()
                .map(|(name, value)| (&**name, &**value))
                .collect(),
            body: &self.body,
            unread_writes: 0,
        }
    }
}

/// The requests of one read, once their barrier has passed or failed.
pub struct Released {
    pub arrival: Instant,
    pub outcome: Result<(), WriteError>,
    pub requests: Vec<(Held, Ticket)>,
}

/// One worker's requests that wait for a barrier.
pub struct WaitingRoom {
    node: &'static Node,
    worker: Worker,
    arriving: Vec<(Held, Ticket)>,
    /// Bounded by the limits on streams and buffers, against which each ticket counts.
    released: Arc<SegQueue<Released>>,
}

impl WaitingRoom {
    /// `None` on a single node.
    pub fn new(node: &'static Node, worker: &Worker) -> Option<Self> {
        node.data.store.is_clustered().then(|| Self {
            node,
            worker: worker.clone(),
            arriving: Vec::new(),
            released: Arc::default(),
        })
    }

    pub fn must_wait(&self, request: &Request<'_>) -> bool {
        match request.method() {
            "GET" => !may_read_locally(self.node),
            // Such a write reads nothing outside its job, which the leader checks in any case.
            _ => !UePath::of(request.path()).is_some_and(|path| path.is_by_imsi()),
        }
    }

    pub fn hold(&mut self, request: &Request<'_>, ticket: Ticket) {
        let held = Held {
            peer: request.peer().clone(),
            method: request.method().into(),
            target: request.path().into(),
            authority: request.authority().into(),
            is_tls: request.is_https(),
            headers: request
                .headers()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            body: request.body().into(),
        };
        self.arriving.push((held, ticket));
    }

    /// Starts the barrier for all that is held so far. The worker is woken when it has passed.
    pub fn start_barrier(&mut self, arrival: Instant) {
        if self.arriving.is_empty() {
            return;
        }
        let requests = std::mem::take(&mut self.arriving);
        let released = Arc::clone(&self.released);
        let worker = self.worker.clone();
        self.node.data.store.read_barrier(move |outcome| {
            released.push(Released {
                arrival,
                outcome,
                requests,
            });
            worker.wake();
        });
    }

    pub fn next_released(&self) -> Option<Released> {
        self.released.pop()
    }
}

/// A node that has never caught up may be empty, and would deny that any subscriber exists.
static HAS_CAUGHT_UP: AtomicBool = AtomicBool::new(false);

fn may_read_locally(node: &Node) -> bool {
    node.settings.cluster.local_reads && HAS_CAUGHT_UP.load(Relaxed)
}

/// Blocks a node that has just started until it has all that the cluster has acknowledged.
pub fn wait_until_current(node: &Node) {
    const RETRY_INTERVAL: Duration = Duration::from_millis(50);
    loop {
        let (done, passed) = crossbeam_channel::bounded(1);
        node.data
            .store
            .read_barrier(move |outcome| drop(done.send(outcome)));
        if matches!(passed.recv(), Ok(Ok(()))) {
            return HAS_CAUGHT_UP.store(true, Relaxed);
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// The barrier for a request on the admin listener. On a single node it passes at once.
pub async fn catch_up(node: &Node, is_read: bool) -> Result<(), Problem> {
    if is_read && may_read_locally(node) {
        return Ok(());
    }
    let (done, passed) = tokio::sync::oneshot::channel();
    node.data
        .store
        .read_barrier(move |outcome| drop(done.send(outcome)));
    Ok(passed.await.unwrap_or(Err(WriteError::Closed))?)
}
