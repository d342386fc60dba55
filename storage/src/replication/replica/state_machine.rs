//! Applying committed entries to the shard.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot, StorageIOError};
use smallvec::SmallVec;

use super::stored::{self, Applied, VoteFile};
use super::{Replica, SnapshotData};
use crate::log::{Log, LogEntry, LogSettings};
use crate::read::View;
use crate::replication::roster::Roster;
use crate::replication::types::{
    LogId, MemberId, Membership, RaftEntry, SnapshotMeta, StorageError, StoredMembership, Types,
    encode, position_of,
};
use crate::shard::Role;
use crate::table::Position;
use crate::{WriteError, key};

/// What an entry does to the shard.
struct Effect {
    payloads: SmallVec<[Arc<[u8]>; 2]>,
    /// The version after the entry, or `None` for a batch that was computed from another one.
    version: Option<u64>,
}

pub(super) fn table_position(id: LogId) -> Position {
    Position {
        index: position_of(Some(id)),
        term: id.leader_id.term,
    }
}

impl Applied {
    fn advance(&mut self, entry: RaftEntry) -> Effect {
        let mut payloads = SmallVec::new();
        let mut is_dropped = false;
        self.last = Some(entry.log_id.into());
        match entry.payload {
            EntryPayload::Normal(batch) if batch.based_on != self.version => is_dropped = true,
            EntryPayload::Normal(batch) if !batch.changes.0.is_empty() => {
                self.version = position_of(Some(entry.log_id));
                payloads.push(batch.changes.0);
            }
            EntryPayload::Membership(membership) => {
                self.members_since = self.last;
                self.members = (&membership).into();
            }
            EntryPayload::Normal(_) | EntryPayload::Blank => {}
        }
        payloads.push(self.payload());
        Effect {
            payloads,
            version: (!is_dropped).then_some(self.version),
        }
    }
}

/// Reads a member's log at the start. Raft will apply it; without Raft all of it is applied here,
/// since any entry may have been acknowledged.
pub(crate) fn recover(view: &mut View, settings: LogSettings, role: Role) -> io::Result<Log> {
    let purged = VoteFile::read(&*settings.disk)?.and_then(|file| file.purged);
    let floor = purged.map_or(view.position.index, |id| position_of(Some(id.into())));
    if floor > view.position.index {
        return Err(crate::error::damage(
            "the table is older than the log's first entry",
        ));
    }
    Applied::of(view)?;
    Log::recover(settings, floor, |record| {
        if role == Role::OfflineMember && record.index > view.position.index {
            replay(view, record)?;
        }
        Ok(())
    })
}

/// Applies an entry of a member's log to a view that is not published.
pub(crate) fn replay(view: &mut View, record: LogEntry<'_>) -> io::Result<()> {
    let entry = stored::decode_entry(record)?;
    let position = table_position(entry.log_id);
    *view = view.with_entry(position, &Applied::of(view)?.advance(entry).payloads);
    Ok(())
}

impl Replica {
    /// Makes the shard's present data the first state of a new Raft group, as if a snapshot had
    /// brought it. The other members then get it as a snapshot. Does nothing a second time.
    pub(in crate::replication) fn found_group(
        &self,
        voters: &BTreeSet<MemberId>,
        roster: &Roster,
    ) -> Result<(), WriteError> {
        let view = self.shard.current_view();
        if Applied::of(&view)?.last.is_some() {
            return Ok(());
        }
        let id = LogId::new(Default::default(), view.position.index);
        let applied = Applied {
            version: 0,
            last: Some(id.into()),
            members_since: Some(id.into()),
            members: (&Membership::new(vec![voters.clone()], ())).into(),
        };
        let position = table_position(id);
        let roster = stored::put_payload(key::ROSTER, &encode(roster));
        self.shard.apply(position, &[roster, applied.payload()]);
        self.retry_write(|| self.shard.await_checkpoint(position.index))?;
        self.applied.send_replace(position.index);
        Ok(self.reload_log()?)
    }
}

pub(super) fn meta_of(view: &View) -> io::Result<SnapshotMeta> {
    let applied = Applied::of(view)?;
    Ok(SnapshotMeta {
        last_log_id: applied.last_id(),
        last_membership: applied.membership(),
        snapshot_id: view.position.index.to_string(),
    })
}

#[derive(Clone)]
pub struct StateMachine(pub Arc<Replica>);

impl StateMachine {
    /// A snapshot is just the current view; nothing is copied until it is sent.
    fn snapshot(&self) -> io::Result<Snapshot<Types>> {
        let view = self.0.shard.current_view();
        Ok(Snapshot {
            meta: meta_of(&view)?,
            snapshot: Box::new(SnapshotData::Local(view)),
        })
    }
}

fn unreadable(error: io::Error) -> StorageError {
    StorageIOError::read_state_machine(&error).into()
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        self.snapshot().map_err(unreadable)
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, StoredMembership), StorageError> {
        let applied = Applied::of(&self.0.shard.current_view()).map_err(unreadable)?;
        Ok((applied.last_id(), applied.membership()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<Option<u64>>, StorageError>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        let _applying = self.0.applying.lock().await;
        let shard = &self.0.shard;
        let mut applied = Applied::of(&shard.current_view()).map_err(unreadable)?;
        let apply = |entry: RaftEntry| {
            let position = table_position(entry.log_id);
            let effect = applied.advance(entry);
            shard.apply(position, &effect.payloads);
            effect.version
        };
        let versions = entries.into_iter().map(apply).collect();
        self.0.applied.send_replace(shard.applied_index());
        Ok(versions)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    /// Only a placeholder: the transport stages what it receives by itself.
    async fn begin_receiving_snapshot(&mut self) -> Result<Box<SnapshotData>, StorageError> {
        Ok(Box::new(SnapshotData::Local(self.0.shard.current_view())))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: Box<SnapshotData>,
    ) -> Result<(), StorageError> {
        let last = meta.last_log_id.unwrap_or_default();
        let _applying = self.0.applying.lock().await;
        let installed = self
            .0
            .blocking(move |replica| replica.install(*data, last))
            .await;
        installed
            .map_err(|error| StorageIOError::write_snapshot(Some(meta.signature()), &error).into())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        let snapshot = self.snapshot().map_err(unreadable)?;
        Ok(Some(snapshot).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
