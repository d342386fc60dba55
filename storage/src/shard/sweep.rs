//! The order in which a checkpoint writes its changes.
//!
//! LMDB puts a changed page where an earlier commit freed one. In key order, a tree's pages thus
//! drift apart until each is a disk request of its own. A sweep that changes most leaves takes
//! them in file order instead: each commit frees one region of the file, and a later one fills it.

use std::sync::Arc;

use crate::ReadError;
use crate::changes::Change;
use crate::overlay::{Overlay, Run};
use crate::table::{CHANGES_PER_PAUSE, Description, Table};

/// How many changes ahead their bytes are loaded into the processor's cache.
const PREFETCH_DISTANCE: usize = 8;

/// Spaces ascend, and so do the keys of one leaf. The keys of a space's last leaf come last.
pub(super) struct Sweep {
    /// Each space's changes, and their places in the order of writing.
    spaces: Vec<(Arc<Run>, Vec<u32>)>,
}

impl Sweep {
    /// One commit may touch `chunk_bytes` of pages. `pause` is called at short intervals.
    pub fn new(overlay: &Overlay, table: &Table, chunk_bytes: usize, pause: &dyn Fn()) -> Self {
        let ordered = |run: Arc<Run>| {
            let tree = run.change(0).and_then(|change| table.tree(change.key[0]));
            let places = tree
                .filter(|tree| suits_file_order(&run, tree, chunk_bytes / table.page_bytes()))
                // A damaged page is reported when its turn comes.
                .and_then(|tree| file_order(&run, table, &tree, pause).ok())
                .unwrap_or_else(|| (0..run.len() as u32).collect());
            (run, places)
        };
        Self {
            spaces: overlay.merged_runs().into_iter().map(ordered).collect(),
        }
    }

    pub fn len(&self) -> usize {
        self.spaces.iter().map(|(run, _)| run.len()).sum()
    }

    /// The changes after the first `skip`.
    pub fn changes(&self, mut skip: usize) -> impl Iterator<Item = Change<'_>> {
        self.spaces.iter().flat_map(move |(run, places)| {
            let first = skip.min(places.len());
            skip -= first;
            (first..places.len()).filter_map(|turn| {
                if let Some(&ahead) = places.get(turn + PREFETCH_DISTANCE) {
                    run.prefetch(ahead as usize);
                }
                run.change(places[turn] as usize)
            })
        })
    }
}

/// In file order, every commit may rewrite all of the tree's branch pages.
fn suits_file_order(run: &Run, tree: &Description, chunk_pages: usize) -> bool {
    let chunk_pages = chunk_pages as u64;
    run.len() as u64 >= tree.leaves && tree.leaves > chunk_pages && tree.branches <= chunk_pages / 2
}

fn file_order(
    run: &Run,
    table: &Table,
    tree: &Description,
    pause: &dyn Fn(),
) -> Result<Vec<u32>, ReadError> {
    let mut leaves = Vec::new();
    let mut start = 0;
    while let Some(change) = run.change(start) {
        let (page, end) = match table.leaf_of(tree, change.key)? {
            // From the next change on, or a damaged key in a branch could stop all progress.
            (page, Some(next_leaf)) => (page, run.first_from(start + 1, next_leaf)),
            (_, None) => (u64::MAX, run.len()),
        };
        leaves.push((page, start as u32..end as u32));
        start = end;
        if leaves.len().is_multiple_of(CHANGES_PER_PAUSE) {
            pause();
        }
    }
    leaves.sort_unstable_by_key(|&(page, _)| page);
    Ok(leaves.into_iter().flat_map(|(_, places)| places).collect())
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::disk::RealDisk;
    use crate::table::{Position, TableWriter};

    const CHUNK_BYTES: usize = 64 << 10;

    #[test]
    fn damaged_keys_in_a_branch_leave_no_change_out() {
        let directory = tempfile::tempdir().unwrap();
        let disk = RealDisk::new(directory.path()).unwrap();
        TableWriter::create(directory.path(), &disk, true).unwrap();
        let mut payload = Vec::new();
        for number in 0..1000u16 {
            let key = [&[1, 0xAB, 0xCD][..], &number.to_be_bytes()].concat();
            let value = Some(&[0; 200][..]);
            Change { key: &key, value }.encode(&mut payload);
        }
        let mut changes = crate::changes::iter(&payload).map(|pair| pair.1).peekable();
        let mut writer = TableWriter::open(directory.path()).unwrap();
        writer
            .write_chunk(&mut changes, Position::default(), 1 << 20, &disk, &|| {})
            .unwrap();
        drop((changes, writer));

        let path = directory.path().join(crate::table::DATA_FILE);
        let mut file = std::fs::read(&path).unwrap();
        let branch = file.chunks_mut(4096).find(|page| page[10] == 1).unwrap();
        let is_key = |bytes: &[u8]| bytes == [1, 0xAB, 0xCD];
        // The node that was added first lies at the page's end, where whole keys are compared.
        let first_key = branch.windows(3).rposition(is_key).unwrap();
        branch[first_key] = 2;
        std::fs::write(&path, file).unwrap();

        let mut overlay = Overlay::new(1 << 20);
        overlay.push(&payload.into(), |_| true);
        let table = Table::open_unpinned(directory.path()).unwrap();
        let pauses = std::cell::Cell::new(0);
        let pause = || assert!(pauses.replace(pauses.get() + 1) < 1000, "it goes round");
        let sweep = Sweep::new(&overlay, &table, CHUNK_BYTES, &pause);
        assert!(pauses.get() > 0);
        let keys: BTreeSet<_> = sweep.changes(0).map(|change| change.key).collect();
        assert_eq!((sweep.changes(0).count(), keys.len()), (1000, 1000));
    }

    /// Each round changes most leaves, empties some, and adds keys past the last.
    #[test]
    fn leaves_are_swept_in_file_order_and_every_change_arrives() {
        let directory = tempfile::tempdir().unwrap();
        let disk = RealDisk::new(directory.path()).unwrap();
        TableWriter::create(directory.path(), &disk, true).unwrap();
        let mut writer = TableWriter::open(directory.path()).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut expected = BTreeMap::new();
        let mut rounds_out_of_key_order = 0;
        for index in 1..=12 {
            let end = 3000 + index as u32 * 100;
            let emptied = [rng.u32(..end), end - 400].map(|first| first..first + 300);
            let mut payload = Vec::new();
            for number in 0..end {
                let key = [&[1][..], &number.to_be_bytes()].concat();
                let is_deleted = emptied.iter().any(|range| range.contains(&number));
                if is_deleted || rng.bool() {
                    let stored = (!is_deleted).then(|| vec![index as u8; rng.usize(..300)]);
                    let value = stored.as_deref();
                    Change { key: &key, value }.encode(&mut payload);
                    expected.insert(key, stored);
                }
            }
            let mut overlay = Overlay::new(1 << 20);
            overlay.push(&payload.into(), |_| true);

            let table = writer.current().unwrap();
            let sweep = Sweep::new(&overlay, &table, CHUNK_BYTES, &|| {});
            let leaves = sweep
                .changes(0)
                .filter(|_| table.has_space(1))
                .map(|change| table.leaf_of(&table.tree(1).unwrap(), change.key).unwrap());
            let inner = leaves.filter_map(|(page, next_leaf)| next_leaf.map(|_| page));
            assert!(inner.is_sorted());
            rounds_out_of_key_order +=
                usize::from(!sweep.changes(0).is_sorted_by_key(|change| change.key));
            drop(table);

            let position = Position { index, term: 0 };
            let mut changes = sweep.changes(0).peekable();
            while changes.peek().is_some() {
                writer
                    .write_chunk(&mut changes, position, CHUNK_BYTES, &disk, &|| {})
                    .unwrap();
            }
            let table = writer.current().unwrap();
            for (key, value) in &expected {
                assert_eq!(table.get(key), Ok(value.as_deref()));
            }
            let stored = expected.values().flatten().count();
            assert_eq!(table.audit().unwrap(), stored as u64);
        }
        assert!(rounds_out_of_key_order >= 8, "{rounds_out_of_key_order}");
    }
}
