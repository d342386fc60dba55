//! What is measured, and the targets.
//!
//! Unless a row says otherwise: `--size` subscribers, random keys, one worker, each server confined
//! to one core with the clients on another, and 256 requests in flight.

mod cluster;
mod import;
mod latency;
mod mixed;
mod mongo;
mod reads;
mod registration;
mod scale;
mod security;
mod subscriptions;
mod udsf;
mod writes;

use anyhow::{Result, ensure};

use crate::Rig;
use crate::options::Options;
use crate::results::Line;

type Lines = Result<Vec<Line>>;

/// The heap of a server, however much it holds.
const HEAP_MIB_MAX: f64 = 256.0;

pub struct Row {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Rig) -> Lines,
}

const fn row(name: &'static str, run: fn(&Rig) -> Lines, about: &'static str) -> Row {
    Row { name, about, run }
}

#[rustfmt::skip]
static ROWS: &[Row] = &[
    row("get", reads::get, "CPU a GET, beside nghttpd's and h2o's static file"),
    row("latency", latency::one_in_flight, "latency with one request in flight, beside nghttpd"),
    row("curve", latency::curve, "throughput against p99 latency, drawn as an SVG"),
    row("filters", reads::filters, "sm-data with filters, and dataset-names, beside the plain GET"),
    row("gpsi", reads::gpsi, "a GET by GPSI beside one by SUPI"),
    row("workers", reads::workers, "CPU a GET with two workers beside one"),
    row("metrics", reads::metrics, "reads with metrics beside reads without"),
    row("tls", security::tls, "a GET with TLS and a cached token beside the plain one"),
    row("settings", latency::settings, "the effect of --cores, --busy-poll and --warm"),
    row("patch", writes::patch, "sustained durable SQN patches beside Redis"),
    row("registration", registration::registration, "a whole registration beside as many of nghttpd's static files"),
    row("mixed", mixed::mixed, "read p99 with 20% writes beside that with another process's syncs"),
    row("commit-interval", mixed::commit_intervals, "the effect of --commit-interval on that mix"),
    row("overload", writes::overload, "three times the write load that nudra can carry"),
    row("disk", writes::disk, "disk space a registered subscriber"),
    row("subscriptions", subscriptions::unrelated, "a write with unrelated subscriptions beside one with none"),
    row("notifications", subscriptions::notifications, "notifications at half the top write rate"),
    row("notifier-core", subscriptions::notifications_on_two_cores, "the same with a second core for the other threads"),
    row("query", scale::query, "a filtered query over ten times the data"),
    row("scale", scale::get, "a GET at ten times the subscribers"),
    row("scale-writes", registration::tenfold, "patches and registrations at ten times the subscribers"),
    row("capacity", registration::capacity, "registrations at forty times the subscribers"),
    row("restart", scale::restart, "the start after kill -9 at ten times the subscribers"),
    row("record-get", udsf::get, "CPU a UDSF record GET, beside nghttpd"),
    row("record-put", udsf::put, "durable record PUTs beside Redis transactions"),
    row("search", udsf::search, "an EQ search, and the heap, at ten times the records"),
    row("timers", udsf::timers, "how late timers are, and the heap at ten times the timers"),
    row("import", import::cards, "importing ten times the SIM cards"),
    row("mongo", mongo::beside_mongodb, "CPU a find and an SQN step over --mongo-listen, beside MongoDB"),
    row("cluster", cluster::write_rate, "durable writes of three nodes beside one, and beside etcd"),
    row("cluster-get", cluster::reads, "linearizable GETs of three nodes beside one, and beside etcd"),
    row("cluster-attach", cluster::registrations, "registrations on three nodes beside one"),
    row("failover", cluster::failover, "how soon writes resume after a leader's death"),
    row("baseline", cluster::baseline, "a single node beside the binary of --baseline (only with that flag)"),
];

pub fn list() -> String {
    let lines = ROWS
        .iter()
        .map(|row| format!("\n  {:<15}{}", row.name, row.about));
    format!("Rows:{}", lines.collect::<String>())
}

pub fn select(options: &Options) -> Result<Vec<&'static Row>> {
    for name in options.rows.iter().chain(&options.skip) {
        ensure!(
            ROWS.iter().any(|row| row.name == name),
            "there is no row {name}\n\n{}",
            list()
        );
    }
    let is_wanted = |row: &&Row| {
        let is_named = |names: &[String]| names.iter().any(|name| name == row.name);
        let is_default =
            options.rows.is_empty() && (row.name != "baseline" || options.baseline.is_some());
        (is_default || is_named(&options.rows)) && !is_named(&options.skip)
    };
    Ok(ROWS.iter().filter(is_wanted).collect())
}

/// A count as a label, such as `1M`.
fn count(count: u64) -> String {
    crate::results::three_digits(count as f64)
}
