//! JSON Merge Patch (RFC 7396).

use super::Json;
use super::build::push_name;
use super::member_map::MemberMap;

/// The document after the patch. Members keep their places, and new ones come last.
pub fn merge_patch(document: Json, patch: Json) -> String {
    let mut out = String::with_capacity(document.text().len() + patch.text().len());
    merge(&mut out, document, patch);
    out
}

fn merge(out: &mut String, document: Json, patch: Json) {
    if !patch.is_object() {
        return out.push_str(patch.text());
    }
    let mut changes: MemberMap<Json> = patch.members().collect();
    out.push('{');
    for (name, old) in document.members() {
        match changes.remove(&name) {
            Some(change) => merge_member(out, &name, old, change),
            None => {
                push_name(out, &name);
                out.push_str(old.text());
            }
        }
    }
    for (name, &change) in changes.iter() {
        merge_member(out, name, Json::NULL, change);
    }
    out.push('}');
}

fn merge_member(out: &mut String, name: &str, old: Json, change: Json) {
    if !change.is_null() {
        push_name(out, name);
        merge(out, old, change);
    }
}
