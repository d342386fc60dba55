//! Flipped bits in the parts of a table that steer readers and LMDB.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use nudra_storage::{Lost, Met, Options, Read, ReadError, Store};

use crate::support::{Driven, Entries, FIRST, copy_of, small};

const KEYS: u16 = 150;

/// Long, so that few keys make a tree of three levels.
fn key(number: u16) -> Vec<u8> {
    [
        &[1 + (number.is_multiple_of(8)) as u8][..],
        &number.to_be_bytes(),
        &[7; 400],
    ]
    .concat()
}

/// Changes or deletes about one key in `one_in`. Errors are those of damage.
fn churn(store: &Driven, rng: &mut fastrand::Rng, one_in: u8) {
    let mut rng = rng.fork();
    let _ = store.write(FIRST, move |transaction| {
        for number in 0..KEYS {
            if rng.u8(..one_in) > 0 {
                continue;
            }
            match rng.u8(..30) {
                0 => transaction.put(&key(number), &[rng.u8(..); 5000]),
                1..6 => transaction.delete(&key(number)),
                len => transaction.put(&key(number), &vec![rng.u8(..); len.into()]),
            }
        }
        Ok::<_, ReadError>(())
    });
    let _ = store.checkpoint();
}

fn wait_for_scrubs(store: &Store, count: u64, mut meanwhile: impl FnMut()) {
    let began = Instant::now();
    while store.stats(FIRST).scrubs < count {
        assert!(began.elapsed() < Duration::from_secs(60));
        meanwhile();
    }
}

/// Returns whether the audit has found damage.
fn check_audit(dir: &Path, expected: &Entries) -> bool {
    let store = Store::open_read_only(dir, true).unwrap();
    let mut audit = store.audit(FIRST).unwrap();
    let mut found = Entries::new();
    let mut defects = Vec::new();
    for space in 0..u8::MAX {
        let Ok(()) = audit.space::<std::convert::Infallible>(space, |met| {
            match met {
                Met::Entry { key, value } => drop(found.insert(key.into(), value.into())),
                Met::Damage(defect) => defects.push(defect),
            }
            Ok(())
        });
    }
    defects.extend(audit.finish());
    for key in expected.keys().chain(found.keys()) {
        let is_named = defects.iter().any(|defect| match &defect.lost {
            Lost::Nothing => false,
            Lost::Key(lost) => lost == key,
            Lost::Range { from, to } => (from..to).contains(&key),
            Lost::Unknown => true,
        });
        assert!(
            is_named || found.get(key) == expected.get(key),
            "{:?}",
            &key[..3]
        );
    }
    !defects.is_empty()
}

#[test]
fn whatever_a_flip_costs_is_named_and_lmdb_never_crashes_on_it() {
    let rounds = std::env::var("NUDRA_TABLE_FLIPS").map_or(100, |text| text.parse().unwrap());
    let sound = tempfile::tempdir().unwrap();
    let store = Driven::open(sound.path(), Options::default());
    let mut rng = fastrand::Rng::with_seed(1);
    [1, 3, 9, 9]
        .into_iter()
        .for_each(|one_in| churn(&store, &mut rng, one_in));
    let expected = store.all(FIRST);
    drop(store);
    let table = |dir: &Path| dir.join("shard-000/data.mdb");
    let intact = fs::read(table(sound.path())).unwrap();
    // Headers, offsets, page numbers and the ends of keys lie outside the long runs of one byte.
    let places =
        (4..intact.len()).filter(|&at| intact[at - 4..at].iter().any(|&byte| byte != intact[at]));
    let places = Vec::from_iter(places);

    for seed in 0..rounds {
        let mut rng = fastrand::Rng::with_seed(seed);
        let place = *rng.choice(&places).unwrap();
        let mut bytes = intact.clone();
        bytes[place] ^= 1 << rng.u8(..8);
        println!("{seed}: byte {} of page {}", place % 4096, place / 4096);
        let dir = copy_of(sound.path());
        fs::write(table(dir.path()), bytes).unwrap();
        let is_damaged = check_audit(dir.path(), &expected);
        if Store::open_read_only(dir.path(), false).is_err() {
            assert!(is_damaged);
            continue;
        }
        let store = Driven::open(dir.path(), Options::default());
        wait_for_scrubs(&store, 1, || std::thread::sleep(Duration::from_millis(1)));
        assert_eq!(store.stats(FIRST).is_damaged, is_damaged);
        let snapshot = store.snapshot(FIRST).unwrap();
        for key in (0..KEYS).map(key) {
            let found = snapshot.get(&key);
            let is_right = found == Ok(expected.get(&key).map(Vec::as_slice));
            assert!(is_right || is_damaged && found.is_err(), "{:?}", &key[..3]);
        }
        drop(snapshot);
        [4, 2]
            .into_iter()
            .for_each(|one_in| churn(&store, &mut rng, one_in));
        assert!(is_damaged || store.audit(FIRST).unwrap().finish().is_empty());
    }
}

#[test]
fn a_scrub_that_checkpoints_interrupt_finds_nothing_in_a_sound_table() {
    let dir = tempfile::tempdir().unwrap();
    // With this many shards a step of the scrub reads a few pages.
    let store = Driven::open(dir.path(), small(48));
    let mut rng = fastrand::Rng::with_seed(1);
    wait_for_scrubs(&store, 2, || churn(&store, &mut rng, 3));
    assert!(!store.stats(FIRST).is_damaged);
}
