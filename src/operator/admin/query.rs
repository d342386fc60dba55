//! The query of an admin request.

use std::ops::RangeInclusive;

use crate::base::contract::Cause;
use crate::base::message::Problem;
use crate::base::message::uri::decode_segment;

pub struct Query(Vec<(String, String)>);

impl Query {
    /// Refuses a name that is not `known`: a misspelt `dry-run` must not import.
    pub fn parse(text: &str, known: &[&str]) -> Result<Self, Problem> {
        let pair = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, "true"));
            match known.contains(&name) {
                true => Ok((name.to_owned(), decode_segment(value).into_owned())),
                false => Err(invalid(name, "is not a parameter of this request")),
            }
        };
        text.split('&')
            .filter(|pair| !pair.is_empty())
            .map(pair)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let given = self
            .0
            .iter()
            .filter(move |(found, value)| found == name && !value.is_empty());
        given.map(|(_, value)| &value[..])
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).last()
    }

    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        self.get(name).map_or(Ok(false), |text| {
            text.parse()
                .map_err(|_| invalid(name, "must be true or false"))
        })
    }

    pub fn number(&self, name: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, Problem> {
        let parse = |text: &str| {
            let number = text.parse().ok().filter(|number| range.contains(number));
            number.ok_or_else(|| {
                invalid(
                    name,
                    &format!("must be from {} to {}", range.start(), range.end()),
                )
            })
        };
        self.get(name).map(parse).transpose()
    }
}

pub fn invalid(name: &str, reason: &str) -> Problem {
    Problem::invalid(Cause::InvalidQueryParam, &format!("query {name}"), reason)
}
