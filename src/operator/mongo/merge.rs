//! Carries a change of Open5GS's document over to a Nudr document, which may hold much that
//! Open5GS has no member for.

use serde_json::{Map, Value};

use crate::base::json::Json;
use crate::functions::nudr::model::slice;

/// The arrays whose items are told apart by what they name. sm-data itself is one.
const LISTS: [&str; 6] = [
    SM_DATA,
    "dnnInfos",
    "gpsis",
    "gpsiList",
    "defaultSingleNssais",
    "singleNssais",
];
const SM_DATA: &str = "individualSmSubsData";

/// Changes `stored` where `after` differs from `before`, which are what the mapping makes of the
/// two versions of Open5GS's document. Null stands for absent.
pub fn merge(mut stored: Value, before: &Value, after: &Value) -> Value {
    if !after.is_array() {
        return member("", stored, before, after);
    }
    match stored.as_object_mut() {
        Some(with_shared_data) => {
            let own = with_shared_data.entry(SM_DATA).or_insert(Value::Null);
            *own = member(SM_DATA, own.take(), before, after);
            stored
        }
        None => member(SM_DATA, stored, before, after),
    }
}

fn member(name: &str, stored: Value, before: &Value, after: &Value) -> Value {
    // Unlike the values, the texts differ if only the order of the DNNs does.
    let [old_text, new_text] = [before, after].map(Value::to_string);
    if old_text == new_text {
        return stored;
    }
    if LISTS.contains(&name) {
        let named = |list: &Value| {
            let items = list.as_array().into_iter().flatten();
            items.map(|item| (name_of(item), item.clone())).collect()
        };
        let items = members(named(&stored), &named(before), &named(after));
        return match items.is_empty() {
            true => Value::Null,
            false => items.into_values().collect(),
        };
    }
    match (stored, after) {
        (Value::Object(stored), Value::Object(after)) => {
            members(stored, before.as_object().unwrap_or(&Map::new()), after).into()
        }
        _ => after.clone(),
    }
}

/// Those of `after` come first, in its order. DNNs and SDs are the same in either case.
fn members(
    mut stored: Map<String, Value>,
    before: &Map<String, Value>,
    after: &Map<String, Value>,
) -> Map<String, Value> {
    let spelling = |members: &Map<String, Value>, name: &str| {
        (members.keys().find(|own| own.eq_ignore_ascii_case(name))).cloned()
    };
    let removed = before.keys().filter(|name| spelling(after, name).is_none());
    let mut merged = Map::new();
    for name in after.keys().chain(removed) {
        let own = spelling(&stored, name).and_then(|own| stored.shift_remove(&own));
        let old = spelling(before, name).map_or(&Value::Null, |old| &before[&old]);
        let new = after.get(name).unwrap_or(&Value::Null);
        match member(name, own.unwrap_or_default(), old, new) {
            Value::Null => {}
            value => drop(merged.insert(name.clone(), value)),
        }
    }
    merged.extend(stored);
    merged
}

fn name_of(item: &Value) -> String {
    let name = item.get("singleNssai").or(item.get("dnn")).unwrap_or(item);
    let name = name.to_string();
    slice::key(Json::new(&name)).unwrap_or(name)
}
