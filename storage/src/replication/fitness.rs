//! Whether this node should lead. Each node examines itself, by its own disk and by what the others
//! report, and reports the finding; the supervisor acts on it. Speed is always judged against
//! another voter's, so a cluster that is slow everywhere keeps its leaders.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::node::Node;
use super::replica::usual_sync_time;
use super::roster::voting_nodes;
use super::symptom::{Finding, Symptom};
use super::transport::{Condition, Report, RoundTrips};
use crate::ShardId;

/// Nodes notice the death or the return of a third one at different moments. Links must look worse
/// for this long to count.
const LINK_PATIENCE: Duration = Duration::from_millis(500);
/// A symptom must stay away for this long before the node is given a shard for balance.
const RECOVERY_TIME: Duration = Duration::from_secs(10);
/// A link is slow if its quickest round trip takes this many times the slowest on the cluster's best
/// link, and the margin. Distance slows every round trip, where busy machines slow some on all links.
const SLOW_LINK_FACTOR: u32 = 2;
const SLOW_LINK_MARGIN: Duration = Duration::from_millis(10);
/// A disk is slow past this many times the fastest voter's, and the margin.
const SLOW_DISK_FACTOR: u32 = 4;
const SLOW_DISK_MARGIN: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Fitness {
    finding: Option<Finding>,
    /// When a symptom was last seen.
    seen_at: Option<Instant>,
    links_worse_since: Option<Instant>,
}

impl Fitness {
    /// Whether a finding about the links is about to be made.
    pub fn doubts_links(&self) -> bool {
        self.links_worse_since.is_some()
    }

    pub fn has_finding(&self) -> bool {
        self.finding.is_some()
    }

    fn update(&mut self, disk: Option<Finding>, links: Option<Finding>) {
        let now = Instant::now();
        self.links_worse_since = links.as_ref().and(self.links_worse_since.or(Some(now)));
        let links = links.filter(|_| self.links_worse_since <= now.checked_sub(LINK_PATIENCE));
        let worst = worst([disk, links].into_iter().flatten());
        let before = self.finding.as_ref().map(|finding| finding.symptom);
        if let Some(finding) = worst {
            // One that comes back while the node recovers is the same trouble.
            if before.is_none_or(|old| old != Symptom::Recovering && old < finding.symptom) {
                tracing::warn!("this node should not lead: {finding}");
            }
            self.seen_at = Some(now);
            self.finding = Some(finding);
        } else if self.seen_at.is_some_and(|at| now - at >= RECOVERY_TIME) {
            tracing::info!("this node may lead again");
            *self = Self::default();
        } else if let Some(old) = before.filter(|&old| old != Symptom::Recovering) {
            let detail = format!("it had the symptom {} a moment ago", old.name());
            self.finding = Some(Symptom::Recovering.because(detail));
        }
    }
}

fn worst(findings: impl Iterator<Item = Finding>) -> Option<Finding> {
    findings.max_by_key(|finding| finding.symptom)
}

impl Report {
    /// What counts against its node as the shard's leader. `None` sorts first.
    pub(super) fn impairment(&self, shard: ShardId) -> Option<Symptom> {
        if !self.shards[shard.index()].is_healthy {
            return Some(Symptom::FailingDisk);
        }
        let condition = self.condition.as_ref()?;
        let damage = condition.damage.get(&shard.0).map(|_| Symptom::Damaged);
        damage.max(condition.finding.as_ref().map(|finding| finding.symptom))
    }

    /// The worst that counts against its node, in any shard.
    pub(super) fn worst_finding(&self) -> Option<Finding> {
        let condition = self.condition.as_ref()?;
        let damage = condition.damage.iter();
        let damage = damage.map(|(&shard, detail)| damage_finding(ShardId(shard), detail));
        worst(damage.chain(condition.finding.clone()))
    }

    /// Whether its node is connected to node `id`. One of protocol 1 does not say, and is believed.
    pub(super) fn reaches(&self, id: u64) -> bool {
        let is_listed = |condition: &Condition| condition.round_trips.contains_key(&id);
        id == self.member.node || self.condition.as_ref().is_none_or(is_listed)
    }
}

pub(super) fn damage_finding(shard: ShardId, detail: &str) -> Finding {
    Symptom::Damaged.because(format!(
        "its copy of shard {} is damaged: {detail}",
        shard.0
    ))
}

impl Node {
    pub(super) fn condition(&self) -> Condition {
        let replicas = || self.shards.iter().map(|shard| &shard.replica);
        Condition {
            round_trips: self.round_trips(),
            sync_time: usual_sync_time(replicas().map(|replica| &replica.disk_watch)),
            preferred_leaders: self.options.preferred_leaders.clone(),
            finding: self.fitness.lock().finding.clone(),
            damage: replicas()
                .filter_map(|replica| Some((replica.shard.id.0, replica.shard.damage()?)))
                .collect(),
        }
    }

    pub(super) fn examine(&self) {
        let voters = self.group(0).map(|group| voting_nodes(&group.roster()));
        let voters = voters.unwrap_or_default();
        let reports = voters.iter().filter_map(|&id| self.report_of(id));
        let survey = Survey {
            reports: reports.collect(),
            voters,
        };
        let me = self.id.node;
        let disk = self.disk_failure().or_else(|| survey.slow_disk(me));
        self.fitness.lock().update(disk, survey.worse_links(me));
    }

    /// All shards share the disk, so the failure of one counts against all.
    fn disk_failure(&self) -> Option<Finding> {
        let failure = self.shards.iter().find_map(|shard| {
            let replica = &shard.replica;
            let checkpoints = || Some(replica.shard.checkpoint_failure()?.to_string());
            // Damage stops checkpoints too, but counts only against its own shard.
            let is_sound = replica.shard.damage().is_none();
            replica
                .failure()
                .or_else(|| replica.snapshot_failure())
                .or_else(|| checkpoints().filter(|_| is_sound))
        });
        failure.map(|detail| Symptom::FailingDisk.because(detail))
    }
}

/// The voters, and the reports of those in reach.
struct Survey {
    voters: Vec<u64>,
    reports: Vec<Arc<Report>>,
}

impl Survey {
    fn conditions(&self) -> impl Iterator<Item = (u64, &Condition)> {
        let reports = self.reports.iter();
        reports.filter_map(|report| Some((report.member.node, report.condition.as_ref()?)))
    }

    fn condition_of(&self, id: u64) -> Option<&Condition> {
        Some(self.conditions().find(|(node, _)| *node == id)?.1)
    }

    fn slow_disk(&self, me: u64) -> Option<Finding> {
        let own = self.condition_of(me)?.sync_time?;
        let times = self.conditions().filter_map(|(_, other)| other.sync_time);
        let fastest = times.min()?;
        (own > fastest * SLOW_DISK_FACTOR + SLOW_DISK_MARGIN).then(|| {
            let detail = format!("its syncs take {own:.0?}, and another voter's {fastest:.0?}");
            Symptom::SlowDisk.because(detail)
        })
    }

    /// The round trips from a node to each other voter; `None` unless both can connect.
    fn links(&self, from: u64) -> impl Iterator<Item = (u64, Option<RoundTrips>)> {
        let measured = move |to| {
            let out = self.condition_of(from)?.round_trips.get(&to)?;
            let back = match self.condition_of(to) {
                Some(other) => other.round_trips.get(&from)?,
                None => out,
            };
            Some(RoundTrips {
                quickest: out.quickest.min(back.quickest),
                slowest: out.slowest.max(back.slowest),
            })
        };
        let others = self.voters.iter().filter(move |&&to| to != from);
        others.map(move |&to| (to, measured(to)))
    }

    fn worse_links(&self, me: u64) -> Option<Finding> {
        self.condition_of(me)?;
        let nodes = || self.conditions().map(|(id, _)| id);
        let all_links = nodes().flat_map(|id| self.links(id));
        let usual = all_links
            .filter_map(|(_, times)| Some(times?.slowest))
            .min()?;
        let limit = usual * SLOW_LINK_FACTOR + SLOW_LINK_MARGIN;
        let missing = |id| self.links(id).filter(|(_, time)| time.is_none());
        let slow = |id| {
            let times = self
                .links(id)
                .filter_map(|(to, times)| Some((to, times?.quickest)));
            times.filter(|(_, time)| *time > limit)
        };
        let faults = |id| (missing(id).count(), slow(id).count());
        let own = faults(me);
        let best = nodes().map(faults).min().filter(|best| *best < own)?;
        Some(if best.0 < own.0 {
            let ids = Vec::from_iter(missing(me).map(|(id, _)| id));
            let detail = format!("it lacks a connection to or from the nodes {ids:?}");
            Symptom::MissingLinks.because(detail)
        } else {
            let (id, time) = slow(me).max_by_key(|(_, time)| *time)?;
            let detail = format!("a round trip to node {id} takes {time:.0?}");
            Symptom::SlowLinks.because(detail)
        })
    }
}
