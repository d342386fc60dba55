//! From a batch to a durable, visible log entry.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::pace::Pacer;
use super::{Shard, State};
use crate::WriteError;
use crate::log::{KIND_CHANGES, LogEntry};
use crate::read::View;
use crate::table::Position;
use crate::write::Event;

/// During a checkpoint this share of the headroom may be taken at once, and the rest in step with
/// the checkpoint. Writers that outrun it are slowed evenly instead of stopped at the end.
const HEADROOM_AT_ONCE: f64 = 0.25;
/// A checkpoint costs about as much as stepping over this many deleted keys, and this many more
/// for each change in it. Once scans have spent that, it is cheaper to get rid of the deletes.
const SKIPS_PER_CHECKPOINT: u64 = 200_000;
const SKIPS_PER_CHANGE: u64 = 50;

/// Where the owner leaves a batch for the log's thread.
#[derive(Default)]
pub(super) struct ProposalSlot {
    payload: Option<Arc<[u8]>>,
    stopping: bool,
}

impl ProposalSlot {
    fn is_awaited(&mut self) -> bool {
        self.payload.is_none() && !self.stopping
    }
}

impl Shard {
    /// Hands a batch to the log's thread, which answers with [`Event::Committed`].
    pub fn propose(&self, payload: Arc<[u8]>) {
        if self.role.is_read_only() {
            let cause = "the data directory belongs to a cluster: write through a running node";
            let error = std::io::Error::new(std::io::ErrorKind::PermissionDenied, cause);
            return self.inbox.post(Event::Committed(Err(error.into())));
        }
        let mut proposal = self.proposal.lock();
        if proposal.stopping {
            drop(proposal);
            return self.inbox.post(Event::Committed(Err(WriteError::Closed)));
        }
        debug_assert!(proposal.payload.is_none(), "one batch is in flight at most");
        proposal.payload = Some(payload);
        drop(proposal);
        self.proposed.notify_one();
    }

    /// The log's thread.
    pub fn run_commits(&self) {
        let mut pacer = Pacer::new(self);
        loop {
            let mut proposal = self.proposal.lock();
            self.proposed
                .wait_while(&mut proposal, ProposalSlot::is_awaited);
            if proposal.payload.is_none() {
                return;
            }
            drop(proposal);
            self.wait_for_room();
            pacer.commit_and_delay();
        }
    }

    /// Whether a batch was proposed, or commits were stopped, before `deadline`.
    pub(super) fn wait_for_proposal_until(&self, deadline: Instant) -> bool {
        let mut proposal = self.proposal.lock();
        self.proposed
            .wait_while_until(&mut proposal, ProposalSlot::is_awaited, deadline);
        !proposal.is_awaited()
    }

    /// Ends the log's thread after the batch that it has.
    pub fn stop_commits(&self) {
        self.proposal.lock().stopping = true;
        self.proposed.notify_all();
    }

    /// Commits the proposed batch, if there is one.
    pub fn commit_step(&self) {
        let payload = self.proposal.lock().payload.take();
        if let Some(payload) = payload {
            let outcome = self.commit(&payload);
            self.note_write(&outcome, payload.len() as u64);
            self.inbox.post(Event::Committed(outcome));
        }
    }

    fn commit(&self, payload: &Arc<[u8]>) -> Result<(), WriteError> {
        self.check_room()?;
        let entry = LogEntry {
            index: self.applied_index() + 1,
            term: 0,
            kind: KIND_CHANGES,
            payload,
        };
        // Readers may see the entry only once it is durable, and the owner acknowledges it only
        // once they do.
        self.append(&[entry])?;
        let index = entry.index;
        self.apply(Position { index, term: 0 }, std::slice::from_ref(payload));
        Ok(())
    }

    /// Makes entries durable.
    pub fn append(&self, entries: &[LogEntry<'_>]) -> Result<(), WriteError> {
        let started = Instant::now();
        let segment =
            self.with_log(|log| log.append(entries).map(|()| log.request_preallocation()))?;
        self.stats.lock().commit_time.record(started.elapsed());
        if segment.is_some() {
            self.state.lock().segment_to_fill = segment;
            self.checkpoint_due.notify_one();
        }
        Ok(())
    }

    /// Makes room in the log and the overlay for `bytes`, or tells why there is none.
    pub fn reserve(&self, bytes: u64) -> Result<(), WriteError> {
        let reserved = self
            .check_room()
            .and_then(|()| self.with_log(|log| log.reserve(bytes)));
        self.note_write(&reserved, bytes);
        reserved
    }

    /// Whether [`Shard::reserve`] has nothing to do. This does not wait for the log.
    pub fn has_reserved(&self, bytes: u64) -> bool {
        self.log.try_lock().is_some_and(|log| log.fits(bytes)) && self.check_room().is_ok()
    }

    /// Shows a durable entry to readers.
    pub fn apply(&self, position: Position, payloads: &[Arc<[u8]>]) {
        let mut state = self.state.lock();
        let mut view = self.current_view().with_entry(position, payloads);
        self.journal
            .lock()
            .record(self.applied_index(), position.index, payloads);
        if self.needs_checkpoint(&state, &view) {
            self.freeze(&mut state, &mut view);
        }
        self.view.store(Some(Arc::new(view)));
        drop(state);
        self.stats.lock().commits += 1;
    }

    pub(super) fn needs_checkpoint(&self, state: &State, view: &View) -> bool {
        let skipped = view.skipped_deletes.load(Relaxed);
        view.active.bytes() >= self.limits.overlay_bytes(&view.table)
            || state.wanted_index > view.table.state.complete.index
            || skipped
                .checked_sub(SKIPS_PER_CHECKPOINT)
                .is_some_and(|rest| rest > view.active.change_count() as u64 * SKIPS_PER_CHANGE)
    }

    /// Blocks while writers are ahead of a checkpoint that is making progress.
    pub fn wait_for_room(&self) {
        self.checkpoint_advanced
            .wait_while(&mut self.state.lock(), |state| {
                let share = HEADROOM_AT_ONCE + (1.0 - HEADROOM_AT_ONCE) * state.checkpoint_progress;
                state.checkpoint_failure.is_none() && !state.stopping && self.exceeds(share)
            });
    }

    /// Whether writers are about to catch up with the checkpoint, or a caller waits for it.
    pub(super) fn is_checkpoint_urgent(&self) -> bool {
        let state = self.state.lock();
        state.awaited_index > state.checkpointed_index
            || self.exceeds(
                HEADROOM_AT_ONCE / 2.0 + (1.0 - HEADROOM_AT_ONCE) * state.checkpoint_progress,
            )
    }

    /// Fails while checkpoints fail and the overlay is full.
    pub(super) fn check_room(&self) -> Result<(), WriteError> {
        match &self.state.lock().checkpoint_failure {
            Some(failure) if self.exceeds(1.0) => Err(failure.clone()),
            _ => Ok(()),
        }
    }

    /// Whether a checkpoint is running, and more than `share` of the headroom is taken.
    fn exceeds(&self, share: f64) -> bool {
        let view = self.current_view();
        let empty_bytes = view.active.empty_bytes();
        let headroom = self
            .limits
            .headroom_bytes(&view.table)
            .saturating_sub(empty_bytes);
        let allowed =
            (self.limits.overlay_bytes(&view.table) + empty_bytes) as f64 + headroom as f64 * share;
        view.frozen.is_some() && view.overlay_bytes() as f64 > allowed
    }

    /// Tells the operator when writes start and stop failing.
    pub fn note_write(&self, outcome: &Result<(), WriteError>, bytes: u64) {
        let failure = outcome.clone().err().map(|error| (error, bytes));
        let earlier = std::mem::replace(&mut self.state.lock().write_failure, failure);
        match (earlier.is_some(), outcome) {
            (false, Err(error)) => {
                tracing::error!(shard = self.id.0, "writes are failing: {error}")
            }
            (true, Ok(())) => tracing::info!(shard = self.id.0, "writes work again"),
            _ => {}
        }
    }
}
