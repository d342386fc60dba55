//! From the fields of a header block to a request head (RFC 9113 §8.3).

use super::stream::MethodClass;
use crate::hpack::{ENTRY_OVERHEAD_BYTES, Field, Kind};
use crate::request::Message;
use crate::{Limits, Refusal};

/// What is kept of a method, path or authority that is past a limit.
const REFUSED_TEXT_BYTES: usize = 256;

const fn bit(kind: Kind) -> u8 {
    1 << kind as u8
}

const REQUIRED: u8 = bit(Kind::Method) | bit(Kind::Scheme) | bit(Kind::Path);
const PSEUDO: u8 = REQUIRED | bit(Kind::Authority);

/// Checks fields as they are decoded, and stores as many as the limits allow.
pub(super) struct HeadBuilder<'a> {
    message: &'a mut Message,
    limits: &'a Limits,
    /// A bit for each kind of field so far.
    seen: u8,
    list_bytes: usize,
    declared_bytes: Option<usize>,
    malformed: bool,
}

pub(super) struct RequestHead {
    pub method: MethodClass,
    /// From `content-length`.
    pub declared_bytes: Option<usize>,
}

impl<'a> HeadBuilder<'a> {
    pub fn new(message: &'a mut Message, limits: &'a Limits) -> Self {
        Self {
            message,
            limits,
            seen: 0,
            list_bytes: 0,
            declared_bytes: None,
            malformed: false,
        }
    }

    #[inline]
    pub fn add(&mut self, Field { name, value, kind }: Field<'_>) {
        let seen_before = self.seen;
        self.seen |= bit(kind);
        let field_bytes = name.len() + value.len() + ENTRY_OVERHEAD_BYTES;
        self.list_bytes = self.list_bytes.saturating_add(field_bytes);
        let mut fits = self.list_bytes <= self.limits.header_list_bytes;
        if bit(kind) & PSEUDO == 0 {
            if fits {
                self.add_regular(name, value, kind);
            }
            return;
        }
        // A pseudo-header comes once, and before all others.
        if seen_before & (bit(kind) | !PSEUDO) != 0 {
            self.malformed = true;
            return;
        }
        if kind == Kind::Path && value.len() > self.limits.uri_bytes {
            self.message.refusal = Some(Refusal::UriTooLong {
                limit_bytes: self.limits.uri_bytes,
            });
            fits = false;
        }
        let value = if fits {
            value
        } else {
            &value[..value.len().min(REFUSED_TEXT_BYTES)]
        };
        match kind {
            Kind::Method => match value {
                b"GET" => self.message.common_method = Some("GET"),
                b"PUT" => self.message.common_method = Some("PUT"),
                b"PATCH" => self.message.common_method = Some("PATCH"),
                _ => self.message.method = self.message.store(value),
            },
            Kind::Scheme => self.message.has_https_scheme = value == b"https",
            Kind::Path => self.message.path = self.message.store(value),
            Kind::Authority => self.message.authority = self.message.store(value),
            _ => {}
        }
    }

    fn add_regular(&mut self, name: &[u8], value: &[u8], kind: Kind) {
        if kind == Kind::ContentLength {
            let declared = parse_length(value);
            self.malformed |=
                declared.is_none() || self.declared_bytes.is_some_and(|len| Some(len) != declared);
            self.declared_bytes = declared;
        }
        let field = (self.message.store(name), self.message.store(value));
        self.message.fields.push(field);
    }

    /// `None` if the request is malformed.
    #[inline]
    pub fn finish(self) -> Option<RequestHead> {
        let Self {
            message,
            limits,
            seen,
            declared_bytes,
            ..
        } = self;
        let (method, has_pseudo_headers) = match &message.text[message.method.clone()] {
            _ if message.is_get() => (MethodClass::Get, seen & REQUIRED == REQUIRED),
            b"HEAD" => (MethodClass::Head, seen & REQUIRED == REQUIRED),
            b"CONNECT" => (
                MethodClass::Other,
                seen & PSEUDO == bit(Kind::Method) | bit(Kind::Authority),
            ),
            _ => (MethodClass::Other, seen & REQUIRED == REQUIRED),
        };
        if self.malformed || !has_pseudo_headers || seen & bit(Kind::Forbidden) != 0 {
            return None;
        }
        if self.list_bytes > limits.header_list_bytes {
            message.refusal.get_or_insert(Refusal::HeadersTooLarge {
                limit_bytes: limits.header_list_bytes,
            });
        }
        if declared_bytes.is_some_and(|len| len > limits.body_bytes) {
            message.refusal.get_or_insert(Refusal::BodyTooLarge {
                limit_bytes: limits.body_bytes,
            });
        }
        Some(RequestHead {
            method,
            declared_bytes,
        })
    }
}

/// Saturates, so that an absurd length is refused as too large.
fn parse_length(digits: &[u8]) -> Option<usize> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0usize, |len, digit| {
        digit.is_ascii_digit().then(|| {
            len.saturating_mul(10)
                .saturating_add(usize::from(digit - b'0'))
        })
    })
}

/// Lets go of all that the service does not need for wording a refusal.
pub(super) fn strip(message: &mut Message) {
    let text = std::mem::take(&mut message.text);
    [message.method, message.path, message.authority] =
        [&message.method, &message.path, &message.authority]
            .map(|range| &text[range.start..range.end.min(range.start + REFUSED_TEXT_BYTES)])
            .map(|kept| message.store(kept));
    message.fields = Vec::new();
}
