//! The flags that make a node one of a cluster.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{bail, ensure};
use clap::Args;
use nudra_net::tls::{ClientTls, ServerTls};
use nudra_storage::{ClusterOptions, PeerTls};

use super::{TlsSettings, parse_bytes};
use crate::base::data::Keyring;

/// All nodes must have the same count, so it cannot follow their workers. Each of three nodes
/// then leads one shard.
pub const DEFAULT_SHARDS: usize = 3;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterSettings {
    /// This node's number in --peers
    #[arg(long, value_name = "N")]
    pub node_id: Option<u64>,
    /// Where each node, this one included, takes replication traffic
    #[arg(long, value_name = "N=HOST:PORT", value_delimiter = ',', value_parser = parse_peer)]
    pub peers: Vec<(u64, String)>,
    /// Where to listen for peers [default: this node's address in --peers]
    #[arg(long, value_name = "ADDRESS")]
    pub peer_listen: Option<SocketAddr>,
    /// Nodes with another id are refused
    #[arg(long, value_name = "ID", default_value = "nudra")]
    pub cluster_id: String,
    /// The nodes that lead while one of them is sound, such as those of the main site
    #[arg(long, value_name = "N", value_delimiter = ',')]
    pub preferred_leaders: Vec<u64>,
    /// Answer GETs from this node's copy, which may be behind, without asking the leaders
    #[arg(long)]
    pub local_reads: bool,
    /// The certificate chain shown to peers [default: --tls-cert]
    #[arg(long, value_name = "PEM")]
    pub peer_tls_cert: Option<PathBuf>,
    /// Its private key [default: --tls-key]
    #[arg(long, value_name = "PEM")]
    pub peer_tls_key: Option<PathBuf>,
    /// The CAs of the peers' certificates [default: --tls-client-ca]
    #[arg(long, value_name = "PEM")]
    pub peer_tls_ca: Option<PathBuf>,
    /// How much log is kept for a node that is away; past that it gets a snapshot
    #[arg(long, value_name = "BYTES", default_value = "512MiB", value_parser = parse_bytes)]
    pub retained_log_bytes: usize,
}

fn parse_peer(text: &str) -> Result<(u64, String), &'static str> {
    let peer = text.trim().split_once('=').and_then(|(id, address)| {
        let (host, port) = address.rsplit_once(':')?;
        let is_address = !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok();
        is_address.then_some((id.parse().ok()?, address.to_owned()))
    });
    peer.ok_or("expected N=HOST:PORT, such as 1=10.0.0.1:7779")
}

impl ClusterSettings {
    /// `None` for a single node.
    pub fn options(
        &self,
        tls: &TlsSettings,
        keyring: Option<&Keyring>,
    ) -> anyhow::Result<Option<ClusterOptions>> {
        let node_id = match (self.node_id, self.peers.is_empty()) {
            (None, true) if self.preferred_leaders.is_empty() => return Ok(None),
            (None, true) => bail!("--preferred-leaders needs --node-id and --peers"),
            (None, false) => bail!("--peers needs --node-id"),
            (Some(_), true) => bail!("--node-id needs --peers"),
            (Some(node_id), false) => node_id,
        };
        let peers = BTreeMap::from_iter(self.peers.clone());
        ensure!(
            peers.len() == self.peers.len(),
            "--peers names a node twice"
        );
        ensure!(
            peers.contains_key(&node_id),
            "--peers must name this node, {node_id}, too"
        );
        let mut preferred = self.preferred_leaders.iter();
        if let Some(id) = preferred.find(|id| !peers.contains_key(id)) {
            bail!("--preferred-leaders names node {id}, which is not in --peers");
        }
        let mut options = ClusterOptions::new(node_id, peers);
        options.preferred_leaders.extend(&self.preferred_leaders);
        options.listen = self.peer_listen;
        options.retained_log_bytes = self.retained_log_bytes as u64;
        options.tls = self.tls(tls)?;
        // A node with another key could not open what the others seal, so it is a stranger too.
        options.cluster_id = match keyring {
            Some(keyring) => format!(
                "{} (key {})",
                self.cluster_id,
                hex::encode(keyring.fingerprint())
            ),
            None => self.cluster_id.clone(),
        };
        Ok(Some(options))
    }

    /// Reads the files. `None` if peers use no TLS.
    pub fn tls(&self, sbi: &TlsSettings) -> anyhow::Result<Option<PeerTls>> {
        let own = [&self.peer_tls_cert, &self.peer_tls_key, &self.peer_tls_ca];
        let fallback = [&sbi.tls_cert, &sbi.tls_key, &sbi.tls_client_ca];
        let files = [0, 1, 2].map(|index| own[index].as_deref().or(fallback[index].as_deref()));
        let [Some(cert), Some(key), Some(ca)] = files else {
            ensure!(
                own.iter().all(|file| file.is_none()),
                "TLS between peers needs --peer-tls-cert, --peer-tls-key and --peer-tls-ca"
            );
            return Ok(None);
        };
        Ok(Some(PeerTls {
            server: ServerTls::load(cert, key, Some(ca))?.config(),
            client: ClientTls::load(Some(ca), Some((cert, key)))?.config(),
        }))
    }

    /// The NF set of a cluster that is given none (TS 23.003 §28.12). `plmn` is `MCC-MNC`.
    pub fn nf_set_id(&self, plmn: &str) -> Option<String> {
        self.node_id?;
        let name: String = self
            .cluster_id
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .collect();
        let (mcc, mnc) = plmn.split_once('-')?;
        let name = if name.is_empty() { "1" } else { &name };
        Some(format!("set{name}.udrset.5gc.mnc{mnc:0>3}.mcc{mcc}"))
    }
}
