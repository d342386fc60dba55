//! Three nodes in one process against a single node: durable updates, then read barriers.
//!
//! `cargo bench -p nudra-storage --bench cluster -- DIR SHARDS`

use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use nudra_storage::{ClusterOptions, Options, OwnerThread, Read, ReadError, ShardOwner, Store};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUND: Duration = Duration::from_secs(2);

fn open(dir: &Path, shards: usize, cluster: Option<ClusterOptions>) -> (Vec<OwnerThread>, Store) {
    let options = Options {
        shards: Some(shards),
        cluster,
        ..Options::default()
    };
    let (store, owners) = Store::open(dir, options).unwrap();
    (owners.into_iter().map(ShardOwner::spawn).collect(), store)
}

fn update(store: &Store, keys: u64, done: Sender<bool>) {
    let key = fastrand::u64(..keys).to_be_bytes();
    store.submit(
        store.shard_of(&key),
        move |transaction| {
            let count = transaction.get(&key)?.map_or(0, |value| value[0]);
            transaction.put(&key, &[count.wrapping_add(1); 230]);
            Ok::<_, ReadError>(())
        },
        move |outcome| done.send(outcome.is_ok()).unwrap(),
    );
}

/// Keeps `in_flight` requests going, on random nodes.
fn measure(name: &str, stores: &[Store], in_flight: usize, request: impl Fn(&Store, Sender<bool>)) {
    let (done, outcomes) = mpsc::channel();
    let start_one = || request(&stores[fastrand::usize(..stores.len())], done.clone());
    let started = Instant::now();
    let mut counts = [0, 0];
    (0..in_flight).for_each(|_| start_one());
    while started.elapsed() < ROUND {
        counts[usize::from(outcomes.recv().unwrap())] += 1;
        start_one();
    }
    outcomes.iter().take(in_flight).for_each(drop);
    let rate = f64::from(counts[1]) / ROUND.as_secs_f64();
    println!(
        "  {name}, {in_flight} in flight: {rate:.0}/s, {} failed",
        counts[0]
    );
}

fn measure_updates(stores: &[Store]) {
    for (keys, in_flight) in [(1_000_000, 256), (1_000_000, 1), (10, 256)] {
        let name = format!("updates of {keys} keys");
        measure(&name, stores, in_flight, |store, done| {
            update(store, keys, done)
        });
    }
}

fn main() {
    let arguments: Vec<_> = std::env::args()
        .filter(|argument| argument != "--bench")
        .collect();
    let [_, dir, shards] = &arguments[..] else {
        return eprintln!("arguments: DIR SHARDS");
    };
    let dir = tempfile::tempdir_in(dir).unwrap();
    let shards = shards.parse().unwrap();
    println!("one node");
    let (owners, single) = open(&dir.path().join("single"), shards, None);
    measure_updates(&[single]);
    drop(owners);

    println!("three nodes");
    let peers = [1, 2, 3].map(|id| (id, format!("127.0.0.1:1770{id}")));
    let start = |id: u64| {
        let cluster = ClusterOptions::new(id, peers.clone().into());
        open(&dir.path().join(id.to_string()), shards, Some(cluster))
    };
    let (_owners, stores): (Vec<_>, Vec<_>) = (1..=3).map(start).unzip();
    // Time to found the cluster and spread the leaders.
    std::thread::sleep(Duration::from_secs(3));
    measure_updates(&stores);
    for in_flight in [256, 1] {
        measure("read barriers", &stores, in_flight, |store, done| {
            store.read_barrier(move |outcome| done.send(outcome.is_ok()).unwrap());
        });
    }
}
