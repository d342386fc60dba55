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
//!    the leader runs no other jobs. Otherwise a key that is written all the time would starve it.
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
use super::{Event, ReadSet, Transaction};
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

/// A follower's right to write next, after its batch has met a conflict.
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
}

impl Forwarded {
    /// `done` gets `Ok(false)` if the reads are stale. The follower then has `precedence`, which
    /// the caller must end with [`Event::PrecedenceEnded`].
    pub fn new(
        precedence: Precedence,
        (reads, digest): (ReadSet, u128),
        payload: Arc<[u8]>,
        done: impl FnOnce(Result<bool, WriteError>) + Send + 'static,
    ) -> Self {
        let mut has_run = false;
        let job = move |transaction: &mut Transaction<'_>| {
            // A second run means that this node has lost the lead. The follower is refused, and
            // looks for the new leader itself.
            if std::mem::replace(&mut has_run, true) {
                transaction.failure = Some(WriteError::Unavailable);
                return Err(());
            }
            let pending = [Some(&*transaction.writes), transaction.in_flight];
            if reads.digest(pending, transaction.view) != Ok(digest) {
                return Err(());
            }
            changes::iter(&payload).for_each(|(_, change)| transaction.writes.push(change));
            Ok(())
        };
        let job = new_job(job, |outcome| done(outcome.map(|ran| ran.is_ok())));
        Self { job, precedence }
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
    /// Jobs of dropped batches, so two batches at most.
    rerun: VecDeque<Box<dyn Job>>,
    /// Each follower sends one batch at a time.
    forwarded: VecDeque<Forwarded>,
    precedence: Option<Precedence>,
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
        }
    }

    pub fn end_precedence(&mut self, precedence: Precedence) {
        self.precedence.take_if(|current| *current == precedence);
    }

    /// The jobs that are in no batch.
    pub fn drain(&mut self) -> impl Iterator<Item = Box<dyn Job>> {
        let forwarded = self.forwarded.drain(..).map(|forwarded| forwarded.job);
        self.rerun.drain(..).chain(forwarded)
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
        let holder = state.precedence.map(|precedence| precedence.node);
        let place = state
            .forwarded
            .iter()
            .position(|batch| Some(batch.precedence.node) == holder);
        if let Some(forwarded) = place.and_then(|place| state.forwarded.remove(place)) {
            self.run_forwarded(forwarded, view);
        }
        if self.clustered().precedence.is_none() {
            self.run_queued(view);
        }
        while self.open.writes.bytes() < 2 * BATCH_BYTES_MAX
            && self.clustered().precedence.is_none()
            && let Some(forwarded) = self.clustered().forwarded.pop_front()
        {
            self.run_forwarded(forwarded, view);
        }

        if !self.is_committing {
            self.delete_applied_intents(view, is_tick);
            // Even jobs that only read need a commit, to prove that this node still leads.
            let version = self.clustered().version;
            self.propose(Basis::Version(version));
        }
        if self.clustered().precedence.is_none() {
            self.wake_for_queued();
        }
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
        self.run_again(view);
        self.run_queued(view);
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

    fn run_forwarded(&mut self, Forwarded { job, precedence }: Forwarded, view: &View) {
        let is_kept = self.run(job, view);
        self.clustered().precedence = (!is_kept).then_some(precedence);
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
        state.precedence = None;
        self.is_committing = false;
        self.relay.forget_deletions();
    }
}
