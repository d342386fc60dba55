//! The data directory as a whole: backing it up, restoring, verifying, compacting and sealing it.
//!
//! A backup holds the stored values as they are, sealed or not, and no index entries. Those are
//! derived again by [`place`], which is why a restore may choose any shard count.
//!
//! It may use `base`, `nudr`, `nudsf`, `provisioning` and `import`.

mod compact;
mod extract;
mod file;
mod restore;
mod sealing;
mod staging;
mod verify;

use std::fs;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use nudra_storage::ShardId;
use nudra_storage::backup::Writer;

pub use compact::compact;
pub use extract::export_subscriber;
pub use file::write_atomically;
pub use restore::restore;
pub use sealing::{Purpose, open};
pub use staging::MANIFEST;
pub use verify::verify;

use crate::base::data::{Data, DataError, IndexEntry, Space, Value, outbox};
use crate::functions::{nudr, nudsf};
use crate::operator::import::Error;
use crate::operator::provisioning::profiles::{self, ProfileEntry};

/// An empty file in the data directory, written when a backup is complete.
const LAST_BACKUP_FILE: &str = "last-backup";

/// Writes a backup that holds every write acknowledged before the call. Writes go on meanwhile.
pub fn write(data: &'static Data, out: impl Write) -> Result<(), Error> {
    let reader = data.reader();
    let shards: Vec<_> = data
        .store
        .shards()
        .map(|shard| reader.shard(shard))
        .collect::<Result<_, _>>()?;
    let mut backup = Writer::new(out)?;
    if let Some(proof) = sealing::read_proof(data.store.dir())? {
        backup.entry(&sealing::proof_key(), &proof)?;
    }
    for shard in shards {
        for entry in shard.prefix(&[]) {
            let (key, stored) = entry.map_err(DataError::from)?;
            if !is_derived(key) && !nudsf::is_transient(key) && !is_shape(key) {
                backup.entry(key, &Value::detach(data, key, stored)?)?;
            }
        }
    }
    backup.finish()?;
    Ok(())
}

/// A failure is only logged, since a full disk is a reason to take a backup.
pub fn record_time(dir: &Path) {
    if let Err(error) = write_atomically(&dir.join(LAST_BACKUP_FILE), true, |_| Ok(())) {
        tracing::warn!("cannot record the time of the backup: {error:#}");
    }
}

pub fn last_time(dir: &Path) -> Option<SystemTime> {
    fs::metadata(dir.join(LAST_BACKUP_FILE))
        .ok()?
        .modified()
        .ok()
}

/// A copy of the data holds each value with its shape, and shares the shapes anew.
fn is_shape(key: &[u8]) -> bool {
    Space::SHAPES.contains(&Space::of(key))
}

fn is_derived(key: &[u8]) -> bool {
    Space::of(key).is_index() || nudsf::is_derived(key)
}

/// The shard on which a value belongs, and the index entries that follow from it.
fn place(data: &Data, key: &[u8], stored: &[u8]) -> Result<(ShardId, Vec<IndexEntry>), DataError> {
    let unindexed = |owner: &str| Ok((data.shard_of(owner), Vec::new()));
    match Space::of(key) {
        space if space.is_nudr_document() => nudr::place(data, key, stored),
        space if profiles::SPACES.contains(&space) => {
            let (entry, value) = ProfileEntry::decode(data, key, stored)?;
            Ok((data.shard_of(entry.owner()), entry.index_entries(&value)))
        }
        space if space.is_udsf() => {
            nudsf::place(data, key, stored)?.ok_or(DataError::Damaged("key"))
        }
        Space::OUTBOX => unindexed(outbox::owner_of_outbox_entry(stored)?),
        Space::DATA_SET => unindexed(""),
        _ => Err(DataError::Damaged("key")),
    }
}
