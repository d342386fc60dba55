//! Snapshots: read from a view in chunks, and written to a new table that replaces the old one.

use std::convert::Infallible;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::Replica;
use super::state_machine::{meta_of, replay, table_position};
use crate::changes::{self, Change};
use crate::directory::create_private;
use crate::error::damage;
use crate::read::View;
use crate::replication::identity::random;
use crate::replication::types::{Changes, LogId, SnapshotMeta};
use crate::shard::Location;
use crate::table::{DATA_FILE, Met, Position, Progress, TableWriter};
use crate::{ReadError, Scan};

const CHUNK_BYTES: usize = 2 << 20;
const STAGING_PREFIX: &str = "incoming-";

pub enum SnapshotData {
    Local(Arc<View>),
    Received(Box<Incoming>),
}

/// A view on its way to another node. Beside it the table is checked as the scrub does, and the
/// last chunk is given only if all was right.
pub struct Outgoing {
    view: Arc<View>,
    /// The key at which the next chunk starts.
    next: Option<Vec<u8>>,
    checked: Progress,
}

impl Outgoing {
    pub fn new(view: Arc<View>) -> Self {
        Self {
            view,
            next: Some(Vec::new()),
            checked: Progress::default(),
        }
    }

    pub fn meta(&self) -> io::Result<SnapshotMeta> {
        meta_of(&self.view)
    }

    pub fn is_complete(&self) -> bool {
        self.next.is_none()
    }

    pub fn next_chunk(&mut self) -> io::Result<Changes> {
        let from = self.next.take().unwrap_or_default();
        self.check_until(Some(&from))?;
        let (chunk, next) = read_chunk(&self.view, &from)?;
        self.check_until(next.as_deref())?;
        self.next = next;
        Ok(chunk)
    }

    /// The check stays ahead of the copying, and so also has the kernel read ahead for that.
    fn check_until(&mut self, end: Option<&[u8]>) -> io::Result<()> {
        let View {
            table,
            damage: known,
            ..
        } = &*self.view;
        let checked = &mut self.checked;
        while known.cause().is_none()
            && !checked.is_complete()
            && end.is_none_or(|end| *checked.next <= *end)
        {
            let Ok(()) = table.walk_on::<Infallible>(checked, CHUNK_BYTES, &mut |met| {
                if let Met::Damage(defect) = met {
                    known.note_defect(&defect);
                }
                Ok(())
            });
            if checked.is_complete()
                && let Some(defect) = table.compare_tally(checked)
            {
                known.note_defect(&defect);
            }
        }
        known.cause().map_or(Ok(()), |cause| {
            Err(damage(format!("its copy is damaged: {cause}")))
        })
    }
}

/// The entries from `from` on that fill one chunk, and the key at which the next one starts.
fn read_chunk(view: &View, from: &[u8]) -> Result<(Changes, Option<Vec<u8>>), ReadError> {
    let mut chunk = Vec::new();
    for entry in Scan::everything(view, from) {
        let (key, value) = entry?;
        if chunk.len() >= CHUNK_BYTES {
            return Ok((Changes(chunk.into()), Some(key.to_vec())));
        }
        let value = Some(value);
        Change { key, value }.encode(&mut chunk);
    }
    Ok((Changes(chunk.into()), None))
}

/// A table being filled from a snapshot.
pub struct Incoming {
    writer: TableWriter,
    staging: Staging,
}

/// A directory that is removed when this is dropped.
struct Staging(PathBuf);

impl Drop for Staging {
    fn drop(&mut self) {
        // The next start removes whatever is left.
        let _ = fs::remove_dir_all(&self.0);
    }
}

impl Incoming {
    pub fn new(replica: &Replica) -> io::Result<Self> {
        let Location { path, disk, .. } = &replica.location;
        let staging = Staging(path.join(format!("{STAGING_PREFIX}{:016x}", random())));
        create_private(&staging.0)?;
        TableWriter::create(&staging.0, &**disk, replica.location.is_format_2)?;
        let writer = TableWriter::open(&staging.0)?;
        Ok(Self { writer, staging })
    }

    /// Adds a chunk of the snapshot that ends with entry `last`.
    pub fn write(&mut self, replica: &Replica, chunk: &Changes, last: LogId) -> io::Result<()> {
        let position: Position = table_position(last);
        let dirty_bytes = replica.shard.limits.chunk_bytes;
        let disk = &*replica.location.disk;
        let mut changes = changes::iter(&chunk.0).map(|(_, change)| change).peekable();
        while changes.peek().is_some() {
            self.writer
                .write_chunk(&mut changes, position, dirty_bytes, disk, &|| {})?;
        }
        Ok(())
    }
}

impl Replica {
    pub(super) fn install(&self, data: SnapshotData, last: LogId) -> io::Result<()> {
        let mut incoming = match data {
            SnapshotData::Received(incoming) => *incoming,
            SnapshotData::Local(view) => {
                let mut incoming = Incoming::new(self)?;
                let mut outgoing = Outgoing::new(view);
                while !outgoing.is_complete() {
                    incoming.write(self, &outgoing.next_chunk()?, last)?;
                }
                incoming
            }
        };
        let view = self.shard.limits.view_of(incoming.writer.current()?);
        self.put_in_place(incoming, view)
    }

    /// Replaces the table with a copy that is no further than the view, and no older than the
    /// log. Needs `applying` locked.
    pub(in crate::replication) fn replace_table(&self, mut incoming: Incoming) -> io::Result<()> {
        let mut view = self.shard.limits.view_of(incoming.writer.current()?);
        let applied = self.shard.applied_index();
        let is_recent = view.position.index >= self.shard.checkpointed_index();
        let lacking = view.position.index + 1..applied + 1;
        self.shard.with_log(|log| {
            log.read(lacking, |record| {
                record.index == view.position.index + 1 && replay(&mut view, record).is_ok()
            })
        })?;
        if !is_recent || view.position.index != applied {
            return Err(io::Error::other("the log does not reach back to its copy"));
        }
        self.put_in_place(incoming, view)
    }

    pub(in crate::replication) fn suspend_checkpoints(&self, is_suspended: bool) {
        if let Some(checkpointer) = self.checkpointer.upgrade() {
            checkpointer.lock().is_suspended = is_suspended;
        }
    }

    fn put_in_place(&self, Incoming { writer, staging }: Incoming, view: View) -> io::Result<()> {
        // The new environment stays open and keeps its own lock file, unlinked. So snapshots of
        // the old table are not disturbed, and the next start finds an ordinary shard.
        let target = self.location.path.join(DATA_FILE);
        let checkpointer = self.checkpointer.upgrade().ok_or(ReadError::Closed)?;
        checkpointer.lock().install(writer, view, || {
            fs::rename(staging.0.join(DATA_FILE), target)
        })?;
        self.applied.send_replace(self.shard.applied_index());
        Ok(())
    }
}

pub(super) fn remove_leftovers(location: &Location) -> io::Result<()> {
    let names = location.disk.list()?;
    names
        .iter()
        .filter(|name| name.starts_with(STAGING_PREFIX))
        .try_for_each(|name| fs::remove_dir_all(location.path.join(name)))
}
