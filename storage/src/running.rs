//! Starting and stopping the threads of an open data directory.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use crate::directory::Directory;
use crate::replication::{Identity, Replica, Replication};
use crate::shard::{Checkpointer, Limits, Location, Role, Shard};
use crate::{Cluster, OpenError, Options, ShardOwner, WriteError, write};

/// Stacks count against a cap on heap, and a shard's threads recurse little.
const SHARD_STACK_BYTES: usize = 512 << 10;

/// Dropping this stops it.
pub(crate) struct Running {
    pub shards: Vec<Arc<Shard>>,
    commit_threads: Vec<JoinHandle<()>>,
    checkpoint_threads: Vec<JoinHandle<()>>,
    replication: Option<Replication>,
    /// Holds the lock.
    directory: Arc<Directory>,
}

/// What replication needs of a shard, besides the shard.
type Parts = (Location, Weak<Mutex<Checkpointer>>);

impl Running {
    pub fn start(dir: &Path, options: &Options) -> Result<(Self, Vec<ShardOwner>), OpenError> {
        if let Some(cluster) = &options.cluster {
            cluster.check().map_err(OpenError::InvalidOptions)?;
        }
        let directory = Arc::new(Directory::open(dir, options)?);
        let has_joined = Identity::has_joined(dir).map_err(OpenError::at(dir))?;
        let Some(cluster) = &options.cluster else {
            return match (has_joined, options.create) {
                (false, may_create) => {
                    // Without room for a new manifest, the directory goes on in format 1.
                    if may_create && let Err(error) = directory.raise_format() {
                        tracing::warn!("the data directory stays in format 1 for now: {error}");
                    }
                    Self::start_single(directory, options)
                }
                (true, false) => {
                    let running = Self::read_only(directory, false)?;
                    let owners = ShardOwner::for_shards(&running.shards);
                    Ok((running, owners))
                }
                (true, true) => Err(OpenError::InvalidOptions(format!(
                    "{} belongs to a cluster, and can be written only by its node",
                    dir.display()
                ))),
            };
        };

        let identity = Identity::load(dir, cluster)?;
        if !has_joined {
            // A member's log holds only Raft entries, so a single node's must be emptied first.
            let (mut single, _) = Self::start_single(directory.clone(), options)?;
            single
                .stop()
                .map_err(|error| OpenError::at(dir)(std::io::Error::other(error)))?;
        }
        let (mut running, parts) = Self::start_shards(directory, options, Role::Member)?;
        let replicas = running
            .shards
            .iter()
            .cloned()
            .zip(parts)
            .map(|(shard, (location, checkpointer))| Replica::open(shard, location, checkpointer))
            .collect::<Result<_, _>>()
            .map_err(OpenError::at(dir))?;
        let mut owners = ShardOwner::for_shards(&running.shards);
        running.replication = Some(Replication::start(
            cluster,
            &running.directory,
            identity,
            replicas,
            &mut owners,
        )?);
        Ok((running, owners))
    }

    /// Starts no thread, and writes nothing.
    pub fn read_only(directory: Arc<Directory>, salvages: bool) -> Result<Self, OpenError> {
        let open = |id| directory.open_read_only(id, salvages);
        let shards: Vec<_> = directory
            .shards()
            .map(|id| open(id).map_err(OpenError::at(&directory.shard_path(id))))
            .collect::<Result<_, _>>()?;
        write::show_unapplied(&shards);
        Ok(Self::of(shards, directory))
    }

    fn of(shards: Vec<Arc<Shard>>, directory: Arc<Directory>) -> Self {
        Self {
            shards,
            commit_threads: Vec::new(),
            checkpoint_threads: Vec::new(),
            replication: None,
            directory,
        }
    }

    fn start_single(
        directory: Arc<Directory>,
        options: &Options,
    ) -> Result<(Self, Vec<ShardOwner>), OpenError> {
        let (mut running, _) = Self::start_shards(directory, options, Role::Single)?;
        for shard in running.shards.iter().cloned() {
            let name = format!("log-{}", shard.id.0);
            let thread = spawn(name, SHARD_STACK_BYTES, move || shard.run_commits());
            let thread = thread.map_err(OpenError::at(&running.directory.path))?;
            running.commit_threads.push(thread);
        }
        let mut owners = ShardOwner::for_shards(&running.shards);
        finish_intents(&mut owners);
        Ok((running, owners))
    }

    fn start_shards(
        directory: Arc<Directory>,
        options: &Options,
        role: Role,
    ) -> Result<(Self, Vec<Parts>), OpenError> {
        let limits = Limits::new(options, directory.shard_count);
        // Nothing starts before every shard has proved sound.
        let open = |id| {
            let location = directory.locate(id)?;
            let (shard, checkpointer) = location.open(limits, role)?;
            if location.is_format_2 && !shard.current_view().table.state.has_checksums {
                tracing::warn!(
                    shard = id.0,
                    "the table is of format 1, and its values have no checksums until `nudra compact`"
                );
            }
            if options.warm {
                shard.current_view().table.warm()?;
            }
            Ok((location, shard, Arc::new(Mutex::new(checkpointer))))
        };
        let opened: Vec<_> = directory
            .shards()
            .map(|id| open(id).map_err(OpenError::at(&directory.shard_path(id))))
            .collect::<Result<_, _>>()?;

        let mut running = Self::of(Vec::new(), directory);
        let mut parts = Vec::new();
        for (location, shard, checkpointer) in opened {
            let weak = Arc::downgrade(&checkpointer);
            let name = format!("checkpoint-{}", shard.id.0);
            let run = move || Checkpointer::run(&checkpointer);
            let thread = spawn(name, SHARD_STACK_BYTES, run);
            let thread = thread.map_err(OpenError::at(&location.path))?;
            running.checkpoint_threads.push(thread);
            running.shards.push(shard);
            parts.push((location, weak));
        }
        Ok((running, parts))
    }

    pub fn is_format_2(&self) -> bool {
        self.directory.is_format_2()
    }

    pub fn cluster(&self) -> Option<Cluster> {
        self.replication.as_ref().map(Replication::cluster)
    }

    pub fn checkpoint(&self) -> Result<(), WriteError> {
        if self.checkpoint_threads.is_empty() {
            return Ok(());
        }
        for shard in &self.shards {
            shard.want_checkpoint(shard.applied_index());
        }
        let outcomes: Vec<_> = self.shards.iter().map(|shard| shard.checkpoint()).collect();
        outcomes.into_iter().collect()
    }

    /// Stops everything, also if the last checkpoint fails.
    pub fn stop(&mut self) -> Result<(), WriteError> {
        self.shards.iter().for_each(|shard| shard.inbox.close());
        if let Some(replication) = self.replication.take() {
            replication.stop();
        }
        self.shards.iter().for_each(|shard| shard.stop_commits());
        join(&mut self.commit_threads);
        let checkpointed = self.checkpoint();
        self.shards
            .iter()
            .for_each(|shard| shard.stop_checkpoints());
        join(&mut self.checkpoint_threads);
        for shard in self.shards.drain(..) {
            // A segment may have been preallocated since. The next start-up removes what is left.
            let _ = shard.with_log(|log| log.remove_spares());
            shard.view.store(None);
            shard.inbox.wake();
        }
        checkpointed
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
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
pub(crate) fn spawn(
    name: String,
    stack_bytes: usize,
    body: impl FnOnce() + Send + 'static,
) -> std::io::Result<JoinHandle<()>> {
    let guarded = || {
        if catch_unwind(AssertUnwindSafe(body)).is_err() {
            std::process::abort();
        }
    };
    let builder = thread::Builder::new().name(name);
    builder.stack_size(stack_bytes).spawn(guarded)
}

fn join(threads: &mut Vec<JoinHandle<()>>) {
    for thread in threads.drain(..) {
        let _ = thread.join();
    }
}
