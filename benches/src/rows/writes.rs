//! Durable writes of subscription data.

use nudra_load::{Flow, Header, Limit, Pace, Plan, Tally};

use super::reads::{plain_get, serve, serve_sealed};
use super::{HEAP_MIB_MAX, Lines};
use crate::Rig;
use crate::datasets::Dataset;
use crate::measure::{Sample, Server, run};
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::redis::Redis;

const URGENT_PER_SECOND: f64 = 500.0;

/// Patches of random subscribers' sequence numbers.
pub fn sqn_patches(rig: &Rig, server: &Server) -> Plan {
    server.writes(
        rig.population.sqn_patch(),
        rig.options.size,
        rig.options.write_seconds,
    )
}

/// Redis runs for a third of the time, which still spans rewrites of its log.
pub fn patch(rig: &Rig) -> Lines {
    let size = rig.options.size;
    let time = rig.options.sustain_seconds;
    let sides = [serve(rig)?, serve_sealed(rig)?];
    let servers = [sides[0].start()?, sides[1].start()?];
    let value_bytes = servers[0].fetch(&rig.population.auth())?.len();
    for nudra in &servers {
        nudra.warm_up(&plain_get(rig, nudra))?;
    }
    let mut redis = Redis::start(rig)?;
    // The keys that redis-benchmark uses, so that its SETs replace values as the patches do.
    let set = |key| {
        vec![vec![
            b"SET".into(),
            format!("key:{key:012}").into(),
            vec![b'x'; value_bytes],
        ]]
    };
    rig.preparing(|| redis.transaction_rate(|key| (key < size).then(|| set(key))))?;
    let mut samples = [Vec::new(), Vec::new()];
    let [plain, sealed, theirs] = rig.alternate(|side| match servers.get(side) {
        Some(nudra) => servers[1 - side].process.paused(|| {
            let plan = Plan {
                limit: Limit::Time(time),
                ..sqn_patches(rig, nudra)
            };
            Ok(samples[side].push_mut(nudra.measure_writes(&plan)?).rate)
        }),
        None => {
            let set = || redis.set_rate(rig, size, value_bytes, time / 3);
            servers[0].process.paused(|| servers[1].process.paused(set))
        }
    })?;
    servers.into_iter().try_for_each(|nudra| nudra.stop())?;
    let theirs = Series::new("Redis SET", "/s", theirs);
    let rate = |label, ours| {
        let what = format!("durable SQN patch for {time:?}");
        Line::ratio(&what, Series::new(label, "/s", ours), theirs.clone())
    };
    let mut lines = vec![
        rate("nudra", plain).must(AtLeast(1.0)).aim(AtLeast(1.5)),
        rate("sealed", sealed).must(AtLeast(0.9)).aim(AtLeast(1.4)),
    ];
    for (label, samples) in ["nudra", "sealed"].into_iter().zip(&samples) {
        lines.extend([
            Line::figure("server CPU a patch", Series::cpu(label, samples)),
            Line::figure("p99 of a patch", Series::latency(label, samples, 0.99)),
            Line::figure("heap under writes", Series::heap(label, samples))
                .must(AtMost(HEAP_MIB_MAX)),
        ]);
    }
    Ok(lines)
}

/// One patch in a hundred has the highest priority, on the same connections as the others. The
/// client leaves out what finds no free stream, so a second one sends urgent patches on a
/// connection of its own, and leaves out none.
pub fn overload(rig: &Rig) -> Lines {
    let nudra = serve(rig)?.start()?;
    nudra.warm_up(&plain_get(rig, &nudra))?;
    // Deeper than the usual 256 in flight, where waiting for syncs and not the core is the limit.
    let saturating = Plan {
        streams: 256,
        ..sqn_patches(rig, &nudra)
    };
    let flow = |weight, priority| {
        let step = rig
            .population
            .sqn_patch()
            .header(Header::new("3gpp-sbi-message-priority", priority));
        Flow::weighted(weight, step.sheddable())
    };
    let flood = Plan {
        flows: vec![flow(1, "0"), flow(99, "24")],
        connections: 32,
        streams: 1024,
        ..saturating.clone()
    };
    let apart = Plan {
        flows: vec![flow(1, "0")],
        connections: 1,
        pace: Pace::Fixed(URGENT_PER_SECOND),
        ..saturating.clone()
    };
    let mut top = Vec::new();
    let mut flooded = Vec::new();
    let mut urgent_apart = Vec::new();
    for _ in 0..rig.options.rounds {
        let rate = top.push_mut(nudra.measure_writes(&saturating)?).rate;
        let offered = Plan {
            pace: Pace::Offered(3.0 * rate),
            ..flood.clone()
        };
        let (sample, report) = std::thread::scope(|scope| {
            let urgent = scope.spawn(|| run(&apart));
            (nudra.measure_writes(&offered), urgent.join())
        });
        flooded.push(sample?);
        urgent_apart.push(report.expect("the client does not panic")?.1);
    }
    nudra.stop()?;
    let sent = |tally: &Tally| (tally.count() + tally.shed) as f64;
    let sent_rate = |sample: &Sample| {
        sample.report.steps().map(sent).sum::<f64>() / rig.options.write_seconds.as_secs_f64()
    };
    let urgent = flooded
        .iter()
        .filter_map(|sample| sample.report.steps().next());
    let apart = || urgent_apart.iter().flat_map(|report| report.steps());
    let percent_served = |tally: &Tally| 100.0 * tally.count() as f64 / sent(tally);
    let served = urgent.map(percent_served);
    let top = Series::rate("top rate", &top);
    Ok(vec![
        Line::ratio(
            "patches sent, of 3× offered",
            Series::new("sent", "/s", flooded.iter().map(sent_rate)),
            top.clone(),
        ),
        Line::ratio(
            "patches completed",
            Series::rate("overloaded", &flooded),
            top,
        )
        .must(AtLeast(0.9)),
        Line::figure("highest priority, served", Series::new("", "%", served)).must(AtLeast(100.0)),
        Line::figure("highest priority, p99", Series::latency("", &flooded, 0.99)),
        Line::figure(
            "the same on a connection of its own, served",
            Series::new("", "%", apart().map(percent_served)),
        )
        .must(AtLeast(100.0)),
        Line::figure(
            "and its p99",
            Series::new("", "µs", apart().map(|tally| tally.latency_us(0.99))),
        ),
        Line::figure("heap under overload", Series::heap("", &flooded)).must(AtMost(HEAP_MIB_MAX)),
    ])
}

/// The size is taken after a clean stop, once every subscriber has registered.
pub fn disk(rig: &Rig) -> Lines {
    let size = rig.options.size;
    let line = |label, dataset: Dataset| {
        let bytes = Series::new(label, "B", [dataset.fact("disk_bytes")? / size as f64]);
        let line = Line::figure("disk a registered subscriber", bytes);
        Ok(line.must(AtMost(700.0)).aim(AtMost(400.0)))
    };
    [
        line("SIM cards", rig.subscribers(size)?),
        line("Open5GS's plans", rig.open5gs_subscribers(size)?),
    ]
    .into_iter()
    .collect()
}
