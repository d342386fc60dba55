//! The direct page reader against LMDB's own, on the same file.

use std::collections::BTreeMap;
use std::ops::Bound;

use fastrand::Rng;
use heed::types::Bytes;

use super::*;
use crate::changes::Change;
use crate::disk::RealDisk;

/// Each space with the length of the prefix that its keys share. They end within the 16 bytes that
/// are compared as a number, around their end, and so far beyond that the tree grows deep.
const SPACES: [(u8, usize); 3] = [(0, 0), (1, 12), (0xFE, 400)];

impl Table {
    /// The number of entries, or the first thing that is wrong.
    pub fn audit(&self) -> Result<u64, String> {
        let mut progress = Progress::default();
        self.walk_on(&mut progress, usize::MAX, &mut |met| match met {
            Met::Entry { .. } => Ok(()),
            Met::Damage(defect) => Err(defect.cause),
        })?;
        let flaw = self.check_structure(u64::MAX, &|| {}).err();
        let defect = flaw
            .map(|flaw| flaw.into_defect(true))
            .or(self.compare_tally(&progress));
        defect.map_or(Ok(self.state.entries), |defect| Err(defect.cause))
    }
}

/// Few different bytes, so that keys repeat, are prefixes of each other, and end in zeros.
fn random_key(rng: &mut Rng, (space, shared_bytes): (u8, usize)) -> Vec<u8> {
    let mut key = vec![space];
    key.resize(1 + shared_bytes, 7);
    key.extend((0..rng.usize(..=8)).map(|_| [0, 1, 0x80, 0xFF][rng.usize(..4)]));
    key
}

/// Mostly short; some around the size at which they leave the leaf, and some of several pages.
fn random_value(rng: &mut Rng) -> Vec<u8> {
    let len = match rng.u8(..20) {
        0 => rng.usize(1500..2200),
        1 => rng.usize(4000..40_000),
        _ => rng.usize(..100),
    };
    let mut value = vec![0; len];
    rng.fill(&mut value);
    value
}

/// Compares one space, and returns LMDB's description of its tree.
fn compare(writer: &mut TableWriter, rng: &mut Rng, space: (u8, usize)) -> heed::DatabaseStat {
    let table = writer.current().unwrap();
    let name = database_name(space.0);
    let env = &writer.env;
    let opened =
        env.open_databases_and_commit(env.read_txn().unwrap(), |databases, transaction| {
            let database = databases.open_database::<Bytes, Bytes>(transaction, Some(&name))?;
            heed::Result::Ok(heed::CommitOrAbort::<_, ()>::Commit(database))
        });
    let database = opened.unwrap().unwrap_commit().unwrap();
    let transaction = env.read_txn().unwrap();

    let scan = |from: &[u8], count| {
        let bounds = (Bound::Included(from), Bound::Unbounded);
        let expected = database.range(&transaction, &bounds).unwrap();
        let expected: Vec<_> = expected
            .take(count)
            .map(Result::unwrap)
            .map(|(key, raw_value)| (key, checksum::check(key, raw_value).unwrap()))
            .collect();
        let mut cursor = table.cursor(from).unwrap();
        let found = std::iter::from_fn(|| cursor.next_entry().unwrap());
        assert!(found.take(count).eq(expected.clone()), "from {from:?}");
        expected
    };
    let stored = scan(&[space.0], usize::MAX);
    let mut keys: Vec<_> = stored.iter().map(|(key, _)| key.to_vec()).collect();
    keys.extend((0..500).map(|_| random_key(rng, space)));
    rng.shuffle(&mut keys);
    for group in keys.chunks(GROUP_KEYS) {
        for (key, in_group) in group.iter().zip(table.get_group(group)) {
            let raw_value = database.get(&transaction, key).unwrap();
            let expected = Ok(raw_value.map(|raw_value| checksum::check(key, raw_value).unwrap()));
            assert_eq!(table.get(key), expected, "{key:?}");
            assert_eq!(in_group, expected, "{key:?} in a group");
            let twin = [&[SPACES[0].0], &key[1..]].concat();
            for other in [key.clone(), twin, random_key(rng, space)] {
                let leaf = table.leaf_of(&table.tree(space.0).unwrap(), key).unwrap().0;
                let suggest = |place| table.recent.set(&other, key::head(&other), leaf, place);
                let first = Cursor::new(&table.pages, table.root_for(&other), &other)
                    .unwrap()
                    .next_entry()
                    .unwrap();
                let right = Ok(first.and_then(|(key, value)| (key == other).then_some(value)));
                if table.has_space(space.0) {
                    suggest(rng.usize(..50));
                    assert_eq!(table.get(&other), right, "{other:?} near {key:?}");
                    suggest(0);
                    assert_eq!(
                        table.get_group(&[&other])[0],
                        right,
                        "{other:?} near {key:?}"
                    );
                }
            }
            assert_eq!(table.get(key), expected);
            scan(key, if rng.u8(..50) == 0 { 200 } else { 3 });
        }
    }
    database.stat(&transaction).unwrap()
}

#[test]
fn pages_read_directly_give_what_lmdb_gives() {
    let directory = tempfile::tempdir().unwrap();
    let disk = RealDisk::new(directory.path()).unwrap();
    TableWriter::create(directory.path(), &disk, true).unwrap();
    let mut writer = TableWriter::open(directory.path()).unwrap();
    let mut rng = Rng::with_seed(1);
    let mut latest = BTreeMap::new();
    let mut trees = Vec::new();
    // The keys to add to each space, and the share of the earlier ones to delete.
    let rounds = [
        (3, 0.0),
        (3000, 0.0),
        (1500, 0.4),
        (0, 0.95),
        (0, 1.0),
        (300, 0.0),
    ];
    for (index, (added, deleted_share)) in (1..).zip(rounds) {
        for value in latest.values_mut() {
            if rng.f64() < deleted_share {
                *value = None;
            }
        }
        for space in SPACES {
            for _ in 0..added {
                latest.insert(random_key(&mut rng, space), Some(random_value(&mut rng)));
            }
        }
        let changes = latest.iter().map(|(key, value)| Change {
            key,
            value: value.as_deref(),
        });
        let position = Position { index, term: 0 };
        writer
            .write_chunk(&mut changes.peekable(), position, usize::MAX, &disk, &|| {})
            .unwrap();
        writer.current().unwrap().audit().unwrap();
        trees.extend(SPACES.map(|space| compare(&mut writer, &mut rng, space)));
    }
    assert!(trees.iter().any(|tree| tree.entries == 0));
    assert!(trees.iter().any(|tree| tree.depth == 1));
    assert!(trees.iter().any(|tree| tree.depth >= 4));
    assert!(trees.iter().any(|tree| tree.overflow_pages > 100));
}
