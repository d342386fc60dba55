//! The shapes that a shard's documents share. They are numbered from 0, and never change or go.
//!
//! A shape is stored once several owners' documents have had it, so it holds nothing that is one
//! person's. It is stored twice, in two trees, since all its documents would be lost with it.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use ahash::AHashMap;
use nudra_storage::{Read, ShardId};
use xxhash_rust::xxh3::xxh3_64;

use super::{Shape, Slots, SqnSlot};
use crate::base::data::{Commit, Data, DataError, Key, Space};

/// A longer document is stored as it is.
pub const SHAPE_BYTES_MAX: usize = 16 << 10;
const SHARD_SHAPES_MAX: usize = 8192;
const SHARD_SHAPE_BYTES_MAX: usize = 4 << 20;
/// So many owners must have had a shape before another's document makes it a shared one.
const EARLIER_OWNERS: usize = 3;
/// How many shapes that are not shared yet a shard keeps count of.
const CANDIDATES_MAX: usize = 4096;
/// How many shapes a shard remembers by their length.
const RECENT_SHAPES: usize = 256;

#[derive(Clone, Copy)]
pub struct ShapeId {
    shard: u8,
    number: u16,
}

impl ShapeId {
    pub fn encode(self) -> [u8; 3] {
        let [low, high] = self.number.to_le_bytes();
        [self.shard, low, high]
    }

    pub fn decode([shard, low, high]: [u8; 3]) -> Self {
        let number = u16::from_le_bytes([low, high]);
        Self { shard, number }
    }

    fn keys(self) -> [Key; 2] {
        Space::SHAPES.map(|space| Key::new(space).bytes(&self.number.to_be_bytes()))
    }

    /// From whichever copy is sound. A table of format 1 has no checksums, so each has its own.
    fn read(self, shard: &dyn Read) -> Result<Option<&[u8]>, DataError> {
        let [first, second] = self.keys();
        let read = |key: &Key| match shard.get(key)?.map(<[u8]>::split_last_chunk) {
            None => Ok(None),
            Some(Some((text, sum))) if *sum == self.checksum(text) => Ok(Some(text)),
            Some(_) => Err(DataError::Damaged("shape")),
        };
        match read(&first) {
            Ok(Some(text)) => Ok(Some(text)),
            failed => read(&second)?.map_or(failed, |text| Ok(Some(text))),
        }
    }

    fn checksum(self, text: &[u8]) -> [u8; 8] {
        (xxh3_64(text) ^ u64::from(self.number)).to_le_bytes()
    }
}

pub struct SharedShape {
    text: Arc<[u8]>,
    slots: Slots,
    pub sqn: Option<SqnSlot>,
}

impl SharedShape {
    fn new(text: &[u8]) -> Self {
        Self {
            text: text.into(),
            slots: Slots::of(text),
            sqn: SqnSlot::find(text),
        }
    }

    #[inline]
    pub fn shape(&self) -> Shape<'_> {
        Shape {
            text: &self.text,
            slots: Some(&self.slots),
        }
    }
}

/// The shapes of all shards, as far as this process has met them.
pub struct SharedShapes(Box<[OnceLock<ShardShapes>]>);

struct ShardShapes {
    /// By number.
    committed: Box<[OnceLock<Box<SharedShape>>]>,
    /// The number of the last shape that was used, for each length modulo their count.
    recent: [AtomicU16; RECENT_SHAPES],
    writer: Mutex<Writer>,
}

/// What only the shard's owner uses.
#[derive(Default)]
struct Writer {
    /// The numbers of the first shapes, which are all committed.
    numbers: AHashMap<Arc<[u8]>, u16>,
    /// How many those are, with any that cannot be read, and how long they are together.
    count: usize,
    bytes: usize,
    /// The shapes after those, as the last job that used one saw them.
    uncommitted: AHashMap<u16, Arc<[u8]>>,
    /// By the hash of a shape, those of the owners that have had it.
    candidates: AHashMap<u64, Vec<u64>>,
}

impl ShardShapes {
    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SharedShapes {
    pub fn new(shard_count: usize) -> Self {
        Self((0..shard_count).map(|_| OnceLock::new()).collect())
    }

    #[inline]
    fn of_shard(&self, shard: u8) -> Option<&ShardShapes> {
        Some(self.0.get(usize::from(shard))?.get_or_init(|| ShardShapes {
            committed: (0..SHARD_SHAPES_MAX).map(|_| OnceLock::new()).collect(),
            recent: [const { AtomicU16::new(u16::MAX) }; RECENT_SHAPES],
            writer: Mutex::default(),
        }))
    }

    /// `None` unless the shape is committed.
    #[inline]
    pub fn get(&self, data: &Data, id: ShapeId) -> Result<Option<&SharedShape>, DataError> {
        let shapes = self.of_shard(id.shard);
        let Some(place) = shapes.and_then(|shapes| shapes.committed.get(usize::from(id.number)))
        else {
            return Ok(None);
        };
        if place.get().is_none() {
            let snapshot = data.store.snapshot(ShardId(id.shard.into()))?;
            if let Some(text) = id.read(&snapshot)? {
                place.get_or_init(|| Box::new(SharedShape::new(text)));
            }
        }
        Ok(place.get().map(Box::as_ref))
    }

    /// The shape that was last [remembered](Self::remember) for documents of this length, if it
    /// fits. Checking that takes a fraction of the time of finding a document's shape.
    pub fn recent(&self, shard: ShardId, document: &[u8]) -> Option<(ShapeId, Shape<'_>)> {
        let shard = shard.0 as u8;
        let shapes = self.of_shard(shard)?;
        let number = shapes.recent[document.len() % RECENT_SHAPES].load(Relaxed);
        let shape = shapes.committed.get(usize::from(number))?.get()?.shape();
        shape
            .fits(document)
            .then_some((ShapeId { shard, number }, shape))
    }

    pub fn remember(&self, id: ShapeId, document: &[u8]) {
        if let Some(shapes) = self.of_shard(id.shard) {
            shapes.recent[document.len() % RECENT_SHAPES].store(id.number, Relaxed);
        }
    }

    /// For a job that reads what an earlier one wrote, before both are committed.
    pub fn uncommitted(&self, id: ShapeId) -> Option<Arc<[u8]>> {
        let writer = self.of_shard(id.shard)?.writer();
        writer.uncommitted.get(&id.number).cloned()
    }

    /// The id under which a document of `owner` may refer to its shape, which is stored with this
    /// commit if its time has come. A shape that `is_optional` leaves half the room to the others.
    pub fn share(
        &self,
        commit: &mut Commit<'_, '_>,
        owner: &[u8],
        text: &[u8],
        is_optional: bool,
    ) -> Result<Option<ShapeId>, DataError> {
        let shard = commit.shard().0 as u8;
        let id_of = |number: usize| ShapeId {
            shard,
            number: number as u16,
        };
        let mut writer = self.of_shard(shard).expect("a commit has a shard").writer();
        if !writer.numbers.contains_key(text) {
            // A shape that cannot be read keeps its number.
            while let Some(found) = self.get(commit.data, id_of(writer.count)).transpose() {
                writer.count_committed(found.ok());
            }
        }
        if let Some(&number) = writer.numbers.get(text) {
            return Ok(Some(id_of(number.into())));
        }
        let has_room = |count: usize, bytes: usize| {
            let factor = 1 + usize::from(is_optional);
            count * factor < SHARD_SHAPES_MAX
                && (bytes + text.len()) * factor <= SHARD_SHAPE_BYTES_MAX
        };
        let (mut count, mut bytes) = (writer.count, writer.bytes);
        if text.len() > SHAPE_BYTES_MAX || !has_room(count, bytes) || !writer.recurs(owner, text) {
            return Ok(None);
        }
        while let Some(other) = id_of(count).read(commit.read())? {
            if other == text {
                return Ok(writer.use_uncommitted(commit.data, id_of(count), text));
            }
            count += 1;
            bytes += other.len();
        }
        if !has_room(count, bytes) {
            return Ok(None);
        }
        let id = id_of(count);
        for key in id.keys() {
            commit.put(&key, &[text, &id.checksum(text)].concat());
        }
        Ok(writer.use_uncommitted(commit.data, id, text))
    }
}

impl Writer {
    fn count_committed(&mut self, shape: Option<&SharedShape>) {
        let number = self.count as u16;
        self.count += 1;
        self.uncommitted.remove(&number);
        if let Some(SharedShape { text, .. }) = shape {
            self.bytes += text.len();
            self.numbers.insert(text.clone(), number);
        }
    }

    /// Notes that `owner` has this shape, and tells whether enough others have had it.
    fn recurs(&mut self, owner: &[u8], text: &[u8]) -> bool {
        if self.candidates.len() >= CANDIDATES_MAX {
            // Those that are common come back at once.
            self.candidates.clear();
        }
        let owners = self.candidates.entry(xxh3_64(text)).or_default();
        let owner = xxh3_64(owner);
        if owners.len() <= EARLIER_OWNERS && !owners.contains(&owner) {
            owners.push(owner);
        }
        owners.len() > EARLIER_OWNERS
    }

    /// In a cluster the leader's jobs may read a follower's documents before they are committed,
    /// and would not know their shapes. So there a shape is used only after its own commit.
    fn use_uncommitted(&mut self, data: &Data, id: ShapeId, text: &[u8]) -> Option<ShapeId> {
        if data.store.is_clustered() {
            return None;
        }
        self.uncommitted.insert(id.number, text.into());
        Some(id)
    }
}
