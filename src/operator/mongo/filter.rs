//! Which documents a command means: equality, `$and`, `$or`, `$exists` and `$gt`.

use std::cmp::Ordering;

use super::error::{Code, Error, Result};
use crate::base::json::Json;
use crate::operator::open5gs::DOCUMENT_BYTES_MAX;
use crate::operator::open5gs::extended::{self, is_document, tag};

/// A path is dotted, and a value is Extended JSON.
#[derive(Clone, Debug)]
pub enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Equals(String, String),
    Above(String, String),
    Exists(String, bool),
}

/// The keys of the documents that may match, or `None` if no index tells.
pub type Candidates = Result<Option<Vec<String>>>;

impl Filter {
    pub fn parse(filter: Option<Json<'_>>) -> Result<Self> {
        let filter = filter.unwrap_or(Json::new("{}"));
        if !is_document(filter) {
            return Err(Code::TypeMismatch.because("a filter must be a document"));
        }
        if filter.text().len() > DOCUMENT_BYTES_MAX {
            return Err(Error::too_large());
        }
        let mut conditions = Vec::new();
        for (name, value) in filter.members() {
            match &*name {
                "$and" => conditions.push(Self::All(Self::list(&name, value)?)),
                "$or" => conditions.push(Self::Any(Self::list(&name, value)?)),
                _ if name.starts_with('$') => return Err(unknown_operator(&name)),
                _ => Self::conditions(&name, value, &mut conditions)?,
            }
        }
        Ok(match conditions.len() {
            1 => conditions.remove(0),
            _ => Self::All(conditions),
        })
    }

    fn list(operator: &str, filters: Json<'_>) -> Result<Vec<Self>> {
        if filters.items().next().is_none() {
            return Err(Code::BadValue.because(format!("{operator} needs an array of filters")));
        }
        let filters = filters.items().map(|filter| Self::parse(Some(filter)));
        filters.collect()
    }

    fn conditions(path: &str, value: Json<'_>, conditions: &mut Vec<Self>) -> Result<()> {
        match tag(value) {
            Some(("$regularExpression", _)) => return Err(unknown_operator("$regex")),
            Some(_) if is_document(value) => {}
            _ => {
                conditions.push(Self::Equals(path.into(), value.text().into()));
                return Ok(());
            }
        }
        for (operator, operand) in value.members() {
            conditions.push(match &*operator {
                "$exists" => Self::Exists(path.into(), is_true(operand)),
                "$gt" if compare(operand, operand).is_some() => {
                    Self::Above(path.into(), operand.text().into())
                }
                "$gt" => return Err(Code::BadValue.unsupported("$gt with a value of this type")),
                _ => return Err(unknown_operator(&operator)),
            });
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::All(conditions) if conditions.is_empty())
    }

    pub fn matches(&self, document: Json<'_>) -> bool {
        let exists = |path| any_at(document, path, &|_| true);
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.matches(document)),
            Self::Any(filters) => filters.iter().any(|filter| filter.matches(document)),
            Self::Exists(path, wanted) => exists(path) == *wanted,
            Self::Equals(path, wanted) if wanted == "null" && !exists(path) => true,
            Self::Equals(path, wanted) => any_at(document, path, &|value| {
                value.text() == wanted || compare(value, Json::new(wanted)) == Some(Ordering::Equal)
            }),
            Self::Above(path, bound) => any_at(document, path, &|value| {
                compare(value, Json::new(bound)) == Some(Ordering::Greater)
            }),
        }
    }

    /// The paths and values that every match has. An upsert begins with them.
    pub fn equalities(&self) -> Vec<(&str, Json<'_>)> {
        match self {
            Self::All(filters) => filters.iter().flat_map(Self::equalities).collect(),
            Self::Any(filters) if filters.len() == 1 => filters[0].equalities(),
            Self::Equals(path, value) => vec![(path, Json::new(value))],
            _ => Vec::new(),
        }
    }

    /// `index` gives the candidates for one equality.
    pub fn candidates(&self, index: &impl Fn(&str, Json<'_>) -> Candidates) -> Candidates {
        match self {
            Self::Equals(path, value) => index(path, Json::new(value)),
            Self::All(filters) => (filters.iter())
                .find_map(|filter| filter.candidates(index).transpose())
                .transpose(),
            Self::Any(filters) => {
                let each = filters.iter().map(|filter| filter.candidates(index));
                let each: Option<Vec<_>> = each.collect::<Result<_>>()?;
                Ok(each.map(|keys| keys.concat()))
            }
            _ => Ok(None),
        }
    }
}

fn unknown_operator(name: &str) -> Error {
    Code::BadValue.unsupported(format_args!("the query operator {name}"))
}

/// MongoDB takes any value for a flag.
pub fn is_true(value: Json<'_>) -> bool {
    !matches!(value.text(), "false" | "null") && extended::number(value) != Some(0.0)
}

/// Numbers of any type, dates and strings each have an order among themselves.
fn compare(a: Json<'_>, b: Json<'_>) -> Option<Ordering> {
    use extended::{date, integer, number};
    (a.as_str().zip(b.as_str()).map(|(a, b)| a.cmp(&b)))
        .or_else(|| Some(integer(a)?.cmp(&integer(b)?)))
        .or_else(|| number(a)?.partial_cmp(&number(b)?))
        .or_else(|| Some(date(a)?.cmp(&date(b)?)))
}

/// A path leads through each item of an array, and at its end an array also stands for its items.
fn any_at(value: Json<'_>, path: &str, test: &dyn Fn(Json<'_>) -> bool) -> bool {
    let (name, rest) = path.split_once('.').unzip();
    let name = name.unwrap_or(path);
    let descend = |inner: Json<'_>| match rest {
        Some(rest) => any_at(inner, rest, test),
        None => test(inner) || inner.items().any(test),
    };
    if !value.is_array() {
        return value.get(name).is_some_and(descend);
    }
    let indexed = name.parse().ok().and_then(|at| value.items().nth(at));
    indexed.is_some_and(descend) || value.items().filter_map(|item| item.get(name)).any(descend)
}
