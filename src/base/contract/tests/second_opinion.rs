//! Compares the table and its validator with the `boon` crate reading the OpenAPI files.

use std::collections::BTreeMap;

use fastrand::Rng;
use nudra_testkit::openapi::{self, Examples};
use serde_json::{Value, json};

use crate::base::contract::{Method, Schema, contract};
use crate::base::json::pointer;

const MUTANTS_PER_EXAMPLE: usize = 25;

/// Each JSON body and document, as both sides know its type.
fn types() -> BTreeMap<String, (Schema, openapi::Schema)> {
    let mut types = BTreeMap::new();
    for theirs in openapi::operations() {
        let resource = contract().route(&theirs.template).unwrap().resource;
        let ours = resource
            .operation(Method::parse(&theirs.method).unwrap())
            .unwrap();
        assert!(
            ours.query
                .iter()
                .map(|p| p.name)
                .take(theirs.query.len())
                .eq(theirs.query.iter().map(|p| p.name))
        );
        let pair = match ours.method {
            // The overlay gives these another shape altogether.
            Method::Patch if theirs.template.contains("/aiot-data/") => None,
            Method::Get if resource.operation(Method::Put).is_none() => {
                resource.document.zip(theirs.answer(200))
            }
            _ => ours
                .bodies
                .first()
                .and_then(|body| body.schema.zip(Some(theirs.body.clone()?.1))),
        };
        if let Some((ours, schema)) = pair {
            types.insert(schema.name().unwrap_or(theirs.name).into(), (ours, schema));
        }
    }
    for name in [
        "SearchExpression",
        "RecordMeta",
        "CountExpression",
        "DataChangeNotify",
    ] {
        types.insert(
            name.into(),
            (contract().schema(name).unwrap(), openapi::schema(name)),
        );
    }
    types
}

fn collect_pointers(value: &Value, path: &str, pointers: &mut Vec<String>) {
    pointers.push(path.into());
    let members = value
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, v)| (name.clone(), v));
    let items = value
        .as_array()
        .into_iter()
        .flatten()
        .enumerate()
        .map(|(i, v)| (i.to_string(), v));
    for (token, child) in members.chain(items) {
        let mut path = path.to_owned();
        pointer::push(&mut path, &token);
        collect_pointers(child, &path, pointers);
    }
}

/// Changes `value` a little. `cousin` is what another example has in its place.
fn mutate(rng: &mut Rng, value: &mut Value, cousin: Option<&Value>) {
    match (rng.u8(..4), value) {
        (1, Value::Object(members)) if !members.is_empty() => {
            let name = rng.choice(members.keys()).unwrap().clone();
            members.shift_remove(&name);
        }
        (2 | 3, Value::Object(members)) => match cousin.and_then(Value::as_object) {
            Some(others) => members.extend(others.clone()),
            None => drop(members.insert("unknown".into(), json!([1]))),
        },
        (1, Value::Array(items)) => drop(items.pop()),
        (2 | 3, Value::Array(items)) => {
            *items = items
                .iter()
                .cycle()
                .take(rng.usize(2..20))
                .cloned()
                .collect();
        }
        (1, Value::String(text)) => drop(text.pop()),
        (2 | 3, Value::String(text)) => {
            let other = rng.choice(["0", "f", "F", "-", " ", "é", "\n"]).unwrap();
            text.insert_str(text.floor_char_boundary(rng.usize(..=text.len())), other);
        }
        (1.., value @ Value::Number(_)) => {
            let magnitude = 2f64.powi(rng.i32(-1..36));
            *value = json!(magnitude * [1.0, -1.0][rng.usize(..2)] - f64::from(rng.u8(..2)));
        }
        (_, value) => {
            *value = json!([null, true, false, 0, 1.5, "", "text", [], {}])[rng.usize(..9)].clone();
        }
    }
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn an_independent_validator_agrees_on_examples_and_their_mutants() {
    let seeds = std::env::var("NUDRA_TEST_SEEDS").map_or(3, |seeds| seeds.parse().unwrap());
    let mut accepted = 0;
    let mut refused = 0;
    let mut widened = BTreeMap::new();
    let mut disagreements = Vec::new();
    for (name, (ours, theirs)) in types() {
        for seed in 0..seeds {
            let mut rng = Rng::with_seed(seed);
            let mut examples =
                Examples::new(seed).with_optional([0.3, 0.6, 1.0][seed as usize % 3]);
            let example = examples.of(&theirs);
            let cousin = examples.of(&theirs);
            assert_eq!(theirs.check(&example), Ok(()), "{name}");
            assert_eq!(
                ours.validate(&example.to_string()),
                Ok(()),
                "{name}: {example}"
            );
            let mut pointers = Vec::new();
            collect_pointers(&example, "", &mut pointers);
            for _ in 0..MUTANTS_PER_EXAMPLE {
                let path = rng.choice(&pointers).unwrap();
                let mut mutant = example.clone();
                mutate(
                    &mut rng,
                    mutant.pointer_mut(path).unwrap(),
                    cousin.pointer(path),
                );
                match (ours.validate(&mutant.to_string()), theirs.check(&mutant)) {
                    (Ok(()), Ok(())) => accepted += 1,
                    (Err(_), Err(_)) => refused += 1,
                    (Ok(()), Err(fault)) => {
                        match widening(&name, &fault, mutant.pointer(path).unwrap()) {
                            Some(reason) => *widened.entry(reason).or_insert(0) += 1,
                            None => {
                                disagreements.push(format!("{name}{path} passed despite {fault}"))
                            }
                        }
                    }
                    (Err(invalid), Ok(())) => disagreements.push(format!("{name}: {invalid}")),
                }
            }
        }
    }
    println!("both accepted {accepted}, both refused {refused}, admitted on purpose: {widened:?}");
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n"));
    assert!(accepted > 500 * seeds && refused > 500 * seeds);
}

/// The part of the overlay that admits what boon found `fault` with, if there is one.
fn widening(name: &str, fault: &str, mutated: &Value) -> Option<&'static str> {
    let is_two_addresses = |value: &Value| {
        let kinds = ["ipv4Addr", "ipv6Addr", "ipv6Prefix"];
        kinds
            .iter()
            .filter(|kind| value.get(kind).is_some())
            .count()
            > 1
    };
    let is_text = mutated.is_string();
    [
        ("any FQDN", is_text && fault.contains("[A-Za-z]{2,63}")),
        (
            "either base64, unpadded; any UPSI",
            is_text && fault.contains("is not valid byte"),
        ),
        (
            "three SSC modes",
            fault.contains("/allowedSscModes'")
                && mutated.as_array().is_some_and(|modes| modes.len() == 3),
        ),
        (
            "a null filter",
            name == "CountExpression" && fault.contains("at '/filter'") && mutated.is_null(),
        ),
        ("several addresses", is_two_addresses(mutated)),
        (
            "only a routing area",
            fault.contains("/GeraLocation/oneOf]") && mutated.get("rai").is_some(),
        ),
        (
            "a list of authorizations",
            fault.contains("AuthorizationList/type]") && mutated.is_array(),
        ),
        (
            "any IPTV group",
            is_text
                && [name, fault].concat().to_lowercase().contains("iptv")
                && fault.contains("/interGroupId'"),
        ),
        (
            "both remaining rates",
            name == "SlicePolicyDataPatch" && fault.contains("oneOf failed, sub"),
        ),
    ]
    .into_iter()
    .find_map(|(reason, applies)| applies.then_some(reason))
}
