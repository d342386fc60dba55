//! Finds the resource that a path names, without allocating.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::text_value::{self, percent_decode};
use super::{Api, Cause, Contract, Invalid, Resource};

/// Open5GS and older free5GC call this version, whose resources are those of v2.
const DATA_REPOSITORY_V1: &str = "/nudr-dr/v1";

/// No type of a path variable nests deeper.
const VARIABLE_DEPTH_MAX: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RouteError {
    #[error("the path names no API and version that is served")]
    UnknownApi,
    #[error("the API has no resource with such a path")]
    UnknownResource,
    #[error("the path is not percent-encoded UTF-8")]
    BadEncoding,
}

/// A resource, and what a path has in the place of its variables.
#[derive(Clone, Debug)]
pub struct Route<'p> {
    pub resource: &'static Resource,
    /// Percent-decoded, in the order of the template.
    pub variables: SmallVec<[Cow<'p, str>; 4]>,
}

impl Route<'_> {
    #[inline]
    pub fn check_variables(&self) -> Result<(), Invalid> {
        (0..self.variables.len()).try_for_each(|i| self.check_variable(i))
    }

    #[inline]
    pub fn check_variable(&self, i: usize) -> Result<(), Invalid> {
        let schema = self.resource.variables[i].schema;
        if schema.rules().admits_by_pattern(&self.variables[i]) {
            return Ok(());
        }
        text_value::check(schema, &self.variables[i], VARIABLE_DEPTH_MAX)
            .map_err(|invalid| self.blame(i, invalid))
    }

    /// A variable as normalized JSON of its type: `1-00000a` for a slice gives an object.
    pub fn variable_json(&self, i: usize) -> Result<String, Invalid> {
        let schema = self.resource.variables[i].schema;
        let mut json = String::new();
        text_value::write(&mut json, schema, &self.variables[i], VARIABLE_DEPTH_MAX)
            .map_err(|invalid| self.blame(i, invalid))?;
        Ok(json)
    }

    /// A variable by its name in the template.
    pub fn variable(&self, name: &str) -> Option<&str> {
        let i = self
            .resource
            .variables
            .iter()
            .position(|variable| variable.name == name)?;
        self.variables.get(i).map(|value| &**value)
    }

    pub fn into_owned(self) -> Route<'static> {
        let variables = self
            .variables
            .into_iter()
            .map(|value| value.into_owned().into());
        Route {
            resource: self.resource,
            variables: variables.collect(),
        }
    }

    #[cold]
    fn blame(&self, i: usize, invalid: Invalid) -> Invalid {
        invalid.within(
            Cause::MandatoryIeIncorrect,
            format!("{{{}}}", self.resource.variables[i].name),
        )
    }
}

impl Contract {
    /// Routes a path that has no query. A literal segment wins over a variable, unless it leads
    /// to no resource.
    pub fn route<'p>(&'static self, path: &'p str) -> Result<Route<'p>, RouteError> {
        let below = |root: &str| {
            path.strip_prefix(root)
                .filter(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let (api, rest) = Api::ALL
            .into_iter()
            .find_map(|api| Some((api, below(api.root())?)))
            .or_else(|| Some((Api::DataRepository, below(DATA_REPOSITORY_V1)?)))
            .ok_or(RouteError::UnknownApi)?;
        let is_encoded = memchr::memchr(b'%', rest.as_bytes()).is_some();
        if is_encoded && percent_decode(rest).is_none() {
            return Err(RouteError::BadEncoding);
        }
        let mut variables = SmallVec::new();
        let index = self.router.roots[api as usize].find(rest, is_encoded, &mut variables);
        let resource = &self.resources[index.ok_or(RouteError::UnknownResource)?];
        Ok(Route {
            resource,
            variables,
        })
    }
}

pub(super) struct Router {
    roots: [Branch; Api::ALL.len()],
}

impl Router {
    pub fn new(resources: &[Resource]) -> Self {
        let mut roots: [Branch; _] = Default::default();
        for resource in resources {
            let segments = resource.template.split('/').skip(1);
            segments
                .fold(&mut roots[resource.api as usize], Branch::grow)
                .resource = Some(resource.index);
        }
        Self { roots }
    }
}

/// The templates that share their first segments.
#[derive(Default)]
struct Branch {
    resource: Option<usize>,
    /// Bit `n` is set if a literal's length is `n` modulo 64, so most variables skip the search.
    literal_lengths: u64,
    literals: Vec<(Box<str>, Branch)>,
    variable: Option<Box<Branch>>,
}

impl Branch {
    fn grow(&mut self, segment: &str) -> &mut Self {
        if segment.starts_with('{') {
            return self.variable.get_or_insert_default();
        }
        self.literal_lengths |= length_bit(segment);
        let known = self
            .literals
            .iter()
            .position(|(literal, _)| **literal == *segment);
        let place = known.unwrap_or_else(|| {
            self.literals.push((segment.into(), Self::default()));
            self.literals.len() - 1
        });
        &mut self.literals[place].1
    }

    /// `rest` is empty or starts with a slash.
    fn find<'p>(
        &self,
        rest: &'p str,
        is_encoded: bool,
        variables: &mut SmallVec<[Cow<'p, str>; 4]>,
    ) -> Option<usize> {
        let Some(rest) = rest.strip_prefix('/') else {
            return self.resource;
        };
        let end = memchr::memchr(b'/', rest.as_bytes()).unwrap_or(rest.len());
        let (segment, rest) = rest.split_at(end);
        let segment = if is_encoded {
            percent_decode(segment)?
        } else {
            Cow::Borrowed(segment)
        };
        if self.literal_lengths & length_bit(&segment) != 0
            && let Some((_, branch)) = self.literals.iter().find(|(known, _)| **known == *segment)
            && let Some(index) = branch.find(rest, is_encoded, variables)
        {
            return Some(index);
        }
        let branch = self.variable.as_ref().filter(|_| !segment.is_empty())?;
        variables.push(segment);
        let found = branch.find(rest, is_encoded, variables);
        if found.is_none() {
            variables.pop();
        }
        found
    }
}

fn length_bit(segment: &str) -> u64 {
    1 << (segment.len() % 64)
}
