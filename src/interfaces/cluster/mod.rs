//! Several nudra processes as one UDR and UDSF. The store replicates itself; this is what the
//! rest of a node must do about it.
//!
//! It may use `base` and `nudr`.

mod admin;
mod barrier;

pub use admin::{PATH, serve};
pub use barrier::{
    WaitingRoom, catch_up, may_read_locally, serve_if_current, shards_awaited, shards_to_await,
    wait_until_current,
};

use crate::base::node::Node;

/// Fails if only a restart brings writes back, as after a failed sync.
pub fn check_health(node: &Node) -> Result<(), String> {
    let store = &node.data.store;
    match store.shards().find(|&id| store.stats(id).needs_restart) {
        Some(shard) => Err(format!(
            "the storage of shard {} has failed; writes need a restart",
            shard.index()
        )),
        None => Ok(()),
    }
}

/// Fails, with the reason, unless the node can answer.
pub fn check_ready(node: &Node) -> Result<(), String> {
    check_health(node)?;
    if let Some(cluster) = node.data.store.cluster() {
        cluster.check_ready().map_err(|why| why.to_string())?;
    }
    match node.is_preparing.load(std::sync::atomic::Ordering::Relaxed) {
        true => Err("it is catching up after its start".into()),
        false => Ok(()),
    }
}

/// Reads the certificates for peers again, for new connections. `None` if there are none.
pub fn reload_tls(node: &Node) -> Option<anyhow::Result<()>> {
    let cluster = node.data.store.cluster()?;
    let loaded = node.settings.cluster.tls(&node.settings.tls).transpose()?;
    Some(loaded.map(|tls| cluster.renew_tls(tls)))
}
