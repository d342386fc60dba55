//! Empties one queue: reads its front, sends that, and has what is finished deleted.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use nudra_storage::Read;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::deleter::Deleter;
use super::delivery::{Failure, deliver};
use crate::base::data::outbox::{Position, QueueId, StoredNotification, origin_of};
use crate::base::data::{DataError, Key};
use crate::base::node::Node;
use crate::base::node::metrics::NotificationFate;
use crate::base::outbound::Consumers;

/// How much of one queue is sent before it is deleted.
pub(super) const BATCH_ENTRIES_FIRST: usize = 16;
const BATCH_ENTRIES_MAX: usize = 512;
const BATCH_BYTES_MAX: usize = 1 << 20;
/// No entry of a batch is begun after this long, so a slow consumer does not hold its memory.
const BATCH_TIME_MAX: Duration = Duration::from_secs(1);
/// What is in memory for delivery, for one consumer and for all.
const CONSUMER_KIB_MAX: usize = 8 << 10;
const KIB_MAX: usize = 8 * CONSUMER_KIB_MAX;
/// The heap that a request in flight takes besides its body.
const REQUEST_OVERHEAD_BYTES: usize = 2048;
/// A consumer's failures are logged at most this often; all are counted.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Sender {
    node: &'static Node,
    consumers: Consumers,
    memory: Semaphore,
    /// By shard.
    pub deleters: Vec<Deleter>,
}

/// What the queues of one consumer share.
pub(super) struct ConsumerBudget {
    memory: Semaphore,
    last_logged: Cell<Option<Instant>>,
}

impl Default for ConsumerBudget {
    fn default() -> Self {
        Self {
            memory: Semaphore::new(CONSUMER_KIB_MAX),
            last_logged: Cell::new(None),
        }
    }
}

/// How one batch went.
pub(super) enum Progress {
    /// All that the queue held when the batch was read is finished.
    Emptied,
    /// The queue has more. Batches grow while the consumer keeps up.
    Advanced {
        next_entries_max: usize,
    },
    Failed,
}

/// The front of a queue.
#[derive(Default)]
struct Batch {
    entries: Vec<Queued>,
    bytes: usize,
    is_whole_queue: bool,
}

struct Queued {
    key: Key,
    owner: u64,
    notification: Result<StoredNotification, DataError>,
    /// Delivered or given up.
    is_finished: Cell<bool>,
}

impl Sender {
    pub fn new(node: &'static Node, consumers: Consumers) -> Self {
        Self {
            node,
            consumers,
            memory: Semaphore::new(KIB_MAX),
            deleters: node
                .data
                .store
                .shards()
                .map(|_| Deleter::default())
                .collect(),
        }
    }

    pub async fn send_batch(
        &self,
        budget: &ConsumerBudget,
        queue: QueueId,
        entries_max: usize,
    ) -> Progress {
        let (mut batch, memory) = self.load(budget, queue, entries_max).await;
        let has_failed = !self.send(budget, &mut batch.entries).await;
        drop(memory);
        let loaded = batch.entries.len();
        batch.entries.retain(|entry| entry.is_finished.get());
        let finished = batch.entries.len();
        let keys = batch.entries.into_iter().map(|entry| entry.key);
        self.deleters[queue.shard.index()].delete(keys).await;
        let next_entries_max = match has_failed {
            true => return Progress::Failed,
            false if finished < loaded => finished.max(1),
            false if batch.is_whole_queue => return Progress::Emptied,
            false => (entries_max * 4).min(BATCH_ENTRIES_MAX),
        };
        Progress::Advanced { next_entries_max }
    }

    /// Reads a batch once there is memory for it.
    async fn load<'c>(
        &'c self,
        budget: &'c ConsumerBudget,
        queue: QueueId,
        entries_max: usize,
    ) -> (Batch, [Option<SemaphorePermit<'c>>; 2]) {
        let batch = self.read_front(queue, entries_max);
        let kib = batch.bytes.div_ceil(1024).min(CONSUMER_KIB_MAX) as u32;
        let limits = [&budget.memory, &self.memory];
        if let memory @ [Some(_), Some(_)] = limits.map(|limit| limit.try_acquire_many(kib).ok()) {
            return (batch, memory);
        }
        let count = batch.entries.len();
        drop(batch);
        let memory = [
            limits[0].acquire_many(kib).await.ok(),
            limits[1].acquire_many(kib).await.ok(),
        ];
        (self.read_front(queue, count), memory)
    }

    /// What cannot be read now is left for the next walk over the outbox.
    fn read_front(&self, queue: QueueId, entries_max: usize) -> Batch {
        let mut batch = Batch {
            entries: Vec::with_capacity(1),
            is_whole_queue: true,
            ..Batch::default()
        };
        let Ok(snapshot) = self.node.data.store.snapshot(queue.shard) else {
            return batch;
        };
        let mut front = snapshot.prefix(&queue.prefix());
        while let Some(Ok((key, stored))) = front.next() {
            if batch.entries.len() == entries_max || batch.bytes >= BATCH_BYTES_MAX {
                batch.is_whole_queue = false;
                break;
            }
            batch.bytes += stored.len() + REQUEST_OVERHEAD_BYTES;
            batch.entries.push(Queued {
                key: key.into(),
                owner: Position::of(queue.shard, key).map_or(0, |position| position.owner),
                notification: StoredNotification::decode(&self.node.data, key, stored),
                is_finished: Cell::new(false),
            });
        }
        batch
    }

    /// Sends each owner's entries in order, and different owners' side by side. False if any failed.
    async fn send(&self, budget: &ConsumerBudget, entries: &mut [Queued]) -> bool {
        if let [entry] = entries {
            return self.attempt(budget, entry).await;
        }
        entries.sort_by_key(|entry| entry.owner);
        let started = Instant::now();
        let lanes = entries.chunk_by(|a, b| a.owner == b.owner);
        let lanes = lanes.map(async |lane| {
            for entry in lane
                .iter()
                .take_while(|_| started.elapsed() < BATCH_TIME_MAX)
            {
                if !self.attempt(budget, entry).await {
                    return false;
                }
            }
            true
        });
        !join_all(lanes).await.contains(&false)
    }

    /// False if the entry must be tried again.
    async fn attempt(&self, budget: &ConsumerBudget, entry: &Queued) -> bool {
        let outcome = match &entry.notification {
            Ok(stored) => deliver(&self.consumers, stored).await,
            Err(error) => Err(Failure::Refused(error.to_string())),
        };
        let fate = match &outcome {
            Ok(()) => NotificationFate::Delivered,
            Err(Failure::Refused(_)) => NotificationFate::Refused,
            Err(Failure::Transient(_)) => NotificationFate::Retried,
        };
        self.node.metrics.count_notifications(fate, 1);
        if let Err(failure) = outcome {
            budget.log(entry, failure);
        }
        entry.is_finished.set(fate != NotificationFate::Retried);
        entry.is_finished.get()
    }
}

impl ConsumerBudget {
    fn log(&self, entry: &Queued, failure: Failure) {
        if self
            .last_logged
            .get()
            .is_some_and(|at| at.elapsed() < LOG_INTERVAL)
        {
            return;
        }
        self.last_logged.set(Some(Instant::now()));
        let consumer = entry
            .notification
            .as_ref()
            .map_or("", |stored| origin_of(stored.uri()));
        match failure {
            Failure::Refused(reason) => {
                tracing::warn!(consumer, reason, "a notification is dropped");
            }
            Failure::Transient(reason) => {
                tracing::warn!(consumer, reason, "a notification will be sent again");
            }
        }
    }
}
