//! Tells the notification worker, without a lock, which queues of the outbox have grown.

use crossbeam_queue::SegQueue;
use tokio::sync::Notify;

use super::QueueId;

const QUEUES_MAX: usize = 65_536;

#[derive(Default)]
pub struct ReadyQueues {
    queues: SegQueue<QueueId>,
    has_queues: Notify,
}

impl ReadyQueues {
    /// Never waits. A queue that finds no room here loses nothing: its notifications are in the
    /// outbox, where the next walk over it finds them.
    pub fn push(&self, queues: Vec<QueueId>) {
        if queues.is_empty() {
            return;
        }
        let room = QUEUES_MAX.saturating_sub(self.queues.len());
        for queue in queues.into_iter().take(room) {
            self.queues.push(queue);
        }
        self.has_queues.notify_one();
    }

    pub async fn next(&self) -> QueueId {
        loop {
            if let Some(queue) = self.queues.pop() {
                return queue;
            }
            self.has_queues.notified().await;
        }
    }

    pub fn depth(&self) -> usize {
        self.queues.len()
    }
}
