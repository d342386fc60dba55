//! What a job reads and writes through.

use parking_lot::Mutex;

use super::intents::{self, Awaited};
use super::{RangeRecorder, ReadSet, WriteSet};
use crate::changes::Change;
use crate::read::View;
use crate::{Read, ReadError, Scan, ShardId, WriteError, key};

/// The most that one job may write, keys included.
pub const JOB_BYTES_MAX: usize = 128 << 20;

/// One job's atomic access to a shard. It sees its own writes and those of all earlier jobs.
///
/// Writes cannot fail here: a bad key fails the whole job with a [`WriteError`].
pub struct Transaction<'a> {
    pub(super) shard: ShardId,
    pub(super) shard_count: usize,
    pub(super) writes: &'a mut WriteSet,
    /// The batch before this one, until its commit is known.
    pub(super) in_flight: Option<&'a WriteSet>,
    pub(super) view: &'a View,
    /// On a follower, where to note what is read.
    pub(super) reads: Option<&'a Mutex<ReadSet>>,
    pub(super) awaited: Awaited,
    pub(super) failure: Option<WriteError>,
}

impl Transaction<'_> {
    pub fn shard(&self) -> ShardId {
        self.shard
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.write_on(self.shard, key, Some(value));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.write_on(self.shard, key, None);
    }

    /// Writes on any shard. For another shard an intent joins this commit, and is applied there in
    /// order and exactly once, also after a crash. The job is acknowledged only after that.
    pub fn put_on(&mut self, shard: ShardId, key: &[u8], value: &[u8]) {
        self.write_on(shard, key, Some(value));
    }

    /// Deletes on any shard, as [`Transaction::put_on`] writes.
    pub fn delete_on(&mut self, shard: ShardId, key: &[u8]) {
        self.write_on(shard, key, None);
    }

    fn write_on(&mut self, shard: ShardId, key: &[u8], value: Option<&[u8]>) {
        assert!(shard.index() < self.shard_count, "no such shard");
        if self.failure.is_none() {
            self.failure = self.try_write_on(shard, Change { key, value }).err();
        }
    }

    fn try_write_on(&mut self, shard: ShardId, change: Change<'_>) -> Result<(), WriteError> {
        key::check(change.key)?;
        if self.writes.job_bytes() + change.encoded_len() > JOB_BYTES_MAX {
            return Err(WriteError::TooLarge);
        }
        if shard == self.shard {
            self.writes.push(change);
        } else {
            intents::record(self, shard, change)?;
        }
        Ok(())
    }

    /// Like [`Transaction::put`], for one of this crate's own keys.
    pub(crate) fn put_reserved(&mut self, key: &[u8], value: &[u8]) {
        let value = Some(value);
        self.writes.push(Change { key, value });
    }

    /// Like [`Read::get`], for any non-empty key.
    #[inline]
    pub(crate) fn get_any(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        match self.writes.get(key).or_else(|| self.in_flight?.get(key)) {
            Some(change) => Ok(change.value),
            None => {
                if let Some(reads) = self.reads {
                    reads.lock().add_key(key);
                }
                self.view.get(key)
            }
        }
    }
}

impl Read for Transaction<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        if !key::is_public(key) {
            return Ok(None);
        }
        self.get_any(key)
    }

    /// A follower has to read the space, so that the leader can check that it is still empty.
    fn may_hold(&self, space: u8) -> bool {
        self.reads.is_some()
            || self.writes.has_space(space)
            || self.in_flight.is_some_and(|writes| writes.has_space(space))
            || self.view.may_hold(space)
    }

    fn range(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        let pending = [Some(&*self.writes), self.in_flight];
        let mut scan = Scan::new(pending, self.view, from, key::public_end(to));
        if let Some(reads) = self.reads {
            scan.record_with(RangeRecorder::new(reads, from));
        }
        scan
    }
}
