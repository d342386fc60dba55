//! How the UDR's and the UDSF's data lie in the store: keys, value headers, index entries, and
//! the reader and the commit through which every handler reaches them.
//!
//! It may use `json` and `contract`.

mod commit;
pub mod facts;
mod index;
mod key;
mod layout;
pub mod outbox;
mod put;
mod reader;
mod seal;
mod shape;
mod timestamp;
mod value;

use std::sync::{Arc, Mutex, PoisonError};

use nudra_storage::{ReadError, ShardId, Store, WriteError};

pub use commit::Commit;
pub use index::{IndexEntry, Placement, deadline_of};
pub use key::{Key, KeyParts, Space};
pub use reader::{Assumed, Preloaded, Reader, ShardSet};
pub use seal::{KeyFileError, Keyring};
pub use timestamp::Timestamp;
pub use value::Value;

use self::commit::NextJob;
use self::outbox::ReadyQueues;
use self::shape::SharedShapes;

/// The store, with what is needed to read and write its values.
pub struct Data {
    pub store: Store,
    /// Present when permanent keys are sealed at rest.
    pub keyring: Option<Keyring>,
    /// Tells the notification worker of notifications that have become durable.
    pub ready_queues: ReadyQueues,
    shapes: SharedShapes,
}

#[derive(Debug, thiserror::Error)]
pub enum DataError {
    #[error("the store cannot be read: {0}")]
    Read(#[from] ReadError),
    #[error("a stored {0} is damaged")]
    Damaged(&'static str),
    #[error("a stored value is sealed with a key that was not given (--key-file)")]
    UnknownSealingKey,
}

impl Data {
    pub fn new(store: Store, keyring: Option<Keyring>) -> Self {
        Self {
            shapes: SharedShapes::new(store.shard_count()),
            store,
            keyring,
            ready_queues: ReadyQueues::default(),
        }
    }

    /// The shard of everything that `owner` (a SUPI, or another id) owns.
    pub fn shard_of(&self, owner: &str) -> ShardId {
        self.store.shard_of(owner.as_bytes())
    }

    pub fn reader(&'static self) -> Reader<'static> {
        Reader::new(self, None)
    }

    /// Queues `job` for the shard's owner, and calls `done` once its result is durable.
    ///
    /// A job that returns an error changes nothing. In a cluster it may run more than once, so
    /// it must have no effect outside its [`Commit`].
    pub fn submit<T, E>(
        &'static self,
        shard: ShardId,
        mut job: impl FnMut(&mut Commit<'_, '_>) -> Result<T, E> + Send + 'static,
        done: impl FnOnce(Result<T, E>) + Send + 'static,
    ) where
        T: Send + 'static,
        E: From<WriteError> + Send + 'static,
    {
        self.store.submit(
            shard,
            move |transaction| Commit::run(self, transaction, &mut job),
            move |outcome| match self.announce_queues(outcome) {
                Ok((result, jobs)) if !jobs.is_empty() => {
                    self.run_next_jobs(jobs, Box::new(move || done(Ok(result))));
                }
                outcome => done(outcome.map(|(result, _)| result)),
            },
        );
    }

    /// [`Self::submit`] for a tokio task. The job is queued at once, before the future is polled.
    pub fn write_async<T, E, Job>(
        &'static self,
        shard: ShardId,
        job: Job,
    ) -> impl Future<Output = Result<T, E>> + use<T, E, Job>
    where
        T: Send + 'static,
        E: From<WriteError> + Send + 'static,
        Job: FnMut(&mut Commit<'_, '_>) -> Result<T, E> + Send + 'static,
    {
        let (sender, result) = tokio::sync::oneshot::channel();
        self.submit(shard, job, |outcome| drop(sender.send(outcome)));
        async { result.await.map_err(|_| WriteError::OutcomeUnknown)? }
    }

    /// The blocking form of [`Self::submit`], for threads that own no shard.
    pub fn write<T, E>(
        &'static self,
        shard: ShardId,
        mut job: impl FnMut(&mut Commit<'_, '_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<WriteError> + Send + 'static,
    {
        let outcome = self.store.write(shard, move |transaction| {
            Commit::run(self, transaction, &mut job)
        });
        let (result, jobs) = self.announce_queues(outcome)?;
        if !jobs.is_empty() {
            let (sender, ended) = crossbeam_channel::bounded::<()>(0);
            self.run_next_jobs(jobs, Box::new(move || drop(sender)));
            ended.recv().ok();
        }
        Ok(result)
    }

    /// Calls `done` when the last of `jobs` has ended, whether well or not.
    fn run_next_jobs(&'static self, jobs: Vec<(ShardId, NextJob)>, done: Box<dyn FnOnce() + Send>) {
        let shares = std::iter::repeat_n(Arc::new(Mutex::new(done)), jobs.len());
        for ((shard, job), share) in jobs.into_iter().zip(shares) {
            self.submit(shard, job, move |_| {
                if let Some(done) = Arc::into_inner(share) {
                    done.into_inner().unwrap_or_else(PoisonError::into_inner)();
                }
            });
        }
    }

    fn announce_queues<T, E: From<WriteError>>(
        &self,
        outcome: Result<Result<commit::Committed<T>, E>, WriteError>,
    ) -> Result<(T, Vec<(ShardId, NextJob)>), E> {
        let committed = outcome??;
        self.ready_queues.push(committed.queues);
        Ok((committed.result, committed.next_jobs))
    }
}
