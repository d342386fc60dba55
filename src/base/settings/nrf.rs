//! The flags by which nudra joins a core.

use std::net::Ipv6Addr;
use std::str::FromStr;

use clap::Args;
use http::Uri;
use uuid::Uuid;

use super::values::in_range;
use crate::base::message::uri::{self, host_of, parse_api_root, port_of};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Core")]
pub struct NrfSettings {
    /// Register the UDR and the UDSF at this NRF
    #[arg(long, value_name = "URL", value_parser = uri::parse_api_root)]
    pub nrf: Option<String>,
    /// Send all outbound calls through this SCP
    #[arg(long, value_name = "URL", value_parser = uri::parse_api_root)]
    pub scp: Option<String>,
    /// How many connections outbound calls keep to each peer
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = in_range(1, 16))]
    pub connections_per_peer: usize,
    /// How often each outbound connection is tested with a PING
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = in_range(60, 86_400))]
    pub ping_interval: usize,
    /// The UDR's id, from which the UDSF's is derived [default: one kept in the data directory]
    #[arg(long, value_name = "UUID")]
    pub nf_instance_id: Option<Uuid>,
    /// The UDR's NF set, such as set1.udrset.5gc.mnc001.mcc001; the UDSF's has udsfset
    #[arg(long, value_name = "ID", value_parser = parse_set_id)]
    pub nf_set_id: Option<String>,
    /// Where others reach the SBI [default: --listen]
    #[arg(long, value_name = "[SCHEME://]HOST[:PORT]")]
    pub advertise: Option<Advertised>,
    /// Tell this URI of a data restoration, besides the consumers found at the NRF
    #[arg(long, value_name = "URI", value_delimiter = ' ', value_parser = uri::parse_absolute)]
    pub restoration_callback: Vec<String>,
}

/// TS 23.003 §28.12.
fn parse_set_id(text: &str) -> Result<String, &'static str> {
    let form = r"^set[A-Za-z0-9-]*[A-Za-z0-9]\.udrset\.5gc(\.nid[A-Fa-f0-9]{11})?\.mnc[0-9]{3}\.mcc[0-9]{3}$";
    let is_set_id = regex::Regex::new(form).is_ok_and(|form| form.is_match(text));
    is_set_id
        .then(|| text.into())
        .ok_or("expected an id such as set1.udrset.5gc.mnc001.mcc001")
}

/// `--advertise`: what it leaves out is as on the listener.
#[derive(Clone, Debug)]
pub struct Advertised {
    pub scheme: Option<String>,
    pub host: String,
    pub port: Option<u16>,
}

impl FromStr for Advertised {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let has_scheme = text.contains("://");
        let url = match text.parse::<Ipv6Addr>() {
            Ok(address) => format!("http://[{address}]"),
            Err(_) if has_scheme => text.into(),
            Err(_) => format!("http://{text}"),
        };
        let uri = parse_api_root(&url)
            .ok()
            .and_then(|url| url.parse::<Uri>().ok())
            .filter(|uri| uri.path() == "/")
            .ok_or("expected a name or an address, with or without a scheme and a port")?;
        Ok(Self {
            scheme: uri.scheme_str().filter(|_| has_scheme).map(Into::into),
            host: host_of(&uri).into(),
            port: uri.port_u16().or(has_scheme.then(|| port_of(&uri))),
        })
    }
}
