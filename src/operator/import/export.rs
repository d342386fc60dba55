//! Everything that is stored, as the JSON Lines that `import` reads.

use std::io::{self, Write};

use super::Error;
use crate::base::data::{Data, DataError, Key};
use crate::base::json::quote;
use crate::functions::nudr::model::{StoredDocument, subscriber_entries};
use crate::functions::nudr::provision;
use crate::functions::nudsf;
use crate::operator::provisioning::profiles::{ProfileEntry, SPACES};
use crate::operator::provisioning::subscribers::not_found;

/// Reads one snapshot of each shard, so writes go on meanwhile.
pub fn export(data: &'static Data, out: &mut impl Write) -> Result<(), Error> {
    let reader = data.reader();
    provision::for_each_document(&reader, |stored| {
        write_line(out, &stored.address.path(), stored.document.text.as_bytes())
            .map_err(Error::from)
    })?;
    for (space, shard) in SPACES
        .into_iter()
        .flat_map(|space| data.store.shards().map(move |shard| (space, shard)))
    {
        for found in reader.shard(shard)?.prefix(&Key::new(space)) {
            let (key, stored) = found.map_err(DataError::from)?;
            let (entry, value) = ProfileEntry::decode(data, key, stored)?;
            write_line(out, &entry.path(), &value.body)?;
        }
    }
    drop(reader);
    let exported = nudsf::export(data, &mut |path, body| {
        write_line(out, path, body.as_bytes())
    });
    Ok(exported.map_err(|error| error.downcast().unwrap_or_else(io::Error::other))?)
}

/// One subscriber's documents, profile name, own settings and suspension.
pub fn export_subscriber(
    data: &'static Data,
    supi: &str,
    out: &mut impl Write,
) -> Result<(), Error> {
    let reader = data.reader();
    let shard = reader.shard_of(supi)?;
    let documents = StoredDocument::of_ue(data, shard, supi)?;
    if documents.is_empty() {
        return Err(not_found(supi).into());
    }
    for StoredDocument { address, document } in documents {
        write_line(out, &address.path(), document.text.as_bytes())?;
    }
    for key in subscriber_entries::SPACES.map(|space| subscriber_entries::key(space, supi)) {
        if let Some(stored) = shard.get(&key).map_err(DataError::from)? {
            let (entry, value) = ProfileEntry::decode(data, &key, stored)?;
            write_line(out, &entry.path(), &value.body)?;
        }
    }
    Ok(())
}

/// `body` is minified JSON.
pub fn write_line(out: &mut impl Write, path: &str, body: &[u8]) -> io::Result<()> {
    let path = quote(path);
    [b"{\"path\":", path.as_bytes(), b",\"body\":", body, b"}\n"]
        .iter()
        .try_for_each(|part| out.write_all(part))
}
