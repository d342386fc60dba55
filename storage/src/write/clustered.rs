//! The owner's part in a cluster.
//!
//! On the leader, jobs run as on a single node, and each batch names the version of the data that
//! it was computed from; every replica drops a batch whose version is not its own. On a follower,
//! a batch runs against the local copy and goes to the leader with what it read. The leader's owner
//! checks that as one more job. In both cases a dropped batch is run again.
//!
//! After a conflict the leader holds back other jobs until that follower has tried again, or a key
//! that is written all the time would starve it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use super::job::{Job, new_job};
use super::owner::{MAX_BATCH_BYTES, ShardOwner};
use super::{Event, ReadSet, Transaction};
use crate::read::View;
use crate::{WriteError, changes, replication};

/// How an owner reaches its Raft group.
pub(crate) struct Link {
    /// This node leads the shard, and has applied everything from earlier terms.
    pub is_leading: AtomicBool,
    /// Holds one proposal at most: the owner waits for each verdict.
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

pub(crate) enum Verdict {
    /// Visible on this node. For a leader's batch, with the version that it made.
    Committed {
        version: Option<u64>,
    },
    /// Certainly not committed, and worth another run.
    Rerun,
    Failed(WriteError),
}

/// A follower's right to the shard after a conflict.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Turn {
    pub node: u64,
    pub ticket: u64,
}

/// A follower's batch, as a job for the leader's owner.
pub(crate) struct Forwarded {
    pub(super) job: Box<dyn Job>,
    turn: Turn,
}

impl Forwarded {
    /// `done` gets `Ok(false)` if the reads are stale. The follower then has the `turn`, which the
    /// caller must end with [`Event::TurnEnded`].
    pub fn new(
        turn: Turn,
        (reads, digest): (ReadSet, u128),
        payload: Arc<[u8]>,
        done: impl FnOnce(Result<bool, WriteError>) + Send + 'static,
    ) -> Self {
        let mut has_run = false;
        let job = move |transaction: &mut Transaction<'_>| {
            // A second run means that the lead was lost. The follower knows best where to go then.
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
        Self { job, turn }
    }
}

pub(super) struct Clustered {
    link: Arc<Link>,
    /// Set while a follower's batch runs.
    pub reads: Option<Mutex<ReadSet>>,
    /// The version that the oldest unconfirmed batch was computed from.
    version: u64,
    is_forwarding: bool,
    since: Option<Instant>,
    /// Jobs of dropped batches, so two batches at most.
    rerun: VecDeque<Box<dyn Job>>,
    /// Each follower sends one batch at a time.
    forwarded: VecDeque<Forwarded>,
    turn: Option<Turn>,
}

impl Clustered {
    pub fn new(link: Arc<Link>) -> Self {
        Self {
            link,
            reads: None,
            version: 0,
            is_forwarding: false,
            since: None,
            rerun: VecDeque::new(),
            forwarded: VecDeque::new(),
            turn: None,
        }
    }

    pub fn end_turn(&mut self, turn: Turn) {
        self.turn.take_if(|current| *current == turn);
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

        // Local jobs run between two turns, so that neither side can starve the other.
        let state = self.clustered();
        let holder = state.turn.map(|turn| turn.node);
        let place = state
            .forwarded
            .iter()
            .position(|batch| Some(batch.turn.node) == holder);
        if let Some(forwarded) = place.and_then(|place| state.forwarded.remove(place)) {
            self.run_forwarded(forwarded, view);
        }
        if self.clustered().turn.is_none() {
            self.run_queued(view);
        }
        while self.open.writes.bytes() < 2 * MAX_BATCH_BYTES
            && self.clustered().turn.is_none()
            && let Some(forwarded) = self.clustered().forwarded.pop_front()
        {
            self.run_forwarded(forwarded, view);
        }

        if !self.is_committing {
            self.tidy_intents(view, is_tick);
            // Even jobs that only read need a commit, to prove that this node still leads.
            let version = self.clustered().version;
            self.propose(Basis::Version(version));
        }
        if self.clustered().turn.is_none() {
            self.wake_for_queued();
        }
    }

    fn follow(&mut self, view: &View) {
        self.relay.send(view);
        self.clustered().turn = None;
        while let Some(forwarded) = self.clustered().forwarded.pop_front() {
            self.shard
                .inbox
                .finish(forwarded.job, Err(WriteError::Unavailable));
        }
        if self.is_committing {
            return;
        }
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

    fn run_forwarded(&mut self, Forwarded { job, turn }: Forwarded, view: &View) {
        let is_kept = self.run(job, view);
        self.clustered().turn = (!is_kept).then_some(turn);
    }

    fn propose(&mut self, basis: Basis) {
        if self.open.is_empty() {
            self.clustered().since = None;
            return;
        }
        let changes = self.seal();
        let state = self.clustered();
        state.is_forwarding = matches!(basis, Basis::Reads { .. });
        let proposal = Proposal {
            changes,
            basis,
            since: *state.since.get_or_insert_with(Instant::now),
        };
        if state.link.proposals.send(proposal).is_err() {
            let closed = Verdict::Failed(WriteError::Closed);
            self.shard.inbox.post(Event::Replicated(closed));
        }
    }

    pub(super) fn handle_verdict(&mut self, verdict: Verdict) {
        let state = self.clustered();
        state.is_forwarding = false;
        match verdict {
            Verdict::Committed { version } => {
                state.since = None;
                state.version = version.unwrap_or(state.version);
                self.acknowledge_in_flight();
            }
            Verdict::Rerun => self.requeue_batches(),
            Verdict::Failed(error) => {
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
        state.turn = None;
        self.is_committing = false;
        self.relay.forget_tidying();
    }
}
