//! Replays what the UDM and the PCF of a real Open5GS exchanged with their own UDR.

use nudra_testkit::{Program, Response, Server, Value, json, shared_dir, temp_dir};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");

#[test]
#[ignore = "needs ../shared"]
fn a_recorded_open5gs_attach_is_answered_as_recorded() {
    let interop = shared_dir().join("interop");
    let folder = temp_dir();
    let data = folder.path().join("data");
    let import = Program::new(BINARY)
        .arg("import")
        .arg(interop.join("open5gs-subscribers.json"));
    import.arg("--data").arg(&data).run().expect_success();
    let server = Server::builder(BINARY)
        .data_dir(&data)
        .args(["--compat", "open5gs"])
        .start();

    let recording = std::fs::read_to_string(interop.join("open5gs-attach.jsonl")).unwrap();
    let exchanges: Vec<Value> = recording
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    assert!(exchanges.len() > 50);
    for exchange in &exchanges {
        let response = replay(&server, exchange);
        let (status, body) = expected(exchange, &exchanges);
        assert_eq!(response.status, status, "{}: {response}", exchange["step"]);
        match status {
            200 => assert_eq!(response.json(), body, "{}", exchange["step"]),
            204 => assert!(response.body.is_empty(), "{response}"),
            _ => assert!(response.json()["cause"].is_string(), "{response}"),
        }
    }
}

fn replay(server: &Server, exchange: &Value) -> Response {
    let text = |name: &str| exchange[name].as_str().unwrap();
    let mut request = server.sbi().request(text("method"), text("path"));
    for (name, value) in exchange["headers"].as_object().unwrap() {
        if name != "content-length" {
            request = request.header(name, value.as_str().unwrap());
        }
    }
    if !exchange["body"].is_null() {
        request = request.bytes(exchange["body"].to_string());
    }
    request.send()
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
    let (snssai, dnn) = (
        parameter("snssai").parse::<Value>().unwrap(),
        parameter("dnn"),
    );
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
