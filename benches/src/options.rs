//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches, Parser, value_parser};
use nudra_load::parse_seconds;

/// Measures nudra beside its peers on loopback. Exits 1 if a row fails or misses a "must".
///
/// Needs two cores, util-linux, mongod, and Debian's nghttp2-server, h2o, redis-server and etcd-server.
#[derive(Parser)]
pub struct Options {
    /// The rows to run [default: all]
    #[arg(value_name = "ROW")]
    pub rows: Vec<String>,
    /// Leave these rows out
    #[arg(long, value_name = "ROW", value_delimiter = ',')]
    pub skip: Vec<String>,
    /// The binary to measure [default: this workspace's release binary, built first]
    #[arg(long, value_name = "PATH")]
    pub nudra: Option<PathBuf>,
    /// Another binary, for the row `baseline`
    #[arg(long, value_name = "PATH")]
    pub baseline: Option<PathBuf>,
    /// A further argument for each `nudra serve`, such as --serve-arg=--busy-poll=50
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    pub serve_arg: Vec<String>,
    /// Where prepared data is kept between runs; its disk is the one measured [default: target/bench]
    #[arg(long, value_name = "DIR")]
    pub work: Option<PathBuf>,
    /// Prepare the data of these rows again, as is needed after a change to how it is stored
    #[arg(long)]
    pub fresh: bool,
    /// Where the tables and the chart go [default: the work folder]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// How often each side of a row is measured
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
    /// How many subscribers, subscriptions, records, timers and cards
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1000..=1_000_000_000))]
    pub size: u64,
    /// The smaller number of subscribers in the rows of scale; the larger is 10 times this, or 40 in `capacity`
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(100..=25_000_000))]
    pub scale_from: u64,
    /// One round of reads
    #[arg(long, value_name = "SECONDS", default_value = "1.5", value_parser = parse_seconds)]
    pub read_seconds: Duration,
    /// One round of writes
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = parse_seconds)]
    pub write_seconds: Duration,
    /// One round of the row `patch`, and three of the other sustained rows
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = parse_seconds)]
    pub sustain_seconds: Duration,
}

impl Options {
    pub fn from_command_line() -> Self {
        let matches = Self::command()
            .after_help(crate::rows::list())
            .get_matches();
        Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
    }
}
