//! Everything that is stored, as the JSON Lines that `import` reads.

use std::io::{self, Write};

use super::Error;
use super::survey::{OnDamage, Seen, survey};
use crate::base::data::{Data, DataError, Space};
use crate::base::json::quote;
use crate::functions::nudr::model::{StoredDocument, subscriber_entries};
use crate::functions::nudsf;
use crate::operator::provisioning::profiles::{ProfileEntry, SPACES};
use crate::operator::provisioning::subscribers::not_found;

/// Reads one moment of each shard, so writes go on meanwhile. `lost` is told what is skipped.
pub fn export<W: Write>(
    data: &'static Data,
    out: &mut W,
    on_damage: OnDamage,
    mut lost: impl FnMut(&mut W, &str) -> io::Result<()>,
) -> Result<(), Error> {
    let documents = (Space::AUTHENTICATION.0..=Space::SUBSCRIPTION.0).map(Space);
    let spaces = documents.chain(SPACES).chain(nudsf::exported_spaces());
    survey(data, spaces, on_damage, |seen| {
        let written = match seen {
            Seen::Damage(what) => lost(out, &what),
            Seen::Entry { key, stored, .. } if Space::of(key).is_nudr_document() => {
                let StoredDocument { address, document } =
                    StoredDocument::decode(data, key, stored)?;
                write_line(out, &address.path(), document.text.as_bytes())
            }
            Seen::Entry { key, stored, .. } if Space::of(key).is_udsf() => {
                let (path, body) = nudsf::export(data, key, stored)?;
                write_line(out, &path, body.as_bytes())
            }
            Seen::Entry { key, stored, .. } => {
                let (entry, value) = ProfileEntry::decode(data, key, stored)?;
                write_line(out, &entry.path(), &value.body)
            }
        };
        Ok(written?)
    })
}

/// One subscriber's documents and entries.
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
