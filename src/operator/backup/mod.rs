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

use std::borrow::Cow;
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
pub use verify::{verify, verify_file};

use crate::base::data::{Data, DataError, IndexEntry, Key, Space, Value, outbox};
use crate::functions::{nudr, nudsf};
use crate::operator::import::{Error, OnDamage, Seen, is_value, survey};
use crate::operator::provisioning::profiles::{self, ProfileEntry};

/// An empty file in the data directory, written when the server has sent a complete backup.
const LAST_BACKUP_FILE: &str = "last-backup";

/// Writes a backup that holds every write acknowledged before the call. Writes go on meanwhile.
///
/// `lost` is told what is skipped, and the backup keeps a note of it too.
pub fn write(
    data: &'static Data,
    out: impl Write,
    on_damage: OnDamage,
    mut lost: impl FnMut(&str),
) -> Result<(), Error> {
    let mut backup = Writer::new(out)?;
    if let Some(proof) = sealing::read_proof(data.store.dir())? {
        backup.entry(&sealing::proof_key(), &proof)?;
    }
    let spaces = (0..=u8::MAX)
        .map(Space)
        .filter(|space| is_value(&[space.0]));
    survey(data, spaces, on_damage, |seen| match seen {
        Seen::Entry { key, stored, .. } => {
            if on_damage == OnDamage::Skip {
                // A single value that a restore cannot place would make it refuse them all.
                place(data, key, stored)?;
            }
            Ok(backup.entry(key, &Value::detach(data, key, stored)?)?)
        }
        Seen::Damage(what) => {
            lost(&what);
            Ok(backup.entry(&loss_key(), what.as_bytes())?)
        }
    })?;
    backup.finish()?;
    Ok(())
}

fn loss_key() -> Key {
    Key::new(Space::DATA_SET).text("lost")
}

/// What was lost, if this entry of a backup is the note of a loss.
pub fn loss_in<'a>(key: &[u8], stored: &'a [u8]) -> Option<Cow<'a, str>> {
    (Space::of(key) == Space::DATA_SET && *key == *loss_key())
        .then(|| String::from_utf8_lossy(stored))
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

/// The shard on which a value belongs, and the index entries that follow from it.
fn place(data: &Data, key: &[u8], stored: &[u8]) -> Result<(ShardId, Vec<IndexEntry>), DataError> {
    let unindexed = |owner: &str| Ok((data.shard_of(owner), Vec::new()));
    match Space::of(key) {
        space if space.is_nudr_document() => nudr::place(data, key, stored),
        // It may be sealed.
        Space::OPEN5GS_WEB_UI => unindexed(""),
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
