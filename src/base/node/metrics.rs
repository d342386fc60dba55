//! Counters for Prometheus. Each thread counts in memory of its own, so the hot path shares
//! nothing; a scrape adds them up.

use std::cell::OnceCell;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use crate::base::contract::{NfType, Operation, contract};

/// The statuses that nudra sends, commonest first. Any other counts as the last.
pub const STATUSES: [u16; 23] = [
    200, 204, 201, 404, 304, 307, 308, 400, 401, 403, 405, 406, 409, 412, 413, 414, 415, 422, 431,
    501, 503, 504, 500,
];
/// Bucket `n` of a latency histogram ends at 2^n microseconds; the last one has no end.
pub const LATENCY_BUCKETS: usize = 25;

#[derive(Clone, Copy)]
pub enum Latency {
    /// Answered on the worker that read the request.
    Immediate,
    /// Answered after a commit or a long scan.
    Deferred,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NotificationFate {
    Delivered,
    Retried,
    Refused,
    Expired,
    Overflowed,
}

impl NotificationFate {
    pub const ALL: [Self; 5] = [
        Self::Delivered,
        Self::Retried,
        Self::Refused,
        Self::Expired,
        Self::Overflowed,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Retried => "retried",
            Self::Refused => "refused",
            Self::Expired => "age",
            Self::Overflowed => "size",
        }
    }
}

/// Written by one thread only, so adding needs no atomic read-modify-write.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Histogram {
    pub buckets: [Counter; LATENCY_BUCKETS],
    pub sum_micros: Counter,
}

#[repr(align(128))]
pub struct ThreadCounters {
    /// By operation, then by status. The last row is for requests that name no operation.
    pub requests: Box<[[Counter; STATUSES.len()]]>,
    pub latencies: [Histogram; 2],
}

/// Threads that answer requests live as long as the process, and so do their counters.
pub static THREADS: Mutex<Vec<&'static ThreadCounters>> = Mutex::new(Vec::new());

fn with_own_counters(count: impl FnOnce(&ThreadCounters)) {
    thread_local! {
        static OWN: OnceCell<&'static ThreadCounters> = const { OnceCell::new() };
    }
    OWN.with(|own| {
        count(own.get_or_init(|| {
            let rows = contract().operations().count() + 1;
            let counters: &ThreadCounters = Box::leak(Box::new(ThreadCounters {
                requests: (0..rows).map(|_| Default::default()).collect(),
                latencies: Default::default(),
            }));
            THREADS
                .lock()
                .expect("nothing panics under this lock")
                .push(counters);
            counters
        }));
    });
}

#[derive(Default)]
pub struct Metrics {
    counts_requests: bool,
    pub notifications: [AtomicUsize; NotificationFate::ALL.len()],
    pub notification_backlog: AtomicUsize,
    /// At the NRF.
    pub is_registered: [AtomicBool; NfType::ALL.len()],
    pub network: OnceLock<Arc<nudra_net::Stats>>,
}

impl Metrics {
    pub fn new(counts_requests: bool) -> Self {
        Self {
            counts_requests,
            ..Self::default()
        }
    }

    pub fn watch_network(&self, stats: Arc<nudra_net::Stats>) {
        self.network.get_or_init(|| stats);
    }

    pub fn count_request(&self, operation: Option<&Operation>, status: u16) {
        if !self.counts_requests {
            return;
        }
        let column = STATUSES.iter().position(|known| *known == status);
        with_own_counters(|counters| {
            let row = operation.map_or(counters.requests.len() - 1, |operation| operation.index);
            counters.requests[row][column.unwrap_or(STATUSES.len() - 1)].add(1);
        });
    }

    /// Records that `requests` which arrived at `arrival` are answered now.
    pub fn observe(&self, latency: Latency, arrival: Instant, requests: u64) {
        if !self.counts_requests || requests == 0 {
            return;
        }
        let micros = arrival.elapsed().as_micros() as u64;
        let bucket = (u64::BITS - micros.leading_zeros()) as usize;
        with_own_counters(|counters| {
            let histogram = &counters.latencies[latency as usize];
            histogram.buckets[bucket.min(LATENCY_BUCKETS - 1)].add(requests);
            histogram.sum_micros.add(micros * requests);
        });
    }

    pub fn count_notifications(&self, fate: NotificationFate, count: usize) {
        self.notifications[fate as usize].fetch_add(count, Relaxed);
    }

    pub fn set_registered(&self, nf_type: NfType, is_registered: bool) {
        self.is_registered[nf_type as usize].store(is_registered, Relaxed);
    }

    pub fn set_notification_backlog(&self, notifications: usize) {
        self.notification_backlog.store(notifications, Relaxed);
    }
}
