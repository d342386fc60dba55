//! Partitions and restarts.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nudra_storage::{Options, Read, ShardId, Store, WriteError, verify};

use super::nodes::{Nodes, barrier, counter_in, eventually, fill, increment};
use crate::support::{Driven, FIRST};

/// What clients were told about one counter.
#[derive(Default)]
struct History {
    acknowledged: BTreeSet<u64>,
    unknown: u64,
    faults: Vec<String>,
}

impl History {
    /// One write and one read, each checked against what was acknowledged before it began.
    fn exercise(history: &Mutex<Self>, store: &Store) {
        let floor = || {
            history
                .lock()
                .unwrap()
                .acknowledged
                .last()
                .copied()
                .unwrap_or(0)
        };
        let before = floor();
        let outcome = increment(store, FIRST);
        let mut told = history.lock().unwrap();
        match outcome {
            Ok(count) if count > before && told.acknowledged.insert(count) => {}
            Err(WriteError::OutcomeUnknown) => told.unknown += 1,
            Err(WriteError::Unavailable) => {}
            other => told
                .faults
                .push(format!("a write after {before} gave {other:?}")),
        }
        drop(told);
        let before = floor();
        if barrier(store).is_ok() && counter_in(&store.snapshot(FIRST).unwrap()) < before {
            history
                .lock()
                .unwrap()
                .faults
                .push(format!("a read missed {before}"));
        }
    }
}

#[test]
fn counter_stays_exact_while_leaders_are_cut_off() {
    let nodes = Nodes::three();
    let history = Mutex::new(History::default());
    let stop = AtomicBool::new(false);
    let rounds = std::env::var("NUDRA_PARTITIONS").map_or(3, |count| count.parse().unwrap());
    let see_progress = || {
        let count = || history.lock().unwrap().acknowledged.len();
        let before = count();
        eventually("more writes", || count() > before + 20);
    };
    std::thread::scope(|scope| {
        for store in nodes.running.values().cycle().take(6) {
            scope.spawn(|| {
                while !stop.load(Relaxed) {
                    History::exercise(&history, store);
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
            });
        }
        let disturb = scope.spawn(|| {
            for round in 0..rounds {
                see_progress();
                // The source of the intents, and their target in turn.
                let victim = nodes.leader_of(ShardId(round % 2));
                nodes.isolate(&[victim]);
                eventually("the victim gives up", || {
                    !nodes[victim].cluster().unwrap().is_ready() && !nodes[victim].is_leader(FIRST)
                });
                assert!(matches!(
                    barrier(&nodes[victim]),
                    Err(WriteError::Unavailable)
                ));
                see_progress();
                nodes.isolate(&[]);
                nodes.wait_until_settled();
            }
        });
        let disturbed = disturb.join();
        stop.store(true, Relaxed);
        disturbed.unwrap();
    });

    let history = history.into_inner().unwrap();
    assert_eq!(history.faults, [""; 0]);
    eventually("the last intent", || {
        nodes.converge();
        let count = counter_in(&nodes[1].snapshot(FIRST).unwrap()).to_le_bytes();
        nodes[1].snapshot(ShardId(1)).unwrap().get(b"mirror") == Ok(Some(&count))
    });
    let count = counter_in(&nodes[1].snapshot(FIRST).unwrap());
    assert!(count >= *history.acknowledged.last().unwrap());
    assert!(count <= history.acknowledged.len() as u64 + history.unknown);
}

#[test]
fn nodes_restart_one_by_one_and_all_together() {
    let mut nodes = Nodes::three();
    for id in 1..=3 {
        nodes.stop(id);
        // The first catches up from the log; the others are away for longer than it is kept.
        for round in 0..[1, 8, 8][id as usize - 1] {
            fill(&nodes[id % 3 + 1], id as u8, 20 + round, 2000);
        }
        nodes.start(id);
        nodes.wait_until_settled();
    }
    let count = nodes.converge();
    assert_eq!(count, 3 * (20 + 27 + 27));
    nodes.running.clear();

    assert!(
        verify(&nodes.dir(2))
            .unwrap()
            .iter()
            .all(|report| report.damage.is_empty())
    );
    assert!(Store::open(&nodes.dir(2), Options::default()).is_err());
    let offline = Driven::open(
        &nodes.dir(2),
        Options {
            create: false,
            ..Options::default()
        },
    );
    assert_eq!(offline.all(FIRST).len(), count / 3);
    assert!(matches!(increment(&offline, FIRST), Err(WriteError::Io(_))));
    drop(offline);

    nodes.start(2);
    assert!(nodes[2].is_format_2_allowed());
    assert_eq!(nodes[2].all(FIRST).len(), count / 3);
    eventually("a refusal", || {
        matches!(increment(&nodes[2], FIRST), Err(WriteError::Unavailable))
    });
    nodes.start(3);
    fill(&nodes[2], 9, 1, 1);
    assert_eq!(nodes.converge(), count + 3);
}

#[test]
fn log_shrinks_once_every_node_has_it() {
    let nodes = Nodes::three();
    (0..10).for_each(|round| fill(&nodes[1], round, 20, 2000));
    for store in nodes.running.values() {
        eventually("an empty log", || {
            store.checkpoint().is_ok() && store.stats(FIRST).log_bytes < 20_000
        });
    }
}
