//! Raft's ReadIndex (§6.4 of Ongaro's dissertation): the leader notes what is committed, and makes
//! sure that no majority had turned to a later leader when the read began.
//!
//! openraft does this in the loop that also waits for the disk, and gives it one heartbeat. Here
//! the voters are only asked for the vote that they have stored. A later leader needs a majority
//! to have stored its vote, so one of any majority would show it. No clock is involved.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use smallvec::SmallVec;

use super::group::{Group, is_established_leader};
use super::node::Node;
use super::transport::{Response, ShardRequest};
use super::types::{MemberId, Vote, position_of};

impl Group {
    /// The position that a read which has begun must wait for. `None` if `leader` cannot tell.
    pub(super) async fn ask_read_position(&self, node: &Node, leader: MemberId) -> Option<u64> {
        if leader == self.me {
            return self.read_position(node, None).await;
        }
        let request = match node.is_upgraded() {
            true => ShardRequest::ReadPositionWith(self.replica.stored_vote()),
            false => ShardRequest::ReadPosition,
        };
        match node.call(leader, self.shard, request).await {
            Ok(Response::Position(position)) => Some(position),
            _ => None,
        }
    }

    /// On the leader. A follower that asks gives its own vote, which among three voters makes the
    /// majority, so that a read costs one round trip on any node.
    pub(super) async fn read_position(
        &self,
        node: &Node,
        asker: Option<(MemberId, Vote)>,
    ) -> Option<u64> {
        if !node.is_upgraded() {
            let (committed, _) = self.raft.get_read_log_id().await.ok()?;
            return Some(position_of(committed));
        }
        let (lead, stored) = self.inspect(|metrics| {
            is_established_leader(metrics)
                .then(|| (metrics.vote, metrics.membership_config.clone()))
        })?;
        // No node has applied more than this one has, or has told them to.
        let applied = *self.replica.applied.borrow();
        let position = applied.max(self.announced_position.load(Relaxed));

        let mut loyal = SmallVec::<[MemberId; 5]>::new();
        let own = (self.me, self.replica.stored_vote());
        let known = [Some(own), asker].into_iter().flatten();
        loyal.extend(known.filter(|(_, vote)| *vote <= lead).map(|(id, _)| id));
        let is_confirmed =
            |loyal: &[MemberId]| super::group::is_majority(&stored, |id| loyal.contains(&id));
        if is_confirmed(&loyal) {
            return Some(position);
        }
        let ask = |id| {
            let answer = node.call(id, self.shard, ShardRequest::StoredVote);
            answer.map(move |answer| (id, answer))
        };
        let others = stored.voter_ids().filter(|id| *id != self.me);
        let mut answers = FuturesUnordered::from_iter(others.map(ask));
        while !is_confirmed(&loyal) {
            match answers.next().await? {
                (id, Ok(Response::StoredVote(vote))) if vote <= lead => loyal.push(id),
                (_, Ok(Response::StoredVote(_))) => return None,
                _ => {}
            }
        }
        Some(position)
    }
}
