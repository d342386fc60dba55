//! The store by itself, on data shaped like subscribers.
//!
//! `cargo bench -p nudra-storage --bench engine -- DIR SUBSCRIBERS STEP...`, where a step is `load`,
//! `load-hot`, `get`, `update=SECONDS`, `paced=SECONDS`, `queue`, `checkpoint` or `kill`.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nudra_storage::{Options, Read, ReadError, ShardId, ShardOwner, Store, Transaction};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SHARD: ShardId = ShardId(0);
/// By key space. The first is the hot one.
const VALUE_BYTES: [usize; 9] = [230, 20, 20, 60, 120, 180, 300, 420, 900];
const IN_FLIGHT: usize = 256;
/// What the application spends on a request.
const APPLICATION_TIME: Duration = Duration::from_micros(4);

fn key(space: u8, subscriber: u64) -> [u8; 9] {
    let mut key = [space; 9];
    key[1..].copy_from_slice(&(1_010_000_000_000 + subscriber).to_be_bytes());
    key
}

struct Bench {
    owner: ShardOwner,
    store: Store,
    subscribers: u64,
    acknowledged: Arc<AtomicU64>,
}

impl Bench {
    fn submit(
        &self,
        job: impl FnMut(&mut Transaction<'_>) -> Result<(), ReadError> + Send + 'static,
    ) {
        let acknowledged = self.acknowledged.clone();
        self.store.submit(SHARD, job, move |outcome| {
            outcome.unwrap().unwrap();
            acknowledged.fetch_add(1, Relaxed);
        });
    }

    fn wait_for_backlog(&mut self, at_most: usize) {
        self.owner.poll();
        while self.store.backlog(SHARD) > at_most {
            std::thread::park();
            self.owner.poll();
        }
    }

    fn load(&mut self, spaces: u8) {
        let per_job = 1000 / u64::from(spaces);
        for first in (0..self.subscribers).step_by(per_job as usize) {
            let subscribers = first..self.subscribers.min(first + per_job);
            self.submit(move |transaction| {
                for subscriber in subscribers.clone() {
                    for (space, len) in (0..spaces).zip(VALUE_BYTES) {
                        transaction.put(&key(space, subscriber), &[7; 900][..len]);
                    }
                }
                Ok(())
            });
            self.wait_for_backlog(8);
        }
        self.wait_for_backlog(0);
    }

    fn random_keys<const N: usize>(&self) -> [[u8; 9]; N] {
        std::array::from_fn(|_| key(0, fastrand::u64(..self.subscribers)))
    }

    fn get(&self) {
        const BATCHES: u32 = 30_000;
        for method in ["get_many", "get", "prefetch and get", "get_many"] {
            let started = Instant::now();
            let mut sent = Vec::new();
            for _ in 0..BATCHES {
                let snapshot = self.store.snapshot(SHARD).unwrap();
                let keys = self.random_keys::<32>();
                sent.clear();
                let mut send = |value: Result<Option<&[u8]>, ReadError>| {
                    sent.extend_from_slice(value.unwrap().unwrap());
                    // Stands for the rest of a request, across which no look-up overlaps.
                    black_box((Instant::now(), &sent));
                };
                match method {
                    "get_many" => snapshot.get_many(&keys, send),
                    "get" => keys.iter().for_each(|key| send(snapshot.get(key))),
                    _ => {
                        snapshot.prefetch(&keys);
                        keys.iter().for_each(|key| send(snapshot.get(key)));
                    }
                }
            }
            println!("  {method}: {:?} a key", started.elapsed() / (BATCHES * 32));
        }
    }

    fn submit_updates<const N: usize>(&self) {
        let keys = self.random_keys::<N>();
        self.store.snapshot(SHARD).unwrap().prefetch(&keys);
        for key in keys {
            let started = Instant::now();
            while started.elapsed() < APPLICATION_TIME {}
            self.submit(move |transaction| {
                let mut value: [u8; 230] = transaction.get(&key)?.unwrap().try_into().unwrap();
                value[0] = value[0].wrapping_add(1);
                transaction.put(&key, &value);
                Ok(())
            });
        }
    }

    fn update(&mut self, duration: Duration) {
        let started = Instant::now();
        let before = self.acknowledged.load(Relaxed);
        while started.elapsed() < duration {
            self.submit_updates::<64>();
            self.wait_for_backlog(IN_FLIGHT - 64);
        }
        self.wait_for_backlog(0);
        let count = self.acknowledged.load(Relaxed) - before;
        println!(
            "  {:.0} updates/s",
            count as f64 / started.elapsed().as_secs_f64()
        );
    }

    /// Updates at a fixed rate, to see how late the other threads make this one.
    fn paced(&mut self, duration: Duration) {
        const INTERVAL: Duration = Duration::from_micros(200);
        let started = Instant::now();
        let mut delays = Vec::new();
        while started.elapsed() < duration {
            let due = started + INTERVAL * delays.len() as u32;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            delays.push(due.elapsed());
            self.submit_updates::<8>();
            self.owner.poll();
        }
        self.wait_for_backlog(0);
        delays.sort();
        let [p50, p99, p999] = [500, 990, 999].map(|share| delays[delays.len() * share / 1000]);
        println!("  late by p50 {p50:?}, p99 {p99:?}, p99.9 {p999:?}");
    }

    /// Puts at the back and takes from the front, with a short and with a long backlog.
    fn queue(&mut self) {
        const JOBS: u64 = 300_000;
        for (space, lag) in [(100, 16), (101, 100_000)] {
            let started = Instant::now();
            for item in 0..JOBS {
                self.submit(move |transaction| {
                    transaction.put(&key(space, item), &[1; 200]);
                    if item >= lag && item % 16 == 0 {
                        let front = transaction.prefix(&[space]).take(16);
                        let front = front.map(|entry| Ok(entry?.0.to_vec()));
                        for key in front.collect::<Result<Vec<_>, _>>()? {
                            transaction.delete(&key);
                        }
                    }
                    Ok(())
                });
                if item % 32 == 0 {
                    self.wait_for_backlog(IN_FLIGHT);
                }
            }
            self.wait_for_backlog(0);
            let rate = JOBS as f64 / started.elapsed().as_secs_f64();
            println!("  backlog {lag}: {rate:.0} items/s");
        }
    }

    fn report(&self, step: &str, elapsed: Duration) {
        let stats = self.store.stats(SHARD);
        let stored = self.subscribers * VALUE_BYTES.iter().sum::<usize>() as u64;
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let heap = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:"));
        println!(
            "{step}: {elapsed:.2?}; so far {} commits in {:.2?}, {} checkpoints in {:.2?}; disk {:.2}x; heap {}",
            stats.commits,
            stats.commit_time.sum,
            stats.checkpoint_time.count(),
            stats.checkpoint_time.sum,
            stats.disk_bytes as f64 / stored as f64,
            heap.unwrap().trim(),
        );
    }
}

fn main() {
    let arguments: Vec<_> = std::env::args()
        .filter(|argument| argument != "--bench")
        .collect();
    let [_, dir, subscribers, steps @ ..] = &arguments[..] else {
        return eprintln!("arguments: DIR SUBSCRIBERS STEP...");
    };
    let started = Instant::now();
    let (store, mut owners) = Store::open(Path::new(dir), Options::default()).unwrap();
    let mut bench = Bench {
        owner: owners.remove(0),
        store,
        subscribers: subscribers.parse().unwrap(),
        acknowledged: Arc::default(),
    };
    let main_thread = std::thread::current();
    bench.owner.set_waker(move || main_thread.unpark());
    bench.report("open", started.elapsed());
    for step in steps {
        let started = Instant::now();
        let (name, seconds) = step.split_once('=').unwrap_or((step, "10"));
        let duration = Duration::from_secs(seconds.parse().unwrap());
        match name {
            "load" => bench.load(VALUE_BYTES.len() as u8),
            "load-hot" => bench.load(1),
            "get" => bench.get(),
            "update" => bench.update(duration),
            "paced" => bench.paced(duration),
            "queue" => bench.queue(),
            "checkpoint" => bench.store.checkpoint().unwrap(),
            "kill" => std::process::exit(0),
            _ => panic!("unknown step {name}"),
        }
        bench.report(name, started.elapsed());
    }
}
