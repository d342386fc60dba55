//! Opens a data directory with the right key, and seals it anew when the key is new.
//!
//! A sealed directory has a file that proves which key seals it: that key's fingerprint, and an
//! empty value sealed with it.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nudra_storage::{Options, Read, ShardOwner, Store};

use super::staging::{self, MANIFEST, Staging};
use super::write_atomically;
use crate::base::data::{Data, DataError, Key, Keyring, Space, Timestamp, Value};

pub const PROOF_FILE: &str = "sealed";
/// The store keeps it in the directory of a cluster's node.
pub const MEMBER_FILE: &str = "member";

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To read and write permanent keys. With a key that is new, the directory is sealed anew.
    Write,
    /// To read, without writing anything to the directory.
    Read {
        /// Values are copied or checked as they are stored without one.
        needs_key: bool,
        /// Whether to open the directory even if some of its log is lost.
        salvages: bool,
    },
}

/// The proof's key in a backup, to which its sealed value is also bound.
pub fn proof_key() -> Key {
    Key::new(Space::DATA_SET).text(PROOF_FILE)
}

pub fn read_proof(dir: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(dir.join(PROOF_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

pub fn open(
    dir: &Path,
    options: Options,
    keyring: Option<Keyring>,
    purpose: Purpose,
) -> Result<(Data, Vec<ShardOwner>)> {
    staging::finish(dir)?;
    ensure!(
        !staging::is_unfinished_restore(dir),
        "a restore into {} is running or was cut off; run it again",
        dir.display()
    );
    let proof = read_proof(dir).with_context(|| format!("cannot open {}", dir.display()))?;
    let is_proven = |keyring: &Keyring| {
        proof
            .as_ref()
            .is_some_and(|proof| proof.starts_with(&keyring.fingerprint()))
    };
    let must_seal =
        purpose == Purpose::Write && keyring.as_ref().is_some_and(|keyring| !is_proven(keyring));
    let is_new = !dir.join(MANIFEST).exists() && proof.is_none();
    // A copy of a member's files would be a single node's directory.
    ensure!(
        !must_seal || is_new || options.cluster.is_none() && !dir.join(MEMBER_FILE).exists(),
        "wrong key file: {} is not sealed with it, and a cluster's key is set or rotated only by backup and restore",
        dir.display()
    );

    let has_key = |proof: &Vec<u8>| {
        keyring
            .as_ref()
            .is_some_and(|keyring| keyring.has_key_of(proof))
    };
    let (store, owners) = match purpose {
        Purpose::Write if proof.as_ref().is_none_or(has_key) => Store::open(dir, options.clone())?,
        // Opening it to write would raise its format, and the key is about to be refused.
        Purpose::Write => (Store::open_read_only(dir, false)?, Vec::new()),
        Purpose::Read { salvages, .. } => (Store::open_read_only(dir, salvages)?, Vec::new()),
    };
    let data = Data::new(store, keyring);
    if data.keyring.is_none()
        && !matches!(
            purpose,
            Purpose::Read {
                needs_key: false,
                ..
            }
        )
        && (proof.is_some() || holds_sealed_keys(&data)?)
    {
        bail!(
            "the keys in {} are sealed: give its key with --key-file",
            dir.display()
        );
    }
    if let Some(proof) = &proof {
        check_proof(&data, proof).with_context(|| format!("cannot open {}", dir.display()))?;
    }
    let Some(new_proof) = make_proof(&data).filter(|_| must_seal) else {
        return Ok((data, owners));
    };
    if is_new {
        write_atomically(&dir.join(PROOF_FILE), false, |file| {
            Ok(file.write_all(&new_proof)?)
        })?;
        return Ok((data, owners));
    }
    reseal(dir, &data, &new_proof)
        .with_context(|| format!("cannot seal {}, which stays as it was", dir.display()))?;
    drop(owners);
    data.store.close()?;
    open(dir, options, data.keyring, purpose)
}

/// `None` without a key.
pub fn make_proof(data: &Data) -> Option<Vec<u8>> {
    let sealed = Value::new(Timestamp::now(), &[]).encode_secret(data, &proof_key());
    Some([&data.keyring.as_ref()?.fingerprint()[..], &sealed].concat())
}

/// Fails if a key is given that does not open the proof.
pub fn check_proof(data: &Data, proof: &[u8]) -> Result<()> {
    let Some(keyring) = &data.keyring else {
        return Ok(());
    };
    let sealed = proof.get(keyring.fingerprint().len()..).unwrap_or_default();
    match Value::decode(data, &proof_key(), sealed) {
        Ok(_) => Ok(()),
        Err(DataError::UnknownSealingKey) => {
            bail!("wrong key file: the data is sealed with another key")
        }
        Err(_) => bail!("the file `{PROOF_FILE}` is damaged"),
    }
}

/// Catches a directory that was copied without its proof.
fn holds_sealed_keys(data: &Data) -> Result<bool, DataError> {
    for shard in data.store.shards() {
        let snapshot = data.store.snapshot(shard)?;
        let first = snapshot.prefix(&Key::new(Space::AUTHENTICATION)).next();
        if matches!(first, Some(Ok((_, stored))) if Value::is_sealed(stored)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Copies everything into new files, because LMDB's freed pages and the log's spare segments
/// would keep the earlier values.
fn reseal(dir: &Path, data: &Data, proof: &[u8]) -> Result<()> {
    tracing::info!("sealing the data directory with the given key");
    let staging = Staging::copy_of(dir, data)?;
    staging.add_file(PROOF_FILE, proof)?;
    staging.commit()
}
