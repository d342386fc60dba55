//! Reads normalized text where it lies.

use std::borrow::Cow;
use std::ops::Range;

use super::build::push_name;
use super::member_map::MemberMap;
use super::{DEPTH_CEILING, pointer, scan};

/// One value of normalized text. Given any other text it answers nonsense, but never panics.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a>(&'a str);

impl<'a> Json<'a> {
    pub const NULL: Json<'static> = Json("null");

    pub const fn new(text: &'a str) -> Self {
        Self(text)
    }

    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn is_null(self) -> bool {
        self.0 == "null"
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with('{')
    }

    pub fn is_array(self) -> bool {
        self.0.starts_with('[')
    }

    pub fn as_bool(self) -> Option<bool> {
        self.0.parse().ok()
    }

    /// Borrowed, unless the string holds an escape.
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        let inner = self.0.strip_prefix('"')?.strip_suffix('"')?;
        if inner.as_bytes().contains(&b'\\') {
            serde_json::from_str(self.0).ok().map(Cow::Owned)
        } else {
            Some(Cow::Borrowed(inner))
        }
    }

    /// A whole number, however it is spelled: `1`, `1.0` or `1e0`.
    pub fn as_u64(self) -> Option<u64> {
        self.0
            .parse()
            .ok()
            .or_else(|| self.as_integer()?.try_into().ok())
    }

    /// A whole number, however it is spelled.
    pub fn as_i64(self) -> Option<i64> {
        self.as_integer()?.try_into().ok()
    }

    pub fn as_f64(self) -> Option<f64> {
        self.0
            .starts_with(|first| matches!(first, '-' | '0'..='9'))
            .then(|| self.0.parse().ok())?
    }

    fn as_integer(self) -> Option<i128> {
        self.0.parse().ok().or_else(|| {
            let number = self.as_f64()?;
            (number.fract() == 0.0 && number.abs() < i128::MAX as f64).then_some(number as i128)
        })
    }

    /// An object's members in their order; none for any other type.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Json<'a>)> {
        self.member_spans()
            .map_while(move |member| Some((member.name(self.0)?, Json(self.0.get(member.value)?))))
    }

    /// An array's items; none for any other type.
    pub fn items(self) -> impl Iterator<Item = Json<'a>> {
        items_of(
            self.0
                .strip_prefix('[')
                .and_then(|rest| rest.strip_suffix(']'))
                .unwrap_or(""),
        )
    }

    pub fn get(self, name: &str) -> Option<Json<'a>> {
        self.0.get(self.find(name)?.value).map(Json)
    }

    /// The value that a JSON Pointer (RFC 6901) names.
    pub fn pointer(self, p: &str) -> Option<Json<'a>> {
        if !pointer::is_valid(p) {
            return None;
        }
        pointer::tokens(p).try_fold(self, |value, token| {
            if value.is_array() {
                value.items().nth(pointer::index(&token)?)
            } else {
                value.get(&token)
            }
        })
    }

    /// The member `name`, if it is a string.
    pub fn str_at(self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name)?.as_str()
    }

    /// Whether the member `name` is present and `true`.
    pub fn is_true(self, name: &str) -> bool {
        self.get(name).is_some_and(|value| value.0 == "true")
    }

    /// The items of the member `name`; none unless it is an array.
    pub fn items_at(self, name: &str) -> impl Iterator<Item = Json<'a>> + use<'a> {
        self.get(name).unwrap_or(Json::NULL).items()
    }

    /// Equality as RFC 6902 §4.6 has it: numbers by value, members in any order.
    pub fn same_value(self, other: Json<'_>) -> bool {
        self.same_value_within(other, DEPTH_CEILING)
    }

    fn same_value_within(self, other: Json<'_>, depth_left: usize) -> bool {
        if self.0 == other.0 {
            return true;
        }
        let same = |a: Json, b: Json| depth_left > 0 && a.same_value_within(b, depth_left - 1);
        if self.is_object() && other.is_object() {
            let mut theirs: MemberMap<Json> = other.members().collect();
            self.members()
                .all(|(name, a)| theirs.remove(&name).is_some_and(|b| same(a, b)))
                && theirs.iter().next().is_none()
        } else if self.is_array() && other.is_array() {
            let mut theirs = other.items();
            self.items()
                .all(|a| theirs.next().is_some_and(|b| same(a, b)))
                && theirs.next().is_none()
        } else {
            match (self.as_integer(), other.as_integer()) {
                (None, None) => self.as_f64().is_some_and(|a| Some(a) == other.as_f64()),
                (a, b) => a == b,
            }
        }
    }

    /// This object with the member `name` set to the normalized text `raw`.
    /// Any other type counts as `{}`.
    pub fn with(self, name: &str, raw: &str) -> String {
        if let Some(member) = self.find(name) {
            return self.splice(member.value, raw);
        }
        let open = self
            .0
            .strip_suffix('}')
            .filter(|_| self.is_object())
            .unwrap_or("{");
        let mut out = String::with_capacity(open.len() + name.len() + raw.len() + 5);
        out.push_str(open);
        push_name(&mut out, name);
        out.push_str(raw);
        out.push('}');
        out
    }

    /// This value without its member `name`.
    pub fn without(self, name: &str) -> String {
        let Some(member) = self.find(name) else {
            return self.0.to_owned();
        };
        let start = member.quoted_name.start;
        let end = member.value.end;
        let with_comma = match self.0.as_bytes().get(end) {
            Some(b',') => start..end + 1,
            _ if start > 1 => start - 1..end,
            _ => start..end,
        };
        self.splice(with_comma, "")
    }

    /// This value with `part`, which was read from it, replaced by the normalized text `raw`.
    pub fn replacing(self, part: Json<'a>, raw: &str) -> String {
        self.splice(self.range_of(part), raw)
    }

    /// What follows `part`, which was read from this value.
    pub(super) fn text_after(self, part: Json<'a>) -> &'a str {
        self.0.get(self.range_of(part).end..).unwrap_or_default()
    }

    fn range_of(self, part: Json<'a>) -> Range<usize> {
        let start = part.0.as_ptr().addr().wrapping_sub(self.0.as_ptr().addr());
        start..start.saturating_add(part.0.len())
    }

    fn splice(self, range: Range<usize>, raw: &str) -> String {
        match (self.0.get(..range.start), self.0.get(range.end..)) {
            (Some(before), Some(after)) => [before, raw, after].concat(),
            _ => self.0.to_owned(),
        }
    }

    #[inline]
    fn find(self, name: &str) -> Option<MemberSpan> {
        self.member_spans().find(|member| {
            (member.escaped || member.quoted_name.len() == name.len() + 2)
                && member.name(self.0).is_some_and(|found| found == name)
        })
    }

    #[inline]
    fn member_spans(self) -> impl Iterator<Item = MemberSpan> {
        let text = if self.is_object() {
            self.0.as_bytes()
        } else {
            &[]
        };
        let mut at = 1;
        std::iter::from_fn(move || {
            if text.get(at) != Some(&b'"') {
                return None;
            }
            let (colon, escaped) = scan::string_end(text, at);
            let end = scan::value_end(text, colon + 1);
            let member = MemberSpan {
                quoted_name: at..colon,
                escaped,
                value: colon + 1..end,
            };
            at = end + 1;
            Some(member)
        })
    }
}

impl AsRef<str> for Json<'_> {
    fn as_ref(&self) -> &str {
        self.0
    }
}

/// The values of a comma-separated run, as between an array's brackets.
pub(super) fn items_of(run: &str) -> impl Iterator<Item = Json<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        if at >= run.len() {
            return None;
        }
        let end = scan::value_end(run.as_bytes(), at);
        let item = run.get(at..end);
        at = end + 1;
        item.map(Json)
    })
}

struct MemberSpan {
    quoted_name: Range<usize>,
    escaped: bool,
    value: Range<usize>,
}

impl MemberSpan {
    #[inline]
    fn name<'a>(&self, object: &'a str) -> Option<Cow<'a, str>> {
        if self.escaped {
            Json(object.get(self.quoted_name.clone())?).as_str()
        } else {
            object
                .get(self.quoted_name.start + 1..self.quoted_name.end - 1)
                .map(Cow::Borrowed)
        }
    }
}
