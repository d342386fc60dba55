//! From a list of peers to running Raft groups.
//!
//! A node that hears of a cluster joins it. A cluster is founded only when *all* the configured
//! nodes say that they know of none: with less, nodes that lost their data could found a second
//! one while the first is out of reach. The founder is the node with data, or else the lowest id.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::group::Group;
use super::identity::{Identity, random};
use super::node::Node;
use super::roster::{NodeRole, RosterEntry};
use super::transport::WARNING_INTERVAL;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const QUIET_TIME: Duration = Duration::from_secs(1);

/// Waits until the node belongs to a cluster.
pub(super) async fn find_cluster(node: &Node) {
    // Nodes that are started together need a moment, which is not worth a warning.
    let mut next_warning = Instant::now() + QUIET_TIME;
    let mut warned = String::new();
    while node.cluster_incarnation().is_none() {
        let problem = match decide(node) {
            Ok((identity, is_upgraded)) => {
                let adopted = adopt(node, identity, is_upgraded).await;
                adopted.err().map(|error| error.to_string())
            }
            Err(problem) => Some(problem),
        };
        node.problem.lock().clone_from(&problem);
        if let Some(problem) = problem {
            if Instant::now() >= next_warning && problem != warned {
                next_warning = Instant::now() + WARNING_INTERVAL;
                warned = problem.clone();
                tracing::warn!("this node is in no cluster yet: {problem}");
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

async fn adopt(node: &Node, identity: Identity, is_upgraded: bool) -> io::Result<()> {
    if is_upgraded {
        node.record_upgrade().await?;
    }
    identity.save()?;
    *node.identity.lock() = identity;
    Ok(())
}

/// Also tells whether this node founds a cluster in which all speak protocol 2.
fn decide(node: &Node) -> Result<(Identity, bool), String> {
    let mut identity = node.identity.lock().clone();
    let mut reports = node.peer_reports();
    if let Some(cluster_incarnation) = reports.iter().find_map(|report| report.cluster_incarnation)
    {
        if node.had_data {
            return Err("its directory holds data of its own, and the cluster exists already: join with an empty directory".into());
        }
        identity.cluster_incarnation = Some(cluster_incarnation);
        return Ok((identity, false));
    }
    reports.push(Arc::new(node.report()));
    let peers = &node.options.peers;
    if let Some(absent) = peers
        .keys()
        .find(|&&id| reports.iter().all(|report| report.member.node != id))
    {
        let cause = node.peer(*absent).and_then(|peer| peer.problem());
        let cause = cause.map_or(String::new(), |cause| format!(" ({cause})"));
        return Err(format!(
            "the first start needs all nodes, and node {absent} is out of reach{cause}"
        ));
    }
    let with_data: Vec<_> = reports
        .iter()
        .filter(|report| report.has_data)
        .map(|report| report.member.node)
        .collect();
    if with_data.len() > 1 {
        return Err(format!(
            "only one node may start with data, but nodes {with_data:?} do"
        ));
    }
    let founder = with_data
        .first()
        .or(peers.keys().next())
        .copied()
        .unwrap_or_default();
    if founder != node.id.node {
        return Err(format!("node {founder} is about to found it"));
    }
    let older = reports.iter().find(|report| report.condition.is_none());
    if let Some(older) = older.filter(|_| node.had_data) {
        return Err(format!(
            "node {} runs an older release, which could not read this node's data",
            older.member.node
        ));
    }
    let voters: BTreeSet<_> = reports.iter().map(|report| report.member).collect();
    let listed = |(&id, address): (&u64, &String)| {
        let address = address.clone();
        let role = NodeRole::Voter;
        (id, RosterEntry { address, role })
    };
    identity.founding = Some((voters, peers.iter().map(listed).collect()));
    identity.cluster_incarnation = Some(random());
    Ok((identity, older.is_none()))
}

/// Starts every shard's group, which applies what its log is known to have committed.
pub(super) async fn start_groups(node: &Arc<Node>) -> io::Result<()> {
    let founding = node.identity.lock().founding.clone();
    for shard in &node.shards {
        if let Some((voters, roster)) = founding.clone() {
            let founded = shard
                .replica
                .blocking(move |replica| replica.found_group(&voters, &roster));
            founded.await.map_err(io::Error::other)?;
        }
        let group = Group::start(node, shard).await?;
        shard.group.get_or_init(|| group);
    }
    Ok(())
}
