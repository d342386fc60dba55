//! Reads the entries and the tag index of a storage, within a budget of steps.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};

use nudra_storage::{Read, ReadError};

use super::candidate::{Candidate, Clue};
use super::expression::{Expression, Field, Interval};
use crate::base::data::{DataError, Key, KeyParts, Reader, Space, Timestamp, deadline_of};
use crate::base::message::Problem;
use crate::base::node::{Caller, Node};
use crate::functions::nudsf::index::{Section, has_expired, key_range, section_prefix};
use crate::functions::nudsf::layout::{Entry, Kind, Storage, scan_prefix};

/// A step is about the work of reading the next index entry. This many take a fraction of a
/// millisecond; a search that needs more starts over on a thread of its own.
const STEPS_ON_A_WORKER_MAX: usize = 2048;
const STEPS_PER_SEEK: usize = 6;
const BYTES_PER_STEP: usize = 256;
/// With more deadlines overdue on a shard, each candidate is read for its ttl instead.
const OVERDUE_LISTED_MAX: usize = 256;

pub enum Halt {
    /// The search is too long for a worker's loop.
    OutOfSteps,
    /// The visitor needs no more matches.
    Satisfied,
    Failed(Problem),
}

impl From<Problem> for Halt {
    fn from(problem: Problem) -> Self {
        Self::Failed(problem)
    }
}

impl From<DataError> for Halt {
    fn from(error: DataError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<ReadError> for Halt {
    fn from(error: ReadError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<Halt> for Problem {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Failed(problem) => problem,
            Halt::OutOfSteps | Halt::Satisfied => Self::system_failure("a search stopped early"),
        }
    }
}

pub type Visit<'v> = &'v mut dyn FnMut(&Candidate) -> Result<(), Halt>;

/// The records or the timers of one storage, as one reader sees them.
pub struct Search<'s> {
    pub node: &'static Node,
    pub reader: &'s Reader<'s>,
    pub kind: Kind,
    pub storage: &'s Storage,
    /// `None` on a thread that may take its time.
    steps_left: Option<Cell<usize>>,
    caller: Option<&'s Caller>,
    now: Timestamp,
}

impl<'s> Search<'s> {
    pub fn unbounded(
        node: &'static Node,
        reader: &'s Reader<'s>,
        kind: Kind,
        storage: &'s Storage,
    ) -> Self {
        Self {
            node,
            reader,
            kind,
            storage,
            steps_left: None,
            caller: None,
            now: Timestamp::now(),
        }
    }

    pub fn on_a_worker(self) -> Self {
        let steps_left = Some(Cell::new(STEPS_ON_A_WORKER_MAX));
        Self { steps_left, ..self }
    }

    /// The search stops when `caller` no longer wants it.
    pub fn for_caller(self, caller: &'s Caller) -> Self {
        let caller = Some(caller);
        Self { caller, ..self }
    }

    pub fn is_on_a_worker(&self) -> bool {
        self.steps_left.is_some()
    }

    pub fn spend(&self, steps: usize) -> Result<(), Halt> {
        if let Some(left) = &self.steps_left {
            left.set(left.get().checked_sub(steps).ok_or(Halt::OutOfSteps)?);
        }
        Ok(self.caller.map_or(Ok(()), Caller::check_wanted)?)
    }

    /// Accounts for a look-up and for working through `bytes` of what it found.
    pub fn spend_on_read(&self, bytes: usize) -> Result<(), Halt> {
        self.spend(STEPS_PER_SEEK + bytes / BYTES_PER_STEP)
    }

    fn scans(
        &self,
        mut run: impl FnMut(&Scan) -> Result<(), Halt>,
        units: usize,
    ) -> Result<(), Halt> {
        self.node.data.store.shards().try_for_each(|shard_id| {
            let shard = self.reader.shard(shard_id)?;
            run(&Scan {
                search: self,
                shard,
                shard_id,
                units,
                overdue: OnceCell::new(),
            })
        })
    }

    pub fn each_match(&self, expression: &Expression, visit: Visit) -> Result<(), Halt> {
        let mut units = 0;
        expression.walk(&mut |_| units += 1);
        self.scans(|scan| scan.each_match(expression, visit), units)
    }

    /// Visits each value that `tag` has within `interval`, once for each entry that has it.
    pub fn each_value(
        &self,
        tag: &str,
        interval: Interval,
        visit: &mut dyn FnMut(&str),
    ) -> Result<(), Halt> {
        let lookup = Lookup {
            field: Field::Tag(tag),
            intervals: [interval; 2],
            zones: None,
        };
        let scan_shard = |scan: &Scan| {
            scan.each_index_entry(&lookup, &mut |clue, id_key| {
                if !scan.has_expired(id_key)? {
                    visit(clue.value);
                }
                Ok(())
            })
        };
        self.scans(scan_shard, 1)
    }

    pub fn any(&self, expression: &Expression) -> Result<bool, Halt> {
        match self.each_match(expression, &mut |_| Err(Halt::Satisfied)) {
            Err(Halt::Satisfied) => Ok(true),
            outcome => outcome.map(|()| false),
        }
    }
}

/// A search on one shard.
pub struct Scan<'s> {
    pub search: &'s Search<'s>,
    pub shard: &'s dyn Read,
    pub shard_id: nudra_storage::ShardId,
    /// The size of the expression, which is the most that it can ask of one candidate.
    units: usize,
    /// The ids of the records that await their deletion, unless there may be many.
    overdue: OnceCell<Option<Vec<Key>>>,
}

/// A part of the tag index.
pub struct Lookup<'e> {
    pub field: Field<'e>,
    /// The values to look for in each [`Section`].
    pub intervals: [Interval<'e>; 2],
    /// The only ranges of keys to read in [`Section::OneOfSeveral`].
    pub zones: Option<Vec<(Key, Key)>>,
}

impl<'s> Scan<'s> {
    pub fn entry_prefix(&self) -> Key {
        self.search.storage.prefix(self.search.kind.space())
    }

    pub fn section_prefix(&self, field: Field, section: Section) -> Key {
        section_prefix(self.search.kind, self.search.storage, field, section)
    }

    pub fn load(&self, id_key: &[u8]) -> Result<(Entry<'s>, &'s str), Halt> {
        Ok(self
            .load_if_stored(id_key)?
            .ok_or(DataError::Damaged("tag index"))?)
    }

    pub fn load_if_stored(&self, id_key: &[u8]) -> Result<Option<(Entry<'s>, &'s str)>, Halt> {
        let key = self.entry_prefix().bytes(id_key);
        let Some(stored) = self.shard.get(&key)? else {
            return Ok(None);
        };
        let (entry, long_id) = Entry::decode(&self.search.node.data, &key, stored)?;
        let document_bytes = entry.document(self.search.kind)?.text().len();
        self.search.spend_on_read(document_bytes * self.units)?;
        Ok(Some((entry, long_id)))
    }

    /// A record outlasts its ttl by a moment, and by longer when many came due during a restart.
    fn has_expired(&self, id_key: &[u8]) -> Result<bool, Halt> {
        if self.search.kind != Kind::Record {
            return Ok(false);
        }
        let overdue = match self.overdue.get() {
            Some(overdue) => overdue,
            None => {
                let overdue = self.list_overdue()?;
                self.overdue.get_or_init(|| overdue)
            }
        };
        Ok(match overdue {
            Some(ids) => ids.binary_search_by(|id| (**id).cmp(id_key)).is_ok(),
            None => has_expired(Kind::Record, &self.load(id_key)?.0, || self.search.now)?,
        })
    }

    fn list_overdue(&self) -> Result<Option<Vec<Key>>, Halt> {
        let prefix = self.entry_prefix();
        let from = Key::new(Space::DEADLINE);
        let to = from.clone().number(self.search.now.0);
        let mut ids = Vec::new();
        for (number, item) in self.shard.range(&from, &to).enumerate() {
            if number == OVERDUE_LISTED_MAX {
                return Ok(None);
            }
            let target = deadline_of(item?.0).map(|(_, target)| target);
            ids.extend(
                target
                    .and_then(|target| target.strip_prefix(&*prefix))
                    .map(Key::from),
            );
        }
        ids.sort_unstable();
        Ok(Some(ids))
    }

    pub fn offer(&self, id_key: &[u8], clue: Option<Clue>, visit: Visit) -> Result<(), Halt> {
        self.search.spend(self.units)?;
        if self.has_expired(id_key)? {
            return Ok(());
        }
        let candidate = Candidate::new(self, id_key, clue);
        let outcome = visit(&candidate);
        candidate.finish().and(outcome)
    }

    pub fn each_entry(&self, visit: Visit) -> Result<(), Halt> {
        let prefix = self.entry_prefix();
        self.search.spend(STEPS_PER_SEEK)?;
        scan_prefix(self.shard, &prefix, |key, _| {
            self.offer(&key[prefix.len()..], None, visit).map(|()| true)
        })
    }

    pub fn offer_id(&self, id: &str, visit: Visit) -> Result<(), Halt> {
        if self.search.node.data.shard_of(id) != self.shard_id {
            return Ok(());
        }
        self.search.spend(STEPS_PER_SEEK)?;
        let id_key = Key::default().text(id);
        match self.shard.get(&self.entry_prefix().bytes(&id_key))? {
            Some(_) => self.offer(&id_key, None, visit),
            None => Ok(()),
        }
    }

    pub fn each_with_value(&self, lookup: &Lookup, visit: Visit) -> Result<(), Halt> {
        self.each_index_entry(lookup, &mut |clue, id_key| {
            let interval = lookup.intervals[clue.section as usize];
            self.offer(id_key, Some(clue), &mut |candidate| {
                // An entry with several values in the interval counts at the least of them.
                if let (Field::Tag(tag), Section::OneOfSeveral) = (clue.field, clue.section)
                    && !interval.is_point()
                    && candidate
                        .values(tag)
                        .iter()
                        .any(|value| **value < *clue.value && interval.contains(value))
                {
                    return Ok(());
                }
                visit(candidate)
            })
        })
    }

    pub fn each_index_entry(
        &self,
        lookup: &Lookup,
        visit: &mut impl FnMut(Clue, &[u8]) -> Result<(), Halt>,
    ) -> Result<(), Halt> {
        let field = lookup.field;
        for &section in Section::all_of(field) {
            let interval = lookup.intervals[section as usize];
            let prefix = self.section_prefix(field, section);
            let whole = [key_range(&prefix, interval)];
            let zones = lookup
                .zones
                .as_deref()
                .filter(|_| section == Section::OneOfSeveral);
            for (from, to) in zones
                .unwrap_or(&whole)
                .iter()
                .filter(|(from, to)| from < to)
            {
                self.search.spend(STEPS_PER_SEEK)?;
                for item in self.shard.range(from, to) {
                    let (key, long_value) = item?;
                    self.search.spend(1 + long_value.len() / BYTES_PER_STEP)?;
                    let mut rest = KeyParts(&key[prefix.len()..]);
                    let value = rest
                        .text()
                        .map_or_else(|| String::from_utf8_lossy(long_value), Cow::Owned);
                    if interval.contains(&value) {
                        let value = &value;
                        visit(
                            Clue {
                                field,
                                section,
                                value,
                            },
                            rest.0,
                        )?;
                    }
                }
            }
        }
        Ok(())
    }
}
