//! One shard: its log, the view that readers see, and the steps that lead from one to the other.
//!
//! `commit` and `checkpoint` each run on a thread of their own, as steps that a simulation can
//! also call one by one.

mod checkpoint;
mod commit;
mod journal;
mod open;
mod pace;
mod scrub;
mod sweep;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::{Condvar, Mutex};

pub(crate) use checkpoint::Checkpointer;
pub(crate) use open::Location;

use crate::log::{Log, PreallocatedSegment};
use crate::overlay::Overlay;
use crate::read::{Frozen, View};
use crate::table::Table;
use crate::write::Inbox;
use crate::{Options, ShardId, ShardStats, WriteError};

/// What all shards' checkpoints together may hold as dirty pages.
const DIRTY_BYTES: usize = 32 << 20;
const CHUNK_BYTES_MAX: usize = 8 << 20;
/// The larger the frozen overlay, the more changes share each page that its checkpoint writes.
const HEADROOM_DIVISOR: usize = 4;
/// A checkpoint rewrites most pages of a large table, however few changes it brings. So by default
/// the budget grows with the table, from about 3M subscribers to 8M.
const BUDGET_BYTES_BY_SIZE: [usize; 2] = [128 << 20, 320 << 20];
const BUDGET_BYTES_PER_ENTRY: usize = 4;
const SEGMENT_BYTES_MAX: usize = 8 << 20;

/// One shard's share of the store's bounds.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The least and the most that both overlays may take together.
    pub budget_bytes: [usize; 2],
    /// The most pages that one LMDB commit touches.
    pub chunk_bytes: usize,
    pub segment_bytes: usize,
    /// What one step of the scrub reads.
    pub scrub_bytes: usize,
}

impl Limits {
    pub fn new(options: &Options, shard_count: usize) -> Self {
        let budget_bytes = match options.overlay_bytes {
            Options::OVERLAY_BY_SIZE => BUDGET_BYTES_BY_SIZE,
            bytes => [bytes; 2],
        };
        let budget_bytes = budget_bytes.map(|bytes| (bytes / shard_count).max(8 << 10));
        let overlay_bytes = budget_bytes[0] - budget_bytes[0] / HEADROOM_DIVISOR;
        Self {
            budget_bytes,
            chunk_bytes: (DIRTY_BYTES / shard_count).min(CHUNK_BYTES_MAX),
            segment_bytes: (overlay_bytes / 8).clamp(4 << 10, SEGMENT_BYTES_MAX),
            scrub_bytes: scrub::SCRUB_BYTES / shard_count,
        }
    }

    /// `table` under an empty overlay of the size that suits it.
    pub fn view_of(&self, table: Arc<Table>) -> View {
        let overlay_bytes = self.overlay_bytes(&table);
        View::of_table(table, overlay_bytes)
    }

    /// An overlay above `table` is frozen at this size.
    pub fn overlay_bytes(&self, table: &Table) -> usize {
        self.budget_bytes(table) - self.headroom_bytes(table)
    }

    /// What the next one may take until the frozen one is checkpointed.
    pub fn headroom_bytes(&self, table: &Table) -> usize {
        self.budget_bytes(table) / HEADROOM_DIVISOR
    }

    fn budget_bytes(&self, table: &Table) -> usize {
        let [least, most] = self.budget_bytes;
        let entries = table.state.entries as usize;
        entries
            .saturating_mul(BUDGET_BYTES_PER_ENTRY)
            .clamp(least, most)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Single,
    /// Raft appends to the log, applies its entries and says when it may be dropped.
    Member,
    /// A member's files, opened without the cluster: read-only.
    OfflineMember,
    /// A single node's files, opened read-only.
    OfflineSingle,
}

impl Role {
    pub fn is_read_only(self) -> bool {
        matches!(self, Self::OfflineMember | Self::OfflineSingle)
    }
}

pub(crate) struct Shard {
    pub id: ShardId,
    pub inbox: Arc<Inbox>,
    /// `None` once the store is closed. It is replaced only while `state` is locked.
    pub view: ArcSwapOption<View>,
    pub limits: Limits,
    pub pace: pace::Pace,
    role: Role,
    log: Mutex<Log>,
    /// The batch that the owner has handed to the log's thread; locked only for a moment.
    proposal: Mutex<commit::ProposalSlot>,
    proposed: Condvar,
    state: Mutex<State>,
    /// Wakes the checkpointer.
    checkpoint_due: Condvar,
    /// Wakes those who wait for the checkpointer.
    checkpoint_advanced: Condvar,
    stats: Mutex<ShardStats>,
    pub journal: Mutex<journal::Journal>,
}

#[derive(Default)]
struct State {
    /// Checkpoints go on until the table is complete up to this index.
    wanted_index: u64,
    /// A caller is blocked until the table is complete up to this index.
    awaited_index: u64,
    /// In a cluster, the log may be dropped up to this index.
    released_index: u64,
    /// The table is complete up to this index.
    checkpointed_index: u64,
    /// How much of the frozen overlay is in the table, from 0 to 1.
    checkpoint_progress: f64,
    /// Why the last step of a checkpoint failed.
    checkpoint_failure: Option<WriteError>,
    /// Why the log's last write failed, and the room that it needed.
    write_failure: Option<(WriteError, u64)>,
    /// The log's next file, which the checkpointer is to fill.
    segment_to_fill: Option<PreallocatedSegment>,
    /// The scrub is to hurry.
    is_damage_suspected: bool,
    stopping: bool,
}

impl Shard {
    /// The current view, for the shard's own threads, which end before it is taken away.
    pub fn current_view(&self) -> Arc<View> {
        self.view.load_full().expect("the shard is open")
    }

    pub fn applied_index(&self) -> u64 {
        let view = self.view.load();
        view.as_ref().map_or(0, |view| view.position.index)
    }

    /// The table is complete up to this index.
    pub fn checkpointed_index(&self) -> u64 {
        self.state.lock().checkpointed_index
    }

    /// Starts a checkpoint of the active overlay, unless one is running. Needs `state` locked.
    fn freeze(&self, state: &mut State, view: &mut View) {
        if view.frozen.is_none() && view.has_active_entries() {
            let fresh = Overlay::new(self.limits.overlay_bytes(&view.table));
            view.frozen = Some(Arc::new(Frozen {
                overlay: std::mem::replace(&mut view.active, fresh),
                position: view.position,
            }));
            view.skipped_deletes = Arc::default();
            state.checkpoint_progress = 0.0;
            self.checkpoint_due.notify_one();
        }
    }

    /// Runs `action` on the log, and keeps the figure of its size current.
    pub fn with_log<T>(&self, action: impl FnOnce(&mut Log) -> T) -> T {
        let mut log = self.log.lock();
        let result = action(&mut log);
        self.stats.lock().log_bytes = log.file_bytes();
        if log.check_running().is_err() {
            self.note_needs_restart();
        }
        result
    }

    pub fn note_needs_restart(&self) {
        self.stats.lock().needs_restart = true;
    }

    pub fn write_failure(&self) -> Option<WriteError> {
        Some(self.state.lock().write_failure.clone()?.0)
    }

    pub fn checkpoint_failure(&self) -> Option<WriteError> {
        self.state.lock().checkpoint_failure.clone()
    }

    pub fn stats(&self) -> ShardStats {
        let mut stats = self.stats.lock().clone();
        stats.writes_failing = self.write_failure().is_some();
        if let Some(view) = &*self.view.load() {
            stats.overlay_bytes = view.overlay_bytes() as u64;
            stats.is_damaged = view.damage.cause().is_some();
            stats.disk_bytes = stats.log_bytes + view.table.file_bytes();
        }
        stats
    }

    /// Ends the checkpointer's thread.
    pub fn stop_checkpoints(&self) {
        self.state.lock().stopping = true;
        self.checkpoint_due.notify_all();
        self.checkpoint_advanced.notify_all();
    }
}
