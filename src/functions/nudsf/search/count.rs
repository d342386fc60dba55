//! AdvancedCounting (TS 29.598 §6.1.6.2.19, Annex B.2).

use std::ops::Bound;

use super::answer_too_large;
use super::expression::{Expression, FilterError, FilterLimits, Interval, Reader, string};
use super::scan::{Halt, Search};
use super::tally::Tally;
use crate::base::json::{Array, Json, Object};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Measure {
    Records,
    Total(String),
    Unique(String),
    Aggregate(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Count {
    name: String,
    measure: Measure,
    pub filter: Expression,
}

/// A parsed `tag-count-filter`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts(pub(super) Vec<Count>);

impl Counts {
    /// Reads a map of named count expressions. A lone expression is named by its `countType`.
    pub fn parse(text: &str, limits: FilterLimits) -> Result<Self, FilterError> {
        let text = limits.normalize(text)?;
        let json = Json::new(&text);
        let mut reader = Reader::new(limits);
        if let Some(count_type) = json.str_at("countType") {
            return Ok(Self(vec![Count::read(&mut reader, &count_type, json)?]));
        }
        let counts = json.members().map(|(name, count)| {
            Count::read(&mut reader, &name, count).map_err(|error| error.within(&name))
        });
        let counts = counts.collect::<Result<Vec<_>, _>>()?;
        if counts.is_empty() {
            return Err(FilterError::new(
                "expected a map of one count expression or more",
            ));
        }
        Ok(Self(counts))
    }

    /// The `tagCountResult`.
    pub(super) fn evaluate(&self, search: &Search) -> Result<String, Halt> {
        let mut room_bytes = search.node.settings.limits.max_answer_bytes;
        let mut results = Object::new();
        for count in &self.0 {
            let result = count.evaluate(search)?;
            let rest = room_bytes.checked_sub(result.len());
            room_bytes = rest.ok_or_else(|| answer_too_large(search.node, "tag-count-filter"))?;
            results.raw(&count.name, &result);
        }
        Ok(results.finish())
    }
}

impl Count {
    fn read(reader: &mut Reader, name: &str, json: Json) -> Result<Self, FilterError> {
        reader.count_unit()?;
        let given = |member| json.get(member).filter(|value| !value.is_null());
        let measure = match string(json, "countType")?.as_str() {
            "TOTAL_COUNT" if given("tag").is_none() => Measure::Records,
            "TOTAL_COUNT" => Measure::Total(string(json, "tag")?),
            "UNIQUE_COUNT" => Measure::Unique(string(json, "tag")?),
            "AGGREGATE_COUNT" => Measure::Aggregate(string(json, "tag")?),
            _ => {
                let reason = "countType must be TOTAL_COUNT, UNIQUE_COUNT or AGGREGATE_COUNT";
                return Err(FilterError::new(reason));
            }
        };
        let filter = match given("filter") {
            Some(filter) => reader
                .read(filter, 1)
                .map_err(|error| error.within("filter"))?,
            None => Expression::All,
        };
        let name = name.into();
        Ok(Self {
            name,
            measure,
            filter,
        })
    }

    pub fn tag(&self) -> Option<&str> {
        match &self.measure {
            Measure::Records => None,
            Measure::Total(tag) | Measure::Unique(tag) | Measure::Aggregate(tag) => Some(tag),
        }
    }

    /// The `TagCount`.
    fn evaluate(&self, search: &Search) -> Result<String, Halt> {
        let mut values = Array::new();
        let count = match &self.measure {
            Measure::Records => search.count(&self.filter)?,
            Measure::Total(tag) => search.total_count(tag, &self.filter)?,
            Measure::Unique(tag) => search.unique_count(tag, &self.filter)?,
            Measure::Aggregate(tag) => {
                let (counts, cutoff) = search.tally(tag, &self.filter, "")?.finish();
                if cutoff.is_some() {
                    return Err(answer_too_large(search.node, "tag-count-filter").into());
                }
                let mut sum = 0;
                for (value, count) in counts {
                    let mut item = Object::new();
                    item.string("value", &value)
                        .raw("count", &count.to_string());
                    values.raw(&item.finish());
                    sum += count;
                }
                sum
            }
        };
        let mut result = Object::new();
        if let Some(tag) = self.tag() {
            result.string("tag", tag);
        }
        result.raw("count", &count.to_string());
        if !values.is_empty() {
            result.raw("valueCount", &values.finish());
        }
        Ok(result.finish())
    }
}

impl Search<'_> {
    pub fn count(&self, filter: &Expression) -> Result<u64, Halt> {
        let mut count = 0;
        self.each_match(filter, &mut |_| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    pub fn total_count(&self, tag: &str, filter: &Expression) -> Result<u64, Halt> {
        let mut count = 0;
        self.values_from(tag, filter, "", &mut |_| count += 1)?;
        Ok(count)
    }

    /// Takes as many passes as the distinct values need to fit into memory.
    pub fn unique_count(&self, tag: &str, filter: &Expression) -> Result<u64, Halt> {
        let mut count = 0;
        let mut next = Some(String::new());
        while let Some(least) = next {
            let (values, cutoff) = self.tally(tag, filter, &least)?.finish();
            count += values.len() as u64;
            next = cutoff;
        }
        Ok(count)
    }

    fn tally(&self, tag: &str, filter: &Expression, least: &str) -> Result<Tally<String>, Halt> {
        let mut tally = Tally::new(usize::MAX, self.node.settings.limits.max_answer_bytes);
        self.values_from(tag, filter, least, &mut |value| {
            tally.add(value.into(), value.len())
        })?;
        Ok(tally)
    }

    /// Visits the values of `tag`, from `least` on, in all that matches `filter`.
    fn values_from(
        &self,
        tag: &str,
        filter: &Expression,
        least: &str,
        visit: &mut dyn FnMut(&str),
    ) -> Result<(), Halt> {
        let interval = Interval {
            lower: Bound::Included(least),
            ..Interval::ALL
        };
        if *filter == Expression::All {
            return self.each_value(tag, interval, visit);
        }
        self.each_match(filter, &mut |candidate| {
            let values = candidate.values(tag);
            values
                .iter()
                .filter(|value| interval.contains(value))
                .for_each(|value| visit(value));
            Ok(())
        })
    }
}
