//! The store: all shards of a data directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use crate::directory::Directory;
use crate::running::Running;
use crate::shard::Shard;
use crate::write::new_job;
use crate::{
    Audit, Cluster, ClusterOptions, OpenError, ReadError, ShardOwner, ShardStats, Snapshot,
    Transaction, WriteError, replication,
};

#[derive(Clone, Debug)]
pub struct Options {
    /// The shard count that is demanded: an existing directory with another one is an error.
    pub shards: Option<usize>,
    /// The shard count of a new directory, if none is demanded.
    pub default_shards: usize,
    /// Whether to make the directory if there is none.
    pub create: bool,
    /// The heap for changes that wait for a checkpoint, over all shards; or
    /// [`Options::OVERLAY_BY_SIZE`].
    pub overlay_bytes: usize,
    /// How many unacknowledged jobs a shard holds before it answers [`WriteError::Busy`].
    pub queue_depth: usize,
    /// Whether to read the data into memory at the start.
    pub warm: bool,
    /// Makes this store one node of a cluster. Without it, a directory that has joined a cluster
    /// opens only if `create` is false, and then read-only.
    pub cluster: Option<ClusterOptions>,
}

impl Options {
    /// Lets [`Options::overlay_bytes`] grow with the data, from 128 to 320 MiB.
    pub const OVERLAY_BY_SIZE: usize = usize::MAX;
}

impl Default for Options {
    fn default() -> Self {
        Self {
            shards: None,
            default_shards: 1,
            create: true,
            overlay_bytes: 128 << 20,
            queue_depth: 8192,
            warm: false,
            cluster: None,
        }
    }
}

/// A shard's number, from 0 to below [`Store::shard_count`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct ShardId(pub u16);

impl ShardId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// An open data directory. Clones share it; dropping the last one closes it.
///
/// Methods that take a [`ShardId`] panic if there is no such shard.
#[derive(Clone)]
pub struct Store {
    inner: Arc<Inner>,
}

struct Inner {
    path: PathBuf,
    shards: Vec<Arc<Shard>>,
    queue_depth: usize,
    cluster: Option<Cluster>,
    is_format_2: bool,
    /// `None` once closed.
    running: RwLock<Option<Running>>,
}

impl Store {
    /// Opens or makes a data directory and recovers it. Writes work while the owners are driven.
    pub fn open(dir: &Path, options: Options) -> Result<(Store, Vec<ShardOwner>), OpenError> {
        let (running, owners) = Running::start(dir, &options)?;
        Ok((Self::of(dir, running, options.queue_depth), owners))
    }

    /// Opens a data directory without writing to it, so also on a full or read-only disk. Every
    /// write fails as [`WriteError::Closed`].
    ///
    /// With `salvages` it opens a directory whose log is damaged too. An [`Audit`] reports that.
    pub fn open_read_only(dir: &Path, salvages: bool) -> Result<Store, OpenError> {
        let running = Running::read_only(Arc::new(Directory::open_existing(dir)?), salvages)?;
        running.shards.iter().for_each(|shard| shard.inbox.close());
        Ok(Self::of(dir, running, 0))
    }

    fn of(dir: &Path, running: Running, queue_depth: usize) -> Self {
        let inner = Arc::new(Inner {
            path: dir.to_owned(),
            shards: running.shards.clone(),
            queue_depth,
            cluster: running.cluster(),
            is_format_2: running.is_format_2(),
            running: RwLock::new(Some(running)),
        });
        Self { inner }
    }

    pub fn dir(&self) -> &Path {
        &self.inner.path
    }

    pub fn shard_count(&self) -> usize {
        self.inner.shards.len()
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shard_count() as u16).map(ShardId)
    }

    /// The shard for data that is placed by `placement`. This is part of the data format.
    #[inline]
    pub fn shard_of(&self, placement: &[u8]) -> ShardId {
        match self.shard_count() as u64 {
            1 => ShardId(0),
            count => ShardId((xxhash_rust::xxh3::xxh3_64(placement) % count) as u16),
        }
    }

    /// Everything that the shard has acknowledged. It takes no lock and allocates nothing.
    #[inline]
    pub fn snapshot(&self, shard: ShardId) -> Result<Snapshot<'_>, ReadError> {
        Snapshot::new(self.shard(shard).view.load())
    }

    /// Begins a checked pass over everything that the shard has acknowledged. While that lasts,
    /// the data file reuses no pages.
    pub fn audit(&self, shard: ShardId) -> Result<Audit, ReadError> {
        let view = self.shard(shard).view.load_full();
        view.map(Audit::new).ok_or(ReadError::Closed)
    }

    /// Queues `job` for the shard's owner. It sees the writes of all earlier jobs; if it returns
    /// `Err` or panics, only its own are rolled back. A cluster may run it more than once, and
    /// then only the last run counts. There a job that has to wait for a follower's write may be
    /// overtaken by one that writes other keys.
    ///
    /// `done` is called exactly once: right away if the job is refused, or else from
    /// [`ShardOwner::poll`] once all that the job wrote and read is durable and visible.
    pub fn submit<T: Send + 'static, E: Send + 'static>(
        &self,
        shard: ShardId,
        job: impl FnMut(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
        done: impl FnOnce(Result<Result<T, E>, WriteError>) + Send + 'static,
    ) {
        let inbox = &self.shard(shard).inbox;
        inbox.submit(new_job(job, done), self.inner.queue_depth);
    }

    /// The blocking form of [`Store::submit`], for threads that drive no owner. It is never
    /// refused as busy: each caller holds one job, so the callers bound the queue.
    pub fn write<T: Send + 'static, E: Send + 'static>(
        &self,
        shard: ShardId,
        job: impl FnMut(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<Result<T, E>, WriteError> {
        self.shard(shard).inbox.submit_and_wait(job)
    }

    /// From now on, remembers the latest changes of the keys whose first byte is `space`.
    pub fn follow_changes(&self, shard: ShardId, space: u8) {
        self.shard(shard).journal.lock().follow(space);
    }

    /// The keys under `prefix` that were written between two [log indexes](Snapshot::log_index),
    /// given in either order. `None` if that is not [remembered](Self::follow_changes).
    pub fn changed_keys(
        &self,
        shard: ShardId,
        prefix: &[u8],
        indexes: [u64; 2],
    ) -> Option<Vec<Box<[u8]>>> {
        self.shard(shard)
            .journal
            .lock()
            .changed_keys(prefix, indexes)
    }

    /// How many jobs are queued or not yet acknowledged.
    pub fn backlog(&self, shard: ShardId) -> usize {
        self.shard(shard).inbox.backlog()
    }

    pub fn stats(&self, shard: ShardId) -> ShardStats {
        self.shard(shard).stats()
    }

    /// Whether this node is the one to act on the shard's timers and queues.
    pub fn is_leader(&self, shard: ShardId) -> bool {
        self.cluster()
            .is_none_or(|cluster| cluster.is_leader(shard))
    }

    #[inline]
    pub fn is_clustered(&self) -> bool {
        self.inner.cluster.is_some()
    }

    /// Whether values may be written that a release of format 1 cannot read. In a cluster that
    /// holds, for good, once every member runs a later release.
    #[inline]
    pub fn is_format_2_allowed(&self) -> bool {
        let cluster = self.cluster();
        cluster.map_or(self.inner.is_format_2, Cluster::is_upgraded)
    }

    #[inline]
    pub fn cluster(&self) -> Option<&Cluster> {
        self.inner.cluster.as_ref()
    }

    /// Calls `done` once this node shows every write that any node had acknowledged before now,
    /// which makes snapshots opened after that linearizable. Concurrent calls share round trips.
    ///
    /// A single node calls `done` at once. A cluster calls it on its own thread: keep it short.
    pub fn read_barrier(&self, done: impl FnOnce(Result<(), WriteError>) + Send + 'static) {
        self.read_barrier_among(self.shards(), done);
    }

    /// Like [`Store::read_barrier`] for one shard, which is cheaper and needs only its leader.
    pub fn read_barrier_on(
        &self,
        shard: ShardId,
        done: impl FnOnce(Result<(), WriteError>) + Send + 'static,
    ) {
        self.read_barrier_among([shard].into_iter(), done);
    }

    /// Like [`Store::read_barrier`] for some of the shards.
    pub fn read_barrier_among(
        &self,
        shards: impl Iterator<Item = ShardId>,
        done: impl FnOnce(Result<(), WriteError>) + Send + 'static,
    ) {
        match self.cluster() {
            Some(cluster) => cluster.read_barrier(shards, Box::new(done)),
            None => done(Ok(())),
        }
    }

    /// Blocks until everything committed so far is in LMDB and the log that held it is deleted.
    /// In a cluster the log goes a moment later, once no other node needs it.
    pub fn checkpoint(&self) -> Result<(), WriteError> {
        let running = self.inner.running.read();
        running.as_ref().ok_or(WriteError::Closed)?.checkpoint()
    }

    /// Hands over any lead, checkpoints, ends the threads and unlocks the directory. Drop the
    /// owners first.
    ///
    /// After an error the store is closed too, and the log still holds every acknowledged write.
    pub fn close(&self) -> Result<(), WriteError> {
        // Callbacks run here, so nothing may be locked yet.
        self.inner
            .shards
            .iter()
            .for_each(|shard| shard.inbox.close());
        let mut running = self.inner.running.write();
        running.take().map_or(Ok(()), |mut running| running.stop())
    }

    #[inline]
    fn shard(&self, shard: ShardId) -> &Shard {
        &self.inner.shards[shard.index()]
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        // A barrier's callback may hold the last clone, and no thread can wait for its own end.
        if replication::is_own_thread() {
            let running = self.running.get_mut().take();
            std::thread::spawn(|| drop(running));
        }
    }
}
