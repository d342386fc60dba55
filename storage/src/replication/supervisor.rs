//! The decisions that openraft leaves to us: when to stand for election, who should lead, when the
//! members change and when the log is purged. None of them bears on safety.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::group::Group;
use super::node::Node;
use super::repair;
use super::symptom::Symptom;
use super::types::position_of;

const INTERVAL: Duration = Duration::from_millis(50);
/// For this long without a leader, a node leaves the election to fitter ones. After that it stands
/// too, since it may be the only one whose log is long enough.
const DEFERENCE_TIME: Duration = Duration::from_secs(2);
/// The pause after a handover that was only for balance, so that failures cost little.
const BALANCE_PAUSE: Duration = Duration::from_secs(2);
/// The pause after finding that nothing is to be changed.
const SETTLED_PAUSE: Duration = Duration::from_millis(150);
/// A member that is in reach and catching up is worth this many times more log than an absent one.
const CATCH_UP_FACTOR: u64 = 8;

/// Work that may wait for a long time, and runs only once at a time.
#[derive(Default)]
struct Task(Option<JoinHandle<()>>);

impl Task {
    fn start_if_idle(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        if self.0.as_ref().is_none_or(JoinHandle::is_finished) {
            self.0 = Some(tokio::spawn(work));
        }
    }

    fn abort(&mut self) {
        self.0.take().inspect(JoinHandle::abort);
    }
}

pub(super) async fn run(node: Arc<Node>, group: Arc<Group>) {
    let [mut leaving, mut adjusting, mut purging, mut repairing]: [Task; 4] = Default::default();
    let mut led_at = Instant::now();
    loop {
        if group.shard.0 == 0 {
            node.update_peers();
        }
        let term = group.inspect(|metrics| metrics.current_term);
        let has_leader = group.is_leading() || node.reported_lead(group.shard) >= Some(term);
        if has_leader {
            led_at = Instant::now();
        }
        let may_stand = !has_leader && may_start_election(&node, &group, led_at);
        group.raft.runtime_config().elect(may_stand);
        let leads_with_majority =
            group.is_leading() && !node.is_cut_off(group.shard) && !group.is_superseded(&node);
        group
            .leads_with_majority
            .store(leads_with_majority, Relaxed);
        group.drop_stale_transfer();
        group.drop_stale_copy();
        if group.replica.shard.damage().is_some() {
            repairing.start_if_idle(repair::run(node.clone(), group.clone()));
        }
        let is_impaired = node.fitness.lock().has_finding() || !group.is_running();
        if !group.is_leading() {
            leaving.abort();
            adjusting.abort();
        } else if is_impaired && let Some((successor, true)) = group.successor(&node) {
            adjusting.abort();
            let node = node.clone();
            let group = group.clone();
            leaving.start_if_idle(async move { group.hand_over(&node, successor, true).await });
        } else {
            adjusting.start_if_idle(adjust_group(node.clone(), group.clone()));
        }
        let purged = group.inspect(|metrics| position_of(metrics.purged));
        if group.replica.shard.checkpointed_index() > purged {
            purging.start_if_idle(purge(node.clone(), group.clone()));
        }
        sleep(INTERVAL).await;
    }
}

/// Stands in for a pre-vote, which openraft 0.9 lacks: a node that cannot win, or that knows of a
/// working leader, must not raise the term and unseat it.
fn may_start_election(node: &Node, group: &Group, led_at: Instant) -> bool {
    let is_in_reach = |member| node.shard_report_of(member, group.shard).is_some();
    let is_another_fitter = || {
        let doubt = node.fitness.lock().doubts_links();
        let own = node.report_of(node.id.node);
        let own = own.and_then(|report| report.impairment(group.shard));
        let own = own.max(doubt.then_some(Symptom::MissingLinks));
        let mut rivals = group.eligible_voters(node).into_iter();
        rivals.any(|rival| rival.member != node.id && rival.impairment(group.shard) < own)
    };
    !node.is_leaving()
        && !group.has_handed_over()
        && group.has_majority(is_in_reach) == Some(true)
        && (led_at.elapsed() >= DEFERENCE_TIME || !is_another_fitter())
}

async fn adjust_group(node: Arc<Node>, group: Arc<Group>) {
    if let Some(change) = group.next_change(&node) {
        tracing::info!(
            "changing the members of shard {}: {change:?}",
            group.shard.0
        );
        if let Err(error) = group.raft.change_membership(change, true).await {
            tracing::debug!("the change must wait: {error}");
        }
    } else if let Some((successor, is_urgent)) = group.successor(&node) {
        group.hand_over(&node, successor, is_urgent).await;
        sleep(BALANCE_PAUSE).await;
    } else {
        sleep(SETTLED_PAUSE).await;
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
