//! What other threads send to a shard's owner.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, fence};

use arc_swap::ArcSwapOption;
use crossbeam_queue::SegQueue;

use super::job::{Job, new_job};
use super::{Forwarded, Precedence, ProposalOutcome, Transaction};
use crate::{ShardId, WriteError};

type Waker = Box<dyn Fn() + Send + Sync>;

/// The answer to something that the owner started, so there is at most one for each.
pub(crate) enum Event {
    /// The batch in flight is durable and visible, or has failed.
    Committed(Result<(), WriteError>),
    /// `target` has applied this shard's intents up to a number, or has failed to.
    Relayed {
        target: ShardId,
        applied: Result<u64, WriteError>,
    },
    /// A cluster's answer about the batch in flight.
    Replicated(ProposalOutcome),
    PrecedenceEnded(Precedence),
}

#[derive(Default)]
pub(crate) struct Inbox {
    /// Bounded by way of `backlog`.
    pub(super) jobs: SegQueue<Box<dyn Job>>,
    /// Each follower sends one batch at a time.
    pub(super) forwarded: SegQueue<Forwarded>,
    pub(super) events: SegQueue<Event>,
    /// Jobs that were accepted and have not been called back.
    backlog: AtomicUsize,
    /// Set about once a second, to retry intents and to delete the applied ones.
    pub(super) tick: AtomicBool,
    waker: ArcSwapOption<Waker>,
    /// Whether the waker has been called since the last poll began.
    woken: AtomicBool,
    closed: AtomicBool,
}

impl Inbox {
    /// Queues `job`, unless `limit` jobs are waiting already.
    pub fn submit(&self, job: Box<dyn Job>, limit: usize) {
        if self.backlog.fetch_add(1, Relaxed) >= limit {
            return self.finish(job, Err(WriteError::Busy));
        }
        self.jobs.push(job);
        self.announce();
    }

    /// Queues `job` whatever the backlog, and blocks until its outcome.
    pub fn submit_and_wait<T: Send + 'static, E: Send + 'static>(
        &self,
        job: impl FnMut(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<Result<T, E>, WriteError> {
        let (answer, answered) = crossbeam_channel::bounded(1);
        self.submit(
            new_job(job, move |outcome| drop(answer.send(outcome))),
            usize::MAX,
        );
        answered.recv().unwrap_or(Err(WriteError::Panicked))
    }

    pub fn submit_forwarded(&self, forwarded: Forwarded) {
        self.backlog.fetch_add(1, Relaxed);
        self.forwarded.push(forwarded);
        self.announce();
    }

    fn announce(&self) {
        // Either `close` finds this job, or this thread finds the inbox closed.
        fence(SeqCst);
        if self.closed.load(SeqCst) {
            self.close();
        }
        self.wake();
    }

    pub fn post(&self, event: Event) {
        self.events.push(event);
        self.wake();
    }

    pub fn post_tick(&self) {
        self.tick.store(true, Relaxed);
        self.wake();
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    /// Refuses the queued jobs and all later ones.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        fence(SeqCst);
        while let Some(job) = self.jobs.pop().or_else(|| Some(self.forwarded.pop()?.job)) {
            self.finish(job, Err(WriteError::Closed));
        }
    }

    pub(super) fn finish(&self, job: Box<dyn Job>, outcome: Result<(), WriteError>) {
        self.backlog.fetch_sub(1, Relaxed);
        if catch_unwind(AssertUnwindSafe(|| job.finish(outcome))).is_err() {
            tracing::error!("the callback of a write panicked");
        }
    }

    pub(super) fn set_waker(&self, waker: Option<Waker>) {
        self.waker.store(waker.map(Arc::new));
        self.rearm();
        self.wake();
    }

    pub fn wake(&self) {
        if !self.woken.swap(true, AcqRel)
            && let Some(waker) = &*self.waker.load()
        {
            waker();
        }
    }

    /// Called before the queues are read, so that whatever arrives later wakes the owner again.
    pub(super) fn rearm(&self) {
        self.woken.swap(false, AcqRel);
    }
}
