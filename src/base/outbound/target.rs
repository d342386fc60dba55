//! Where a call goes, and how a redirection changes that.

use std::borrow::Cow;

use bytes::Bytes;
use http::Response;
use http::header::LOCATION;
use serde_json::Value;

use crate::base::message::uri::{parse_api_root, resolve};

pub struct Target<'t> {
    pub uri: Cow<'t, str>,
    /// The SCP that an answer has named, to be used instead of the configured one.
    pub scp: Option<String>,
}

impl<'t> Target<'t> {
    pub fn new(uri: impl Into<Cow<'t, str>>) -> Self {
        Self {
            uri: uri.into(),
            scp: None,
        }
    }

    /// Follows `response` if it is a redirection, after which the same request is sent again
    /// (TS 29.500 §5.2.7.3). An SCP that names another leaves the URI as it is (§6.10.9.1).
    pub fn follow(&mut self, response: &Response<Bytes>) -> Result<bool, &'static str> {
        const INVALID: &str = "it redirects to no valid URI";
        if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
            return Ok(false);
        }
        let body: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        if body["cause"] == "SCP_REDIRECTION" {
            let scp = body["targetScp"].as_str().ok_or(INVALID)?;
            self.scp = Some(parse_api_root(scp).map_err(|_| INVALID)?);
            return Ok(true);
        }
        let Some(location) = response.headers().get(LOCATION) else {
            return Ok(false);
        };
        let location = location.to_str().map_err(|_| INVALID)?;
        self.uri = resolve(&self.uri, location).ok_or(INVALID)?.into();
        Ok(true)
    }
}
