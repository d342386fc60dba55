//! Opening, closing and the files on disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nudra_storage::{OpenError, Options, Read, ReadError, ShardId, Store, WriteError};

use crate::support::{Driven, FIRST, files_in, small};

#[test]
fn directory_is_locked_until_closed() {
    let dir = tempfile::tempdir().unwrap();
    let (store, owners) = Store::open(dir.path(), Options::default()).unwrap();
    let second = Store::open(dir.path(), Options::default());
    assert!(matches!(second, Err(OpenError::Locked { .. })));
    drop(owners);
    store.close().unwrap();
    assert_eq!(store.snapshot(FIRST).err(), Some(ReadError::Closed));
    let late = store.write(FIRST, |_| Ok::<_, ()>(()));
    assert!(matches!(late, Err(WriteError::Closed)));
    Store::open(dir.path(), Options::default()).unwrap();
}

#[test]
fn shard_count_is_fixed_when_the_directory_is_made() {
    let dir = tempfile::tempdir().unwrap();
    let open = |shards, default_shards| {
        let options = Options {
            shards,
            default_shards,
            ..Options::default()
        };
        Store::open(dir.path(), options).map(|(store, _)| store.shard_count())
    };
    assert!(matches!(
        open(Some(0), 1),
        Err(OpenError::InvalidOptions(_))
    ));
    assert_eq!(open(None, 3).unwrap(), 3);
    assert_eq!(open(None, 1).unwrap(), 3);
    assert!(matches!(
        open(Some(2), 1),
        Err(OpenError::ShardCountMismatch {
            found: 3,
            demanded: 2
        })
    ));
}

#[test]
fn nothing_is_made_without_create() {
    let dir = tempfile::tempdir().unwrap();
    for path in [dir.path().to_owned(), dir.path().join("absent")] {
        let options = Options {
            create: false,
            ..Options::default()
        };
        assert!(matches!(
            Store::open(&path, options),
            Err(OpenError::NotFound { .. })
        ));
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn newer_format_and_lost_manifest_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let open = || Store::open(dir.path(), Options::default()).map(drop);
    open().unwrap();
    let path = dir.path().join("manifest");
    let mut manifest = fs::read(&path).unwrap();
    manifest[8] += 1;
    fs::write(&path, manifest).unwrap();
    assert!(matches!(
        open(),
        Err(OpenError::NewerFormat { found: 3, .. })
    ));
    fs::remove_file(path).unwrap();
    assert!(matches!(open(), Err(OpenError::Damaged { .. })));
}

#[test]
fn compacting_gives_back_the_free_pages_and_keeps_the_log() {
    let dir = tempfile::tempdir().unwrap();
    let store = Driven::open(dir.path(), Options::default());
    for value_bytes in [3000, 10] {
        store.run(FIRST, move |transaction| {
            (0..=255).for_each(|number| transaction.put(&[1, number], &vec![number; value_bytes]));
        });
        store.checkpoint().unwrap();
    }
    store.run(FIRST, |transaction| transaction.put(b"in the log", b""));
    let killed = crate::support::copy_of(dir.path());
    nudra_storage::compact(killed.path()).unwrap();
    let table_bytes =
        |dir: &std::path::Path| fs::metadata(dir.join("shard-000/data.mdb")).unwrap().len();
    assert!(table_bytes(killed.path()) < table_bytes(dir.path()) / 10);
    assert_eq!(
        Driven::open(killed.path(), Options::default()).all(FIRST),
        store.all(FIRST)
    );
}

#[test]
fn files_are_private_and_a_checkpoint_empties_the_log() {
    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("new/data");
    let store = Driven::open(&dir, small(2));
    for key in 0..60 {
        store.run(FIRST, move |transaction| {
            transaction.put(&[key], &[key; 3000])
        });
    }
    let is_private = |path: &_| fs::metadata(path).unwrap().permissions().mode() & 0o077 == 0;
    store.checkpoint().unwrap();
    assert!(files_in(&dir).iter().chain([&dir]).all(is_private));
    let stats = store.stats(FIRST);
    assert!(stats.log_bytes < 100 && stats.disk_bytes > 180_000);
    assert_eq!((stats.commits, stats.commit_time.count()), (60, 60));
}

#[test]
fn map_grows_while_a_snapshot_is_open() {
    let dir = tempfile::tempdir().unwrap();
    let store = Driven::open(
        dir.path(),
        Options {
            warm: true,
            ..small(1)
        },
    );
    store.run(FIRST, |transaction| transaction.put(b"old", b"value"));
    store.checkpoint().unwrap();
    let before = store.snapshot(FIRST).unwrap();
    let value = before.get(b"old").unwrap().unwrap();
    for key in 0..5 {
        store.run(FIRST, move |transaction| {
            transaction.put(&[1, key], &vec![key; 16 << 20])
        });
    }
    store.checkpoint().unwrap();
    assert_eq!(value, b"value");
    let after = store.snapshot(FIRST).unwrap();
    assert!(after.get(&[1, 4]).unwrap().unwrap() == vec![4; 16 << 20]);
}

#[test]
fn placement_is_xxh3_modulo_the_shard_count() {
    let dir = tempfile::tempdir().unwrap();
    let (store, _) = Store::open(dir.path(), small(7)).unwrap();
    let vectors: [(&[u8], u64); 3] = [
        (b"", 0x2D06_8005_38D3_94C2),
        (b"a", 0xE6C6_32B6_1E96_4E1F),
        (b"abc", 0x78AF_5F94_892F_3950),
    ];
    for (placement, hash) in vectors {
        assert_eq!(store.shard_of(placement), ShardId((hash % 7) as u16));
    }
}
