//! Writing a closed directory's tables anew, entry for entry.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::changes::Change;
use crate::directory::{Directory, create_private};
use crate::error::damage;
use crate::read::View;
use crate::shard::{Limits, Location};
use crate::table::{DATA_FILE, Position, Table, TableWriter};
use crate::{OpenError, Options, Scan};

/// A member's start removes what is left under such a name.
const DRAFT: &str = "incoming-compact";

/// Fills every page of every table and drops the free ones. In a directory of format 2, the
/// values get their checksums. The logs, the votes and the entries stay as they are, so this also
/// suits a cluster's member. A crash leaves each shard with its old table or with its new one.
pub fn compact(dir: &Path) -> Result<(), OpenError> {
    let options = Options {
        create: false,
        ..Options::default()
    };
    let directory = Directory::open(dir, &options)?;
    let limits = Limits::new(&options, 1);
    directory.shards().try_for_each(|id| {
        let path = directory.shard_path(id);
        let draft = path.join(DRAFT);
        // The next attempt removes whatever is left.
        let _ = fs::remove_dir_all(&draft);
        let location = directory.locate(id);
        let outcome = location.and_then(|location| replace_table(&location, &draft, limits));
        let _ = fs::remove_dir_all(&draft);
        outcome.map_err(OpenError::at(&path))
    })
}

fn replace_table(location: &Location, draft: &Path, limits: Limits) -> io::Result<()> {
    let disk = &*location.disk;
    let view = View::of_table(Arc::new(Table::open_unpinned(&location.path)?), 0);
    let old = view.table.state;
    create_private(draft)?;
    TableWriter::create(draft, disk, location.is_format_2)?;
    let mut writer = TableWriter::open(draft)?;
    // An entry that cannot be read ends the copy, which the comparison below then shows.
    let entries = Scan::everything(&view, &[]).map_while(Result::ok);
    let changes = entries.map(|(key, value)| Change {
        key,
        value: Some(value),
    });
    let mut changes = changes.peekable();
    let begun = Position {
        index: old.partial_index,
        ..old.complete
    };
    while changes.peek().is_some() {
        writer.write_chunk(&mut changes, begun, limits.chunk_bytes, disk, &|| {})?;
    }
    writer.write_chunk(&mut changes, old.complete, limits.chunk_bytes, disk, &|| {})?;
    let new = writer.current()?.state;
    if (new.entries, new.checksum) != (old.entries, old.checksum) {
        return Err(damage(format!("the checksum of {DATA_FILE} is wrong")));
    }
    fs::rename(draft.join(DATA_FILE), location.path.join(DATA_FILE))?;
    disk.sync()
}
