//! Sends one batch of a queue, and has what is finished deleted.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::timeout_at;

use super::batch::{Batch, Queued};
use super::consumer::{Consumer, KnownConsumers, Memory};
use super::deleter::Deleter;
use super::delivery::{Failure, deliver};
use super::pace::Attempt;
use super::queue::Queue;
use super::{delayed, subscriber};
use crate::base::data::Timestamp;
use crate::base::data::outbox::{StoredNotification, Subscriber, origin_of};
use crate::base::message::uri::without_userinfo;
use crate::base::node::Node;
use crate::base::node::metrics::NotificationFate;
use crate::base::outbound::Consumers;

/// How much of one queue is sent before it is deleted.
const BATCH_ENTRIES_FIRST: usize = 16;
const BATCH_ENTRIES_MAX: usize = 512;
/// No entry of a batch is begun after the first of these times. After the second, the calls that
/// have not ended are left to tasks of their own.
const BATCH_TIME_MAX: Duration = Duration::from_millis(200);
const BATCH_WAIT_MAX: Duration = Duration::from_millis(400);
/// An entry this young that has waited for no other is sent without a look at its subscription.
const FRESH_AGE_MAX: Duration = Duration::from_millis(500);

pub(super) struct Sender {
    pub node: &'static Node,
    callbacks: Rc<Consumers>,
    pub consumers: KnownConsumers,
    /// By shard.
    pub deleters: Vec<Deleter>,
}

/// What one batch of a queue leaves to the next.
pub(super) struct Plan {
    /// Batches grow while the consumer keeps up.
    entries_max: usize,
    is_first: bool,
    /// The first call has been given its turn already.
    pub has_turn: bool,
}

impl Plan {
    /// A queue is not new if it has had delayed entries.
    pub fn new(is_new_queue: bool) -> Self {
        Self {
            entries_max: BATCH_ENTRIES_FIRST,
            is_first: is_new_queue,
            has_turn: false,
        }
    }
}

/// How one batch went.
pub(super) enum Progress {
    /// All that the queue held when the batch was read is finished, delayed or held back.
    Emptied,
    Advanced,
    /// A call to this URI must wait for its turn.
    Paced(String),
}

/// What the owners of one batch share.
struct Round<'r> {
    queue: &'r Rc<Queue>,
    started: Instant,
    memory: RefCell<Memory>,
    has_turn: Cell<bool>,
    paced: Cell<Option<String>>,
}

impl Sender {
    pub fn new(node: &'static Node, callbacks: Rc<Consumers>) -> Self {
        let shards = node.data.store.shards();
        Self {
            node,
            callbacks,
            consumers: KnownConsumers::new(node),
            deleters: shards.map(|_| Deleter::default()).collect(),
        }
    }

    /// The batch takes its memory from `consumer`.
    pub async fn send_batch(
        self: &Rc<Self>,
        consumer: &Consumer,
        queue: &Rc<Queue>,
        plan: &mut Plan,
    ) -> Progress {
        let (batch, memory) = self.load(consumer, queue, plan).await;
        let mut entries = batch.entries;
        let round = Round {
            queue,
            started: Instant::now(),
            memory: memory.into(),
            has_turn: std::mem::take(&mut plan.has_turn).into(),
            paced: Cell::new(None),
        };
        // Each owner's entries go one after another, and different owners' side by side.
        if entries.len() <= 1 {
            self.send_in_order(&round, &mut entries).await;
        } else {
            entries.sort_by_key(|entry| entry.position.owner);
            let owners = entries.chunk_by_mut(|a, b| a.position.owner == b.position.owner);
            join_all(owners.map(|owner| self.send_in_order(&round, owner))).await;
        }
        let paced = round.paced.take();
        drop(round);
        let loaded = entries.len();
        let begun = entries.iter().filter(|entry| entry.notification.is_none());
        let begun = begun.count();
        for left in entries.extract_if(.., |entry| !entry.is_finished) {
            queue.rewind(left.position.stored_at);
        }
        let keys = entries.into_iter().map(|entry| entry.key);
        self.deleters[queue.shard.index()].delete(keys).await;
        plan.is_first = false;
        plan.entries_max = match (begun < loaded, batch.has_more) {
            (true, _) => begun.max(1),
            (false, true) => (plan.entries_max * 4).min(BATCH_ENTRIES_MAX),
            (false, false) => plan.entries_max.max(BATCH_ENTRIES_FIRST),
        };
        match paced {
            Some(uri) => Progress::Paced(uri),
            None if begun < loaded || batch.has_more => Progress::Advanced,
            None => Progress::Emptied,
        }
    }

    /// Reads a batch once there is memory for it.
    async fn load(&self, consumer: &Consumer, queue: &Queue, plan: &Plan) -> (Batch, Memory) {
        let data = &self.node.data;
        let mut batch = Batch::read(data, queue, plan.entries_max);
        let memory = match (
            self.consumers.try_reserve(consumer, batch.bytes),
            batch.entries.first(),
        ) {
            (Some(memory), _) => memory,
            (None, first) => {
                first.inspect(|first| queue.rewind(first.position.stored_at));
                let count = std::mem::take(&mut batch.entries).len();
                let memory = self.consumers.reserve(consumer, batch.bytes).await;
                batch = Batch::read(data, queue, count);
                memory
            }
        };
        let is_fresh = |entry: &Queued| {
            plan.is_first && Timestamp::now().since(entry.position.stored_at) < FRESH_AGE_MAX
        };
        if !matches!(&batch.entries[..], [only] if is_fresh(only) && queue.parts().len() == 1) {
            let entries = batch.entries.iter_mut();
            let readable = entries.filter_map(|entry| entry.notification.as_mut()?.as_mut().ok());
            subscriber::follow(self.node, readable);
        }
        (batch, memory)
    }

    /// Stops at an entry that cannot be finished now. The next batch sees what that holds back.
    async fn send_in_order(self: &Rc<Self>, round: &Round<'_>, entries: &mut [Queued]) {
        for entry in entries {
            let now = Instant::now();
            if now - round.started >= BATCH_TIME_MAX {
                return;
            }
            let notification = match entry.notification.take() {
                Some(Ok(notification)) => notification,
                Some(Err(error)) => {
                    let consumer = self.consumers.get(entry.position.queue.consumer);
                    self.record(&consumer, "", NotificationFate::Refused, &error.to_string());
                    entry.is_finished = true;
                    continue;
                }
                None => continue,
            };
            let uri = &notification.uri;
            let consumer = self.consumers.at(uri);
            let take_turn = || {
                self.consumers
                    .take_turn(&consumer, uri, Attempt::First, now)
            };
            if !round.has_turn.take() && take_turn().is_err() {
                round.paced.set(Some(uri.clone()));
                entry.notification = Some(Ok(notification));
                return;
            }
            let mut call = Box::pin(Rc::clone(self).attempt(Rc::clone(&consumer), notification));
            let deadline = round.started + BATCH_WAIT_MAX;
            let in_flight = match timeout_at(deadline.into(), &mut call).await {
                Ok(true) => {
                    entry.is_finished = true;
                    continue;
                }
                Ok(false) => None,
                Err(_) => Some((call as _, round.memory.borrow_mut().split_off(entry.bytes))),
            };
            return delayed::start(self, round.queue, consumer, entry, in_flight);
        }
    }

    /// False if the notification must be tried again.
    pub async fn attempt(
        self: Rc<Self>,
        consumer: Rc<Consumer>,
        notification: StoredNotification,
    ) -> bool {
        let node = self.node;
        let uri = &notification.uri;
        let failure = match deliver(node, &self.callbacks, &notification).await {
            Ok(()) => {
                consumer.speed_up();
                let fate = NotificationFate::Delivered;
                node.metrics.count_notifications(fate, 1);
                return true;
            }
            Err(failure) => failure,
        };
        let (fate, reason) = match failure {
            Failure::Transient {
                reason,
                setback,
                is_unreachable,
            } => {
                consumer.pace.slow_down(setback, Instant::now());
                let is_to_udm = matches!(notification.subscriber, Subscriber::ImplicitUdm { .. });
                if is_unreachable && is_to_udm {
                    node.implicit_udms.pass_over(uri);
                }
                (NotificationFate::Retried, reason)
            }
            Failure::Refused(reason) => {
                consumer.speed_up();
                (NotificationFate::Refused, reason)
            }
        };
        self.record(&consumer, uri, fate, &reason);
        fate != NotificationFate::Retried
    }

    fn record(&self, consumer: &Consumer, uri: &str, fate: NotificationFate, reason: &str) {
        self.node.metrics.count_notifications(fate, 1);
        if !consumer.may_log() {
            return;
        }
        let consumer = &*without_userinfo(origin_of(uri));
        match fate {
            NotificationFate::Retried => {
                tracing::warn!(consumer, reason, "a notification will be sent again");
            }
            _ => tracing::warn!(consumer, reason, "a notification is dropped"),
        }
    }
}
