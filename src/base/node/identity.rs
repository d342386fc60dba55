//! The two NF instances that one nudra process is: a UDR and a UDSF.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use uuid::{Uuid, Version};

use crate::base::contract::NfType;
use crate::base::settings::NrfSettings;

/// In the data directory but not in the store: a backup or a replica is another instance.
const ID_FILE: &str = "nf-instance-id";

#[derive(Clone, Debug, Default)]
pub struct Identity {
    udr: Uuid,
    udsf: Uuid,
    udr_set: Option<String>,
}

impl Identity {
    pub fn load(settings: &NrfSettings, data_dir: &Path) -> anyhow::Result<Self> {
        let path = data_dir.join(ID_FILE);
        let udr = match settings.nf_instance_id {
            Some(id) => id,
            None => stored_id(&path).with_context(|| format!("{}", path.display()))?,
        };
        if udr.get_version() != Some(Version::Random) {
            tracing::warn!(
                "the NF instance id {udr} is no UUID of version 4, so an NRF may refuse it"
            );
        }
        let udr_set = settings.nf_set_id.clone();
        // TS 29.571 wants version 4, so the name-based hash is marked as that.
        let hash = Uuid::new_v5(&udr, b"UDSF");
        let udsf = uuid::Builder::from_random_bytes(hash.into_bytes()).into_uuid();
        Ok(Self { udr, udsf, udr_set })
    }

    /// Fails if the stored id would stop a start.
    pub fn check_stored(data_dir: &Path) -> anyhow::Result<()> {
        let path = data_dir.join(ID_FILE);
        match path.exists() {
            true => stored_id(&path)
                .map(drop)
                .with_context(|| format!("{}", path.display())),
            false => Ok(()),
        }
    }

    pub fn instance_id(&self, nf_type: NfType) -> Uuid {
        match nf_type {
            NfType::Udr => self.udr,
            NfType::Udsf => self.udsf,
        }
    }

    /// An NF set's id names the type of its members (TS 23.003 §28.12).
    pub fn set_id(&self, nf_type: NfType) -> Option<String> {
        let set = self.udr_set.as_ref()?;
        Some(match nf_type {
            NfType::Udr => set.clone(),
            NfType::Udsf => set.replacen(".udrset.", ".udsfset.", 1),
        })
    }
}

fn stored_id(path: &Path) -> anyhow::Result<Uuid> {
    match fs::read_to_string(path) {
        Ok(text) => text
            .trim()
            .parse()
            .context("holds no UUID; delete it for a new id, or give --nf-instance-id"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let id = Uuid::new_v4();
            // A full disk must not keep the data from being read.
            if let Err(error) = store_id(path, id) {
                let path = path.display();
                tracing::warn!("the NF instance id will change at the next start: {path}: {error}");
            }
            Ok(id)
        }
        Err(error) => Err(error.into()),
    }
}

fn store_id(path: &Path, id: Uuid) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    writeln!(draft, "{id}")?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(directory)?.sync_all()
}
