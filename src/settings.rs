//! The settings that handlers read. Each is a flag of `nudra serve`.

use std::time::Duration;

use clap::{Args, Command, FromArgMatches};
use nudra_net::Limits;

use crate::cluster::ClusterSettings;
use crate::compat::Dialect;
use crate::json::PatchRules;
use crate::notify::NotifySettings;
use crate::nudr::NudrSettings;
use crate::nudsf::UdsfSettings;
use crate::sbi::{
    NrfSettings, OAuthSettings, Origin, OverloadSettings, PartitionSettings, TlsSettings,
};

#[derive(Args, Clone, Debug)]
pub struct Settings {
    /// Speak the dialect of a core that departs from 3GPP
    #[arg(long, value_name = "CORE")]
    pub compat: Option<Dialect>,
    /// Do not count and time requests
    #[arg(long)]
    pub no_metrics: bool,
    #[command(flatten)]
    pub nudr: NudrSettings,
    #[command(flatten)]
    pub udsf: UdsfSettings,
    #[command(flatten)]
    pub notify: NotifySettings,
    #[command(flatten)]
    pub nrf: NrfSettings,
    #[command(flatten)]
    pub partition: PartitionSettings,
    #[command(flatten)]
    pub tls: TlsSettings,
    #[command(flatten)]
    pub oauth: OAuthSettings,
    #[command(flatten)]
    pub overload: OverloadSettings,
    #[command(flatten)]
    pub cluster: ClusterSettings,
    #[command(flatten)]
    pub limits: LimitSettings,
}

/// Every flag at its default, for the commands that work on a data directory without serving it.
impl Default for Settings {
    fn default() -> Self {
        let matches = Self::augment_args(Command::new("nudra")).get_matches_from(["nudra"]);
        Self::from_arg_matches(&matches).expect("every setting has a default")
    }
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Limits")]
pub struct LimitSettings {
    /// Largest request body, and largest document that a patch may grow
    #[arg(long, value_name = "BYTES", default_value = "16MiB", value_parser = parse_bytes)]
    pub max_body_bytes: usize,
    /// Longest request URI
    #[arg(long, value_name = "BYTES", default_value = "16KiB", value_parser = parse_bytes)]
    pub max_uri_bytes: usize,
    /// Largest header list of a request
    #[arg(long, value_name = "BYTES", default_value = "64KiB", value_parser = parse_bytes)]
    pub max_header_list_bytes: usize,
    /// Deepest nesting of a JSON document
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = in_range(8, crate::json::DEPTH_CEILING as u64))]
    pub max_json_depth: usize,
    /// Most operations in one JSON Patch
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = in_range(1, 1 << 20))]
    pub max_patch_operations: usize,
    /// Largest answer to a query over a Nudr collection
    #[arg(long, value_name = "BYTES", default_value = "64MiB", value_parser = parse_bytes)]
    pub max_answer_bytes: usize,
    /// Most concurrent requests on one connection
    #[arg(long, value_name = "N", default_value_t = Limits::default().streams, value_parser = in_range(1, 1 << 20))]
    pub max_streams: usize,
    /// Most open connections on the SBI
    #[arg(long, value_name = "N", default_value_t = Limits::default().connections, value_parser = in_range(1, 1 << 20))]
    pub max_connections: usize,
    /// Most bytes buffered for one connection
    #[arg(long, value_name = "BYTES", default_value = "64MiB", value_parser = parse_bytes)]
    pub max_connection_buffer_bytes: usize,
    /// Most bytes buffered for all connections together
    #[arg(long, value_name = "BYTES", default_value = "256MiB", value_parser = parse_bytes)]
    pub max_buffer_bytes: usize,
    /// How long a client may stall in a handshake, a request or reading an answer
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = in_range(1, 3600))]
    pub stall_timeout: usize,
}

impl LimitSettings {
    pub fn of_connections(&self) -> Limits {
        let timeout = Duration::from_secs(self.stall_timeout as u64);
        Limits {
            body_bytes: self.max_body_bytes,
            uri_bytes: self.max_uri_bytes,
            header_list_bytes: self.max_header_list_bytes,
            streams: self.max_streams,
            connections: self.max_connections,
            connection_buffer_bytes: self.max_connection_buffer_bytes,
            total_buffer_bytes: self.max_buffer_bytes,
            handshake_timeout: timeout.min(Limits::default().handshake_timeout),
            body_timeout: timeout,
            write_timeout: timeout,
        }
    }
}

impl Settings {
    /// The dialect of a Nudr request. The admin listener and the UDSF have none.
    pub fn dialect(&self, origin: Origin) -> Option<Dialect> {
        self.compat.filter(|_| origin == Origin::Sbi)
    }

    pub fn patch_rules(&self) -> PatchRules {
        PatchRules {
            replace_adds: false,
            max_operations: self.limits.max_patch_operations,
            max_bytes: self.limits.max_body_bytes,
            max_depth: self.limits.max_json_depth,
        }
    }
}

pub fn in_range(least: u64, most: u64) -> clap::builder::RangedU64ValueParser<usize> {
    (least..=most).into()
}

/// Reads a positive size such as `4096`, `64KiB` or `1 GiB`.
pub fn parse_bytes(text: &str) -> Result<usize, String> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let (number, unit) = text.split_at(digits);
    let unit = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        _ => None,
    };
    unit.and_then(|unit| number.parse::<usize>().ok()?.checked_mul(unit))
        .filter(|bytes| *bytes > 0)
        .ok_or_else(|| "expected a positive size such as 4096, 64KiB, 16MiB or 1GiB".into())
}
