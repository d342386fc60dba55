//! Whether this node can answer requests, and why not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fitness::damage_finding;
use super::group::Group;
use super::node::Node;
use super::replica::stored::Applied;
use super::roster::NodeRole;
use super::symptom::{Finding, Symptom};

const INTERVAL: Duration = Duration::from_millis(100);
const LOG_INTERVAL: Duration = Duration::from_millis(500);
/// A node is not ready while it lacks more entries than this, or takes longer than this to apply
/// what the leader has applied.
const LAG_ENTRIES_MAX: u64 = 2048;
const LAG_TIME_MAX: Duration = Duration::from_secs(2);
/// An ordinary failover is over before this, and is not worth a warning.
const QUIET_TIME: Duration = Duration::from_secs(3);

/// How long a shard takes here to get where its leader was.
#[derive(Default)]
pub(super) struct Lag {
    /// A position of the leader, and when it was seen.
    goal: Option<(u64, Instant)>,
    is_late: bool,
}

impl Lag {
    fn update(&mut self, own: u64, leader: u64) {
        let is_overdue = self.goal.is_some_and(|(_, at)| at.elapsed() > LAG_TIME_MAX);
        if self.goal.is_some_and(|(goal, _)| own < goal) {
            self.is_late |= is_overdue;
        } else {
            self.goal = (own < leader).then(|| (leader, Instant::now()));
            self.is_late = is_overdue && self.goal.is_some();
        }
    }
}

/// Examines the node again and again.
pub(super) async fn run(node: Arc<Node>) {
    tokio::spawn(log_changes(node.clone()));
    loop {
        node.examine();
        for group in node.groups() {
            let leader = group.leader();
            let report = leader.and_then(|leader| node.shard_report_of(leader, group.shard));
            let own = *group.replica.applied.borrow();
            let theirs = report.map_or(own, |report| report.applied);
            group.lag.lock().update(own, theirs);
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn log_changes(node: Arc<Node>) {
    let mut ready_at = Instant::now();
    let mut has_warned = false;
    loop {
        match node.check_ready() {
            Ok(()) => {
                ready_at = Instant::now();
                if std::mem::take(&mut has_warned) {
                    tracing::info!("this node is ready");
                }
            }
            Err(finding) if !has_warned && ready_at.elapsed() >= QUIET_TIME => {
                has_warned = true;
                tracing::warn!("this node is not ready: {finding}");
            }
            Err(_) => {}
        }
        tokio::time::sleep(LOG_INTERVAL).await;
    }
}

impl Node {
    pub(super) fn check_ready(&self) -> Result<(), Finding> {
        let mut replicas = self.shards.iter().map(|shard| &shard.replica);
        if let Some(cause) = replicas.find_map(|replica| replica.snapshot_failure()) {
            return Err(Symptom::FailingDisk.because(cause));
        }
        if let Some(problem) = self.joining_problem() {
            if let Some(cause) = self.shards.iter().find_map(|shard| shard.replica.failure()) {
                return Err(Symptom::FailingDisk.because(cause));
            }
            return Err(Symptom::Joining.because(problem));
        }
        // Causes come before their effects, in whichever shard.
        for check in [Group::check_disk, Group::check_role, Group::check_leader] {
            self.groups().try_for_each(|group| check(group, self))?;
        }
        Ok(())
    }

    /// Why this node is in no cluster.
    pub(super) fn joining_problem(&self) -> Option<String> {
        let id = self.id.node;
        let rosters = Vec::from_iter(self.groups().map(|group| group.roster()));
        self.problem.lock().clone().or_else(|| {
            if rosters.len() < self.shards.len() || rosters.iter().all(|list| list.is_empty()) {
                let when = format!("which it gets once node {id} is added");
                return Some(format!("it waits for the cluster's data, {when}"));
            }
            let is_listed = rosters.iter().any(|roster| roster.contains_key(&id));
            (!is_listed).then(|| format!("node {id} is not on the cluster's list of nodes"))
        })
    }
}

impl Group {
    /// While no voter is better off, this node serves what it can.
    fn check_disk(&self, node: &Node) -> Result<(), Finding> {
        let failure = self.replica.failure();
        let damage = || Some(damage_finding(self.shard, &self.replica.shard.damage()?));
        let finding = failure.map(|detail| Symptom::FailingDisk.because(detail));
        let is_one_sound = || {
            let mut reports = self.voters().into_iter().map(|id| node.report_of(id.node));
            reports.any(|report| {
                report.is_some_and(|report| report.impairment(self.shard) < Some(Symptom::Damaged))
            })
        };
        match finding.or_else(damage) {
            Some(finding) if !self.is_running() || is_one_sound() => Err(finding),
            None if !self.is_running() => {
                let detail = format!("shard {} has stalled", self.shard.0);
                Err(Symptom::FailingDisk.because(detail))
            }
            _ => Ok(()),
        }
    }

    /// A replaced node is ready only once the change that gave it its vote is complete. Until then
    /// the loss of another node would leave no majority.
    fn check_role(&self, node: &Node) -> Result<(), Finding> {
        let view = self.replica.shard.view.load();
        let applied = view.as_ref().and_then(|view| Applied::of(view).ok());
        let applied = applied.unwrap_or_default().membership();
        let members = applied.membership();
        let voter_sets = members.get_joint_config();
        let lacks = match self.roster().get(&node.id.node).map(|listed| listed.role) {
            Some(NodeRole::Voter) if voter_sets.iter().all(|set| set.contains(&self.me)) => None,
            Some(NodeRole::Voter) => Some("does not vote"),
            Some(NodeRole::Learner) if members.get_node(&self.me).is_some() => None,
            _ => Some("is no member"),
        };
        lacks.map_or(Ok(()), |lacks| {
            Err(Symptom::Joining.because(format!("it {lacks} in shard {} yet", self.shard.0)))
        })
    }

    fn check_leader(&self, node: &Node) -> Result<(), Finding> {
        let shard = self.shard.0;
        if node.is_cut_off(self.shard) {
            let is_in_reach = |member| node.shard_report_of(member, self.shard).is_some();
            return Err(match self.has_majority(is_in_reach) {
                Some(true) => Symptom::Unreachable.because("the other nodes cannot connect to it"),
                _ => Symptom::NoMajority.because("it reaches no majority of the voters"),
            });
        }
        let leader = self.leader().filter(|_| !self.is_superseded(node));
        let report = leader.and_then(|id| node.report_of(id.node).filter(|of| of.member == id));
        let Some(report) = report else {
            return Err(Symptom::NoLeader.because(format!("shard {shard} has no leader in reach")));
        };
        if !report.reaches(node.id.node) {
            let detail = format!("the leader of shard {shard} cannot connect to it");
            return Err(Symptom::Unreachable.because(detail));
        }
        let theirs = report.shards[self.shard.index()].applied;
        let lag = theirs.saturating_sub(*self.replica.applied.borrow());
        if lag > LAG_ENTRIES_MAX || lag > 0 && self.lag.lock().is_late {
            let detail = format!("it does not keep up with shard {shard}, and lacks {lag} entries");
            return Err(Symptom::Behind.because(detail));
        }
        Ok(())
    }
}
