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
use crate::read::{Audit, View};
use crate::table::{DATA_FILE, Position, QUICK_LEAVES_MAX, Table, TableWriter};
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
    fn recover(&self, table: Arc<Table>, limits: Limits, role: Role) -> io::Result<(View, Log)> {
        let state = table.state;
        let mut view = limits.view_of(table);
        let settings = self.log_settings(limits, &view.table);
        let log = match role {
            Role::Single | Role::OfflineSingle => {
                Log::recover(settings, state.complete.index, |entry| {
                    replay(&mut view, entry)
                })
            }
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

    fn log_settings(&self, limits: Limits, table: &Table) -> LogSettings {
        LogSettings {
            disk: self.disk.clone(),
            seed: self.log_seed,
            segment_bytes: limits.segment_bytes as u64,
            spares_max: limits.overlay_bytes(table) / limits.segment_bytes + 1,
        }
    }

    /// Recovers without LMDB: from its last commit, or from the one before if the log reaches
    /// back to that.
    fn recover_unpinned(&self, limits: Limits, role: Role) -> io::Result<(View, Log)> {
        let recover = |table: Table| {
            let has_sound_header = table.has_sound_header();
            let recovered = self.recover(Arc::new(table), limits, role);
            recovered.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData if !has_sound_header => {
                    damage(format!("the header of {DATA_FILE} is damaged, and {error}"))
                }
                _ => error,
            })
        };
        Table::open_unpinned(&self.path)
            .and_then(recover)
            .or_else(|error| match error.kind() {
                io::ErrorKind::InvalidData => Table::open_previous(&self.path)
                    .and_then(recover)
                    .map_err(|_| error),
                _ => Err(error),
            })
    }

    /// Recovers what is left where some of the log is missing or unreadable.
    fn salvage(&self, limits: Limits, role: Role, cause: &io::Error) -> io::Result<(View, Log)> {
        // The header may have lost a checkpoint for which the log has been dropped.
        let is_header_sound =
            Table::open_unpinned(&self.path).is_ok_and(|table| table.has_sound_header());
        if !is_header_sound
            && let Ok(newest) = Table::search_newest(&self.path)
            && let Ok(recovered) = self.recover(Arc::new(newest), limits, role)
        {
            return Ok(recovered);
        }
        let mut cause = cause.to_string();
        let table = Table::open_unpinned(&self.path).or_else(|error| {
            cause += ", so the data is as of the checkpoint before: later writes and deletions may be undone";
            Table::open_previous(&self.path).map_err(|_| error)
        })?;
        let mut view = limits.view_of(Arc::new(table));
        let log = Log::salvage(
            self.log_settings(limits, &view.table),
            view.position.index,
            |entry| {
                // What cannot be replayed is among the lost writes.
                let _ = match role {
                    Role::OfflineMember => replication::replay(&mut view, entry),
                    _ => replay(&mut view, entry),
                };
            },
        )?;
        view.damage.lost_writes.get_or_init(|| cause);
        Ok((view, log))
    }

    /// Writes nothing. With `salvages`, it also opens a shard that has lost acknowledged writes.
    pub fn open_read_only(
        &self,
        limits: Limits,
        role: Role,
        salvages: bool,
    ) -> io::Result<Arc<Shard>> {
        let (view, log) = match self.recover_unpinned(limits, role) {
            Err(cause) if salvages && cause.kind() == io::ErrorKind::InvalidData => {
                self.salvage(limits, role, &cause)
            }
            recovered => recovered,
        }?;
        Ok(self.shard(view, log, limits, role))
    }

    pub fn open(&self, limits: Limits, role: Role) -> io::Result<(Arc<Shard>, Checkpointer)> {
        // LMDB trusts its file, and would make a missing one anew.
        let (mut view, mut log) = self.recover_unpinned(limits, role)?;
        let mut writer = None;
        if view.table.check_structure(QUICK_LEAVES_MAX, &|| {}).is_ok() {
            let writer = writer.insert(TableWriter::open(&self.path)?);
            view.table = writer.current()?;
            writer.sync_recovered()?;
        } else {
            // Reads can go on once it is known which of them the damage affects.
            Audit::new(Arc::new(view.clone())).finish();
        }
        log.sync_recovered()?;
        if role == Role::Single && log.next_index() <= view.position.index {
            // The log's last entry is unreadable, but the table holds what it did.
            log.restart_at(view.position.index + 1)
                .map_err(io::Error::other)?;
        }
        let shard = self.shard(view, log, limits, role);
        shard.stats.lock().scrubs = writer.is_none().into();
        let checkpointer = Checkpointer::new(shard.clone(), writer, self.disk.clone());
        Ok((shard, checkpointer))
    }

    fn shard(&self, view: View, log: Log, limits: Limits, role: Role) -> Arc<Shard> {
        Arc::new(Shard {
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
        })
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
