//! The Prometheus text format.

use std::fmt::{Display, Write};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use nudra_storage::{Cluster, RaftRole, Read, ShardStats, ShardStatus};

use super::Probes;
use crate::base::contract::{NfType, contract};
use crate::base::data::{Key, Space};
use crate::base::node::Node;
use crate::base::node::metrics::{
    LATENCY_BUCKETS, Latency, NotificationFate, STATUSES, THREADS, ThreadCounters,
};
use crate::operator::backup;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Counting walks every authentication subscription, so a count is reused for a hundred times
/// as long as it took.
struct SubscriberCount(Mutex<Option<(usize, Instant)>>);

static SUBSCRIBERS: SubscriberCount = SubscriberCount(Mutex::new(None));

impl SubscriberCount {
    fn get(&self, node: &Node) -> usize {
        const REUSE_PER_WALK_TIME: u32 = 100;
        const ALWAYS_FRESH: Duration = Duration::from_millis(5);
        let mut cached = self
            .0
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        if let Some((count, _)) = cached.filter(|(_, until)| Instant::now() < *until) {
            return count;
        }
        let started = Instant::now();
        let store = &node.data.store;
        let snapshots = store
            .shards()
            .filter_map(|shard| store.snapshot(shard).ok());
        let count = snapshots
            .map(|snapshot| snapshot.prefix(&Key::new(Space::AUTHENTICATION)).count())
            .sum();
        let reuse = started.elapsed().saturating_sub(ALWAYS_FRESH) * REUSE_PER_WALK_TIME;
        *cached = Some((count, Instant::now() + reuse));
        count
    }
}

/// One metric's samples.
pub struct Family<'t> {
    text: &'t mut String,
    name: &'static str,
}

impl<'t> Family<'t> {
    pub fn new(text: &'t mut String, name: &'static str, kind: &str, help: &str) -> Self {
        writeln!(
            text,
            "# HELP nudra_{name} {help}\n# TYPE nudra_{name} {kind}"
        )
        .ok();
        Self { text, name }
    }

    pub fn sample(&mut self, labels: &str, value: impl Display) {
        self.series("", labels, value);
    }

    fn series(&mut self, suffix: &str, labels: &str, value: impl Display) {
        let (open, close) = if labels.is_empty() {
            ("", "")
        } else {
            ("{", "}")
        };
        writeln!(
            self.text,
            "nudra_{}{suffix}{open}{labels}{close} {value}",
            self.name
        )
        .ok();
    }

    /// `counts` has one more bucket than `bounds`, and is not cumulative.
    fn histogram(&mut self, labels: &str, bounds: &[Duration], counts: &[u64], sum: Duration) {
        let mut total = 0;
        for (index, count) in counts.iter().enumerate() {
            total += count;
            let bound = bounds
                .get(index)
                .map_or("+Inf".into(), |bound| bound.as_secs_f64().to_string());
            self.series("_bucket", &format!(r#"{labels},le="{bound}""#), total);
        }
        self.series("_sum", labels, sum.as_secs_f64());
        self.series("_count", labels, total);
    }
}

/// It reads the store, so call it from a thread that may block.
pub fn render(probes: &Probes) -> String {
    let mut text = String::new();
    process(&mut text, probes);
    let Ok(node) = probes.node() else {
        return text;
    };
    registration(&mut text, node);
    let help = "When the last backup of this data directory was complete, or 0.";
    let last_backup = backup::last_time(node.data.store.dir()).map_or(0, unix_seconds);
    Family::new(&mut text, "last_backup_timestamp_seconds", "gauge", help).sample("", last_backup);
    let threads = THREADS
        .lock()
        .expect("nothing panics under this lock")
        .clone();
    requests(&mut text, &threads);
    latencies(&mut text, &threads);
    super::security_metrics::render(&mut text, node);
    shards(&mut text, node);
    if let Some(cluster) = node.data.store.cluster() {
        replication(&mut text, cluster);
    }
    let metrics = &node.metrics;
    let help =
        "Notifications delivered, retried, or dropped: refused, or past the age or size bound.";
    let mut family = Family::new(&mut text, "notifications_total", "counter", help);
    for fate in NotificationFate::ALL {
        let count = metrics.notifications[fate as usize].load(Relaxed);
        family.sample(&format!(r#"outcome="{}""#, fate.label()), count);
    }
    let network = metrics.network.get();
    for (name, help, value) in [
        (
            "notification_backlog",
            "Notifications stored and not yet delivered.",
            metrics.notification_backlog.load(Relaxed),
        ),
        (
            "notification_queue_depth",
            "Outbox queues that wait for the notification worker.",
            node.data.ready_queues.depth(),
        ),
        (
            "slow_queue_depth",
            "Long requests that wait for a thread.",
            node.pool.depth(),
        ),
        (
            "subscribers",
            "Subscribers with an authentication subscription.",
            SUBSCRIBERS.get(node),
        ),
        (
            "connections",
            "Open SBI connections.",
            network.map_or(0, |stats| stats.connections()),
        ),
        (
            "buffered_bytes",
            "Bytes buffered for SBI connections.",
            network.map_or(0, |stats| stats.buffered_bytes()),
        ),
    ] {
        Family::new(&mut text, name, "gauge", help).sample("", value);
    }
    text
}

pub(super) fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}

/// What is known before the store is open.
fn process(text: &mut String, probes: &Probes) {
    let version = concat!("version=\"", env!("CARGO_PKG_VERSION"), "\"");
    Family::new(
        text,
        "build_info",
        "gauge",
        "1, with the version as a label.",
    )
    .sample(version, 1);
    Family::new(
        text,
        "start_time_seconds",
        "gauge",
        "When the process started.",
    )
    .sample("", unix_seconds(probes.start_time));
    Family::new(text, "ready", "gauge", "1 while /readyz answers 200.")
        .sample("", u8::from(probes.check_readiness().is_ok()));
    let help = "Resident memory: the heap, and mapped files, which the kernel can take back.";
    let mut family = Family::new(text, "memory_bytes", "gauge", help);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    for (kind, field) in [("heap", "RssAnon:"), ("mapped", "RssFile:")] {
        let value = status.lines().find_map(|line| line.strip_prefix(field));
        let kibibytes =
            value.and_then(|value| value.split_whitespace().next()?.parse::<u64>().ok());
        if let Some(kibibytes) = kibibytes {
            family.sample(&format!(r#"kind="{kind}""#), kibibytes << 10);
        }
    }
}

fn registration(text: &mut String, node: &Node) {
    if node.settings.nrf.nrf.is_none() {
        return;
    }
    let help = "1 while the NRF has accepted the last registration or heartbeat.";
    let mut family = Family::new(text, "nrf_registered", "gauge", help);
    for nf_type in NfType::ALL {
        let is_registered = node.metrics.is_registered[nf_type as usize].load(Relaxed);
        let labels = format!(r#"nf_type="{}""#, nf_type.as_str());
        family.sample(&labels, u8::from(is_registered));
    }
}

fn requests(text: &mut String, threads: &[&ThreadCounters]) {
    let mut family = Family::new(text, "requests_total", "counter", "SBI requests answered.");
    let mut rows: Vec<_> = contract()
        .operations()
        .map(|operation| (operation.index, &*operation.name))
        .collect();
    rows.push((rows.len(), "none"));
    for (row, operation) in rows {
        for (column, status) in STATUSES.iter().enumerate() {
            let count: u64 = threads
                .iter()
                .map(|thread| thread.requests[row][column].get())
                .sum();
            if count > 0 {
                family.sample(
                    &format!(r#"operation="{operation}",status="{status}""#),
                    count,
                );
            }
        }
    }
}

fn latencies(text: &mut String, threads: &[&ThreadCounters]) {
    let help =
        "From reading a request to answering it: at once, or deferred to a commit or a long scan.";
    let mut family = Family::new(text, "request_duration_seconds", "histogram", help);
    let bounds: Vec<_> = (0..LATENCY_BUCKETS - 1)
        .map(|n| Duration::from_micros(1 << n))
        .collect();
    for (latency, label) in [
        (Latency::Immediate, "immediate"),
        (Latency::Deferred, "deferred"),
    ] {
        let histograms = || {
            threads
                .iter()
                .map(|thread| &thread.latencies[latency as usize])
        };
        let counts: [u64; LATENCY_BUCKETS] = std::array::from_fn(|bucket| {
            histograms()
                .map(|histogram| histogram.buckets[bucket].get())
                .sum()
        });
        let sum = Duration::from_micros(
            histograms()
                .map(|histogram| histogram.sum_micros.get())
                .sum(),
        );
        family.histogram(&format!(r#"answer="{label}""#), &bounds, &counts, sum);
    }
}

fn shards(text: &mut String, node: &Node) {
    type Gauge = (&'static str, &'static str, fn(&ShardStats) -> u64);
    const GAUGES: [Gauge; 5] = [
        (
            "overlay_bytes",
            "Heap held by changes that wait for a checkpoint.",
            |stats| stats.overlay_bytes,
        ),
        ("log_bytes", "Size of the commit log.", |stats| {
            stats.log_bytes
        }),
        ("disk_bytes", "Size of all the shard's files.", |stats| {
            stats.disk_bytes
        }),
        (
            "writes_failing",
            "1 while the disk refuses writes.",
            |stats| stats.writes_failing.into(),
        ),
        (
            "damaged",
            "1 once damage has been found in the shard's data file.",
            |stats| stats.is_damaged.into(),
        ),
    ];
    let store = &node.data.store;
    let label = |shard: nudra_storage::ShardId| format!(r#"shard="{}""#, shard.index());
    let shards: Vec<_> = store
        .shards()
        .map(|shard| (label(shard), store.stats(shard)))
        .collect();
    for (name, help, value) in GAUGES {
        let mut family = Family::new(text, name, "gauge", help);
        shards
            .iter()
            .for_each(|(labels, stats)| family.sample(labels, value(stats)));
    }
    let help = "Complete passes of the scrub over the shard's data file.";
    let mut family = Family::new(text, "scrubs_total", "counter", help);
    for (labels, stats) in &shards {
        family.sample(labels, stats.scrubs);
    }
    let mut family = Family::new(
        text,
        "write_queue_depth",
        "gauge",
        "Writes queued or not yet durable.",
    );
    store
        .shards()
        .for_each(|shard| family.sample(&label(shard), store.backlog(shard)));
    type Timing = (
        &'static str,
        &'static str,
        fn(&ShardStats) -> &nudra_storage::Histogram,
    );
    const TIMINGS: [Timing; 2] = [
        (
            "commit_duration_seconds",
            "Appending a batch to the log and syncing it.",
            |stats| &stats.commit_time,
        ),
        (
            "checkpoint_duration_seconds",
            "Writing the overlay to LMDB.",
            |stats| &stats.checkpoint_time,
        ),
    ];
    for (name, help, histogram) in TIMINGS {
        let mut family = Family::new(text, name, "histogram", help);
        for (labels, stats) in &shards {
            let histogram = histogram(stats);
            family.histogram(
                labels,
                &nudra_storage::Histogram::BOUNDS,
                &histogram.counts,
                histogram.sum,
            );
        }
    }
}

fn replication(text: &mut String, cluster: &Cluster) {
    let status = cluster.status();
    let label = |shard: &ShardStatus| format!(r#"shard="{}""#, shard.shard.index());
    let mut family = Family::new(
        text,
        "raft_role",
        "gauge",
        "1 for this node's role in the shard.",
    );
    for shard in &status.shards {
        use RaftRole::*;
        for role in [Leader, Follower, Candidate, Learner, Stopped] {
            let labels = format!(r#"{},role="{role:?}""#, label(shard)).to_lowercase();
            family.sample(&labels, u8::from(role == shard.role));
        }
    }
    let mut family = Family::new(text, "raft_term", "gauge", "The shard's term on this node.");
    status
        .shards
        .iter()
        .for_each(|shard| family.sample(&label(shard), shard.term));
    let help = "Entries that the furthest node has applied and this one has not.";
    let mut family = Family::new(text, "raft_lag", "gauge", help);
    status
        .shards
        .iter()
        .for_each(|shard| family.sample(&label(shard), shard.lag));
    let mut family = Family::new(
        text,
        "raft_node_reachable",
        "gauge",
        "1 while this node reaches that one.",
    );
    for node in &status.nodes {
        family.sample(
            &format!(r#"node="{}""#, node.id),
            u8::from(node.is_reachable),
        );
    }
    let own = status.nodes.iter().find(|node| node.id == status.node_id);
    let findings = [
        own.and_then(|node| node.impairment.clone()),
        cluster.check_ready().err(),
    ];
    let help = "1 for what keeps this node from leading, and for what keeps it from being ready.";
    let mut family = Family::new(text, "cluster_symptom", "gauge", help);
    for (symptom, name) in nudra_storage::Symptom::NAMES {
        let mut findings = findings.iter().flatten();
        let is_present = findings.any(|finding| finding.symptom == *symptom);
        family.sample(&format!(r#"symptom="{name}""#), u8::from(is_present));
    }
}
