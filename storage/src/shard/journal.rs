//! The keys that a shard's latest log entries changed. With them a reader can bring what it has
//! derived from one snapshot in line with another, on a follower too.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::changes;

const KEYS_MAX: usize = 16_384;

#[derive(Default)]
pub(crate) struct Journal {
    /// The first bytes of the keys to record. Nothing is recorded until a reader asks.
    spaces: Vec<u8>,
    /// Each key with the index of its entry, oldest first.
    keys: VecDeque<(u64, Box<[u8]>)>,
    /// All entries above the first index and up to the second are recorded.
    span: Option<(u64, u64)>,
}

impl Journal {
    pub fn follow(&mut self, space: u8) {
        if !self.spaces.contains(&space) {
            self.spaces.push(space);
            self.span = None;
        }
    }

    /// Records the entries that lead from index `from` to index `to`.
    pub fn record(&mut self, from: u64, to: u64, payloads: &[Arc<[u8]>]) {
        if self.spaces.is_empty() {
            return;
        }
        let mut first = match self.span {
            Some((first, last)) if last == from => first,
            // Recording begins, or a snapshot from the leader has replaced the data.
            _ => {
                self.keys.clear();
                from
            }
        };
        for (_, change) in payloads.iter().flat_map(|payload| changes::iter(payload)) {
            if self.spaces.contains(&change.key[0]) {
                self.keys.push_back((to, change.key.into()));
            }
            if self.keys.len() > KEYS_MAX
                && let Some((index, _)) = self.keys.pop_front()
            {
                first = index;
            }
        }
        self.span = Some((first, to));
    }

    pub fn changed_keys(&self, prefix: &[u8], indexes: [u64; 2]) -> Option<Vec<Box<[u8]>>> {
        let from = indexes[0].min(indexes[1]);
        let to = indexes[0].max(indexes[1]);
        if from == to {
            return Some(Vec::new());
        }
        let (first, last) = self.span?;
        if from < first || to > last || !self.spaces.contains(prefix.first()?) {
            return None;
        }
        let start = self.keys.partition_point(|(index, _)| *index <= from);
        let entries = self
            .keys
            .range(start..)
            .take_while(|(index, _)| *index <= to);
        let keys = entries
            .map(|(_, key)| key)
            .filter(|key| key.starts_with(prefix));
        Some(keys.cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::changes::Change;

    fn record(journal: &mut Journal, index: u64, key: &[u8]) {
        let mut payload = Vec::new();
        Change { key, value: None }.encode(&mut payload);
        journal.record(index - 1, index, &[payload.into()]);
    }

    #[test]
    fn it_tells_all_changes_between_two_indexes_or_none() {
        let mut journal = Journal::default();
        record(&mut journal, 1, b"a1");
        journal.follow(b'a');
        for (index, key) in (2..).zip([b"a2", b"b3", b"a4", b"a5"]) {
            record(&mut journal, index, key);
        }
        assert_eq!(
            journal.changed_keys(b"a", [4, 2]),
            Some(vec![b"a4"[..].into()])
        );
        assert_eq!(journal.changed_keys(b"a", [0, 5]), None);
        assert_eq!(journal.changed_keys(b"a", [2, 6]), None);
        assert_eq!(journal.changed_keys(b"b", [2, 5]), None);

        record(&mut journal, 10, b"a");
        assert_eq!(journal.changed_keys(b"a", [5, 10]), None);
        let last = 10 + KEYS_MAX as u64;
        (11..=last).for_each(|index| record(&mut journal, index, b"a"));
        assert_eq!(journal.changed_keys(b"a", [9, last]), None);
        assert_eq!(
            journal.changed_keys(b"a", [10, last]).unwrap().len(),
            KEYS_MAX
        );
    }
}
