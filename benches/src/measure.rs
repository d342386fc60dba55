//! One round of load on one server.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nudra_load::{Flow, Keys, Limit, Plan, Report, Target};

use crate::process::Process;

/// Long enough for random reads to map the pages of a store that is in the page cache.
const WARM_UP: Duration = Duration::from_secs(1);

pub struct Sample {
    /// Requests a second.
    pub rate: f64,
    /// The server's CPU time a request.
    pub cpu_us: f64,
    /// The server's peak.
    pub heap_mib: f64,
    pub report: Report,
}

impl Sample {
    /// The latency of the plan's first step.
    pub fn latency_us(&self, quantile: f64) -> f64 {
        self.report
            .steps()
            .next()
            .expect("a plan has a step")
            .latency_us(quantile)
    }
}

/// Runs a plan that must have no error.
pub fn run(plan: &Plan) -> Result<(f64, Report)> {
    let report = plan.run()?;
    let rate = report.rate().with_context(|| report.to_string())?;
    ensure!(report.requests() > 0, "no request succeeded");
    Ok((rate, report))
}

pub struct Server {
    pub process: Process,
    pub target: Target,
}

impl Server {
    /// Random keys from 1 to `keys`, with 256 in flight on 8 connections.
    pub fn reads(&self, flow: impl Into<Flow>, keys: u64, time: Duration) -> Plan {
        Plan::new(
            &self.target,
            flow,
            Keys::Uniform(1..=keys),
            Limit::Time(time),
        )
    }

    /// The same on 4 connections, as `redis-benchmark -c 4 -P 64` has them.
    pub fn writes(&self, flow: impl Into<Flow>, keys: u64, time: Duration) -> Plan {
        Plan {
            connections: 4,
            streams: 64,
            ..self.reads(flow, keys, time)
        }
    }

    /// Each key from 1 to `keys` once, as fast as can be.
    pub fn fill(&self, flow: impl Into<Flow>, keys: u64) -> Result<()> {
        let plan = Plan::new(
            &self.target,
            flow,
            Keys::Sequential(1..=keys),
            Limit::Flows(keys),
        );
        self.run(&Plan {
            streams: 128,
            ..plan
        })
        .map(drop)
    }

    pub fn warm_up(&self, plan: &Plan) -> Result<()> {
        let time = match plan.limit {
            Limit::Time(time) => time.min(WARM_UP),
            Limit::Flows(_) => WARM_UP,
        };
        self.run(&Plan {
            limit: Limit::Time(time),
            ..plan.clone()
        })
        .map(drop)
    }

    pub fn measure(&self, plan: &Plan) -> Result<Sample> {
        self.measure_until(plan, |_| Ok(()))
    }

    /// The CPU time includes what the writes leave for later.
    pub fn measure_writes(&self, plan: &Plan) -> Result<Sample> {
        self.measure_until(plan, Process::wait_until_idle)
    }

    fn measure_until(&self, plan: &Plan, end: fn(&Process) -> Result<()>) -> Result<Sample> {
        // The watch would take turns with a spinning client, and show in its latencies.
        let heap = (!plan.spin).then(|| self.process.watch_heap());
        let before = self.process.cpu()?;
        let (rate, report) = self.run(plan)?;
        self.process.check_confined()?;
        end(&self.process)?;
        let cpu = self.process.cpu()? - before;
        Ok(Sample {
            rate,
            cpu_us: cpu.as_secs_f64() * 1e6 / report.requests() as f64,
            heap_mib: heap
                .unwrap_or_else(|| self.process.watch_heap())
                .peak_mib()?,
            report,
        })
    }

    /// Each run draws other keys, or it would find the last one's in the processor's cache.
    fn run(&self, plan: &Plan) -> Result<(f64, Report)> {
        let plan = Plan {
            seed: Plan::new_seed(),
            ..plan.clone()
        };
        run(&plan).map_err(|error| {
            anyhow::anyhow!(
                "{error:#}\nThe server's log ends:\n{}",
                self.process.log_tail()
            )
        })
    }
}

/// Warms each side up, then measures them in turn.
pub fn compare_reads<const N: usize>(
    rig: &crate::Rig,
    sides: [(&Server, Plan); N],
) -> Result<[Vec<Sample>; N]> {
    sides
        .iter()
        .try_for_each(|(server, plan)| server.warm_up(plan))?;
    rig.alternate(|side| sides[side].0.measure(&sides[side].1))
}
