//! What a run measured, as text and as JSON.

use std::fmt::{self, Display};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value, json};

use crate::Flow;

const QUOTED_ERRORS_MAX: usize = 5;
const LATENCY_MAX_NS: u64 = 3_600_000_000_000;
const QUANTILES: [(&str, f64); 5] = [
    ("p50", 0.5),
    ("p90", 0.9),
    ("p99", 0.99),
    ("p99.9", 0.999),
    ("max", 1.0),
];

/// The right answers of one step, or the completed flows.
#[derive(Clone, Debug)]
pub struct Tally {
    pub name: String,
    /// Answered with 503, where the step allows that.
    pub shed: u64,
    latency_ns: Histogram<u64>,
}

impl Tally {
    fn new(name: &str) -> Self {
        let latency_ns = Histogram::new_with_max(LATENCY_MAX_NS, 3).expect("the bounds are valid");
        Self {
            name: name.into(),
            shed: 0,
            latency_ns,
        }
    }

    pub(crate) fn record(&mut self, latency: Duration) {
        self.latency_ns.saturating_record(latency.as_nanos() as u64);
    }

    pub fn count(&self) -> u64 {
        self.latency_ns.len()
    }

    /// The latency in microseconds at a quantile such as 0.99, to three digits.
    pub fn latency_us(&self, quantile: f64) -> f64 {
        self.latency_ns.value_at_quantile(quantile) as f64 / 1e3
    }

    fn merge(&mut self, other: &Self) {
        self.shed += other.shed;
        self.latency_ns
            .add(&other.latency_ns)
            .expect("the bounds are the same");
    }

    fn to_json(&self) -> Value {
        let latency: serde_json::Map<_, _> = QUANTILES
            .iter()
            .map(|&(name, quantile)| (name.into(), self.latency_us(quantile).into()))
            .collect();
        json!({"name": self.name, "count": self.count(), "shed": self.shed, "latency_us": latency})
    }
}

#[derive(Clone, Debug)]
pub struct Report {
    /// Until the last answer.
    pub elapsed: Duration,
    /// Whole flows, from when the first step was due to the last answer.
    pub flows: Tally,
    /// By flow and step.
    steps: Vec<Vec<Tally>>,
    /// Flows that [`Pace::Offered`](crate::Pace::Offered) left out.
    pub unsent: u64,
    pub errors: u64,
    pub first_errors: Vec<String>,
}

impl Report {
    pub(crate) fn new(flows: &[Flow]) -> Self {
        let tallies = |flow: &Flow| {
            flow.steps
                .iter()
                .map(|step| Tally::new(&step.name))
                .collect()
        };
        Self {
            elapsed: Duration::ZERO,
            flows: Tally::new("whole flow"),
            steps: flows.iter().map(tallies).collect(),
            unsent: 0,
            errors: 0,
            first_errors: Vec::new(),
        }
    }

    /// In the order of the plan's flows and their steps.
    pub fn steps(&self) -> impl Iterator<Item = &Tally> {
        self.steps.iter().flatten()
    }

    /// Requests that were answered rightly.
    pub fn requests(&self) -> u64 {
        self.steps().map(Tally::count).sum()
    }

    /// Requests a second. A run with errors has no rate: a server can fail faster than it works.
    pub fn rate(&self) -> Option<f64> {
        (self.errors == 0).then(|| self.requests() as f64 / self.elapsed.as_secs_f64())
    }

    fn flow_rate(&self) -> Option<f64> {
        (self.errors == 0).then(|| self.flows.count() as f64 / self.elapsed.as_secs_f64())
    }

    pub fn to_json(&self) -> Value {
        json!({
            "seconds": self.elapsed.as_secs_f64(),
            "requests": self.requests(),
            "requests_per_second": self.rate(),
            "flows_per_second": self.flow_rate(),
            "errors": self.errors,
            "first_errors": self.first_errors,
            "flows": self.flows.to_json(),
            "steps": self.steps().map(Tally::to_json).collect::<Vec<_>>(),
        })
    }

    pub(crate) fn step(&mut self, flow: usize, step: usize) -> &mut Tally {
        &mut self.steps[flow][step]
    }

    pub(crate) fn fail(&mut self, describe: impl FnOnce() -> String) {
        self.errors += 1;
        if self.first_errors.len() < QUOTED_ERRORS_MAX {
            self.first_errors.push(describe());
        }
    }

    pub(crate) fn merge(mut self, other: Self) -> Self {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.flows.merge(&other.flows);
        for (ours, theirs) in self.steps.iter_mut().flatten().zip(other.steps()) {
            ours.merge(theirs);
        }
        self.unsent += other.unsent;
        self.errors += other.errors;
        self.first_errors.extend(other.first_errors);
        self.first_errors.truncate(QUOTED_ERRORS_MAX);
        self
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let requests = self.requests();
        let seconds = self.elapsed.as_secs_f64();
        let (Some(rate), Some(flow_rate)) = (self.rate(), self.flow_rate()) else {
            write!(
                out,
                "no rate: {} errors beside {requests} right answers in {seconds:.2} s",
                self.errors
            )?;
            return self
                .first_errors
                .iter()
                .try_for_each(|error| write!(out, "\n  {error}"));
        };
        let has_long_flows = self.steps.iter().any(|steps| steps.len() > 1);
        write!(
            out,
            "{requests} requests in {seconds:.2} s: {rate:.0} requests/s"
        )?;
        if has_long_flows {
            write!(out, ", {flow_rate:.0} flows/s")?;
        }
        write!(out, "\n\n{:<32}{:>10}", "latency in µs", "count")?;
        QUANTILES
            .iter()
            .try_for_each(|(name, _)| write!(out, "{name:>10}"))?;
        for tally in self.steps().chain(has_long_flows.then_some(&self.flows)) {
            write!(out, "\n{:<32}{:>10}", tally.name, tally.count())?;
            QUANTILES.iter().try_for_each(|&(_, quantile)| {
                write!(out, "{:>10.0}", tally.latency_us(quantile))
            })?;
        }
        Ok(())
    }
}
