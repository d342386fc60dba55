//! One run of load.

use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};

use crate::driver::Driver;
use crate::{Flow, Header, Keys, Report, Target};

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// A flow begins whenever a stream is free.
    ClosedLoop,
    /// Flows a second, evenly spaced. One that finds no free stream waits, and its latency counts
    /// from when it should have been sent.
    Fixed(f64),
    /// The same, but one that finds no free stream is left out and counted. For overload.
    Offered(f64),
}

/// When to begin no further flow.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Time(Duration),
    Flows(u64),
}

#[derive(Clone)]
pub struct Plan {
    /// The connections are spread over these.
    pub targets: Vec<Target>,
    pub flows: Vec<Flow>,
    /// Sent with every request.
    pub headers: Vec<Header>,
    pub keys: Keys,
    pub pace: Pace,
    pub limit: Limit,
    pub connections: usize,
    /// Flows in flight on each connection, if the server allows as many.
    pub streams: usize,
    pub threads: usize,
    /// Polls without sleeping, which keeps the client's own wake-ups out of the latency.
    pub spin: bool,
    /// A request that is unanswered for this long ends the run.
    pub timeout: Duration,
    /// The same seed gives the same keys.
    pub seed: u64,
}

impl Plan {
    /// A closed loop with 256 in flight.
    pub fn new(target: &Target, flow: impl Into<Flow>, keys: Keys, limit: Limit) -> Self {
        Self {
            targets: vec![target.clone()],
            flows: vec![flow.into()],
            headers: vec![
                Header::new("user-agent", "UDM"),
                Header::new("accept", "application/json,application/problem+json"),
            ],
            keys,
            pace: Pace::ClosedLoop,
            limit,
            connections: 8,
            streams: 32,
            threads: 1,
            spin: false,
            timeout: Duration::from_secs(30),
            seed: Self::new_seed(),
        }
    }

    /// A seed that no earlier run had.
    pub fn new_seed() -> u64 {
        first_serial()
    }

    /// Fails if the run cannot begin. What goes wrong later is in the report.
    pub fn run(&self) -> Result<Report> {
        self.check()?;
        let serial = first_serial();
        let drivers = (0..self.threads)
            .map(|share| Driver::connect(self, share, serial))
            .collect::<Result<Vec<_>>>()?;
        let start = OnceLock::new();
        let reports: Vec<Report> = thread::scope(|scope| {
            let spawn = |driver: Driver<'_>| driver.run(*start.get_or_init(Instant::now));
            let threads: Vec<_> = drivers
                .into_iter()
                .map(|driver| scope.spawn(move || spawn(driver)))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("a load thread panicked"))
                .collect()
        });
        Ok(reports
            .into_iter()
            .reduce(Report::merge)
            .expect("there is a thread"))
    }

    fn check(&self) -> Result<()> {
        ensure!(!self.targets.is_empty(), "no target is given");
        let usable = |flow: &Flow| flow.weight > 0 && !flow.steps.is_empty();
        ensure!(
            !self.flows.is_empty() && self.flows.iter().all(usable),
            "a flow needs steps and a weight"
        );
        ensure!(
            self.streams > 0 && self.threads > 0,
            "streams and threads must be at least 1"
        );
        ensure!(
            self.connections >= self.threads,
            "each thread needs a connection of its own"
        );
        if let Pace::Fixed(rate) | Pace::Offered(rate) = self.pace {
            ensure!(
                rate.is_finite() && rate >= 0.001,
                "the rate must be a positive number"
            );
        }
        Ok(())
    }
}

/// Microseconds of the clock: later runs begin above the serials of earlier ones.
pub(crate) fn first_serial() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_micros() as u64)
}

/// Reads a length of time from the command line.
pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("expected a positive number of seconds")
}
