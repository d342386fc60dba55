//! Search expressions (TS 29.598 §6.1.6.4.1): their syntax and their meaning.

use std::ops::Bound;

use crate::base::json::{self, Json};
use crate::base::settings::UdsfSettings;

/// How large an expression may be.
#[derive(Clone, Copy, Debug)]
pub struct FilterLimits {
    /// Expressions nested in each other.
    pub depth_max: usize,
    /// Conditions, comparisons and id lists in all.
    pub units_max: usize,
}

impl FilterLimits {
    pub fn of(settings: &UdsfSettings) -> Self {
        Self {
            depth_max: settings.udsf_max_filter_depth,
            units_max: settings.udsf_max_filter_units,
        }
    }
}

impl FilterLimits {
    /// Normalizes the text of a query parameter that holds expressions.
    pub(super) fn normalize(self, text: &str) -> Result<String, FilterError> {
        // A condition takes two levels, and a count expression wraps it in two more.
        let json_depth_max = self.depth_max.saturating_mul(2).saturating_add(4);
        json::normalize(text.as_bytes(), json_depth_max).map_err(|error| FilterError {
            pointer: String::new(),
            reason: error.to_string(),
        })
    }
}

/// Why a filter was refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}{}{pointer}", if pointer.is_empty() { "" } else { ", at " })]
pub struct FilterError {
    /// The JSON Pointer of the expression at fault.
    pub pointer: String,
    pub reason: String,
}

impl FilterError {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self {
            pointer: String::new(),
            reason: reason.into(),
        }
    }

    pub(super) fn within(mut self, parent: &str) -> Self {
        self.pointer = format!("/{parent}{}", self.pointer);
        self
    }
}

/// What a comparison looks at, and so what the index holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field<'a> {
    Tag(&'a str),
    SchemaId,
    /// Holds the empty string once a timer has expired.
    Expired,
}

/// An interval of strings, ordered by code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval<'a> {
    pub lower: Bound<&'a str>,
    pub upper: Bound<&'a str>,
}

impl<'a> Interval<'a> {
    pub const ALL: Self = Self {
        lower: Bound::Unbounded,
        upper: Bound::Unbounded,
    };

    pub fn only(value: &'a str) -> Self {
        Self {
            lower: Bound::Included(value),
            upper: Bound::Included(value),
        }
    }

    pub fn is_point(self) -> bool {
        matches!(self.lower, Bound::Included(_)) && self.lower == self.upper
    }

    pub fn contains(self, value: &str) -> bool {
        std::ops::RangeBounds::<str>::contains(&(self.lower, self.upper), value)
    }

    /// All other strings, if they are an interval too.
    pub fn complement(self) -> Option<Self> {
        let flipped = |bound| match bound {
            Bound::Included(value) => Bound::Excluded(value),
            Bound::Excluded(value) => Bound::Included(value),
            Bound::Unbounded => Bound::Unbounded,
        };
        ((self.lower == Bound::Unbounded) != (self.upper == Bound::Unbounded)).then(|| Self {
            lower: flipped(self.upper),
            upper: flipped(self.lower),
        })
    }

    pub fn intersection(self, other: Self) -> Self {
        let tighter = |ours: Bound<&'a str>, theirs, their_side: Self| match ours {
            Bound::Included(value) | Bound::Excluded(value) if their_side.contains(value) => ours,
            _ if theirs == Bound::Unbounded => ours,
            _ => theirs,
        };
        let lower = other.lower;
        let upper = other.upper;
        Self {
            lower: tighter(self.lower, lower, Self { lower, ..Self::ALL }),
            upper: tighter(self.upper, upper, Self { upper, ..Self::ALL }),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Eq,
    Gt,
    Gte,
    Lt,
    Lte,
}

/// A record or timer, as an expression sees it.
pub trait Subject {
    fn id(&self) -> &str;
    fn has_value(&self, field: Field, interval: Interval) -> bool;
}

/// A parsed search expression.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter(pub(in crate::functions::nudsf) Expression);

impl Filter {
    /// Reads the decoded text of a `filter` query parameter.
    pub fn parse(text: &str, limits: FilterLimits) -> Result<Self, FilterError> {
        let text = limits.normalize(text)?;
        Reader::new(limits).read(Json::new(&text), 1).map(Self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expression {
    All,
    /// Sorted and distinct.
    Ids(Vec<String>),
    Compare {
        tag: String,
        operator: Operator,
        value: String,
    },
    Schema(String),
    Expired,
    And(Vec<Expression>),
    Or(Vec<Expression>),
    Not(Box<Expression>),
}

impl Expression {
    /// True where `tag` has any value.
    pub fn present(tag: &str) -> Self {
        Self::Compare {
            tag: tag.into(),
            operator: Operator::Gte,
            value: String::new(),
        }
    }

    /// The negation is pushed inward, where two of them cancel and leave something to look up.
    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            Self::And(units) => Self::Or(units.into_iter().map(Self::negated).collect()),
            Self::Or(units) => Self::all_of(units.into_iter().map(Self::negated)),
            other => Self::Not(Box::new(other)),
        }
    }

    /// The conjunction of `units`, flattened.
    pub fn all_of(units: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for unit in units {
            match unit {
                Self::And(inner) => flat.extend(inner),
                Self::All => {}
                other => flat.push(other),
            }
        }
        match flat.len() {
            0 | 1 => flat.pop().unwrap_or(Self::All),
            _ => Self::And(flat),
        }
    }

    /// The expressions that must all hold for this one to.
    pub fn conjuncts(&self) -> &[Self] {
        match self {
            Self::And(units) => units,
            other => std::slice::from_ref(other),
        }
    }

    /// What this compares, if one interval of the index answers it.
    pub fn comparison(&self) -> Option<(Field<'_>, Interval<'_>)> {
        use Bound::{Excluded, Included, Unbounded};
        match self {
            Self::Compare {
                tag,
                operator,
                value,
            } => {
                let value = value.as_str();
                let (lower, upper) = match operator {
                    Operator::Eq => (Included(value), Included(value)),
                    Operator::Gt => (Excluded(value), Unbounded),
                    Operator::Gte => (Included(value), Unbounded),
                    Operator::Lt => (Unbounded, Excluded(value)),
                    Operator::Lte => (Unbounded, Included(value)),
                };
                Some((Field::Tag(tag), Interval { lower, upper }))
            }
            Self::Schema(id) => Some((Field::SchemaId, Interval::only(id))),
            Self::Expired => Some((Field::Expired, Interval::only(""))),
            _ => None,
        }
    }

    /// The tag of a negated range, and the interval in which all its values must then lie.
    pub fn negated_range(&self) -> Option<(&str, Interval<'_>)> {
        match self {
            Self::Not(inner) => match inner.comparison()? {
                (Field::Tag(tag), interval) => Some((tag, interval.complement()?)),
                _ => None,
            },
            _ => None,
        }
    }

    /// The schema that every match has.
    pub fn schema_id(&self) -> Option<&str> {
        self.conjuncts().iter().find_map(|unit| match unit {
            Self::Schema(id) => Some(id.as_str()),
            _ => None,
        })
    }

    /// The tag of the first GT, GTE, LT or LTE that every match satisfies.
    pub fn range_tag(&self) -> Option<&str> {
        self.conjuncts().iter().find_map(|unit| match unit {
            Self::Compare { tag, operator, .. } if *operator != Operator::Eq => Some(tag.as_str()),
            _ => None,
        })
    }

    /// Calls `visit` on this expression and on all within it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        match self {
            Self::And(units) | Self::Or(units) => units.iter().for_each(|unit| unit.walk(visit)),
            Self::Not(unit) => unit.walk(visit),
            _ => {}
        }
    }

    pub fn matches(&self, subject: &impl Subject) -> bool {
        match self {
            Self::All => true,
            Self::Ids(ids) => lists(ids, subject.id()),
            Self::And(units) => units.iter().all(|unit| unit.matches(subject)),
            Self::Or(units) => units.iter().any(|unit| unit.matches(subject)),
            Self::Not(unit) => !unit.matches(subject),
            Self::Compare { .. } | Self::Schema(_) | Self::Expired => self
                .comparison()
                .is_some_and(|(field, interval)| subject.has_value(field, interval)),
        }
    }
}

/// Whether the sorted `ids` hold `id`.
fn lists(ids: &[String], id: &str) -> bool {
    ids.binary_search_by(|listed| listed.as_str().cmp(id))
        .is_ok()
}

/// Reads expressions that share one limit on their units.
pub(super) struct Reader {
    limits: FilterLimits,
    units: usize,
}

impl Reader {
    pub fn new(limits: FilterLimits) -> Self {
        Self { limits, units: 0 }
    }

    pub fn count_unit(&mut self) -> Result<(), FilterError> {
        self.units += 1;
        let units_max = self.limits.units_max;
        if self.units > units_max {
            let reason = format!("more expressions than the limit of {units_max}");
            return Err(FilterError::new(reason));
        }
        Ok(())
    }

    pub fn read(&mut self, json: Json, depth: usize) -> Result<Expression, FilterError> {
        self.count_unit()?;
        if depth > self.limits.depth_max {
            let reason = format!("nested deeper than the limit of {}", self.limits.depth_max);
            return Err(FilterError::new(reason));
        }
        match (json.get("cond"), json.get("op"), json.get("recordIdList")) {
            (Some(_), None, None) => self.read_condition(json, depth),
            (None, Some(_), None) => read_comparison(json),
            (None, None, Some(list)) => read_ids(list),
            _ => Err(FilterError::new(
                "a search expression is an object with exactly one of cond, op and recordIdList",
            )),
        }
    }

    fn read_condition(&mut self, json: Json, depth: usize) -> Result<Expression, FilterError> {
        let mut units = Vec::new();
        for (index, unit) in json.items_at("units").enumerate() {
            let unit = self.read(unit, depth + 1);
            units.push(unit.map_err(|error| error.within(&format!("units/{index}")))?);
        }
        let condition = match (string(json, "cond")?.as_str(), units.len()) {
            ("AND" | "OR" | "NOT", 0) => {
                return Err(FilterError::new("units must be an array that is not empty"));
            }
            ("AND", _) | ("OR", 1) => Expression::all_of(units),
            ("OR", _) => Expression::Or(units),
            ("NOT", 1) => units.remove(0).negated(),
            ("NOT", _) => return Err(FilterError::new("NOT takes exactly one unit")),
            _ => return Err(FilterError::new("cond must be AND, OR or NOT")),
        };
        if json.get("schemaId").is_none() {
            return Ok(condition);
        }
        let schema = Expression::Schema(string(json, "schemaId")?);
        Ok(Expression::all_of([condition, schema]))
    }
}

fn read_comparison(json: Json) -> Result<Expression, FilterError> {
    let op = string(json, "op")?;
    let tag = string(json, "tag")?;
    let value = string(json, "value")?;
    let operator = match op.as_str() {
        // Table 6.1.3.2.3.2-1.
        "GTE" if tag.is_empty() => return Ok(Expression::All),
        "EQ" | "NEQ" => Operator::Eq,
        "GT" => Operator::Gt,
        "GTE" => Operator::Gte,
        "LT" => Operator::Lt,
        "LTE" => Operator::Lte,
        _ => return Err(FilterError::new("op must be EQ, NEQ, GT, GTE, LT or LTE")),
    };
    let comparison = Expression::Compare {
        tag,
        operator,
        value,
    };
    Ok(if op == "NEQ" {
        comparison.negated()
    } else {
        comparison
    })
}

fn read_ids(list: Json) -> Result<Expression, FilterError> {
    let mut ids: Vec<String> = list
        .items()
        .map(|id| id.as_str().map(String::from))
        .collect::<Option<_>>()
        .filter(|ids: &Vec<_>| !ids.is_empty())
        .ok_or_else(|| FilterError::new("recordIdList must be an array of one string or more"))?;
    ids.sort_unstable();
    ids.dedup();
    Ok(Expression::Ids(ids))
}

pub(super) fn string(json: Json, name: &str) -> Result<String, FilterError> {
    json.str_at(name)
        .map(String::from)
        .ok_or_else(|| FilterError::new(format!("{name} is missing or not a string")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intersection_holds_what_both_intervals_hold() {
        let bounds = ["b", "d"]
            .into_iter()
            .flat_map(|value| [Bound::Included(value), Bound::Excluded(value)])
            .chain([Bound::Unbounded]);
        let intervals: Vec<_> = bounds
            .clone()
            .flat_map(|lower| bounds.clone().map(move |upper| Interval { lower, upper }))
            .collect();
        for one in &intervals {
            for other in &intervals {
                for value in ["a", "b", "c", "d", "e"] {
                    assert_eq!(
                        one.intersection(*other).contains(value),
                        one.contains(value) && other.contains(value),
                        "{value} in {one:?} and {other:?}"
                    );
                }
            }
        }
    }
}
