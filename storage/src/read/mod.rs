//! Reading: snapshots, and what they share with transactions.

mod audit;
mod damage;
mod scan;
mod view;

use std::marker::PhantomData;
use std::sync::Arc;

use arc_swap::Guard;

pub use audit::Audit;
pub use scan::Scan;
pub(crate) use view::{Frozen, View};

use crate::changes::Change;
use crate::{ReadError, ShardId, Store, key};

/// Ordered, consistent reads of one shard.
pub trait Read {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError>;

    /// The entries from `from`, inclusive, to `to`, exclusive.
    fn range(&self, from: &[u8], to: &[u8]) -> Scan<'_>;

    /// False only if no key starts with `space`. It is far cheaper than a scan that finds nothing.
    fn may_hold(&self, _space: u8) -> bool {
        true
    }

    /// The entries whose keys start with `prefix`; all of them, if it is empty.
    fn prefix(&self, prefix: &[u8]) -> Scan<'_> {
        self.range(prefix, &key::prefix_end(prefix))
    }
}

/// A shard's durable data at one moment.
///
/// While it is open, the overlay that it saw stays in memory and the data file reuses no pages.
pub struct Snapshot<'a> {
    view: Guard<Option<Arc<View>>>,
    _store: PhantomData<&'a Store>,
}

/// A write that is committed on one shard and may not have reached `target` yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Intent<'a> {
    pub target: ShardId,
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
}

impl Snapshot<'_> {
    pub(crate) fn new(view: Guard<Option<Arc<View>>>) -> Result<Self, ReadError> {
        if view.is_none() {
            return Err(ReadError::Closed);
        }
        Ok(Self {
            view,
            _store: PhantomData,
        })
    }

    #[inline]
    fn view(&self) -> &View {
        self.view.as_ref().expect("checked when it was opened")
    }

    /// The index of the last log entry that it shows.
    pub fn log_index(&self) -> u64 {
        self.view().position.index
    }

    /// Calls `found` with the value of each key, in order. The look-ups' cache misses overlap,
    /// which makes this the cheapest way to read more than a few keys.
    pub fn get_many<'a, K: AsRef<[u8]>>(
        &'a self,
        keys: &[K],
        found: impl FnMut(Result<Option<&'a [u8]>, ReadError>),
    ) {
        self.view().get_many(keys, found);
    }

    /// Brings the entries of `keys` into the processor's cache, overlapping the cache misses.
    pub fn prefetch<K: AsRef<[u8]>>(&self, keys: &[K]) {
        self.view().prefetch(keys);
    }

    /// This shard's recent writes to other shards, in order for each target. Laid over snapshots
    /// of the targets that were opened later, they complete every job that this snapshot shows.
    pub fn intents(&self) -> impl Iterator<Item = Result<Intent<'_>, ReadError>> {
        let from = key::intent(ShardId(0), 0);
        let to = key::intent(ShardId(u16::MAX), 0);
        Scan::new([None; 2], self.view(), &from, &to).map(|entry| {
            let (key, change) = entry?;
            let change = Change::decode(change).ok_or(ReadError::Damaged { page: 0 })?;
            Ok(Intent {
                target: ShardId(u16::from_be_bytes([key[2], key[3]])),
                key: change.key,
                value: change.value,
            })
        })
    }
}

impl Read for Snapshot<'_> {
    #[inline]
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        if !key::is_public(key) {
            return Ok(None);
        }
        self.view().get(key)
    }

    fn may_hold(&self, space: u8) -> bool {
        self.view().may_hold(space)
    }

    fn range(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        Scan::new([None; 2], self.view(), from, key::public_end(to))
    }
}
