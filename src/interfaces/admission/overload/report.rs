//! The load as the NRF and the consumers hear of it: in the heartbeat, `3gpp-Sbi-Lci` and
//! `3gpp-Sbi-Oci`.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use arc_swap::{ArcSwap, Guard};
use rustix::time::{ClockId, clock_gettime};

use crate::base::contract::NfType;
use crate::base::data::Timestamp;
use crate::base::node::Identity;

/// The headers' timestamps count in seconds, so a consumer could not order more frequent reports.
const PERIOD: Duration = Duration::from_secs(1);
/// How long a consumer throttles after its last report, and how long the all-clear is repeated.
const VALIDITY: Duration = Duration::from_secs(5);
/// Asked for from the first refusal until a period has been measured.
const FIRST_REDUCTION_PERCENT: u8 = 10;
/// A changed report needs a newer timestamp (TS 29.500 §6.4.3.4.2), which may run this far ahead.
const LEAD_SECONDS_MAX: u64 = 2;
const TALLIES: usize = 64;

#[derive(Default)]
pub struct Report {
    pub load_percent: u8,
    /// By [`NfType`].
    headers: [Vec<(&'static str, String)>; 2],
}

impl Report {
    /// The headers for the answer to a request for `target`.
    pub fn headers(&self, target: &[u8]) -> &[(&'static str, String)] {
        &self.headers[NfType::at(target) as usize]
    }
}

/// Each worker counts in a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Tally {
    admitted: AtomicU64,
    shed: AtomicU64,
}

pub struct Reporter {
    /// Absent if no headers are sent.
    identity: Option<Identity>,
    current: ArcSwap<Report>,
    /// The timestamp of the current report.
    stamped_seconds: Mutex<u64>,
    is_shedding: AtomicBool,
    tallies: [Tally; TALLIES],
}

impl Reporter {
    pub fn new(identity: Option<Identity>) -> Self {
        let reporter = Self {
            identity,
            current: ArcSwap::default(),
            stamped_seconds: Mutex::new(0),
            is_shedding: AtomicBool::new(false),
            tallies: std::array::from_fn(|_| Tally::default()),
        };
        reporter.publish(0, None);
        reporter
    }

    pub fn current(&self) -> Guard<Arc<Report>> {
        self.current.load()
    }

    pub fn count_admitted(&self) {
        self.own_tally().admitted.fetch_add(1, Relaxed);
    }

    pub fn count_shed(&self) {
        self.own_tally().shed.fetch_add(1, Relaxed);
        if !self.is_shedding.load(Relaxed) && !self.is_shedding.swap(true, Relaxed) {
            self.publish(100, Some(FIRST_REDUCTION_PERCENT));
            tracing::warn!("overloaded: shedding requests, the lowest priority first");
        }
    }

    fn own_tally(&self) -> &Tally {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static OWN: usize = THREADS.fetch_add(1, Relaxed) % TALLIES;
        }
        &self.tallies[OWN.with(|own| *own)]
    }

    /// The load is the larger of the workers' use of their cores and `queue_fill`.
    pub async fn run(&self, workers: usize, queue_fill: impl Fn() -> f64) {
        let mut measured_at = Instant::now();
        let mut cpu_before = cpu_time();
        let mut last_shed_at = None;
        loop {
            tokio::time::sleep(PERIOD).await;
            let now = Instant::now();
            let cpu = cpu_time();
            let busy = (cpu - cpu_before).div_duration_f64(now - measured_at) / workers as f64;
            measured_at = now;
            cpu_before = cpu;
            let take = |count: fn(&Tally) -> &AtomicU64| -> u64 {
                let counts = self.tallies.iter().map(count);
                counts.map(|count| count.swap(0, Relaxed)).sum()
            };
            let admitted = take(|tally| &tally.admitted);
            let shed = take(|tally| &tally.shed);
            if shed > 0 {
                last_shed_at = Some(now);
                self.publish(
                    100,
                    Some((100 * shed).div_ceil(shed + admitted).min(99) as u8),
                );
                continue;
            }
            let is_recovering = last_shed_at.is_some_and(|then| now - then < VALIDITY);
            let load_percent = (100.0 * busy.max(queue_fill()).min(1.0)) as u8;
            if self.is_shedding.swap(false, Relaxed) {
                tracing::info!("no longer overloaded");
            }
            if last_shed_at.is_some() || load_percent != self.current().load_percent {
                self.publish(load_percent, is_recovering.then_some(0));
            }
            last_shed_at = last_shed_at.filter(|_| is_recovering);
        }
    }

    fn publish(&self, load_percent: u8, reduction_percent: Option<u8>) {
        let stamped = self.stamped_seconds.lock();
        let mut stamped = stamped.unwrap_or_else(PoisonError::into_inner);
        let now = Timestamp::now().seconds();
        *stamped = match stamped.checked_sub(now) {
            Some(lead) if lead < LEAD_SECONDS_MAX => *stamped + 1,
            // The next period brings this report.
            Some(LEAD_SECONDS_MAX) => return,
            // A greater lead means that the clock was set back.
            _ => now,
        };
        let now = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(*stamped));
        let headers = NfType::ALL.map(|nf_type| {
            let Some(identity) = &self.identity else {
                return Vec::new();
            };
            let id = identity.instance_id(nf_type);
            let element = |metric| format!(r#"Timestamp: "{now}"; {metric}%; NF-Instance: {id}"#);
            let load = element(format!("Load-Metric: {load_percent}"));
            let mut headers = vec![("3gpp-sbi-lci", load)];
            if let Some(percent) = reduction_percent {
                let validity = format!("Period-of-Validity: {}s", VALIDITY.as_secs());
                let metric = format!("{validity}; Overload-Reduction-Metric: {percent}");
                headers.push(("3gpp-sbi-oci", element(metric)));
            }
            headers
        });
        self.current.store(Arc::new(Report {
            load_percent,
            headers,
        }));
    }
}

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}
