//! Torn and damaged files.

use std::fs;
use std::path::{Path, PathBuf};

use nudra_storage::{OpenError, Options, Read, Store, verify};
use tempfile::TempDir;

use crate::support::{Driven, FIRST, copy_of, files_in};

fn marker(number: u8) -> Vec<u8> {
    format!("the value of entry {number:03}").into_bytes()
}

/// What a kill leaves after `count` commits, none of them checkpointed.
fn killed_after(count: u8, value_repeats: usize) -> TempDir {
    loop {
        let dir = tempfile::tempdir().unwrap();
        let store = Driven::open(dir.path(), Options::default());
        for number in 0..count {
            let value = marker(number).repeat(value_repeats);
            store.run(FIRST, move |transaction| {
                transaction.put(&[1, number], &value)
            });
        }
        let started = std::time::Instant::now();
        let copy = copy_of(dir.path());
        // A stalled machine may have given the store time for an idle checkpoint.
        if started.elapsed().as_secs() < 3 && store.stats(FIRST).checkpoint_time.count() == 0 {
            return copy;
        }
    }
}

fn log_files(dir: &Path) -> Vec<PathBuf> {
    let is_log = |path: &PathBuf| {
        path.file_name()
            .unwrap()
            .as_encoded_bytes()
            .starts_with(b"log-")
    };
    files_in(dir).into_iter().filter(is_log).collect()
}

/// Flips a bit `offset` bytes from where `needle` first occurs in a file.
fn flip(dir: &Path, needle: &[u8], offset: isize) {
    for path in files_in(dir) {
        let mut bytes = fs::read(&path).unwrap();
        if let Some(place) = bytes
            .windows(needle.len())
            .position(|window| window == needle)
        {
            bytes[place.strict_add_signed(offset)] ^= 1;
            return fs::write(path, bytes).unwrap();
        }
    }
    panic!("no file holds the needle");
}

fn assert_refused(dir: &Path, cause: &str) {
    let error = Store::open(dir, Options::default()).err().expect("refused");
    assert!(matches!(error, OpenError::Damaged { .. }), "{error}");
    assert!(error.to_string().contains(cause), "{error}");
    assert!(verify(dir).unwrap()[0].damage[0].contains(cause));
}

#[test]
fn torn_last_entry_is_dropped_and_writing_goes_on() {
    let dir = killed_after(5, 1);
    flip(dir.path(), &marker(4), 0);
    assert_eq!(verify(dir.path()).unwrap()[0].log_entries, 4);
    let store = Driven::open(dir.path(), Options::default());
    assert_eq!(store.all(FIRST).len(), 4);
    store.run(FIRST, |transaction| transaction.put(b"later", b""));
    let again = copy_of(dir.path());
    assert_eq!(
        Driven::open(again.path(), Options::default()).all(FIRST),
        store.all(FIRST)
    );
}

#[test]
fn damage_before_the_last_entry_stops_the_start() {
    let intact = killed_after(5, 1);
    // In the payload, and in each field of the record's header.
    for offset in [0, -10, -12, -16, -24, -32, -40, -48] {
        let dir = copy_of(intact.path());
        flip(dir.path(), &marker(3), offset);
        assert_refused(dir.path(), "entry 4 ");
    }
}

#[test]
fn missing_files_stop_the_start() {
    let intact = killed_after(30, 1000);
    let count = log_files(intact.path()).len();
    assert!(count > 3);
    for (removed, cause) in [
        (2..3, "missing"),
        (0..2, "entry 1 is missing"),
        (0..count, "missing"),
    ] {
        let dir = copy_of(intact.path());
        let files = log_files(dir.path());
        files[removed]
            .iter()
            .for_each(|file| fs::remove_file(file).unwrap());
        assert_refused(dir.path(), cause);
    }
    fs::remove_file(intact.path().join("shard-000/data.mdb")).unwrap();
    assert_refused(intact.path(), "data.mdb is missing");
}

fn checkpointed() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    Driven::open(dir.path(), Options::default()).run(FIRST, |transaction| {
        for number in 0..200 {
            let repeats = if number % 50 == 0 { 300 } else { 10 };
            transaction.put(&[1, number], &marker(number).repeat(repeats));
        }
    });
    dir
}

#[test]
fn verify_finds_a_changed_value_and_a_cut_file() {
    let dir = checkpointed();
    assert!(verify(dir.path()).unwrap()[0].damage.is_empty());
    flip(dir.path(), &marker(77), 3);
    assert!(verify(dir.path()).unwrap()[0].damage[0].contains("checksum"));

    let dir = checkpointed();
    let path = dir.path().join("shard-000/data.mdb");
    let bytes = fs::read(&path).unwrap();
    for len in [bytes.len() / 2, 100, 0] {
        fs::write(&path, &bytes[..len]).unwrap();
        assert!(!verify(dir.path()).unwrap()[0].damage.is_empty());
    }
}

#[test]
fn a_changed_value_or_key_fails_its_own_reads_and_no_others() {
    // Three bytes into the value, and the last byte of its key.
    for (offset, damaged_key) in [(3, [1, 199]), (-1, [1, 198])] {
        let dir = checkpointed();
        flip(dir.path(), &marker(199), offset);
        let (store, _) = Store::open(dir.path(), Options::default()).unwrap();
        let snapshot = store.snapshot(FIRST).unwrap();
        assert!(snapshot.get(&damaged_key).is_err());
        let mut found = Vec::new();
        snapshot.get_many(&[damaged_key, [1, 197]], |value| found.push(value.ok()));
        assert_eq!(found, [None, Some(Some(&marker(197).repeat(10)[..]))]);
        assert!(snapshot.prefix(&[]).any(|entry| entry.is_err()));
    }
}

#[test]
fn random_damage_to_the_table_never_crashes_a_read_and_never_passes_verify() {
    let dir = checkpointed();
    let expected = Driven::open(dir.path(), Options::default()).all(FIRST);
    let path = dir.path().join("shard-000/data.mdb");
    let intact = fs::read(&path).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut reported = 0;
    for _ in 0..150 {
        let mut bytes = intact.clone();
        // Page headers and node offsets are the places that could send a reader astray.
        let within = [16, 64, 4096][rng.usize(..3)];
        let place = rng.usize(..bytes.len() / 4096) * 4096 + rng.usize(..within);
        bytes[place] ^= rng.u8(1..);
        fs::write(&path, bytes).unwrap();
        let is_sound = verify(dir.path()).unwrap()[0].damage.is_empty();
        reported += usize::from(!is_sound);
        let Ok((store, _)) = Store::open(dir.path(), Options::default()) else {
            continue;
        };
        let snapshot = store.snapshot(FIRST).unwrap();
        let wanted = || {
            expected
                .iter()
                .map(|(key, value)| Ok((&key[..], &value[..])))
        };
        let mut is_right = snapshot.prefix(&[]).eq(wanted());
        let mut values = expected.values();
        snapshot.get_many(&Vec::from_iter(expected.keys()), |found| {
            is_right &= found == Ok(values.next().map(Vec::as_slice));
        });
        assert!(
            is_right || !is_sound,
            "damage at byte {place} went unnoticed"
        );
    }
    assert!(reported > 50);
}
