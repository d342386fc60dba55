//! A request as it arrives.

use std::borrow::Cow;

use http::header::HOST;
use http::request::Parts;
use nudra_net::Peer;

use super::Problem;
use crate::base::contract::Cause;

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
        headers.replace(fields);
        headers
    }
}

impl<'r> Headers<'r> {
    /// A worker uses one of these for a whole batch, since making one takes longer than filling it.
    #[inline]
    pub fn replace(&mut self, fields: impl IntoIterator<Item = Field<'r>>) {
        self.first_count = 0;
        self.rest.clear();
        for field in fields {
            match self.first.get_mut(self.first_count) {
                Some(slot) => (*slot, self.first_count) = (field, self.first_count + 1),
                None => self.rest.push(field),
            }
        }
    }

    /// The first value of `name`, if it is text.
    #[inline]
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

    pub fn values(&self, name: &str) -> impl Iterator<Item = &'r [u8]> {
        let fields = self.fields();
        fields.filter_map(move |(field, value)| (*field == name.as_bytes()).then_some(*value))
    }
}

pub struct Incoming<'r> {
    pub origin: Origin,
    pub peer: &'r Peer,
    pub method: &'r str,
    /// The path and the query.
    pub target: &'r [u8],
    pub authority: &'r [u8],
    /// Whether the client has used TLS, to nudra or to a proxy that says so in `:scheme`.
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
        // HTTP/1.1 has no `:scheme`, so there a proxy uses this header.
        let forwarded = self.headers.get("x-forwarded-proto");
        let is_https = self.is_tls || forwarded.is_some_and(|scheme| scheme == "https");
        let scheme = if is_https { "https://" } else { "http://" };
        String::with_capacity(scheme.len() + self.authority.len())
            + scheme
            + &text_of(self.authority)
    }

    pub fn target_text(&self) -> Cow<'_, str> {
        text_of(self.target)
    }

    /// The one of `accepted` that the body has as its media type, or 415.
    pub fn media_type<'m>(&self, accepted: &[&'m str]) -> Result<&'m str, Problem> {
        let coding = self.headers.get("content-encoding");
        if coding.is_some_and(|coding| !coding.eq_ignore_ascii_case("identity")) {
            let detail = "no Content-Encoding is supported";
            return Err(Problem::new(Cause::UnsupportedMediaType, detail)
                .with_header("accept-encoding", "identity"));
        }
        let sent = self.headers.values("content-type").next();
        if let Some(exact) = accepted.iter().find(|known| Some(known.as_bytes()) == sent) {
            return Ok(exact);
        }
        let content_type = self.headers.get("content-type").unwrap_or_default();
        let essence = content_type.split(';').next().unwrap_or_default().trim();
        let found = accepted
            .iter()
            .find(|media_type| essence.eq_ignore_ascii_case(media_type));
        found
            .copied()
            .ok_or_else(|| self.unsupported_media_type(accepted))
    }

    /// TS 29.500 §5.2.7.2.
    pub fn unsupported_media_type(&self, accepted: &[&str]) -> Problem {
        let reason = format!("must be {}", accepted.join(" or "));
        let problem = Problem::new(
            Cause::UnsupportedMediaType,
            format!("Content-Type {reason}"),
        )
        .with_param("header Content-Type", reason);
        match self.method {
            "PATCH" => problem.with_header("accept-patch", accepted.join(", ")),
            _ => problem,
        }
    }
}

impl<'r> Incoming<'r> {
    /// A request that hyper has read.
    pub fn of_parts(
        origin: Origin,
        peer: &'r Peer,
        head: &'r Parts,
        is_tls: bool,
        body: &'r [u8],
    ) -> Self {
        let target = head
            .uri
            .path_and_query()
            .map_or("/", |target| target.as_str());
        let authority = head
            .uri
            .authority()
            .map(|authority| authority.as_str().as_bytes());
        let host = head.headers.get(HOST).map(|host| host.as_bytes());
        let fields = head.headers.iter();
        Self {
            origin,
            peer,
            method: head.method.as_str(),
            target: target.as_bytes(),
            authority: authority.or(host).unwrap_or_default(),
            is_tls,
            headers: fields
                .map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
                .collect(),
            body,
            unread_writes: 0,
        }
    }
}

/// The lossy conversion alone takes several times as long over sound text.
fn text_of(bytes: &[u8]) -> Cow<'_, str> {
    simdutf8::basic::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}
