//! Reads and writes on any node.

use std::collections::BTreeSet;

use nudra_storage::{Read, ReadError, WriteError};

use super::nodes::{Nodes, barrier, barrier_on, counter_in, eventually, fill, increment};
use crate::support::FIRST;

#[test]
fn leaders_spread_and_a_write_on_one_node_is_read_on_the_next() {
    let nodes = Nodes::three();
    eventually("one shard for each leader", || {
        BTreeSet::from_iter(nodes[1].shards().map(|shard| nodes.leader_of(shard))).len() == 3
    });
    let mut checked = 0;
    for round in 0..30 {
        let writer = &nodes[round % 3 + 1];
        let reader = &nodes[(round + 1) % 3 + 1];
        if let Ok(count) = increment(writer, FIRST) {
            assert!(counter_in(&writer.snapshot(FIRST).unwrap()) >= count);
            let passed = match round % 2 {
                0 => barrier(reader),
                _ => barrier_on(reader, FIRST),
            };
            if passed.is_ok() {
                assert!(counter_in(&reader.snapshot(FIRST).unwrap()) >= count);
                checked += 1;
            }
        }
    }
    assert!(checked > 20);
    // Larger than a batch, and than what one message to a follower usually holds.
    fill(&nodes[2], 1, 1, 1100 << 10);
    assert_eq!(nodes.converge(), 5);
}

#[test]
fn scans_on_all_nodes_at_once_hand_out_each_number_once() {
    let nodes = Nodes::three();
    let take_next = |store: &nudra_storage::Store| {
        store.write(FIRST, |transaction| {
            let number = transaction.prefix(b"n").count() as u16;
            transaction.put(&[&b"n"[..], &number.to_be_bytes()].concat(), b"");
            Ok::<_, ReadError>(number)
        })
    };
    let take_some = |store| {
        let mut taken = Vec::new();
        eventually("progress on a contended range", || {
            match take_next(store) {
                Ok(number) => taken.push(number.unwrap()),
                Err(WriteError::Unavailable | WriteError::OutcomeUnknown) => {}
                Err(error) => panic!("{error}"),
            }
            taken.len() == 20
        });
        taken
    };
    let taken: Vec<_> = std::thread::scope(|scope| {
        let stores = nodes.running.values().cycle().take(9);
        let threads = Vec::from_iter(stores.map(|store| scope.spawn(|| take_some(store))));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    assert_eq!(BTreeSet::from_iter(&taken).len(), 180);
    assert!(nodes.converge() >= 180);
}

#[test]
fn follower_gets_its_turn_at_a_key_that_the_leader_writes_without_pause() {
    let nodes = Nodes::three();
    eventually("the usual leader", || nodes.leader_of(FIRST) == 1);
    let stop = std::sync::atomic::AtomicBool::new(false);
    let is_stopped = || stop.load(std::sync::atomic::Ordering::Relaxed);
    let outcomes = std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                while !is_stopped() {
                    let _ = increment(&nodes[1], FIRST);
                }
            });
        }
        let outcomes = Vec::from_iter((0..15).map(|_| increment(&nodes[2], FIRST)));
        stop.store(true, std::sync::atomic::Ordering::Relaxed);
        outcomes
    });
    assert!(outcomes.iter().flatten().count() >= 12, "{outcomes:?}");
}
