//! What a follower's jobs have read, so that the leader can tell whether it is still current.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::WriteSet;
use crate::read::View;
use crate::{ReadError, Scan};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ReadSet {
    keys: Vec<Vec<u8>>,
    /// From inclusive to exclusive, and only as far as each scan went.
    ranges: Vec<(Vec<u8>, Vec<u8>)>,
}

impl ReadSet {
    pub(super) fn add_key(&mut self, key: &[u8]) {
        self.keys.push(key.to_vec());
    }

    /// A hash of what the keys and ranges hold in `view` with `pending` writes laid over it.
    pub(super) fn digest(
        &self,
        pending: [Option<&WriteSet>; 2],
        view: &View,
    ) -> Result<u128, ReadError> {
        let mut hasher = Xxh3::new();
        let mut add = |bytes: Option<&[u8]>| {
            hasher.update(&bytes.map_or(usize::MAX, <[u8]>::len).to_le_bytes());
            hasher.update(bytes.unwrap_or_default());
        };
        for key in self.keys.iter().filter(|key| !key.is_empty()) {
            match pending.iter().flatten().find_map(|writes| writes.get(key)) {
                Some(change) => add(change.value),
                None => add(view.get(key)?),
            }
        }
        for (from, to) in &self.ranges {
            for entry in Scan::new(pending, view, from, to) {
                let (key, value) = entry?;
                add(Some(key));
                add(Some(value));
            }
            add(None);
        }
        Ok(hasher.digest128())
    }
}

/// The keys and ranges that no job may write while a follower has precedence.
pub(super) struct HeldKeys {
    keys: BTreeSet<Vec<u8>>,
    ranges: Vec<(Vec<u8>, Vec<u8>)>,
}

impl HeldKeys {
    pub fn new(reads: &ReadSet) -> Self {
        Self {
            keys: reads.keys.iter().cloned().collect(),
            ranges: reads.ranges.clone(),
        }
    }

    pub fn add(&mut self, key: &[u8]) {
        self.keys.insert(key.to_vec());
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        let mut ranges = self.ranges.iter();
        self.keys.contains(key) || ranges.any(|(from, to)| **from <= *key && *key < **to)
    }
}

/// Notes how far one scan gets.
pub(crate) struct RangeRecorder<'a> {
    reads: &'a Mutex<ReadSet>,
    place: usize,
}

impl<'a> RangeRecorder<'a> {
    pub(super) fn new(reads: &'a Mutex<ReadSet>, from: &[u8]) -> Self {
        let ranges = &mut reads.lock().ranges;
        ranges.push((from.to_vec(), Vec::new()));
        let place = ranges.len() - 1;
        Self { reads, place }
    }

    /// The scan has returned `key`, or has found nothing more before `end`.
    pub fn extend(&self, key: Option<&[u8]>, end: &[u8]) {
        let to = &mut self.reads.lock().ranges[self.place].1;
        to.clear();
        to.extend_from_slice(key.unwrap_or(end));
        to.extend(key.map(|_| 0));
    }
}
