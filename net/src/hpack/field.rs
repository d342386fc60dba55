//! What a field means in a request (RFC 9113 §8.2, §8.3).
//!
//! The tables remember each entry's kind, so an indexed field is never checked twice.

/// A decoded field.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Method,
    Scheme,
    Authority,
    Path,
    ContentLength,
    Regular,
    /// Makes the request malformed.
    Forbidden,
}

impl Kind {
    pub(super) const fn of_name(name: &[u8]) -> Self {
        match name {
            b":method" => Self::Method,
            b":scheme" => Self::Scheme,
            b":authority" => Self::Authority,
            b":path" => Self::Path,
            b"content-length" => Self::ContentLength,
            b"connection" | b"keep-alive" | b"proxy-connection" | b"transfer-encoding"
            | b"upgrade" => Self::Forbidden,
            _ if is_token(name, false) => Self::Regular,
            _ => Self::Forbidden,
        }
    }

    /// `name_kind` is that of `name` alone.
    #[inline]
    pub(super) fn of(name: &[u8], name_kind: Self, value: &[u8]) -> Self {
        let has_forbidden_byte = memchr::memchr3(0, b'\r', b'\n', value).is_some();
        let is_whitespace = |byte: Option<&u8>| matches!(byte, Some(b' ' | b'\t'));
        let allowed = match name_kind {
            Self::Method => is_token(value, true),
            // 5G clients leave spaces, quotes and braces in their queries unescaped.
            Self::Path => !value.is_empty(),
            _ if name == b"te" => value.eq_ignore_ascii_case(b"trailers"),
            _ => !is_whitespace(value.first()) && !is_whitespace(value.last()),
        };
        if allowed && !has_forbidden_byte {
            name_kind
        } else {
            Self::Forbidden
        }
    }
}

/// RFC 9110 §5.6.2.
const fn is_token(mut text: &[u8], allow_upper_case: bool) -> bool {
    if text.is_empty() {
        return false;
    }
    while let [byte, rest @ ..] = text {
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' | b'!' | b'#'..=b'\'' | b'*' | b'+' | b'.' => {}
            b'^'..=b'`' | b'|' | b'~' => {}
            b'A'..=b'Z' if allow_upper_case => {}
            _ => return false,
        }
        text = rest;
    }
    true
}
