//! The one place where a shard's jobs run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::intents::{Awaited, Relay};
use super::job::Job;
use super::{Event, Inbox, OwnerThread, Transaction, WriteSet};
use crate::read::View;
use crate::shard::Shard;
use crate::{ShardId, WriteError};

/// One poll runs at most this many jobs, so that the thread's other work is not held up.
const MAX_JOBS_PER_POLL: usize = 256;
/// A batch takes no more jobs once it holds this much.
const MAX_BATCH_BYTES: usize = 1 << 20;
/// How long a dropped owner waits for the commit that it has started.
const DROP_PATIENCE: Duration = Duration::from_secs(30);

/// Jobs that have run, and share one log entry.
#[derive(Default)]
struct Batch {
    writes: WriteSet,
    jobs: Vec<(Box<dyn Job>, Awaited)>,
}

/// Runs a shard's jobs in order. While one batch is being synced, the next one fills.
///
/// Dropping it waits for the batch being synced, and fails every other job with
/// [`WriteError::Closed`].
pub struct ShardOwner {
    shard: Arc<Shard>,
    relay: Relay,
    open: Batch,
    /// Has writes exactly while the log works on them.
    in_flight: Batch,
    /// An emptied batch, kept for its buffers.
    spare: Batch,
}

impl ShardOwner {
    pub(crate) fn for_shards(shards: &[Arc<Shard>]) -> Vec<Self> {
        let inboxes: Arc<[_]> = shards.iter().map(|shard| shard.inbox.clone()).collect();
        let owner = |shard: &Arc<Shard>| Self::new(shard.clone(), inboxes.clone());
        shards.iter().map(owner).collect()
    }

    fn new(shard: Arc<Shard>, inboxes: Arc<[Arc<Inbox>]>) -> Self {
        shard.inbox.post_tick();
        Self {
            relay: Relay::new(shard.id, inboxes),
            shard,
            open: Batch::default(),
            in_flight: Batch::default(),
            spare: Batch::default(),
        }
    }

    pub fn shard(&self) -> ShardId {
        self.shard.id
    }

    /// `wake` is called, from any thread, when [`ShardOwner::poll`] has work; and once right now.
    pub fn set_waker(&mut self, wake: impl Fn() + Send + Sync + 'static) {
        self.shard.inbox.set_waker(Some(Box::new(wake)));
    }

    /// Drives this owner on a thread of its own, until the result is dropped.
    pub fn spawn(self) -> OwnerThread {
        OwnerThread::new(self)
    }

    /// Runs queued jobs and calls back finished ones. It never blocks, and wakes itself if it
    /// leaves work undone.
    pub fn poll(&mut self) {
        self.shard.inbox.rearm();
        while let Some(event) = self.shard.inbox.events.pop() {
            self.handle(event);
        }
        // Loaded after the events, so that it holds every batch that has left `in_flight`.
        let Some(view) = self.shard.view.load_full() else {
            return self.fail_all(WriteError::Closed);
        };
        let is_tick = self.shard.inbox.tick.swap(false, Relaxed);
        if is_tick {
            self.relay.discover(&view);
        }
        self.relay.send(&view);

        for _ in 0..MAX_JOBS_PER_POLL {
            match self.has_room().then(|| self.shard.inbox.jobs.pop()) {
                Some(Some(job)) => self.run(job, &view),
                _ => break,
            }
        }
        if self.in_flight.writes.is_empty() {
            // Tidying waits for a commit that is needed anyway, or for a tick.
            if is_tick || !self.open.writes.is_empty() {
                self.relay.tidy(&view, &mut self.open.writes);
            }
            self.start_commit();
        }
        if self.has_room() && !self.shard.inbox.jobs.is_empty() {
            self.shard.inbox.wake();
        }
    }

    /// Whether nothing is under way.
    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight.writes.is_empty() && self.relay.is_idle() && self.shard.inbox.backlog() == 0
    }

    fn has_room(&self) -> bool {
        self.open.writes.bytes() < MAX_BATCH_BYTES
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Committed(Ok(())) => {
                let spare = std::mem::take(&mut self.spare);
                let mut committed = std::mem::replace(&mut self.in_flight, spare);
                for (job, awaited) in committed.jobs.drain(..) {
                    self.relay.acknowledge(job, awaited);
                }
                committed.writes.clear();
                self.spare = committed;
            }
            Event::Committed(Err(error)) => self.fail_all(error),
            Event::Relayed { target, applied } => self.relay.handle_relayed(target, applied),
        }
    }

    fn run(&mut self, mut job: Box<dyn Job>, view: &View) {
        let mut transaction = Transaction {
            shard: self.shard.id,
            shard_count: self.relay.shard_count(),
            writes: &mut self.open.writes,
            in_flight: Some(&self.in_flight.writes),
            view,
            awaited: Awaited::new(),
            failure: None,
        };
        let ran = catch_unwind(AssertUnwindSafe(|| job.run(&mut transaction)));
        let (failure, awaited) = (transaction.failure, transaction.awaited);
        match (ran, failure) {
            (Ok(true), None) => {
                self.open.writes.keep_job();
                self.open.jobs.push((job, awaited));
            }
            // Its refusal may rest on writes that are not durable yet, so it waits with them.
            (Ok(false), None) => {
                self.open.writes.roll_back_job();
                self.open.jobs.push((job, Awaited::new()));
            }
            (_, failure) => {
                self.open.writes.roll_back_job();
                let failure = failure.unwrap_or(WriteError::Panicked);
                self.shard.inbox.finish(job, Err(failure));
            }
        }
    }

    fn start_commit(&mut self) {
        if self.open.writes.is_empty() {
            for (job, _) in self.open.jobs.drain(..) {
                self.shard.inbox.finish(job, Ok(()));
            }
            return;
        }
        std::mem::swap(&mut self.open, &mut self.in_flight);
        self.shard.propose(self.in_flight.writes.payload());
    }

    /// Fails both batches: the open one may have read what the other wrote.
    fn fail_all(&mut self, error: WriteError) {
        for batch in [&mut self.in_flight, &mut self.open] {
            batch.writes.clear();
            for (job, _) in batch.jobs.drain(..) {
                self.shard.inbox.finish(job, Err(error.clone()));
            }
        }
        self.relay.forget_tidying();
    }
}

impl Drop for ShardOwner {
    fn drop(&mut self) {
        let inbox = self.shard.inbox.clone();
        inbox.close();
        let this_thread = std::thread::current();
        self.set_waker(move || this_thread.unpark());
        let deadline = Instant::now() + DROP_PATIENCE;
        loop {
            inbox.rearm();
            while let Some(event) = inbox.events.pop() {
                self.handle(event);
            }
            if self.in_flight.writes.is_empty() || Instant::now() >= deadline {
                break;
            }
            std::thread::park_timeout(deadline.saturating_duration_since(Instant::now()));
        }
        inbox.set_waker(None);
        for (job, _) in self.in_flight.jobs.drain(..) {
            inbox.finish(job, Err(WriteError::OutcomeUnknown));
        }
        self.fail_all(WriteError::Closed);
        self.relay.abandon();
    }
}
