//! An answer, and what a test may demand of it.

use std::borrow::Cow;
use std::fmt;

use http::HeaderMap;
use serde_json::Value;

use crate::multipart::Part;
use crate::transport;

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// The method of the request.
    pub method: String,
    /// The path and query of the request.
    pub target: String,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        transport::header(&self.headers, name)
    }

    /// The Content-Type without its parameters.
    pub fn media_type(&self) -> Option<&str> {
        self.header("content-type")?
            .split(';')
            .next()
            .map(str::trim)
    }

    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        transport::json(&self.body, self)
    }

    #[track_caller]
    pub fn parts(&self) -> Vec<Part> {
        transport::parts(&self.headers, &self.body, self)
    }

    /// The path of the Location header, ready for the next request.
    #[track_caller]
    pub fn location(&self) -> String {
        let uri = self
            .header("location")
            .and_then(|uri| uri.parse::<http::Uri>().ok());
        let Some(uri) = uri else {
            panic!("no Location: {self}")
        };
        uri.path().to_owned()
    }

    #[track_caller]
    pub fn etag(&self) -> String {
        let Some(etag) = self.header("etag") else {
            panic!("no ETag: {self}")
        };
        etag.to_owned()
    }

    /// Demands a status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert!(self.status == status, "expected {status}: {self}");
        self
    }

    /// Demands any 2xx status.
    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert!(self.is_success(), "expected success: {self}");
        self
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Demands `application/problem+json` with this status and cause.
    #[track_caller]
    pub fn expect_problem(self, status: u16, cause: &str) -> Self {
        assert!(self.status == status, "expected {status} {cause}: {self}");
        assert!(
            self.media_type() == Some("application/problem+json"),
            "no problem: {self}"
        );
        let problem = self.json();
        assert!(
            problem["status"] == status && problem["cause"] == cause,
            "not {cause}: {self}"
        );
        self
    }

    /// Demands that `invalidParams` name this attribute or parameter.
    #[track_caller]
    pub fn expect_invalid_param(self, param: &str) -> Self {
        let problem = self.json();
        let mut named = problem["invalidParams"].as_array().into_iter().flatten();
        assert!(
            named.any(|invalid| invalid["param"] == param),
            "{param} is not named: {self}"
        );
        self
    }
}

impl fmt::Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let target = transport::excerpt(self.target.as_bytes());
        write!(
            f,
            "{} {target} gave {} {}",
            self.method,
            self.status,
            transport::excerpt(&self.body)
        )
    }
}
