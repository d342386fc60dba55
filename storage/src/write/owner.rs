//! The one place where a shard's jobs run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::clustered::{Clustered, RaftLink};
use super::intents::{Awaited, Relay};
use super::job::Job;
use super::{Event, OwnerThread, Transaction, WriteSet};
use crate::read::View;
use crate::shard::Shard;
use crate::{ShardId, WriteError};

/// One poll runs at most this many jobs, so that the thread's other work is not held up.
const JOBS_PER_POLL_MAX: usize = 256;
/// A batch takes no more jobs once it holds this much.
pub(super) const BATCH_BYTES_MAX: usize = 1 << 20;
/// How long a dropped owner waits for the commit that it has started.
const DROP_TIMEOUT: Duration = Duration::from_secs(30);

/// Jobs that have run, and share one log entry.
#[derive(Default)]
pub(super) struct Batch {
    pub writes: WriteSet,
    pub jobs: Vec<(Box<dyn Job>, Awaited)>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty() && self.writes.is_empty()
    }
}

/// Runs a shard's jobs in order. While one batch is being synced, the next one fills.
///
/// The owner holds two batches. Jobs run in the *open* batch, and see the writes of both. The batch
/// *in flight* has been handed to the log's thread, or in a cluster to Raft. Each change of state
/// happens in [`ShardOwner::poll`]:
///
/// | State | Open batch | In flight | Ends when |
/// |---|---|---|---|
/// | idle | empty | none | A job arrives and runs in the open batch. |
/// | filling | has jobs | none | The batch goes in flight: at once, unless [pacing](Self::set_commit_interval) delays it until it is full or the interval is over. On a single node, a batch that wrote nothing is answered without a commit. |
/// | committing | takes jobs until it is full; on a follower it takes none | one | The outcome arrives. The owner is then idle or filling again. |
/// | closed | empty | none | Never. The store is closed, and every job has been answered. |
///
/// | Outcome of the batch in flight | Its jobs | The jobs of the open batch |
/// |---|---|---|
/// | committed | are acknowledged, once other shards have applied what they wrote there | stay |
/// | failed, on a single node | fail | fail, since they may have read its writes |
/// | failed, in a cluster | fail | run again |
/// | not committed, after a conflict or a change of leader | run again | run again |
///
/// Dropping it waits for the batch being synced, and fails every other job with
/// [`WriteError::Closed`].
pub struct ShardOwner {
    pub(super) shard: Arc<Shard>,
    pub(super) relay: Relay,
    pub(super) open: Batch,
    pub(super) in_flight: Batch,
    /// Whether the outcome of `in_flight` is still to come.
    pub(super) is_committing: bool,
    pub(super) clustered: Option<Clustered>,
}

impl ShardOwner {
    pub(crate) fn for_shards(shards: &[Arc<Shard>]) -> Vec<Self> {
        let inboxes: Arc<[_]> = shards.iter().map(|shard| shard.inbox.clone()).collect();
        let owner = |shard: &Arc<Shard>| {
            shard.inbox.post_tick();
            Self {
                shard: shard.clone(),
                relay: Relay::new(shard.id, inboxes.clone()),
                open: Batch::default(),
                in_flight: Batch::default(),
                is_committing: false,
                clustered: None,
            }
        };
        shards.iter().map(owner).collect()
    }

    pub(crate) fn join_cluster(&mut self, link: Arc<RaftLink>) {
        self.clustered = Some(Clustered::new(link));
    }

    pub fn shard(&self) -> ShardId {
        self.shard.id
    }

    /// `wake` is called, from any thread, when [`ShardOwner::poll`] has work; and once right now.
    pub fn set_waker(&mut self, wake: impl Fn() + Send + Sync + 'static) {
        self.shard.inbox.set_waker(Some(Box::new(wake)));
    }

    /// While the thread that drives this owner is [busy with reads](Self::count_reads), commits
    /// start up to `interval` apart and hold more jobs. By default, and in a cluster, none waits.
    pub fn set_commit_interval(&mut self, interval: Duration) {
        self.shard.pace.set_interval(interval);
    }

    /// Counts reads, of any shard, that the thread which drives this owner has served.
    pub fn count_reads(&self, count: usize) {
        self.shard.pace.count_reads(count);
    }

    /// Drives this owner on a thread of its own, until the result is dropped.
    pub fn spawn(self) -> OwnerThread {
        OwnerThread::new(self)
    }

    /// Runs queued jobs and calls back finished ones. It never blocks, and wakes itself if it
    /// leaves work undone.
    pub fn poll(&mut self) {
        self.handle_events();
        // Loaded after the events, so that it holds every batch that has left `in_flight`.
        let Some(view) = self.shard.view.load_full() else {
            return self.fail_remaining_jobs();
        };
        debug_assert_eq!(self.is_committing, !self.in_flight.is_empty());
        debug_assert!(
            self.open.jobs.len() + self.in_flight.jobs.len() <= self.shard.inbox.backlog(),
            "a job counts as backlog until it is answered"
        );
        let is_tick = self.shard.inbox.tick.swap(false, Relaxed);
        if self.clustered.is_some() {
            return self.poll_clustered(&view, is_tick);
        }
        if is_tick {
            self.relay.discover(&view);
        }
        self.relay.send(&view);
        self.run_queued(&view);
        if !self.is_committing {
            self.delete_applied_intents(&view, is_tick);
            self.start_commit();
        }
        self.wake_for_queued();
    }

    /// Whether nothing is under way.
    pub(crate) fn is_idle(&self) -> bool {
        !self.is_committing && self.relay.is_idle() && self.shard.inbox.backlog() == 0
    }

    fn handle_events(&mut self) {
        self.shard.inbox.rearm();
        while let Some(event) = self.shard.inbox.events.pop() {
            match event {
                Event::Committed(Ok(())) => self.acknowledge_in_flight(),
                Event::Committed(Err(error)) => self.fail_all(error),
                Event::Relayed { target, applied } => self.relay.handle_relayed(target, applied),
                Event::Replicated(outcome) => self.handle_outcome(outcome),
                Event::PrecedenceEnded(precedence) => self
                    .clustered
                    .iter_mut()
                    .for_each(|state| state.end_precedence(precedence)),
            }
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.open.writes.bytes() < BATCH_BYTES_MAX
    }

    pub(super) fn run_queued(&mut self, view: &View) {
        for _ in 0..JOBS_PER_POLL_MAX {
            match self.has_room().then(|| self.shard.inbox.jobs.pop()) {
                Some(Some(job)) => self.run(job, view),
                _ => break,
            };
        }
    }

    pub(super) fn wake_for_queued(&self) {
        if self.has_room() && !self.shard.inbox.jobs.is_empty() {
            self.shard.inbox.wake();
        }
    }

    /// Runs a job in the open batch, and tells whether its changes were kept.
    pub(super) fn run(&mut self, mut job: Box<dyn Job>, view: &View) -> bool {
        debug_assert_eq!(
            self.open.writes.job_bytes(),
            0,
            "the last job was kept or rolled back"
        );
        let mut transaction = Transaction {
            shard: self.shard.id,
            shard_count: self.relay.shard_count(),
            writes: &mut self.open.writes,
            in_flight: Some(&self.in_flight.writes),
            view,
            reads: self
                .clustered
                .as_ref()
                .and_then(|clustered| clustered.reads.as_ref()),
            awaited: Awaited::new(),
            failure: None,
        };
        let ran = catch_unwind(AssertUnwindSafe(|| job.run(&mut transaction)));
        let failure = transaction.failure;
        let awaited = transaction.awaited;
        let writes = &self.open.writes;
        let mut clustered = self.clustered.as_mut();
        match (ran, failure) {
            (Ok(_), None)
                if clustered
                    .as_mut()
                    .is_some_and(|state| state.holds_back(writes)) =>
            {
                clustered.expect("just asked").held_back.push_back(job);
            }
            (Ok(true), None) => {
                self.open.writes.keep_job();
                self.open.jobs.push((job, awaited));
                return true;
            }
            // Its refusal may rest on writes that are not durable yet, so it waits with them.
            (Ok(false), None) => self.open.jobs.push((job, Awaited::new())),
            (_, failure) => {
                let failure = failure.unwrap_or(WriteError::Panicked);
                self.shard.inbox.finish(job, Err(failure));
            }
        }
        self.open.writes.roll_back_job();
        false
    }

    /// The deletions wait for a commit that is needed anyway, or for a tick.
    pub(super) fn delete_applied_intents(&mut self, view: &View, is_tick: bool) {
        if is_tick || !self.open.writes.is_empty() {
            self.relay.delete_applied(view, &mut self.open.writes);
        }
    }

    fn start_commit(&mut self) {
        if self.open.writes.is_empty() {
            for (job, _) in self.open.jobs.drain(..) {
                self.shard.inbox.finish(job, Ok(()));
            }
            return;
        }
        let is_full = !self.has_room() || self.open.jobs.len() >= JOBS_PER_POLL_MAX;
        if is_full || !self.shard.pace.is_delaying() {
            let payload = self.close_batch();
            self.shard.propose(payload);
        }
    }

    /// Makes the open batch the one in flight, and returns its changes.
    pub(super) fn close_batch(&mut self) -> Arc<[u8]> {
        debug_assert!(!self.is_committing && self.in_flight.is_empty());
        std::mem::swap(&mut self.open, &mut self.in_flight);
        self.is_committing = true;
        self.in_flight.writes.payload()
    }

    pub(super) fn acknowledge_in_flight(&mut self) {
        self.is_committing = false;
        self.in_flight.writes.clear();
        for (job, awaited) in self.in_flight.jobs.drain(..) {
            self.relay.acknowledge(job, awaited);
        }
    }

    pub(super) fn fail_in_flight(&mut self, error: WriteError) {
        self.is_committing = false;
        self.in_flight.writes.clear();
        for (job, _) in self.in_flight.jobs.drain(..) {
            self.shard.inbox.finish(job, Err(error.clone()));
        }
        self.relay.forget_deletions();
    }

    /// Fails both batches: the open one may have read what the other wrote.
    pub(super) fn fail_all(&mut self, error: WriteError) {
        self.fail_in_flight(error.clone());
        std::mem::swap(&mut self.open, &mut self.in_flight);
        self.fail_in_flight(error);
    }

    /// Answers every job that is left.
    fn fail_remaining_jobs(&mut self) {
        self.handle_events();
        self.fail_in_flight(WriteError::OutcomeUnknown);
        self.fail_all(WriteError::Closed);
        for job in self.clustered.iter_mut().flat_map(Clustered::drain) {
            self.shard.inbox.finish(job, Err(WriteError::Closed));
        }
        self.relay.abandon();
    }
}

impl Drop for ShardOwner {
    fn drop(&mut self) {
        self.shard.inbox.close();
        let this_thread = std::thread::current();
        self.set_waker(move || this_thread.unpark());
        let deadline = Instant::now() + DROP_TIMEOUT;
        self.handle_events();
        while self.is_committing && self.shard.view.load().is_some() && Instant::now() < deadline {
            std::thread::park_timeout(deadline.saturating_duration_since(Instant::now()));
            self.handle_events();
        }
        self.shard.inbox.set_waker(None);
        self.fail_remaining_jobs();
    }
}
