//! Writes a data directory anew, in the present format and in the least room.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nudra_storage::{Options, Store};

use super::sealing::{self, MEMBER_FILE};
use super::staging::{self, Staging};
use crate::base::data::{Data, Keyring};

pub struct Compacted {
    /// What the directory took on the disk before, and what it takes now.
    pub bytes: [u64; 2],
    /// The replicas of a cluster must hold the same bytes, so a member's values stay as they are.
    pub is_member: bool,
    /// Whether what is sealed was copied as it is, for want of the key.
    pub lacks_key: bool,
}

/// After a failure or a crash, the directory holds all its data, in the old files or the new.
pub fn compact(dir: &Path, keyring: Option<Keyring>) -> Result<Compacted> {
    staging::finish(dir)?;
    // A copy would give damaged values checksums that hold.
    let is_sound = nudra_storage::verify(dir)?
        .iter()
        .all(|shard| shard.damage.is_empty());
    ensure!(
        is_sound,
        "{} is damaged, and stays as it is; `nudra verify` says where",
        dir.display()
    );
    let before = disk_bytes(dir)?;
    let is_member = dir.join(MEMBER_FILE).exists();
    let proof = sealing::read_proof(dir)?;
    ensure!(
        proof.is_some() || keyring.is_none(),
        "{} is not sealed; leave out --key-file, or seal it with `nudra key rotate`",
        dir.display()
    );
    let lacks_key = proof.is_some() && keyring.is_none();
    let outcome = match is_member {
        true => nudra_storage::compact(dir).map_err(Into::into),
        false => rewrite(dir, proof.as_deref(), keyring),
    };
    outcome
        .with_context(|| format!("cannot compact {}, which keeps all its data", dir.display()))?;
    Ok(Compacted {
        bytes: [before, disk_bytes(dir)?],
        is_member,
        lacks_key,
    })
}

fn rewrite(dir: &Path, proof: Option<&[u8]>, keyring: Option<Keyring>) -> Result<()> {
    let options = Options {
        create: false,
        ..Options::default()
    };
    let (store, owners) = Store::open(dir, options)?;
    let data = Data::new(store, keyring);
    proof.map_or(Ok(()), |proof| sealing::check_proof(&data, proof))?;
    Staging::copy_of(dir, &data)?.commit()?;
    drop(owners);
    data.store.close()?;
    staging::finish(dir)
}

fn disk_bytes(path: &Path) -> io::Result<u64> {
    let metadata = fs::symlink_metadata(path)?;
    match metadata.is_dir() && !path.ends_with("lost+found") {
        true => fs::read_dir(path)?
            .map(|entry| disk_bytes(&entry?.path()))
            .sum(),
        false => Ok(metadata.blocks() * 512),
    }
}
