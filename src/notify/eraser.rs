//! Deletes settled entries from the outbox, those of all a shard's queues in one job.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use nudra_storage::ShardId;
use tokio::sync::{Notify, oneshot};
use tokio::time::sleep;

use super::outbox::{DELETIONS_PER_JOB_MAX, deletion};
use crate::data::Key;
use crate::node::Node;
use crate::sbi::Problem;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Eraser {
    next: RefCell<Round>,
    has_keys: Notify,
}

/// What gathers while the round before it is committed.
#[derive(Default)]
struct Round {
    keys: Vec<Key>,
    ended: Rc<Notify>,
}

impl Eraser {
    /// Returns once the entries are gone, or this node no longer leads the shard.
    pub async fn erase(&self, keys: impl Iterator<Item = Key>) {
        let ended = {
            let mut round = self.next.borrow_mut();
            let before = round.keys.len();
            round.keys.extend(keys);
            if round.keys.len() == before {
                return;
            }
            Rc::clone(&round.ended)
        };
        self.has_keys.notify_one();
        ended.notified().await;
    }

    pub async fn run(&self, node: &'static Node, shard: ShardId) {
        loop {
            self.has_keys.notified().await;
            let round = self.next.take();
            for keys in round.keys.chunks(DELETIONS_PER_JOB_MAX) {
                delete(node, shard, keys.into()).await;
            }
            round.ended.notify_waiters();
        }
    }
}

/// Tries until the entries are gone: left in the outbox, they would be sent again and again.
async fn delete(node: &'static Node, shard: ShardId, keys: Arc<[Key]>) {
    while node.data.store.is_leader(shard) {
        let (done, outcome) = oneshot::channel();
        node.data.submit(
            shard,
            deletion(Arc::clone(&keys)),
            move |result: Result<(), Problem>| drop(done.send(result)),
        );
        if let Ok(Ok(())) = outcome.await {
            return;
        }
        sleep(RETRY_PAUSE).await;
    }
}
