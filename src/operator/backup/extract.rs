//! Exports one subscriber from a backup file.

use std::fs::Permissions;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use nudra_storage::backup::Reader;

use super::staging::{self, Staging};
use crate::base::data::{Key, Keyring};
use crate::operator::import;

/// Prints nothing unless the whole backup is sound. The subscriber's values pass through a
/// temporary store, as sealed as they are.
pub fn export_subscriber(
    backup: impl Read,
    supi: &str,
    keyring: Option<Keyring>,
    out: &mut impl Write,
) -> Result<()> {
    let mut backup = Reader::new(backup)?;
    let private = Permissions::from_mode(0o700);
    let scratch = tempfile::Builder::new().permissions(private).tempdir()?;
    let staging = Staging::create(scratch.path(), 1, keyring)?;
    let identity = Key::default().identity(supi);
    staging.fill(|bulk| {
        while let Some((key, stored)) = backup.next_entry()? {
            if key.get(1..).is_some_and(|rest| rest.starts_with(&identity)) {
                staging::push(bulk, staging.data.shard_of(supi), key, stored.to_vec())?;
            }
        }
        Ok(())
    })?;
    Ok(import::export_subscriber(staging.data, supi, out)?)
}
