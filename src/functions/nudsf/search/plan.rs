//! Finds each match of an expression on one shard exactly once, without holding sets of ids.
//!
//! A comparison is a range of the index, and a negation starts from a [summary](super::summary).
//! AND follows its smallest operand and tests the rest on what that turns up; OR follows each
//! operand and skips what an earlier one matched. Only what has many matches anyway, and a negated
//! list of ids, reads the whole shard.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use super::candidate::Candidate;
use super::expression::{Expression, Field, Interval};
use super::scan::{Halt, Lookup, Scan, Visit};
use super::summary::EXCEPTIONS_MAX;
use crate::base::data::Key;
use crate::functions::nudsf::index::{Section, key_range};

/// A range that turns up no more entries with several values than this needs no summary.
const UNSUMMARIZED_ENTRIES_MAX: usize = 64;

/// Where to find all that satisfies one operand of AND together with the others.
enum Source<'e> {
    Listed(&'e [String]),
    Either(&'e [Expression]),
    /// The entries with these ids, and those that the index turns up. No entry is in both.
    Indexed(Option<Arc<BTreeSet<Key>>>, Option<Lookup<'e>>),
}

impl Scan<'_> {
    pub fn each_match(&self, expression: &Expression, visit: Visit) -> Result<(), Halt> {
        let mut if_it_matches = |candidate: &Candidate| match expression.matches(candidate) {
            true => visit(candidate),
            false => Ok(()),
        };
        let units = expression.conjuncts();
        match self.smallest(units)? {
            None => self.each_entry(&mut if_it_matches),
            Some(source @ (Source::Listed(_) | Source::Either(_))) if units.len() == 1 => {
                self.each_candidate(source, visit)
            }
            Some(source) => self.each_candidate(source, &mut if_it_matches),
        }
    }

    fn each_candidate(&self, source: Source, visit: Visit) -> Result<(), Halt> {
        match source {
            Source::Listed(ids) => ids.iter().try_for_each(|id| self.offer_id(id, visit)),
            Source::Either(units) => units.iter().enumerate().try_for_each(|(index, unit)| {
                self.each_match(unit, &mut |candidate| match units[..index]
                    .iter()
                    .any(|earlier| earlier.matches(candidate))
                {
                    true => Ok(()),
                    false => visit(candidate),
                })
            }),
            Source::Indexed(ids, lookup) => {
                for id_key in ids.iter().flat_map(|ids| ids.iter()) {
                    self.offer(id_key, None, visit)?;
                }
                lookup.map_or(Ok(()), |lookup| self.each_with_value(&lookup, visit))
            }
        }
    }

    /// An operand of AND that turns up few candidates: at most four times the fewest.
    fn smallest<'e>(&self, units: &'e [Expression]) -> Result<Option<Source<'e>>, Halt> {
        let has_indexed = units.iter().any(is_indexed);
        if let [only] = units
            && (has_indexed || !matches!(only, Expression::Or(_)))
        {
            return self.source(only, units, true, 0);
        }
        let mut cap = 4;
        loop {
            // A summary costs a pass over the shard, which a small operand makes needless.
            let may_summarize = !has_indexed || cap > EXCEPTIONS_MAX;
            let mut has_source = false;
            for unit in units {
                if let Some(source) = self.source(unit, units, may_summarize, cap)?
                    && let Some(size) = self.size(&source, may_summarize, cap)?
                {
                    if size < cap {
                        return Ok(Some(source));
                    }
                    has_source = true;
                }
            }
            if !has_source {
                return Ok(None);
            }
            cap *= 4;
        }
    }

    /// `None` if only the whole shard holds all that satisfies `unit`. `cap` says how many
    /// candidates the other operands are known to turn up.
    fn source<'e>(
        &self,
        unit: &'e Expression,
        siblings: &'e [Expression],
        may_summarize: bool,
        cap: usize,
    ) -> Result<Option<Source<'e>>, Halt> {
        if let Some((field, interval)) = unit.comparison() {
            let mut lookup = narrowed(field, interval, siblings);
            self.skip_zones(&mut lookup, cap)?;
            return Ok(Some(Source::Indexed(None, Some(lookup))));
        }
        if let Some((tag, interval)) = unit.negated_range() {
            let lookup = narrowed(Field::Tag(tag), interval, siblings);
            let lacking = self.exceptions(Expression::present(tag), may_summarize)?;
            return Ok(lacking.map(|ids| Source::Indexed(Some(ids), Some(lookup))));
        }
        Ok(match unit {
            Expression::Ids(ids) => Some(Source::Listed(ids)),
            Expression::Or(units) => Some(Source::Either(units)),
            Expression::Not(inner) if inner.comparison().is_some() => {
                let exceptions = self.exceptions((**inner).clone(), may_summarize)?;
                exceptions.map(|ids| Source::Indexed(Some(ids), None))
            }
            _ => None,
        })
    }

    /// Of several values, one may satisfy an upper bound and another a lower one. A look-up by the
    /// upper bound can still skip the entries whose values all lie below the lower.
    fn skip_zones(&self, lookup: &mut Lookup, cap: usize) -> Result<(), Halt> {
        let [window, several] = lookup.intervals;
        if let Field::Tag(tag) = lookup.field
            && several.lower == Bound::Unbounded
            && window.lower != Bound::Unbounded
            && cap > UNSUMMARIZED_ENTRIES_MAX
        {
            let prefix = self.section_prefix(lookup.field, Section::OneOfSeveral);
            let (from, to) = key_range(&prefix, several);
            self.search.spend(UNSUMMARIZED_ENTRIES_MAX)?;
            if self
                .shard
                .range(&from, &to)
                .nth(UNSUMMARIZED_ENTRIES_MAX)
                .is_some()
            {
                lookup.zones = self.zones_reaching(tag, window.lower, &to, true)?;
            }
        }
        Ok(())
    }

    /// How many candidates a source turns up, counted as far as `cap`. `None` stands for all.
    fn size(
        &self,
        source: &Source,
        may_summarize: bool,
        cap: usize,
    ) -> Result<Option<usize>, Halt> {
        match source {
            Source::Listed(ids) => Ok(Some(ids.len())),
            Source::Either(alternatives) => {
                let mut sum = 0;
                for units in alternatives.iter().map(Expression::conjuncts) {
                    let mut sizes = Vec::new();
                    for unit in units {
                        if let Some(source) = self.source(unit, units, may_summarize, cap)? {
                            sizes.extend(self.size(&source, may_summarize, cap)?);
                        }
                    }
                    match sizes.into_iter().min() {
                        Some(least) => sum += least,
                        None => return Ok(None),
                    }
                }
                Ok(Some(sum))
            }
            Source::Indexed(ids, lookup) => {
                let mut size = ids.as_ref().map_or(0, |ids| ids.len());
                let counted = lookup.as_ref().map_or(Ok(()), |lookup| {
                    self.each_index_entry(lookup, &mut |_, _| {
                        size += 1;
                        if size < cap {
                            Ok(())
                        } else {
                            Err(Halt::Satisfied)
                        }
                    })
                });
                match counted {
                    Ok(()) | Err(Halt::Satisfied) => Ok(Some(size)),
                    Err(halt) => Err(halt),
                }
            }
        }
    }
}

/// Whether ranges of the index and lists of ids hold all the matches.
fn is_indexed(expression: &Expression) -> bool {
    match expression {
        Expression::All | Expression::Not(_) => false,
        Expression::And(units) => units.iter().any(is_indexed),
        Expression::Or(units) => units.iter().all(is_indexed),
        _ => true,
    }
}

/// Where to look for a value within `interval`, given that `siblings` must hold too. Every value
/// has to satisfy the negated ranges. An only value has to satisfy the comparisons as well; of
/// several values, a different one may satisfy each.
fn narrowed<'e>(
    field: Field<'e>,
    interval: Interval<'e>,
    siblings: &'e [Expression],
) -> Lookup<'e> {
    let negated = siblings.iter().filter_map(Expression::negated_range);
    let several = negated
        .filter(|(tag, _)| Field::Tag(tag) == field)
        .fold(interval, |window, (_, other)| window.intersection(other));
    let compared = siblings.iter().filter_map(Expression::comparison);
    let only = compared
        .filter(|(other, _)| *other == field)
        .fold(several, |window, (_, other)| window.intersection(other));
    Lookup {
        field,
        intervals: [only, several],
        zones: None,
    }
}
