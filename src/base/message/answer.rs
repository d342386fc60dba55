//! A handler's answer, which may borrow its body from the store.

use std::borrow::Cow;

use nudra_net::Response;

use super::Validators;
use crate::base::contract::Cause;

pub const JSON: &str = "application/json";
pub const JSON_PATCH: &str = "application/json-patch+json";
pub const MERGE_PATCH: &str = "application/merge-patch+json";
pub const PROBLEM_JSON: &str = "application/problem+json";

#[derive(Clone, Debug)]
pub struct Answer<'a> {
    pub status: u16,
    /// Set if the body is a [`Problem`](super::Problem).
    pub cause: Option<Cause>,
    /// Empty when there is no body.
    pub content_type: Cow<'a, str>,
    pub body: Cow<'a, [u8]>,
    /// Sent as ETag and Last-Modified.
    pub validators: Option<Validators>,
    pub cache_control: Option<&'static str>,
    pub headers: Vec<(&'static str, String)>,
}

impl<'a> Answer<'a> {
    pub fn empty(status: u16) -> Self {
        Self::bytes(status, "", &[][..])
    }

    pub fn json(status: u16, body: impl Into<Cow<'a, str>>) -> Self {
        match body.into() {
            Cow::Borrowed(text) => Self::bytes(status, JSON, text.as_bytes()),
            Cow::Owned(text) => Self::bytes(status, JSON, text.into_bytes()),
        }
    }

    pub fn bytes(
        status: u16,
        content_type: impl Into<Cow<'a, str>>,
        body: impl Into<Cow<'a, [u8]>>,
    ) -> Self {
        Self {
            status,
            cause: None,
            content_type: content_type.into(),
            body: body.into(),
            validators: None,
            cache_control: None,
            headers: Vec::new(),
        }
    }

    pub fn with_validators(mut self, validators: impl Into<Validators>) -> Self {
        self.validators = Some(validators.into());
        self
    }

    pub fn with_header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// The same answer with another status and no body.
    pub fn without_body(self, status: u16) -> Answer<'static> {
        Answer {
            validators: self.validators,
            cache_control: self.cache_control,
            headers: self.headers,
            ..Answer::empty(status)
        }
    }

    pub fn into_owned(self) -> Answer<'static> {
        Answer {
            content_type: self.content_type.into_owned().into(),
            body: self.body.into_owned().into(),
            ..self
        }
    }

    pub fn into_response(self) -> Response {
        let mut headers = self.headers;
        if !self.content_type.is_empty() {
            headers.push(("content-type", self.content_type.into_owned()));
        }
        if let Some(validators) = self.validators {
            headers.push(("etag", validators.entity_tag().as_str().into()));
            headers.push(("last-modified", validators.last_modified().as_str().into()));
        }
        if let Some(cache_control) = self.cache_control {
            headers.push(("cache-control", cache_control.into()));
        }
        Response {
            status: self.status,
            headers,
            body: self.body.into_owned(),
        }
    }
}
