//! A request as it arrives, and as a handler sees it once it is routed and checked.

use super::{Preconditions, Problem};
use crate::contract::Cause;
use crate::contract::{Method, Operation, Query, Route};
use crate::node::Node;

/// The listener that a request came in on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A network function, held to what 3GPP lets it write.
    Sbi,
    /// The operator, who may write every stored document.
    Admin,
}

/// Request headers, with names in lower case.
#[derive(Default)]
pub struct Headers<'r> {
    /// As many as a 5G client sends, without a heap.
    first: [Field<'r>; 16],
    first_count: usize,
    rest: Vec<Field<'r>>,
}

type Field<'r> = (&'r [u8], &'r [u8]);

impl<'r> FromIterator<(&'r [u8], &'r [u8])> for Headers<'r> {
    fn from_iter<I: IntoIterator<Item = (&'r [u8], &'r [u8])>>(fields: I) -> Self {
        let mut headers = Self::default();
        for field in fields {
            match headers.first.get_mut(headers.first_count) {
                Some(slot) => (*slot, headers.first_count) = (field, headers.first_count + 1),
                None => headers.rest.push(field),
            }
        }
        headers
    }
}

impl<'r> Headers<'r> {
    /// The first value of `name`, if it is text.
    pub fn get(&self, name: &str) -> Option<&'r str> {
        str::from_utf8(self.values(name).next()?).ok()
    }

    /// All the values of a list header, as one list (RFC 9110 §5.3).
    pub fn joined(&self, name: &str) -> Option<String> {
        let values: Vec<_> = self.values(name).map(String::from_utf8_lossy).collect();
        (!values.is_empty()).then(|| values.join(","))
    }

    pub fn names(&self) -> impl Iterator<Item = &'r [u8]> {
        self.fields().map(|(name, _)| *name)
    }

    pub fn fields(&self) -> impl Iterator<Item = &Field<'r>> {
        self.first[..self.first_count].iter().chain(&self.rest)
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &'r [u8]> {
        let fields = self.fields();
        fields.filter_map(move |(field, value)| (*field == name.as_bytes()).then_some(*value))
    }
}

pub struct Incoming<'r> {
    pub origin: Origin,
    pub method: &'r str,
    /// The path and the query.
    pub target: &'r [u8],
    pub authority: &'r [u8],
    pub is_tls: bool,
    pub headers: Headers<'r>,
    pub body: &'r [u8],
    /// About how many writes lie unread in the sockets of this request's worker. It is 0 if none
    /// of them is on this request's connection, which is then not the cause of the backlog.
    pub unread_writes: usize,
}

impl Incoming<'_> {
    /// The `{apiRoot}` by which the client reached us, for the URIs that we hand out.
    pub fn api_root(&self) -> String {
        let scheme = if self.is_tls { "https" } else { "http" };
        format!("{scheme}://{}", String::from_utf8_lossy(self.authority))
    }

    /// The one of `accepted` that the body has as its media type, or 415.
    pub fn media_type<'m>(&self, accepted: &[&'m str]) -> Result<&'m str, Problem> {
        let coding = self.headers.get("content-encoding");
        if coding.is_some_and(|coding| !coding.eq_ignore_ascii_case("identity")) {
            let detail = "no Content-Encoding is supported";
            return Err(Problem::new(Cause::UnsupportedMediaType, detail)
                .with_header("accept-encoding", "identity"));
        }
        let content_type = self.headers.get("content-type").unwrap_or_default();
        let essence = content_type.split(';').next().unwrap_or_default().trim();
        let found = accepted
            .iter()
            .find(|media_type| essence.eq_ignore_ascii_case(media_type));
        found
            .copied()
            .ok_or_else(|| Problem::unsupported_media_type(accepted))
    }
}

/// A routed request whose path variables and query fit the contract.
pub struct Call<'r> {
    pub node: &'static Node,
    pub request: &'r Incoming<'r>,
    pub method: Method,
    pub route: Route<'r>,
    /// `None` for a write that only the admin listener takes.
    pub operation: Option<&'static Operation>,
    pub query: Query,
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
            query: self.query.clone(),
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
