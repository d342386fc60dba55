//! The task of an entry whose first call has failed or takes long.

use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use nudra_storage::Read;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::batch::{Queued, delivery_bytes};
use super::consumer::{Consumer, Memory};
use super::pace::Attempt;
use super::queue::Queue;
use super::sender::Sender;
use super::subscriber;
use crate::base::data::Key;
use crate::base::data::outbox::{Position, StoredNotification};

const BACKOFF_FIRST: Duration = Duration::from_millis(100);
const BACKOFF_MAX: Duration = Duration::from_secs(10);

/// A call that has yet to end, and its memory. See [`Sender::attempt`].
pub(super) type CallInFlight = (Pin<Box<dyn Future<Output = bool>>>, Memory);

struct Delayed {
    sender: Rc<Sender>,
    key: Key,
    position: Position,
}

pub(super) fn start(
    sender: &Rc<Sender>,
    queue: &Rc<Queue>,
    consumer: Rc<Consumer>,
    entry: &Queued,
    in_flight: Option<CallInFlight>,
) {
    let delayed = Delayed {
        sender: Rc::clone(sender),
        key: entry.key.clone(),
        position: entry.position,
    };
    let queue = Rc::clone(queue);
    queue.begin_delay(entry.position);
    sender.consumers.count_delayed(&consumer, 1);
    spawn_local(async move {
        let is_finished = match in_flight {
            Some((call, _memory)) => call.await,
            None => false,
        };
        let Delayed {
            sender, position, ..
        } = &delayed;
        if is_finished || delayed.retry().await.is_some() {
            let deleter = &sender.deleters[queue.shard.index()];
            deleter.delete([delayed.key.clone()].into_iter()).await;
        }
        sender.consumers.count_delayed(&consumer, -1);
        queue.end_delay(*position);
        // The worker learns from this of every part of the queue, even if it forgets the queue.
        sender.node.data.ready_queues.push(queue.parts().to_vec());
    });
}

impl Delayed {
    /// Tries until the entry is finished. `None` if it is no longer this node's to send.
    async fn retry(&self) -> Option<()> {
        let mut failures = 0;
        loop {
            sleep(backoff(failures)).await;
            // Most delayed entries only wait, and should not pay for the state of a call.
            if Box::pin(self.attempt_in_turn()).await? {
                return Some(());
            }
            failures += 1;
        }
    }

    async fn attempt_in_turn(&self) -> Option<bool> {
        let consumers = &self.sender.consumers;
        let mut waits = 0;
        loop {
            let (uri, bytes) = self.read().map(|(stored, bytes)| (stored.uri, bytes))?;
            let patience = backoff(waits);
            if consumers.await_turn(&uri, Attempt::Retry, patience).await {
                let consumer = consumers.at(&uri);
                let _memory = consumers.reserve(&consumer, bytes).await;
                let (notification, _) = self.read()?;
                if notification.uri == uri {
                    let call = Rc::clone(&self.sender).attempt(consumer, notification);
                    return Some(Box::pin(call).await);
                }
            }
            waits += 1;
        }
    }

    fn read(&self) -> Option<(StoredNotification, usize)> {
        let node = self.sender.node;
        let shard = self.position.queue.shard;
        let store = &node.data.store;
        let snapshot = store.snapshot(shard).ok()?;
        let stored = snapshot.get(&self.key).ok()?;
        let stored = stored.filter(|_| store.is_leader(shard))?;
        let mut notification = StoredNotification::decode(&node.data, &self.key, stored).ok()?;
        subscriber::follow(node, [&mut notification].into_iter());
        Some((notification, delivery_bytes(stored)))
    }
}

fn backoff(earlier_failures: u32) -> Duration {
    let longest = BACKOFF_FIRST.saturating_mul(1 << earlier_failures.min(16));
    longest
        .min(BACKOFF_MAX)
        .mul_f64(0.75 + fastrand::f64() / 4.0)
}
