//! `nudra serve`: starts every part in order, and stops them in the reverse order.

mod arguments;
mod cores;
mod credentials;
mod descriptors;
mod logging;
mod signals;
mod systemd;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::ExitCode;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use clap::{Args, Command};
use nudra_net::{Server, ServerConfig, Worker};
use nudra_storage::{ClusterOptions, Options, SHARDS_MAX, ShardOwner};

pub use self::arguments::ServeArgs;
use self::arguments::server_config;
use self::cores::Cores;
use self::credentials::Credentials;
use self::logging::LogFormat;
use self::signals::Signals;
use super::client::ClientArgs;
use super::{config, target};
use crate::base::data::{Data, Keyring};
use crate::base::dialect::Dialect;
use crate::base::node::{Identity, Node, spawn_vital, task_runtime};
use crate::base::outbound::{Consumers, Nrf, Tls};
use crate::base::settings::{DEFAULT_SHARDS, Settings};
use crate::functions::deadlines::Scheduler;
use crate::functions::notify;
use crate::interfaces::admission::Gate;
use crate::interfaces::cluster;
use crate::interfaces::nrf::Membership;
use crate::interfaces::sbi::{SbiService, serve_http1};
use crate::operator::provisioning::generated;
use crate::operator::{admin, backup, mongo};

/// How long requests in flight have to finish after SIGTERM.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

pub fn run(arguments: ServeArgs, mut warnings: Vec<String>) -> anyhow::Result<ExitCode> {
    let format = arguments.log_format;
    logging::start(&arguments.log_level, format);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "nudra is starting");
    let server_and_client = Command::new("nudra")
        .subcommand(ServeArgs::augment_args(Command::new("server")))
        .subcommand(ClientArgs::augment_args(Command::new("client")));
    warnings.extend(config::keys_unused_by(&server_and_client));
    // Only a warning, since a container often runs as root on a folder of its host's user.
    warnings.extend(
        target::check_owner(&arguments.data)
            .err()
            .map(|error| error.to_string()),
    );
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    match serve(arguments) {
        Err(error) if format == LogFormat::Json => {
            logging::write_fatal_json(&error);
            Ok(ExitCode::FAILURE)
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

fn serve(mut arguments: ServeArgs) -> anyhow::Result<()> {
    let probes = admin::Probes::starting();
    descriptors::raise_limit();
    let tasks = task_runtime()?;
    let runtime = tasks.handle().clone();
    let _entered = runtime.enter();
    let mut signals = Signals::catch()?;

    let settings = &mut arguments.settings;
    let cluster_set = settings.cluster.nf_set_id(&settings.nudr.group_plmn);
    settings.nrf.nf_set_id = settings.nrf.nf_set_id.take().or(cluster_set);
    let settings = &arguments.settings;
    let tls = Tls::load(&settings.tls)?;
    let cores = Cores::choose(&arguments)?;
    let mut config = server_config(&arguments, cores.workers.clone(), &tls);
    let workers = config.workers;
    let scheme = tls.scheme();
    let admin_listener = bind(&arguments.admin, "--admin")?;
    let admin_address = admin_listener.local_addr()?;
    let guard = Arc::new(admin::Guard::load(
        &arguments.admin_settings,
        &settings.tls,
    )?);
    let admin_listener = admin::Listener::new(admin_listener, guard.clone())?;
    let admin = admin_listener.start(probes.clone(), &settings.limits)?;
    let monitor = start_monitor(&arguments, &probes)?;
    let mongo = bind_mongo(&arguments)?;
    // A busy port must show before a directory is made. But while the store opens, a consumer is
    // better refused than kept waiting.
    drop(bind(&arguments.listen, "--listen")?);

    let (data, owners) = cores.on_storage_cores(|| open(&arguments, workers))?;
    signals.stop_in_order();
    let identity = Identity::load(&settings.nrf, &arguments.data)?;
    let gate = Gate::new(settings, &identity, arguments.tuning.write_queue)?;
    let gate: &Gate = Box::leak(Box::new(gate));
    let sbi_listener = bind(&arguments.listen, "--listen")?;
    let sbi_address = sbi_listener.local_addr()?;
    warn_if_open(settings, sbi_address);
    let takes_http1 = arguments.http1 || settings.compat.is_some_and(Dialect::is_free5gc);
    descriptors::fit_connections(&mut config, data.store.shard_count(), takes_http1);
    let node = Node::start_as(identity, tasks, data, arguments.settings)?;
    if let Some(api_root) = Membership::api_root(&node.settings.nrf, scheme, sbi_address) {
        node.set_api_root(api_root);
    }
    node.callback_policy.protect_admin_listener(admin_address);

    let server = start_workers(node, gate, sbi_listener, config, owners, takes_http1)?;
    let credentials = Credentials {
        node,
        gate,
        tls: &tls,
        guard: &guard,
        admin: &arguments.admin_settings,
        mongo: &arguments.mongo,
        mongo_tls: mongo.as_ref().and_then(|mongo| mongo.tls.clone()),
    };
    credentials.note_certificates();
    probes.set_node(node);
    let is_stopping = signals.stop_test();
    let demo_path = prepare_data(node, arguments.demo, is_stopping.clone())?;
    let scheduler = Scheduler::start(node)?;
    let nrf = Nrf::new(node, &tls).map(Arc::new);
    let notifier = notify::Notifier::start(node, Consumers::new(node, &tls, nrf.clone()))?;
    let membership = Membership::join(node, &gate.overload, nrf, scheme, sbi_address);
    runtime.spawn(gate.overload.watch(node, workers));
    let mongo = mongo.map(|mongo| mongo.start(node, &admin.runtime));
    let mongo = mongo.transpose()?;
    if !is_stopping() {
        probes.set_serving(true);
        systemd::report_ready(probes.clone());
        if let Some(mongo) = &mongo {
            announce(format_args!(
                "MongoDB listening on mongodb://{}",
                mongo.address
            ));
        }
        announce(format_args!("SBI listening on {scheme}://{sbi_address}"));
        announce(format_args!(
            "Admin listening on {scheme}://{admin_address}"
        ));
        if let Some(path) = demo_path {
            announce(format_args!(
                "Try: curl --http2-prior-knowledge {scheme}://{sbi_address}{path}"
            ));
        }
    }

    runtime.block_on(signals.wait_for_stop(|| credentials.reload()));
    tracing::info!("finishing the requests in flight");
    probes.set_serving(false);
    runtime.block_on(membership.leave());
    if let Some(mongo) = mongo {
        mongo.stop();
    }
    if let Some(cluster) = node.data.store.cluster() {
        cluster.hand_over();
    }
    server.drain(SHUTDOWN_GRACE);
    node.traces.end_all();
    admin.stop();
    scheduler.stop();
    notifier.stop();
    server.stop();
    if let Some(monitor) = monitor {
        monitor.stop();
    }
    node.data
        .store
        .close()
        .context("the last checkpoint failed; the commit log still holds every write")
}

fn start_monitor(
    arguments: &ServeArgs,
    probes: &Arc<admin::Probes>,
) -> anyhow::Result<Option<admin::Running>> {
    let Some(address) = &arguments.monitor else {
        return Ok(None);
    };
    let socket = bind(address, "--monitor")?;
    let address = socket.local_addr()?;
    let monitor = admin::Running::monitor(socket, probes.clone(), &arguments.settings.limits)?;
    announce(format_args!("Monitor listening on http://{address}"));
    Ok(Some(monitor))
}

fn bind_mongo(arguments: &ServeArgs) -> anyhow::Result<Option<mongo::Listener>> {
    let Some(address) = &arguments.mongo.mongo_listen else {
        return Ok(None);
    };
    let socket = bind(address, "--mongo-listen")?;
    mongo::Listener::new(socket, &arguments.mongo, &arguments.settings.tls).map(Some)
}

/// A standard output that is closed or full must not take the server down.
fn announce(line: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// Returns a path to try with `--demo`. A node of a cluster does not wait here for the others,
/// which may be started only once it listens.
fn prepare_data(
    node: &'static Node,
    demo: Option<u64>,
    is_stopping: impl Fn() -> bool + Send + 'static,
) -> anyhow::Result<Option<String>> {
    let demonstrate = move || {
        demo.map_or(Ok(None), |count| {
            generated::demonstrate(node, count, is_stopping)
        })
    };
    if !node.data.store.is_clustered() {
        return Ok(demonstrate()?);
    }
    node.is_preparing.store(true, Ordering::Relaxed);
    spawn_vital("catch-up", move || {
        cluster::wait_until_current(node);
        if let Err(problem) = demonstrate() {
            tracing::error!(%problem, "--demo did not finish");
        }
        node.is_preparing.store(false, Ordering::Relaxed);
    })?;
    Ok(None)
}

fn warn_if_open(settings: &Settings, sbi: SocketAddr) {
    let authenticates =
        !settings.oauth.oauth_key.is_empty() || settings.tls.tls_client_ca.is_some();
    if !authenticates && !sbi.ip().to_canonical().is_loopback() {
        tracing::warn!(
            "the SBI on {sbi} demands neither tokens nor client certificates, so anyone who can \
             reach it can read every permanent key; see --oauth-key and --tls-client-ca"
        );
    }
}

fn open(arguments: &ServeArgs, workers: usize) -> anyhow::Result<(Data, Vec<ShardOwner>)> {
    let key_file = arguments.key_file.as_deref();
    let keyring = key_file
        .map(|path| Keyring::load(path, &arguments.previous_key_file))
        .transpose()?;
    let settings = &arguments.settings;
    let cluster = settings.cluster.options(&settings.tls, keyring.as_ref())?;
    cluster.iter().try_for_each(check_peer_port)?;
    let options = Options {
        shards: arguments.shards,
        default_shards: cluster
            .as_ref()
            .map_or(workers.min(SHARDS_MAX), |_| DEFAULT_SHARDS),
        cluster,
        overlay_bytes: arguments
            .tuning
            .overlay_bytes
            .unwrap_or(Options::OVERLAY_BY_SIZE),
        queue_depth: arguments.tuning.write_queue,
        warm: arguments.tuning.warm,
        ..Options::default()
    };
    let (data, mut owners) =
        backup::open(&arguments.data, options, keyring, backup::Purpose::Write)?;
    let interval = Duration::from_micros(arguments.tuning.commit_interval as u64);
    for owner in &mut owners {
        owner.set_commit_interval(interval);
    }
    Ok((data, owners))
}

/// The store listens for peers only once it has made the directory. Other failures are its to report.
fn check_peer_port(cluster: &ClusterOptions) -> anyhow::Result<()> {
    let address = match cluster.listen {
        Some(address) => address.to_string(),
        None => cluster.peers[&cluster.node_id].clone(),
    };
    match TcpListener::bind(&address) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            Err(error).with_context(|| format!("cannot listen for peers on {address}"))
        }
        _ => Ok(()),
    }
}

fn bind(address: &str, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// Deals the shards out to the workers.
fn start_workers(
    node: &'static Node,
    gate: &'static Gate,
    listener: TcpListener,
    config: ServerConfig,
    owners: Vec<ShardOwner>,
    takes_http1: bool,
) -> anyhow::Result<Server> {
    let workers = config.workers;
    let owners = Mutex::new(owners);
    let make = move |worker: Worker| {
        let mut owners = owners.lock().expect("nothing panics under this lock");
        let own = owners.extract_if(.., |owner| {
            owner.shard().index() % workers == worker.index()
        });
        SbiService::new(node, gate, &worker, own.collect())
    };
    let server = match takes_http1 {
        true => Server::start_with_http1(listener, config, make, move |request| {
            serve_http1(node, gate, request)
        }),
        false => Server::start(listener, config, make),
    };
    let server = server.context("cannot start the workers")?;
    node.metrics.watch_network(server.stats());
    Ok(server)
}
