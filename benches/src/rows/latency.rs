//! How long a read takes. The client spins, so that its own wake-ups are not in the figures.

use std::fs;
use std::time::Instant;

use anyhow::Result;
use nudra_load::{Limit, Pace, Plan};

use super::Lines;
use super::reads::{Contest, plain_get, serve};
use crate::Rig;
use crate::datasets::evict_from_page_cache;
use crate::measure::{Sample, compare_reads};
use crate::results::Bound::AtMost;
use crate::results::chart::{self, Curve};
use crate::results::{Line, Series, median};
use crate::servers::nudra::Serve;

const QUANTILES: [(&str, f64); 2] = [("p50", 0.5), ("p99", 0.99)];
/// The points of a curve, as shares of that server's top rate.
const LOADS: [f64; 6] = [0.1, 0.3, 0.5, 0.7, 0.85, 0.95];
/// Requests a second at which a worker would sleep between any two.
const LIGHT_RATE: f64 = 5000.0;
/// Longer than the gap between requests at that rate.
const BUSY_POLL_US: &str = "500";
const COLD_REQUESTS: u64 = 20_000;

pub fn one_in_flight(rig: &Rig) -> Lines {
    let contest = Contest::start(rig)?;
    let [nudra, nghttpd, _] = contest.sides(rig);
    nudra.0.warm_up(&nudra.1)?;
    let sides = [nudra, nghttpd].map(|(server, plan)| {
        (
            server,
            Plan {
                connections: 1,
                streams: 1,
                spin: true,
                ..plan
            },
        )
    });
    let [nudra, nghttpd] = compare_reads(rig, sides)?;
    let line = |(name, quantile)| {
        let nudra = Series::latency("nudra", &nudra, quantile);
        let nghttpd = Series::latency("nghttpd", &nghttpd, quantile);
        Line::ratio(&format!("GET with one in flight, {name}"), nudra, nghttpd)
            .must(AtMost(1.1))
            .aim(AtMost(1.0))
    };
    Ok(QUANTILES.map(line).into())
}

pub fn curve(rig: &Rig) -> Lines {
    const NAMES: [&str; 3] = [
        "nudra, random keys",
        "nghttpd, one static file",
        "h2o, one static file",
    ];
    let contest = Contest::start(rig)?;
    let limit = Limit::Time(rig.options.read_seconds / 3);
    let sides = contest.sides(rig).map(|(server, plan)| {
        (
            server,
            Plan {
                limit,
                spin: true,
                ..plan
            },
        )
    });
    let median_of = |samples: &[Sample], figure: fn(&Sample) -> f64| {
        median(&samples.iter().map(figure).collect::<Vec<_>>())
    };
    let top_rates =
        compare_reads(rig, sides.clone())?.map(|samples| median_of(&samples, |sample| sample.rate));
    let mut curves = NAMES.map(|name| Curve {
        name,
        points: Vec::new(),
    });
    let mut lines = Vec::new();
    for load in LOADS {
        let samples: [_; 3] = rig.alternate(|side| {
            let (server, plan) = &sides[side];
            server.measure(&Plan {
                pace: Pace::Fixed(load * top_rates[side]),
                ..plan.clone()
            })
        })?;
        for (curve, samples) in curves.iter_mut().zip(&samples) {
            let rate = median_of(samples, |sample| sample.rate);
            curve
                .points
                .push((rate, median_of(samples, |sample| sample.latency_us(0.99))));
        }
        let what = format!("GET at {:.0}% of the top rate, p99", load * 100.0);
        let p99 = Line::figure(&what, Series::latency("nudra", &samples[0], 0.99));
        lines.push(Line {
            sides: vec![Series::rate("nudra", &samples[0])],
            ..p99
        });
    }
    let title = format!(
        "GET authentication-subscription, {} subscribers",
        super::count(rig.options.size)
    );
    fs::write(
        rig.out.join("throughput-latency.svg"),
        chart::svg(&title, &curves),
    )?;
    Ok(lines)
}

pub fn settings(rig: &Rig) -> Lines {
    let confined = serve(rig)?;
    let free = confined.clone().on(&rig.all_cores);
    // Left to itself the worker takes the first core, where the client is. That client sleeps
    // between requests, as it would else starve the worker.
    let cores = ["--cores", &rig.server_core.to_string()];
    let mut lines = under_light_load(rig, &free, cores, false)?;
    lines.extend(under_light_load(
        rig,
        &confined,
        ["--busy-poll", BUSY_POLL_US],
        true,
    )?);
    lines.extend(warm(rig)?);
    Ok(lines)
}

fn under_light_load(rig: &Rig, without: &Serve, setting: [&str; 2], spin: bool) -> Lines {
    let sides = [without.clone().with(setting), without.clone()];
    let [with, without] = rig.alternate(|side| {
        let nudra = sides[side].start()?;
        let plan = plain_get(rig, &nudra);
        nudra.warm_up(&plan)?;
        let sample = nudra.measure(&Plan {
            pace: Pace::Fixed(LIGHT_RATE),
            spin,
            ..plan
        })?;
        nudra.stop()?;
        Ok(sample)
    })?;
    let what = |figure| {
        format!(
            "`{}` at {LIGHT_RATE} GETs a second, {figure}",
            setting.join(" ")
        )
    };
    let latency = |(name, quantile)| {
        Line::ratio(
            &what(name),
            Series::latency("with", &with, quantile),
            Series::latency("without", &without, quantile),
        )
    };
    let mut lines = Vec::from(QUANTILES.map(latency));
    lines.push(Line::ratio(
        &what("CPU"),
        Series::cpu("with", &with),
        Series::cpu("without", &without),
    ));
    Ok(lines)
}

/// After a reboot, when none of the store is in memory.
fn warm(rig: &Rig) -> Lines {
    let dir = rig.subscribers(rig.options.size)?.dir;
    let sides = [
        Serve::new(rig, &dir).with(["--warm"]),
        Serve::new(rig, &dir),
    ];
    let rounds = rig.alternate(|side| -> Result<_> {
        evict_from_page_cache(&dir)?;
        let start = Instant::now();
        let nudra = sides[side].start()?;
        let start_ms = start.elapsed().as_secs_f64() * 1e3;
        let sample = nudra.measure(&Plan {
            limit: Limit::Flows(COLD_REQUESTS),
            ..plain_get(rig, &nudra)
        })?;
        nudra.stop()?;
        Ok((start_ms, sample))
    })?;
    let [(with_start, with), (without_start, without)]: [(Vec<_>, Vec<_>); 2] =
        rounds.map(|side| side.into_iter().unzip());
    let what = format!(
        "`--warm` on a cold page cache, p99 of the first {} GETs",
        super::count(COLD_REQUESTS)
    );
    Ok(vec![
        Line::ratio(
            &what,
            Series::latency("with", &with, 0.99),
            Series::latency("without", &without, 0.99),
        ),
        Line::difference(
            "`--warm`, time until ready",
            Series::new("with", "ms", with_start),
            Series::new("without", "ms", without_start),
        ),
    ])
}
