//! Membership of a core: registration at the NRF, and finding other NFs there (TS 29.510).
//!
//! It may use `base`, `features`, `cluster`, `compat` and `admission`.

mod address;
mod allowed_operations;
mod discovery;
mod profile;
mod registration;
pub mod restoration;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::JoinSet;

use crate::base::contract::NfType;
use crate::base::dialect::Dialect;
use crate::base::node::Node;
use crate::base::outbound::Nrf;
use crate::base::settings::NrfSettings;
use crate::interfaces::admission::overload::Overload;

/// How long an NRF that does not answer may delay the shutdown.
const DEREGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);

/// The tasks that speak to the core on nudra's own behalf.
pub struct Membership {
    node: &'static Node,
    nrf: Option<Arc<Nrf>>,
    tasks: JoinSet<()>,
}

impl Membership {
    /// The `{apiRoot}` of a listener at `bound`, unless it takes a route to the NRF to tell.
    pub fn api_root(settings: &NrfSettings, scheme: &str, bound: SocketAddr) -> Option<String> {
        let address = address::Address::new(settings, scheme, bound);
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
            let address = address.with_certified_name(&node.settings.tls);
            for nf_type in NfType::ALL {
                tasks.spawn(registration::run(
                    node,
                    overload,
                    nrf.clone(),
                    nf_type,
                    address.clone(),
                ));
            }
            // Open5GS's NRF shows a UDR no UDM, and logs an error for each search.
            let hides_udms = node.settings.compat == Some(Dialect::Open5gs);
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
        if tokio::time::timeout(DEREGISTRATION_TIMEOUT, join_all(both))
            .await
            .is_err()
        {
            tracing::warn!("the NRF did not answer the deregistration");
        }
        nrf.close().await;
    }
}
