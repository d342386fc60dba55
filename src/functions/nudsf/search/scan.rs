//! Finds each match of an expression exactly once, without holding sets of ids.
//!
//! A comparison is a range of the index. AND follows its smallest operand and tests the rest on
//! what that turns up; OR follows each operand and skips what an earlier one matched; only an
//! expression that no range bounds, such as a lone NOT, reads the whole storage.

use std::borrow::Cow;
use std::cell::Cell;

use nudra_storage::{Read, ReadError};

use super::candidate::{Candidate, Clue};
use super::expression::{Expression, Field, Interval};
use crate::base::data::{DataError, Key, KeyParts, Reader};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudsf::index::{Section, key_range, section_prefix};
use crate::functions::nudsf::layout::{Entry, Kind, Storage, scan_prefix};

/// A step is about the work of reading the next index entry. This many take a fraction of a
/// millisecond; a search that needs more starts over on a thread of its own.
const STEPS_ON_A_WORKER_MAX: usize = 2048;
const STEPS_PER_SEEK: usize = 6;
const BYTES_PER_STEP: usize = 256;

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
    steps_left: Cell<usize>,
}

impl<'s> Search<'s> {
    pub fn unbounded(
        node: &'static Node,
        reader: &'s Reader<'s>,
        kind: Kind,
        storage: &'s Storage,
    ) -> Self {
        let steps_left = Cell::new(usize::MAX);
        Self {
            node,
            reader,
            kind,
            storage,
            steps_left,
        }
    }

    pub fn on_a_worker(self) -> Self {
        self.steps_left.set(STEPS_ON_A_WORKER_MAX);
        self
    }

    fn spend(&self, steps: usize) -> Result<(), Halt> {
        let left = self.steps_left.get().checked_sub(steps);
        self.steps_left.set(left.ok_or(Halt::OutOfSteps)?);
        Ok(())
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
        let scan_shard = |scan: &Scan| {
            scan.each_index_entry(Field::Tag(tag), [interval; 2], &mut |clue, _| {
                visit(clue.value);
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
    shard: &'s dyn Read,
    shard_id: nudra_storage::ShardId,
    /// The size of the expression, which is the most that it can ask of one candidate.
    units: usize,
}

/// The values to look for in each [`Section`].
type Intervals<'e> = [Interval<'e>; 2];

impl<'s> Scan<'s> {
    fn entry_prefix(&self) -> Key {
        self.search.storage.prefix(self.search.kind.space())
    }

    pub fn load(&self, id_key: &[u8]) -> Result<(Entry<'s>, &'s str), Halt> {
        let key = self.entry_prefix().bytes(id_key);
        let stored = self
            .shard
            .get(&key)?
            .ok_or(DataError::Damaged("tag index"))?;
        let (entry, long_id) = Entry::decode(&self.search.node.data, &key, stored)?;
        let document_bytes = entry.document(self.search.kind)?.text().len();
        self.search.spend_on_read(document_bytes * self.units)?;
        Ok((entry, long_id))
    }

    fn offer(&self, id_key: &[u8], clue: Option<Clue>, visit: Visit) -> Result<(), Halt> {
        self.search.spend(self.units)?;
        let candidate = Candidate::new(self, id_key, clue);
        let outcome = visit(&candidate);
        candidate.finish().and(outcome)
    }

    fn each_match(&self, expression: &Expression, visit: Visit) -> Result<(), Halt> {
        let mut if_it_matches = |candidate: &Candidate| match expression.matches(candidate) {
            true => visit(candidate),
            false => Ok(()),
        };
        match expression {
            _ if !is_bounded(expression) => self.each_entry(&mut if_it_matches),
            Expression::Ids(ids) => ids.iter().try_for_each(|id| self.offer_id(id, visit)),
            Expression::Or(units) => units.iter().enumerate().try_for_each(|(index, unit)| {
                self.each_match(unit, &mut |candidate| match units[..index]
                    .iter()
                    .any(|earlier| earlier.matches(candidate))
                {
                    true => Ok(()),
                    false => visit(candidate),
                })
            }),
            _ => {
                let units = expression.conjuncts();
                let smallest = self.smallest(units)?;
                match narrowed(smallest, units) {
                    Some((field, intervals)) => {
                        self.each_with_value(field, intervals, &mut if_it_matches)
                    }
                    None => self.each_match(smallest, &mut if_it_matches),
                }
            }
        }
    }

    fn each_entry(&self, visit: Visit) -> Result<(), Halt> {
        let prefix = self.entry_prefix();
        self.search.spend(STEPS_PER_SEEK)?;
        scan_prefix(self.shard, &prefix, |key, _| {
            self.offer(&key[prefix.len()..], None, visit).map(|()| true)
        })
    }

    fn offer_id(&self, id: &str, visit: Visit) -> Result<(), Halt> {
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

    fn each_with_value(
        &self,
        field: Field,
        intervals: Intervals,
        visit: Visit,
    ) -> Result<(), Halt> {
        self.each_index_entry(field, intervals, &mut |clue, id_key| {
            let interval = intervals[clue.section as usize];
            self.offer(id_key, Some(clue), &mut |candidate| {
                // An entry with several values in the interval counts at the least of them.
                if let (Field::Tag(tag), Section::OneOfSeveral) = (field, clue.section)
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

    fn each_index_entry(
        &self,
        field: Field,
        intervals: Intervals,
        visit: &mut impl FnMut(Clue, &[u8]) -> Result<(), Halt>,
    ) -> Result<(), Halt> {
        for &section in Section::all_of(field) {
            let interval = intervals[section as usize];
            let prefix = section_prefix(self.search.kind, self.search.storage, field, section);
            let (from, to) = key_range(&prefix, interval);
            if from >= to {
                continue;
            }
            self.search.spend(STEPS_PER_SEEK)?;
            for item in self.shard.range(&from, &to) {
                let (key, long_value) = item?;
                self.search.spend(1 + long_value.len() / BYTES_PER_STEP)?;
                let mut rest = KeyParts(&key[prefix.len()..]);
                let value = rest
                    .text()
                    .map_or_else(|| String::from_utf8_lossy(long_value), Cow::Owned);
                if interval.contains(&value) {
                    visit(
                        Clue {
                            field,
                            section,
                            value: &value,
                        },
                        rest.0,
                    )?;
                }
            }
        }
        Ok(())
    }

    /// An operand of AND that turns up few candidates: at most four times the fewest.
    fn smallest<'e>(&self, units: &'e [Expression]) -> Result<&'e Expression, Halt> {
        let bounded = units.iter().filter(|unit| is_bounded(unit));
        let mut rivals = bounded.clone();
        if let (Some(only), None) = (rivals.next(), rivals.next()) {
            return Ok(only);
        }
        let mut cap = 4;
        loop {
            for unit in bounded.clone() {
                if self.size(unit, units, cap)? < cap {
                    return Ok(unit);
                }
            }
            cap *= 4;
        }
    }

    /// How many candidates a bounded expression turns up, counted as far as `cap`.
    fn size(
        &self,
        expression: &Expression,
        siblings: &[Expression],
        cap: usize,
    ) -> Result<usize, Halt> {
        if let Some((field, intervals)) = narrowed(expression, siblings) {
            let mut size = 0;
            let counted = self.each_index_entry(field, intervals, &mut |_, _| {
                size += 1;
                if size < cap {
                    Ok(())
                } else {
                    Err(Halt::Satisfied)
                }
            });
            return match counted {
                Ok(()) | Err(Halt::Satisfied) => Ok(size),
                Err(halt) => Err(halt),
            };
        }
        match expression {
            Expression::Ids(ids) => Ok(ids.len()),
            Expression::Or(units) => units.iter().map(|unit| self.size(unit, &[], cap)).sum(),
            _ => {
                let units = expression.conjuncts();
                let mut bounded = units.iter().filter(|unit| is_bounded(unit));
                bounded.try_fold(cap, |least, unit| {
                    Ok(least.min(self.size(unit, units, cap)?))
                })
            }
        }
    }
}

/// Whether ranges of the index and lists of ids hold all the matches.
fn is_bounded(expression: &Expression) -> bool {
    match expression {
        Expression::All | Expression::Not(_) => false,
        Expression::And(units) => units.iter().any(is_bounded),
        Expression::Or(units) => units.iter().all(is_bounded),
        _ => true,
    }
}

/// Where to look for a comparison that must hold together with `siblings`. An only value has to
/// satisfy them all; of several values, a different one may satisfy each.
fn narrowed<'e>(
    unit: &'e Expression,
    siblings: &'e [Expression],
) -> Option<(Field<'e>, Intervals<'e>)> {
    let (field, interval) = unit.comparison()?;
    let on_field = siblings
        .iter()
        .filter_map(Expression::comparison)
        .filter(|(other, _)| *other == field);
    let window = on_field.fold(interval, |window, (_, other)| window.intersection(other));
    Some((field, [window, interval]))
}
