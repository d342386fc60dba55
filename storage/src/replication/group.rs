//! One shard's Raft group on this node.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use openraft::{Config, ServerState, Snapshot, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::node::{Node, NodeShard};
use super::readiness::Lag;
use super::repair::Giving;
use super::replica::{Incoming, LogStore, Replica, SnapshotData, StateMachine};
use super::transport::{Network, ShardReport};
use super::types::{
    Changes, MemberId, Metrics, Raft, SnapshotMeta, StoredMembership, Vote, position_of,
};
use crate::ShardId;
use crate::write::RaftLink;

const HEARTBEAT_MILLISECONDS: u64 = 100;
/// A follower waits for this and for the leader's lease before it stands for election.
const ELECTION_MILLISECONDS: std::ops::Range<u64> = 300..600;
/// For this long after hearing from a leader, openraft refuses to vote for another.
pub(super) const LEASE: Duration = Duration::from_millis(ELECTION_MILLISECONDS.end);
/// A group that has not moved for this long, or a leader that no majority answers, is stuck.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);
/// A transfer that pauses for this long has been given up by its sender.
pub(super) const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Group {
    pub shard: ShardId,
    pub me: MemberId,
    pub raft: Raft,
    pub replica: Arc<Replica>,
    pub link: Arc<RaftLink>,
    /// Held by a proposal and by a handover, so that the lead never moves under a proposal.
    pub proposal_lock: tokio::sync::Mutex<()>,
    /// Leads and reaches a majority.
    pub leads_with_majority: AtomicBool,
    metrics: watch::Receiver<Metrics>,
    /// When openraft last went round its loop.
    last_moved: Mutex<Instant>,
    pub leading_since: Mutex<Option<Instant>>,
    /// When this node last asked another to take the lead.
    pub handed_over_at: Mutex<Option<Instant>>,
    /// The highest position that this node has told another to be committed.
    pub announced_position: AtomicU64,
    pub lag: Mutex<Lag>,
    transfer: Mutex<Option<Transfer>>,
    pub giving: Mutex<Option<Giving>>,
    /// The position at which the leader last found this node's reads stale.
    pub last_conflict: AtomicU64,
}

/// Whether this node leads, and has applied everything from earlier terms.
pub(super) fn is_established_leader(metrics: &Metrics) -> bool {
    let has_applied_own_entry = metrics
        .last_applied
        .is_some_and(|id| id.leader_id == metrics.vote.leader_id);
    metrics.state == ServerState::Leader && metrics.running_state.is_ok() && has_applied_own_entry
}

/// Whether a majority of each set of voters passes `test`.
pub(super) fn is_majority(stored: &StoredMembership, test: impl Fn(MemberId) -> bool) -> bool {
    let mut sets = stored.membership().get_joint_config().iter();
    sets.all(|set| set.iter().filter(|&&id| test(id)).count() * 2 > set.len())
}

/// A snapshot on its way here.
struct Transfer {
    /// The transfer's id, and the number of the chunk that must come next.
    expected: (u64, u64),
    incoming: Incoming,
    last_chunk: Instant,
}

impl Group {
    pub async fn start(node: &Arc<Node>, shard: &NodeShard) -> io::Result<Arc<Self>> {
        let config = Config {
            heartbeat_interval: HEARTBEAT_MILLISECONDS,
            election_timeout_min: ELECTION_MILLISECONDS.start,
            election_timeout_max: ELECTION_MILLISECONDS.end,
            // The supervisor decides when to stand for election and when to purge.
            enable_elect: false,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            max_payload_entries: 1024,
            ..Config::default()
        };
        let replica = shard.replica.clone();
        let id = shard.replica.shard.id;
        let network = Network {
            node: Arc::downgrade(node),
            shard: id,
        };
        replica.resign(node.id);
        let config = Arc::new(config.validate().map_err(io::Error::other)?);
        let log = LogStore(replica.clone());
        let machine = StateMachine(replica.clone());
        let raft = Raft::new(node.id, config, network, log, machine).await;
        let raft = raft.map_err(io::Error::other)?;
        let group = Arc::new(Self {
            shard: id,
            me: node.id,
            metrics: raft.metrics(),
            raft,
            replica,
            link: shard.link.clone(),
            proposal_lock: tokio::sync::Mutex::new(()),
            leads_with_majority: AtomicBool::new(false),
            last_moved: Mutex::new(Instant::now()),
            leading_since: Mutex::default(),
            handed_over_at: Mutex::default(),
            announced_position: AtomicU64::new(0),
            lag: Mutex::default(),
            transfer: Mutex::default(),
            giving: Mutex::default(),
            last_conflict: AtomicU64::new(0),
        });
        tokio::spawn(group.clone().watch_lead());
        Ok(group)
    }

    /// Keeps the owner informed of whether this node leads.
    async fn watch_lead(self: Arc<Self>) {
        let mut metrics = self.metrics.clone();
        while metrics.changed().await.is_ok() {
            *self.last_moved.lock() = Instant::now();
            self.set_leading(self.inspect(is_established_leader));
        }
        self.set_leading(false);
        if !self.replica.is_stopping.load(Ordering::Relaxed) {
            self.replica.shard.note_needs_restart();
            let cause = self.inspect(|metrics| metrics.running_state.clone().err());
            tracing::error!(
                shard = self.shard.0,
                "replication has stopped until a restart: {cause:?}"
            );
        }
    }

    fn set_leading(&self, is_leading: bool) {
        if self.link.is_leading.swap(is_leading, Ordering::AcqRel) != is_leading {
            *self.leading_since.lock() = is_leading.then(Instant::now);
            self.leads_with_majority
                .store(is_leading, Ordering::Relaxed);
            let change = if is_leading {
                "now leads"
            } else {
                "no longer leads"
            };
            tracing::info!("this node {change} shard {}", self.shard.0);
            self.replica.shard.inbox.post_tick();
        }
    }

    pub fn inspect<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.metrics.borrow())
    }

    pub fn is_leading(&self) -> bool {
        self.link.is_leading.load(Ordering::Acquire)
    }

    pub fn leader(&self) -> Option<MemberId> {
        self.inspect(|metrics| metrics.current_leader)
    }

    pub fn members(&self) -> BTreeSet<MemberId> {
        self.inspect(|metrics| {
            metrics
                .membership_config
                .nodes()
                .map(|(id, _)| *id)
                .collect()
        })
    }

    pub fn voters(&self) -> BTreeSet<MemberId> {
        self.inspect(|metrics| metrics.membership_config.voter_ids().collect())
    }

    /// Whether the voters are changing, or the last change of members is not yet applied here.
    pub fn is_changing(&self) -> bool {
        self.inspect(|metrics| {
            let stored = &metrics.membership_config;
            stored.membership().get_joint_config().len() > 1
                || *stored.log_id() > metrics.last_applied
        })
    }

    /// Whether a majority of the voters passes `test`; `None` while the voters are unknown.
    pub fn has_majority(&self, test: impl Fn(MemberId) -> bool) -> Option<bool> {
        let membership = self.inspect(|metrics| metrics.membership_config.clone());
        let is_known = !membership.membership().get_joint_config().is_empty();
        is_known.then(|| is_majority(&membership, test))
    }

    /// On the leader: how many entries a member lacks.
    pub fn lag_of(&self, member: MemberId) -> Option<u64> {
        self.inspect(|metrics| {
            let matched = (*metrics.replication.as_ref()?.get(&member)?)?;
            Some(metrics.last_log_index?.saturating_sub(matched.index))
        })
    }

    /// On the leader: the position up to which a member has acknowledged the log.
    pub fn matched_by(&self, member: MemberId) -> u64 {
        self.inspect(|metrics| {
            position_of(
                metrics
                    .replication
                    .as_ref()
                    .and_then(|all| *all.get(&member)?),
            )
        })
    }

    pub fn check_member(&self, member: MemberId) -> Result<(), String> {
        let is_member = self.inspect(|metrics| {
            metrics
                .membership_config
                .membership()
                .get_node(&member)
                .is_some()
        });
        is_member
            .then_some(())
            .ok_or_else(|| format!("{member} is not a member"))
    }

    /// Whether openraft has neither stopped nor got stuck on the disk.
    pub fn is_running(&self) -> bool {
        self.last_moved.lock().elapsed() < STALL_TIMEOUT
            && !self.replica.disk_watch.is_hung()
            && self.inspect(|metrics| metrics.running_state.is_ok())
    }

    pub fn report(&self) -> ShardReport {
        let is_running = self.is_running();
        let is_writable = self.replica.shard.write_failure().is_none();
        let is_acting = is_running && !self.has_handed_over();
        // A leader that has yet to apply its first entry has only just been voted for.
        let has_majority = !self.is_leading() || self.leads_with_majority.load(Ordering::Relaxed);
        self.inspect(|metrics| {
            let is_answered = metrics
                .millis_since_quorum_ack
                .is_none_or(|millis| Duration::from_millis(millis) < STALL_TIMEOUT);
            ShardReport {
                term: metrics.current_term,
                applied: position_of(metrics.last_applied),
                is_healthy: is_running && is_writable,
                leads: is_acting
                    && metrics.state == ServerState::Leader
                    && is_answered
                    && has_majority,
            }
        })
    }

    pub async fn wait_until_applied(&self, position: u64) {
        // The sender lives as long as `self`.
        let _ = self
            .replica
            .applied
            .subscribe()
            .wait_for(|&applied| applied >= position)
            .await;
    }

    /// Stages one chunk of a snapshot, installs it after the last, and returns this node's vote.
    pub async fn receive_snapshot(
        &self,
        (id, number): (u64, u64),
        is_last: bool,
        vote: Vote,
        meta: SnapshotMeta,
        chunk: Changes,
    ) -> Result<Vote, String> {
        let own_vote = self.inspect(|metrics| metrics.vote);
        if own_vote > vote {
            return Ok(own_vote);
        }
        let earlier = self
            .transfer
            .lock()
            .take_if(|transfer| number == 0 || transfer.expected == (id, number));
        let last = meta.last_log_id.ok_or("the snapshot is empty")?;
        let stage = move |replica: &Replica| {
            let note = |error: &io::Error| replica.note_snapshot_failure(Some(error));
            let mut incoming = match earlier.filter(|_| number > 0) {
                Some(transfer) => transfer.incoming,
                None if number == 0 => Incoming::new(replica).inspect_err(note)?,
                None => return Err(io::Error::other("the transfer was abandoned")),
            };
            incoming.write(replica, &chunk, last).inspect_err(note)?;
            Ok(incoming)
        };
        let incoming = self
            .replica
            .blocking(stage)
            .await
            .map_err(|error| error.to_string())?;
        if !is_last {
            *self.transfer.lock() = Some(Transfer {
                expected: (id, number + 1),
                incoming,
                last_chunk: Instant::now(),
            });
            return Ok(own_vote);
        }
        self.replica.note_snapshot_failure(None);
        let snapshot = Box::new(SnapshotData::Received(Box::new(incoming)));
        let installed = self
            .raft
            .install_full_snapshot(vote, Snapshot { meta, snapshot });
        let vote = installed.await.map_err(|error| error.to_string())?.vote;
        tracing::info!("shard {} has received a snapshot", self.shard.0);
        Ok(vote)
    }

    pub fn drop_stale_transfer(&self) {
        let stale = self
            .transfer
            .lock()
            .take_if(|transfer| transfer.last_chunk.elapsed() > TRANSFER_TIMEOUT);
        if let Some(stale) = stale {
            tokio::task::spawn_blocking(|| drop(stale));
        }
    }
}
