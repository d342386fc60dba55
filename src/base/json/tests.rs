//! Worked cases, and seeded comparisons with serde_json and with plain models on its trees.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::*;

const RULES: PatchRules = PatchRules {
    replace_adds: false,
    max_operations: 100_000,
    max_bytes: 1 << 24,
    max_depth: 64,
};

fn patched(document: &str, patch: &Value, rules: &PatchRules) -> Result<String, PatchError> {
    apply_patch(Json::new(document), Json::new(&patch.to_string()), rules)
}

fn random_string(rng: &mut Rng) -> String {
    const PIECES: [&str; 16] = [
        "a",
        "b",
        "0",
        "\"",
        "\\",
        "/",
        "~",
        "{",
        "]",
        ",",
        ":",
        " ",
        "\n",
        "\u{1}",
        "é😀",
        "a stretch that is longer than one block",
    ];
    (0..rng.usize(..4))
        .map(|_| PIECES[rng.usize(..PIECES.len())])
        .collect()
}

fn random_value(rng: &mut Rng, depth: usize) -> Value {
    let len = if rng.u8(..20) == 0 {
        40
    } else {
        rng.usize(..5)
    };
    match rng.u8(..if depth == 0 { 5 } else { 11 }) {
        0 => Value::Null,
        1 => rng.bool().into(),
        2 => rng.i64(-3..1000).into(),
        3 => (f64::from(rng.i8(..)) + 0.5).into(),
        4 => random_string(rng).into(),
        5 | 6 => (0..len).map(|_| random_value(rng, depth - 1)).collect(),
        _ => (0..len)
            .map(|_| (random_string(rng), random_value(rng, depth - 1)))
            .collect(),
    }
}

/// A pointer that mostly names something in `value`.
fn random_pointer(rng: &mut Rng, mut value: &Value) -> String {
    let mut path = String::new();
    while rng.u8(..5) > 0 {
        let (token, child) = match value {
            Value::Object(members) => match rng.choice(members).filter(|_| rng.u8(..6) > 0) {
                Some((name, child)) => (name.clone(), Some(child)),
                None => ("new".into(), None),
            },
            Value::Array(_) if rng.u8(..8) == 0 => ("-".into(), None),
            Value::Array(items) => {
                let index = rng.usize(..=items.len());
                (index.to_string(), items.get(index))
            }
            _ => break,
        };
        pointer::push(&mut path, &token);
        let Some(child) = child else { break };
        value = child;
    }
    path
}

fn damaged(rng: &mut Rng, text: String) -> Vec<u8> {
    const BYTES: &[u8] = b"\"\\{}[],: \n\x0c\0\xff\xc3-+.eE019utn";
    let mut bytes = text.into_bytes();
    for _ in 0..rng.usize(1..3) {
        let at = rng.usize(..=bytes.len());
        let byte = BYTES[rng.usize(..BYTES.len())];
        match rng.u8(..4) {
            0 => bytes.truncate(at),
            1 if at < bytes.len() => drop(bytes.remove(at)),
            2 if at < bytes.len() => bytes[at] = byte,
            _ => bytes.insert(at, byte),
        }
    }
    bytes
}

fn for_seeds(count: u64, mut case: impl FnMut(&mut Rng)) {
    (0..count).for_each(|seed| case(&mut Rng::with_seed(seed)));
}

#[test]
fn normalizing_keeps_order_and_numbers_and_makes_escapes_canonical() {
    let text = br#" { "z" : 1.50, "\u0061\/" : [ 1E2 , "\u000a\ud83d\ude00" ] } "#;
    assert_eq!(
        normalize(text, 2).unwrap(),
        r#"{"z":1.50,"a/":[1E2,"\n😀"]}"#
    );
}

#[test]
fn duplicates_and_depth_are_refused_with_their_offsets() {
    let error = |text: &str, depth| normalize(text.as_bytes(), depth).unwrap_err().to_string();
    assert_eq!(
        error(r#"[{"a":{},"\u0061":2}]"#, 9),
        "a duplicate member at byte 9"
    );
    assert_eq!(
        error("[1,[[]]]", 2),
        "JSON nested deeper than 2 levels at byte 4"
    );
    assert!(error(&"[".repeat(100_000), 64).contains("deeper than 64"));
    let many: String = (0..100).map(|n| format!(r#""k{n}":0,"#)).collect();
    assert!(error(&format!(r#"{{{many}"k7":1}}"#), 9).starts_with("a duplicate member"));
}

#[test]
fn normalizing_agrees_with_serde_json_on_whole_and_damaged_text() {
    for_seeds(20_000, |rng| {
        let value = random_value(rng, 2);
        assert_eq!(
            normalize(format!("{value:#}").as_bytes(), 64).unwrap(),
            value.to_string()
        );
        let bytes = damaged(rng, value.to_string());
        let shown = String::from_utf8_lossy(&bytes);
        match (
            normalize(&bytes, 64),
            serde_json::from_slice::<Value>(&bytes),
        ) {
            (Ok(ours), Ok(theirs)) => assert_eq!(ours.parse::<Value>().unwrap(), theirs),
            (Ok(_), Err(error)) => panic!("accepted {shown:?} despite: {error}"),
            (Err(error), Ok(_)) => assert!(error.cause.contains("duplicate"), "{shown:?}: {error}"),
            (Err(_), Err(_)) => {}
        }
    });
}

fn rebuilt(json: Json) -> Value {
    if json.is_object() {
        json.members()
            .map(|(name, value)| (name, rebuilt(value)))
            .collect()
    } else if json.is_array() {
        json.items().map(rebuilt).collect()
    } else {
        json.as_str()
            .map_or_else(|| json.text().parse().unwrap(), Value::from)
    }
}

#[test]
fn the_cursor_reads_and_edits_as_a_tree_does() {
    for_seeds(3000, |rng| {
        let value = random_value(rng, 3);
        let text = value.to_string();
        let json = Json::new(&text);
        assert_eq!(rebuilt(json), value);
        let path = random_pointer(rng, &value);
        assert_eq!(
            json.pointer(&path).map(rebuilt).as_ref(),
            value.pointer(&path)
        );
        let Value::Object(members) = value else {
            return;
        };
        let name = rng
            .choice(members.keys())
            .filter(|_| rng.bool())
            .map_or("\"", |name| name);
        let mut with = members.clone();
        let mut without = members.clone();
        with.insert(name.into(), json!([1]));
        without.shift_remove(name);
        assert_eq!(json.with(name, "[1]"), Value::from(with).to_string());
        assert_eq!(json.without(name), Value::from(without).to_string());
    });
}

#[test]
fn the_cursor_stays_inside_damaged_text() {
    for_seeds(10_000, |rng| {
        let value = random_value(rng, 2);
        let bytes = damaged(rng, value.to_string());
        let text = String::from_utf8_lossy(&bytes);
        let json = Json::new(&text);
        let found = json.pointer(&random_pointer(rng, &value));
        for part in json
            .members()
            .map(|(_, member)| member)
            .chain(json.items())
            .chain(found)
        {
            assert!(text.contains(part.text()));
            assert!(part.as_str().is_none() || part.as_u64().is_none());
            assert!(part.with("a", "1").len() >= part.without("a").len().min(1));
            assert_eq!(part.same_value(Json::NULL), part.is_null());
        }
    });
}

#[test]
fn values_are_compared_by_meaning() {
    let same = |a, b| Json::new(a).same_value(Json::new(b));
    assert!(same(
        r#"{"a":1,"b":[1e2,0.50]}"#,
        r#"{"b":[100,0.5],"a":1.0}"#
    ));
    assert!(!same("9007199254740993", "9007199254740992"));
    assert!(!same(r#"{"a":1}"#, r#"{"a":1,"b":2}"#) && !same("[1]", "[1,2]"));
    assert!(!same("1", "\"1\"") && !same("true", "null"));
    assert_eq!(
        ["1.0", "1.5", "-1"].map(|n| Json::new(n).as_u64()),
        [Some(1), None, None]
    );
}

fn model_add(root: &mut Value, path: &str, value: Value) -> Option<()> {
    let Some((parent, token)) = path.rsplit_once('/') else {
        *root = value;
        return Some(());
    };
    match root.pointer_mut(parent)? {
        Value::Object(members) => drop(members.insert(pointer::unescape(token).into(), value)),
        Value::Array(items) if token == "-" => items.push(value),
        Value::Array(items) => {
            items.insert(token.parse().ok().filter(|&at| at <= items.len())?, value);
        }
        _ => return None,
    }
    Some(())
}

fn model_remove(root: &mut Value, path: &str) -> Option<Value> {
    root.pointer(path)?;
    let (parent, token) = path.rsplit_once('/')?;
    match root.pointer_mut(parent)? {
        Value::Array(items) => Some(items.remove(token.parse().ok()?)),
        object => object
            .as_object_mut()?
            .shift_remove(&*pointer::unescape(token)),
    }
}

fn model_apply(root: &mut Value, operation: &Value) -> Option<()> {
    let [op, path, from] = ["op", "path", "from"].map(|name| operation[name].as_str().unwrap());
    let value = operation["value"].clone();
    match op {
        "add" => model_add(root, path, value),
        "remove" => model_remove(root, path).map(drop),
        "replace" => root.pointer_mut(path).map(|old| *old = value),
        "move" if from == path => root.pointer(path).map(drop),
        "move" if path.starts_with(&format!("{from}/")) => None,
        "move" => model_remove(root, from).and_then(|moved| model_add(root, path, moved)),
        "copy" => model_add(root, path, root.pointer(from)?.clone()),
        _ => (*root.pointer(path)? == value).then_some(()),
    }
}

#[test]
fn patches_agree_with_a_tree_model() {
    for_seeds(4000, |rng| {
        let mut model = match rng.u8(..100) {
            0 => (0..rng.usize(2046..2050)).collect(),
            _ => random_value(rng, 3),
        };
        let document = model.to_string();
        let mut patch = Vec::new();
        let mut failed_at = None;
        while failed_at.is_none() && patch.len() < rng.usize(1..12) {
            let path = random_pointer(rng, &model);
            let present = model.pointer(&path).filter(|_| rng.bool()).cloned();
            let operation = json!({
                "op": rng.choice(["add", "remove", "replace", "move", "copy", "test"]),
                "from": random_pointer(rng, &model),
                "path": path,
                "value": present.unwrap_or_else(|| random_value(rng, 1)),
            });
            failed_at = model_apply(&mut model, &operation)
                .is_none()
                .then_some(patch.len());
            patch.push(operation);
        }
        let outcome = patched(&document, &patch.into(), &RULES).map_err(|error| error.index);
        assert_eq!(outcome, failed_at.map_or(Ok(model.to_string()), Err));
    });
}

#[test]
fn replace_may_add_members_but_not_items() {
    let rules = PatchRules {
        replace_adds: true,
        ..RULES
    };
    let replace = |path| json!([{"op": "replace", "path": path, "value": 1}]);
    let document = r#"{"list":[]}"#;
    assert_eq!(
        patched(document, &replace("/a/b"), &rules).unwrap(),
        r#"{"list":[],"a":{"b":1}}"#
    );
    for (path, rules) in [("/list/0", rules), ("/a", RULES)] {
        let error = patched(document, &replace(path), &rules).unwrap_err();
        assert_eq!(
            (error.kind, &*error.pointer),
            (PatchErrorKind::Unprocessable, path)
        );
    }
}

#[test]
fn patches_past_a_limit_are_too_large() {
    let rules = PatchRules {
        max_operations: 200,
        max_bytes: 1000,
        max_depth: 8,
        ..RULES
    };
    let repeat = |times, step: &[Value]| step.iter().cycle().take(times).cloned().collect();
    let doubling = [json!({"op": "copy", "from": "/a", "path": "/a/-"})];
    let deepening = [
        json!({"op": "add", "path": "/b", "value": []}),
        json!({"op": "move", "from": "/a", "path": "/b/0"}),
        json!({"op": "move", "from": "/b", "path": "/a"}),
    ];
    let long = [json!({"op": "replace", "path": "/a", "value": "x".repeat(1000)})];
    let wide = format!(r#"{{"a":["{}"]}}"#, "x".repeat(100));
    for (document, patch, reason) in [
        (
            &*wide,
            repeat(100, &doubling),
            "copies more than 1000 bytes",
        ),
        (r#"{"a":[]}"#, repeat(99, &deepening), "deeper than 8"),
        ("{}", repeat(201, &deepening[..1]), "at most 200 operations"),
        (r#"{"a":[]}"#, repeat(1, &long), "longer than 1000 bytes"),
    ] {
        let error = patched(document, &patch, &rules).unwrap_err();
        assert_eq!(error.kind, PatchErrorKind::TooLarge);
        assert!(error.reason.contains(reason), "{error}");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_json_patch_test_suite_passes() {
    let mut ran = 0;
    for file in ["tests.json", "spec_tests.json"] {
        let path = format!(
            "{}/../shared/vectors/json-patch/{file}",
            env!("CARGO_MANIFEST_DIR")
        );
        let cases: Vec<Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        for case in cases.iter().filter(|case| case["disabled"] != true) {
            let outcome = patched(&case["doc"].to_string(), &case["patch"], &RULES);
            assert_eq!(outcome.is_err(), case.get("error").is_some(), "{case}");
            if let Some(expected) = case.get("expected") {
                assert_eq!(
                    &outcome.unwrap().parse::<Value>().unwrap(),
                    expected,
                    "{case}"
                );
            }
            ran += 1;
        }
    }
    assert!(ran > 100, "only {ran} cases");
}

fn model_merge(document: Value, patch: &Value) -> Value {
    let Value::Object(changes) = patch else {
        return patch.clone();
    };
    let mut members = if let Value::Object(members) = document {
        members
    } else {
        Map::new()
    };
    for (name, change) in changes {
        if change.is_null() {
            members.shift_remove(name);
        } else {
            let old = members.get(name).cloned().unwrap_or_default();
            members.insert(name.clone(), model_merge(old, change));
        }
    }
    members.into()
}

#[test]
fn merging_agrees_with_a_tree_model_and_its_diff_leads_to_the_result() {
    for_seeds(3000, |rng| {
        let mut document = random_value(rng, 3);
        let patch = random_value(rng, 3);
        let old = document.to_string();
        let new = merge_patch(Json::new(&old), Json::new(&patch.to_string()));
        assert_eq!(new, model_merge(document.clone(), &patch).to_string());
        for change in diff(Json::new(&old), Json::new(&new)) {
            assert_eq!(
                change.old.map(rebuilt).as_ref(),
                document.pointer(&change.pointer)
            );
            assert_ne!(change.old.map(rebuilt), change.new.map(rebuilt));
            match change.new {
                Some(value) => model_add(&mut document, &change.pointer, rebuilt(value)).unwrap(),
                None => drop(model_remove(&mut document, &change.pointer).unwrap()),
            }
        }
        assert_eq!(document, new.parse::<Value>().unwrap());
    });
}

#[test]
fn fields_keep_their_nesting() {
    let document = r#"{"a":{"x":1,"y":2},"b/c":[5,{"z":6}],"d":3}"#;
    let select = |text, pointers: &[&str]| select_fields(Json::new(text), pointers);
    assert_eq!(select(document, &["d", "/a/y"]), r#"{"a":{"y":2},"d":3}"#);
    assert_eq!(
        select(document, &["/a/x", "/a", "/a/y"]),
        r#"{"a":{"x":1,"y":2}}"#
    );
    assert_eq!(select(document, &["/b~1c/1/z"]), r#"{"b/c":[{"z":6}]}"#);
    assert_eq!(select(document, &["/a/none", "/d/0"]), "{}");
    assert_eq!(
        select(r#"[{"a":1,"b":2},{"b":3}]"#, &["/a"]),
        r#"[{"a":1},{}]"#
    );
}
