//! What the UDM and the PCF of Open5GS exchanged with their own UDR.

use nudra_testkit::{Value, json};

use crate::{recording, request_of, server_with};

#[test]
#[ignore = "needs ../shared"]
fn a_recorded_open5gs_attach_is_answered_as_recorded() {
    let server = server_with("open5gs-subscribers.json", "open5gs");
    let exchanges = recording("open5gs-attach.jsonl");
    assert!(exchanges.len() > 50);
    for exchange in &exchanges {
        let response = request_of(&server, exchange).send();
        let (status, body) = expected(exchange, &exchanges);
        assert_eq!(response.status, status, "{}: {response}", exchange["step"]);
        match status {
            200 => assert_eq!(response.json(), body, "{}", exchange["step"]),
            204 => assert!(response.body.is_empty(), "{response}"),
            _ => assert!(response.json()["cause"].is_string(), "{response}"),
        }
    }
}

/// What was recorded, except for policy sm-data. There the recorded UDR takes the DNNs of the
/// wrong slice, so the right answer is worked out from its own subscription sm-data.
fn expected(exchange: &Value, exchanges: &[Value]) -> (u16, Value) {
    let status = exchange["status"].as_u64().unwrap() as u16;
    let path = exchange["path"].as_str().unwrap();
    let policy = path
        .split_once("/policy-data/ues/")
        .and_then(|(_, rest)| rest.split_once("/sm-data?"));
    let Some((supi, query)) = policy else {
        return (status, exchange["response_body"].clone());
    };
    let parameter = |name: &str| {
        let value = query
            .split('&')
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        percent_encoding::percent_decode_str(value.unwrap())
            .decode_utf8()
            .unwrap()
    };
    let snssai = parameter("snssai").parse::<Value>().unwrap();
    let dnn = parameter("dnn");
    let unfiltered = exchanges.iter().find(|other| {
        let path = other["path"].as_str().unwrap();
        path.contains(supi) && path.ends_with("/provisioned-data/sm-data")
    });
    let slices = unfiltered.and_then(|exchange| exchange["response_body"].as_array());
    let slice = slices
        .into_iter()
        .flatten()
        .find(|slice| slice["singleNssai"] == snssai);
    let names = slice.and_then(|slice| slice["dnnConfigurations"].as_object());
    let Some(name) =
        names.and_then(|names| names.keys().find(|name| name.eq_ignore_ascii_case(&dnn)))
    else {
        return (404, Value::Null);
    };
    let key = match snssai["sd"].as_str() {
        Some(sd) => format!("{}-{sd}", snssai["sst"]),
        None => snssai["sst"].to_string(),
    };
    let slice = json!({"snssai": snssai, "smPolicyDnnData": {name: {"dnn": name}}});
    (200, json!({"smPolicySnssaiData": {key: slice}}))
}
