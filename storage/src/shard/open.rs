//! Making a shard, and recovering it at the start.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::{Condvar, Mutex};

use super::{Checkpointer, Limits, Role, Shard, State};
use crate::disk::Disk;
use crate::error::damage;
use crate::log::{KIND_CHANGES, Log, LogEntry, LogSettings};
use crate::read::View;
use crate::table::{Position, Table, TableWriter};
use crate::{ShardId, ShardStats, changes, replication};

/// Where a shard lies.
#[derive(Clone)]
pub(crate) struct Location {
    pub id: ShardId,
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub log_seed: u64,
    /// Whether the directory had format 2 when it was opened, so that a new table may have it too.
    pub is_format_2: bool,
}

impl Location {
    /// Makes the files of a new shard.
    pub fn create(&self) -> io::Result<()> {
        TableWriter::create(&self.path, &*self.disk, true)?;
        Log::create(&*self.disk, self.log_seed)
    }

    /// Replays the log over `table`. Nothing is written.
    pub fn recover(
        &self,
        table: Arc<Table>,
        limits: Limits,
        role: Role,
    ) -> io::Result<(View, Log)> {
        let state = table.state;
        let mut view = View::of_table(table, limits.overlay_bytes);
        let settings = LogSettings {
            disk: self.disk.clone(),
            seed: self.log_seed,
            segment_bytes: limits.segment_bytes as u64,
            spares_max: limits.overlay_bytes / limits.segment_bytes + 1,
        };
        let log = match role {
            Role::Single => Log::recover(settings, state.complete.index, |entry| {
                replay(&mut view, entry)
            }),
            Role::Member | Role::OfflineMember => replication::recover(&mut view, settings, role),
        }?;
        if state.partial_index > state.complete.index && state.partial_index >= log.next_index() {
            return Err(damage(format!(
                "the log ends before entry {}, which was acknowledged",
                state.partial_index
            )));
        }
        Ok((view, log))
    }

    pub fn open(&self, limits: Limits, role: Role) -> io::Result<(Arc<Shard>, Checkpointer)> {
        // LMDB trusts its file, and would make a missing one anew.
        Table::open_unpinned(&self.path)?;
        let mut writer = TableWriter::open(&self.path)?;
        let (view, mut log) = self.recover(writer.current()?, limits, role)?;
        log.sync_recovered()?;
        writer.sync_recovered()?;
        let shard = Arc::new(Shard {
            id: self.id,
            inbox: Arc::default(),
            limits,
            pace: Default::default(),
            role,
            journal: Mutex::default(),
            stats: Mutex::new(ShardStats {
                log_bytes: log.file_bytes(),
                ..ShardStats::default()
            }),
            log: Mutex::new(log),
            proposal: Mutex::default(),
            proposed: Condvar::new(),
            state: Mutex::new(State {
                checkpointed_index: view.table.state.complete.index,
                ..State::default()
            }),
            view: ArcSwapOption::from_pointee(view),
            checkpoint_due: Condvar::new(),
            checkpoint_advanced: Condvar::new(),
        });
        let checkpointer = Checkpointer::new(shard.clone(), writer, self.disk.clone());
        Ok((shard, checkpointer))
    }
}

fn replay(view: &mut View, entry: LogEntry<'_>) -> io::Result<()> {
    let index = entry.index;
    let term = entry.term;
    if entry.kind != KIND_CHANGES || !changes::is_well_formed(entry.payload) {
        return Err(damage(format!("log entry {index} is malformed")));
    }
    *view = view.with_entry(Position { index, term }, &[entry.payload.into()]);
    Ok(())
}
