//! Writes one file safely.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

/// The file appears whole, durable and private to its owner, or not at all.
pub fn write_atomically<T>(
    path: &Path,
    replace: bool,
    write: impl FnOnce(&mut File) -> Result<T>,
) -> Result<T> {
    let unwritable = || format!("cannot write {}", path.display());
    let directory = std::path::absolute(path)?.with_file_name(".");
    let mut file = NamedTempFile::with_prefix_in(".nudra-", &directory).with_context(unwritable)?;
    let result = write(file.as_file_mut())?;
    file.as_file().sync_all().with_context(unwritable)?;
    let persisted = if replace {
        file.persist(path)
    } else {
        file.persist_noclobber(path)
    };
    persisted
        .map_err(|failure| failure.error)
        .with_context(unwritable)?;
    File::open(&directory)?.sync_all()?;
    Ok(result)
}
