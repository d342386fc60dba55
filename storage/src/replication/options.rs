//! How a node is told about its cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// The most nodes of one cluster, learners included.
pub(super) const NODES_MAX: usize = 32;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterOptions {
    pub node_id: u64,
    /// `HOST:PORT` by node id, this node included. Nodes without data that all have the same list
    /// found a cluster of these voters. Later the cluster keeps its own list, and this one only
    /// overrides addresses.
    pub peers: BTreeMap<u64, String>,
    /// Where to listen, if not on this node's address in `peers`.
    pub listen: Option<SocketAddr>,
    /// Nodes with another id are refused.
    pub cluster_id: String,
    /// Required unless all addresses are on loopback.
    pub tls: Option<PeerTls>,
    /// How much log, over all shards, is kept for a node that is away. Past that it gets a snapshot.
    pub retained_log_bytes: u64,
    /// The voters that lead while one of them is as fit as any other. All nodes' lists count.
    pub preferred_leaders: BTreeSet<u64>,
}

/// Mutual TLS between nodes. A certificate must be valid for the host in its node's address.
#[derive(Clone, Debug)]
pub struct PeerTls {
    /// Must ask for a client certificate: a peer that shows none is refused.
    pub server: Arc<rustls::ServerConfig>,
    pub client: Arc<rustls::ClientConfig>,
}

impl ClusterOptions {
    pub fn new(node_id: u64, peers: BTreeMap<u64, String>) -> Self {
        Self {
            node_id,
            peers,
            listen: None,
            cluster_id: "nudra".into(),
            tls: None,
            retained_log_bytes: 512 << 20,
            preferred_leaders: BTreeSet::new(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if !self.peers.contains_key(&self.node_id) {
            return Err(format!("node {} is not among the peers", self.node_id));
        }
        if self.peers.len() > NODES_MAX {
            return Err(format!("a cluster has at most {NODES_MAX} nodes"));
        }
        if !(1..=255).contains(&self.cluster_id.len()) {
            return Err("the cluster id must have from 1 to 255 bytes".into());
        }
        for (node, address) in &self.peers {
            self.check_address(address)?;
            if let Some((other, _)) = self
                .peers
                .range(..node)
                .find(|(_, other)| *other == address)
            {
                return Err(format!(
                    "nodes {other} and {node} both have the address {address}"
                ));
            }
        }
        match self.listen {
            Some(listen) if self.tls.is_none() && !listen.ip().is_loopback() => {
                Err(needs_tls(listen))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn check_address(&self, address: &str) -> Result<(), String> {
        let host =
            host_of(address).ok_or_else(|| format!("the address {address:?} is not HOST:PORT"))?;
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if self.tls.is_none() && !is_loopback {
            return Err(needs_tls(address));
        }
        Ok(())
    }
}

fn needs_tls(address: impl std::fmt::Display) -> String {
    format!("{address} is not a loopback address, so the nodes need certificates for mutual TLS")
}

pub(super) fn host_of(address: &str) -> Option<&str> {
    let (host, port) = address.rsplit_once(':')?;
    let bracketed = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    let is_valid = port.parse::<u16>().is_ok_and(|port| port != 0) && !host.is_empty();
    is_valid.then_some(bracketed.unwrap_or(host))
}
