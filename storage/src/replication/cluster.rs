//! The application's handle on the cluster.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::barrier::{Barrier, Done};
use super::node::Node;
use super::options::NODES_MAX;
use super::roster::{self, Roster, RosterEntry};
use super::types::encode;
use super::{ClusterStatus, Finding, NodeRole, PeerTls};
use crate::{ShardId, WriteError, key};

/// How long a stopping node tries to pass on its leads.
const LEAVING_TIME: Duration = Duration::from_secs(3);

/// Why the list of nodes was not changed. The call may be repeated.
#[derive(Clone, Debug, thiserror::Error)]
pub enum MembershipError {
    #[error("{0}")]
    Refused(String),
    /// Some shards may have taken the change.
    #[error(transparent)]
    Write(#[from] WriteError),
}

/// This node's part in a cluster; see [`crate::Store::cluster`].
pub struct Cluster {
    pub(super) node: Arc<Node>,
    pub(super) runtime: Handle,
}

impl Cluster {
    pub fn node_id(&self) -> u64 {
        self.node.id.node
    }

    pub fn status(&self) -> ClusterStatus {
        self.node.status()
    }

    /// Uses these certificates for new connections. A node that started without TLS stays so.
    pub fn renew_tls(&self, renewed: PeerTls) {
        if let Some(tls) = &self.node.tls {
            *tls.lock() = renewed;
        }
    }

    /// Whether this node can answer: in every shard it has its role, a working disk and a leader
    /// in reach, and is nearly up to date.
    pub fn is_ready(&self) -> bool {
        self.check_ready().is_ok()
    }

    /// Like [`Cluster::is_ready`], with the reason.
    pub fn check_ready(&self) -> Result<(), Finding> {
        self.node.check_ready()
    }

    /// Puts a node on the cluster's list, or changes its address or role. It blocks until that is
    /// committed. The node then catches up, and votes only after that: see [`super::NodeStatus`].
    pub fn add(&self, id: u64, address: &str, role: NodeRole) -> Result<(), MembershipError> {
        self.node
            .options
            .check_address(address)
            .map_err(MembershipError::Refused)?;
        let address = address.to_owned();
        let pinned = self
            .node
            .options
            .peers
            .get(&id)
            .cloned()
            .filter(|configured| *configured != address);
        self.edit_roster(move |roster| {
            let is_moved = roster
                .get(&id)
                .is_some_and(|listed| listed.address != address);
            if let Some(pinned) = pinned.as_ref().filter(|_| is_moved) {
                return Err(format!(
                    "the configured peers give node {id} the address {pinned}, which would \
                     still be used: change it there, on one node after another"
                ));
            }
            if let Some((other, _)) = roster
                .iter()
                .find(|(other, listed)| **other != id && listed.address == address)
            {
                return Err(format!("{address} is the address of node {other}"));
            }
            roster.insert(
                id,
                RosterEntry {
                    address: address.clone(),
                    role,
                },
            );
            if roster.len() > NODES_MAX {
                return Err(format!("a cluster has at most {NODES_MAX} nodes"));
            }
            Ok(())
        })
    }

    /// Takes a node off the cluster's list. It blocks until that is committed.
    pub fn remove(&self, id: u64) -> Result<(), MembershipError> {
        if self.status().nodes.iter().all(|node| node.id != id) {
            return Err(MembershipError::Refused(format!("there is no node {id}")));
        }
        self.edit_roster(move |roster| {
            roster.remove(&id);
            Ok(())
        })
    }

    fn edit_roster(
        &self,
        edit: impl Fn(&mut Roster) -> Result<(), String> + Clone + Send + 'static,
    ) -> Result<(), MembershipError> {
        for shard in &self.node.shards {
            let node = self.node.clone();
            let edit = edit.clone();
            let edited = shard
                .replica
                .shard
                .inbox
                .submit_and_wait(move |transaction| {
                    let stored = transaction
                        .get_any(key::ROSTER)
                        .map_err(|error| error.to_string())?;
                    let mut roster = roster::decode(stored);
                    let before = roster::voting_nodes(&roster);
                    edit(&mut roster)?;
                    let mut staying = roster::voting_nodes(&roster);
                    staying.retain(|id| before.contains(id));
                    let in_reach = staying.iter().filter(|&&id| node.report_of(id).is_some());
                    if staying != before && in_reach.count() * 2 <= staying.len() {
                        return Err("that would leave no majority of voters in reach".into());
                    }
                    transaction.put_reserved(key::ROSTER, &encode(&roster));
                    Ok(())
                });
            edited?.map_err(MembershipError::Refused)?;
        }
        Ok(())
    }

    /// Passes the lead of every shard to another node, and takes none again. It blocks for a few
    /// seconds at most. Requests still work afterwards, so call it first when stopping.
    pub fn hand_over(&self) {
        self.node.is_leaving.store(true, Relaxed);
        let node = self.node.clone();
        let (finished, wait) = crossbeam_channel::bounded::<()>(0);
        self.runtime.spawn(async move {
            let mut handovers = JoinSet::new();
            for group in node.groups() {
                let node = node.clone();
                let group = group.clone();
                handovers.spawn(async move {
                    while group.is_leading()
                        && let Some((successor, _)) = group.successor(&node)
                    {
                        group.hand_over(&node, successor, false).await;
                        tokio::time::sleep(super::timeout::RETRY_PAUSE).await;
                    }
                });
            }
            let _ = tokio::time::timeout(LEAVING_TIME, handovers.join_all()).await;
            drop(finished);
        });
        let _ = wait.recv();
    }

    #[inline]
    pub(crate) fn is_upgraded(&self) -> bool {
        self.node.is_upgraded()
    }

    pub(crate) fn is_leader(&self, shard: ShardId) -> bool {
        self.node
            .group(shard.index())
            .is_some_and(|group| group.leads_with_majority.load(Relaxed))
    }

    pub(crate) fn read_barrier(&self, shards: impl Iterator<Item = ShardId>, done: Done) {
        let barrier = Barrier::new(done);
        for shard in shards {
            self.node.shards[shard.index()]
                .barriers
                .add(barrier.clone());
        }
    }
}
