//! The flags of `nudra serve` that only the start needs. The others are [`Settings`].

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use nudra_net::ServerConfig;
use nudra_storage::{Options, SHARDS_MAX};
use rustix::thread::sched_getaffinity;

use super::cores::parse_range;
use super::logging::{LogFormat, parse_filter};
use crate::base::outbound::Tls;
use crate::base::settings::{Settings, in_range, parse_bytes};
use crate::operator::admin;
use crate::operator::cli::target::{ADMIN_DEFAULT, LISTEN_DEFAULT};
use crate::operator::mongo::MongoSettings;
use crate::operator::provisioning::generated;

#[derive(Args)]
pub struct ServeArgs {
    /// The data directory; it is made if it does not exist
    #[arg(long, value_name = "DIR", default_value = "nudra-data")]
    pub(super) data: PathBuf,
    /// Where network functions reach the UDR and the UDSF, over HTTP/2
    #[arg(long, value_name = "ADDRESS", default_value = LISTEN_DEFAULT)]
    pub(super) listen: String,
    /// Also serve HTTP/1.1 there; the free5GC dialects do so by themselves
    #[arg(long)]
    pub(super) http1: bool,
    /// Where the operator reaches provisioning, health and metrics
    #[arg(long, value_name = "ADDRESS", default_value = ADMIN_DEFAULT)]
    pub(super) admin: String,
    /// Also serve health and metrics here, to anyone and without TLS
    #[arg(long, value_name = "ADDRESS")]
    pub(super) monitor: Option<String>,
    #[command(flatten)]
    pub(super) admin_settings: admin::AdminSettings,
    /// Fill an empty data directory with this many made-up subscribers
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=generated::COUNT_MAX))]
    pub(super) demo: Option<u64>,
    /// Worker threads [default: one for each core that storage does not get]
    #[arg(long, value_name = "N", value_parser = in_range(1, 512))]
    pub(super) workers: Option<usize>,
    /// Shards of a new data directory [default: one for each worker; 3 in a cluster]
    #[arg(long, value_name = "N", value_parser = in_range(1, SHARDS_MAX as u64))]
    pub(super) shards: Option<usize>,
    /// Seal permanent keys at rest with the key in this file (64 hex digits)
    #[arg(long, value_name = "FILE")]
    pub(super) key_file: Option<PathBuf>,
    /// The key that the data is still sealed with, to rotate to --key-file
    #[arg(long, value_name = "FILE", requires = "key_file")]
    pub(super) previous_key_file: Vec<PathBuf>,
    /// Which log lines to write: a level, or tracing's filter syntax
    #[arg(long, value_name = "FILTER", default_value = "info", value_parser = parse_filter)]
    pub(super) log_level: String,
    /// How to write them, on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(super) log_format: LogFormat,
    #[command(flatten)]
    pub(super) settings: Settings,
    #[command(flatten)]
    pub(super) mongo: MongoSettings,
    #[command(flatten)]
    pub(super) tuning: Tuning,
}

#[derive(Args)]
#[command(next_help_heading = "Tuning")]
pub(super) struct Tuning {
    /// Pin the workers to these cores, such as 2-5,8 [default: those the process may use, if there is a worker for each]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_range)]
    pub(super) cores: Vec<std::ops::RangeInclusive<usize>>,
    /// Keep the logs and checkpoints on these cores [default: those that --cores leaves, or a quarter of 8 or more]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_range)]
    pub(super) storage_cores: Vec<std::ops::RangeInclusive<usize>>,
    /// Let the kernel move the workers between cores
    #[arg(long)]
    pub(super) no_pin: bool,
    /// Keep polling this long after the last request before sleeping
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 0)]
    pub(super) busy_poll: u64,
    /// While a worker is busy with reads, start its commits up to this far apart; 0 never waits
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 2000, value_parser = in_range(0, 100_000))]
    pub(super) commit_interval: usize,
    /// Read the data into memory before serving
    #[arg(long)]
    pub(super) warm: bool,
    /// Heap for changes that wait for a checkpoint [default: 128MiB to 320MiB, by the size of the data]
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes)]
    pub(super) overlay_bytes: Option<usize>,
    /// Writes that a shard holds before it answers 503
    #[arg(long, value_name = "N", default_value_t = Options::default().queue_depth, value_parser = in_range(1, 1 << 24))]
    pub(super) write_queue: usize,
}

pub(super) fn server_config(arguments: &ServeArgs, cores: Vec<usize>, tls: &Tls) -> ServerConfig {
    let tuning = &arguments.tuning;
    let workers = arguments.workers.unwrap_or(if cores.is_empty() {
        ServerConfig::default().workers
    } else {
        cores.len()
    });
    // With cores to spare, every instance on a host would choose the same first ones.
    let fills_all_cores =
        sched_getaffinity(None).is_ok_and(|mask| mask.count() as usize <= workers);
    ServerConfig {
        workers,
        pin: !tuning.no_pin && (fills_all_cores || !cores.is_empty()),
        cores,
        busy_poll: Duration::from_micros(tuning.busy_poll),
        limits: arguments.settings.limits.of_connections(),
        tls: tls.server.clone(),
    }
}
