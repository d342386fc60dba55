//! Reads and changes parsed documents, whose optional members may be missing.

use serde_json::{Map, Value, json};

/// Makes these members of `old` what they are in `new`, be that absent or null.
pub fn take(old: &mut Value, new: &Value, names: &[&str]) {
    for &name in names {
        match &new[name] {
            Value::Null => object(old).shift_remove(name),
            value => object(old).insert(name.into(), value.clone()),
        };
    }
}

/// 3GPP's lists and maps may be absent, but seldom empty.
pub fn drop_if_empty(parent: &mut Value, name: &str) {
    if parent[name] == json!([]) || parent[name] == json!({}) {
        object(parent).shift_remove(name);
    }
}

pub fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

pub fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// Any other value becomes an empty array first.
pub fn array(value: &mut Value) -> &mut Vec<Value> {
    if !value.is_array() {
        *value = json!([]);
    }
    value.as_array_mut().expect("it is an array")
}

/// Any other value becomes an empty object first.
pub fn object(value: &mut Value) -> &mut Map<String, Value> {
    if !value.is_object() {
        *value = json!({});
    }
    value.as_object_mut().expect("it is an object")
}
