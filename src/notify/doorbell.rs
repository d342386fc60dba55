//! The lock-free queue from the shards' owners to the notification worker.

use crossbeam_queue::ArrayQueue;
use tokio::sync::Notify;

use super::QueueId;

const RINGS_MAX: usize = 65_536;

pub struct Doorbell {
    rings: ArrayQueue<QueueId>,
    rung: Notify,
}

impl Default for Doorbell {
    fn default() -> Self {
        Self {
            rings: ArrayQueue::new(RINGS_MAX),
            rung: Notify::new(),
        }
    }
}

impl Doorbell {
    /// Never waits. A ring that finds no room loses nothing: the notification is in the outbox,
    /// where the janitor finds it.
    pub fn ring(&self, queues: Vec<QueueId>) {
        if queues.is_empty() {
            return;
        }
        for queue in queues {
            self.rings.push(queue).ok();
        }
        self.rung.notify_one();
    }

    pub(super) async fn next(&self) -> QueueId {
        loop {
            if let Some(queue) = self.rings.pop() {
                return queue;
            }
            self.rung.notified().await;
        }
    }

    pub fn depth(&self) -> usize {
        self.rings.len()
    }
}
