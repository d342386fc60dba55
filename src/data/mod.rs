//! How the UDR's and the UDSF's data lie in the store: keys, value headers, index entries, and
//! the reader and the commit through which every handler reaches them.

mod commit;
mod index;
mod key;
mod reader;
mod seal;
mod value;

use nudra_storage::{ReadError, ShardId, Store, WriteError};

pub use commit::Commit;
pub use index::{IndexEntry, Placement, deadline_of};
pub use key::{Key, KeyParts, Space};
pub use reader::{Preloaded, Reader};
pub use seal::{KeyFileError, Keyring};
pub use value::{Value, Version};

use crate::notify::Doorbell;

/// The store, with what is needed to read and write its values.
pub struct Data {
    pub store: Store,
    /// Present when permanent keys are sealed at rest.
    pub keyring: Option<Keyring>,
    /// Tells the notification worker of notifications that have become durable.
    pub doorbell: Doorbell,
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
            store,
            keyring,
            doorbell: Doorbell::default(),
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
            move |outcome| done(self.settle(outcome)),
        );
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
        self.settle(self.store.write(shard, move |transaction| {
            Commit::run(self, transaction, &mut job)
        }))
    }

    fn settle<T, E: From<WriteError>>(
        &self,
        outcome: Result<Result<commit::Committed<T>, E>, WriteError>,
    ) -> Result<T, E> {
        let committed = outcome??;
        self.doorbell.ring(committed.queues);
        Ok(committed.result)
    }
}
