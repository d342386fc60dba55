//! Snapshots: read from a view in chunks, and written to a new table that replaces the old one.

use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::Replica;
use super::state_machine::table_position;
use crate::changes::{self, Change};
use crate::directory::create_private;
use crate::read::View;
use crate::replication::identity::random;
use crate::replication::types::{Changes, LogId};
use crate::shard::Location;
use crate::table::{DATA_FILE, Position, TableWriter};
use crate::{ReadError, Scan};

const CHUNK_BYTES: usize = 2 << 20;
const STAGING_PREFIX: &str = "incoming-";

pub enum SnapshotData {
    Local(Arc<View>),
    Received(Box<Incoming>),
}

/// The entries from `from` on that fill one chunk, and the key at which the next one starts.
pub fn read_chunk(view: &View, from: &[u8]) -> Result<(Changes, Option<Vec<u8>>), ReadError> {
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
        let Incoming {
            mut writer,
            staging,
        } = match data {
            SnapshotData::Received(incoming) => *incoming,
            SnapshotData::Local(view) => {
                let mut incoming = Incoming::new(self)?;
                let mut next = Some(Vec::new());
                while let Some(from) = next {
                    let chunk;
                    (chunk, next) = read_chunk(&view, &from)?;
                    incoming.write(self, &chunk, last)?;
                }
                incoming
            }
        };
        // The new environment stays open and keeps its own lock file, unlinked. So snapshots of
        // the old table are not disturbed, and the next start finds an ordinary shard.
        let view = View::of_table(writer.current()?, self.shard.limits.overlay_bytes);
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
