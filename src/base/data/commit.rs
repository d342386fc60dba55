//! One request's changes to a shard: they become durable together or not at all.

use std::cell::Cell;
use std::error::Error;

use nudra_storage::{Read, ShardId, Transaction};

use super::{Assumed, Data, IndexEntry, Reader, Space, Timestamp};
use crate::base::data::outbox::{Notification, QueueId};

thread_local! {
    /// The last version given out here. One thread owns a shard, so its versions never repeat.
    static LAST_VERSION: Cell<Timestamp> = const { Cell::new(Timestamp(0)) };
}

pub type NextJob =
    Box<dyn FnMut(&mut Commit<'_, '_>) -> Result<(), Box<dyn Error + Send + Sync>> + Send>;

pub struct Commit<'c, 't> {
    pub data: &'static Data,
    transaction: &'c mut Transaction<'t>,
    now: Timestamp,
    written_bytes: usize,
    queues: Vec<QueueId>,
    /// What this commit has written to the GPSI index of other shards.
    gpsi_entries: Assumed,
    next_jobs: Vec<(ShardId, NextJob)>,
}

pub(super) struct Committed<T> {
    pub result: T,
    /// The outbox queues that have grown.
    pub queues: Vec<QueueId>,
    pub next_jobs: Vec<(ShardId, NextJob)>,
}

impl<'c, 't> Commit<'c, 't> {
    pub(super) fn run<T, E>(
        data: &'static Data,
        transaction: &'c mut Transaction<'t>,
        job: &mut impl FnMut(&mut Commit<'_, '_>) -> Result<T, E>,
    ) -> Result<Committed<T>, E> {
        let mut commit = Self {
            data,
            transaction,
            now: Timestamp::now(),
            written_bytes: 0,
            queues: Vec::new(),
            gpsi_entries: Assumed::new(),
            next_jobs: Vec::new(),
        };
        let result = job(&mut commit)?;
        Ok(Committed {
            result,
            queues: commit.queues,
            next_jobs: commit.next_jobs,
        })
    }

    pub fn shard(&self) -> ShardId {
        self.transaction.shard()
    }

    /// The shard as it stands, with every earlier write and this commit's own.
    pub fn read(&self) -> &dyn Read {
        self.transaction
    }

    /// Reads this shard as [`Self::read`] does, and the others as last committed.
    pub fn reader(&self) -> Reader<'_> {
        self.reader_assuming(&self.gpsi_entries)
    }

    pub fn reader_assuming<'r>(&'r self, assumed: &'r Assumed) -> Reader<'r> {
        let mut reader = Reader::new(self.data, Some((self.shard(), self.read())));
        reader.assumed = Some(assumed);
        reader
    }

    /// Runs `job` in a commit of its own, after this one and before this one is acknowledged.
    /// It is not tried again, so this commit must store whatever has to outlast a failure.
    pub fn then(&mut self, shard: ShardId, job: NextJob) {
        self.next_jobs.push((shard, job));
    }

    /// The wall clock when the commit began.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// The version for a value that replaces one of version `previous`.
    pub fn next_version(&mut self, previous: Option<Timestamp>) -> Timestamp {
        let floor = LAST_VERSION.get().max(previous.unwrap_or_default());
        let version = self.now.max(Timestamp(floor.0 + 1));
        LAST_VERSION.set(version);
        version
    }

    /// Whether a job that works through many values should leave the rest to another commit.
    pub fn is_large(&self) -> bool {
        const LARGE_BYTES: usize = 8 << 20;
        self.written_bytes >= LARGE_BYTES
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.written_bytes += key.len() + value.len();
        self.transaction.put(key, value);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.transaction.delete(key);
    }

    /// Writes on any shard. The commit is acknowledged once that shard has the write too.
    pub fn put_on(&mut self, shard: ShardId, key: &[u8], value: &[u8]) {
        self.written_bytes += key.len() + value.len();
        self.transaction.put_on(shard, key, value);
        self.remember_gpsi_entry(shard, key, Some(value));
    }

    pub fn delete_on(&mut self, shard: ShardId, key: &[u8]) {
        self.transaction.delete_on(shard, key);
        self.remember_gpsi_entry(shard, key, None);
    }

    fn remember_gpsi_entry(&mut self, shard: ShardId, key: &[u8], value: Option<&[u8]>) {
        if Space::of(key) == Space::GPSI && shard != self.shard() {
            self.gpsi_entries.insert(key.into(), value.map(Vec::from));
        }
    }

    /// Replaces a value's `old` index entries with its `new` ones, writing only what differs.
    pub fn reindex(&mut self, mut old: Vec<IndexEntry>, mut new: Vec<IndexEntry>) {
        let here = self.shard();
        old.sort_unstable();
        new.sort_unstable();
        new.dedup();
        for entry in &old {
            let place = (entry.placement, &entry.key);
            let kept = new.binary_search_by(|other| (other.placement, &other.key).cmp(&place));
            if kept.is_err() {
                self.delete_on(entry.shard(here), &entry.key);
            }
        }
        for entry in new.iter().filter(|entry| old.binary_search(entry).is_err()) {
            self.put_on(entry.shard(here), &entry.key, &entry.value);
        }
    }

    /// Stores a notification with this commit; it is delivered at least once.
    pub fn notify(&mut self, notification: &Notification<'_>) {
        self.notify_on(self.shard(), notification);
    }

    /// Like [`Self::notify`], for a notification that must keep its order with those on `shard`.
    pub fn notify_on(&mut self, shard: ShardId, notification: &Notification<'_>) {
        let queue = notification.queue(shard);
        let version = self.next_version(None);
        let (key, value) = notification.encode(self.data, queue, version);
        self.put_on(shard, &key, &value);
        if self.queues.last() != Some(&queue) {
            self.queues.push(queue);
        }
    }
}
