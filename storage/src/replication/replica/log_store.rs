//! The commit log as a Raft log.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogState, RaftLogReader, StorageIOError};

use super::Replica;
use super::stored::{self, Applied, VoteFile};
use crate::WriteError;
use crate::disk::Disk;
use crate::error::damage;
use crate::log::GROUP_ENTRIES_MAX;
use crate::replication::types::{
    LogId, MemberId, RaftEntry, StorageError, Types, Vote, position_of, size_of_entry,
};
use crate::shard::Shard;

/// The most that one message to a follower carries, unless a single entry is larger.
const SENT_BYTES_MAX: usize = 1 << 20;

pub(super) struct LogMemory {
    /// As it is on disk.
    file: VoteFile,
    /// May be ahead of the file, while a snapshot is being installed.
    purged: Option<LogId>,
    last: Option<LogId>,
    /// What the start knew to be committed.
    committed: Option<LogId>,
    /// The end of the log, which is about to be sent and applied.
    recent: VecDeque<RaftEntry>,
    recent_bytes: usize,
}

impl LogMemory {
    pub fn load(shard: &Shard, disk: &dyn Disk) -> io::Result<Self> {
        let view = shard.current_view();
        let applied = Applied::of(&view)?.last_id();
        let next_position = shard.with_log(|log| log.next_index());
        let file = VoteFile::read(disk)?;
        if file.is_none() && next_position > view.position.index + 1 {
            return Err(damage("the file \"vote\" is missing"));
        }
        let mut memory = Self {
            file: file.unwrap_or_default(),
            purged: applied,
            last: applied,
            committed: applied,
            recent: VecDeque::new(),
            recent_bytes: 0,
        };
        // Otherwise the log ends before a snapshot, and is of no more use.
        if next_position > view.position.index {
            memory.purged = memory.file.purged.map(Into::into).or(applied);
        }
        if next_position > view.position.index + 1 {
            let last = read_one(shard, next_position - 1)?;
            memory.last = Some(last.log_id);
            // Both a started checkpoint and the basis of a batch hold only committed entries.
            let mut committed = view.table.state.partial_index;
            for position in (committed + 1..next_position).rev() {
                if let EntryPayload::Normal(batch) = read_one(shard, position)?.payload {
                    committed = committed.max(batch.based_on.min(position));
                    break;
                }
            }
            if committed > view.position.index {
                memory.committed = Some(read_one(shard, committed)?.log_id);
            }
        }
        Ok(memory)
    }

    fn remember(&mut self, entries: &[RaftEntry], limit_bytes: usize) {
        if entries[0].log_id.index != position_of(self.recent.back().map(|entry| entry.log_id)) {
            self.forget_recent();
        }
        self.recent_bytes += entries.iter().map(size_of_entry).sum::<usize>();
        self.recent.extend(entries.iter().cloned());
        while self.recent_bytes > limit_bytes
            && self.recent.len() > entries.len()
            && let Some(oldest) = self.recent.pop_front()
        {
            self.recent_bytes -= size_of_entry(&oldest);
        }
        self.last = entries.last().map(|entry| entry.log_id);
    }

    fn forget_recent(&mut self) {
        self.recent.clear();
        self.recent_bytes = 0;
    }
}

/// Accepts entries until they add up to `limit_bytes`, and always the first.
fn within(limit_bytes: usize) -> impl FnMut(&RaftEntry) -> bool {
    let mut bytes = 0;
    move |entry| {
        let is_first = bytes == 0;
        bytes += size_of_entry(entry);
        is_first || bytes <= limit_bytes
    }
}

fn read(shard: &Shard, positions: Range<u64>, limit_bytes: usize) -> io::Result<Vec<RaftEntry>> {
    let mut entries = Vec::new();
    let mut fits = within(limit_bytes);
    shard.with_log(|log| {
        log.read(positions, |record| {
            let entry = stored::decode_entry(record);
            let is_wanted = entry.as_ref().is_err() || entry.as_ref().is_ok_and(&mut fits);
            entries.extend(is_wanted.then_some(entry));
            is_wanted
        })
    })?;
    entries.into_iter().collect()
}

fn read_one(shard: &Shard, position: u64) -> io::Result<RaftEntry> {
    let entry = read(shard, position..position + 1, 0)?.pop();
    entry.ok_or_else(|| damage(format!("log entry {position} is missing")))
}

impl Replica {
    /// Forgets that this node's vote for itself had won. A leader that carried on after a restart
    /// would not know all that it had committed, and could answer with stale reads.
    pub(in crate::replication) fn resign(&self, me: MemberId) {
        let file = &mut self.log.lock().file;
        if let Some(vote) = file.vote().filter(|vote| vote.leader_id.node_id == me) {
            file.set_vote(Vote::new(vote.leader_id.term, me));
        }
    }

    /// The vote on disk. It is there before any node hears of it.
    pub(in crate::replication) fn stored_vote(&self) -> Vote {
        self.log.lock().file.vote().unwrap_or_default()
    }

    /// The position up to which this node has the entries, in its log or in its table.
    pub(in crate::replication) fn last_position(&self) -> u64 {
        position_of(self.log.lock().last).max(self.shard.applied_index())
    }

    /// Takes up the state that the founder has written straight to the shard.
    pub(super) fn reload_log(&self) -> io::Result<()> {
        *self.log.lock() = LogMemory::load(&self.shard, &*self.location.disk)?;
        Ok(())
    }

    fn update_file(&self, update: impl FnOnce(&mut VoteFile)) -> Result<(), WriteError> {
        let mut file = self.log.lock().file;
        update(&mut file);
        let write = || Ok(file.write(&*self.location.disk)?);
        self.retry_write(|| self.disk_watch.watch(0, write))?;
        self.log.lock().file = file;
        Ok(())
    }

    /// Deletes the purged entries, if the table holds all that they did.
    fn drop_purged(&self) -> Result<(), WriteError> {
        let purged = self.log.lock().purged;
        let position = position_of(purged);
        if position <= self.shard.checkpointed_index() {
            self.update_file(|file| file.purged = purged.map(Into::into))?;
            self.retry_write(|| self.shard.release_log(position))?;
        }
        Ok(())
    }

    fn append(&self, entries: &[RaftEntry]) -> Result<(), WriteError> {
        let payloads: Vec<_> = entries.iter().map(stored::encode_entry).collect();
        let records: Vec<_> = entries
            .iter()
            .zip(&payloads)
            .map(|(entry, payload)| stored::record_of(entry.log_id, payload))
            .collect();
        let first = records[0].index;
        if first != self.shard.with_log(|log| log.next_index()) {
            // After a snapshot the log goes on from there, but only once the snapshot is durable.
            let purged = position_of(self.log.lock().purged);
            // An empty log may begin anywhere, as openraft's own tests of a store demand.
            let end = self.last_position().max(purged);
            if end > 0 && first > end + 1 {
                return Err(damage(format!("entry {first} would leave a gap in the log")).into());
            }
            while self.shard.applied_index() < purged {
                if self.is_stopping.load(Relaxed) {
                    return Err(WriteError::Closed);
                }
                std::thread::sleep(super::RETRY_INTERVAL);
            }
            self.drop_purged()?;
            self.retry_write(|| self.shard.with_log(|log| log.restart_at(first)))?;
        }
        self.shard.wait_for_room();
        records.chunks(GROUP_ENTRIES_MAX).try_for_each(|group| {
            let bytes = group.iter().map(|record| record.payload.len()).sum();
            self.retry_write(|| self.disk_watch.time(bytes, || self.shard.append(group)))
        })
    }

    fn truncate(&self, index: u64) -> Result<(), WriteError> {
        let purged = self.log.lock().purged;
        let last = match index > position_of(purged) {
            true => Some(read_one(&self.shard, index)?.log_id),
            false => purged,
        };
        self.retry_write(|| self.shard.with_log(|log| log.restart_at(index + 1)))?;
        let mut memory = self.log.lock();
        memory.last = last;
        memory.forget_recent();
        Ok(())
    }
}

#[derive(Clone)]
pub struct LogStore(pub Arc<Replica>);

impl LogStore {
    async fn read(
        &self,
        indexes: Range<u64>,
        limit_bytes: usize,
    ) -> Result<Vec<RaftEntry>, StorageError> {
        let positions = {
            let memory = self.0.log.lock();
            let start = indexes.start.max(position_of(memory.purged));
            let end = indexes.end.min(position_of(memory.last));
            let oldest = memory
                .recent
                .front()
                .map_or(u64::MAX, |entry| entry.log_id.index);
            if start >= end {
                return Ok(Vec::new());
            }
            if start >= oldest {
                let wanted = memory
                    .recent
                    .range((start - oldest) as usize..(end - oldest) as usize);
                let mut fits = within(limit_bytes);
                return Ok(wanted.take_while(|entry| fits(entry)).cloned().collect());
            }
            start + 1..end + 1
        };
        let entries = self
            .0
            .blocking(move |replica| read(&replica.shard, positions, limit_bytes));
        entries
            .await
            .map_err(|error| StorageIOError::read_logs(&error).into())
    }

    async fn write(
        &self,
        work: impl FnOnce(&Replica) -> Result<(), WriteError> + Send + 'static,
    ) -> Result<(), StorageError> {
        self.0
            .blocking(work)
            .await
            .map_err(|error| StorageIOError::write_logs(&error).into())
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<RaftEntry>, StorageError> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&end) => end.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start..end, usize::MAX).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<RaftEntry>, StorageError> {
        self.read(start..end, SENT_BYTES_MAX).await
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        let memory = self.0.log.lock();
        Ok(LogState {
            last_purged_log_id: memory.purged,
            last_log_id: memory.last,
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, &vote: &Vote) -> Result<(), StorageError> {
        self.write(move |replica| replica.update_file(|file| file.set_vote(vote)))
            .await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.0.log.lock().file.vote())
    }

    /// Costs no write: the start works out from the log itself how much of it is committed.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Result<(), StorageError> {
        self.0.log.lock().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> Result<Option<LogId>, StorageError> {
        Ok(self.0.log.lock().committed)
    }

    async fn append<I>(
        &mut self,
        entries: I,
        callback: LogFlushed<Types>,
    ) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        if !entries.is_empty() {
            self.0.appends.fetch_add(1, Relaxed);
            self.write(move |replica| {
                replica.append(&entries)?;
                let limit_bytes = replica.shard.limits.chunk_bytes;
                replica.log.lock().remember(&entries, limit_bytes);
                Ok(())
            })
            .await?;
        }
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first_cut: LogId) -> Result<(), StorageError> {
        self.write(move |replica| replica.truncate(first_cut.index))
            .await
    }

    async fn purge(&mut self, last_purged: LogId) -> Result<(), StorageError> {
        {
            let mut memory = self.0.log.lock();
            memory.purged = Some(last_purged);
            if position_of(memory.last) <= position_of(memory.purged) {
                memory.last = memory.purged;
                memory.forget_recent();
            }
        }
        self.write(Replica::drop_purged).await
    }
}
