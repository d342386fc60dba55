//! Several nudra processes as one UDR and UDSF. The store replicates itself; this is what the
//! rest of a node must do about it.
//!
//! It may use `base` and `nudr`.

mod admin;
mod barrier;

pub use admin::{PATH, serve};
pub use barrier::{WaitingRoom, catch_up, wait_until_current};

use crate::base::node::Node;

/// Whether the node can answer: it is alone, or has caught up and reaches a majority.
pub fn is_ready(node: &Node) -> bool {
    !node.is_preparing.load(std::sync::atomic::Ordering::Relaxed)
        && node
            .data
            .store
            .cluster()
            .is_none_or(|cluster| cluster.is_ready())
}

/// Reads the certificates for peers again, for new connections. `None` if there are none.
pub fn reload_tls(node: &Node) -> Option<anyhow::Result<()>> {
    let cluster = node.data.store.cluster()?;
    let loaded = node.settings.cluster.tls(&node.settings.tls).transpose()?;
    Some(loaded.map(|tls| cluster.renew_tls(tls)))
}
