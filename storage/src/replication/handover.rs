//! Who should lead a shard, and how the lead gets there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::group::{Group, LEASE};
use super::node::Node;
use super::roster::{CAUGHT_UP_ENTRIES, voting_nodes};
use super::symptom::Symptom;
use super::timeout::RETRY_PAUSE;
use super::transport::{CallError, Report, Response, ShardRequest};
use super::types::MemberId;

/// How long a leader waits for its successor to have the whole log, and then for it to win.
const HANDOVER_TIME: Duration = Duration::from_secs(1);
/// For this long a node that has handed over neither acts as the leader nor stands. Its heartbeats
/// would keep the others from voting. And its election timeout is drawn once, so if that is the
/// shortest, it would win the shard back every time.
const HOLD_OFF: Duration = Duration::from_millis(1500);
/// For the last heartbeat to arrive, from which the others count the lease.
const LEASE_MARGIN: Duration = Duration::from_millis(50);

impl Group {
    /// The voters that could win an election, in the order of the operator's preference. The order
    /// differs by shard, which spreads the leaders.
    pub(super) fn eligible_voters(&self, node: &Node) -> Vec<Arc<Report>> {
        let voters = self.voters();
        let wanted = node.preferred_leaders();
        let (mut preferred, mut others): (Vec<_>, Vec<_>) = voting_nodes(&self.roster())
            .into_iter()
            .partition(|id| wanted.contains(id));
        for nodes in [&mut preferred, &mut others] {
            let first = self.shard.index() % nodes.len().max(1);
            nodes.rotate_left(first);
        }
        let nodes = preferred.into_iter().chain(others);
        nodes
            .filter_map(|id| node.report_of(id))
            .filter(|report| voters.contains(&report.member) && !report.is_leaving)
            .filter(|report| report.shards[self.shard.index()].is_healthy)
            .filter(|report| self.has_majority(|id| report.reaches(id.node)) == Some(true))
            .collect()
    }

    /// On the leader: who should lead instead, and whether that is urgent. Otherwise it is only
    /// for balance or by the operator's preference.
    pub(super) fn successor(&self, node: &Node) -> Option<(MemberId, bool)> {
        let mut candidates = self.eligible_voters(node);
        candidates.retain(|report| {
            let lag = self.lag_of(report.member);
            report.member == self.me || lag.is_some_and(|lag| lag <= CAUGHT_UP_ENTRIES)
        });
        let impairment = |report: &&Arc<Report>| report.impairment(self.shard);
        let best = candidates.iter().min_by_key(impairment)?;
        let is_urgent = match candidates.iter().find(|report| report.member == self.me) {
            None => true,
            Some(own) if impairment(&own) > impairment(&best) => {
                impairment(&own) > Some(Symptom::Recovering)
            }
            Some(own) if impairment(&own).is_some() => return None,
            Some(_) => false,
        };
        (best.member != self.me && !self.is_superseded(node)).then_some((best.member, is_urgent))
    }

    /// Whether another node leads in a later term. A node that is hung, or that cannot be reached,
    /// learns that only from the reports.
    pub(super) fn is_superseded(&self, node: &Node) -> bool {
        let term = self.inspect(|metrics| metrics.current_term);
        node.reported_lead(self.shard) > Some(term)
    }

    pub(super) fn has_handed_over(&self) -> bool {
        let at = *self.handed_over_at.lock();
        at.is_some_and(|at| at.elapsed() < HOLD_OFF)
    }

    /// Stands for election at the leader's request. Among three voters the leader's vote is enough.
    /// The others refuse theirs until its lease has run out, so this node stands again just then,
    /// before their own timeouts.
    pub(super) async fn take_over(self: Arc<Self>) {
        self.handed_over_at.lock().take();
        // An error means that the group has stopped, which is reported elsewhere.
        let _ = self.raft.trigger().elect().await;
        sleep(LEASE + LEASE_MARGIN).await;
        if self.leader().is_none() {
            let _ = self.raft.trigger().elect().await;
        }
    }

    /// Holds back writes until `successor` has the whole log, and has it call an election. If it is
    /// urgent, a write that does not finish in time is given up.
    pub(super) async fn hand_over(&self, node: &Node, successor: MemberId, is_urgent: bool) {
        // A new leader refuses its vote for as long as its own lease runs.
        let since = self.leading_since.lock().unwrap_or_else(Instant::now);
        sleep(LEASE.saturating_sub(since.elapsed())).await;
        let drain = async {
            let guard = self.proposal_lock.lock().await;
            while self.is_leading() && self.lag_of(successor) != Some(0) {
                sleep(RETRY_PAUSE).await;
            }
            guard
        };
        let patience = match self.is_running() {
            true => HANDOVER_TIME,
            false => Duration::ZERO,
        };
        let guard = timeout(patience, drain).await;
        if !self.is_leading() || self.is_superseded(node) {
            return;
        }
        let is_taken = (guard.is_ok() || is_urgent)
            && timeout(HANDOVER_TIME, self.ask_to_take_over(node, successor)).await == Ok(true);
        if !is_taken {
            let shard = self.shard.0;
            tracing::warn!("node {} did not take over shard {shard}", successor.node);
        }
    }

    async fn ask_to_take_over(&self, node: &Node, successor: MemberId) -> bool {
        *self.handed_over_at.lock() = Some(Instant::now());
        let answer = node.call(successor, self.shard, ShardRequest::TakeOver);
        if let Ok(Response::Refused(_)) | Err(CallError::NotSent) = answer.await {
            self.handed_over_at.lock().take();
            return false;
        }
        while self.is_leading() && !self.is_superseded(node) {
            sleep(RETRY_PAUSE).await;
        }
        true
    }
}
