//! What a subscriber's document holds beyond its projection, so that it reads back as it was
//! written, except for the members that have changed in Nudr since.
//!
//! A remainder is the document with marks in place of what the projection has. No stored member's
//! name begins with `$`, so nothing else looks like a mark.
//!
//! | Mark | Stands for |
//! |---|---|
//! | `{"$same":true}` | The projected value |
//! | `{"$was":P,"$written":W}` | `W` while the projected value is `P`; without `W`, nothing |
//! | `{"$spelled":"XXXX XXXX"}` | The projected key, with these spaces and in this case |
//! | `{"$unit":1}` | The projected bit rate, in this unit |
//! | `{"$afterId":2}` | The ObjectId that comes this far after the document's own |
//! | `{"$part":N,…}` | The projected object, slice or session `N`, with these members first |
//! | `{"$list":[…]}` | The projected slices or sessions |
//!
//! A member without a mark had no place in Nudr, and stays until it gets one.

use std::borrow::Cow;

use serde_json::Value;
use smallvec::SmallVec;

use super::extended::{self, is_document, tag};
use super::projection::Rate;
use crate::base::json::{Array, Json, Object, push_quoted, quote};
use crate::functions::nudr::model::slice::NO_SD;

const SAME: &str = r#"{"$same":true}"#;
/// A tool makes the ids of one document in a row, so that many documents share these distances.
const ID_DISTANCE_MAX: i128 = 99;

/// The remainder of a subscriber that never came from MongoDB: an id, and the 4G
/// settings that the WebUI gives a new one.
pub fn usual(imsi: &str) -> String {
    const REST: &str = concat!(
        r#""},"schema_version":1,"access_restriction_data":32,"subscriber_status":0,"#,
        r#""operator_determined_barring":0,"network_access_mode":0,"#,
        r#""subscribed_rau_tau_timer":12,"__v":0}"#
    );
    [r#"{"$part":"","_id":{"$oid":""#, &usual_id(imsi), REST].concat()
}

/// The digits of an ObjectId that no other IMSI has.
pub fn usual_id(imsi: &str) -> String {
    format!("{:09x}{imsi:0>15}", imsi.len())
}

pub fn is_key_name(name: &str) -> bool {
    (["k", "ki", "key", "op", "opc"].iter()).any(|key| key.eq_ignore_ascii_case(name))
}

/// Removes what looks like a key, or is one of the subscriber's, anywhere but in the three members
/// of `security`. Returns the name of the first such member.
pub fn remove_stray_keys(subscriber: &mut Value) -> Option<String> {
    const OWN: [&str; 3] = ["/security/k", "/security/op", "/security/opc"];
    let own = OWN.map(|pointer| subscriber.pointer_mut(pointer).map(Value::take));
    let keys: Vec<_> = (own.iter().flatten())
        .filter_map(|key| key_digits(key.as_str()?))
        .collect();
    let mut first = None;
    remove_keys(subscriber, &keys, &mut first);
    for (pointer, key) in OWN.into_iter().zip(own) {
        if let Some((place, key)) = subscriber.pointer_mut(pointer).zip(key) {
            *place = key;
        }
    }
    first
}

/// The 32 hex digits of a key, however they are spelled.
fn key_digits(text: &str) -> Option<String> {
    let mut digits = text.to_ascii_lowercase().replace("0x", "");
    digits.retain(|c| c.is_ascii_hexdigit());
    (digits.len() == 32).then_some(digits)
}

fn remove_keys(value: &mut Value, keys: &[String], first: &mut Option<String>) {
    fn is_stray(name: &str, value: &Value, keys: &[String]) -> bool {
        match value {
            Value::String(text) if text.len() >= 32 => {
                is_key_name(name) || key_digits(text).is_some_and(|key| keys.contains(&key))
            }
            Value::Array(items) => items.iter().any(|item| is_stray(name, item, keys)),
            _ => false,
        }
    }
    match value {
        Value::Array(items) => (items.iter_mut()).for_each(|item| remove_keys(item, keys, first)),
        Value::Object(members) => members.retain(|name, member| {
            if is_stray(name, member, keys) {
                first.get_or_insert_with(|| name.clone());
                return false;
            }
            remove_keys(member, keys, first);
            true
        }),
        _ => {}
    }
}

/// Refuses an imported line's body that is no remainder, or has a key.
pub fn check(mut body: Value) -> Result<Value, String> {
    let is_plain = |name| {
        body["security"][name]
            .as_str()
            .is_some_and(|key| !key.is_empty())
    };
    let text = body.to_string();
    if !text.starts_with(r#"{"$part":"#) {
        return Err("the body is not one that `nudra export` wrote".into());
    }
    if ["k", "op", "opc"].into_iter().any(is_plain) || remove_stray_keys(&mut body).is_some() {
        return Err("keys belong in the authentication subscription".into());
    }
    Ok(body)
}

/// `written` has no stray keys, and its own keys are those of `projected`.
pub fn split(written: Json<'_>, projected: Json<'_>) -> String {
    let id = written.get("_id").and_then(object_id);
    Splitter { id }.part("", written, projected, true)
}

struct Splitter {
    id: Option<i128>,
}

impl Splitter {
    fn part(
        &self,
        identity: &str,
        written: Json<'_>,
        projected: Json<'_>,
        is_root: bool,
    ) -> String {
        let mut part = Object::new();
        part.string("$part", identity);
        for (name, value) in written.members() {
            let distance = || Some(object_id(value)? - self.id?);
            let kept = match projected.get(&name) {
                Some(projected) => self.member(&name, value, projected),
                None if name == "_id" && !is_root => match distance() {
                    Some(distance) if distance.abs() <= ID_DISTANCE_MAX => {
                        mark("$afterId", &distance.to_string())
                    }
                    _ => value.text().into(),
                },
                None => value.text().into(),
            };
            part.raw(&name, &kept);
        }
        for (name, value) in projected.members() {
            if name != "security" && written.get(&name).is_none() {
                part.raw(&name, &mark("$was", value.text()));
            }
        }
        part.finish()
    }

    fn member(&self, name: &str, written: Json<'_>, projected: Json<'_>) -> String {
        let in_its_unit = || {
            let rate = Rate::read(projected)?.in_unit(Rate::read(written)?.unit)?;
            (rate.text() == written.text()).then(|| mark("$unit", &rate.unit.to_string()))
        };
        match name {
            _ if written.text() == projected.text() => return SAME.into(),
            "security" => return security(written, projected),
            "slice" | "session" if written.is_array() => return self.list(written, projected),
            // A value means nothing without its unit.
            "downlink" | "uplink" => {
                if let Some(mark) = in_its_unit() {
                    return mark;
                }
            }
            _ if is_document(written) && is_document(projected) => {
                return self.part("", written, projected, false);
            }
            _ => {}
        }
        until_changed(Some(written), projected)
    }

    fn list(&self, written: Json<'_>, projected: Json<'_>) -> String {
        let mut unclaimed: Vec<_> = projected.items().collect();
        let items = written.items().map(|item| {
            let own = identity(item);
            let is_own = |other: &Json<'_>| identity(*other) == own;
            match unclaimed.iter().position(is_own) {
                Some(at) => self.part(&own, item, unclaimed.remove(at), false),
                None => item.text().into(),
            }
        });
        mark("$list", &items.collect::<Array>().finish())
    }
}

/// The keys leave only their spelling. An OP has become the OPc.
fn security(written: Json<'_>, projected: Json<'_>) -> String {
    let spelling = |key: Json<'_>| {
        let text = key.as_str()?;
        // Mixed case is not kept, since it would tell which digits are letters.
        let is_upper = text.contains(|c: char| c.is_ascii_uppercase());
        let digit = if is_upper { 'X' } else { 'x' };
        let pattern = text.replace(|c: char| c.is_ascii_hexdigit(), &digit.to_string());
        let is_usable = pattern.replace(' ', "") == digit.to_string().repeat(32);
        is_usable.then(|| mark("$spelled", &quote(&pattern)))
    };
    let mut part = Object::new();
    part.string("$part", "");
    for (name, value) in written.members() {
        let kept = match (&*name, projected.get(&name)) {
            (_, Some(projected)) if projected.text() == value.text() => SAME.into(),
            ("k" | "opc", _) => spelling(value).unwrap_or_else(|| SAME.into()),
            ("op", _) if value.text() != r#""""# => "null".into(),
            (_, Some(projected)) => until_changed(Some(value), projected),
            (_, None) => value.text().into(),
        };
        part.raw(&name, &kept);
    }
    for (name, value) in projected.members() {
        if !is_key_name(&name) && written.get(&name).is_none() {
            part.raw(&name, &until_changed(None, value));
        }
    }
    part.finish()
}

fn mark(name: &str, value: &str) -> String {
    format!(r#"{{"{name}":{value}}}"#)
}

fn until_changed(written: Option<Json<'_>>, projected: Json<'_>) -> String {
    let was = mark("$was", projected.text());
    match written {
        Some(written) => Json::new(&was).with("$written", written.text()),
        None => was,
    }
}

fn object_id(value: Json<'_>) -> Option<i128> {
    let (_, digits) = tag(value).filter(|(name, _)| *name == "$oid")?;
    let id = i128::from_str_radix(&digits.as_str()?, 16).ok();
    id.filter(|id| (0..1 << 96).contains(id))
}

/// A session's DNN or a slice's S-NSSAI, however that is spelled.
fn identity(item: Json<'_>) -> String {
    let Some(sst) = item.get("sst") else {
        let name = item.str_at("name").unwrap_or_default();
        return name.trim().to_ascii_lowercase();
    };
    let sst = extended::number(sst).or_else(|| sst.as_str()?.trim().parse().ok());
    let mut identity = (sst.unwrap_or(-1.0) as i64).to_string();
    if let Some(sd) = item.str_at("sd") {
        let sd = sd.trim().to_ascii_lowercase();
        let sd = sd.trim_start_matches("0x").trim_start_matches('0');
        if sd != NO_SD && item.get("sd").is_some_and(|sd| sd.text() != r#""""#) {
            identity.extend(["-", sd]);
        }
    }
    identity
}

/// The document as it is now.
pub fn join(remainder: Json<'_>, projected: Json<'_>) -> String {
    let mut joiner = Joiner {
        id: remainder.get("_id").and_then(object_id),
        out: String::with_capacity(remainder.text().len() + projected.text().len()),
    };
    joiner.part(remainder, projected);
    joiner.out
}

struct Joiner {
    id: Option<i128>,
    out: String,
}

impl Joiner {
    fn separate(&mut self) {
        if !self.out.ends_with(['{', '[']) {
            self.out.push(',');
        }
    }

    fn name(&mut self, name: &str) {
        self.separate();
        push_quoted(&mut self.out, name);
        self.out.push(':');
    }

    fn part(&mut self, remainder: Json<'_>, projected: Json<'_>) {
        let mut unclaimed: SmallVec<[_; 8]> = projected.members().collect();
        self.out.push('{');
        for (name, kept) in remainder.members().skip(1) {
            let at = unclaimed.iter().position(|(other, _)| *other == name);
            self.member(&name, kept, at.map(|at| unclaimed.remove(at).1));
        }
        for (name, value) in unclaimed {
            self.name(&name);
            self.out.push_str(value.text());
        }
        self.out.push('}');
    }

    fn member(&mut self, name: &str, kept: Json<'_>, projected: Option<Json<'_>>) {
        let mark = tag(kept).filter(|(mark, _)| !extended::is_type(mark));
        let text: Option<Cow<'_, str>> = match (mark, projected) {
            (None, None) => Some(kept.text().into()),
            (Some(("$afterId", distance)), None) => (self.id.zip(distance.as_i64()))
                .map(|(id, distance)| id + i128::from(distance))
                .map(|id| format!(r#"{{"$oid":"{id:024x}"}}"#).into()),
            (Some(_), None) => None,
            (Some(("$part", _)), Some(projected)) => {
                self.name(name);
                return self.part(kept, projected);
            }
            (Some(("$list", items)), Some(projected)) => {
                self.name(name);
                return self.list(items, projected, name == "session");
            }
            (Some(("$was", was)), Some(projected)) if was.text() == projected.text() => {
                kept.get("$written").map(|written| written.text().into())
            }
            (Some(("$spelled", pattern)), Some(key)) => Some(spell(key, pattern).into()),
            (Some(("$unit", unit)), Some(projected)) => {
                let rate = || Rate::read(projected)?.in_unit(unit.as_u64()?.try_into().ok()?);
                Some(rate().map_or(projected.text().into(), |rate| rate.text().into()))
            }
            (_, Some(projected)) => Some(projected.text().into()),
        };
        if let Some(text) = text {
            self.name(name);
            self.out.push_str(&text);
        }
    }

    /// With `is_ranked`, the order of the projection has a meaning, and holds.
    fn list(&mut self, kept: Json<'_>, projected: Json<'_>, is_ranked: bool) {
        let part_of = |item| tag(item).filter(|(mark, _)| *mark == "$part")?.1.as_str();
        let kept: SmallVec<[_; 4]> = kept.items().map(|item| (part_of(item), item)).collect();
        let part = |own: &str| kept.iter().find(|(part, _)| part.as_deref() == Some(own));
        let mut unclaimed: SmallVec<[_; 4]> = (projected.items())
            .map(|item| (identity(item), item))
            .collect();
        let mut claims = Vec::new();
        for (claim, item) in &kept {
            let position = |own: &str| unclaimed.iter().position(|(other, _)| other == own);
            let at = match claim {
                Some(own) => position(own).or((is_ranked && !unclaimed.is_empty()).then_some(0)),
                None => {
                    let own = identity(*item);
                    let at = position(&own).filter(|_| part(&own).is_none());
                    if at.is_none() {
                        claims.push((None, *item));
                    }
                    at
                }
            };
            if let Some(at) = at {
                let (own, item) = unclaimed.remove(if is_ranked { 0 } else { at });
                claims.push((part(&own), item));
            }
        }
        claims.extend(unclaimed.into_iter().map(|(own, item)| (part(&own), item)));
        self.out.push('[');
        for (part, item) in claims {
            self.separate();
            match part {
                Some((_, part)) => self.part(*part, item),
                None => self.out.push_str(item.text()),
            }
        }
        self.out.push(']');
    }
}

fn spell(key: Json<'_>, pattern: Json<'_>) -> String {
    let mut digits = key.text().chars().filter(char::is_ascii_hexdigit);
    let spelled = pattern.text().chars().filter_map(|place| match place {
        'x' => Some(digits.next()?.to_ascii_lowercase()),
        'X' => Some(digits.next()?.to_ascii_uppercase()),
        ' ' => Some(' '),
        _ => None,
    });
    quote(&spelled.collect::<String>())
}
