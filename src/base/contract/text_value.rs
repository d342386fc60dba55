//! Values as they stand in a URI, read as the JSON type that their schema gives them.

use std::borrow::Cow;

use simd_json::{Node, StaticNode};

use super::schema::Kind;
use super::{Invalid, Schema, validate};
use crate::base::json::{self, Json, Object, Tape, push_quoted};

/// Nothing if an escape is malformed or the result is not UTF-8. A `+` stays a plus (RFC 3986).
pub(super) fn percent_decode(text: &str) -> Option<Cow<'_, str>> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    if !text.as_bytes().contains(&b'%') {
        return Some(Cow::Borrowed(text));
    }
    // The percent-encoding crate would pass a malformed escape on as it is.
    let mut decoded = Vec::with_capacity(text.len());
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        decoded.push(match byte {
            b'%' => hex(bytes.next()?)? << 4 | hex(bytes.next()?)?,
            other => other,
        });
    }
    String::from_utf8(decoded).ok().map(Cow::Owned)
}

/// Checks one value. A scalar needs no allocation.
pub(super) fn check(schema: Schema, text: &str, max_depth: usize) -> Result<(), Invalid> {
    match scalar(schema, text) {
        Some(node) => validate::value(schema, Tape::new(&[node])),
        None => write(&mut String::new(), schema, text, max_depth),
    }
}

/// Checks one value that is not a list, and appends it to `out` as normalized JSON.
pub(super) fn write(
    out: &mut String,
    schema: Schema,
    text: &str,
    max_depth: usize,
) -> Result<(), Invalid> {
    if let Some(node) = scalar(schema, text) {
        validate::value(schema, Tape::new(&[node]))?;
        match node {
            Node::String(_) => push_quoted(out, text),
            Node::Static(StaticNode::Null) => out.push_str("null"),
            _ => out.push_str(text),
        }
    } else if text.trim_start().starts_with(['{', '[', '"']) {
        out.push_str(&schema.check(text.as_bytes(), max_depth)?);
    } else {
        let objects = objects(schema, text)?;
        let [object] = &objects[..] else {
            return Err(Invalid::whole("must be one object"));
        };
        out.push_str(&schema.check(object.as_bytes(), max_depth)?);
    }
    Ok(())
}

/// Appends the items in one occurrence of a list to `out`, each with a comma after it.
pub(super) fn write_items(
    out: &mut String,
    item: Schema,
    text: &str,
    max_depth: usize,
) -> Result<(), Invalid> {
    let is_object = item.kind() == Some(Kind::Object);
    let mut push = |json: &str| out.extend([json, ","]);
    let start = text.trim_start();
    if start.starts_with("[\"") || is_object && start.starts_with(['[', '{']) {
        let array = if start.starts_with('[') {
            text.into()
        } else {
            format!("[{text}]")
        };
        let array = json::normalize(array.as_bytes(), max_depth)?;
        Json::new(&array).items().for_each(|item| push(item.text()));
    } else if is_object {
        objects(item, text)?.iter().for_each(|object| push(object));
    } else {
        // The example in TS 29.504 §5.2.2.2.3 has a space after the comma.
        for part in text
            .split(',')
            .map(str::trim_ascii)
            .filter(|part| !part.is_empty())
        {
            write_unchecked(out, Some(item), part);
            out.push(',');
        }
    }
    Ok(())
}

/// An object of the given members, each read as the type that `schema` gives it.
pub(super) fn object_of<'a>(
    schema: Schema,
    members: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> String {
    let mut object = Object::new();
    for (name, text) in members {
        let mut value = String::new();
        write_unchecked(&mut value, schema.member(name), text);
        object.raw(name, &value);
    }
    object.finish()
}

fn write_unchecked(out: &mut String, schema: Option<Schema>, text: &str) {
    match schema.and_then(|schema| scalar(schema, text)) {
        Some(Node::Static(StaticNode::Bool(_) | StaticNode::I64(_) | StaticNode::U64(_))) => {
            out.push_str(text);
        }
        _ => push_quoted(out, text),
    }
}

/// Nothing for an object or array. Text that is not of the type stays a string, and so fails.
#[inline]
fn scalar(schema: Schema, text: &str) -> Option<Node<'_>> {
    let typed = match (schema.kind(), text.as_bytes()) {
        (Some(Kind::Object | Kind::Array), _) => return None,
        (Some(Kind::Null), b"" | b"null" | b"true") => Some(StaticNode::Null),
        (Some(Kind::Boolean), _) => text.parse().ok().map(StaticNode::Bool),
        // One spelling a number, so that `5` and `05` cannot be two resources.
        (Some(Kind::Integer), [b'0'] | [b'1'..=b'9', ..]) => text.parse().ok().map(StaticNode::U64),
        (Some(Kind::Integer), [b'-', b'1'..=b'9', ..]) => text.parse().ok().map(StaticNode::I64),
        _ => None,
    };
    Some(typed.map_or(Node::String(text), Node::Static))
}

/// Objects in a comma list: OpenAPI's `sst,1,sd,00000a`, or their text forms, as `1-00000a`.
fn objects(schema: Schema, text: &str) -> Result<Vec<String>, Invalid> {
    let parts: Vec<&str> = text.split(',').map(str::trim_ascii).collect();
    if let (pairs, []) = parts.as_chunks::<2>()
        && pairs.iter().all(|[name, _]| schema.member(name).is_some())
    {
        let mut groups: Vec<Vec<(&str, &str)>> = Vec::new();
        for &[name, value] in pairs {
            match groups.last_mut() {
                Some(group) if group.iter().all(|&(old, _)| old != name) => {
                    group.push((name, value))
                }
                _ => groups.push(vec![(name, value)]),
            }
        }
        return Ok(groups
            .into_iter()
            .map(|members| object_of(schema, members))
            .collect());
    }
    let form = schema
        .rules()
        .text_form
        .ok_or_else(|| Invalid::whole("must be a JSON object"))?;
    let object = |part: &str| match part.split_at_checked(3) {
        // In paths a PLMN has no hyphen.
        Some((mcc, mnc)) if form == "mcc-mnc" && !part.contains('-') => {
            object_of(schema, [("mcc", mcc), ("mnc", mnc)])
        }
        _ => object_of(
            schema,
            form.split('-')
                .zip(part.splitn(form.split('-').count(), '-')),
        ),
    };
    Ok(parts.into_iter().map(object).collect())
}
