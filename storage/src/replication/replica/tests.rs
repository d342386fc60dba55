use std::path::Path;
use std::sync::Arc;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::{StoreBuilder, Suite};
use openraft::{CommittedLeaderId, EntryPayload, RaftSnapshotBuilder, StorageHelper};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{LogStore, Replica, StateMachine, stored};
use crate::directory::Directory;
use crate::replication::types::{
    Batch, Changes, LogId, MemberId, RaftEntry, StorageError, Types, Vote,
};
use crate::shard::{Checkpointer, Limits, Role};
use crate::{Options, ShardId};

impl From<u64> for MemberId {
    fn from(node: u64) -> Self {
        Self {
            node,
            incarnation: 0,
        }
    }
}

type Opened = (Arc<Mutex<Checkpointer>>, LogStore, StateMachine);

/// Dropping the result is like a kill.
fn open(dir: &Path) -> Opened {
    let options = Options::default();
    let directory = Directory::open(dir, &options).unwrap();
    let location = directory.locate(ShardId(0)).unwrap();
    let (shard, checkpointer) = location
        .open(Limits::new(&options, 1), Role::Member)
        .unwrap();
    let checkpointer = Arc::new(Mutex::new(checkpointer));
    let replica = Replica::open(shard, location, Arc::downgrade(&checkpointer)).unwrap();
    (
        checkpointer,
        LogStore(replica.clone()),
        StateMachine(replica),
    )
}

type Guard = (Arc<Mutex<Checkpointer>>, TempDir);

struct Builder;

impl StoreBuilder<Types, LogStore, StateMachine, Guard> for Builder {
    async fn build(&self) -> Result<(Guard, LogStore, StateMachine), StorageError> {
        let dir = tempfile::tempdir().unwrap();
        let (checkpointer, log, state_machine) = open(dir.path());
        Ok(((checkpointer, dir), log, state_machine))
    }
}

#[test]
fn openraft_storage_suite_passes() {
    Suite::test_all(Builder).unwrap();
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(term, 1.into()), index)
}

/// Sets the key `k` to the entry's term and index.
fn batch(term: u64, index: u64, based_on: u64) -> RaftEntry {
    let changes = Changes(stored::put_payload(b"k", &[term as u8, index as u8]));
    RaftEntry {
        log_id: id(term, index),
        payload: EntryPayload::Normal(Batch { based_on, changes }),
    }
}

fn value(machine: &StateMachine) -> Option<Vec<u8>> {
    let view = machine.0.shard.current_view();
    view.get(b"k").unwrap().map(<[u8]>::to_vec)
}

/// Opens the shard as Raft does at its start, and checks where the log ends.
async fn restart(dir: &Path, last: LogId) -> Opened {
    let (checkpointer, mut log, mut machine) = open(dir);
    let mut helper = StorageHelper::new(&mut log, &mut machine);
    helper.get_initial_state().await.unwrap();
    assert_eq!(log.get_log_state().await.unwrap().last_log_id, Some(last));
    (checkpointer, log, machine)
}

#[tokio::test]
async fn batch_from_another_version_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let (_checkpointer, _, mut machine) = open(dir.path());
    let entries = [batch(1, 0, 0), batch(1, 1, 1), batch(2, 2, 1)];
    assert_eq!(
        machine.apply(entries).await.unwrap(),
        [Some(1), Some(2), None]
    );
    assert_eq!(value(&machine), Some(vec![1, 1]));
}

#[tokio::test]
async fn restart_keeps_a_cut_and_applies_only_what_is_known_to_be_committed() {
    let dir = tempfile::tempdir().unwrap();
    let (checkpointer, mut log, machine) = open(dir.path());
    log.save_vote(&Vote::new(2, 1.into())).await.unwrap();
    let first_term = (0..5).map(|index| batch(1, index, index));
    log.blocking_append(first_term).await.unwrap();
    log.truncate(id(1, 2)).await.unwrap();
    log.blocking_append([batch(2, 2, 2), batch(2, 3, 3)])
        .await
        .unwrap();
    drop((checkpointer, log, machine));

    let (_checkpointer, mut log, machine) = restart(dir.path(), id(2, 3)).await;
    assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(2, 1.into())));
    assert_eq!(value(&machine), Some(vec![2, 2]));
}

#[tokio::test]
async fn kill_at_any_stage_of_a_snapshot_leaves_a_whole_state() {
    let source = tempfile::tempdir().unwrap();
    let (_checkpointer, _, mut leader) = open(source.path());
    leader
        .apply((0..9).map(|index| batch(1, index, index)))
        .await
        .unwrap();
    for (stages, last, expected) in [(1, 1, 0), (2, 8, 8), (3, 10, 9)] {
        let dir = tempfile::tempdir().unwrap();
        let (checkpointer, mut log, mut machine) = open(dir.path());
        log.save_vote(&Vote::new(1, 1.into())).await.unwrap();
        log.blocking_append([batch(1, 0, 0), batch(1, 1, 1)])
            .await
            .unwrap();
        // Raft purges without waiting for the snapshot to be installed.
        log.purge(id(1, 8)).await.unwrap();
        if stages >= 2 {
            let snapshot = leader.build_snapshot().await.unwrap();
            machine
                .install_snapshot(&snapshot.meta, snapshot.snapshot)
                .await
                .unwrap();
        }
        if stages >= 3 {
            log.blocking_append([batch(1, 9, 9), batch(1, 10, 10)])
                .await
                .unwrap();
        }
        drop((checkpointer, log, machine));

        let (_checkpointer, _, machine) = restart(dir.path(), id(1, last)).await;
        assert_eq!(value(&machine), Some(vec![1, expected]));
    }
}
