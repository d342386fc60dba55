//! Checking a data directory that no process has open.

use std::io;
use std::path::Path;

use crate::directory::Directory;
use crate::{Audit, OpenError, ShardId};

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
    let directory = Directory::open_existing(dir)?;
    let verify_shard = |id| {
        let path = directory.shard_path(id);
        let mut report = ShardReport {
            shard: id,
            entries: 0,
            log_entries: 0,
            damage: Vec::new(),
        };
        let mut check = || {
            let view = directory.open_read_only(id, true)?.current_view();
            report.entries = view.table.state.entries;
            report.log_entries = view.position.index - view.table.state.complete.index;
            let defects = Audit::new(view).finish().into_iter();
            report.damage = defects.map(|defect| defect.cause).collect();
            report.damage.dedup();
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
