//! Starts and stops nodes, and cuts the links between them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read as _, Write as _};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use nudra_storage::{ClusterOptions, Options, Read, ReadError, ShardId, Store, WriteError};

use crate::support::{Driven, small};

pub const SHARDS: usize = 3;

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn barrier(store: &Store) -> Result<(), WriteError> {
    let (done, passed) = mpsc::channel();
    store.read_barrier(move |outcome| done.send(outcome).unwrap());
    passed.recv().unwrap()
}

pub fn barrier_on(store: &Store, shard: ShardId) -> Result<(), WriteError> {
    let (done, passed) = mpsc::channel();
    store.read_barrier_on(shard, move |outcome| done.send(outcome).unwrap());
    passed.recv().unwrap()
}

pub fn counter_in(reader: &dyn Read) -> u64 {
    let value = reader.get(b"counter").unwrap();
    value.map_or(0, |value| u64::from_le_bytes(value.try_into().unwrap()))
}

/// Adds one to a shard's counter, mirrors it on the next shard, and returns it.
pub fn increment(store: &Store, shard: ShardId) -> Result<u64, WriteError> {
    let next = ShardId((shard.0 + 1) % SHARDS as u16);
    let outcome = store.write(shard, move |transaction| {
        let count = counter_in(transaction) + 1;
        transaction.put(b"counter", &count.to_le_bytes());
        transaction.put_on(next, b"mirror", &count.to_le_bytes());
        Ok::<_, ReadError>(count)
    });
    outcome.map(Result::unwrap)
}

/// Writes `count` entries to every shard, repeating what a busy machine makes fail.
pub fn fill(store: &Store, space: u8, count: u16, value_bytes: usize) {
    for shard in store.shards() {
        eventually("a write", || {
            let outcome = store.write(shard, move |transaction| {
                for [high, low] in (0..count).map(u16::to_be_bytes) {
                    transaction.put(&[space, high, low], &vec![low; value_bytes]);
                }
                Ok::<_, ()>(())
            });
            outcome.is_ok()
        });
    }
}

pub struct Nodes {
    pub running: BTreeMap<u64, Driven>,
    root: tempfile::TempDir,
    /// A loopback network of this cluster's own, so that fixed ports never collide.
    network: String,
    /// Nodes whose links drop everything.
    isolated: Arc<Mutex<BTreeSet<u64>>>,
    /// The address at which the first node reaches the second.
    links: BTreeMap<(u64, u64), String>,
}

impl Nodes {
    pub fn new() -> Self {
        let filter = tracing_subscriber::EnvFilter::from_default_env();
        let _ = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_test_writer()
            .try_init();
        let mut nodes = Self {
            running: BTreeMap::new(),
            root: tempfile::tempdir().unwrap(),
            network: format!("127.{}.{}", fastrand::u8(1..), fastrand::u8(..)),
            isolated: Arc::default(),
            links: BTreeMap::new(),
        };
        for (from, to) in [(1, 2), (1, 3), (2, 1), (2, 3), (3, 1), (3, 2)] {
            let address = nodes.start_link(from, to);
            nodes.links.insert((from, to), address);
        }
        nodes
    }

    /// Three voters that are ready.
    pub fn three() -> Self {
        let mut nodes = Self::new();
        (1..=3).for_each(|id| nodes.start(id));
        nodes.wait_until_settled();
        nodes
    }

    pub fn dir(&self, id: u64) -> PathBuf {
        self.root.path().join(id.to_string())
    }

    pub fn address(&self, id: u64) -> String {
        format!("{}.{id}:17000", self.network)
    }

    pub fn options(&self, id: u64) -> Options {
        let address = |to| {
            self.links
                .get(&(id, to))
                .cloned()
                .unwrap_or_else(|| self.address(to))
        };
        let peers = [1, 2, 3, id].map(|to| (to, address(to)));
        let mut cluster = ClusterOptions::new(id, peers.into());
        cluster.retained_log_bytes = 300 << 10;
        Options {
            cluster: Some(cluster),
            ..small(SHARDS)
        }
    }

    pub fn start(&mut self, id: u64) {
        self.start_with(id, self.options(id));
    }

    pub fn start_with(&mut self, id: u64, options: Options) {
        self.running
            .insert(id, Driven::open(&self.dir(id), options));
    }

    pub fn stop(&mut self, id: u64) {
        self.running.remove(&id);
    }

    pub fn isolate(&self, ids: &[u64]) {
        *self.isolated.lock().unwrap() = ids.iter().copied().collect();
    }

    /// Waits until all running nodes are ready, and see every node in its role.
    pub fn wait_until_settled(&self) {
        eventually("a settled cluster", || {
            self.running.values().all(|store| {
                let cluster = store.cluster().unwrap();
                cluster.is_ready() && cluster.status().nodes.iter().all(|node| node.is_settled)
            })
        });
    }

    pub fn leader_of(&self, shard: ShardId) -> u64 {
        let mut leader = None;
        eventually("a leader", || {
            leader = self
                .running
                .iter()
                .find(|(_, store)| store.is_leader(shard));
            leader.is_some()
        });
        *leader.unwrap().0
    }

    /// Waits until all running nodes hold the same data, and returns how many entries that is.
    pub fn converge(&self) -> usize {
        let contents = |store: &Driven| {
            barrier(store).ok()?;
            Some(Vec::from_iter(store.shards().map(|shard| store.all(shard))))
        };
        let mut count = 0;
        eventually("equal copies", || {
            let copies: Option<Vec<_>> = self.running.values().map(contents).collect();
            copies.is_some_and(|copies| {
                count = copies[0].iter().map(BTreeMap::len).sum();
                copies.iter().all(|copy| *copy == copies[0])
            })
        });
        count
    }

    fn start_link(&self, from: u64, to: u64) -> String {
        let listener = TcpListener::bind(format!("{}.{to}:0", self.network)).unwrap();
        let address = listener.local_addr().unwrap();
        let target = self.address(to);
        let isolated = Arc::downgrade(&self.isolated);
        let is_cut = move || {
            let isolated = isolated.upgrade();
            isolated.is_none_or(|set| [from, to].iter().any(|id| set.lock().unwrap().contains(id)))
        };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                if let Ok(far) = TcpStream::connect(&target) {
                    pump(
                        near.try_clone().unwrap(),
                        far.try_clone().unwrap(),
                        is_cut.clone(),
                    );
                    pump(far, near, is_cut.clone());
                }
            }
        });
        address.to_string()
    }
}

impl std::ops::Index<u64> for Nodes {
    type Output = Driven;

    fn index(&self, id: u64) -> &Driven {
        &self.running[&id]
    }
}

/// Copies bytes one way. Once cut, it swallows them in silence, as a partition does.
fn pump(mut from: TcpStream, mut to: TcpStream, is_cut: impl Fn() -> bool + Send + 'static) {
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        let mut was_cut = false;
        to.set_nodelay(true).unwrap();
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            was_cut |= is_cut();
            if !was_cut && to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
