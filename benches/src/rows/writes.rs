//! Durable writes of subscription data.

use nudra_load::{Flow, Header, Limit, Pace, Plan, Tally};

use super::reads::{plain_get, serve};
use super::{HEAP_MIB_MAX, Lines};
use crate::Rig;
use crate::datasets::disk_bytes;
use crate::measure::{Sample, Server, run};
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::nudra::Serve;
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
    let nudra = serve(rig)?.start()?;
    let value_bytes = nudra.fetch(&rig.population.auth())?.len();
    let plan = Plan {
        limit: Limit::Time(time),
        ..sqn_patches(rig, &nudra)
    };
    nudra.warm_up(&plain_get(rig, &nudra))?;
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
    let mut samples = Vec::new();
    let [ours, theirs] = rig.alternate(|side| match side {
        0 => Ok(samples.push_mut(nudra.measure_writes(&plan)?).rate),
        _ => nudra
            .process
            .paused(|| redis.set_rate(rig, size, value_bytes, time / 3)),
    })?;
    nudra.stop()?;
    let ours = Series::new("nudra", "/s", ours);
    let theirs = Series::new("Redis SET", "/s", theirs);
    Ok(vec![
        Line::ratio(&format!("durable SQN patch for {time:?}"), ours, theirs)
            .must(AtLeast(0.5))
            .aim(AtLeast(1.0)),
        Line::figure("server CPU a patch", Series::cpu("nudra", &samples)),
        Line::figure("p99 of a patch", Series::latency("nudra", &samples, 0.99)),
        Line::figure("heap under writes", Series::heap("nudra", &samples))
            .must(AtMost(HEAP_MIB_MAX)),
    ])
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
        )
        .must(AtLeast(2.9)),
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

/// The size is taken after a clean stop. Only the documents count as JSON, not their paths.
pub fn disk(rig: &Rig) -> Lines {
    let dataset = rig.subscribers(rig.options.size)?;
    let nudra = Serve::new(rig, &dataset.dir).start()?;
    nudra.measure_writes(&Plan {
        limit: Limit::Flows(rig.options.size),
        ..sqn_patches(rig, &nudra)
    })?;
    nudra.stop()?;
    let mib = |label, bytes: f64| Series::new(label, "MiB", [bytes / f64::from(1 << 20)]);
    let json = mib("JSON", dataset.fact("json_bytes")?);
    let line = |what, bytes| {
        Line::ratio(what, mib("disk", bytes), json.clone())
            .must(AtMost(1.5))
            .aim(AtMost(0.5))
    };
    Ok(vec![
        line("disk after the import", dataset.fact("disk_bytes")?),
        line(
            "disk after as many random patches as subscribers",
            disk_bytes(&dataset.dir)? as f64,
        ),
    ])
}
