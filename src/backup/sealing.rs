//! Opens a data directory with the right key, and seals it anew when the key is new.
//!
//! A sealed directory has a file that proves which key seals it: that key's fingerprint, and an
//! empty value sealed with it.

use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, bail};
use nudra_storage::{Options, Read, ShardOwner, Store};

use super::staging::{self, Staging};
use crate::data::{Data, DataError, Key, Keyring, Space, Value, Version};

pub const PROOF_FILE: &str = "sealed";

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To read and write permanent keys. With a key that is new, the directory is sealed anew.
    Write,
    /// To read them.
    Read,
    /// To copy or check values as they are stored, for which no key is needed.
    Copy,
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
    let (store, owners) = Store::open(dir, options.clone())?;
    let data = Data::new(store, keyring);
    let proof = read_proof(dir)?;
    let Some(keyring) = &data.keyring else {
        if purpose != Purpose::Copy && (proof.is_some() || holds_sealed_keys(&data)?) {
            bail!(
                "the keys in {} are sealed: give its key with --key-file",
                dir.display()
            );
        }
        return Ok((data, owners));
    };
    if let Some(proof) = &proof {
        check_proof(&data, proof).with_context(|| format!("cannot open {}", dir.display()))?;
    }
    if purpose != Purpose::Write
        || proof.is_some_and(|proof| proof.starts_with(&keyring.fingerprint()))
    {
        return Ok((data, owners));
    }
    reseal(dir, &data)
        .with_context(|| format!("cannot seal {}, which stays as it was", dir.display()))?;
    drop(owners);
    data.store.close()?;
    open(dir, options, data.keyring, purpose)
}

/// `None` without a key.
pub fn make_proof(data: &Data) -> Option<Vec<u8>> {
    let sealed = Value::new(Version::now(), &[]).encode_secret(data, &proof_key());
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

/// Whether the value under `key` may hold permanent keys.
pub fn is_secret(key: &[u8]) -> bool {
    matches!(Space::of(key), Space::AUTHENTICATION | Space::OUTBOX)
}

/// A stored value as the current key seals it. Without a key, it stays as it is.
pub fn sealed_anew(data: &Data, key: &[u8], stored: &[u8]) -> Result<Vec<u8>, DataError> {
    match is_secret(key) && data.keyring.is_some() {
        true => Ok(Value::decode(data, key, stored)?.encode_secret(data, key)),
        false => Ok(stored.to_vec()),
    }
}

/// Catches a directory that was copied without its proof.
fn holds_sealed_keys(data: &Data) -> Result<bool, DataError> {
    for shard in data.store.shards() {
        let snapshot = data.store.snapshot(shard)?;
        let first = snapshot
            .prefix(&Key::new(Space::AUTHENTICATION))
            .next()
            .transpose()?;
        if first.is_some_and(|(_, stored)| Value::is_sealed(stored)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Copies everything into new files, because LMDB's freed pages and the log's spare segments
/// would keep the earlier values.
fn reseal(dir: &Path, data: &Data) -> Result<()> {
    tracing::info!("sealing the data directory with the given key");
    let staging = Staging::create(dir, data.store.shard_count(), None)?;
    staging.fill(|bulk| {
        for shard in data.store.shards() {
            for entry in data.store.snapshot(shard)?.prefix(&[]) {
                let (key, stored) = entry?;
                staging::push(bulk, shard, key, sealed_anew(data, key, stored)?)?;
            }
        }
        Ok(())
    })?;
    staging.add_file(PROOF_FILE, &make_proof(data).expect("there is a key"))?;
    staging.commit()
}
