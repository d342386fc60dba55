//! The notification worker: a task for each outbox queue that has something to deliver.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use nudra_storage::{Read, ShardId};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_blocking, spawn_local};
use tokio::time::sleep;

use super::retention;
use super::sender::{BATCH_ENTRIES_FIRST, ConsumerBudget, Progress, Sender};
use crate::base::data::outbox::{Position, QueueId, consumer_prefix};
use crate::base::data::{Key, Space};
use crate::base::node::Node;
use crate::base::outbound::Consumers;

/// Queues served at once for one consumer, and for all. The rest wait in the outbox.
const CONSUMER_QUEUES_MAX: usize = 2048;
const QUEUES_MAX: usize = 16 * CONSUMER_QUEUES_MAX;
const BACKOFF_FIRST: Duration = Duration::from_millis(100);
const BACKOFF_MAX: Duration = Duration::from_secs(10);
/// After this many failures in a row, a queue makes way for those that are waiting.
const FAILURES_BEFORE_MAKING_WAY: u32 = 3;

/// How long deliveries under way may take to be recorded at a stop. The rest are sent again.
const STOP_GRACE: Duration = Duration::from_millis(500);

/// The worker's thread.
pub struct Notifier {
    stop: oneshot::Sender<()>,
    thread: std::thread::JoinHandle<()>,
}

impl Notifier {
    pub fn start(node: &'static Node, callbacks: Consumers) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let (stop, stopped) = oneshot::channel();
        let thread = crate::base::node::spawn_vital("notifier", move || {
            runtime.block_on(run(node, callbacks, stopped));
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

async fn run(node: &'static Node, callbacks: Consumers, stopped: oneshot::Receiver<()>) {
    let worker = Rc::new(Worker {
        node,
        sender: Sender::new(node, callbacks),
        consumers: RefCell::default(),
        queues: Cell::new(0),
    });
    let tasks = LocalSet::new();
    for shard in node.data.store.shards() {
        let worker = Rc::clone(&worker);
        tasks.spawn_local(
            async move { worker.sender.deleters[shard.index()].run(node, shard).await },
        );
    }
    tasks.spawn_local(Rc::clone(&worker).enforce_retention());
    tasks.spawn_local(Rc::clone(&worker).serve_ready_queues());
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
    sender: Sender,
    consumers: RefCell<AHashMap<u64, Rc<Consumer>>>,
    queues: Cell<usize>,
}

struct Consumer {
    id: u64,
    /// The queues that have a task, and whether each may have grown since its task last read it.
    served: RefCell<AHashMap<QueueId, bool>>,
    budget: ConsumerBudget,
    sweep: Cell<Sweep>,
}

/// A walk over a consumer's part of the outbox, for queues that have no task.
#[derive(Clone, Copy, PartialEq)]
enum Sweep {
    Idle,
    Running,
    /// Asked for again while running: a queue may have appeared behind it.
    Repeat,
}

impl Worker {
    fn consumer(&self, id: u64) -> Rc<Consumer> {
        let mut consumers = self.consumers.borrow_mut();
        Rc::clone(consumers.entry(id).or_insert_with(|| {
            Rc::new(Consumer {
                id,
                served: RefCell::default(),
                budget: ConsumerBudget::default(),
                sweep: Cell::new(Sweep::Idle),
            })
        }))
    }

    async fn serve_ready_queues(self: Rc<Self>) {
        loop {
            let queue = self.node.data.ready_queues.next().await;
            let consumer = self.consumer(queue.consumer);
            if !self.try_serve(&consumer, queue) {
                self.sweep(consumer);
            }
            tokio::task::consume_budget().await;
        }
    }

    /// A queue is announced on the node that took the write, which need not be the shard's leader.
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

    async fn enforce_retention(self: Rc<Self>) {
        let node = self.node;
        loop {
            let started = Instant::now();
            match spawn_blocking(move || retention::enforce(node)).await {
                Ok(Ok(waiting)) => waiting
                    .into_iter()
                    .for_each(|id| self.sweep(self.consumer(id))),
                Ok(Err(problem)) => {
                    tracing::warn!(%problem, "the bounds of the outbox could not be enforced")
                }
                Err(panic) => {
                    tracing::error!(%panic, "the bounds of the outbox could not be enforced")
                }
            }
            self.consumers
                .borrow_mut()
                .retain(|_, consumer| Rc::strong_count(consumer) > 1);
            sleep(retention::pause_after(started.elapsed())).await;
        }
    }

    fn has_room(&self, consumer: &Consumer) -> bool {
        consumer.served.borrow().len() < CONSUMER_QUEUES_MAX && self.queues.get() < QUEUES_MAX
    }

    /// Gives the queue a task unless it has one; false if there is no room for another.
    fn try_serve(self: &Rc<Self>, consumer: &Rc<Consumer>, queue: QueueId) -> bool {
        if let Some(has_grown) = consumer.served.borrow_mut().get_mut(&queue) {
            *has_grown = true;
            return true;
        }
        if !self.has_room(consumer) {
            return false;
        }
        consumer.served.borrow_mut().insert(queue, false);
        self.queues.set(self.queues.get() + 1);
        let worker = Rc::clone(self);
        let consumer = Rc::clone(consumer);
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

    /// Returns when the queue is empty. Nothing is awaited between the last look at its mark and
    /// the task's end, so a later announcement finds the queue without a task and starts one.
    async fn serve(&self, consumer: &Consumer, queue: QueueId) {
        let take_mark = || {
            consumer
                .served
                .borrow_mut()
                .get_mut(&queue)
                .is_some_and(std::mem::take)
        };
        let mut failures = 0;
        let mut entries_max = BATCH_ENTRIES_FIRST;
        while self.node.data.store.is_leader(queue.shard) {
            let batch = self.sender.send_batch(&consumer.budget, queue, entries_max);
            (failures, entries_max) = match (batch.await, take_mark()) {
                (Progress::Emptied, false) => return,
                (Progress::Emptied, true) => (0, entries_max.max(BATCH_ENTRIES_FIRST)),
                (Progress::Advanced { next_entries_max }, _) => (0, next_entries_max),
                (Progress::Failed, _) => {
                    sleep(backoff(failures)).await;
                    // One entry probes the consumer.
                    (failures + 1, 1)
                }
            };
            if failures >= FAILURES_BEFORE_MAKING_WAY && !self.has_room(consumer) {
                return;
            }
        }
    }
}

fn backoff(earlier_failures: u32) -> Duration {
    let longest = BACKOFF_FIRST.saturating_mul(1 << earlier_failures.min(16));
    longest
        .min(BACKOFF_MAX)
        .mul_f64(0.75 + fastrand::f64() / 4.0)
}
