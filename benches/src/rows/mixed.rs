//! What durable writes do to the latency of the reads among them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use nudra_load::scenario::Scenario;
use nudra_load::{Limit, Pace, Plan};

use super::reads::{plain_get, serve};
use super::{Lines, count};
use crate::Rig;
use crate::measure::{Sample, Server};
use crate::results::Bound::AtMost;
use crate::results::{Line, Series};

/// The default of `--commit-interval`.
const SYNC_GAP: Duration = Duration::from_millis(2);
const COMMIT_INTERVALS: [&str; 3] = ["0", "2000", "10000"];

fn mix(rig: &Rig, nudra: &Server) -> Plan {
    Plan {
        flows: rig.population.flows(Scenario::Mixed),
        limit: Limit::Time(rig.options.write_seconds),
        ..plain_get(rig, nudra)
    }
}

/// With streams to spare, so that no read waits in the client for one that a write holds.
fn at_rate(plan: Plan, rate: f64) -> Plan {
    Plan {
        pace: Pace::Fixed(rate),
        streams: 512,
        spin: true,
        ..plan
    }
}

fn write_latency(label: &str, samples: &[Sample], quantile: f64) -> Series {
    let writes = samples
        .iter()
        .filter_map(|sample| sample.report.steps().nth(1));
    Series::new(label, "µs", writes.map(|tally| tally.latency_us(quantile)))
}

/// All sides run at half the top rate of the mix. The third shows what syncs do to this machine
/// when nudra writes nothing.
pub fn mixed(rig: &Rig) -> Lines {
    let nudra = serve(rig)?.start()?;
    nudra.warm_up(&plain_get(rig, &nudra))?;
    let rate = nudra.measure_writes(&mix(rig, &nudra))?.rate / 2.0;
    let [mix, reads] = [mix(rig, &nudra), plain_get(rig, &nudra)].map(|plan| at_rate(plan, rate));
    let [mix, reads, disturbed] = rig.alternate(|side| match side {
        0 => nudra.measure_writes(&mix),
        1 => nudra.measure_writes(&reads),
        _ => beside_syncs(rig, || nudra.measure(&reads)),
    })?;
    nudra.stop()?;
    let against_reads = |what: &str, label, samples, quantile| {
        Line::ratio(
            what,
            Series::latency(label, samples, quantile),
            Series::latency("read-only", &reads, quantile),
        )
    };
    let what = format!("read p99 at {} requests a second", count(rate as u64));
    Ok(vec![
        Line::ratio(
            &what,
            Series::latency("20% writes", &mix, 0.99),
            Series::latency("another's syncs", &disturbed, 0.99),
        )
        .must(AtMost(1.5))
        .aim(AtMost(1.1)),
        against_reads("read p99", "20% writes", &mix, 0.99),
        against_reads("read p50", "20% writes", &mix, 0.5),
        Line::figure("write p50", write_latency("", &mix, 0.5)),
        Line::figure("write p99", write_latency("", &mix, 0.99)),
        against_reads(
            &format!("read p99 while another process syncs every {SYNC_GAP:?}"),
            "with it",
            &disturbed,
            0.99,
        ),
    ])
}

/// Runs `measure` while a thread on the server's core rewrites and syncs one page of a file.
fn beside_syncs<T>(rig: &Rig, measure: impl FnOnce() -> Result<T>) -> Result<T> {
    let folder = rig.scratch()?;
    let file = File::create(folder.path().join("page"))?;
    let core = &rig.server_core;
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let syncs = scope.spawn(|| {
            core.confine_this_thread()?;
            while !is_over.load(Relaxed) {
                file.write_all_at(&[1; 4096], 0)?;
                file.sync_data()?;
                thread::sleep(SYNC_GAP);
            }
            anyhow::Ok(())
        });
        let measured = measure();
        is_over.store(true, Relaxed);
        syncs.join().expect("it does not panic")?;
        measured
    })
}

/// Every setting gets the same load: half of what the first can take.
pub fn commit_intervals(rig: &Rig) -> Lines {
    let mut rate = None;
    let samples: [_; COMMIT_INTERVALS.len()] = rig.alternate(|side| {
        let setting = ["--commit-interval", COMMIT_INTERVALS[side]];
        let nudra = serve(rig)?.with(setting).start()?;
        nudra.warm_up(&plain_get(rig, &nudra))?;
        let top = nudra.measure_writes(&mix(rig, &nudra))?;
        let rate = *rate.get_or_insert(top.rate / 2.0);
        let paced = nudra.measure_writes(&at_rate(mix(rig, &nudra), rate))?;
        nudra.stop()?;
        Ok((top, paced))
    })?;
    let lines = |(interval, rounds): (&str, Vec<_>)| {
        let (top, paced): (Vec<_>, Vec<_>) = rounds.into_iter().unzip();
        [
            ("top rate", Series::rate("", &top)),
            ("read p50", Series::latency("", &paced, 0.5)),
            ("read p99", Series::latency("", &paced, 0.99)),
            ("write p50", write_latency("", &paced, 0.5)),
        ]
        .map(|(name, series)| {
            let what = format!("`--commit-interval {interval}` with 20% writes, {name}");
            Line::figure(&what, series)
        })
    };
    Ok(COMMIT_INTERVALS
        .into_iter()
        .zip(samples)
        .flat_map(lines)
        .collect())
}
