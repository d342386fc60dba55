//! JSON Pointers (RFC 6901).

use std::borrow::Cow;

pub(crate) fn is_valid(pointer: &str) -> bool {
    let bytes = pointer.as_bytes();
    matches!(bytes.first(), None | Some(b'/'))
        && (0..bytes.len())
            .all(|at| bytes[at] != b'~' || matches!(bytes.get(at + 1), Some(b'0' | b'1')))
}

/// The reference tokens of a valid pointer, unescaped.
pub(crate) fn tokens(pointer: &str) -> impl Iterator<Item = Cow<'_, str>> {
    pointer.split('/').skip(1).map(unescape)
}

pub(crate) fn unescape(token: &str) -> Cow<'_, str> {
    if token.bytes().any(|byte| byte == b'~') {
        Cow::Owned(token.replace("~1", "/").replace("~0", "~"))
    } else {
        Cow::Borrowed(token)
    }
}

/// Extends `pointer` by one member name or index.
pub(crate) fn push(pointer: &mut String, token: &str) {
    pointer.push('/');
    match memchr::memchr2(b'~', b'/', token.as_bytes()) {
        None => pointer.push_str(token),
        Some(_) => pointer.push_str(&token.replace('~', "~0").replace('/', "~1")),
    }
}

/// The array index that a token spells: digits, with no sign and no leading zero.
pub(crate) fn index(token: &str) -> Option<usize> {
    match token.as_bytes() {
        [b'0'] | [b'1'..=b'9', ..] => token.parse().ok(),
        _ => None,
    }
}
