//! Who is meant to hold a shard, and how Raft's membership is brought in line with that.
//!
//! The roster is ordinary replicated data. Each leader compares it with the members and with the
//! nodes that answer, and takes one step at a time: add a learner, swap voters, remove a learner.

use std::collections::{BTreeMap, BTreeSet};

use openraft::{ChangeMembers, EmptyNode};
use serde::{Deserialize, Serialize};

use super::group::Group;
use super::node::Node;
use super::types::MemberId;
use crate::key;

/// A learner that lacks at most this many entries may vote, and a voter may take the lead.
pub(super) const CAUGHT_UP_ENTRIES: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeRole {
    /// Counts towards the majority, and may lead.
    Voter,
    /// Keeps a copy and serves requests, but no commit waits for it.
    Learner,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct RosterEntry {
    pub address: String,
    pub role: NodeRole,
}

/// By node id.
pub(super) type Roster = BTreeMap<u64, RosterEntry>;

pub(super) fn decode(value: Option<&[u8]>) -> Roster {
    value
        .and_then(|value| postcard::from_bytes(value).ok())
        .unwrap_or_default()
}

pub(super) fn voting_nodes(roster: &Roster) -> Vec<u64> {
    let voting = roster
        .iter()
        .filter(|(_, listed)| listed.role == NodeRole::Voter);
    voting.map(|(&node, _)| node).collect()
}

impl Group {
    /// Empty until the shard's first snapshot has arrived.
    pub(super) fn roster(&self) -> Roster {
        let view = self.replica.shard.view.load();
        decode(view.as_ref().and_then(|view| view.get(key::ROSTER).ok()?))
    }

    /// On the leader: the next change of members, if one is due.
    pub(super) fn next_change(&self, node: &Node) -> Option<ChangeMembers<MemberId, EmptyNode>> {
        let roster = self.roster();
        let members = self.members();
        let voters = self.voters();
        let present = |id: u64| node.report_of(id).map(|report| report.member);
        let newcomers = roster.keys().filter_map(|&id| present(id));
        let newcomers: BTreeMap<_, _> = newcomers
            .filter(|member| !members.contains(member))
            .map(|member| (member, EmptyNode {}))
            .collect();
        if !newcomers.is_empty() {
            return Some(ChangeMembers::AddNodes(newcomers));
        }

        let is_caught_up = |member| {
            self.lag_of(member)
                .is_some_and(|lag| lag <= CAUGHT_UP_ENTRIES)
        };
        let wanted_voters: BTreeSet<_> = voting_nodes(&roster)
            .into_iter()
            .filter_map(|id| {
                let ready =
                    present(id).filter(|&member| voters.contains(&member) || is_caught_up(member));
                ready.or_else(|| voters.iter().copied().find(|voter| voter.node == id))
            })
            .collect();
        let is_joint = self.inspect(|metrics| {
            metrics
                .membership_config
                .membership()
                .get_joint_config()
                .len()
                > 1
        });
        if wanted_voters != voters || is_joint {
            // A change that the new voters cannot commit would stop the shard.
            let in_reach = wanted_voters
                .iter()
                .filter(|voter| present(voter.node) == Some(**voter));
            let is_safe = in_reach.count() * 2 > wanted_voters.len();
            return is_safe.then_some(ChangeMembers::ReplaceAllVoters(wanted_voters));
        }

        let is_stale = |member: &MemberId| {
            !roster.contains_key(&member.node)
                || present(member.node).is_some_and(|current| current != *member)
        };
        let stale: BTreeSet<_> = members
            .difference(&voters)
            .copied()
            .filter(is_stale)
            .collect();
        (!stale.is_empty()).then_some(ChangeMembers::RemoveNodes(stale))
    }
}
