//! Deletes finished entries from the outbox, those of all a shard's queues in one job.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use nudra_storage::ShardId;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::base::data::{Commit, Key};
use crate::base::message::Problem;
use crate::base::node::Node;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Deleter {
    next: RefCell<Round>,
    has_keys: Notify,
}

/// What gathers while the round before it is committed.
#[derive(Default)]
struct Round {
    keys: Vec<Key>,
    ended: Rc<Notify>,
}

impl Deleter {
    /// Returns once the entries are gone, or this node no longer leads the shard.
    pub async fn delete(&self, keys: impl Iterator<Item = Key>) {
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
                delete_entries(node, shard, keys.into()).await;
            }
            round.ended.notify_waiters();
        }
    }
}

pub(super) const DELETIONS_PER_JOB_MAX: usize = 4096;

/// The job that deletes these entries.
pub(super) fn deletion(keys: Arc<[Key]>) -> impl FnMut(&mut Commit<'_, '_>) -> Result<(), Problem> {
    move |commit| {
        keys.iter().for_each(|key| commit.delete(key));
        Ok(())
    }
}

/// Tries until the entries are gone: left in the outbox, they would be sent again and again.
async fn delete_entries(node: &'static Node, shard: ShardId, keys: Arc<[Key]>) {
    while node.data.store.is_leader(shard) {
        let job = deletion(Arc::clone(&keys));
        if node.data.write_async(shard, job).await.is_ok() {
            return;
        }
        sleep(RETRY_PAUSE).await;
    }
}
