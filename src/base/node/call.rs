//! A request as a handler sees it.

use std::borrow::Cow;

use super::Node;
use crate::base::contract::{Method, Operation, Query, Route};
use crate::base::message::{Incoming, Origin, Preconditions};

/// A routed request whose path variables and query fit the contract.
pub struct Call<'r> {
    pub node: &'static Node,
    pub request: &'r Incoming<'r>,
    pub method: Method,
    pub route: Route<'r>,
    /// The SUPI that the path's GPSI has in the reader's snapshots, if that has been looked up.
    pub resolved_supi: Option<&'r str>,
    /// `None` for a write that only the admin listener takes.
    pub operation: Option<&'static Operation>,
    pub query: Cow<'r, Query>,
    /// The request's body, unless a dialect has rewritten it.
    pub body: &'r [u8],
}

impl Call<'_> {
    /// The same call with another body.
    pub fn with_body<'c>(&'c self, body: &'c [u8]) -> Call<'c> {
        let variables = self.route.variables.iter().map(|text| (&**text).into());
        Call {
            route: Route {
                resource: self.route.resource,
                variables: variables.collect(),
            },
            query: Cow::Borrowed(&self.query),
            body,
            ..*self
        }
    }

    pub fn origin(&self) -> Origin {
        self.request.origin
    }

    pub fn preconditions(&self) -> Preconditions {
        Preconditions::of(&self.request.headers)
    }
}
