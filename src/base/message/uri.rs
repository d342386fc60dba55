//! The few things done to URIs that are stored or handed out as text.

use http::Uri;
use std::borrow::Cow;

use iri_string::types::{UriReferenceStr, UriStr};
use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode,
};

use crate::base::data::outbox::origin_of;

/// What a path segment must escape (RFC 3986 §3.3), and the sub-delimiters too.
const ESCAPED_IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b':')
    .remove(b'@');

pub fn encode_segment(segment: &str) -> Cow<'_, str> {
    utf8_percent_encode(segment, ESCAPED_IN_SEGMENT).into()
}

pub fn decode_segment(segment: &str) -> Cow<'_, str> {
    percent_decode_str(segment).decode_utf8_lossy()
}

/// Splits a request target into its path and its query.
pub fn split_query(target: &str) -> (&str, &str) {
    match memchr::memchr(b'?', target.as_bytes()) {
        Some(mark) => (&target[..mark], &target[mark + 1..]),
        None => (target, ""),
    }
}

/// Escapes what some clients send raw in a path or a query, though a URI cannot hold it.
pub fn encode_target(target: &str) -> Cow<'_, str> {
    const ILLEGAL: &AsciiSet = &CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'{')
        .add(b'}')
        .add(b'[')
        .add(b']');
    utf8_percent_encode(target, ILLEGAL).into()
}

/// Without the brackets of an IPv6 address.
pub fn host_of(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

pub fn port_of(uri: &Uri) -> u16 {
    let is_tls = uri.scheme_str() == Some("https");
    uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 })
}

/// Neither a request's `:authority` (TS 29.500 §6.1.4.2) nor a log line may have it.
pub fn without_userinfo(uri: &str) -> Cow<'_, str> {
    let origin = origin_of(uri);
    let at = memchr::memrchr(b'@', origin.as_bytes());
    match at.and_then(|at| Some((origin.split_once("://")?.0, at))) {
        Some((scheme, at)) => format!("{scheme}://{}", &uri[at + 1..]).into(),
        None => uri.into(),
    }
}

/// Resolves a Location against the URI of its request (RFC 9110 §10.2.2).
pub fn resolve(base: &str, location: &str) -> Option<String> {
    let base = encode_query(base);
    let location = encode_query(location);
    let base = UriStr::new(&base).ok()?.to_absolute();
    let resolved = UriReferenceStr::new(&location).ok()?.resolve_against(base);
    Some(resolved.and_normalize().to_string())
}

/// The brackets of an IPv6 address, which come before the query, must stay as they are.
fn encode_query(uri: &str) -> Cow<'_, str> {
    match uri.split_once('?') {
        Some((front, query)) => format!("{front}?{}", encode_target(query)).into(),
        None => uri.into(),
    }
}

/// Reads a flag's absolute `http` or `https` URI.
pub fn parse_absolute(text: &str) -> Result<String, &'static str> {
    let uri = text.parse::<http::Uri>().ok();
    let is_absolute = uri.is_some_and(|uri| {
        let has_bad_port = uri.port_u16().is_none()
            && uri
                .authority()
                .is_some_and(|authority| authority.as_str() != authority.host());
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && !has_bad_port
    });
    is_absolute
        .then(|| text.into())
        .ok_or("expected a URL such as http://192.0.2.1:7777")
}

/// Reads a flag's `{apiRoot}` (TS 29.501 §4.4.1), to which a path can be appended.
pub fn parse_api_root(text: &str) -> Result<String, &'static str> {
    if text.contains(['?', '#']) {
        return Err("expected a URL without a query or a fragment");
    }
    parse_absolute(text.trim_end_matches('/'))
}

#[cfg(test)]
mod tests {
    use super::resolve;

    #[test]
    fn a_location_is_resolved_against_the_request() {
        for (location, resolved) in [
            ("http://other.example/x", "http://other.example/x"),
            ("HTTP://[::1]/x?y={}", "http://[::1]/x?y=%7B%7D"),
            ("//other.example/x", "https://other.example/x"),
            ("/x", "https://udm.example:8/x"),
            ("x", "https://udm.example:8/a/x"),
            ("../x", "https://udm.example:8/x"),
            ("?q", "https://udm.example:8/a/b?q"),
        ] {
            let base = "https://udm.example:8/a/b?c=/d";
            assert_eq!(resolve(base, location).as_deref(), Some(resolved));
        }
    }
}
