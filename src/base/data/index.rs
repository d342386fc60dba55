//! Index entries. Each follows from one stored value alone, so a write can replace the old
//! value's entries with the new one's, and `restore` and `verify` can derive them all again.

use nudra_storage::ShardId;

use super::{Key, KeyParts, Space, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Placement {
    /// On the shard of the value that the entry follows from.
    Local,
    On(ShardId),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexEntry {
    pub placement: Placement,
    /// Holds the key of the value that the entry follows from, so only one shard ever writes it.
    pub key: Key,
    pub value: Vec<u8>,
}

impl IndexEntry {
    pub fn local(key: Key) -> Self {
        Self {
            placement: Placement::Local,
            key,
            value: Vec::new(),
        }
    }

    /// Has the value under `target` looked at when `due` comes.
    pub fn deadline(due: Timestamp, target: &[u8]) -> Self {
        Self::local(Key::new(Space::DEADLINE).number(due.0).bytes(target))
    }

    /// The shard that holds this entry of a value stored on `source`.
    pub fn shard(&self, source: ShardId) -> ShardId {
        match self.placement {
            Placement::Local => source,
            Placement::On(shard) => shard,
        }
    }
}

/// The time and the target of an entry made by [`IndexEntry::deadline`].
pub fn deadline_of(key: &[u8]) -> Option<(Timestamp, &[u8])> {
    let mut parts = KeyParts(key.get(1..)?);
    Some((Timestamp(parts.number()?), parts.0))
}
