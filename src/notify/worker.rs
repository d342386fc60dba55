//! The notification worker: a task for each outbox queue that has something to deliver.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use futures_util::future::join_all;
use nudra_storage::{Read, ShardId};
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};
use tokio::task::{LocalSet, spawn_blocking, spawn_local};
use tokio::time::sleep;

use super::delivery::{Failure, Transport, deliver};
use super::janitor;
use super::outbox::{Position, QueueId, Stored, consumer_prefix, origin_of};
use crate::data::{DataError, Key, Space};
use crate::metrics::NotificationFate;
use crate::node::Node;
use crate::sbi::Problem;

/// Queues served at once for one consumer, and for all. The rest wait in the outbox.
const CONSUMER_QUEUES_MAX: usize = 1024;
const QUEUES_MAX: usize = 16 * CONSUMER_QUEUES_MAX;
/// How much of one queue is sent before it is deleted in one commit.
const BATCH_ENTRIES_FIRST: usize = 16;
const BATCH_ENTRIES_MAX: usize = 512;
const BATCH_BYTES_MAX: usize = 1 << 20;
/// No entry of a batch is begun after this long, so a slow consumer does not hold its memory.
const BATCH_TIME_MAX: Duration = Duration::from_secs(1);
/// What is in memory for delivery, for one consumer and for all.
const CONSUMER_KIB_MAX: usize = 8 << 10;
const KIB_MAX: usize = 8 * CONSUMER_KIB_MAX;
/// The heap that a request in flight takes besides its body.
const REQUEST_OVERHEAD_BYTES: usize = 2048;
const BACKOFF_FIRST: Duration = Duration::from_millis(100);
const BACKOFF_MAX: Duration = Duration::from_secs(10);
/// After this many failures in a row, a queue makes way for those that are waiting.
const FAILURES_BEFORE_MAKING_WAY: u32 = 3;
/// A consumer's failures are logged at most this often; all are counted.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// How long deliveries under way may take to be recorded at a stop. The rest are sent again.
const STOP_GRACE: Duration = Duration::from_millis(500);

/// The worker's thread.
pub struct Notifier {
    stop: oneshot::Sender<()>,
    thread: std::thread::JoinHandle<()>,
}

impl Notifier {
    pub fn start(node: &'static Node, transport: Arc<dyn Transport>) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let (stop, stopped) = oneshot::channel();
        let thread = crate::node::spawn_vital("notifier", move || {
            runtime.block_on(run(node, transport, stopped));
            runtime.shutdown_background();
        })?;
        Ok(Self { stop, thread })
    }

    /// Call it while the shards' owners still run.
    pub fn stop(self) {
        drop(self.stop);
        self.thread.join().ok();
    }
}

async fn run(node: &'static Node, transport: Arc<dyn Transport>, stopped: oneshot::Receiver<()>) {
    let worker = Rc::new(Worker {
        node,
        transport,
        consumers: RefCell::default(),
        queues: Cell::new(0),
        memory: Semaphore::new(KIB_MAX),
    });
    let tasks = LocalSet::new();
    tasks.spawn_local(Rc::clone(&worker).keep_house());
    tasks.spawn_local(Rc::clone(&worker).answer_doorbell());
    if node.data.store.is_clustered() {
        tasks.spawn_local(Rc::clone(&worker).follow_other_nodes());
    }
    let until_stopped = async {
        stopped.await.ok();
        let deadline = Instant::now() + STOP_GRACE;
        while worker.queues.get() > 0 && Instant::now() < deadline {
            sleep(STOP_GRACE / 50).await;
        }
    };
    tasks.run_until(until_stopped).await
}

struct Worker {
    node: &'static Node,
    transport: Arc<dyn Transport>,
    consumers: RefCell<AHashMap<u64, Rc<Consumer>>>,
    queues: Cell<usize>,
    memory: Semaphore,
}

struct Consumer {
    id: u64,
    served: RefCell<ahash::AHashSet<QueueId>>,
    memory: Semaphore,
    sweep: Cell<Sweep>,
    last_logged: Cell<Option<Instant>>,
}

/// A walk over a consumer's part of the outbox, for queues that have no task.
#[derive(Clone, Copy, PartialEq)]
enum Sweep {
    Idle,
    Running,
    /// Asked for again while running: a queue may have appeared behind it.
    Repeat,
}

struct Entry {
    key: Key,
    owner: u64,
    notification: Result<Stored, DataError>,
}

impl Worker {
    fn consumer(&self, id: u64) -> Rc<Consumer> {
        let mut consumers = self.consumers.borrow_mut();
        Rc::clone(consumers.entry(id).or_insert_with(|| {
            Rc::new(Consumer {
                id,
                served: RefCell::default(),
                memory: Semaphore::new(CONSUMER_KIB_MAX),
                sweep: Cell::new(Sweep::Idle),
                last_logged: Cell::new(None),
            })
        }))
    }

    async fn answer_doorbell(self: Rc<Self>) {
        loop {
            let queue = self.node.data.doorbell.next().await;
            let consumer = self.consumer(queue.consumer);
            if !self.try_serve(&consumer, queue) {
                self.sweep(consumer);
            }
            tokio::task::consume_budget().await;
        }
    }

    /// The doorbell rings on the node that took the write, which need not be the shard's leader.
    async fn follow_other_nodes(self: Rc<Self>) {
        const POLL_INTERVAL: Duration = Duration::from_millis(20);
        let end = Key::new(Space::OUTBOX).end_of_prefix();
        loop {
            for shard in self.node.data.store.shards() {
                let mut from = Key::new(Space::OUTBOX);
                while let Some(queue) = self.first_queue(shard, &from, &end) {
                    self.sweep(self.consumer(queue.consumer));
                    from = consumer_prefix(queue.consumer).end_of_prefix();
                    tokio::task::consume_budget().await;
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn keep_house(self: Rc<Self>) {
        let node = self.node;
        loop {
            let started = Instant::now();
            match spawn_blocking(move || janitor::tidy(node)).await {
                Ok(Ok(waiting)) => waiting
                    .into_iter()
                    .for_each(|id| self.sweep(self.consumer(id))),
                Ok(Err(problem)) => tracing::warn!(%problem, "the outbox could not be tidied"),
                Err(panic) => tracing::error!(%panic, "the outbox could not be tidied"),
            }
            self.consumers
                .borrow_mut()
                .retain(|_, consumer| Rc::strong_count(consumer) > 1);
            sleep(janitor::pause_after(started.elapsed())).await;
        }
    }

    fn has_room(&self, consumer: &Consumer) -> bool {
        consumer.served.borrow().len() < CONSUMER_QUEUES_MAX && self.queues.get() < QUEUES_MAX
    }

    /// Gives the queue a task unless it has one; false if there is no room for another.
    fn try_serve(self: &Rc<Self>, consumer: &Rc<Consumer>, queue: QueueId) -> bool {
        if consumer.served.borrow().contains(&queue) {
            return true;
        }
        if !self.has_room(consumer) {
            return false;
        }
        consumer.served.borrow_mut().insert(queue);
        self.queues.set(self.queues.get() + 1);
        let (worker, consumer) = (Rc::clone(self), Rc::clone(consumer));
        spawn_local(async move {
            worker.serve(&consumer, queue).await;
            consumer.served.borrow_mut().remove(&queue);
            worker.queues.set(worker.queues.get() - 1);
        });
        true
    }

    fn sweep(self: &Rc<Self>, consumer: Rc<Consumer>) {
        if consumer.sweep.replace(Sweep::Repeat) != Sweep::Idle {
            return;
        }
        let worker = Rc::clone(self);
        spawn_local(async move {
            while consumer.sweep.replace(Sweep::Running) == Sweep::Repeat {
                for shard in worker.node.data.store.shards() {
                    worker.sweep_shard(&consumer, shard).await;
                }
            }
            consumer.sweep.set(Sweep::Idle);
        });
    }

    async fn sweep_shard(self: &Rc<Self>, consumer: &Rc<Consumer>, shard: ShardId) {
        const WAIT_FOR_ROOM: Duration = Duration::from_millis(2);
        let mut from = consumer_prefix(consumer.id);
        let to = from.clone().end_of_prefix();
        while let Some(queue) = self.first_queue(shard, &from, &to) {
            while !self.try_serve(consumer, queue) {
                sleep(WAIT_FOR_ROOM).await;
            }
            from = queue.prefix().end_of_prefix();
            tokio::task::consume_budget().await;
        }
    }

    fn first_queue(&self, shard: ShardId, from: &[u8], to: &[u8]) -> Option<QueueId> {
        let store = &self.node.data.store;
        let snapshot = store
            .snapshot(shard)
            .ok()
            .filter(|_| store.is_leader(shard))?;
        let (key, _) = snapshot.range(from, to).next()?.ok()?;
        (Space::of(key) == Space::OUTBOX).then_some(Position::of(shard, key).ok()?.queue)
    }

    /// Returns when the queue is empty. Nothing is awaited between that last look and the
    /// task's end, so a later ring finds the queue without a task and starts one.
    async fn serve(&self, consumer: &Consumer, queue: QueueId) {
        let (mut failures, mut entries_max) = (0, BATCH_ENTRIES_FIRST);
        while self.node.data.store.is_leader(queue.shard) {
            let Some((entries, memory)) = self.load(consumer, queue, entries_max).await else {
                return;
            };
            let loaded = entries.len();
            let (settled, failed) = self.send(consumer, entries).await;
            drop(memory);
            // Batches grow while the consumer keeps up. After a failure, one entry probes it.
            entries_max = match failed {
                true => 1,
                false if settled.len() < loaded => settled.len().max(1),
                false => (entries_max * 4).min(BATCH_ENTRIES_MAX),
            };
            self.delete(queue.shard, settled).await;
            if !failed {
                failures = 0;
                continue;
            }
            let backoff = BACKOFF_FIRST
                .saturating_mul(1 << failures.min(16))
                .min(BACKOFF_MAX);
            sleep(backoff.mul_f64(0.75 + fastrand::f64() / 4.0)).await;
            failures += 1;
            if failures >= FAILURES_BEFORE_MAKING_WAY && !self.has_room(consumer) {
                return;
            }
        }
    }

    /// Reads the front of the queue once there is memory for it; `None` if there is nothing.
    async fn load<'w>(
        &'w self,
        consumer: &'w Consumer,
        queue: QueueId,
        entries_max: usize,
    ) -> Option<(Vec<Entry>, [SemaphorePermit<'w>; 2])> {
        let (count, bytes) = self.measure_front(queue, entries_max)?;
        let kib = bytes.div_ceil(1024).min(CONSUMER_KIB_MAX) as u32;
        let memory = [
            consumer.memory.acquire_many(kib).await.ok()?,
            self.memory.acquire_many(kib).await.ok()?,
        ];
        let snapshot = self.node.data.store.snapshot(queue.shard).ok()?;
        let front = snapshot
            .prefix(&queue.prefix())
            .take(count)
            .map_while(Result::ok);
        let entries: Vec<_> = front
            .map(|(key, stored)| Entry {
                key: key.into(),
                owner: Position::of(queue.shard, key).map_or(0, |position| position.owner),
                notification: Stored::decode(&self.node.data, key, stored),
            })
            .collect();
        (!entries.is_empty()).then_some((entries, memory))
    }

    /// How many entries the next batch takes, and how much memory.
    fn measure_front(&self, queue: QueueId, entries_max: usize) -> Option<(usize, usize)> {
        let snapshot = self.node.data.store.snapshot(queue.shard).ok()?;
        let (mut count, mut bytes) = (0, 0);
        for (_, stored) in snapshot.prefix(&queue.prefix()).map_while(Result::ok) {
            count += 1;
            bytes += stored.len() + REQUEST_OVERHEAD_BYTES;
            if count == entries_max || bytes >= BATCH_BYTES_MAX {
                break;
            }
        }
        (count > 0).then_some((count, bytes))
    }

    /// Sends each owner's entries in order, and different owners' side by side. Returns the keys
    /// of those that are delivered or given up, and whether any failed.
    async fn send(&self, consumer: &Consumer, mut entries: Vec<Entry>) -> (Vec<Key>, bool) {
        entries.sort_by_key(|entry| entry.owner);
        let (started, failed) = (Instant::now(), Cell::new(false));
        let settled = RefCell::new(Vec::with_capacity(entries.len()));
        let lanes = entries
            .chunk_by(|a, b| a.owner == b.owner)
            .map(async |lane| {
                for entry in lane
                    .iter()
                    .take_while(|_| started.elapsed() < BATCH_TIME_MAX)
                {
                    if !self.settle(consumer, entry).await {
                        failed.set(true);
                        break;
                    }
                    settled.borrow_mut().push(entry.key.clone());
                }
            });
        join_all(lanes).await;
        (settled.into_inner(), failed.get())
    }

    /// False if the entry must be tried again.
    async fn settle(&self, consumer: &Consumer, entry: &Entry) -> bool {
        let (origin, outcome) = match &entry.notification {
            Ok(stored) => (
                origin_of(&stored.uri),
                deliver(&*self.transport, stored).await,
            ),
            Err(error) => ("", Err(Failure::Refused(error.to_string()))),
        };
        let (fate, reason, message) = match outcome {
            Ok(()) => {
                self.node
                    .metrics
                    .count_notifications(NotificationFate::Delivered, 1);
                return true;
            }
            Err(Failure::Refused(reason)) => (
                NotificationFate::Refused,
                reason,
                "a notification is dropped",
            ),
            Err(Failure::Passing(reason)) => (
                NotificationFate::Retried,
                reason,
                "a notification will be sent again",
            ),
        };
        self.node.metrics.count_notifications(fate, 1);
        if consumer
            .last_logged
            .get()
            .is_none_or(|at| at.elapsed() >= LOG_INTERVAL)
        {
            consumer.last_logged.set(Some(Instant::now()));
            tracing::warn!(consumer = origin, reason, "{message}");
        }
        fate == NotificationFate::Refused
    }

    /// Tries until the entries are gone: left in the outbox, they would be sent again and again.
    async fn delete(&self, shard: ShardId, keys: Vec<Key>) {
        let keys = Arc::<[Key]>::from(keys);
        while !keys.is_empty() && self.node.data.store.is_leader(shard) {
            let (done, outcome) = oneshot::channel();
            self.node.data.submit(
                shard,
                janitor::deletion(Arc::clone(&keys)),
                move |result: Result<(), Problem>| drop(done.send(result)),
            );
            if let Ok(Ok(())) = outcome.await {
                return;
            }
            sleep(BACKOFF_FIRST).await;
        }
    }
}
