//! Reads across shards, with one snapshot of each shard that is touched.

use std::cell::OnceCell;

use nudra_storage::{Read, ShardId, Snapshot};

use super::{Data, DataError, Key};

pub struct Reader<'d> {
    pub data: &'static Data,
    /// Made on first use, since most commits never read another shard.
    snapshots: OnceCell<Box<[OnceCell<Snapshot<'static>>]>>,
    /// A commit's view of its own shard, which stands in for a snapshot of it.
    committing: Option<(ShardId, &'d dyn Read)>,
}

impl<'d> Reader<'d> {
    pub(super) fn new(data: &'static Data, committing: Option<(ShardId, &'d dyn Read)>) -> Self {
        Self {
            data,
            snapshots: OnceCell::new(),
            committing,
        }
    }

    pub fn shard(&self, shard: ShardId) -> Result<&dyn Read, DataError> {
        if let Some((_, read)) = self.committing.filter(|(own, _)| *own == shard) {
            return Ok(read);
        }
        Ok(self.snapshot(shard)?)
    }

    /// Brings the entries at or near `keys` into the processor's cache, all at once.
    pub fn prefetch(&self, shard: ShardId, keys: &[Key]) {
        if let Ok(snapshot) = self.snapshot(shard) {
            snapshot.prefetch(keys);
        }
    }

    fn snapshot(&self, shard: ShardId) -> Result<&Snapshot<'static>, DataError> {
        let slots = || self.data.store.shards().map(|_| OnceCell::new()).collect();
        let slot = &self.snapshots.get_or_init(slots)[shard.index()];
        if let Some(snapshot) = slot.get() {
            return Ok(snapshot);
        }
        let snapshot = self.data.store.snapshot(shard)?;
        Ok(slot.get_or_init(|| snapshot))
    }

    /// The shard of everything that `owner` owns.
    pub fn shard_of(&self, owner: &str) -> Result<&dyn Read, DataError> {
        self.shard(self.data.shard_of(owner))
    }

    /// Lets go of the snapshots, which pin pages; the next read takes new ones.
    pub fn release(&mut self) {
        for slot in self.snapshots.get_mut().into_iter().flatten() {
            slot.take();
        }
    }
}
