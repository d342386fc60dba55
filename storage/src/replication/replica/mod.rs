//! A shard as openraft's storage: its commit log is the Raft log, and its view the state machine.

mod disk_watch;
mod log_store;
mod snapshot;
mod state_machine;
pub(super) mod stored;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

pub(super) use disk_watch::usual_sync_time;
use disk_watch::{DiskWatch, HUNG_TIME};
use log_store::LogMemory;
pub(super) use log_store::LogStore;
pub(super) use snapshot::{Incoming, Outgoing, SnapshotData};
pub(super) use state_machine::StateMachine;
pub(crate) use state_machine::{recover, replay};

use crate::WriteError;
use crate::shard::{Checkpointer, Location, Shard};

/// How often a write that Raft cannot do without is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// More than a record's header and an entry's framing take.
const ENTRY_OVERHEAD_BYTES: u64 = 4096;

pub(crate) struct Replica {
    pub(super) shard: Arc<Shard>,
    location: Location,
    checkpointer: Weak<Mutex<Checkpointer>>,
    log: Mutex<LogMemory>,
    /// The position that readers see.
    pub(super) applied: watch::Sender<u64>,
    /// Held while the view advances or is replaced.
    pub(super) applying: tokio::sync::Mutex<()>,
    /// Counts appends, which tells whether a refused proposal may have reached the log.
    pub(super) appends: AtomicU64,
    pub(super) is_stopping: AtomicBool,
    pub(super) disk_watch: DiskWatch,
    /// When and why the last snapshot could not be written.
    snapshot_failure: Mutex<Option<(Instant, String)>>,
}

impl Replica {
    pub fn open(
        shard: Arc<Shard>,
        location: Location,
        checkpointer: Weak<Mutex<Checkpointer>>,
    ) -> io::Result<Arc<Self>> {
        snapshot::remove_leftovers(&location)?;
        Ok(Arc::new(Self {
            log: Mutex::new(LogMemory::load(&shard, &*location.disk)?),
            applied: watch::Sender::new(shard.applied_index()),
            applying: tokio::sync::Mutex::new(()),
            appends: AtomicU64::new(0),
            is_stopping: AtomicBool::new(false),
            disk_watch: DiskWatch::default(),
            snapshot_failure: Mutex::default(),
            shard,
            location,
            checkpointer,
        }))
    }

    /// Runs disk work off the Raft thread.
    pub(super) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let this = self.clone();
        match tokio::task::spawn_blocking(move || work(&this)).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::process::abort(),
            // The runtime is shutting down, and will drop this task too.
            Err(_) => std::future::pending().await,
        }
    }

    /// Makes room for `bytes` of entries. Asked before Raft gets them, a full disk refuses them,
    /// where it would otherwise stall the group and with it the reads.
    pub(super) async fn reserve(self: &Arc<Self>, bytes: usize) -> Result<(), WriteError> {
        let bytes = bytes as u64 + ENTRY_OVERHEAD_BYTES;
        if self.shard.has_reserved(bytes) {
            return Ok(());
        }
        let reserve = move |this: &Self| {
            let allocated = this.shard.limits.segment_bytes.max(bytes as usize);
            this.disk_watch
                .watch(allocated, || this.shard.reserve(bytes))
        };
        self.blocking(reserve).await
    }

    pub(super) fn note_snapshot_failure(&self, error: Option<&io::Error>) {
        let describe = |error| format!("it cannot store the cluster's data: {error}");
        *self.snapshot_failure.lock() = error.map(|error| (Instant::now(), describe(error)));
    }

    /// It lasts only while the leader keeps trying.
    pub(super) fn snapshot_failure(&self) -> Option<String> {
        const LEADER_RETRIES_WITHIN: Duration = Duration::from_secs(10);
        let (at, cause) = self.snapshot_failure.lock().clone()?;
        (at.elapsed() < LEADER_RETRIES_WITHIN).then_some(cause)
    }

    /// Why the log takes no entries.
    pub(super) fn failure(&self) -> Option<String> {
        if self.disk_watch.is_hung() {
            return Some(format!("a write to its disk takes over {HUNG_TIME:?}"));
        }
        let stopped = || "replication has stopped until a restart".to_owned();
        let failure = self.shard.write_failure().map(|error| error.to_string());
        failure.or_else(|| self.shard.stats().needs_restart.then(stopped))
    }

    /// Repeats `write` until it works, since any error ends a Raft group for good. That is right
    /// only after a failed sync of the log.
    fn retry_write(
        &self,
        mut write: impl FnMut() -> Result<(), WriteError>,
    ) -> Result<(), WriteError> {
        loop {
            let outcome = write();
            self.shard.note_write(&outcome, 0);
            if outcome.is_ok() || self.is_stopping.load(Relaxed) {
                return outcome;
            }
            self.shard.with_log(|log| log.check_running())?;
            std::thread::sleep(RETRY_INTERVAL);
        }
    }
}
