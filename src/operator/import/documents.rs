//! What an import checks and respells in a document, beyond what its schema demands.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

use crate::base::contract::Schema;
use crate::base::json::{Array, Json, Object};

/// The names under which 3GPP, the open cores and their tools keep a card's secrets.
const KEY_NAMES: [&str; 16] = [
    "encPermanentKey",
    "encOpcKey",
    "encTopcKey",
    "permanentKey",
    "permanentKeyValue",
    "opcValue",
    "opValue",
    "topcValue",
    "topValue",
    "opcKey",
    "k",
    "ki",
    "op",
    "opc",
    "top",
    "topc",
];

/// The name of a member, at any depth, that holds a card's secret.
pub fn find_key(text: &str) -> Option<&'static str> {
    static KEY: LazyLock<Regex> = LazyLock::new(|| {
        let names = KEY_NAMES.join("|");
        let pattern = format!(r#"(?i-u)"({names})":"(?:0x)?(?:[0-9a-f][ :]?){{32}}"#);
        Regex::new(&pattern).expect("the pattern is valid")
    });
    let (_, [found]) = KEY.captures(text)?.extract();
    KEY_NAMES
        .into_iter()
        .find(|name| name.eq_ignore_ascii_case(found))
}

/// Spells `1.0` as `1` wherever the schema has an integer, since Go and C refuse to read it as one.
pub fn with_integers(schema: Option<Schema>, text: String) -> String {
    static FLOAT: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"[:,\[]-?[0-9]+[.eE]").expect("the pattern is valid"));
    match FLOAT.is_match(&text) {
        true => respell(schema, Json::new(&text)).into_owned(),
        false => text,
    }
}

fn respell(schema: Option<Schema>, value: Json<'_>) -> Cow<'_, str> {
    let text = value.text();
    let Some(schema) = schema else {
        return text.into();
    };
    if value.is_object() {
        let mut object = Object::new();
        for (name, member) in value.members() {
            let schema = schema.member(&name).or_else(|| schema.element());
            object.raw(&name, &respell(schema, member));
        }
        return object.finish().into();
    }
    if value.is_array() {
        let mut array = Array::new();
        for item in value.items() {
            array.raw(&respell(schema.element(), item));
        }
        return array.finish().into();
    }
    let is_whole = value.as_f64().is_some_and(|number| number.fract() == 0.0);
    if !is_whole || !schema.is_integer() {
        return text.into();
    }
    match text.split_once('.') {
        // A double could not hold all of a long one's digits.
        Some((whole, zeros)) if zeros.bytes().all(|digit| digit == b'0') && whole != "-0" => {
            whole.into()
        }
        _ => value
            .as_i64()
            .map_or(text.into(), |whole| whole.to_string().into()),
    }
}
