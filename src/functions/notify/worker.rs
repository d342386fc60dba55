//! The notification worker: a task for each outbox queue that has something to deliver.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use nudra_storage::{Read, ShardId};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_blocking, spawn_local};
use tokio::time::sleep;

use super::consumer::Consumer;
use super::pace::Attempt;
use super::queue::Queue;
use super::retention;
use super::sender::{Plan, Progress, Sender};
use crate::base::data::outbox::{Position, QueueId, consumer_prefix};
use crate::base::data::{Key, Space};
use crate::base::node::Node;
use crate::base::outbound::Consumers;

/// Queues served at once for one consumer, and for all. The rest wait in the outbox.
const CONSUMER_QUEUES_MAX: usize = 2048;
const QUEUES_MAX: usize = 16 * CONSUMER_QUEUES_MAX;
/// A queue that waits for its consumer looks this often for a new callback.
const TURN_WAIT_MAX: Duration = Duration::from_secs(1);
/// After this many such waits in a row, it makes way for the queues that have no task.
const WAITS_BEFORE_MAKING_WAY: u32 = 2;
/// Under how many other consumers a new queue looks for older entries of its subscription.
const FORMER_CONSUMERS_MAX: usize = 64;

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
    let callbacks = Rc::new(callbacks);
    let worker = Rc::new(Worker {
        node,
        sender: Rc::new(Sender::new(node, Rc::clone(&callbacks))),
        queues: RefCell::default(),
        sweeps: RefCell::default(),
        tasks: Cell::new(0),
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
        while worker.tasks.get() > 0 && Instant::now() < deadline {
            sleep(STOP_GRACE / 50).await;
        }
    };
    tasks.run_until(until_stopped).await;
    drop(tasks);
    callbacks.close().await;
}

struct Worker {
    node: &'static Node,
    sender: Rc<Sender>,
    /// Those that have a task or delayed entries, by shard and subscription.
    queues: RefCell<AHashMap<(ShardId, u64), Rc<Queue>>>,
    /// The consumers whose part of the outbox is being walked for queues that have no task. Each
    /// has a mark if it is to be walked again, since a queue may have appeared behind the walk.
    sweeps: RefCell<AHashMap<u64, bool>>,
    tasks: Cell<usize>,
}

impl Worker {
    async fn serve_ready_queues(self: Rc<Self>) {
        // What an earlier run has left must be known before anything newer is sent.
        self.sweep_all();
        loop {
            let queue = self.node.data.ready_queues.next().await;
            if !self.try_serve(queue) {
                self.sweep(queue.consumer);
            }
            tokio::task::consume_budget().await;
        }
    }

    /// A queue is announced on the node that took the write, which need not be the shard's leader.
    async fn follow_other_nodes(self: Rc<Self>) {
        const POLL_INTERVAL: Duration = Duration::from_millis(20);
        loop {
            self.sweep_all();
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn enforce_retention(self: Rc<Self>) {
        let node = self.node;
        loop {
            let started = Instant::now();
            match spawn_blocking(move || retention::enforce(node)).await {
                Ok(Ok(waiting)) => waiting.into_iter().for_each(|id| self.sweep(id)),
                Ok(Err(problem)) => {
                    tracing::warn!(%problem, "the bounds of the outbox could not be enforced")
                }
                Err(panic) => {
                    tracing::error!(%panic, "the bounds of the outbox could not be enforced")
                }
            }
            self.queues
                .borrow_mut()
                .retain(|_, queue| Rc::strong_count(queue) > 1);
            self.sender.consumers.forget_idle();
            sleep(retention::pause_after(started.elapsed())).await;
        }
    }

    fn has_room(&self, consumer: &Consumer) -> bool {
        consumer.tasks.get() < CONSUMER_QUEUES_MAX && self.tasks.get() < QUEUES_MAX
    }

    /// Gives the queue a task unless it has one; false if there is no room for another.
    fn try_serve(self: &Rc<Self>, id: QueueId) -> bool {
        let place = (id.shard, id.subscription);
        let mut queues = self.queues.borrow_mut();
        let known = queues.get(&place);
        if let Some(queue) = known {
            queue.add_consumer(id.consumer);
            queue.has_changed.set(true);
        }
        if known.is_some_and(|queue| queue.has_task.get()) {
            return true;
        }
        let consumer = self.sender.consumers.get(id.consumer);
        if !self.has_room(&consumer) {
            return false;
        }
        let plan = Plan::new(known.is_none());
        let queue = Rc::clone(
            queues
                .entry(place)
                .or_insert_with(|| Rc::new(Queue::new(id))),
        );
        queue.add_consumer(id.consumer);
        self.add_former_consumers(&queue, id);
        queue.has_task.set(true);
        consumer.tasks.update(|tasks| tasks + 1);
        self.tasks.update(|tasks| tasks + 1);
        let worker = Rc::clone(self);
        spawn_local(async move {
            worker.serve(&consumer, &queue, plan).await;
            queue.has_task.set(false);
            if !queue.has_delayed() {
                worker.queues.borrow_mut().remove(&place);
            }
            consumer.tasks.update(|tasks| tasks - 1);
            worker.tasks.update(|tasks| tasks - 1);
        });
        true
    }

    /// Entries that were stored for an earlier callback must be sent first. Those that no task
    /// knows of lie under a consumer that is being swept.
    fn add_former_consumers(&self, queue: &Queue, id: QueueId) {
        let sweeps = self.sweeps.borrow();
        let others = sweeps.keys().filter(|consumer| **consumer != id.consumer);
        for &consumer in others.take(FORMER_CONSUMERS_MAX) {
            let prefix = QueueId { consumer, ..id }.prefix();
            let end = prefix.clone().end_of_prefix();
            if self.first_queue(id.shard, &prefix, &end).is_some() {
                queue.add_consumer(consumer);
            }
        }
    }

    fn sweep_all(self: &Rc<Self>) {
        let end = Key::new(Space::OUTBOX).end_of_prefix();
        for shard in self.node.data.store.shards() {
            let mut from = Key::new(Space::OUTBOX);
            while let Some(queue) = self.first_queue(shard, &from, &end) {
                self.sweep(queue.consumer);
                from = consumer_prefix(queue.consumer).end_of_prefix();
            }
        }
    }

    fn sweep(self: &Rc<Self>, consumer: u64) {
        if self.sweeps.borrow_mut().insert(consumer, true).is_some() {
            return;
        }
        let worker = Rc::clone(self);
        spawn_local(async move {
            let take_mark = || worker.sweeps.borrow_mut().insert(consumer, false);
            while take_mark() == Some(true) {
                for shard in worker.node.data.store.shards() {
                    worker.sweep_shard(consumer, shard).await;
                }
            }
            worker.sweeps.borrow_mut().remove(&consumer);
        });
    }

    async fn sweep_shard(self: &Rc<Self>, consumer: u64, shard: ShardId) {
        const WAIT_FOR_ROOM: Duration = Duration::from_millis(2);
        let mut from = consumer_prefix(consumer);
        let to = from.clone().end_of_prefix();
        while let Some(queue) = self.first_queue(shard, &from, &to) {
            while !self.try_serve(queue) {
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

    /// Returns when the queue has nothing to send. Nothing is awaited between the last look at its
    /// mark and the task's end, so a later announcement finds it without a task and starts one.
    async fn serve(self: &Rc<Self>, consumer: &Consumer, queue: &Rc<Queue>, mut plan: Plan) {
        let mut waits = 0;
        while self.node.data.store.is_leader(queue.shard) {
            queue.has_changed.set(false);
            match self.sender.send_batch(consumer, queue, &mut plan).await {
                Progress::Emptied if !queue.has_changed.get() => return,
                Progress::Emptied | Progress::Advanced => tokio::task::consume_budget().await,
                Progress::Paced(uri) => {
                    let consumers = &self.sender.consumers;
                    let turn = consumers.await_turn(&uri, Attempt::First, TURN_WAIT_MAX);
                    plan.has_turn = Box::pin(turn).await;
                    waits = if plan.has_turn { 0 } else { waits + 1 };
                    if waits >= WAITS_BEFORE_MAKING_WAY && !self.has_room(consumer) {
                        let parts = queue.parts().into_iter();
                        return parts.for_each(|part| self.sweep(part.consumer));
                    }
                }
            }
        }
    }
}
