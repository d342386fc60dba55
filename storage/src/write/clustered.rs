//! The owner's part in a cluster.
//!
//! On the leader, jobs run as on a single node. Each batch names the version of the data that it
//! was computed from, and every replica drops a batch whose version is not its own. So no batch
//! is applied over writes that another leader made meanwhile. A dropped batch's jobs run again.
//!
//! A job is a closure and cannot be sent to the leader, so a follower writes optimistically:
//!
//! 1. Its owner runs a batch against the local copy, which may be stale, and notes the keys and
//!    ranges that the jobs read.
//! 2. It sends the leader the changes, those keys and ranges, and a digest of what they held.
//! 3. The leader's owner runs this as one more job. It computes the digest from its own data, and
//!    takes the changes into its batch only if the two are equal.
//! 4. If they are, the follower waits until it has applied that commit itself, and only then
//!    acknowledges the jobs, so that a client can read its own write there.
//! 5. If they are not, the follower waits until it has caught up, and runs the jobs again. Until
//!    that second attempt arrives, or for a short time at most, the follower has [`Precedence`]:
//!    the leader holds back the jobs that write what it read. Otherwise a key that is written all
//!    the time would starve it. The second attempt ends the precedence whatever becomes of it, so
//!    a follower that keeps failing holds up nobody for long.
//!
//! If the leader's answer is lost, a batch that wrote fails with [`WriteError::OutcomeUnknown`].
//! Running its jobs again could apply them twice.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use super::job::{Job, new_job};
use super::owner::{BATCH_BYTES_MAX, ShardOwner};
use super::read_set::HeldKeys;
use super::{Event, ReadSet, Transaction, WriteSet};
use crate::read::View;
use crate::{WriteError, changes, replication};

/// How an owner reaches its Raft group.
pub(crate) struct RaftLink {
    /// This node leads the shard, and has applied everything from earlier terms.
    pub is_leading: AtomicBool,
    /// Holds one proposal at most: the owner waits for each outcome.
    pub proposals: UnboundedSender<Proposal>,
}

pub(crate) struct Proposal {
    pub changes: Arc<[u8]>,
    pub basis: Basis,
    /// When these jobs were first proposed.
    pub since: Instant,
}

/// What a batch was computed from.
pub(crate) enum Basis {
    Version(u64),
    Reads { reads: ReadSet, digest: u128 },
}

/// What became of the batch in flight.
pub(crate) enum ProposalOutcome {
    /// Visible on this node. For a leader's batch, with the version that it made.
    Committed {
        version: Option<u64>,
    },
    /// Certainly not committed, and worth another run.
    Rerun,
    Failed(WriteError),
}

/// A follower's right to be the next to write what it read, after its batch has met a conflict.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Precedence {
    pub node: u64,
    /// Keeps the timeout of an earlier precedence from ending this one.
    pub serial: u64,
}

/// A follower's batch, as a job for the leader's owner.
pub(crate) struct Forwarded {
    pub(super) job: Box<dyn Job>,
    precedence: Precedence,
    reads: Arc<ReadSet>,
    payload: Arc<[u8]>,
}

impl Forwarded {
    /// `done` gets `Ok(false)` if the reads are stale. The follower may then have `precedence`, which
    /// the caller must end with [`Event::PrecedenceEnded`].
    pub fn new(
        precedence: Precedence,
        (reads, digest): (ReadSet, u128),
        payload: Arc<[u8]>,
        done: impl FnOnce(Result<bool, WriteError>) + Send + 'static,
    ) -> Self {
        let reads = Arc::new(reads);
        let read = reads.clone();
        let written = payload.clone();
        let mut has_run = false;
        let job = move |transaction: &mut Transaction<'_>| {
            // A second run means that this node has lost the lead. The follower is refused, and
            // looks for the new leader itself.
            if std::mem::replace(&mut has_run, true) {
                transaction.failure = Some(WriteError::Unavailable);
                return Err(());
            }
            let pending = [Some(&*transaction.writes), transaction.in_flight];
            if read.digest(pending, transaction.view) != Ok(digest) {
                return Err(());
            }
            changes::iter(&written).for_each(|(_, change)| transaction.writes.push(change));
            Ok(())
        };
        let job = new_job(job, |outcome| done(outcome.map(|ran| ran.is_ok())));
        Self {
            job,
            precedence,
            reads,
            payload,
        }
    }
}

pub(super) struct Clustered {
    link: Arc<RaftLink>,
    /// Set while a follower's batch runs.
    pub reads: Option<Mutex<ReadSet>>,
    /// The version that the oldest unconfirmed batch was computed from.
    version: u64,
    /// The batch in flight was sent to the leader, and not proposed to Raft here.
    is_forwarding: bool,
    /// When these jobs were first proposed. Running them again does not restart their timeout.
    since: Option<Instant>,
    /// Jobs of dropped batches, and those that were held back then.
    rerun: VecDeque<Box<dyn Job>>,
    /// Each follower sends one batch at a time.
    forwarded: VecDeque<Forwarded>,
    precedence: Option<(Precedence, HeldKeys)>,
    /// Jobs that wait for the precedence to end. They still count as backlog.
    pub held_back: VecDeque<Box<dyn Job>>,
}

impl Clustered {
    pub fn new(link: Arc<RaftLink>) -> Self {
        Self {
            link,
            reads: None,
            version: 0,
            is_forwarding: false,
            since: None,
            rerun: VecDeque::new(),
            forwarded: VecDeque::new(),
            precedence: None,
            held_back: VecDeque::new(),
        }
    }

    pub fn end_precedence(&mut self, precedence: Precedence) {
        self.precedence
            .take_if(|(current, _)| *current == precedence);
    }

    /// Whether the job that has just run must wait for the precedence to end. Later jobs on its
    /// keys wait behind it, and so do those that wrote nothing, which may be for want of its writes.
    pub fn holds_back(&mut self, writes: &WriteSet) -> bool {
        let Some((_, held)) = &mut self.precedence else {
            return false;
        };
        let must_wait = match writes.job_bytes() {
            0 => !self.held_back.is_empty(),
            _ => writes.job_keys().any(|key| held.contains(key)),
        };
        if must_wait {
            writes.job_keys().for_each(|key| held.add(key));
        }
        must_wait
    }

    /// The first of the followers' batches that need not wait.
    fn next_forwarded(&mut self) -> Option<Forwarded> {
        let place = self.forwarded.iter().position(|batch| {
            self.precedence.as_ref().is_none_or(|(holder, held)| {
                let mut changes = changes::iter(&batch.payload);
                batch.precedence.node != holder.node
                    && !changes.any(|(_, change)| held.contains(change.key))
            })
        });
        self.forwarded.remove(place?)
    }

    /// The jobs that are in no batch.
    pub fn drain(&mut self) -> impl Iterator<Item = Box<dyn Job>> {
        let forwarded = self.forwarded.drain(..).map(|forwarded| forwarded.job);
        let local = self.rerun.drain(..).chain(self.held_back.drain(..));
        local.chain(forwarded)
    }
}

impl ShardOwner {
    fn clustered(&mut self) -> &mut Clustered {
        self.clustered.as_mut().expect("only called in a cluster")
    }

    pub(super) fn poll_clustered(&mut self, view: &View, is_tick: bool) {
        while let Some(forwarded) = self.shard.inbox.forwarded.pop() {
            self.clustered().forwarded.push_back(forwarded);
        }
        debug_assert!(self.is_committing || !self.clustered().is_forwarding);
        let state = self.clustered();
        if state.link.is_leading.load(Ordering::Acquire) && !state.is_forwarding {
            self.lead(view, is_tick);
        } else {
            self.follow(view);
        }
    }

    fn lead(&mut self, view: &View, is_tick: bool) {
        if is_tick {
            self.relay.discover(view);
        }
        self.relay.send(view);
        if !self.is_committing && self.open.is_empty() {
            self.clustered().version = replication::version_of(view);
        }
        self.run_again(view);

        // The follower with precedence goes first. Local jobs run before another follower can get
        // it, so that neither side starves the other.
        let state = self.clustered();
        let holder = state.precedence.as_ref().map(|(holder, _)| holder.node);
        let place = state
            .forwarded
            .iter()
            .position(|batch| Some(batch.precedence.node) == holder);
        if let Some(forwarded) = place.and_then(|place| state.forwarded.remove(place)) {
            state.precedence = None;
            self.run(forwarded.job, view);
        }
        while self.has_room()
            && self.clustered().precedence.is_none()
            && let Some(job) = self.clustered().held_back.pop_front()
        {
            self.run(job, view);
        }
        self.run_queued(view);
        while self.open.writes.bytes() < 2 * BATCH_BYTES_MAX
            && let Some(forwarded) = self.clustered().next_forwarded()
        {
            self.run_forwarded(forwarded, view);
        }

        if !self.is_committing {
            self.delete_applied_intents(view, is_tick);
            // Even jobs that only read need a commit, to prove that this node still leads.
            let version = self.clustered().version;
            self.propose(Basis::Version(version));
        }
        let state = self.clustered();
        if state.precedence.is_none() && !state.held_back.is_empty() && self.has_room() {
            self.shard.inbox.wake();
        }
        self.wake_for_queued();
    }

    fn follow(&mut self, view: &View) {
        self.relay.send(view);
        self.clustered().precedence = None;
        while let Some(forwarded) = self.clustered().forwarded.pop_front() {
            self.shard
                .inbox
                .finish(forwarded.job, Err(WriteError::Unavailable));
        }
        if self.is_committing {
            return;
        }
        // Jobs that ran while this node led have noted no reads, so they must run again.
        self.requeue_batches();
        self.clustered().reads = Some(Mutex::default());
        // A second attempt takes no new jobs, whose keys the leader has not held for it.
        match self.clustered().rerun.is_empty() {
            true => self.run_queued(view),
            false => self.run_again(view),
        }
        let reads = self.clustered().reads.take().unwrap_or_default();
        let reads = reads.into_inner();
        match reads.digest([None; 2], view) {
            Ok(digest) => self.propose(Basis::Reads { reads, digest }),
            Err(error) => self.fail_all(error.into()),
        }
        if !self.is_committing {
            self.wake_for_queued();
        }
    }

    fn run_again(&mut self, view: &View) {
        while let Some(job) = self.clustered().rerun.pop_front() {
            self.run(job, view);
        }
    }

    fn run_forwarded(&mut self, batch: Forwarded, view: &View) {
        // Set aside, since this batch is known not to touch the held keys.
        let current = self.clustered().precedence.take();
        let is_stale = !self.run(batch.job, view);
        let next = || is_stale.then(|| (batch.precedence, HeldKeys::new(&batch.reads)));
        self.clustered().precedence = current.or_else(next);
    }

    fn propose(&mut self, basis: Basis) {
        if self.open.is_empty() {
            self.clustered().since = None;
            return;
        }
        let changes = self.close_batch();
        let state = self.clustered();
        state.is_forwarding = matches!(basis, Basis::Reads { .. });
        let proposal = Proposal {
            changes,
            basis,
            since: *state.since.get_or_insert_with(Instant::now),
        };
        if state.link.proposals.send(proposal).is_err() {
            let closed = ProposalOutcome::Failed(WriteError::Closed);
            self.shard.inbox.post(Event::Replicated(closed));
        }
    }

    pub(super) fn handle_outcome(&mut self, outcome: ProposalOutcome) {
        let state = self.clustered();
        state.is_forwarding = false;
        match outcome {
            ProposalOutcome::Committed { version } => {
                state.since = None;
                state.version = version.unwrap_or(state.version);
                self.acknowledge_in_flight();
            }
            ProposalOutcome::Rerun => self.requeue_batches(),
            ProposalOutcome::Failed(error) => {
                state.since = None;
                self.fail_in_flight(error);
                self.requeue_batches();
            }
        }
    }

    /// Takes back both batches, to run their jobs again.
    fn requeue_batches(&mut self) {
        let state = self.clustered.as_mut().expect("only called in a cluster");
        for batch in [&mut self.in_flight, &mut self.open] {
            batch.writes.clear();
            state.rerun.extend(batch.jobs.drain(..).map(|(job, _)| job));
        }
        state.rerun.append(&mut state.held_back);
        state.precedence = None;
        self.is_committing = false;
        self.relay.forget_deletions();
    }
}
