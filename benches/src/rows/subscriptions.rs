//! What subscriptions cost the writes, and whether notifications keep up with them.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use nudra_load::{Pace, Plan, Step};

use super::reads::{plain_get, serve};
use super::writes::sqn_patches;
use super::{Lines, count};
use crate::Rig;
use crate::measure::Sample;
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::consumer::Consumer;
use crate::servers::nudra::{Nudra, Serve};

/// For what is never to be called. The name cannot resolve (RFC 6761 §6.4).
pub const UNUSED_CALLBACK: &str = "http://consumer.invalid/$key";

fn subscribe(rig: &Rig, monitored_path: &str, callback: &str) -> Step {
    let body = format!(
        r#"{{"ueId":"{}","callbackReference":"{callback}","monitoredResourceUris":["{monitored_path}"]}}"#,
        rig.population.supi(),
    );
    Step::new(
        "subscribe",
        "POST",
        "/nudr-dr/v2/subscription-data/subs-to-notify",
        &[201],
    )
    .body("application/json", body)
}

/// Each subscriber has a subscription, to another of its documents than the one written.
pub fn unrelated(rig: &Rig) -> Lines {
    let size = rig.options.size;
    let step = subscribe(
        rig,
        &rig.population.provisioned_data("/am-data"),
        UNUSED_CALLBACK,
    );
    let subscribed = rig.filled("subscriptions", Some(&rig.subscribers(size)?), step, size)?;
    let sides = [
        Serve::new(rig, &subscribed.dir).start()?,
        serve(rig)?.start()?,
    ];
    sides
        .iter()
        .try_for_each(|nudra| nudra.warm_up(&plain_get(rig, nudra)))?;
    let [with, without] = rig.alternate(|side| {
        let nudra = &sides[side];
        let other = &sides[1 - side].process;
        other.paused(|| nudra.measure_writes(&sqn_patches(rig, nudra)))
    })?;
    sides.into_iter().try_for_each(|nudra| nudra.stop())?;
    let label = format!("{} subscriptions", count(size));
    Ok(vec![
        Line::ratio(
            "SQN patch, CPU",
            Series::cpu(&label, &with),
            Series::cpu("none", &without),
        )
        .must(AtMost(1.2)),
        Line::ratio(
            "SQN patch, top rate",
            Series::rate(&label, &with),
            Series::rate("none", &without),
        ),
    ])
}

struct Delivery {
    writes: Sample,
    /// Notifications a second that arrived while the writes were due.
    timely_rate: f64,
    delivered_percent: f64,
    backlog: f64,
    catch_up_ms: f64,
}

fn deliver(nudra: &Nudra, consumer: &Consumer, plan: &Plan, time: Duration) -> Result<Delivery> {
    let start = SystemTime::now();
    let writes = nudra.measure(plan)?;
    let end = Instant::now();
    let count = writes.report.requests() as usize;
    let backlog = nudra.gauge("nudra_notification_backlog")?;
    let arrivals = consumer.collect(count);
    let catch_up_ms = end.elapsed().as_secs_f64() * 1e3;
    ensure!(
        !arrivals.is_empty(),
        "no notification arrived: {}",
        nudra.process.log_tail()
    );
    nudra.process.wait_until_idle()?;
    let timely = arrivals
        .iter()
        .filter(|arrival| arrival.time <= start + time);
    Ok(Delivery {
        writes,
        timely_rate: timely.count() as f64 / time.as_secs_f64(),
        delivered_percent: 100.0 * arrivals.len() as f64 / count as f64,
        backlog,
        catch_up_ms,
    })
}

pub fn notifications(rig: &Rig) -> Lines {
    notify_every_write(rig, |serve| serve)
}

/// The worker keeps its core, and the other threads of both servers may use a second one.
pub fn notifications_on_two_cores(rig: &Rig) -> Lines {
    let worker_core = rig.server_core.to_string();
    notify_every_write(rig, |serve| {
        serve
            .on(&rig.two_server_cores)
            .with(["--cores", &worker_core])
    })
}

/// The top rate is that of a server without subscriptions, just before.
fn notify_every_write(rig: &Rig, place: impl Fn(Serve) -> Serve) -> Lines {
    let watched = rig.options.size / 10;
    let time = rig.options.write_seconds;
    let data = rig.copy_of(&rig.subscribers(rig.options.size)?)?;
    let consumer = Consumer::start()?;
    let plain = place(serve(rig)?).start()?;
    let nudra = place(Serve::new(rig, data.path())).start()?;
    let step = subscribe(rig, &rig.population.auth_path(), &consumer.callback);
    rig.preparing(|| nudra.fill(step, watched))?;
    for server in [&plain, &nudra] {
        server.process.wait_until_idle()?;
        server.warm_up(&plain_get(rig, server))?;
    }
    let mut top = Vec::new();
    let mut rounds = Vec::new();
    for _ in 0..rig.options.rounds {
        let patches = sqn_patches(rig, &plain);
        let rate = top
            .push_mut(nudra.process.paused(|| plain.measure_writes(&patches))?)
            .rate;
        let plan = Plan {
            pace: Pace::Fixed(rate / 2.0),
            streams: 256,
            ..nudra.writes(rig.population.sqn_patch(), watched, time)
        };
        rounds.push(
            plain
                .process
                .paused(|| deliver(&nudra, &consumer, &plan, time))?,
        );
    }
    plain.stop()?;
    let series = |label, unit, figure: fn(&Delivery) -> f64| {
        Series::new(label, unit, rounds.iter().map(figure))
    };
    let half = top.iter().map(|sample| sample.rate / 2.0);
    let half = Series::new("half the top write rate", "/s", half);
    Ok(vec![
        // The two hundredths allow for what is in flight when the time is up.
        Line::ratio(
            "notifications delivered during the writes",
            series("delivered", "/s", |round| round.timely_rate),
            half.clone(),
        )
        .must(AtLeast(0.98)),
        Line::ratio(
            "writes completed",
            series("written", "/s", |round| round.writes.rate),
            half,
        ),
        Line::ratio(
            "CPU a write",
            series("notifying", "µs", |round| round.writes.cpu_us),
            Series::cpu("plain", &top),
        ),
        Line::figure(
            "notifications delivered in the end",
            series("", "%", |round| round.delivered_percent),
        )
        .must(AtLeast(100.0)),
        Line::figure(
            "backlog after the last write",
            series("", "", |round| round.backlog),
        ),
        Line::figure(
            "time to deliver that",
            series("", "ms", |round| round.catch_up_ms),
        ),
    ])
}
