//! The decisions that openraft leaves to us: when to stand for election, who should lead, when the
//! members change and when the log is purged. None of them bears on safety.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::group::{Group, LEASE};
use super::node::Node;
use super::roster::{CAUGHT_UP_ENTRIES, voting_nodes};
use super::timeout::RETRY_PAUSE;
use super::transport::{Response, ShardRequest};
use super::types::{MemberId, position_of};

const INTERVAL: Duration = Duration::from_millis(50);
/// The longest that a handover holds up writes.
const HANDOVER_TIME: Duration = Duration::from_secs(1);
/// A node that has handed over does not stand for this long. Its election timeout is drawn once, so
/// if that is the shortest, it would otherwise win the shard back every time.
const ELECTION_HOLD_OFF: Duration = Duration::from_millis(1500);
/// The pause after a handover that was only for balance, so that failures cost little.
const BALANCE_PAUSE: Duration = Duration::from_secs(2);
/// A member that is in reach and catching up is worth this many times more log than an absent one.
const CATCH_UP_FACTOR: u64 = 8;

pub(super) async fn run(node: Arc<Node>, group: Arc<Group>) {
    // A change of members or of the lead, and a purge: each may wait for a long time.
    let (mut adjusting, mut purging): (Option<JoinHandle<()>>, Option<JoinHandle<()>>) =
        (None, None);
    loop {
        if group.shard.0 == 0 {
            node.update_peers();
        }
        group
            .raft
            .runtime_config()
            .elect(may_start_election(&node, &group));
        let leads_with_majority = group.is_leading() && !node.is_cut_off(group.shard);
        group
            .leads_with_majority
            .store(leads_with_majority, Relaxed);
        group.drop_stale_transfer();
        if !group.is_leading() {
            adjusting.take().inspect(JoinHandle::abort);
        } else if adjusting.as_ref().is_none_or(JoinHandle::is_finished) {
            adjusting = Some(tokio::spawn(adjust_group(node.clone(), group.clone())));
        }
        let is_purge_due = group.replica.shard.checkpointed_index()
            > group.inspect(|metrics| position_of(metrics.purged));
        if is_purge_due && purging.as_ref().is_none_or(JoinHandle::is_finished) {
            purging = Some(tokio::spawn(purge(node.clone(), group.clone())));
        }
        sleep(INTERVAL).await;
    }
}

/// Stands in for a pre-vote, which openraft 0.9 lacks: a node that cannot win, or that knows of a
/// working leader, must not raise the term and unseat it.
fn may_start_election(node: &Node, group: &Group) -> bool {
    let term = group.inspect(|metrics| metrics.current_term);
    let has_leader = node.peer_reports().iter().any(|report| {
        report
            .shards
            .get(group.shard.index())
            .is_some_and(|shard| shard.leads && shard.term >= term)
    });
    let is_in_reach = |member| node.shard_report_of(member, group.shard).is_some();
    let holds_off = group
        .handed_over_at
        .lock()
        .is_some_and(|at| at.elapsed() < ELECTION_HOLD_OFF);
    !node.is_leaving() && !holds_off && !has_leader && group.has_majority(is_in_reach) == Some(true)
}

async fn adjust_group(node: Arc<Node>, group: Arc<Group>) {
    let candidates = group.candidates(&node);
    let is_misplaced = !candidates.contains(&group.me);
    if is_misplaced && let Some(&successor) = candidates.first() {
        group.hand_over(&node, successor).await;
    } else if let Some(change) = group.next_change(&node) {
        tracing::info!(
            "changing the members of shard {}: {change:?}",
            group.shard.0
        );
        if let Err(error) = group.raft.change_membership(change, true).await {
            tracing::debug!("the change must wait: {error}");
        }
    } else if let Some(&preferred) = candidates.first().filter(|&&first| first != group.me) {
        group.hand_over(&node, preferred).await;
        sleep(BALANCE_PAUSE).await;
    }
}

/// Drops the log that is checkpointed, unless a member still needs it and it is within bounds.
async fn purge(node: Arc<Node>, group: Arc<Group>) {
    let mut position = group.replica.shard.checkpointed_index();
    let retained_bytes = node.options.retained_log_bytes / node.shards.len() as u64;
    for member in group
        .members()
        .into_iter()
        .filter(|&member| member != group.me)
    {
        let (applied, bytes) = match node.shard_report_of(member, group.shard) {
            Some(report) => (
                report.applied,
                retained_bytes.saturating_mul(CATCH_UP_FACTOR),
            ),
            None => (0, retained_bytes),
        };
        if applied < position {
            let beyond = move |replica: &super::Replica| {
                replica.shard.with_log(|log| log.index_beyond(bytes))
            };
            position = position.min(applied.max(group.replica.blocking(beyond).await));
        }
    }
    if position > group.inspect(|metrics| position_of(metrics.purged)) {
        // openraft purges only what a snapshot covers, and making one costs nothing here.
        // Errors mean that the group has stopped, which is reported elsewhere.
        let _ = group.raft.trigger().snapshot().await;
        sleep(INTERVAL).await;
        let _ = group.raft.trigger().purge_log(position - 1).await;
    }
    sleep(10 * INTERVAL).await;
}

impl Group {
    /// On the leader: the voters fit to lead, best first. The order differs by shard, which
    /// spreads the leaders.
    pub(super) fn candidates(&self, node: &Node) -> Vec<MemberId> {
        let mut nodes = voting_nodes(&self.roster());
        let voters = self.voters();
        let first = self.shard.index() % nodes.len().max(1);
        nodes.rotate_left(first);
        let is_fit = |member: &MemberId| {
            let is_caught_up = self
                .lag_of(*member)
                .is_some_and(|lag| lag <= CAUGHT_UP_ENTRIES);
            voters.contains(member) && (*member == self.me || is_caught_up)
        };
        nodes
            .into_iter()
            .filter_map(|id| node.report_of(id))
            .filter(|report| !report.is_leaving && report.shards[self.shard.index()].is_healthy)
            .map(|report| report.member)
            .filter(is_fit)
            .collect()
    }

    /// Stands for election at the leader's request. Among three voters the leader's vote is enough.
    /// Among more, the others refuse theirs until its lease has run out, so this node stands again
    /// just then, before their own timeouts.
    pub(super) async fn take_over(self: Arc<Self>) {
        // An error means that the group has stopped, which is reported elsewhere.
        let _ = self.raft.trigger().elect().await;
        sleep(LEASE + INTERVAL).await;
        if self.leader().is_none() {
            let _ = self.raft.trigger().elect().await;
        }
    }

    /// Holds back writes until `successor` has the whole log, and has it call an election.
    pub(super) async fn hand_over(&self, node: &Node, successor: MemberId) {
        // A new leader refuses its vote for as long as its own lease runs.
        let since = self.leading_since.lock().unwrap_or_else(Instant::now);
        sleep(LEASE.saturating_sub(since.elapsed())).await;
        let handover = async {
            let _guard = self.proposal_lock.lock().await;
            while self.is_leading() && self.lag_of(successor) != Some(0) {
                sleep(RETRY_PAUSE).await;
            }
            *self.handed_over_at.lock() = Some(Instant::now());
            if self.is_leading()
                && let Ok(Response::Accepted) = node
                    .call(successor, self.shard, ShardRequest::TakeOver)
                    .await
            {
                while self.is_leading() {
                    sleep(RETRY_PAUSE).await;
                }
            }
        };
        if timeout(HANDOVER_TIME, handover).await.is_err() {
            tracing::warn!(
                "node {} did not take over shard {}",
                successor.node,
                self.shard.0
            );
        }
    }
}
