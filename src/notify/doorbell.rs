//! The lock-free queue from the shards' owners to the notification worker.

use crossbeam_queue::SegQueue;
use tokio::sync::Notify;

use super::QueueId;

const RINGS_MAX: usize = 65_536;

#[derive(Default)]
pub struct Doorbell {
    rings: SegQueue<QueueId>,
    rung: Notify,
}

impl Doorbell {
    /// Never waits. A ring that finds no room loses nothing: the notification is in the outbox,
    /// where the janitor finds it.
    pub fn ring(&self, queues: Vec<QueueId>) {
        if queues.is_empty() {
            return;
        }
        let room = RINGS_MAX.saturating_sub(self.rings.len());
        for queue in queues.into_iter().take(room) {
            self.rings.push(queue);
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
