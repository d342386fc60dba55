use std::collections::BTreeMap;
use std::path::Path;

use nudra_storage::{
    Options, OwnerThread, Read, ReadError, Scan, ShardId, ShardOwner, Store, Transaction,
};

pub const FIRST: ShardId = ShardId(0);

pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// A store whose owners run on threads. They stop before the store closes.
pub struct Driven {
    _owners: Vec<OwnerThread>,
    store: Store,
}

impl std::ops::Deref for Driven {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl Driven {
    pub fn open(dir: &Path, options: Options) -> Self {
        let (store, owners) = Store::open(dir, options).unwrap();
        Self {
            _owners: owners.into_iter().map(ShardOwner::spawn).collect(),
            store,
        }
    }

    /// Runs a job that must succeed.
    pub fn run(&self, shard: ShardId, mut job: impl FnMut(&mut Transaction<'_>) + Send + 'static) {
        let infallible = move |transaction: &mut Transaction<'_>| {
            job(transaction);
            Ok::<_, ReadError>(())
        };
        self.write(shard, infallible).unwrap().unwrap();
    }

    pub fn all(&self, shard: ShardId) -> Entries {
        collect(self.snapshot(shard).unwrap().prefix(&[]))
            .into_iter()
            .collect()
    }
}

/// Options under which checkpoints come every few writes.
pub fn small(shards: usize) -> Options {
    Options {
        shards: Some(shards),
        overlay_bytes: shards * (128 << 10),
        ..Options::default()
    }
}

pub fn collect(scan: Scan<'_>) -> Vec<(Vec<u8>, Vec<u8>)> {
    scan.map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec())))
        .collect::<Result<_, _>>()
        .unwrap()
}

/// Copies a data directory. Of an open store that is at rest, this is what a kill would leave.
pub fn copy_of(dir: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in files_in(dir) {
        let target = copy.path().join(file.strip_prefix(dir).unwrap());
        std::fs::create_dir_all(target.parent().unwrap()).unwrap();
        std::fs::copy(&file, target).unwrap();
    }
    copy
}

/// All files below `dir`, sorted.
pub fn files_in(dir: &Path) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .flat_map(|path| {
            if path.is_dir() {
                files_in(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    files.sort();
    files
}
