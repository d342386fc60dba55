//! The uncommitted writes of a batch of jobs.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;

use crate::changes::Change;
use crate::key::{KeyBuf, head};

/// The buffer is given back after a larger batch.
const KEPT_BUFFER_BYTES_MAX: usize = 2 << 20;

/// A key behind its space and its head, which settle most comparisons without a call to `memcmp`.
type OrderedKey = (Option<u8>, u128, KeyBuf);

#[inline]
fn ordered(key: &[u8]) -> OrderedKey {
    (key.first().copied(), head(key), KeyBuf::from_slice(key))
}

#[derive(Default)]
pub(crate) struct WriteSet {
    /// Encoded changes in the order in which they were made.
    buffer: Vec<u8>,
    /// The offset of each key's last change.
    latest: BTreeMap<OrderedKey, u32>,
    /// A bit for each space that was written to.
    spaces: [u64; 4],
    /// For each change of the running job: its offset, and that of the change that it replaced.
    undo: Vec<(u32, Option<u32>)>,
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.latest.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.buffer.len()
    }

    /// How much the running job has written.
    pub fn job_bytes(&self) -> usize {
        self.undo
            .first()
            .map_or(0, |&(start, _)| self.buffer.len() - start as usize)
    }

    /// The keys that the running job has written.
    pub fn job_keys(&self) -> impl Iterator<Item = &[u8]> {
        let offsets = self.undo.iter();
        offsets.map(|&(offset, _)| Change::at(&self.buffer, offset).key)
    }

    #[inline]
    pub fn has_space(&self, space: u8) -> bool {
        self.spaces[usize::from(space / 64)] & 1 << (space % 64) != 0
    }

    /// The last change to a non-empty `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Change<'_>> {
        let offset = self
            .has_space(key[0])
            .then(|| self.latest.get(&ordered(key)))??;
        Some(Change::at(&self.buffer, *offset))
    }

    pub fn range_from(&self, from: &[u8]) -> WriteSetRange<'_> {
        WriteSetRange {
            buffer: &self.buffer,
            offsets: self.latest.range(ordered(from)..),
        }
    }

    pub fn push(&mut self, change: Change<'_>) {
        let offset = self.buffer.len() as u32;
        let space = change.key[0];
        change.encode(&mut self.buffer);
        self.spaces[usize::from(space / 64)] |= 1 << (space % 64);
        let replaced = self.latest.insert(ordered(change.key), offset);
        self.undo.push((offset, replaced));
    }

    /// Ends the running job and keeps its changes.
    pub fn keep_job(&mut self) {
        self.undo.clear();
    }

    /// Ends the running job and takes its changes back.
    pub fn roll_back_job(&mut self) {
        while let Some((offset, replaced)) = self.undo.pop() {
            let key = Change::at(&self.buffer, offset).key;
            match replaced {
                Some(replaced) => self.latest.insert(ordered(key), replaced),
                None => self.latest.remove(&ordered(key)),
            };
            self.buffer.truncate(offset as usize);
        }
    }

    /// The payload of the batch's log entry.
    pub fn payload(&self) -> Arc<[u8]> {
        let mut payload = Vec::with_capacity(self.buffer.len());
        self.range_from(&[])
            .for_each(|change| change.encode(&mut payload));
        payload.into()
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BUFFER_BYTES_MAX);
        self.latest.clear();
        self.spaces = [0; 4];
    }
}

pub(crate) struct WriteSetRange<'a> {
    buffer: &'a [u8],
    offsets: btree_map::Range<'a, OrderedKey, u32>,
}

impl<'a> Iterator for WriteSetRange<'a> {
    type Item = Change<'a>;

    fn next(&mut self) -> Option<Change<'a>> {
        let (_, &offset) = self.offsets.next()?;
        Some(Change::at(self.buffer, offset))
    }
}
