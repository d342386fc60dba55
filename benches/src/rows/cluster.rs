//! Three nodes on this one machine, with a tenth of the usual subscribers.
//!
//! Every server here may use all cores, the single node and etcd too.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nudra_load::scenario::Scenario;
use nudra_load::{Flow, Keys, Limit, Plan, Report, Target};
use serde_json::Value;
use tempfile::TempDir;

use super::Lines;
use super::reads::plain_get;
use super::writes::sqn_patches;
use crate::Rig;
use crate::datasets::text;
use crate::measure::{self, Sample};
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::etcd::{self, Etcd};
use crate::servers::free_addresses;
use crate::servers::nudra::{Nudra, Serve};

const NODES: usize = 3;
const SUBSCRIBERS_FILE: &str = "subscribers.jsonl";
/// Enough subscribers to have one on every shard.
const PROBED_KEYS: u64 = 100;
const OUTAGE_MAX: Duration = Duration::from_secs(60);

struct Cluster {
    /// Node `n` has the id `n + 1`.
    nodes: Vec<Nudra>,
    commands: Vec<Serve>,
    subscribers: u64,
    /// Holds the nodes' directories and [`SUBSCRIBERS_FILE`].
    folder: TempDir,
}

impl Cluster {
    fn start(rig: &Rig) -> Result<Self> {
        let folder = rig.scratch()?;
        let subscribers = rig.options.size / 10;
        let peers: Vec<_> = (1..)
            .zip(free_addresses(NODES)?)
            .map(|(id, address)| format!("{id}={address}"))
            .collect();
        let command = |id: usize| {
            let serve = Serve::new(rig, &folder.path().join(id.to_string())).on(&rig.all_cores);
            serve.with(["--node-id", &id.to_string(), "--peers", &peers.join(",")])
        };
        let commands: Vec<Serve> = (1..=NODES).map(command).collect();
        // None is ready before a majority runs.
        let processes = commands
            .iter()
            .map(Serve::spawn)
            .collect::<Result<Vec<_>>>()?;
        let ready = commands
            .iter()
            .zip(processes)
            .map(|(serve, process)| serve.await_ready(process));
        let nodes = ready.collect::<Result<Vec<_>>>()?;
        rig.generate(subscribers, &folder.path().join(SUBSCRIBERS_FILE))?;
        import(rig, folder.path(), &nodes[0])?;
        let cluster = Self {
            nodes,
            commands,
            subscribers,
            folder,
        };
        cluster.wait_until_idle()?;
        Ok(cluster)
    }

    fn wait_until_idle(&self) -> Result<()> {
        self.nodes
            .iter()
            .try_for_each(|node| node.process.wait_until_idle())
    }

    /// The same load over all nodes, as clients that do not know the leaders send it.
    fn spread(&self, plan: Plan) -> Plan {
        Plan {
            targets: self.nodes.iter().map(|node| node.target.clone()).collect(),
            keys: Keys::Uniform(1..=self.subscribers),
            connections: NODES,
            streams: 256 / NODES,
            ..plan
        }
    }

    fn patches(&self, rig: &Rig) -> Plan {
        self.spread(sqn_patches(rig, &self.nodes[0]))
    }

    /// A single node with as many subscribers.
    fn start_single(&self, rig: &Rig) -> Result<Nudra> {
        let single = Serve::new(rig, &rig.subscribers(self.subscribers)?.dir).on(&rig.all_cores);
        // Its worker keeps off the client's core, as in the other rows.
        single
            .with(["--cores", &rig.server_core.to_string()])
            .start()
    }

    /// The node that leads the most shards.
    fn busiest_leader(&self, rig: &Rig) -> Result<usize> {
        let status = rig
            .command(&[
                "cluster",
                "status",
                "--admin",
                &self.nodes[0].admin_url,
                "--json",
            ])?
            .finish()?;
        let leaders = leaders(
            &serde_json::from_str(&status)
                .with_context(|| format!("unreadable status: {status}"))?,
        );
        let led = |node: &usize| leaders.iter().filter(|&&id| id == *node as u64 + 1).count();
        (0..NODES)
            .max_by_key(led)
            .filter(|node| led(node) > 0)
            .with_context(|| format!("no leader in {status}"))
    }
}

fn import(rig: &Rig, folder: &Path, node: &Nudra) -> Result<()> {
    let file = folder.join(SUBSCRIBERS_FILE);
    let command = rig.command(&["import", text(&file)?, "--admin", &node.admin_url]);
    command?.finish().map(drop)
}

/// Every `leader` in a status.
fn leaders(status: &Value) -> Vec<u64> {
    match status {
        Value::Array(items) => items.iter().flat_map(leaders).collect(),
        Value::Object(members) => members
            .values()
            .flat_map(leaders)
            .chain(status["leader"].as_u64())
            .collect(),
        _ => Vec::new(),
    }
}

pub fn write_rate(rig: &Rig) -> Lines {
    let cluster = rig.preparing(|| Cluster::start(rig))?;
    let single = cluster.start_single(rig)?;
    let mut etcd = Etcd::start(rig)?;
    let put = etcd::put(
        &rig.population.supi(),
        single.fetch(&rig.population.auth())?,
    );
    let alone = single.writes(
        rig.population.sqn_patch(),
        cluster.subscribers,
        rig.options.write_seconds,
    );
    let [three, one, theirs] = rig.alternate(|side| {
        let plan = match side {
            0 => cluster.patches(rig),
            1 => alone.clone(),
            _ => Plan {
                targets: vec![etcd.leader()?],
                flows: vec![put.clone().into()],
                ..alone.clone()
            },
        };
        let (rate, _) = run_afresh(plan)?;
        match side {
            0 => cluster.wait_until_idle()?,
            1 => single.process.wait_until_idle()?,
            _ => etcd.wait_until_idle()?,
        }
        Ok(rate)
    })?;
    single.stop()?;
    let what = "durable writes";
    let three = Series::new("three nodes", "/s", three);
    Ok(vec![
        Line::ratio(what, three.clone(), Series::new("one node", "/s", one)).must(AtLeast(0.2)),
        Line::ratio(what, three, Series::new("three of etcd", "/s", theirs)).must(AtLeast(2.0)),
    ])
}

fn run_afresh(plan: Plan) -> Result<(f64, Report)> {
    measure::run(&Plan {
        seed: Plan::new_seed(),
        ..plan
    })
}

/// Linearizable GETs. etcd's are so by default, and it holds the same documents.
pub fn reads(rig: &Rig) -> Lines {
    let cluster = rig.preparing(|| Cluster::start(rig))?;
    let single = cluster.start_single(rig)?;
    let population = &rig.population;
    let mut etcd = Etcd::start(rig)?;
    let leader = etcd.leader()?;
    rig.preparing(|| {
        let put = etcd::put(&population.supi(), single.fetch(&population.auth())?);
        let count = cluster.subscribers;
        let keys = Keys::Sequential(1..=count);
        measure::run(&Plan::new(&leader, put, keys, Limit::Flows(count)))?;
        etcd.wait_until_idle()
    })?;
    let time = rig.options.read_seconds;
    let alone = single.reads(population.auth(), cluster.subscribers, time);
    let ours = cluster.spread(alone.clone());
    let theirs = Plan {
        targets: etcd.targets()?,
        flows: vec![etcd::range(&population.supi()).into()],
        ..ours.clone()
    };
    let plans = [ours, alone, theirs];
    for plan in &plans {
        run_afresh(plan.clone())?;
    }
    let [three, one, theirs] = rig.alternate(|side| Ok(run_afresh(plans[side].clone())?.0))?;
    // Of nudra's reads, a third are for the shard that the node leads. etcd's go to its leader.
    let lone = |side: usize| Plan {
        targets: vec![[&cluster.nodes[0].target, &single.target, &leader][side].clone()],
        connections: 1,
        streams: 1,
        ..plans[side].clone()
    };
    let [lone_three, lone_one, lone_theirs] =
        rig.alternate(|side| Ok(run_afresh(lone(side))?.1.flows.latency_us(0.5)))?;
    single.stop()?;
    let compare = |what, unit, three, one, theirs| {
        let three = Series::new("three nodes", unit, three);
        [
            Line::ratio(what, three.clone(), Series::new("one node", unit, one)),
            Line::ratio(what, three, Series::new("three of etcd", unit, theirs)),
        ]
    };
    let [beside_one, beside_etcd] = compare("linearizable GETs", "/s", three, one, theirs);
    let mut lines = vec![beside_one, beside_etcd.must(AtLeast(5.0))];
    let what = "GET with one in flight, p50";
    lines.extend(compare(what, "µs", lone_three, lone_one, lone_theirs));
    Ok(lines)
}

/// Whole registrations, of 11 requests each.
pub fn registrations(rig: &Rig) -> Lines {
    let cluster = rig.preparing(|| Cluster::start(rig))?;
    // Registrations leave documents behind, so this one does not use the prepared data.
    let folder = rig.scratch()?;
    let single = Serve::new(rig, folder.path())
        .on(&rig.all_cores)
        .with(["--cores", &rig.server_core.to_string()])
        .start()?;
    rig.preparing(|| import(rig, cluster.folder.path(), &single))?;
    single.process.wait_until_idle()?;
    let flow: Flow = rig.population.flows(Scenario::Registration).remove(0);
    let alone = single.writes(flow, cluster.subscribers, rig.options.write_seconds);
    let plans = [cluster.spread(alone.clone()), alone];
    let [three, one] = rig.alternate(|side| {
        let (_, report) = run_afresh(plans[side].clone())?;
        cluster.wait_until_idle()?;
        single.process.wait_until_idle()?;
        Ok(report.flows.count() as f64 / report.elapsed.as_secs_f64())
    })?;
    single.stop()?;
    let three = Series::new("three nodes", "/s", three);
    let one = Series::new("one node", "/s", one);
    Ok(vec![Line::ratio("registrations", three, one)])
}

/// From `kill -9` until a surviving node has acknowledged writes on every shard.
pub fn failover(rig: &Rig) -> Lines {
    let mut cluster = rig.preparing(|| Cluster::start(rig))?;
    let [outages] = rig.alternate(|_| {
        measure::run(&Plan {
            limit: Limit::Time(rig.options.read_seconds),
            ..cluster.patches(rig)
        })?;
        let victim = cluster.busiest_leader(rig)?;
        let start = Instant::now();
        cluster.nodes[victim].server.process.kill();
        await_writes(rig, &cluster.nodes[(victim + 1) % NODES].target)?;
        let outage = start.elapsed();
        cluster.nodes[victim] = cluster.commands[victim].start()?;
        cluster.wait_until_idle()?;
        cluster
            .nodes
            .iter()
            .try_for_each(|node| await_writes(rig, &node.target))?;
        Ok(outage.as_secs_f64())
    })?;
    Ok(vec![
        Line::figure(
            "writes resume after a leader's death",
            Series::new("", "s", outages),
        )
        .must(AtMost(2.0)),
    ])
}

/// A client that waits for each answer, and tries again after a failure.
fn await_writes(rig: &Rig, node: &Target) -> Result<()> {
    let probe = Plan::new(
        node,
        rig.population.sqn_patch(),
        Keys::Sequential(1..=PROBED_KEYS),
        Limit::Flows(PROBED_KEYS),
    );
    let start = Instant::now();
    loop {
        let report = probe.run()?;
        if report.errors == 0 {
            return Ok(());
        }
        ensure!(
            start.elapsed() < OUTAGE_MAX,
            "writes do not resume: {report}"
        );
        thread::sleep(Duration::from_millis(20));
    }
}

/// Whether a change, such as the code for replication, moved a single node's figures.
pub fn baseline(rig: &Rig) -> Lines {
    let binary = rig
        .options
        .baseline
        .as_ref()
        .context("this row needs --baseline")?;
    // Each build stores the same cards in its own format.
    let data = [rig.scratch()?, rig.scratch()?];
    let side = |binary: &Path, data: &Path| {
        rig.preparing(|| rig.import_cards(binary, data, rig.options.size))?;
        anyhow::Ok(Serve::new(rig, data).binary(binary))
    };
    let sides = [
        side(&rig.nudra, data[0].path())?,
        side(binary, data[1].path())?,
    ];
    let rounds = rig.alternate(|side| {
        let nudra = sides[side].start()?;
        let reads = plain_get(rig, &nudra);
        nudra.warm_up(&reads)?;
        let samples = (
            nudra.measure(&reads)?,
            nudra.measure_writes(&sqn_patches(rig, &nudra))?,
        );
        nudra.stop()?;
        Ok(samples)
    })?;
    let [ours, theirs]: [(Vec<Sample>, Vec<Sample>); 2] =
        rounds.map(|side| side.into_iter().unzip());
    Ok(vec![
        Line::ratio(
            "GET, CPU",
            Series::cpu("nudra", &ours.0),
            Series::cpu("baseline", &theirs.0),
        )
        .must(AtMost(1.03)),
        Line::ratio(
            "durable SQN patch",
            Series::rate("nudra", &ours.1),
            Series::rate("baseline", &theirs.1),
        )
        .must(AtLeast(0.97)),
    ])
}
