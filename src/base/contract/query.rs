//! Query parameters, decoded, typed and checked.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::schema::Kind;
use super::text_value::{self, percent_decode};
use super::{Cause, Invalid, Operation, Parameter};
use crate::base::json::Json;

/// The parameters that a request has and its operation knows, each as normalized JSON.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    values: String,
    places: SmallVec<[(&'static str, Range<u32>); 2]>,
}

impl Query {
    #[inline]
    pub fn get(&self, name: &str) -> Option<Json<'_>> {
        let (_, place) = self.places.iter().find(|(present, _)| *present == name)?;
        Some(Json::new(
            &self.values[place.start as usize..place.end as usize],
        ))
    }

    /// A parameter that is a string.
    #[inline]
    pub fn text(&self, name: &str) -> Option<Cow<'_, str>> {
        self.get(name)?.as_str()
    }

    /// Whether a boolean is `true`, or a parameter that has no value is present.
    pub fn flag(&self, name: &str) -> bool {
        self.get(name)
            .is_some_and(|value| matches!(value.text(), "true" | "null"))
    }

    /// The strings of a list, or the one string; none if the parameter is absent.
    pub fn texts(&self, name: &str) -> Vec<Cow<'_, str>> {
        let mut texts = Vec::new();
        match self.get(name) {
            Some(list) if list.is_array() => texts.extend(list.items().filter_map(Json::as_str)),
            other => texts.extend(other.and_then(Json::as_str)),
        }
        texts
    }

    /// The names of the parameters that are present.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.places.iter().map(|&(name, _)| name)
    }

    /// A hash of the values.
    pub fn digest(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.values.as_bytes())
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }
}

/// The `name=value` pairs of a query, with the values still percent-encoded.
type Pairs<'q> = SmallVec<[(Cow<'q, str>, &'q str); 8]>;

impl Operation {
    /// Reads what follows the `?`. Unknown parameters are ignored, and an empty value counts as
    /// none. A list may come with commas, with repeated keys, or as JSON.
    #[inline]
    pub fn parse_query(&self, query: &str, max_depth: usize) -> Result<Query, Invalid> {
        if query.is_empty() && self.query.iter().all(|parameter| !parameter.required) {
            return Ok(Query::default());
        }
        self.read_parameters(query, max_depth)
    }

    pub fn has_parameter(&self, name: &str) -> bool {
        self.query.iter().any(|parameter| {
            let mut members = parameter.schema.member_names().into_iter();
            parameter.name == name || parameter.exploded && members.any(|member| member == name)
        })
    }

    fn read_parameters(&self, query: &str, max_depth: usize) -> Result<Query, Invalid> {
        let mut parsed = Query::default();
        let pairs: Pairs = pairs_of(query)
            .filter_map(|(name, value)| Some((percent_decode(name)?, value)))
            .collect();
        parsed.values.reserve(2 * query.len());
        for parameter in &self.query {
            let start = parsed.values.len();
            let param = || format!("query {}", parameter.name);
            match parameter.read(&mut parsed.values, &pairs, max_depth) {
                Err(_) if parameter.lenient => parsed.values.truncate(start),
                Err(invalid) if parameter.required => {
                    return Err(invalid.within(Cause::MandatoryQueryParamIncorrect, param()));
                }
                Err(invalid) => {
                    return Err(invalid.within(Cause::OptionalQueryParamIncorrect, param()));
                }
                Ok(()) if parsed.values.len() > start => {
                    parsed
                        .places
                        .push((parameter.name, start as u32..parsed.values.len() as u32));
                }
                Ok(()) if parameter.required => {
                    let reason = "is missing".into();
                    return Err(Invalid::param(
                        Cause::MandatoryQueryParamMissing,
                        param(),
                        reason,
                    ));
                }
                Ok(()) => {}
            }
        }
        Ok(parsed)
    }
}

impl Parameter {
    /// Appends this parameter's value to `out`, if it has one.
    fn read(&self, out: &mut String, pairs: &Pairs, max_depth: usize) -> Result<(), Invalid> {
        let mut values = values_of(pairs, self.name).peekable();
        if values.peek().is_none() {
            return if self.exploded {
                self.read_members(out, pairs, max_depth)
            } else {
                Ok(())
            };
        }
        let kind = self.schema.kind();
        let mut values = values.filter(|value| !value.is_empty() || kind == Some(Kind::Null));
        let start = out.len();
        if let (Some(Kind::Array), Some(item)) = (kind, self.schema.element()) {
            out.push('[');
            for value in values {
                text_value::write_items(out, item, &decode(value)?, max_depth)?;
            }
            // This takes away the last comma, or the bracket of a list without items.
            if out.pop() == Some(',') {
                out.push(']');
                self.schema.validate(&out[start..])?;
            }
        } else if let Some(value) = values.next() {
            if values.any(|other| other != value) {
                return Err(Invalid::whole("must be given only once"));
            }
            match &*decode(value)? {
                // free5GC's way of asking for no particular slice.
                "{}" if self.name == "single-nssai" => {}
                text => text_value::write(out, self.schema, text, max_depth)?,
            }
        }
        Ok(())
    }

    fn read_members(
        &self,
        out: &mut String,
        pairs: &Pairs,
        max_depth: usize,
    ) -> Result<(), Invalid> {
        let mut members = Vec::new();
        for name in self.schema.member_names() {
            if let Some(value) = values_of(pairs, name).find(|value| !value.is_empty()) {
                members.push((name, decode(value)?));
            }
        }
        if members.is_empty() {
            return Ok(());
        }
        let members = members.iter().map(|(name, value)| (*name, &**value));
        text_value::write(
            out,
            self.schema,
            &text_value::object_of(self.schema, members),
            max_depth,
        )
    }
}

fn values_of<'q>(pairs: &Pairs<'q>, name: &str) -> impl Iterator<Item = &'q str> {
    pairs
        .iter()
        .filter(move |(present, _)| present == name)
        .map(|&(_, value)| value)
}

/// A plus is a space (TS 29.500 §5.2.10.2).
fn decode(value: &str) -> Result<Cow<'_, str>, Invalid> {
    let decoded = match value.contains('+') {
        true => percent_decode(&value.replace('+', " ")).map(|text| text.into_owned().into()),
        false => percent_decode(value),
    };
    decoded.ok_or_else(|| Invalid::whole("must be percent-encoded UTF-8"))
}

/// The names in a query, decoded if they can be.
pub fn query_names(query: &str) -> impl Iterator<Item = Cow<'_, str>> {
    pairs_of(query).map(|(name, _)| decode(name).unwrap_or(name.into()))
}

fn pairs_of(query: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}
