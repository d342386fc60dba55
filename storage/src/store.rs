//! The store: all shards of a data directory, and their threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::RwLock;

use crate::directory::Directory;
use crate::disk::RealDisk;
use crate::shard::{Limits, Shard};
use crate::write::new_job;
use crate::{OpenError, ReadError, ShardOwner, ShardStats, Snapshot, Transaction, WriteError};

/// Stacks count against a cap on heap, and these threads recurse little.
const THREAD_STACK_BYTES: usize = 512 << 10;

#[derive(Clone, Debug)]
pub struct Options {
    /// The shard count that is demanded: an existing directory with another one is an error.
    pub shards: Option<usize>,
    /// The shard count of a new directory, if none is demanded.
    pub default_shards: usize,
    /// Whether to make the directory if there is none.
    pub create: bool,
    /// The heap for changes that wait for a checkpoint, over all shards.
    pub overlay_bytes: usize,
    /// How many unacknowledged jobs a shard holds before it answers [`WriteError::Busy`].
    pub queue_depth: usize,
    /// Whether to read the data into memory at the start.
    pub warm: bool,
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
    /// `None` once closed.
    running: RwLock<Option<Running>>,
}

struct Running {
    commit_threads: Vec<JoinHandle<()>>,
    checkpoint_threads: Vec<JoinHandle<()>>,
    /// Holds the lock.
    _directory: Directory,
}

impl Store {
    /// Opens or makes a data directory and recovers it. Writes work while the owners are driven.
    pub fn open(dir: &Path, options: Options) -> Result<(Store, Vec<ShardOwner>), OpenError> {
        let directory = Directory::open(dir, &options)?;
        let limits = Limits::new(&options, directory.shard_count);
        let (mut shards, mut checkpointers) = (Vec::new(), Vec::new());
        for id in directory.shards() {
            let path = directory.shard_path(id);
            let open = || {
                let disk = Arc::new(RealDisk::new(&path)?);
                Shard::open(id, &path, disk, directory.log_seed(id), limits)
            };
            let (shard, checkpointer) = open().map_err(OpenError::at(&path))?;
            if let (true, Some(view)) = (options.warm, &*shard.view.load()) {
                view.table.warm().map_err(OpenError::at(&path))?;
            }
            shards.push(shard);
            checkpointers.push(checkpointer);
        }

        let commit_threads = shards
            .iter()
            .cloned()
            .map(|shard| spawn(format!("log-{}", shard.id.0), move || shard.run_commits()));
        let checkpoint_threads = (checkpointers.into_iter().enumerate())
            .map(|(id, checkpointer)| spawn(format!("checkpoint-{id}"), || checkpointer.run()));
        let running = Running {
            commit_threads: commit_threads.collect(),
            checkpoint_threads: checkpoint_threads.collect(),
            _directory: directory,
        };
        let mut owners = ShardOwner::for_shards(&shards);
        finish_intents(&mut owners);
        let inner = Arc::new(Inner {
            path: dir.to_owned(),
            shards,
            queue_depth: options.queue_depth,
            running: RwLock::new(Some(running)),
        });
        Ok((Self { inner }, owners))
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

    /// Queues `job` for the shard's owner. It sees the writes of all earlier jobs; if it returns
    /// `Err` or panics, only its own are rolled back. A cluster may run it more than once, and
    /// then only the last run counts.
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
        let (answer, answered) = crossbeam_channel::bounded(1);
        let job = new_job(job, move |outcome| drop(answer.send(outcome)));
        self.shard(shard).inbox.submit(job, usize::MAX);
        answered.recv().unwrap_or(Err(WriteError::Panicked))
    }

    /// How many jobs are queued or not yet acknowledged.
    pub fn backlog(&self, shard: ShardId) -> usize {
        self.shard(shard).inbox.backlog()
    }

    pub fn stats(&self, shard: ShardId) -> ShardStats {
        self.shard(shard).stats()
    }

    /// Whether this node is the one to act on the shard's timers and queues.
    pub fn is_leader(&self, _shard: ShardId) -> bool {
        true
    }

    /// Blocks until everything committed so far is in LMDB and the log that held it is deleted.
    pub fn checkpoint(&self) -> Result<(), WriteError> {
        let running = self.inner.running.read();
        running.as_ref().ok_or(WriteError::Closed)?;
        self.inner.checkpoint()
    }

    /// Checkpoints, ends the threads and unlocks the directory. Drop the owners first.
    ///
    /// After an error the store is closed too, and the log still holds every acknowledged write.
    pub fn close(&self) -> Result<(), WriteError> {
        self.inner.close()
    }

    #[inline]
    fn shard(&self, shard: ShardId) -> &Shard {
        &self.inner.shards[shard.index()]
    }
}

impl Inner {
    fn checkpoint(&self) -> Result<(), WriteError> {
        for shard in &self.shards {
            shard.want_checkpoint(shard.applied_index());
        }
        let outcomes: Vec<_> = self.shards.iter().map(|shard| shard.checkpoint()).collect();
        outcomes.into_iter().collect()
    }

    fn close(&self) -> Result<(), WriteError> {
        // Callbacks run here, so nothing may be locked yet.
        self.shards.iter().for_each(|shard| shard.inbox.close());
        let mut guard = self.running.write();
        let Some(running) = guard.take() else {
            return Ok(());
        };
        self.shards.iter().for_each(|shard| shard.stop_commits());
        join(running.commit_threads);
        let checkpointed = self.checkpoint();
        self.shards.iter().for_each(|it| it.stop_checkpoints());
        join(running.checkpoint_threads);
        self.shards.iter().for_each(|shard| shard.view.store(None));
        checkpointed
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::warn!("the last checkpoint failed, so the log is kept: {error}");
        }
    }
}

/// Applies the intents that a crash left, so that the first snapshots already show whole jobs.
fn finish_intents(owners: &mut [ShardOwner]) {
    let (wake, woken) = crossbeam_channel::bounded(1);
    for owner in owners.iter_mut() {
        let wake = wake.clone();
        owner.set_waker(move || {
            let _ = wake.try_send(());
        });
    }
    while woken.recv().is_ok() {
        owners.iter_mut().for_each(ShardOwner::poll);
        if owners.iter().all(ShardOwner::is_idle) {
            break;
        }
    }
}

/// Starts a thread that the store cannot do without: a panic in it ends the process.
pub(crate) fn spawn(name: String, body: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    let guarded = || {
        if catch_unwind(AssertUnwindSafe(body)).is_err() {
            std::process::abort();
        }
    };
    let builder = thread::Builder::new().name(name);
    let spawned = builder.stack_size(THREAD_STACK_BYTES).spawn(guarded);
    spawned.expect("the system can start a thread")
}

fn join(threads: Vec<JoinHandle<()>>) {
    for thread in threads {
        let _ = thread.join();
    }
}
