//! What the UDM, the PCF and the NEF of free5GC exchanged with their own UDR.

use std::collections::BTreeMap;

use nudra_testkit::{Listener, Response, Value, json};

use crate::{recording, request_of, server_with};

const RECORDED_UDR: &str = "http://127.0.0.4:8000";
const RECORDED_PCF: &str = "http://127.0.0.7:8000";
/// What free5GC's UDR adds from MongoDB, or allocates itself.
const ITS_OWN_MEMBERS: [&str; 6] = [
    "ueId",
    "tenantId",
    "servingPlmnId",
    "bdtReferenceId",
    "sharedSmSubsDataIds",
    "subscriptionId",
];

#[test]
#[ignore = "needs ../shared"]
fn a_recorded_free5gc_4_attach_is_answered_and_notified_as_recorded() {
    // By line, where nudra rightly differs: docs/free5gc.md lists the reasons.
    let statuses = [
        (21, 201),
        (30, 204),
        (33, 400),
        (34, 404),
        (46, 404),
        (60, 400),
        (65, 400),
        (68, 200),
        (72, 400),
    ];
    let exchanges = recording("free5gc-attach.jsonl");
    assert!(exchanges.len() > 90);
    assert!(replay("free5gc", &exchanges, &statuses.into()) > 5);
}

#[test]
#[ignore = "needs ../shared"]
fn a_recorded_free5gc_3_attach_is_answered_as_recorded() {
    let exchanges = recording("free5gc3-attach.jsonl");
    assert!(exchanges.len() > 30);
    replay("free5gc-array", &exchanges, &BTreeMap::new());
}

/// Returns how many notifications were compared.
fn replay(dialect: &str, exchanges: &[Value], own_statuses: &BTreeMap<usize, u16>) -> usize {
    let server = server_with("free5gc", dialect);
    let pcf = Listener::start();
    let mut locations = BTreeMap::new();
    let mut compared = 0;
    for (line, recorded) in (1..).zip(exchanges) {
        let text = recorded.to_string().replace(RECORDED_PCF, &pcf.uri(""));
        let mut exchange: Value = text
            .replace(RECORDED_UDR, &server.sbi().origin())
            .parse()
            .unwrap();
        if let Some(path) = locations.get(last_segments(exchange["path"].as_str().unwrap())) {
            exchange["path"] = json!(path);
        }
        let response = request_of(&server, &exchange).send();
        if let Some(status) = own_statuses.get(&line) {
            if response.expect(*status).method == "PATCH" && *status == 204 {
                // Only nudra can patch influence data, and it tells both sessions.
                (0..2).for_each(|_| drop(pcf.next()));
            }
            continue;
        }
        assert_eq!(
            response.status, exchange["status"],
            "line {line}: {response}"
        );
        if exchange["method"] == "POST" {
            let recorded = exchange["response_headers"]["location"].as_str().unwrap();
            locations.insert(last_segments(recorded).to_owned(), response.location());
        }
        check_body(&exchange, &response, line);
        let calls = exchange["notifications"].as_array().into_iter().flatten();
        let sent: BTreeMap<_, _> = calls
            .map(|call| {
                (
                    call["path"].as_str().unwrap().to_owned(),
                    call["body"].clone(),
                )
            })
            .collect();
        // A notification too many would take the place of one that a later line expects.
        let heard = sent
            .iter()
            .map(|_| pcf.next())
            .map(|call| (call.path.clone(), call.json()));
        assert_eq!(heard.collect::<BTreeMap<_, _>>(), sent, "line {line}");
        compared += sent.len();
    }
    compared
}

/// A collection's name and an id. The recorded Locations do not all have the right start.
fn last_segments(path: &str) -> &str {
    let (start, _) = path.rmatch_indices('/').nth(1).unwrap();
    &path[start..]
}

fn check_body(exchange: &Value, response: &Response, line: usize) {
    let mut recorded = comparable(&exchange["response_body"]);
    match response.status {
        204 => return assert!(response.body.is_empty(), "{response}"),
        400.. => return assert!(response.json()["cause"].is_string(), "{response}"),
        _ => {}
    }
    if response.target.contains("/policy-data/") && response.target.contains("/sm-data?") {
        narrow_to_query(&mut recorded, &response.target);
    }
    assert_eq!(comparable(&response.json()), recorded, "line {line}");
}

/// Go reads null as an empty list, and names in any case.
fn comparable(body: &Value) -> Value {
    match body {
        Value::Null => json!([]),
        Value::Number(number) => json!(number.as_f64()),
        Value::Array(items) => items.iter().map(comparable).collect(),
        Value::Object(members) => members
            .iter()
            .filter(|(name, _)| !ITS_OWN_MEMBERS.contains(&name.as_str()))
            .map(|(name, value)| (name.replace("DnnConf", "dnnConf"), comparable(value)))
            .collect(),
        other => other.clone(),
    }
}

/// The recorded UDR ignores the filters of policy sm-data.
fn narrow_to_query(policy: &mut Value, target: &str) {
    let parameter = |name: &str| {
        let value = target
            .split(['?', '&'])
            .find_map(|pair| pair.strip_prefix(name));
        percent_encoding::percent_decode_str(value.unwrap()).decode_utf8_lossy()
    };
    let snssai = comparable(&parameter("snssai=").parse().unwrap());
    let slices = policy["smPolicySnssaiData"].as_object_mut().unwrap();
    slices.retain(|_, slice| slice["snssai"] == snssai);
    for slice in slices.values_mut() {
        let dnns = slice["smPolicyDnnData"].as_object_mut().unwrap();
        dnns.retain(|dnn, _| dnn.eq_ignore_ascii_case(&parameter("dnn=")));
    }
}
