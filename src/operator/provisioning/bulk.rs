//! Writes any number of items in bounded memory, many to a commit and several commits at a time.

use std::sync::Mutex;
use std::thread;

use crossbeam_channel::bounded;
use nudra_storage::ShardId;

use crate::base::data::{Commit, Data};
use crate::base::message::Problem;

/// A batch keeps a worker from its connections while it runs, so it stays small.
const BATCH_BYTES: usize = 128 << 10;
/// Batches in flight, which share syncs.
const WRITERS: usize = 8;

pub struct Bulk<'a, T> {
    /// Each shard's open batch, and its size in bytes.
    batches: Vec<(Vec<T>, usize)>,
    send: &'a mut dyn FnMut(ShardId, Vec<T>) -> Result<(), Problem>,
}

/// Runs `apply` on each item that `feed` pushes, in no certain order, and sums its results.
///
/// An item is written wholly or not at all. After an error some of the items are written.
pub fn write<T: Send + 'static, E: From<Problem>>(
    data: &'static Data,
    apply: impl Fn(&mut Commit<'_, '_>, &T) -> Result<u64, Problem> + Clone + Send + 'static,
    feed: impl FnOnce(&mut Bulk<'_, T>) -> Result<(), E>,
) -> Result<u64, E> {
    let outcome = Mutex::new(Ok(0));
    let lock = || outcome.lock().expect("no holder panics");
    let (full, waiting) = bounded::<(ShardId, Vec<T>)>(WRITERS);
    thread::scope(|scope| {
        let mut writers = 0;
        let waiting = &waiting;
        let mut send = move |shard, items| {
            lock().clone()?;
            if writers < WRITERS {
                writers += 1;
                let apply = apply.clone();
                scope.spawn(move || {
                    for (shard, items) in waiting {
                        let apply = apply.clone();
                        let written: Result<u64, Problem> = data.write(shard, move |commit| {
                            items.iter().map(|item| apply(commit, item)).sum()
                        });
                        let mut outcome = lock();
                        *outcome = outcome.clone().and_then(|sum| Ok(sum + written?));
                    }
                });
            }
            full.send((shard, items))
                .expect("the queue outlives its sender");
            Ok(())
        };
        let batches = data.store.shards().map(|_| (Vec::new(), 0)).collect();
        let mut bulk = Bulk {
            batches,
            send: &mut send,
        };
        feed(&mut bulk)?;
        data.store
            .shards()
            .try_for_each(|shard| bulk.close_batch(shard))
            .map_err(E::from)
    })?;
    Ok(lock().clone()?)
}

impl<T> Bulk<'_, T> {
    /// `bytes` is about how much the item writes. Fails once a batch has failed.
    pub fn push(&mut self, shard: ShardId, item: T, bytes: usize) -> Result<(), Problem> {
        let (items, size) = &mut self.batches[shard.index()];
        items.push(item);
        *size += bytes;
        if *size >= BATCH_BYTES {
            self.close_batch(shard)
        } else {
            Ok(())
        }
    }

    fn close_batch(&mut self, shard: ShardId) -> Result<(), Problem> {
        match std::mem::take(&mut self.batches[shard.index()]) {
            (items, _) if items.is_empty() => Ok(()),
            (items, _) => (self.send)(shard, items),
        }
    }
}
