//! From the overlay to LMDB.
//!
//! A checkpoint is several LMDB commits, which bounds the dirty pages and lets each
//! commit reuse the pages that an earlier one freed. Only the last records the log position. A
//! crash in between does no harm: entries hold results, so replaying them twice changes nothing.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::scrub::Scrub;
use super::sweep::Sweep;
use super::{Role, Shard};
use crate::WriteError;
use crate::disk::Disk;
use crate::log::Log;
use crate::pause::Pause;
use crate::read::{Frozen, View};
use crate::table::{self, TableWriter};

/// The pace of retries and of housekeeping.
const TICK: Duration = Duration::from_secs(1);
/// A shard with no commit for this long is checkpointed: reads get faster, and the log smaller.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// A failing log is called healthy once it has room for the write that failed, and at least this.
const PROBE_BYTES_MIN: u64 = 4096;

pub(crate) struct Checkpointer {
    shard: Arc<Shard>,
    /// `None` if the table is so damaged that LMDB must not write to it.
    writer: Option<TableWriter>,
    /// No checkpoint runs while a copy from another node is on its way.
    pub is_suspended: bool,
    scrub: Scrub,
    has_logged_damage: bool,
    disk: Arc<dyn Disk>,
    running: Option<Checkpoint>,
    /// The last index seen by a tick, and since when.
    quiet_since: (u64, Instant),
}

struct Checkpoint {
    frozen: Arc<Frozen>,
    sweep: Sweep,
    /// How many of the sweep's changes are in the table.
    written: usize,
    started: Instant,
}

impl Checkpointer {
    pub(super) fn new(shard: Arc<Shard>, writer: Option<TableWriter>, disk: Arc<dyn Disk>) -> Self {
        Self {
            shard,
            writer,
            is_suspended: false,
            scrub: Scrub::default(),
            has_logged_damage: false,
            disk,
            running: None,
            quiet_since: (0, Instant::now()),
        }
    }

    /// The checkpointer's thread.
    pub fn run(this: &Mutex<Self>) {
        let shard = this.lock().shard.clone();
        this.lock().scrub();
        let mut next_tick = Instant::now() + TICK;
        loop {
            let advanced = this.lock().step();
            let mut state = shard.state.lock();
            let view = shard.current_view();
            let has_work = match state.checkpoint_failure {
                Some(_) => false,
                None => view.frozen.is_some() || shard.can_start_checkpoint(&state, &view),
            };
            drop(view);
            if !advanced && !has_work && state.segment_to_fill.is_none() && !state.stopping {
                shard.checkpoint_due.wait_until(&mut state, next_tick);
            }
            if state.stopping {
                return;
            }
            drop(state);
            if Instant::now() >= next_tick {
                this.lock().tick();
                next_tick = Instant::now() + TICK;
            }
        }
    }

    /// Fills the log's next file if that is wanted. Then makes one LMDB commit if a checkpoint is
    /// due, and tells whether that was done.
    pub fn step(&mut self) -> bool {
        self.shard.preallocate_segment();
        let Some(mut running) = self.running.take().or_else(|| self.start()) else {
            return false;
        };
        let outcome = self.advance(&mut running).map_err(|error| {
            if table::needs_restart(&error) {
                self.shard.note_needs_restart();
            } else if error.kind() == io::ErrorKind::InvalidData {
                self.shard.current_view().damage.note(&error);
            }
            WriteError::from(error)
        });
        let shard = &self.shard;
        let mut state = shard.state.lock();
        match &outcome {
            Ok(true) => state.checkpointed_index = running.frozen.position.index,
            Ok(false) => self.running = Some(running),
            Err(error) => {
                if state.checkpoint_failure.is_none() {
                    tracing::error!(shard = shard.id.0, "a checkpoint failed: {error}");
                }
                // LMDB has dropped the transaction. The next try writes all its pages anew, and
                // the log stays until one succeeds.
                self.running = Some(running);
            }
        }
        state.checkpoint_failure = outcome.err();
        shard.checkpoint_advanced.notify_all();
        state.checkpoint_failure.is_none()
    }

    fn start(&self) -> Option<Checkpoint> {
        let shard = &self.shard;
        let mut state = shard.state.lock();
        let mut view = shard.current_view();
        if shard.can_start_checkpoint(&state, &view) {
            shard.freeze(&mut state, Arc::make_mut(&mut view));
            shard.view.store(Some(view.clone()));
        }
        drop(state);
        let frozen = view.frozen.clone()?;
        let chunk_bytes = shard.limits.chunk_bytes;
        Some(Checkpoint {
            started: Instant::now(),
            sweep: Sweep::new(&frozen.overlay, &view.table, chunk_bytes, &shard.pause()),
            written: 0,
            frozen,
        })
    }

    /// Writes one chunk and publishes the new table. Returns whether the checkpoint is complete.
    fn advance(&mut self, running: &mut Checkpoint) -> io::Result<bool> {
        let shard = &self.shard;
        let writer = self.writer.as_mut().filter(|_| !self.is_suspended);
        let writer = writer.ok_or_else(|| io::Error::other("the shard's table is damaged"))?;
        let position = running.frozen.position;
        debug_assert!(
            position.index > shard.checkpointed_index(),
            "checkpoints only advance"
        );
        let total = running.sweep.len();
        let mut left = total - running.written;
        let changes = running.sweep.changes(running.written);
        let mut changes = changes.inspect(|_| left -= 1).peekable();
        // LMDB writes a chunk's pages without a pause, but a larger one costs less for each.
        let chunk_bytes = match shard.is_checkpoint_urgent() {
            true => shard.limits.chunk_bytes,
            false => shard.limits.chunk_bytes / 2,
        };
        let pause = shard.pause();
        writer.write_chunk(&mut changes, position, chunk_bytes, &*self.disk, &pause)?;
        let peeked = usize::from(changes.peek().is_some());
        drop(changes);
        let table = writer.current()?;
        running.written = total - left - peeked;

        let is_complete = table.state.complete == position;
        let mut state = shard.state.lock();
        let mut view = View::clone(&shard.current_view());
        view.table = table;
        state.checkpoint_progress = running.written as f64 / total.max(1) as f64;
        if is_complete {
            view.frozen = None;
        }
        shard.view.store(Some(Arc::new(view)));
        drop(state);
        if is_complete {
            let elapsed = running.started.elapsed();
            shard.stats.lock().checkpoint_time.record(elapsed);
            if let Err(error) = shard.drop_log_through(position.index) {
                tracing::warn!(shard = shard.id.0, "old log files stay for now: {error}");
            }
        }
        Ok(is_complete)
    }

    /// Replaces all the shard's data with `view`, whose table's file `put_in_place` moves here.
    pub fn install(
        &mut self,
        writer: TableWriter,
        view: View,
        put_in_place: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        put_in_place()?;
        self.disk.sync()?;
        self.writer = Some(writer);
        self.has_logged_damage = false;
        self.running = None;
        let mut state = self.shard.state.lock();
        state.checkpointed_index = view.table.state.complete.index;
        state.checkpoint_failure = None;
        self.shard.view.store(Some(Arc::new(view)));
        self.shard.checkpoint_advanced.notify_all();
        Ok(())
    }

    fn scrub(&mut self) {
        let shard = &self.shard;
        if let Some(writer) = &mut self.writer
            && let Ok(table) = writer.current()
            && self.scrub.step(shard, &table, &mut writer.scrub).is_err()
        {
            self.writer = None;
        }
        if !self.has_logged_damage
            && let Some(cause) = shard.damage()
        {
            self.has_logged_damage = true;
            tracing::error!(shard = shard.id.0, "the shard is damaged: {cause}");
        }
    }

    pub fn tick(&mut self) {
        self.scrub();
        let shard = &self.shard;
        shard.inbox.post_tick();
        let failure = shard.state.lock().write_failure.clone();
        if let Some((_, bytes)) = failure {
            let bytes = bytes.min(shard.limits.segment_bytes as u64);
            // The outcome is noted in the figures.
            let _ = shard.reserve(bytes.max(PROBE_BYTES_MIN));
        }
        let index = shard.current_view().position.index;
        if self.quiet_since.0 != index {
            self.quiet_since = (index, Instant::now());
        }
        let is_idle = self.quiet_since.1.elapsed() >= IDLE_TIME;
        if is_idle {
            shard.want_checkpoint(index);
        }
        let is_failing = shard.state.lock().checkpoint_failure.is_some();
        // The next start removes whatever is left.
        if is_failing {
            let _ = shard.with_log(Log::remove_spares);
        } else if is_idle {
            let _ = shard.with_log(Log::remove_used_spares);
        }
    }
}

impl Shard {
    /// The checkpointer gives way to workers, unless that would make writers or a caller wait.
    fn pause(&self) -> impl Fn() + use<> {
        let pause = (!self.is_checkpoint_urgent()).then(Pause::new);
        move || pause.iter().for_each(Pause::if_due)
    }

    fn preallocate_segment(&self) {
        let wanted = self.state.lock().segment_to_fill.take();
        if let Some(segment) = wanted {
            let filled = segment.fill(&self.pause()).ok();
            self.with_log(|log| log.finish_preallocation(filled));
        }
    }

    fn can_start_checkpoint(&self, state: &super::State, view: &View) -> bool {
        view.frozen.is_none() && view.has_active_entries() && self.needs_checkpoint(state, view)
    }

    pub fn want_checkpoint(&self, index: u64) {
        let mut state = self.state.lock();
        state.wanted_index = state.wanted_index.max(index);
        self.checkpoint_due.notify_one();
    }

    /// Moves everything committed so far to LMDB, and deletes the log that held it.
    pub fn checkpoint(&self) -> Result<(), WriteError> {
        // Without room for a new segment the checkpoint is still worth trying.
        let (mut index, rolled) = self.with_log(|log| (log.next_index() - 1, log.roll()));
        if self.role == Role::Member {
            // The end of its log may never be committed.
            index = self.applied_index();
        }
        self.await_checkpoint(index)?;
        rolled?;
        self.drop_log_through(index)?;
        Ok(self.with_log(|log| log.remove_spares())?)
    }

    /// Lets a member drop its log up to `index`, which is checkpointed and which Raft has purged.
    pub fn release_log(&self, index: u64) -> Result<(), WriteError> {
        self.state.lock().released_index = index;
        self.drop_log_through(index)
    }

    fn drop_log_through(&self, mut index: u64) -> Result<(), WriteError> {
        if self.role != Role::Single {
            index = index.min(self.state.lock().released_index);
        }
        self.with_log(|log| log.drop_through(index))
    }

    /// Blocks until the table is complete up to `index`, or an attempt at that fails.
    pub fn await_checkpoint(&self, index: u64) -> Result<(), WriteError> {
        self.want_checkpoint(index);
        let mut state = self.state.lock();
        state.awaited_index = state.awaited_index.max(index);
        while state.checkpointed_index < index {
            if state.stopping {
                return Err(WriteError::Closed);
            }
            self.checkpoint_advanced.wait(&mut state);
            state.checkpoint_failure.clone().map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}
