//! `nudra serve`: starts every part in order, and stops them in the reverse order.

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use clap::{Args, ValueEnum};
use nudra_net::client::{Client, ClientConfig};
use nudra_net::{Server, ServerConfig};
use nudra_storage::{MAX_SHARDS, Options, ShardOwner};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::data::{Data, Keyring};
use crate::deadlines::Scheduler;
use crate::node::Node;
use crate::provisioning::generated;
use crate::sbi::SbiService;
use crate::settings::{Settings, in_range, parse_bytes};
use crate::{admin, backup, notify};

/// How long requests in flight have to finish after SIGTERM.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct ServeArgs {
    /// The data directory; it is made if it does not exist
    #[arg(long, value_name = "DIR", default_value = "nudra-data")]
    data: PathBuf,
    /// Where network functions reach the UDR and the UDSF, over HTTP/2
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7777")]
    listen: String,
    /// Where the operator reaches provisioning, health and metrics
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7778")]
    admin: String,
    #[command(flatten)]
    admin_settings: admin::AdminSettings,
    /// Fill an empty data directory with this many made-up subscribers
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=generated::COUNT_MAX))]
    demo: Option<u64>,
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = in_range(1, 512))]
    workers: Option<usize>,
    /// Shards of a new data directory [default: one for each worker]
    #[arg(long, value_name = "N", value_parser = in_range(1, MAX_SHARDS as u64))]
    shards: Option<usize>,
    /// Seal permanent keys at rest with the key in this file (64 hex digits)
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The key that the data is still sealed with, to rotate to --key-file
    #[arg(long, value_name = "FILE", requires = "key_file")]
    previous_key_file: Vec<PathBuf>,
    /// Which log lines to write: a level, or tracing's filter syntax
    #[arg(long, value_name = "FILTER", default_value = "info")]
    log_level: String,
    /// How to write them, on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Tuning")]
struct Tuning {
    /// Pin the workers to these cores, such as 2-5,8 [default: those the process may use]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_cores)]
    cores: Vec<std::ops::RangeInclusive<usize>>,
    /// Let the kernel move the workers between cores
    #[arg(long)]
    no_pin: bool,
    /// Keep polling this long after the last request before sleeping
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 0)]
    busy_poll: u64,
    /// Read the data into memory before serving
    #[arg(long)]
    warm: bool,
    /// Heap for changes that wait for a checkpoint
    #[arg(long, value_name = "BYTES", default_value_t = Options::default().overlay_bytes, value_parser = parse_bytes)]
    overlay_bytes: usize,
    /// Writes that a shard holds before it answers 503
    #[arg(long, value_name = "N", default_value_t = Options::default().queue_depth, value_parser = in_range(1, 1 << 24))]
    write_queue: usize,
}

fn parse_cores(text: &str) -> Result<std::ops::RangeInclusive<usize>, &'static str> {
    const CORE_MAX: usize = 1023;
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last && last <= CORE_MAX => Ok(first..=last),
        _ => Err("expected core numbers and ranges, such as 2-5,8"),
    }
}

pub fn run(arguments: ServeArgs) -> anyhow::Result<()> {
    start_logging(&arguments)?;
    raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let _entered = runtime.enter();
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );

    let config = server_config(&arguments);
    let (data, owners) = open(&arguments, config.workers)?;
    let sbi_listener = bind(&arguments.listen, "--listen")?;
    let admin_listener = bind(&arguments.admin, "--admin")?;
    let (sbi_address, admin_address) = (sbi_listener.local_addr()?, admin_listener.local_addr()?);
    let admin_listener = admin::Listener::new(admin_listener, &arguments.admin_settings, None)?;
    let node = Node::start(data, arguments.settings)?;
    node.set_api_root(format!("http://{sbi_address}"));
    node.callback_policy.protect_admin_listener(admin_address);

    let server = start_workers(node, sbi_listener, config, owners)?;
    let admin = admin_listener.start(node)?;
    let demo_path = arguments
        .demo
        .map_or(Ok(None), |count| generated::demonstrate(node, count))?;
    let scheduler = Scheduler::start(node)?;
    let notifier = notify::Notifier::start(node, Arc::new(callback_client(node)))?;
    admin.set_ready(true);
    println!("SBI listening on http://{sbi_address}");
    println!("Admin listening on http://{admin_address}");
    if let Some(path) = demo_path {
        println!("Try: curl --http2-prior-knowledge http://{sbi_address}{path}");
    }

    runtime.block_on(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    tracing::info!("finishing the requests in flight");
    admin.set_ready(false);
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

fn start_logging(arguments: &ServeArgs) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(&arguments.log_level).context("--log-level")?;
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

fn server_config(arguments: &ServeArgs) -> ServerConfig {
    let tuning = &arguments.tuning;
    let cores: Vec<_> = tuning.cores.iter().cloned().flatten().collect();
    let defaults = ServerConfig::default();
    ServerConfig {
        workers: arguments.workers.unwrap_or(if cores.is_empty() {
            defaults.workers
        } else {
            cores.len()
        }),
        pin: !tuning.no_pin,
        cores,
        busy_poll: Duration::from_micros(tuning.busy_poll),
        limits: arguments.settings.limits.of_connections(),
        ..defaults
    }
}

fn open(arguments: &ServeArgs, workers: usize) -> anyhow::Result<(Data, Vec<ShardOwner>)> {
    let key_file = arguments.key_file.as_deref();
    let keyring = key_file
        .map(|path| Keyring::load(path, &arguments.previous_key_file))
        .transpose()?;
    let options = Options {
        shards: arguments.shards,
        default_shards: workers.min(MAX_SHARDS),
        overlay_bytes: arguments.tuning.overlay_bytes,
        queue_depth: arguments.tuning.write_queue,
        warm: arguments.tuning.warm,
        ..Options::default()
    };
    backup::open(&arguments.data, options, keyring, backup::Purpose::Write)
}

fn bind(address: &str, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// Deals the shards out to the workers.
fn start_workers(
    node: &'static Node,
    listener: TcpListener,
    config: ServerConfig,
    owners: Vec<ShardOwner>,
) -> anyhow::Result<Server> {
    let (workers, owners) = (config.workers, Mutex::new(owners));
    let server = Server::start(listener, config, move |worker| {
        let mut owners = owners.lock().expect("nothing panics under this lock");
        let own = owners.extract_if(.., |owner| {
            owner.shard().index() % workers == worker.index()
        });
        SbiService::new(node, &worker, own.collect())
    });
    let server = server.context("cannot start the workers")?;
    node.metrics.watch_network(server.stats());
    Ok(server)
}

fn callback_client(node: &'static Node) -> Client {
    Client::new(ClientConfig {
        request_timeout: Duration::from_secs(node.settings.notify.notify_timeout as u64),
        admit: Some(Arc::new(|host: &str, address: SocketAddr| {
            node.callback_policy.admit(host, address)
        })),
        ..ClientConfig::default()
    })
}
