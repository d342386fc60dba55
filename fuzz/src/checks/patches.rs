//! The input is a JSON document on one line, and then a patch for it.

use nudra::base::json::{Json, PatchRules, apply_patch, diff, merge_patch, normalize};
use serde_json::Value;

use super::{assert_normalized, split_line};

const DEPTH_MAX: usize = 12;
const BYTES_MAX: usize = 8192;

/// Results are normalized and within the limits, a JSON Patch equals its operations one by one,
/// and a merge does what RFC 7396 says.
pub fn patches(input: &[u8]) {
    let (document, patch) = split_line(&input[..input.len().min(BYTES_MAX)]);
    let (Some(document), Some(patch)) = (read(document), read(patch)) else {
        return;
    };
    let document = Json::new(&document);
    let patch = Json::new(&patch);
    for replace_adds in [false, true] {
        let rules = PatchRules {
            replace_adds,
            max_operations: 16,
            max_bytes: BYTES_MAX,
            max_depth: DEPTH_MAX,
        };
        if let Ok(patched) = apply_patch(document, patch, &rules) {
            assert!(patched.len() <= BYTES_MAX);
            assert_normalized(&patched, DEPTH_MAX);
            assert_eq!(one_by_one(document, patch, rules), patched);
        }
    }
    let merged = merge_patch(document, patch);
    assert_normalized(&merged, DEPTH_MAX);
    let merged = Json::new(&merged);
    assert_eq!(tree(merged), merge_trees(tree(document), tree(patch)));
    assert_eq!(
        diff(document, merged).is_empty(),
        document.same_value(merged)
    );
}

fn read(text: &[u8]) -> Option<String> {
    let normalized = normalize(text, DEPTH_MAX).ok()?;
    let expected: Value = serde_json::from_slice(text).expect("only we accept this as JSON");
    assert_eq!(tree(Json::new(&normalized)), expected);
    Some(normalized)
}

fn tree(json: Json<'_>) -> Value {
    serde_json::from_str(json.text()).unwrap()
}

fn one_by_one(document: Json<'_>, patch: Json<'_>, rules: PatchRules) -> String {
    // The limits are on the end result; a step between may pass them.
    let rules = PatchRules {
        max_bytes: 4 * BYTES_MAX,
        max_depth: nudra::base::json::DEPTH_CEILING,
        ..rules
    };
    patch
        .items()
        .fold(document.text().into(), |text: String, operation| {
            let patch = format!("[{}]", operation.text());
            apply_patch(Json::new(&text), Json::new(&patch), &rules).unwrap()
        })
}

fn merge_trees(document: Value, patch: Value) -> Value {
    let Value::Object(changes) = patch else {
        return patch;
    };
    let mut members = document.as_object().cloned().unwrap_or_default();
    for (name, change) in changes {
        let old = members.remove(&name).unwrap_or_default();
        if !change.is_null() {
            members.insert(name, merge_trees(old, change));
        }
    }
    members.into()
}
