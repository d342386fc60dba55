//! Committing an owner's batches: through Raft on the leader, through the leader on a follower.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::group::Group;
use super::node::Node;
use super::timeout::{CHECK_INTERVAL, RETRY_PAUSE};
use super::transport::{CallError, Response, ShardRequest};
use super::types::{Batch, Changes, MemberId};
use crate::write::{Basis, Event, Forwarded, Precedence, Proposal, ProposalOutcome, ReadSet};
use crate::{ShardId, WriteError};

/// How long the leader holds keys for a follower's second try, besides the round trips in which
/// that gets the entries, learns that they are committed, and sends its batch.
const PRECEDENCE_TIME: Duration = Duration::from_millis(250);
const PRECEDENCE_ROUND_TRIPS: u32 = 4;
/// How long a leader that has been replaced may still take to answer a follower's batch.
const LAST_ANSWER_TIME: Duration = Duration::from_millis(500);
/// A follower further behind than this could not show its write soon, and is refused.
const FOLLOWER_LAG_MAX: u64 = 512;

/// Answers the proposals of one shard's owner.
pub(super) async fn run(
    node: Arc<Node>,
    shard: ShardId,
    mut proposals: mpsc::UnboundedReceiver<Proposal>,
) {
    while let Some(Proposal {
        changes,
        basis,
        since,
    }) = proposals.recv().await
    {
        let is_read_only = changes.is_empty();
        let changes = Changes(changes);
        let outcome = match basis {
            Basis::Version(based_on) => {
                commit(&node, shard, since, Batch { based_on, changes }).await
            }
            Basis::Reads { reads, digest } => {
                forward(&node, shard, since, (reads, digest), changes).await
            }
        };
        let outcome = match outcome {
            Ok(outcome) => outcome,
            // A batch that writes nothing can run again whatever became of it.
            Err(WriteError::OutcomeUnknown) if is_read_only => ProposalOutcome::Rerun,
            Err(error) => ProposalOutcome::Failed(error),
        };
        let inbox = &node.shards[shard.index()].replica.shard.inbox;
        inbox.post(Event::Replicated(outcome));
    }
}

/// On the leader: appends the owner's batch to the Raft log.
async fn commit(
    node: &Node,
    shard: ShardId,
    since: Instant,
    batch: Batch,
) -> Result<ProposalOutcome, WriteError> {
    let group = node.group(shard.index()).ok_or(WriteError::Unavailable)?;
    let lock = async {
        loop {
            let guard = group.proposal_lock.lock().await;
            if !group.is_leading() || !group.has_handed_over() {
                return guard;
            }
            drop(guard);
            sleep(RETRY_PAUSE).await;
        }
    };
    let guard = node.with_timeout(shard, since, lock).await;
    let guard = guard.ok_or(WriteError::Unavailable)?;
    if !group.is_leading() {
        return Ok(ProposalOutcome::Rerun);
    }
    let reserved = node.with_timeout(shard, since, group.replica.reserve(batch.changes.0.len()));
    match reserved.await.ok_or(WriteError::Unavailable)? {
        Ok(()) if node.is_cut_off(shard) => return Err(WriteError::Unavailable),
        Err(error) if group.successor(node).is_none() => return Err(error),
        Ok(()) if !group.has_handed_over() => {}
        // The lead is about to pass to a node whose disk works.
        _ => {
            drop(guard);
            sleep(CHECK_INTERVAL).await;
            return Ok(ProposalOutcome::Rerun);
        }
    }
    let appends = group.replica.appends.load(Relaxed);
    let written = node.with_timeout(shard, Instant::now(), group.raft.client_write(batch));
    match written.await.ok_or(WriteError::OutcomeUnknown)? {
        Ok(response) if response.data.is_some() => Ok(ProposalOutcome::Committed {
            version: response.data,
        }),
        Ok(_) => Ok(ProposalOutcome::Rerun),
        Err(_) if group.replica.appends.load(Relaxed) == appends => {
            sleep(RETRY_PAUSE).await;
            Ok(ProposalOutcome::Rerun)
        }
        // Even an entry that was cut from this log may live on in another.
        Err(_) => Err(WriteError::OutcomeUnknown),
    }
}

/// On a follower: sends the owner's batch to the leader. `write::clustered` describes the steps.
async fn forward(
    node: &Node,
    shard: ShardId,
    since: Instant,
    (reads, digest): (ReadSet, u128),
    changes: Changes,
) -> Result<ProposalOutcome, WriteError> {
    let found = node
        .with_timeout(shard, since, node.find_leader(shard))
        .await;
    let (group, leader) = found.ok_or(WriteError::Unavailable)?;
    if leader == node.id {
        return Ok(ProposalOutcome::Rerun);
    }
    // With a failing disk the write could be committed, but never shown here.
    if group.replica.shard.write_failure().is_some() {
        let reserved = node.with_timeout(shard, since, group.replica.reserve(changes.0.len()));
        reserved.await.ok_or(WriteError::Unavailable)??;
    }
    let request = ShardRequest::Forward {
        applied: *group.replica.applied.borrow(),
        reads,
        digest,
        changes,
    };
    let replaced = async {
        while group.leader().is_none_or(|current| current == leader) {
            sleep(CHECK_INTERVAL).await;
        }
        sleep(LAST_ANSWER_TIME).await;
    };
    let answer = node.with_timeout(shard, Instant::now(), async {
        tokio::select! {
            biased;
            answer = node.call(leader, shard, request) => answer,
            () = replaced => Err(CallError::Lost),
        }
    });
    match answer.await.ok_or(WriteError::OutcomeUnknown)? {
        Ok(Response::Position(position)) => {
            let shown =
                node.with_timeout(shard, Instant::now(), group.wait_until_applied(position));
            shown.await.ok_or(WriteError::OutcomeUnknown)?;
            Ok(ProposalOutcome::Committed { version: None })
        }
        // This batch was computed at the very position of the last conflict, so the copies differ.
        Ok(Response::Conflict(position))
            if group.last_conflict.swap(position, Relaxed) == position =>
        {
            group.replica.shard.suspect_damage();
            Err(WriteError::Unavailable)
        }
        Ok(Response::Conflict(position)) => {
            let fresh = node.with_timeout(shard, since, group.wait_until_applied(position));
            fresh
                .await
                .map(|()| ProposalOutcome::Rerun)
                .ok_or(WriteError::Unavailable)
        }
        Ok(Response::Refused(_)) | Err(CallError::NotSent) => {
            sleep(RETRY_PAUSE).await;
            Ok(ProposalOutcome::Rerun)
        }
        Ok(Response::DiskFull) => Err(WriteError::DiskFull),
        Ok(_) | Err(CallError::Lost) => Err(WriteError::OutcomeUnknown),
    }
}

impl Node {
    /// Waits for a leader that is in reach, or for this node to be ready to lead.
    pub(super) async fn find_leader(&self, shard: ShardId) -> (&Group, MemberId) {
        loop {
            if let Some(group) = self.group(shard.index())
                && let Some(leader) = group.leader()
                && match self.peer(leader.node) {
                    Some(peer) => peer.report().is_some(),
                    None => leader == self.id && group.is_leading(),
                }
            {
                return (group, leader);
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

impl Group {
    /// On the leader: has the owner check and commit a follower's batch.
    pub(super) async fn commit_forwarded(
        &self,
        node: &Node,
        from: MemberId,
        their_position: u64,
        reads: (ReadSet, u128),
        changes: Changes,
    ) -> Response {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        let shard = self.replica.shard.clone();
        let is_acting = self.is_leading() && self.is_running() && !self.has_handed_over();
        if !is_acting || their_position + FOLLOWER_LAG_MAX < shard.applied_index() {
            return Response::Refused("this node does not lead, or is far ahead".into());
        }
        let precedence = Precedence {
            node: from.node,
            serial: SERIALS.fetch_add(1, Relaxed),
        };
        let (done, outcome) = oneshot::channel();
        let forwarded = Forwarded::new(precedence, reads, changes.0, |outcome| {
            drop(done.send(outcome))
        });
        shard.inbox.submit_forwarded(forwarded);
        match outcome.await.unwrap_or(Err(WriteError::OutcomeUnknown)) {
            Ok(true) => Response::Position(shard.applied_index()),
            Ok(false) => {
                let position = shard.applied_index();
                let round_trip = node.peer(from.node).and_then(|peer| peer.round_trips());
                let round_trip = round_trip.map(|times| times.slowest);
                let time =
                    PRECEDENCE_TIME + round_trip.unwrap_or_default() * PRECEDENCE_ROUND_TRIPS;
                tokio::spawn(async move {
                    sleep(time).await;
                    shard.inbox.post(Event::PrecedenceEnded(precedence));
                });
                Response::Conflict(position)
            }
            Err(WriteError::DiskFull) => Response::DiskFull,
            Err(WriteError::OutcomeUnknown) => Response::OutcomeUnknown,
            Err(error) => Response::Refused(error.to_string()),
        }
    }
}
