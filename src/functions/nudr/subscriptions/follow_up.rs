//! Work that a commit leaves to another shard, where the subscriptions are that it concerns.
//!
//! A follow-up is stored as a deadline whose value says what to do, so that it outlasts a crash.
//! As a rule it is done long before it is due: the commit is answered only after a first try.

use nudra_storage::ShardId;
use serde::{Deserialize, Serialize};

use super::gpsi_changes::Rebinding;
use super::shared_data::SharedDataChange;
use crate::base::data::{Commit, DataError, IndexEntry, Key, Space, Timestamp, deadline_of};
use crate::base::message::Problem;
use crate::base::node::Node;

/// How long the deadlines leave a follow-up to its first try.
const FIRST_TRY_MICROS: u64 = 2_000_000;
/// In a cluster, this node's copy of another shard may not show the change yet. A follow-up then
/// looks again, though not for ever, since a later write may have undone the change.
const PAUSE_MICROS: u64 = 20_000;
const WAIT_MICROS_MAX: u64 = 10_000_000;

#[derive(Serialize, Deserialize)]
pub enum FollowUp {
    Gpsi(Rebinding),
    SharedData(SharedDataChange),
}

#[derive(Serialize, Deserialize)]
struct Stored<Work> {
    work: Work,
    waits_until: u64,
}

impl FollowUp {
    pub fn schedule(&self, node: &'static Node, commit: &mut Commit<'_, '_>, shard: ShardId) {
        let due = Timestamp(commit.now().0 + FIRST_TRY_MICROS);
        let key = self.store(commit, shard, due, commit.now().0 + WAIT_MICROS_MAX);
        let job = move |commit: &mut Commit<'_, '_>| Ok(follow_up(node, commit, &key)?);
        commit.then(shard, Box::new(job));
    }

    fn store(
        &self,
        commit: &mut Commit<'_, '_>,
        shard: ShardId,
        due: Timestamp,
        waits_until: u64,
    ) -> Key {
        // The target is the key of no value, so a release without follow-ups just drops it.
        let target = Key::new(Space::DEADLINE)
            .number(commit.next_version(None).0)
            .number(commit.shard().index() as u64);
        let key = IndexEntry::deadline(due, &target).key;
        let stored = Stored {
            work: self,
            waits_until,
        };
        let value = serde_json::to_vec(&stored).expect("a follow-up holds only strings and bytes");
        commit.put_on(shard, &key, &value);
        key
    }
}

pub fn is_follow_up(key: &[u8]) -> bool {
    Space::of(key) == Space::DEADLINE
        && deadline_of(key).is_some_and(|(_, target)| Space::of(target) == Space::DEADLINE)
}

/// Does the follow-up under `key`, or as much of it as suits one commit, unless it is done.
pub fn follow_up(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    key: &[u8],
) -> Result<(), Problem> {
    let Some(stored) = commit.read().get(key)? else {
        return Ok(());
    };
    let Stored::<FollowUp> { work, waits_until } =
        serde_json::from_slice(stored).map_err(|_| DataError::Damaged("follow-up"))?;
    commit.delete(key);
    let is_visible = match &work {
        FollowUp::Gpsi(rebinding) => rebinding.is_visible(&commit.reader())?,
        FollowUp::SharedData(change) => change.is_visible(&commit.reader())?,
    };
    let now = commit.now();
    if !is_visible && now.0 < waits_until {
        work.store(
            commit,
            commit.shard(),
            Timestamp(now.0 + PAUSE_MICROS),
            waits_until,
        );
        return Ok(());
    }
    match work {
        FollowUp::Gpsi(rebinding) => rebinding.run(node, commit),
        FollowUp::SharedData(change) => {
            if let Some(rest) = change.tell_some(node, commit)? {
                FollowUp::SharedData(rest).store(commit, commit.shard(), now, waits_until);
            }
            Ok(())
        }
    }
}
