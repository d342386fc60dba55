//! Membership of a core: registration at the NRF, and finding other NFs there (TS 29.510).

mod address;
mod client;
mod consumers;
mod discovery;
mod profile;
mod registration;
mod tokens;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use uuid::Uuid;

use self::address::Advertised;
pub use self::client::{Nrf, NrfError};
pub use self::consumers::{CallbackError, Consumers};
pub(super) use self::discovery::default_callback;
use super::identity::NfType;
use super::overload::Overload;
use super::{Tls, restoration, uri};
use crate::compat::Dialect;
use crate::node::Node;

/// How long an NRF that does not answer may delay the shutdown.
const DEREGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Core")]
pub struct NrfSettings {
    /// Register the UDR and the UDSF at this NRF
    #[arg(long, value_name = "URL", value_parser = uri::parse_api_root)]
    pub nrf: Option<String>,
    /// Send all outbound calls through this SCP
    #[arg(long, value_name = "URL", value_parser = uri::parse_api_root)]
    pub scp: Option<String>,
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
    (is_set_id.then(|| text.into())).ok_or("expected an id such as set1.udrset.5gc.mnc001.mcc001")
}

/// The tasks that speak to the core on nudra's own behalf.
pub struct Membership {
    node: &'static Node,
    nrf: Option<Arc<Nrf>>,
    tasks: JoinSet<()>,
}

impl Membership {
    /// The `{apiRoot}` of a listener at `bound`, unless it takes a route to the NRF to tell.
    pub fn api_root(settings: &NrfSettings, tls: &Tls, bound: SocketAddr) -> Option<String> {
        let address = address::Address::new(settings, tls.scheme(), bound);
        (settings.nrf.is_none() || !address.is_wildcard()).then(|| address.api_root())
    }

    /// Runs on the current tokio runtime. The SBI must be serving at `bound`.
    pub fn join(
        node: &'static Node,
        overload: &'static Overload,
        nrf: Option<Arc<Nrf>>,
        scheme: &str,
        bound: SocketAddr,
    ) -> Self {
        let mut tasks = JoinSet::new();
        tasks.spawn(restoration::run(node, nrf.clone()));
        if let Some(nrf) = &nrf {
            let address = address::Address::new(&node.settings.nrf, scheme, bound);
            for nf_type in NfType::ALL {
                tasks.spawn(registration::run(
                    node,
                    overload,
                    nrf.clone(),
                    nf_type,
                    address.clone(),
                ));
            }
            let hides_udms = node.settings.compat.is_some_and(Dialect::hides_udms);
            if node.settings.nudr.implicit_udm.is_none() && !hides_udms {
                tasks.spawn(discovery::follow_udm(node, nrf.clone()));
            }
        }
        Self { node, nrf, tasks }
    }

    /// Deregisters, so that consumers turn elsewhere while requests are still answered.
    pub async fn leave(mut self) {
        self.tasks.shutdown().await;
        let Some(nrf) = &self.nrf else { return };
        nrf.end_pause();
        let both = NfType::ALL.map(|nf_type| registration::deregister(self.node, nrf, nf_type));
        if (tokio::time::timeout(DEREGISTRATION_TIMEOUT, join_all(both)).await).is_err() {
            tracing::warn!("the NRF did not answer the deregistration");
        }
    }
}
