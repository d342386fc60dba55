//! Finding documents of one kind by their ids and terms, without scanning the others.
//!
//! An index entry is `TERM | kind | attribute | value | document key`, on the document's shard.

use std::ops::ControlFlow;

use nudra_storage::Read;

use super::{Address, Criteria, Kind, Stored, Term};
use crate::data::{DataError, IndexEntry, Key, Reader, Space};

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
    pub fn all<'r>(&self, reader: &'r Reader<'_>) -> Result<Vec<Stored<'r>>, DataError> {
        Ok(self.within(reader, Budget::UNLIMITED)?.unwrap_or_default())
    }

    /// `None` if the search is too long for a worker's loop.
    pub fn if_quick<'r>(
        &self,
        reader: &'r Reader<'_>,
    ) -> Result<Option<Vec<Stored<'r>>>, DataError> {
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
    ) -> Result<Option<Vec<Stored<'r>>>, DataError> {
        self.within(
            reader,
            Budget {
                bytes,
                ..Budget::UNLIMITED
            },
        )
    }

    /// The documents in the order of their ids.
    fn within<'r>(
        &self,
        reader: &'r Reader<'_>,
        mut budget: Budget,
    ) -> Result<Option<Vec<Stored<'r>>>, DataError> {
        let mut found = Vec::new();
        match self.collect(reader, &mut budget, &mut found) {
            Ok(()) => {}
            Err(Stop::OverBudget) => return Ok(None),
            Err(Stop::Failed(error)) => return Err(error),
        }
        found.sort_by(|a, b| a.address.variables.cmp(&b.address.variables));
        found.dedup_by(|a, b| a.address == b.address);
        Ok(Some(found))
    }

    /// The matching documents of one shard, such as the one that a commit is on.
    pub fn keys_on(&self, shard: &dyn Read) -> Result<Vec<Key>, DataError> {
        let mut keys = Vec::new();
        let mut budget = Budget::UNLIMITED;
        match self.join(shard, &mut budget, &mut keys) {
            Err(Stop::Failed(error)) => Err(error),
            _ => Ok(keys),
        }
    }

    fn collect<'r>(
        &self,
        reader: &'r Reader<'_>,
        budget: &mut Budget,
        found: &mut Vec<Stored<'r>>,
    ) -> Result<(), Stop> {
        let mut take = |key: &[u8], stored: Option<&'r [u8]>, budget: &mut Budget| {
            // A document in hand takes about this much heap besides its text.
            budget.spend(
                1,
                stored.map_or(0, |stored| stored.len() + size_of::<Stored>()),
            )?;
            found.extend(
                stored
                    .map(|stored| Stored::decode(reader.data, key, stored))
                    .transpose()?,
            );
            Ok::<_, Stop>(())
        };
        if let Some(ids) = &self.ids {
            for id in ids {
                let address = Address::new(self.kind, &[id]);
                let (shard, key) = (reader.shard_of(address.owner())?, address.key());
                if self.next_match(shard, &key, budget)? == ControlFlow::Break(Some(key.clone())) {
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
        let mut from = Key::default();
        loop {
            from = match self.next_match(shard, &from, budget)? {
                ControlFlow::Continue(later) => later,
                ControlFlow::Break(None) => return Ok(()),
                ControlFlow::Break(Some(key)) => {
                    keys.push(key.clone());
                    key.byte(0)
                }
            };
        }
    }

    /// One pass over the criteria. It ends with a key from `from` on that meets them all, with
    /// `None` if there is none, or with a later key to try again from.
    fn next_match(
        &self,
        shard: &dyn Read,
        from: &Key,
        budget: &mut Budget,
    ) -> Result<ControlFlow<Option<Key>, Key>, Stop> {
        let mut candidate = from.clone();
        let mut all_agree = true;
        for (index, criterion) in self.criteria.0.iter().enumerate() {
            budget.spend(criterion.len(), 0)?;
            let Some(next) = self.first_meeting(shard, criterion, &candidate)? else {
                return Ok(ControlFlow::Break(None));
            };
            all_agree &= index == 0 || next == candidate;
            candidate = next;
        }
        Ok(match all_agree {
            true => ControlFlow::Break(Some(candidate)),
            false => ControlFlow::Continue(candidate),
        })
    }

    fn first_meeting(
        &self,
        shard: &dyn Read,
        criterion: &[Term],
        from: &[u8],
    ) -> Result<Option<Key>, DataError> {
        let mut first: Option<&[u8]> = None;
        for term in criterion {
            let prefix = term.append_to(Key::new(Space::TERM), self.kind);
            let (start, end) = (prefix.clone().bytes(from), prefix.clone().end_of_prefix());
            if let Some((entry, _)) = shard.range(&start, &end).next().transpose()? {
                let key = &entry[prefix.len()..];
                first = Some(first.map_or(key, |first| first.min(key)));
            }
        }
        Ok(first.map(Key::from))
    }
}
