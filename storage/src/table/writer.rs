//! Writing to LMDB, a bounded number of pages at a time.

#![allow(unsafe_code)]

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io;
use std::iter::Peekable;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use heed::types::Bytes;
use heed::{CommitOrAbort, Env, EnvOpenOptions, MdbError, PutFlags, RwTxn, WithoutTls};

use super::checksum::checksum;
use super::map::FileMap;
use super::tree::Spot;
use super::{Position, Progress, STATE_KEY, Table, TableState, database_name};
use crate::ReadError;
use crate::changes::Change;
use crate::disk::Disk;
use crate::error::is_disk_full;

const MAP_BYTES_MIN: usize = 64 << 20;
/// One reader slot pins one version of the table, however many threads read it.
const PINNED_VERSIONS_MAX: u32 = 1024;
/// Room for that many slots of 64 bytes, and for LMDB's header.
const LOCK_FILE_BYTES: usize = PINNED_VERSIONS_MAX as usize * 64 + 4096;
/// This many changes take some tens of microseconds.
pub(crate) const CHANGES_PER_PAUSE: usize = 32;

type Database<'e> = heed::Database<'e, Bytes, Bytes>;

pub(crate) struct TableWriter {
    pub(super) env: Env<WithoutTls>,
    file: File,
    /// The last commit, unless it could not be pinned yet.
    current: Option<Arc<Table>>,
    map: FileMap,
    /// LMDB has no map after a failed resize, and must not be called again.
    unmapped: bool,
    /// Each commit keeps this in step with the table.
    pub scrub: Progress,
}

/// LMDB refuses all further work on this environment.
#[derive(Debug, thiserror::Error)]
#[error("{0}; writes need a restart")]
struct Fatal(&'static str);

pub(crate) fn needs_restart(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Fatal>())
}

/// The changes that one LMDB commit takes.
struct Chunk<'a> {
    /// With each change, whether its key follows all that the table holds in its space.
    changes: Vec<(Change<'a>, bool)>,
    state: TableState,
}

impl TableWriter {
    /// Makes the empty table of a new shard.
    pub fn create(directory: &Path, disk: &dyn Disk, has_checksums: bool) -> io::Result<()> {
        let empty = Chunk {
            changes: Vec::new(),
            state: TableState {
                has_checksums,
                ..TableState::default()
            },
        };
        Self::open(directory)?.commit(&empty, disk, &|| {})
    }

    pub fn open(directory: &Path) -> io::Result<Self> {
        allocate_lock_file(directory)?;
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        options
            .map_size(MAP_BYTES_MIN)
            .max_dbs(256)
            .max_readers(PINNED_VERSIONS_MAX);
        // SAFETY: the data directory's lock keeps every other user away from these files.
        let env = unsafe { options.open(directory) }.map_err(into_io)?;
        let file = env.try_clone_inner_file().map_err(into_io)?;
        Ok(Self {
            map: FileMap::new(&file, None)?,
            env,
            file,
            current: None,
            unmapped: false,
            scrub: Progress::default(),
        })
    }

    /// Syncs the last commit, which a killed process may have left only in the page cache.
    pub fn sync_recovered(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// The table as the last commit left it.
    pub fn current(&mut self) -> io::Result<Arc<Table>> {
        if let Some(table) = &self.current {
            return Ok(table.clone());
        }
        self.check_mapped()?;
        let pin = self.env.clone().static_read_txn().map_err(into_io)?;
        self.map = FileMap::new(&self.file, Some(&self.map))?;
        let table = Table::load(self.map.clone(), 0, Some(pin))?;
        Ok(self.current.insert(Arc::new(table)).clone())
    }

    /// Commits the next `changes`, until about `dirty_bytes` of pages are touched. They come space
    /// by space, and those past a space's last key ascend and follow its others.
    /// They hold the log up to `position`, which is recorded as complete when they run out.
    /// `pause` is called after every [`CHANGES_PER_PAUSE`] changes.
    pub fn write_chunk<'a>(
        &mut self,
        changes: &mut Peekable<impl Iterator<Item = Change<'a>>>,
        position: Position,
        dirty_bytes: usize,
        disk: &dyn Disk,
        pause: &dyn Fn(),
    ) -> io::Result<()> {
        let mut scrub = self.scrub.clone();
        let mut chunk = plan(&*self.current()?, changes, dirty_bytes, &mut scrub, pause)?;
        chunk.state.partial_index = chunk.state.partial_index.max(position.index);
        if changes.peek().is_none() {
            chunk.state.complete = position;
        }
        self.commit(&chunk, disk, pause)?;
        self.scrub = scrub;
        Ok(())
    }

    fn commit(&mut self, chunk: &Chunk<'_>, disk: &dyn Disk, pause: &dyn Fn()) -> io::Result<()> {
        self.check_mapped()?;
        self.current = None;
        disk.commit_table(&mut || {
            loop {
                match self.try_commit(chunk, pause) {
                    Err(heed::Error::Mdb(MdbError::MapFull)) => self.grow_map()?,
                    result => return result.map_err(|error| self.explain(into_io(error))),
                }
            }
        })
    }

    fn try_commit(&self, chunk: &Chunk<'_>, pause: &dyn Fn()) -> heed::Result<()> {
        let transaction = self.env.write_txn()?;
        self.env
            .create_databases_and_commit(transaction, |databases, transaction| {
                let same_space = |a: &(Change, _), b: &(Change, _)| a.0.key[0] == b.0.key[0];
                for changes in chunk.changes.chunk_by(same_space) {
                    let name = database_name(changes[0].0.key[0]);
                    let database = databases.create_database(transaction, Some(&name))?;
                    for part in changes.chunks(CHANGES_PER_PAUSE) {
                        write_space(database, transaction, part, chunk.state.has_checksums)?;
                        pause();
                    }
                }
                let main: Database = databases.create_database(transaction, None)?;
                main.put(transaction, STATE_KEY, &chunk.state.encode())?;
                heed::Result::Ok(CommitOrAbort::<(), ()>::Commit(()))
            })
            .map(drop)
    }

    fn grow_map(&mut self) -> io::Result<()> {
        let doubled = (self.env.info().map_size * 2).next_power_of_two();
        // SAFETY: no write transaction is open, and the read transactions are only pins: nothing
        // points into LMDB's map, since readers have their own.
        let resized = unsafe { self.env.resize(doubled) };
        self.unmapped = resized.is_err();
        resized.map_err(into_io)
    }

    fn check_mapped(&self) -> io::Result<()> {
        if self.unmapped {
            return Err(io::Error::other(Fatal(
                "no address space is left for the table",
            )));
        }
        Ok(())
    }

    /// LMDB reports a short write as an I/O error; a write past the end shows if room is lacking.
    fn explain(&self, error: io::Error) -> io::Error {
        let probe = |end: u64| self.file.write_all_at(&[0; 4096], end);
        match self.file.metadata().and_then(|file| probe(file.len())) {
            Err(cause) if is_disk_full(&cause) && !needs_restart(&error) => cause,
            _ => error,
        }
    }
}

/// LMDB makes its lock file sparse and writes to it through a map, which is SIGBUS on a full disk.
fn allocate_lock_file(directory: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    let file = options
        .write(true)
        .create(true)
        .mode(0o600)
        .open(directory.join("lock.mdb"))?;
    let len = file.metadata()?.len();
    file.write_all_at(&vec![0; LOCK_FILE_BYTES.saturating_sub(len as usize)], len)
}

/// Takes changes while they fit, leaving out those that change nothing. The look-ups keep the
/// checksum current, and find a damaged page before LMDB would follow it.
fn plan<'a>(
    table: &Table,
    changes: &mut impl Iterator<Item = Change<'a>>,
    dirty_bytes: usize,
    scrub: &mut Progress,
    pause: &dyn Fn(),
) -> io::Result<Chunk<'a>> {
    let mut chunk = Chunk {
        changes: Vec::new(),
        state: table.state,
    };
    let mut touched_bytes = 0;
    let mut last_leaf = 0;
    let mut last_key: &[u8] = &[];
    let mut spot = Spot::default();
    let mut last_checked = (0, false);
    let mut parents = HashSet::new();
    while touched_bytes < dirty_bytes
        && let Some(change) = changes.next()
    {
        let Change { key, value } = change;
        if key < last_key || key.first() != last_key.first() {
            spot = Spot::default();
        }
        spot = table.pages.seek_after(table.root_for(key), spot, key)?;
        last_key = key;
        let old = spot
            .found
            .then(|| table.pages.value(&spot.leaf, spot.place));
        // A value that fails its checksum can be replaced, but not taken out of the table's sum.
        let is_damaged = matches!(old, Some(Err(_)));
        let old = old.and_then(Result::ok);
        if old == value && !is_damaged {
            continue;
        }
        if last_checked.0 != spot.leaf.number || value.is_none() && !last_checked.1 {
            last_checked = (spot.leaf.number, value.is_none());
            table.pages.check_leaf(&spot, value.is_none())?;
        }
        if spot.found && !table.has_sound_overflow(&spot.leaf, spot.place) {
            let page = spot.leaf.number;
            return Err(ReadError::Damaged { page }.into());
        }
        let before = chunk.state;
        chunk.state.entries = before.entries.wrapping_sub(is_damaged.into());
        if let Some(old) = old {
            chunk.state.remove(key, old);
        }
        if let Some(value) = value {
            chunk.state.add(key, value);
        }
        scrub.adjust(key, &before, &chunk.state);
        if std::mem::replace(&mut last_leaf, spot.leaf.number) != spot.leaf.number {
            touched_bytes +=
                table.pages.page_bytes * (1 + usize::from(parents.insert(spot.parent)));
        }
        touched_bytes += size_of::<(Change, bool)>();
        if old.map(<[u8]>::len) != value.map(<[u8]>::len) || change.encoded_len() > 1024 {
            touched_bytes += change.encoded_len();
        }
        chunk.changes.push((change, spot.is_past_end()));
        if chunk.changes.len().is_multiple_of(CHANGES_PER_PAUSE) {
            pause();
        }
    }
    Ok(chunk)
}

fn write_space(
    database: Database<'_>,
    transaction: &mut RwTxn<'_>,
    changes: &[(Change<'_>, bool)],
    has_checksums: bool,
) -> heed::Result<()> {
    let mut raw_value = Vec::new();
    // A cursor finds a key in the leaf that it is on without searching the branches.
    let mut cursor = database.iter_mut(transaction)?;
    for &(Change { key, value }, is_past_end) in changes {
        let Some(value) = value else {
            drop(cursor);
            database.delete(transaction, key)?;
            cursor = database.iter_mut(transaction)?;
            continue;
        };
        raw_value.clear();
        raw_value.extend_from_slice(value);
        if has_checksums {
            raw_value.extend_from_slice(&checksum(key, value));
        }
        // Appending leaves full pages behind it.
        let flags = match is_past_end {
            true => PutFlags::APPEND,
            false => PutFlags::empty(),
        };
        // SAFETY: nothing is read through the cursor, so nothing borrows from LMDB's map.
        unsafe { cursor.put_current_with_options::<Bytes>(flags, key, &raw_value) }?;
    }
    Ok(())
}

fn into_io(error: heed::Error) -> io::Error {
    match error {
        heed::Error::Io(error) => error,
        heed::Error::Mdb(MdbError::Panic) => {
            io::Error::other(Fatal("LMDB could not write the header of its file"))
        }
        other => io::Error::other(format!("LMDB: {other}")),
    }
}
