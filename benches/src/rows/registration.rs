//! A whole registration: its 8 reads and 3 durable writes, each after the answer to the last.

use anyhow::Result;
use nudra_load::{Flow, Limit, Plan};

use super::reads::{plain_get, serve, serve_sealed};
use super::{Lines, count};
use crate::Rig;
use crate::datasets::{Dataset, device_written_bytes};
use crate::measure::{Sample, Server};
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::nudra::Serve;
use crate::servers::web::StaticFile;

const CAPACITY_HEAP_MIB_MAX: f64 = 512.0;

/// A round spans several checkpoints.
fn sustained(rig: &Rig, server: &Server, flow: Flow, keys: u64) -> Plan {
    server.writes(flow, keys, rig.options.sustain_seconds / 3)
}

/// A figure of single requests as one of whole flows.
fn scaled(
    label: &str,
    unit: &'static str,
    samples: &[Sample],
    figure: impl Fn(&Sample) -> f64,
) -> Series {
    Series::new(label, unit, samples.iter().map(figure))
}

pub fn registration(rig: &Rig) -> Lines {
    let sides = [serve(rig)?, serve_sealed(rig)?];
    let servers = [sides[0].start()?, sides[1].start()?];
    let file = StaticFile::like_plain_get(rig, &servers[0])?;
    let nghttpd = file.nghttpd(rig)?;
    let files = Plan {
        flows: vec![file.step.clone().into()],
        limit: Limit::Time(rig.options.write_seconds),
        ..plain_get(rig, &nghttpd)
    };
    let plans = servers
        .each_ref()
        .map(|nudra| sustained(rig, nudra, rig.registration(), rig.options.size));
    nghttpd.warm_up(&files)?;
    (0..2).try_for_each(|side| servers[side].warm_up(&plans[side]))?;
    let requests = rig.registration().steps.len() as f64;
    let mut written = [Vec::new(), Vec::new()];
    let [plain, sealed, theirs] = rig.alternate(|side| match servers.get(side) {
        Some(nudra) => servers[1 - side].process.paused(|| {
            let before = device_written_bytes(&rig.datasets)?;
            let sample = nudra.measure_writes(&plans[side])?;
            let bytes = device_written_bytes(&rig.datasets)? - before;
            written[side].push(bytes as f64 * requests / sample.report.requests() as f64);
            Ok(sample)
        }),
        None => servers[0]
            .process
            .paused(|| servers[1].process.paused(|| nghttpd.measure(&files))),
    })?;
    servers.into_iter().try_for_each(|nudra| nudra.stop())?;

    let cpu = |label, samples| scaled(label, "µs", samples, |sample| sample.cpu_us * requests);
    let lines = |((label, samples), written): (_, Vec<f64>)| {
        let written = Series::new(label, "B", written);
        [
            Line::ratio(
                "CPU a registration",
                cpu(label, samples),
                cpu("as many files of nghttpd", &theirs),
            )
            .must(AtMost(0.9))
            .aim(AtMost(0.7)),
            Line::figure("written to the disk a registration", written)
                .must(AtMost(2000.0))
                .aim(AtMost(1000.0)),
            Line::figure(
                "registrations",
                scaled(label, "/s", samples, |sample| sample.rate / requests),
            ),
        ]
    };
    Ok([("nudra", &plain[..]), ("sealed", &sealed[..])]
        .into_iter()
        .zip(written)
        .flat_map(lines)
        .collect())
}

pub fn tenfold(rig: &Rig) -> Lines {
    let sizes = [10 * rig.options.scale_from, rig.options.scale_from];
    let datasets = [rig.subscribers(sizes[0])?, rig.subscribers(sizes[1])?];
    let flows = [
        ("SQN patches", rig.population.sqn_patch().into()),
        ("registrations", rig.registration()),
    ];
    let line = |(what, flow)| {
        let (line, _) = compare_sizes(rig, what, flow, &datasets, sizes)?;
        Ok(line.must(AtLeast(0.7)).aim(AtLeast(0.9)))
    };
    flows.into_iter().map(line).collect()
}

/// Both sides are only provisioned when they are made, and keep the registrations of earlier runs.
pub fn capacity(rig: &Rig) -> Lines {
    let sizes = [40 * rig.options.scale_from, rig.options.scale_from];
    let datasets = [
        rig.generated_subscribers(sizes[0])?,
        rig.generated_subscribers(sizes[1])?,
    ];
    let (line, large) = compare_sizes(rig, "registrations", rig.registration(), &datasets, sizes)?;
    let label = count(sizes[0]);
    let disk = Series::new(
        &label,
        "B",
        [datasets[0].fact("disk_bytes")? / sizes[0] as f64],
    );
    Ok(vec![
        line.must(AtLeast(0.5)).aim(AtLeast(0.7)),
        Line::figure("heap", Series::heap(&label, &large)).must(AtMost(CAPACITY_HEAP_MIB_MAX)),
        Line::figure("CPU a request", Series::cpu(&label, &large)),
        Line::figure("disk a provisioned subscriber", disk),
    ])
}

/// The ratio of the rates, and the rounds of the larger side.
fn compare_sizes(
    rig: &Rig,
    what: &str,
    flow: Flow,
    datasets: &[Dataset; 2],
    sizes: [u64; 2],
) -> Result<(Line, Vec<Sample>)> {
    let requests = flow.steps.len() as f64;
    let start = |side: usize| {
        Serve::new(rig, &datasets[side].dir)
            .with(["--warm"])
            .start()
    };
    let servers = [start(0)?, start(1)?];
    let samples: [_; 2] = rig.alternate(|side| {
        let plan = sustained(rig, &servers[side], flow.clone(), sizes[side]);
        servers[1 - side]
            .process
            .paused(|| servers[side].measure_writes(&plan))
    })?;
    servers.into_iter().try_for_each(|nudra| nudra.stop())?;
    let [large, small] = [0, 1].map(|side| {
        scaled(&count(sizes[side]), "/s", &samples[side], |sample| {
            sample.rate / requests
        })
    });
    let [samples, _] = samples;
    Ok((Line::ratio(what, large, small), samples))
}
