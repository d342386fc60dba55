//! Makes a data directory from a backup.

use std::fs::{self, DirBuilder};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nudra_storage::backup::Reader;

use super::sealing::{self, PROOF_FILE, proof_key};
use super::staging::{self, INCOMPLETE, Staging};
use crate::base::data::facts::RESTORED_FILE;
use crate::base::data::{Keyring, Space};

pub struct Restored {
    pub subscribers: u64,
    pub is_sealed: bool,
    /// How many losses the backup has a note of.
    pub losses: u64,
}

/// `dir` must be empty or absent, and stays so unless the whole backup is sound.
pub fn restore(
    backup: impl Read,
    dir: &Path,
    shards: usize,
    keyring: Option<Keyring>,
) -> Result<Restored> {
    let backup = Reader::new(backup)?;
    let existed = dir.exists();
    let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
    made.with_context(|| format!("cannot make {}", dir.display()))?;
    let restored = stage(backup, dir, shards, keyring).inspect_err(|_| {
        if !existed {
            let _ = fs::remove_dir(dir);
        }
    })?;
    staging::finish(dir)?;
    Ok(restored)
}

fn stage(
    mut backup: Reader<impl Read>,
    dir: &Path,
    shards: usize,
    keyring: Option<Keyring>,
) -> Result<Restored> {
    let _lock = staging::lock(dir)?;
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name();
        ensure!(
            name == INCOMPLETE || name == "lost+found",
            "{} is not empty, and a restore overwrites nothing",
            dir.display()
        );
    }
    let staging = Staging::create(dir, shards, keyring)?;
    let mut subscribers = 0;
    let mut losses = 0;
    let mut proof = sealing::make_proof(staging.data);
    let proof_key = proof_key();
    staging.fill(|bulk| {
        while let Some((key, stored)) = backup.next_entry()? {
            if *key == *proof_key {
                sealing::check_proof(staging.data, stored)?;
                proof = Some(stored.to_vec());
                continue;
            }
            if super::loss_in(key, stored).is_some() {
                losses += 1;
                continue;
            }
            let (shard, index_entries) = super::place(staging.data, key, stored)?;
            staging::push(bulk, shard, key, stored.to_vec())?;
            staging::push_index(bulk, shard, index_entries)?;
            subscribers += u64::from(Space::of(key) == Space::AUTHENTICATION);
        }
        Ok(())
    })?;
    if let Some(proof) = &proof {
        staging.add_file(PROOF_FILE, proof)?;
    }
    staging.add_file(RESTORED_FILE, &[])?;
    staging.commit()?;
    Ok(Restored {
        subscribers,
        is_sealed: proof.is_some(),
        losses,
    })
}
