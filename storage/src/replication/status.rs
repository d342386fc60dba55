//! What a node knows of its cluster.

use openraft::ServerState;

use super::group::Group;
use super::node::{Node, NodeShard};
use super::roster::{NodeRole, Roster, RosterEntry};
use super::symptom::Finding;
use crate::ShardId;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The node that gives this account.
    pub node_id: u64,
    /// Why this node is in no cluster yet, in words for the operator.
    pub problem: Option<String>,
    /// The cluster's list of nodes; before this node has it, the configured one. A removed node
    /// stays, unsettled, until no shard counts on it any more.
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    pub id: u64,
    pub address: String,
    /// The role that it is meant to have.
    pub role: NodeRole,
    /// Whether it has that role in every shard. Until then it is joining, catching up or leaving.
    /// No node is settled while the members of a shard are changing.
    pub is_settled: bool,
    pub is_reachable: bool,
    /// Why it is out of reach.
    pub problem: Option<String>,
    /// Why it should not lead.
    pub impairment: Option<Finding>,
    /// Whether the operator has named it as a leader.
    pub is_preferred: bool,
    /// Over all shards, how many entries it has yet to apply; `None` if it is out of reach.
    pub lag: Option<u64>,
}

/// One shard on this node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShardStatus {
    pub shard: ShardId,
    pub role: RaftRole,
    pub term: u64,
    pub leader: Option<u64>,
    /// How many entries this node has applied.
    pub applied: u64,
    /// How many more the furthest node in reach has applied.
    pub lag: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RaftRole {
    Leader,
    Follower,
    Candidate,
    /// Also the role of a node that is still joining.
    Learner,
    /// The disk has failed; only a restart helps.
    Stopped,
}

impl Node {
    pub(super) fn status(&self) -> ClusterStatus {
        let mut roster: Roster = self.groups().flat_map(|group| group.roster()).collect();
        if roster.is_empty() {
            let listed = |address| RosterEntry {
                address,
                role: NodeRole::Voter,
            };
            let peers = self.options.peers.clone().into_iter();
            roster = peers.map(|(id, address)| (id, listed(address))).collect();
        }
        for group in self.groups() {
            let voters = group.voters();
            for member in group.members() {
                roster.entry(member.node).or_insert_with(|| RosterEntry {
                    address: self
                        .options
                        .peers
                        .get(&member.node)
                        .cloned()
                        .unwrap_or_default(),
                    role: if voters.contains(&member) {
                        NodeRole::Voter
                    } else {
                        NodeRole::Learner
                    },
                });
            }
        }
        let shards: Vec<_> = self
            .shards
            .iter()
            .map(|shard| self.shard_status(shard))
            .collect();
        let nodes = roster
            .into_iter()
            .map(|(id, listed)| self.node_status(id, listed, &shards));
        ClusterStatus {
            node_id: self.id.node,
            problem: self.joining_problem(),
            nodes: nodes.collect(),
            shards,
        }
    }

    fn node_status(&self, id: u64, listed: RosterEntry, shards: &[ShardStatus]) -> NodeStatus {
        let peer = self.peer(id);
        let report = self.report_of(id);
        let has_role = |group: &Group| {
            if group.is_changing() || !group.roster().contains_key(&id) {
                return false;
            }
            let holders = match listed.role {
                NodeRole::Voter => group.voters(),
                NodeRole::Learner => &group.members() - &group.voters(),
            };
            holders.iter().any(|holder| {
                holder.node == id
                    && report
                        .as_ref()
                        .is_none_or(|report| report.member == *holder)
            })
        };
        let lag = report.as_ref().map(|report| {
            let furthest = shards.iter().map(|shard| shard.applied + shard.lag);
            furthest
                .zip(&report.shards)
                .map(|(furthest, own)| furthest.saturating_sub(own.applied))
                .sum()
        });
        NodeStatus {
            id,
            is_settled: (0..shards.len())
                .all(|shard| self.group(shard).is_some_and(|group| has_role(group))),
            is_reachable: peer
                .as_ref()
                .map_or(id == self.id.node, |peer| peer.report().is_some()),
            problem: peer.as_ref().and_then(|peer| peer.problem()),
            address: peer.map_or(listed.address, |peer| peer.address.clone()),
            impairment: report.as_ref().and_then(|report| report.worst_finding()),
            is_preferred: self.preferred_leaders().contains(&id),
            role: listed.role,
            lag,
        }
    }

    fn shard_status(&self, shard: &NodeShard) -> ShardStatus {
        let id = shard.replica.shard.id;
        let applied = *shard.replica.applied.borrow();
        let reports = self.peer_reports();
        let furthest = reports
            .iter()
            .filter_map(|report| Some(report.shards.get(id.index())?.applied))
            .max();
        let known = shard.group.get().map(|group| {
            group.inspect(|metrics| {
                let role = match metrics.state {
                    _ if metrics.running_state.is_err() => RaftRole::Stopped,
                    ServerState::Leader => RaftRole::Leader,
                    ServerState::Follower => RaftRole::Follower,
                    ServerState::Candidate => RaftRole::Candidate,
                    ServerState::Learner => RaftRole::Learner,
                    ServerState::Shutdown => RaftRole::Stopped,
                };
                (
                    role,
                    metrics.current_term,
                    metrics.current_leader.map(|leader| leader.node),
                )
            })
        });
        let (role, term, leader) = known.unwrap_or((RaftRole::Learner, 0, None));
        ShardStatus {
            shard: id,
            role,
            term,
            leader,
            applied,
            lag: furthest.unwrap_or(0).saturating_sub(applied),
        }
    }
}
