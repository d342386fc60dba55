//! The flags for notifications.

use std::net::IpAddr;
use std::str::FromStr;

use clap::Args;
use ipnet::IpNet;

use super::values::{in_range, parse_bytes};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Notifications")]
pub struct NotifySettings {
    /// Call back only these hosts: names, *.suffixes, addresses or CIDR blocks
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    pub callback_allow: Vec<HostPattern>,
    /// Most undelivered notifications kept for one consumer; the oldest are dropped
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = in_range(1, 1 << 26))]
    pub notify_backlog: usize,
    /// Most bytes of undelivered notifications kept for one consumer
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = parse_bytes)]
    pub notify_backlog_bytes: usize,
    /// How long an undelivered notification is kept
    #[arg(long, value_name = "SECONDS", default_value_t = 86_400, value_parser = in_range(1, 1 << 32))]
    pub notify_max_age: usize,
    /// How long a consumer has to answer one notification
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = in_range(1, 3600))]
    pub notify_timeout: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Network(IpNet),
    Name(String),
    /// With its leading dot.
    Suffix(String),
}

impl FromStr for HostPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        if let Ok(network) = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        {
            return Ok(Self::Network(network));
        }
        let name = text.strip_prefix("*.").unwrap_or(&text);
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if name.is_empty() || !name.bytes().all(is_name_byte) {
            return Err("expected a host name, *.suffix, an IP address or a CIDR block");
        }
        Ok(match text.strip_prefix('*') {
            Some(suffix) => Self::Suffix(suffix.into()),
            None => Self::Name(text),
        })
    }
}
