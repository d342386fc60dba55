//! BSON documents as MongoDB Extended JSON v2, in the one spelling that nudra stores and compares:
//! an int32 is a plain number, and every other type that JSON lacks is in canonical form.

use std::fmt::Write;

use bson::oid::ObjectId;
use bson::{Bson, RawBsonRef, RawDocument};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::base::json::{Json, push_quoted};

/// A flow of a PCC rule lies at depth 9, and a command adds up to 4.
pub const DEPTH_MAX: usize = 32;

/// The first member's name in an object that stands for one BSON value.
const TYPES: [&str; 14] = [
    "$oid",
    "$numberLong",
    "$date",
    "$numberDouble",
    "$numberInt",
    "$numberDecimal",
    "$binary",
    "$timestamp",
    "$regularExpression",
    "$code",
    "$symbol",
    "$undefined",
    "$minKey",
    "$maxKey",
];

/// The name and the value of an object's first member, if that name begins with `$`.
pub fn tag(value: Json<'_>) -> Option<(&str, Json<'_>)> {
    let length = value.text().strip_prefix(r#"{"$"#)?.find('"')?;
    Some((&value.text()[2..length + 3], value.members().next()?.1))
}

pub fn is_type(name: &str) -> bool {
    TYPES.contains(&name)
}

/// Whether it is an embedded document, unlike an object that stands for another type.
pub fn is_document(value: Json<'_>) -> bool {
    value.is_object() && !tag(value).is_some_and(|(name, _)| is_type(name))
}

/// An int32 or an int64.
pub fn integer(value: Json<'_>) -> Option<i64> {
    match tag(value) {
        Some(("$numberLong", digits)) => digits.as_str()?.parse().ok(),
        _ => value.as_i64(),
    }
}

pub fn number(value: Json<'_>) -> Option<f64> {
    match tag(value) {
        Some(("$numberDouble", text)) => text.as_str()?.parse().ok(),
        _ => integer(value).map(|integer| integer as f64),
    }
}

/// A date, in milliseconds since the Unix epoch.
pub fn date(value: Json<'_>) -> Option<i64> {
    integer(tag(value).filter(|(name, _)| *name == "$date")?.1)
}

pub fn long(number: i64) -> Value {
    json!({"$numberLong": number.to_string()})
}

/// Checks all of the document, since the `bson` crate reads lazily.
pub fn from_bson(document: &RawDocument, out: &mut String) -> Result<(), String> {
    push(RawBsonRef::Document(document), out, DEPTH_MAX)
}

fn push(value: RawBsonRef<'_>, out: &mut String, depth_left: usize) -> Result<(), String> {
    // The crate's messages may quote the input.
    let malformed = |_| "the BSON is malformed".to_owned();
    let inner = || depth_left.checked_sub(1).ok_or_else(too_deep);
    let separate = |out: &mut String, at| out.extend((at > 0).then_some(','));
    match value {
        RawBsonRef::Document(members) => {
            out.push('{');
            for (at, member) in members.iter().enumerate() {
                let (name, value) = member.map_err(malformed)?;
                separate(out, at);
                push_quoted(out, name.as_str());
                out.push(':');
                push(value, out, inner()?)?;
            }
            out.push('}');
        }
        RawBsonRef::Array(items) => {
            out.push('[');
            for (at, item) in items.into_iter().enumerate() {
                separate(out, at);
                push(item.map_err(malformed)?, out, inner()?)?;
            }
            out.push(']');
        }
        RawBsonRef::String(text) => push_quoted(out, text),
        RawBsonRef::Int32(number) => out.push_str(itoa::Buffer::new().format(number)),
        RawBsonRef::Boolean(flag) => out.push_str(if flag { "true" } else { "false" }),
        RawBsonRef::Int64(number) => drop(write!(out, r#"{{"$numberLong":"{number}"}}"#)),
        RawBsonRef::JavaScriptCodeWithScope(_) | RawBsonRef::DbPointer(_) => {
            return Err(format!(
                "the BSON type {:?} is not supported",
                value.element_type()
            ));
        }
        other => {
            let other = Bson::try_from(other).map_err(malformed)?;
            out.push_str(&other.into_canonical_extjson().to_string());
        }
    }
    Ok(())
}

fn too_deep() -> String {
    format!("the document nests deeper than {DEPTH_MAX} levels")
}

/// Serializes to BSON in the types that the text stands for.
pub struct Typed<'a>(pub Json<'a>);

impl Serialize for Typed<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let value = self.0;
        if let Some((name, inner)) = tag(value).filter(|(name, _)| is_type(name)) {
            let text = inner.as_str().unwrap_or_default();
            // The usual types take no detour through a tree.
            let typed = match name {
                "$oid" => ObjectId::parse_str(&*text).ok().map(Bson::ObjectId),
                "$numberLong" => text.parse().ok().map(Bson::Int64),
                "$numberDouble" => text.parse().ok().map(Bson::Double),
                _ => (value.text().parse::<Value>().ok()).and_then(|tree| tree.try_into().ok()),
            };
            if let Some(typed) = typed {
                return typed.serialize(serializer);
            }
        }
        match value.text().as_bytes().first() {
            Some(b'{') => {
                serializer.collect_map(value.members().map(|(name, value)| (name, Typed(value))))
            }
            Some(b'[') => serializer.collect_seq(value.items().map(Typed)),
            Some(b'"') => serializer.serialize_str(&value.as_str().unwrap_or_default()),
            Some(b't' | b'f') => serializer.serialize_bool(value.text() == "true"),
            _ => match value.text().parse() {
                Ok(number) => serializer.serialize_i32(number),
                Err(_) => serializer.serialize_none(),
            },
        }
    }
}

/// Brings relaxed or canonical Extended JSON to nudra's spelling. It fails for what MongoDB would
/// not store, and names the member.
pub fn respell(value: &mut Value) -> Result<(), String> {
    respell_within(value, DEPTH_MAX)
}

fn respell_within(value: &mut Value, depth_left: usize) -> Result<(), String> {
    let inner = || depth_left.checked_sub(1).ok_or_else(too_deep);
    match value {
        Value::Array(items) => {
            return (items.iter_mut()).try_for_each(|item| respell_within(item, inner()?));
        }
        Value::Object(members) if !members.keys().next().is_some_and(|name| is_type(name)) => {
            return members.iter_mut().try_for_each(|(name, member)| {
                if name.starts_with('$') || name.contains('\0') {
                    return Err(format!("{name:?} cannot be the name of a stored member"));
                }
                respell_within(member, inner()?)
            });
        }
        // Some tools write these with a number in place of its text.
        Value::Object(members) => match members.iter_mut().next() {
            Some((name, number @ Value::Number(_))) if name.starts_with("$number") => {
                *number = number.to_string().into();
            }
            Some((name, Value::Number(millis))) if name == "$date" => {
                *value = json!({"$date": {"$numberLong": millis.to_string()}});
            }
            _ => {}
        },
        Value::Number(_) => {}
        _ => return Ok(()),
    }
    *value = match Bson::try_from(value.take()) {
        Ok(Bson::Int32(number)) => number.into(),
        Ok(Bson::Document(_) | Bson::JavaScriptCodeWithScope(_)) | Err(_) => {
            return Err("a value is not valid Extended JSON".into());
        }
        Ok(typed) => typed.into_canonical_extjson(),
    };
    Ok(())
}
