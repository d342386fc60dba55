//! Search and counting against a plain scan. `UDSF_MODEL_SEEDS` sets how many seeds are run.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

const TAGS: usize = 4;
const IDS: usize = 60;

/// Each record's meta.
type Model = BTreeMap<String, Value>;

/// Texts that share prefixes, on both sides of the lengths at which keys abridge them.
fn text(random: &mut Rng) -> String {
    let stem_bytes = [0, 0, 0, 0, 70, 71, 72, 95, 96, 600][random.usize(..10)];
    let end =
        (0..random.usize(..3)).map(|_| ["\0", "a", "z", "é", "\u{10FFFF}"][random.usize(..5)]);
    "m".repeat(stem_bytes) + &end.collect::<String>()
}

fn tag(random: &mut Rng) -> String {
    ["t".into(), "tt".into(), "t".repeat(700), "t".repeat(701)][random.usize(..TAGS)].clone()
}

fn id(random: &mut Rng) -> String {
    let number = random.usize(..IDS);
    "/".repeat(if number.is_multiple_of(5) { 520 } else { 0 }) + &number.to_string()
}

fn values(random: &mut Rng) -> Value {
    let count = [1, 1, 2, 4][random.usize(..4)];
    json!((0..count).map(|_| text(random)).collect::<BTreeSet<_>>())
}

fn meta(random: &mut Rng) -> Value {
    let mut meta = json!({});
    for _ in 0..random.usize(..5) {
        meta["tags"][tag(random)] = values(random);
    }
    if random.bool() {
        meta["schemaId"] = json!(["s0", "s1"][random.usize(..2)]);
    }
    meta
}

fn filter(random: &mut Rng, depth: usize) -> Value {
    let op = |random: &mut Rng| ["EQ", "NEQ", "GT", "GTE", "LT", "LTE"][random.usize(..6)];
    let units = |random: &mut Rng, count| {
        (0..count)
            .map(|_| filter(random, depth - 1))
            .collect::<Vec<_>>()
    };
    let count = random.usize(1..4);
    let mut filter = match random.usize(..if depth == 0 { 5 } else { 13 }) {
        0 => return json!({"recordIdList": [id(random), id(random)]}),
        1..=4 => return compare(&tag(random), op(random), &text(random)),
        5 | 6 => {
            let tag = tag(random);
            condition(
                "AND",
                &[(); 2].map(|()| compare(&tag, op(random), &text(random))),
            )
        }
        7 | 8 => condition("AND", &units(random, count)),
        9..=11 => condition("OR", &units(random, count)),
        _ => condition("NOT", &units(random, 1)),
    };
    if random.usize(..6) == 0 {
        filter["schemaId"] = json!("s0");
    }
    filter
}

fn matches(filter: &Value, id: &String, meta: &Value) -> bool {
    if let Some(op) = filter["op"].as_str() {
        let values = strings(&meta["tags"][filter["tag"].as_str().unwrap()]);
        let wanted = filter["value"].as_str().unwrap();
        let mut orders = values.iter().map(|value| value.as_str().cmp(wanted));
        return match op {
            "EQ" => orders.any(|order| order.is_eq()),
            "NEQ" => orders.all(|order| order.is_ne()),
            "GT" => orders.any(|order| order.is_gt()),
            "GTE" => orders.any(|order| order.is_ge()),
            "LT" => orders.any(|order| order.is_lt()),
            _ => orders.any(|order| order.is_le()),
        };
    }
    let Some(units) = filter["units"].as_array() else {
        return filter.is_null() || strings(&filter["recordIdList"]).contains(id);
    };
    let held = units.iter().filter(|unit| matches(unit, id, meta)).count();
    let holds = match filter["cond"].as_str().unwrap() {
        "AND" => held == units.len(),
        "OR" => held > 0,
        _ => held == 0,
    };
    holds && (filter["schemaId"].is_null() || filter["schemaId"] == meta["schemaId"])
}

fn scan(model: &Model, filter: &Value) -> Vec<String> {
    let matching = model.iter().filter(|(id, meta)| matches(filter, id, meta));
    matching.map(|(id, _)| id.clone()).collect()
}

fn change(sbi: &Client, model: &mut Model, random: &mut Rng) {
    let mut requests = Vec::new();
    for id in (0..30).map(|_| id(random)).collect::<BTreeSet<_>>() {
        let has_tags = model.get(&id).is_some_and(|meta| meta["tags"].is_object());
        requests.push(match random.usize(..5) {
            0 if model.remove(&id).is_some() => sbi.request("DELETE", record(&id)),
            1 if has_tags => {
                let tag = tag(random);
                let values = values(random);
                let patch = json!([{"op": "add", "path": format!("/tags/{tag}"), "value": values}]);
                model.get_mut(&id).unwrap()["tags"][tag] = values;
                sbi.request("PATCH", record(&id) + "/meta")
                    .json_patch(&patch)
            }
            _ => {
                model.insert(id.clone(), meta(random));
                record_put(sbi, &id, &model[&id], &[])
            }
        });
    }
    for response in send_all(requests) {
        response.expect_success();
    }
}

fn check_search(sbi: &Client, model: &Model, filter: &Value, random: &mut Rng) {
    let expected = scan(model, filter);
    let listed = found(sbi, filter);
    let mut ids = listed.clone();
    ids.sort();
    assert_eq!(ids, expected, "{filter}");
    if let Some("GT" | "GTE" | "LT" | "LTE") = filter["op"].as_str() {
        let least =
            |id: &String| sorted(&model[id]["tags"][filter["tag"].as_str().unwrap()]).remove(0);
        assert!(
            listed.is_sorted_by_key(|id| (least(id), id.clone())),
            "{filter}"
        );
    }
    if !expected.is_empty() {
        let limit = random.usize(..=expected.len());
        let result = search(sbi, filter)
            .query("limit-range", limit)
            .send()
            .json();
        assert_eq!(result["count"], expected.len(), "{filter}");
        assert_eq!(referenced_ids(&result), listed[..limit], "{filter}");
    }
}

fn check_counts(sbi: &Client, model: &Model, filter: &Value, tag: &str) {
    let ids = scan(model, filter);
    let mut counts = BTreeMap::<String, usize>::new();
    for value in ids.iter().flat_map(|id| strings(&model[id]["tags"][tag])) {
        *counts.entry(value).or_default() += 1;
    }
    let total: usize = counts.values().sum();
    let listed = counts
        .iter()
        .map(|(value, count)| json!({"value": value, "count": count}));
    let listed = (!counts.is_empty()).then(|| listed.collect::<Value>());
    for (count, expected, values) in [
        (
            json!({"countType": "TOTAL_COUNT", "filter": filter}),
            ids.len(),
            None,
        ),
        (
            json!({"countType": "TOTAL_COUNT", "tag": tag, "filter": filter}),
            total,
            None,
        ),
        (
            json!({"countType": "UNIQUE_COUNT", "tag": tag, "filter": filter}),
            counts.len(),
            None,
        ),
        (
            json!({"countType": "AGGREGATE_COUNT", "tag": tag, "filter": filter}),
            total,
            listed,
        ),
    ] {
        let response = sbi
            .request("GET", RECORDS)
            .query("tag-count-filter", json!({"c": count}))
            .send();
        let result = &response.expect(200).json()["tagCountResult"]["c"];
        assert_eq!(
            (&result["count"], result.get("valueCount")),
            (&json!(expected), values.as_ref()),
            "{count}"
        );
    }
}

#[test]
fn search_and_counting_agree_with_a_plain_scan() {
    let seeds = std::env::var("UDSF_MODEL_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut model = Model::new();
        let mut server = start_with(&["--max-uri-bytes", "60KiB"]);
        for id in ["s0", "s1"] {
            let tags = json!([{"tagName": "t", "keyType": "SEARCH_AND_COUNT_KEY", "sort": false}]);
            server
                .sbi()
                .put(schema(id), &json!({"schemaId": id, "metaTags": tags}))
                .expect(201);
        }
        for round in 0..8 {
            // From here on, data lies both in the table and in the overlay.
            if round == 4 {
                server.restart();
            }
            let sbi = server.sbi();
            change(&sbi, &mut model, &mut random);
            for _ in 0..25 {
                check_search(&sbi, &model, &filter(&mut random, 3), &mut random);
            }
            for filter in [Value::Null, filter(&mut random, 1), filter(&mut random, 2)] {
                check_counts(&sbi, &model, &filter, &tag(&mut random));
            }
            let doomed = condition("AND", &[filter(&mut random, 1), filter(&mut random, 1)]);
            let response = sbi
                .request("DELETE", RECORDS)
                .query("filter", &doomed)
                .send();
            let deleted = match response.status {
                204 => Vec::new(),
                _ => sorted(&response.expect(200).json()["recordIdList"]),
            };
            assert_eq!(deleted, scan(&model, &doomed), "{doomed}");
            model.retain(|id, _| !deleted.contains(id));
        }
    }
}
