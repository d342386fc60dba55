//! `nudra serve`: starts every part in order, and stops them in the reverse order.

mod arguments;
mod signals;

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use nudra_net::{Server, ServerConfig, Worker};
use nudra_storage::{Options, SHARDS_MAX, ShardOwner};
use tracing_subscriber::EnvFilter;

pub use self::arguments::ServeArgs;
use self::arguments::{LogFormat, server_config};
use self::signals::Signals;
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
use crate::operator::{admin, backup};

/// How long requests in flight have to finish after SIGTERM.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

pub fn run(mut arguments: ServeArgs) -> anyhow::Result<()> {
    start_logging(&arguments)?;
    raise_descriptor_limit();
    let tasks = task_runtime()?;
    let runtime = tasks.handle().clone();
    let _entered = runtime.enter();
    let mut signals = Signals::catch()?;

    let settings = &mut arguments.settings;
    let cluster_set = settings.cluster.nf_set_id(&settings.nudr.group_plmn);
    settings.nrf.nf_set_id = settings.nrf.nf_set_id.take().or(cluster_set);
    let settings = &arguments.settings;
    let tls = Tls::load(&settings.tls)?;
    let config = server_config(&arguments, &tls);
    let workers = config.workers;
    let (data, owners) = open(&arguments, workers)?;
    let identity = Identity::load(&settings.nrf, &arguments.data)?;
    let gate = Gate::new(settings, &identity, arguments.tuning.write_queue)?;
    let gate: &Gate = Box::leak(Box::new(gate));
    let sbi_listener = bind(&arguments.listen, "--listen")?;
    let admin_listener = bind(&arguments.admin, "--admin")?;
    let sbi_address = sbi_listener.local_addr()?;
    let admin_address = admin_listener.local_addr()?;
    let admin_tls = tls.server.clone().map(|server| admin::Tls {
        server,
        verifies_clients: settings.tls.tls_client_ca.is_some(),
    });
    let admin_listener =
        admin::Listener::new(admin_listener, &arguments.admin_settings, admin_tls)?;
    warn_if_open(settings, sbi_address);
    let takes_http1 = arguments.http1 || settings.compat.is_some_and(Dialect::is_free5gc);
    let node = Node::start_as(identity, tasks, data, arguments.settings)?;
    if let Some(api_root) = Membership::api_root(&node.settings.nrf, &tls, sbi_address) {
        node.set_api_root(api_root);
    }
    node.callback_policy.protect_admin_listener(admin_address);

    let server = start_workers(node, gate, sbi_listener, config, owners, takes_http1)?;
    let admin = admin_listener.start(node)?;
    let demo_path = prepare_data(node, arguments.demo)?;
    let scheduler = Scheduler::start(node)?;
    let nrf = Nrf::new(node, &tls).map(Arc::new);
    let notifier = notify::Notifier::start(node, Consumers::new(node, &tls, nrf.clone()))?;
    let membership = Membership::join(node, &gate.overload, nrf, tls.scheme(), sbi_address);
    runtime.spawn(gate.overload.watch(node, workers));
    admin.set_ready(true);
    let scheme = tls.scheme();
    println!("SBI listening on {scheme}://{sbi_address}");
    println!("Admin listening on {scheme}://{admin_address}");
    if let Some(path) = demo_path {
        println!("Try: curl --http2-prior-knowledge {scheme}://{sbi_address}{path}");
    }

    runtime.block_on(signals.wait_for_stop(node, gate, &tls));
    tracing::info!("finishing the requests in flight");
    admin.set_ready(false);
    runtime.block_on(membership.leave());
    if let Some(cluster) = node.data.store.cluster() {
        cluster.hand_over();
    }
    server.drain(SHUTDOWN_GRACE);
    admin.stop();
    scheduler.stop();
    notifier.stop();
    server.stop();
    node.data
        .store
        .close()
        .context("the last checkpoint failed; the commit log still holds every write")
}

/// Returns a path to try with `--demo`. A node of a cluster does not wait here for the others,
/// which may be started only once it listens.
fn prepare_data(node: &'static Node, demo: Option<u64>) -> anyhow::Result<Option<String>> {
    let demonstrate = move || demo.map_or(Ok(None), |count| generated::demonstrate(node, count));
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

fn start_logging(arguments: &ServeArgs) -> anyhow::Result<()> {
    // openraft warns of every retry; the store logs what an operator must know.
    let filter = format!("openraft=off,{}", arguments.log_level);
    let filter = EnvFilter::try_new(filter).context("--log-level")?;
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr);
    // A log that cannot be written, as on a full disk, must not take the server down.
    let logs = logs.log_internal_errors(false);
    match arguments.log_format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    Ok(())
}

/// The usual soft limit of 1,024 is below the default number of connections.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .ok();
}

fn open(arguments: &ServeArgs, workers: usize) -> anyhow::Result<(Data, Vec<ShardOwner>)> {
    let key_file = arguments.key_file.as_deref();
    let keyring = key_file
        .map(|path| Keyring::load(path, &arguments.previous_key_file))
        .transpose()?;
    let settings = &arguments.settings;
    let cluster = settings.cluster.options(&settings.tls, keyring.as_ref())?;
    let options = Options {
        shards: arguments.shards,
        default_shards: cluster
            .as_ref()
            .map_or(workers.min(SHARDS_MAX), |_| DEFAULT_SHARDS),
        cluster,
        overlay_bytes: arguments.tuning.overlay_bytes,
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
