//! Records of 2 KiB with three tags, and timers.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::Timestamp;
use nudra_load::{Draw, Keys, Plan, Step, Text};

use super::scale::Tenfold;
use super::subscriptions::UNUSED_CALLBACK;
use super::{HEAP_MIB_MAX, Lines, count};
use crate::Rig;
use crate::datasets::Dataset;
use crate::measure::compare_reads;
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::consumer::Consumer;
use crate::servers::nudra::{Nudra, Serve};
use crate::servers::redis::{Redis, Transaction};
use crate::servers::web::StaticFile;

/// What "does not grow" allows for the allocator's chance: under 10 bytes for each of 900K more.
const HEAP_GROWTH_MIB_MAX: f64 = 8.0;
/// The default of `--overlay-bytes`. Under writes, the heap swings by as much between checkpoints.
const OVERLAY_MIB: f64 = 128.0;
const KEY_MAX: u64 = 9_999_999_999;
const TIMERS_DUE_A_SECOND: u32 = 10_000;

fn records(rig: &Rig, size: u64) -> Result<Dataset> {
    rig.filled("records", None, rig.population.record_put(), size)
}

pub fn get(rig: &Rig) -> Lines {
    let population = &rig.population;
    let size = rig.options.size;
    let nudra = Serve::new(rig, &records(rig, size)?.dir).start()?;
    let step = population.record_get();
    let first_supi =
        String::from_utf8(Text::template(&population.supi()).render(Draw { key: 1, serial: 0 }))?;
    let file_step = step.clone().answer_holds(first_supi);
    let file = StaticFile::like(
        rig,
        file_step,
        &population.record_path(),
        "$hash",
        &nudra.fetch(&step)?,
    )?;
    let nghttpd = file.nghttpd(rig)?;
    let sides = [(&*nudra, step), (&nghttpd, file.step.clone())];
    let sides =
        sides.map(|(server, step)| (server, server.reads(step, size, rig.options.read_seconds)));
    let [ours, theirs] = compare_reads(rig, sides)?;
    nudra.stop()?;
    Ok(vec![
        Line::ratio(
            "record GET, CPU",
            Series::cpu("nudra", &ours),
            Series::cpu("nghttpd", &theirs),
        )
        .must(AtMost(1.5)),
    ])
}

/// The records are new on both sides, so that each write does add its three index entries.
pub fn put(rig: &Rig) -> Lines {
    let population = &rig.population;
    let size = rig.options.size;
    let time = rig.options.write_seconds;
    let data = rig.copy_of(&records(rig, size)?)?;
    let nudra = Serve::new(rig, data.path()).start()?;
    let plan = Plan {
        keys: Keys::Uniform(size + 1..=KEY_MAX),
        ..nudra.writes(population.record_put(), size, time)
    };

    let id = Text::template("$hash");
    let block = population.record_block();
    let sets = population
        .record_tags()
        .map(|(name, value)| Text::template(&format!("{name}:{value}")));
    let transaction = |key| -> Transaction {
        let draw = Draw { key, serial: key };
        let index = sets
            .iter()
            .map(|set| vec![b"SADD".into(), set.render(draw), id.render(draw)]);
        [vec![b"SET".into(), id.render(draw), block.render(draw)]]
            .into_iter()
            .chain(index)
            .collect()
    };
    let mut redis = Redis::start(rig)?;
    rig.preparing(|| redis.transaction_rate(|key| (key < size).then(|| transaction(key))))?;

    let mut samples = Vec::new();
    let mut first_key = 0;
    let [ours, theirs] = rig.alternate(|side| match side {
        0 => Ok(samples.push_mut(nudra.measure_writes(&plan)?).rate),
        _ => nudra.process.paused(|| {
            first_key += KEY_MAX;
            let start = Instant::now();
            redis.transaction_rate(|number| {
                (start.elapsed() < time).then(|| transaction(first_key + number))
            })
        }),
    })?;
    let ours = Series::new("nudra", "/s", ours);
    let theirs = Series::new("Redis MULTI", "/s", theirs);
    Ok(vec![
        Line::ratio("durable record PUT", ours, theirs).must(AtLeast(0.25)),
        Line::figure("server CPU a PUT", Series::cpu("nudra", &samples)),
        Line::figure("heap under record PUTs", Series::heap("nudra", &samples))
            .must(AtMost(HEAP_MIB_MAX)),
    ])
}

pub fn search(rig: &Rig) -> Lines {
    let tenfold = Tenfold::measure(
        rig,
        rig.options.size / 10,
        |size| records(rig, size),
        &rig.population.record_search(),
    )?;
    let [large, small] = tenfold.series(Series::heap);
    Ok(vec![
        tenfold
            .cpu_ratio("EQ search with one hit at ten times the records, CPU")
            .must(AtMost(2.0)),
        Line::difference(
            "growth of the heap with ten times the records",
            large,
            small,
        )
        .must(AtMost(HEAP_GROWTH_MIB_MAX)),
    ])
}

fn start_timer(
    rig: &Rig,
    id: &str,
    callback: &str,
    expires: impl Fn(u64) -> Timestamp + Send + Sync + 'static,
) -> Step {
    let rest = Text::template(&format!(
        r#"","callbackReference":"{callback}","metaTags":{{"supi":["{}"]}}}}"#,
        rig.population.supi(),
    ));
    let body = Text::computed(move |draw, out| {
        out.extend_from_slice(format!(r#"{{"expires":"{}"#, expires(draw.key)).as_bytes());
        rest.append_to(out, draw);
    });
    let path = format!("/nudsf-timer/v1/{}/timers/{id}", rig.population.storage);
    Step::new("start a timer", "PUT", path, &[201, 204]).body("application/json", body)
}

struct Firing {
    /// Of each timer's first notification, sorted. Infinite for one that never came.
    lateness_ms: Vec<f64>,
    heap_mib: f64,
}

/// Starts timers that come due evenly over one round, and waits for them.
fn fire(rig: &Rig, nudra: &Nudra, consumer: &Consumer, lead: Duration) -> Result<Firing> {
    let timers = timers_a_round(rig);
    let first = Timestamp::from_millisecond((Timestamp::now() + lead).as_millisecond())?;
    let due = move |key: u64| {
        first + Duration::from_millis((key - 1) * 1000 / u64::from(TIMERS_DUE_A_SECOND))
    };
    let heap = nudra.process.watch_heap();
    nudra.fill(
        start_timer(rig, "due-$serial", &consumer.callback, due),
        timers,
    )?;
    ensure!(
        Timestamp::now() < first,
        "starting the timers took longer than {lead:?}"
    );
    thread::sleep(
        Timestamp::now()
            .duration_until(due(timers))
            .try_into()
            .unwrap_or_default(),
    );
    let mut arrived = HashMap::new();
    for arrival in consumer.collect(timers as usize) {
        arrived
            .entry(arrival.key)
            .or_insert(Timestamp::try_from(arrival.time)?);
    }
    let lateness = |key| {
        arrived.get(&key).map_or(f64::INFINITY, |time| {
            time.duration_since(due(key)).as_millis_f64()
        })
    };
    let mut lateness_ms: Vec<f64> = (1..=timers).map(lateness).collect();
    lateness_ms.sort_by(f64::total_cmp);
    ensure!(
        lateness_ms[0] >= 0.0,
        "a timer came {} ms early",
        -lateness_ms[0]
    );
    ensure!(
        arrived.len() as u64 == timers,
        "only {} of {timers} timers came",
        arrived.len()
    );
    nudra.process.check_confined()?;
    nudra.process.wait_until_idle()?;
    Ok(Firing {
        lateness_ms,
        heap_mib: heap.peak_mib()?,
    })
}

fn timers_a_round(rig: &Rig) -> u64 {
    (rig.options.write_seconds * TIMERS_DUE_A_SECOND)
        .as_secs()
        .max(1)
}

pub fn timers(rig: &Rig) -> Lines {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let sizes = [rig.options.size, rig.options.size / 10];
    let next_year = Timestamp::from_second(Timestamp::now().as_second())? + YEAR;
    let pending = start_timer(rig, "$hash", UNUSED_CALLBACK, move |key| {
        next_year + Duration::from_millis(key)
    });
    // Copies, so that no timer of a broken run stays behind to call a port that is no longer ours.
    let copy = |size| rig.copy_of(&rig.filled("timers", None, pending.clone(), size)?);
    let data = [copy(sizes[0])?, copy(sizes[1])?];
    let consumer = Consumer::start()?;
    let servers = [
        Serve::new(rig, data[0].path()).start()?,
        Serve::new(rig, data[1].path()).start()?,
    ];

    // A trial tells how long before their time a round's timers must be started.
    let trial = start_timer(rig, "trial-$serial", UNUSED_CALLBACK, move |_| next_year);
    let start = Instant::now();
    servers
        .iter()
        .try_for_each(|nudra| nudra.fill(trial.clone(), timers_a_round(rig)))?;
    let lead = start.elapsed() + Duration::from_secs(1);
    let [large, small] = rig.alternate(|side| fire(rig, &servers[side], &consumer, lead))?;

    let what = |name| {
        format!(
            "lateness with {} pending and 10K due a second, {name}",
            count(sizes[0])
        )
    };
    let late = |quantile: f64| {
        let rank = |firing: &Firing| (firing.lateness_ms.len() as f64 * quantile).ceil() as usize;
        Series::new(
            "",
            "ms",
            large
                .iter()
                .map(|firing| firing.lateness_ms[rank(firing) - 1]),
        )
    };
    let heap = |size, firings: &[Firing]| {
        Series::new(
            &count(size),
            "MiB",
            firings.iter().map(|firing| firing.heap_mib),
        )
    };
    Ok(vec![
        Line::figure(&what("p50"), late(0.5)),
        Line::figure(&what("p99"), late(0.99)).must(AtMost(100.0)),
        Line::difference(
            "growth of the heap with ten times the timers",
            heap(sizes[0], &large),
            heap(sizes[1], &small),
        )
        .must(AtMost(OVERLAY_MIB)),
    ])
}
