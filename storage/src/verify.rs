//! Checking a data directory that no process has open.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::directory::Directory;
use crate::replication::Identity;
use crate::shard::{Limits, Role};
use crate::table::Table;
use crate::{OpenError, Options, ShardId};

/// What [`verify`] found in one shard.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShardReport {
    pub shard: ShardId,
    /// Entries in LMDB, the store's own few included.
    pub entries: u64,
    /// Log entries that wait for a checkpoint.
    pub log_entries: u64,
    /// What is wrong, in words for the operator. Empty if the shard is sound.
    pub damage: Vec<String>,
}

/// Checks every page and checksum of a data directory, and changes nothing.
pub fn verify(dir: &Path) -> Result<Vec<ShardReport>, OpenError> {
    let options = Options {
        create: false,
        ..Options::default()
    };
    let directory = Directory::open(dir, &options)?;
    let limits = Limits::new(&options, directory.shard_count);
    let role = match Identity::has_joined(dir).map_err(OpenError::at(dir))? {
        true => Role::OfflineMember,
        false => Role::Single,
    };
    let verify_shard = |id| {
        let path = directory.shard_path(id);
        let mut report = ShardReport {
            shard: id,
            entries: 0,
            log_entries: 0,
            damage: Vec::new(),
        };
        let mut check = || {
            let table = Arc::new(Table::open_unpinned(&path)?);
            match table.audit() {
                Ok(entries) => report.entries = entries,
                Err(error) => report.damage.push(error.to_string()),
            }
            let checkpointed = table.state.complete.index;
            let (_, log) = directory.locate(id)?.recover(table, limits, role)?;
            report.log_entries = log.next_index().saturating_sub(checkpointed + 1);
            io::Result::Ok(())
        };
        match check() {
            Err(error) if error.kind() != io::ErrorKind::InvalidData => {
                return Err(OpenError::Io { path, error });
            }
            Err(damage) => report.damage.push(damage.to_string()),
            Ok(()) => {}
        }
        Ok(report)
    };
    directory.shards().map(verify_shard).collect()
}
