//! Finding documents of one kind by their ids and terms, without scanning the others.
//!
//! An index entry is `TERM | kind | attribute | value | document key`, on the document's shard.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use nudra_storage::Read;

use super::{Address, Criteria, Kind, StoredDocument, Term};
use crate::base::data::{DataError, IndexEntry, Key, Reader, Space};

#[derive(Clone, Debug)]
pub struct Search {
    pub kind: Kind,
    /// If given, only the documents with these ids are looked at.
    pub ids: Option<Vec<String>>,
    pub criteria: Criteria,
}

/// How much more a search may do.
struct Budget {
    seeks: usize,
    bytes: usize,
}

impl Budget {
    const UNLIMITED: Self = Self {
        seeks: usize::MAX,
        bytes: usize::MAX,
    };

    fn spend(&mut self, seeks: usize, bytes: usize) -> Result<(), Stop> {
        self.seeks = self.seeks.checked_sub(seeks).ok_or(Stop::OverBudget)?;
        self.bytes = self.bytes.checked_sub(bytes).ok_or(Stop::OverBudget)?;
        Ok(())
    }
}

enum Stop {
    OverBudget,
    Failed(DataError),
}

impl<E: Into<DataError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Search {
    pub fn of(kind: Kind) -> Self {
        Self {
            kind,
            ids: None,
            criteria: Criteria::default(),
        }
    }

    pub fn having(kind: Kind, terms: impl IntoIterator<Item = Term>) -> Self {
        let mut search = Self::of(kind);
        search.criteria.require(terms);
        search
    }

    pub fn index_entry(kind: Kind, term: &Term, document_key: &[u8]) -> IndexEntry {
        IndexEntry::local(
            term.append_to(Key::new(Space::TERM), kind)
                .bytes(document_key),
        )
    }

    /// For searches whose terms only a few documents can have.
    pub fn all<'r>(&self, reader: &'r Reader<'_>) -> Result<Vec<StoredDocument<'r>>, DataError> {
        Ok(self.within(reader, Budget::UNLIMITED)?.unwrap_or_default())
    }

    /// `None` if the search is too long for a worker's loop.
    pub fn if_quick<'r>(
        &self,
        reader: &'r Reader<'_>,
    ) -> Result<Option<Vec<StoredDocument<'r>>>, DataError> {
        self.within(
            reader,
            Budget {
                seeks: 512,
                bytes: 256 << 10,
            },
        )
    }

    /// `None` if the documents are larger than `bytes` together.
    pub fn up_to_bytes<'r>(
        &self,
        reader: &'r Reader<'_>,
        bytes: usize,
    ) -> Result<Option<Vec<StoredDocument<'r>>>, DataError> {
        self.within(
            reader,
            Budget {
                bytes,
                ..Budget::UNLIMITED
            },
        )
    }

    /// The documents in the order in which their ids were given, or else sorted by them.
    fn within<'r>(
        &self,
        reader: &'r Reader<'_>,
        mut budget: Budget,
    ) -> Result<Option<Vec<StoredDocument<'r>>>, DataError> {
        let mut found = Vec::new();
        match self.collect(reader, &mut budget, &mut found) {
            Ok(()) => {}
            Err(Stop::OverBudget) => return Ok(None),
            Err(Stop::Failed(error)) => return Err(error),
        }
        if self.ids.is_none() {
            found.sort_by(|a, b| a.address.variables.cmp(&b.address.variables));
        }
        Ok(Some(found))
    }

    fn collect<'r>(
        &self,
        reader: &'r Reader<'_>,
        budget: &mut Budget,
        found: &mut Vec<StoredDocument<'r>>,
    ) -> Result<(), Stop> {
        let mut take = |key: &[u8], stored: Option<&'r [u8]>, budget: &mut Budget| {
            // A document in hand takes about this much heap besides its text.
            budget.spend(
                1,
                stored.map_or(0, |stored| stored.len() + size_of::<StoredDocument>()),
            )?;
            found.extend(
                stored
                    .map(|stored| StoredDocument::decode(reader.data, key, stored))
                    .transpose()?,
            );
            Ok::<_, Stop>(())
        };
        if let Some(ids) = &self.ids {
            let mut seen = BTreeSet::new();
            for id in ids.iter().filter(|id| seen.insert(*id)) {
                let address = Address::new(self.kind, &[id]);
                let shard = reader.shard_of(address.owner())?;
                let key = address.key();
                if self.is_met_by(shard, &key, budget)? {
                    take(&key, shard.get(&key)?, budget)?;
                }
            }
            return Ok(());
        }
        for shard in reader.data.store.shards() {
            let shard = reader.shard(shard)?;
            if self.criteria.0.is_empty() {
                for entry in shard.prefix(&Address::new(self.kind, &[]).key()) {
                    let (key, stored) = entry?;
                    take(key, Some(stored), budget)?;
                }
                continue;
            }
            let mut keys = Vec::new();
            self.join(shard, budget, &mut keys)?;
            for key in keys {
                take(&key, shard.get(&key)?, budget)?;
            }
        }
        Ok(())
    }

    /// A leapfrog join: each criterion skips ahead to the next document that meets it, so the
    /// cost follows the most selective one, whichever that is.
    fn join(&self, shard: &dyn Read, budget: &mut Budget, keys: &mut Vec<Key>) -> Result<(), Stop> {
        let mut cursors: Vec<_> = self.cursors(shard).collect();
        let mut candidate = Key::default();
        let mut agreeing = 0;
        for turn in (0..cursors.len()).cycle() {
            let Some(next) = cursors[turn].seek(&candidate, budget)? else {
                break;
            };
            if *next != *candidate {
                candidate = next.into();
                agreeing = 0;
            }
            agreeing += 1;
            if agreeing == cursors.len() {
                keys.push(candidate.clone());
                candidate = candidate.byte(0);
                agreeing = 0;
            }
        }
        Ok(())
    }

    fn is_met_by(&self, shard: &dyn Read, key: &[u8], budget: &mut Budget) -> Result<bool, Stop> {
        for mut cursor in self.cursors(shard) {
            if cursor.seek(key, budget)? != Some(key) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn cursors<'c>(&'c self, shard: &'c dyn Read) -> impl Iterator<Item = Cursor<'c>> {
        self.criteria.0.iter().map(move |terms| Cursor {
            shard,
            kind: self.kind,
            heads: terms.iter().map(|term| Reverse((None, term))).collect(),
        })
    }
}

/// Walks, in key order, the documents that have any term of one criterion. A step moves only the
/// terms that lag, so a long list of values does not multiply the cost of each match.
struct Cursor<'c> {
    shard: &'c dyn Read,
    kind: Kind,
    heads: BinaryHeap<Reverse<Head<'c>>>,
}

/// The key of a term's next document, `None` before its first seek, and the term.
type Head<'c> = (Option<&'c [u8]>, &'c Term);

impl<'c> Cursor<'c> {
    /// The first document from `from` on. `from` must not go back.
    fn seek(&mut self, from: &[u8], budget: &mut Budget) -> Result<Option<&'c [u8]>, Stop> {
        while let Some(&Reverse((head, term))) = self.heads.peek() {
            if head >= Some(from) {
                return Ok(head);
            }
            self.heads.pop();
            budget.spend(1, 0)?;
            let prefix = term.append_to(Key::new(Space::TERM), self.kind);
            let start = prefix.clone().bytes(from);
            let end = prefix.clone().end_of_prefix();
            if let Some((entry, _)) = self.shard.range(&start, &end).next().transpose()? {
                self.heads
                    .push(Reverse((Some(&entry[prefix.len()..]), term)));
            }
        }
        Ok(None)
    }
}
