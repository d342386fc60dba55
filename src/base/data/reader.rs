//! Reads across shards, with one snapshot of each shard that is touched.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;

use bumpalo::Bump;
use nudra_storage::{Read, ReadError, Scan, ShardId, Snapshot};

use super::{Data, DataError, Key};

/// What the values that have been read borrow from.
#[derive(Default)]
struct Held {
    /// Made on first use, since most commits never read another shard.
    snapshots: OnceCell<Box<[OnceCell<Snapshot<'static>>]>>,
    arena: Bump,
}

/// Values that count instead of the stored ones; `None` for a key that counts as absent.
pub type Assumed = BTreeMap<Key, Option<Vec<u8>>>;

/// A bit for each shard. Beyond 32 shards, several share one.
#[derive(Clone, Copy, PartialEq)]
pub struct ShardSet(pub u32);

thread_local! {
    static SHARDS_READ: Cell<ShardSet> = const { Cell::new(ShardSet::NONE) };
}

impl ShardSet {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u32::MAX);

    pub fn of(shard: ShardId) -> Self {
        Self(1_u32.rotate_left(shard.0.into()))
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn contains(self, shard: ShardId) -> bool {
        self.union(Self::of(shard)) == self
    }

    /// The shards that any reader on this thread has looked at since the last call.
    pub fn take_read() -> Self {
        SHARDS_READ.replace(Self::NONE)
    }

    fn note_read(shard: ShardId) {
        SHARDS_READ.set(SHARDS_READ.get().union(Self::of(shard)));
    }
}

pub struct Reader<'d> {
    pub data: &'static Data,
    own: Held,
    /// That of the reader that this one was made from, which it uses instead.
    shared: Option<&'d Held>,
    /// What stands in for the snapshot of one shard, such as a commit's view of it.
    stand_in: Option<(ShardId, &'d dyn Read)>,
    /// Given within a commit. Only the look-ups of GPSIs and of shared data heed it.
    pub assumed: Option<&'d Assumed>,
}

/// A snapshot in which one key has been looked up already.
#[derive(Clone, Copy)]
pub struct Preloaded<'p> {
    shard: ShardId,
    snapshot: &'p Snapshot<'static>,
    key: &'p Key,
    value: Option<&'p [u8]>,
}

impl Read for Preloaded<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        if *key == **self.key {
            return Ok(self.value);
        }
        self.snapshot.get(key)
    }

    fn may_hold(&self, space: u8) -> bool {
        self.snapshot.may_hold(space)
    }

    fn range(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        self.snapshot.range(from, to)
    }
}

impl<'d> Reader<'d> {
    pub(super) fn new(data: &'static Data, stand_in: Option<(ShardId, &'d dyn Read)>) -> Self {
        Self {
            data,
            own: Held::default(),
            shared: None,
            stand_in,
            assumed: None,
        }
    }

    pub fn shard(&self, shard: ShardId) -> Result<&dyn Read, DataError> {
        match self.stand_in {
            Some((own, read)) if own == shard => {
                ShardSet::note_read(shard);
                Ok(read)
            }
            _ => Ok(self.snapshot(shard)?),
        }
    }

    /// See [`Snapshot::log_index`].
    pub fn log_index(&self, shard: ShardId) -> Result<u64, DataError> {
        Ok(self.snapshot(shard)?.log_index())
    }

    /// The shard of everything that `owner` owns.
    pub fn shard_of(&self, owner: &str) -> Result<&dyn Read, DataError> {
        self.shard(self.data.shard_of(owner))
    }

    /// The value under `key`, and its shard. Without its owner, which a key may abridge, every
    /// shard is asked.
    pub fn find(
        &self,
        key: &[u8],
        owner: Option<&str>,
    ) -> Result<Option<(ShardId, &[u8])>, DataError> {
        let own = owner.map(|owner| self.data.shard_of(owner));
        let shards = self.data.store.shards();
        for shard in shards.filter(|shard| own.is_none_or(|own| own == *shard)) {
            if let Some(stored) = self.shard(shard)?.get(key)? {
                return Ok(Some((shard, stored)));
            }
        }
        Ok(None)
    }

    /// Looks up `keys` all at once, and gives `found` each in turn; `None` if it cannot be read.
    pub fn preload<'p>(
        &'p self,
        shard: ShardId,
        keys: &'p [Key],
        mut found: impl FnMut(Option<Preloaded<'p>>),
    ) {
        let Some(Ok(snapshot)) = (!keys.is_empty()).then(|| self.snapshot(shard)) else {
            return;
        };
        let mut remaining = keys.iter();
        snapshot.get_many(keys, |value| {
            let entry = remaining.next().zip(value.ok());
            found(entry.map(|(key, value)| Preloaded {
                shard,
                snapshot,
                key,
                value,
            }));
        });
    }

    /// A reader of the same snapshots, which does not look that key up again.
    pub fn knowing<'k>(&'k self, preloaded: Option<&'k Preloaded<'k>>) -> Reader<'k> {
        Reader {
            shared: Some(self.held()),
            ..Reader::new(
                self.data,
                preloaded.map(|entry| (entry.shard, entry as &dyn Read)),
            )
        }
    }

    /// Room for decoded documents, which is used again after [`Self::release`].
    pub fn arena(&self) -> &Bump {
        &self.held().arena
    }

    fn held(&self) -> &Held {
        self.shared.unwrap_or(&self.own)
    }

    fn snapshot(&self, shard: ShardId) -> Result<&Snapshot<'static>, DataError> {
        ShardSet::note_read(shard);
        let slots = || self.data.store.shards().map(|_| OnceCell::new()).collect();
        let slot = &self.held().snapshots.get_or_init(slots)[shard.index()];
        if let Some(snapshot) = slot.get() {
            return Ok(snapshot);
        }
        let snapshot = self.data.store.snapshot(shard)?;
        Ok(slot.get_or_init(|| snapshot))
    }

    /// Lets go of the snapshots, which pin pages; the next read takes new ones.
    pub fn release(&mut self) {
        self.own.arena.reset();
        for slot in self.own.snapshots.get_mut().into_iter().flatten() {
            slot.take();
        }
    }
}
