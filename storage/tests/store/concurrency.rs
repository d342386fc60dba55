//! Readers beside writers and checkpoints.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use nudra_storage::{Read, ShardId};

use crate::support::{Driven, FIRST, collect, small};

const KEYS: u8 = 24;

fn round_in(value: &[u8]) -> u64 {
    u64::from_le_bytes(value[..8].try_into().unwrap())
}

/// Each round rewrites all keys, in several spaces, and moves one marker.
fn write_round(store: &Driven, round: u64) {
    store.run(FIRST, move |transaction| {
        let value = round.to_le_bytes().repeat(50);
        (0..KEYS).for_each(|key| transaction.put(&[key % 3, key], &value));
        transaction.delete(&[&[9][..], &round.wrapping_sub(1).to_be_bytes()].concat());
        transaction.put(&[&[9][..], &round.to_be_bytes()].concat(), &value);
    });
}

#[test]
fn readers_see_whole_commits_and_never_go_back() {
    let dir = tempfile::tempdir().unwrap();
    let store = Driven::open(dir.path(), small(1));
    let acknowledged = AtomicU64::new(0);
    let finished = AtomicBool::new(false);
    write_round(&store, 0);
    let oldest = store.snapshot(FIRST).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                let mut last_seen = 0;
                while !finished.load(SeqCst) {
                    let floor = acknowledged.load(SeqCst).max(last_seen);
                    let snapshot = store.snapshot(FIRST).unwrap();
                    last_seen = round_in(snapshot.get(&[0, 0]).unwrap().unwrap());
                    assert!(last_seen >= floor);
                    std::thread::yield_now();
                    let entries = collect(snapshot.prefix(&[]));
                    assert_eq!(entries.len(), usize::from(KEYS) + 1);
                    assert!(
                        entries
                            .iter()
                            .all(|(_, value)| round_in(value) == last_seen)
                    );
                }
            });
        }
        for round in 1..200 {
            write_round(&store, round);
            acknowledged.store(round, SeqCst);
        }
        finished.store(true, SeqCst);
    });
    assert!(store.stats(FIRST).checkpoint_time.count() > 10);
    let entries = collect(oldest.prefix(&[]));
    assert!(entries.len() > 1 && entries.iter().all(|(_, value)| round_in(value) == 0));
}

#[test]
fn increments_from_many_threads_are_all_counted_on_both_shards() {
    let dir = tempfile::tempdir().unwrap();
    let store = Driven::open(dir.path(), small(2));
    std::thread::scope(|scope| {
        for thread in 0..6 {
            let store = &store;
            let here = ShardId(thread % 2);
            let there = ShardId(1 - thread % 2);
            scope.spawn(move || {
                for _ in 0..40 {
                    store.run(here, move |transaction| {
                        let count = transaction.get(b"count").unwrap().map_or(0, round_in) + 1;
                        transaction.put(b"count", &count.to_le_bytes());
                        transaction.put_on(there, b"mirror", &count.to_le_bytes());
                    });
                }
            });
        }
    });
    for shard in store.shards() {
        let counts: Vec<_> = store
            .all(shard)
            .values()
            .map(|value| round_in(value))
            .collect();
        assert_eq!(counts, [120, 120]);
    }
}
