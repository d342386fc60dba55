//! Builds a store inside a data directory, and then puts it in the place of what was there.
//!
//! The data directory may be a mount point, so it cannot be swapped in one rename. Instead,
//! renaming `incomplete` to `complete` commits, and whoever opens the directory next moves the
//! files up, however often that is interrupted.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nudra_storage::{OpenError, Options, OwnerThread, ShardId, ShardOwner, Store};

use crate::base::data::{Commit, Data, IndexEntry, Keyring, Space, Value};
use crate::base::message::Problem;
use crate::operator::import::{OnDamage, Seen, is_shape, survey};
use crate::operator::provisioning::bulk::{self, Bulk};

pub const INCOMPLETE: &str = "incomplete";
const COMPLETE: &str = "complete";
/// The file by which a directory is a store.
pub const MANIFEST: &str = "manifest";

/// Dropping it before [`Self::commit`] removes it.
pub struct Staging {
    path: PathBuf,
    pub data: &'static Data,
    owners: Vec<OwnerThread>,
}

pub struct Put {
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Staging {
    /// The caller holds the lock on `dir`.
    pub fn create(dir: &Path, shards: usize, keyring: Option<Keyring>) -> Result<Self> {
        let path = dir.join(INCOMPLETE);
        remove(&path)?;
        let (store, owners) = Store::open(
            &path,
            Options {
                shards: Some(shards),
                ..Options::default()
            },
        )?;
        Ok(Self {
            path,
            data: Box::leak(Box::new(Data::new(store, keyring))),
            owners: owners.into_iter().map(ShardOwner::spawn).collect(),
        })
    }

    /// All that `data` holds, written anew and sealed with its current key.
    pub fn copy_of(dir: &Path, data: &Data) -> Result<Self> {
        let staging = Self::create(dir, data.store.shard_count(), data.keyring.clone())?;
        staging.fill(|bulk| {
            let spaces = (0..=u8::MAX)
                .map(Space)
                .filter(|space| !is_shape(&[space.0]));
            Ok(survey(data, spaces, OnDamage::Stop, |seen| {
                if let Seen::Entry { shard, key, stored } = seen {
                    let value = Value::detach(data, key, stored)?.into();
                    // A write that fails is no damage of the entry.
                    push(bulk, shard, key, value)
                        .map_err(|error| io::Error::other(error.to_string()))?;
                }
                Ok(())
            })?)
        })?;
        Ok(staging)
    }

    pub fn fill(&self, feed: impl FnOnce(&mut Bulk<'_, Put>) -> Result<()>) -> Result<()> {
        let put = |commit: &mut Commit<'_, '_>, put: &Put| {
            commit.put_detached(&put.key, &put.value)?;
            Ok(0)
        };
        bulk::write(self.data, put, feed).map(drop)
    }

    pub fn add_file(&self, name: &str, content: &[u8]) -> Result<()> {
        super::write_atomically(&self.path.join(name), false, |file| {
            Ok(file.write_all(content)?)
        })
    }

    /// From here on the new store is the one, though [`finish`] has still to move it.
    pub fn commit(mut self) -> Result<()> {
        self.owners.clear();
        self.data.store.close()?;
        File::open(&self.path)?.sync_all()?;
        fs::rename(&self.path, self.path.with_file_name(COMPLETE))?;
        Ok(File::open(self.path.with_file_name("."))?.sync_all()?)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        self.owners.clear();
        // What cannot be removed now is removed by the next attempt.
        let _ = self.data.store.close();
        let _ = remove(&self.path);
    }
}

pub fn push(
    bulk: &mut Bulk<'_, Put>,
    shard: ShardId,
    key: &[u8],
    value: Vec<u8>,
) -> Result<(), Problem> {
    let bytes = key.len() + value.len();
    bulk.push(
        shard,
        Put {
            key: key.to_vec(),
            value,
        },
        bytes,
    )
}

pub fn push_index(
    bulk: &mut Bulk<'_, Put>,
    source: ShardId,
    entries: Vec<IndexEntry>,
) -> Result<(), Problem> {
    entries
        .into_iter()
        .try_for_each(|entry| push(bulk, entry.shard(source), &entry.key, entry.value))
}

/// Takes the lock that an open store holds.
pub fn lock(dir: &Path) -> Result<File> {
    let lock = File::open(dir).with_context(|| dir.display().to_string())?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(OpenError::Locked { path: dir.into() }.into()),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Moves a committed store into place, if there is one. Call it before every opening.
pub fn finish(dir: &Path) -> Result<()> {
    let complete = dir.join(COMPLETE);
    if !complete.join(MANIFEST).exists() {
        return Ok(());
    }
    let lock = lock(dir)?;
    let mut names = fs::read_dir(&complete)?
        .map(|entry| Ok(entry?.file_name()))
        .collect::<io::Result<Vec<_>>>()?;
    names.sort_by_key(|name| name == MANIFEST);
    for name in names {
        remove(&dir.join(&name))?;
        fs::rename(complete.join(&name), dir.join(&name))?;
        lock.sync_all()?;
    }
    Ok(fs::remove_dir(&complete)?)
}

/// Opening such a directory would make an empty store, and serve no subscriber.
pub fn is_unfinished_restore(dir: &Path) -> bool {
    dir.join(INCOMPLETE).exists() && !dir.join(MANIFEST).exists()
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}
