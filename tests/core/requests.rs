//! The rules of TS 29.500 that hold for a request to any API, and for its answer.

use nudra_testkit::multipart::Part;
use nudra_testkit::raw::{DATA, END_STREAM, Frame, RawClient, header_block};
use nudra_testkit::{Client, Response, Value, json};

use crate::subscriber::{AMF, AUTHENTICATION, STATUS, SUPI, UE, auth_event, provisioned};
use crate::{UDM_ID, UDR_ID, nudra};

const RECORDS: &str = "/nudsf-dr/v1/default/default/records";
const TIMERS: &str = "/nudsf-timer/v1/default/default/timers";
const UDSF_ID: &str = "cc7c8065-ef7f-4642-9e6d-041087ed55ed";

fn put_record(sbi: &Client, id: &str, meta: Value) -> Response {
    let request = sbi.request("PUT", format!("{RECORDS}/{id}"));
    request.parts(&[Part::meta(&meta)]).send()
}

fn timer() -> Value {
    json!({"expires": "2200-01-01T00:00:00Z", "metaTags": {"t": ["v"]}})
}

#[test]
fn a_plus_in_a_query_is_a_space() {
    let server = nudra().start();
    let sbi = server.sbi();
    for (id, site) in [("space", "New York"), ("plus", "New+York")] {
        put_record(&sbi, id, json!({"tags": {"site": [site]}})).expect(201);
    }
    let filter = |op: &str, value: &str| {
        format!(
            "{RECORDS}?filter=%7B%22op%22:%22{op}%22,%22tag%22:%22site%22,%22value%22:%22{value}%22%7D"
        )
    };
    let found = sbi.get(filter("EQ", "New%2BYork")).expect(200).json();
    assert!(found["references"][0].as_str().unwrap().ends_with("/plus"));
    sbi.delete(filter("NEQ", "New+York")).expect_success();
    sbi.get(format!("{RECORDS}/space")).expect(200);
    sbi.get(format!("{RECORDS}/plus")).expect(404);
}

#[test]
fn an_unknown_parameter_stops_any_method_but_get() {
    let server = provisioned(nudra());
    let sbi = server.sbi();
    sbi.put(format!("{TIMERS}/t"), &timer()).expect(201);
    let subscriptions = format!("/nudr-dr/v2/subscription-data/subs-to-notify?ue-id={SUPI}&");
    let filter = nudra_testkit::encode(json!({"op": "EQ", "tag": "t", "value": "v"}));
    for (method, start) in [
        ("PUT", format!("{STATUS}?")),
        ("PATCH", format!("{AMF}?")),
        ("POST", format!("{UE}/context-data/sdm-subscriptions?")),
        ("DELETE", subscriptions),
        ("DELETE", format!("{TIMERS}?filter={filter}&")),
    ] {
        let request = sbi.request(method, format!("{start}a%20b=1&c"));
        let refusal = request.json(&auth_event()).send();
        let refusal = refusal.expect_problem(400, "INVALID_QUERY_PARAM").json();
        assert_eq!(refusal["invalidParams"][0]["param"], "query a b");
        assert_eq!(refusal["invalidParams"][1]["param"], "query c");
        assert!(refusal["supportedFeatures"].is_string());
    }
    let as_operator = server.admin().delete(format!("{AUTHENTICATION}?dry-run"));
    as_operator.expect_problem(400, "INVALID_QUERY_PARAM");
    sbi.get(format!("{STATUS}?c")).expect(404);
    sbi.get(format!("{TIMERS}/t?c")).expect(200);
    let offer = format!("{STATUS}?supported-features=1&");
    sbi.put(offer, &auth_event()).expect(204);

    let lenient = provisioned(nudra().args(["--compat", "open5gs"]));
    let target = format!("{STATUS}?c");
    lenient.sbi().put(target, &auth_event()).expect(204);
}

#[test]
fn a_method_that_the_whole_api_lacks_is_not_implemented() {
    let server = nudra().start();
    let sbi = server.sbi();
    for (method, target, status) in [
        ("OPTIONS", AMF, 501),
        ("COPY", AMF, 501),
        ("POST", RECORDS, 501),
        ("PUT", "/nudr-group-id-map/v1/nf-group-ids", 501),
        ("POST", AMF, 405),
        ("PUT", RECORDS, 405),
    ] {
        sbi.request(method, target).send().expect(status);
    }
}

#[test]
fn a_patch_of_the_wrong_type_is_told_the_right_one() {
    let server = provisioned(nudra());
    let sbi = server.sbi();
    for target in [AUTHENTICATION, &format!("{TIMERS}/t")] {
        let refusal = sbi.merge_patch(target, &json!({})).expect(415);
        let accepted = refusal.header("accept-patch");
        assert_eq!(accepted, Some("application/json-patch+json"));
    }
}

#[test]
fn json_is_limited_in_bytes_and_in_leaves() {
    let limits = ["--max-body-bytes", "4KiB", "--max-json-leaves", "20"];
    let server = provisioned(nudra().args(limits));
    let sbi = server.sbi();
    let leaves_in_all = |count: usize| {
        let mut event = auth_event();
        let own = event.as_object().unwrap().len();
        event["more"] = vec![json!({"a": "\",,"}); count - own].into();
        event
    };
    sbi.put(STATUS, &leaves_in_all(20)).expect(204);
    let too_large = [
        sbi.put(STATUS, &leaves_in_all(21)),
        sbi.put(STATUS, &json!("x".repeat(5000))),
        put_record(&sbi, "r", json!({"more": vec![0; 21]})),
        sbi.patch(format!("{TIMERS}/t"), &json!(vec![0; 21])),
    ];
    for refusal in too_large {
        refusal.expect_problem(413, "MAX_JSON_SIZE_EXCEEDED");
    }
    let block = sbi.request("PUT", format!("{RECORDS}/r/blocks/b"));
    let refusal = block.body("text/plain", "x".repeat(5000)).send();
    refusal.expect_problem(413, "PAYLOAD_TOO_LARGE");
}

#[test]
fn a_missing_part_is_named() {
    let server = nudra().start();
    let sbi = server.sbi();
    let rule = json!({"tagName": "a/b", "keyType": "SEARCH_KEY", "presence": true});
    let schema = json!({"schemaId": "s", "metaTags": [rule]});
    let path = "/nudsf-dr/v1/default/default/meta-schemas/s";
    sbi.put(path, &schema).expect(201);
    put_record(&sbi, "r", json!({"schemaId": "s"}))
        .expect_problem(400, "MANDATORY_IE_MISSING")
        .expect_invalid_param("/tags/a~1b");
}

#[test]
fn a_location_has_the_scheme_that_the_consumer_used_towards_a_proxy() {
    let server = nudra().start();
    let target = format!("{TIMERS}/t");
    let block = header_block("PUT", &target, &[("content-type", "application/json")]);
    let block = String::from_utf8(block).unwrap();
    let block = block.replace("\x04http", "\x05https");
    let mut client = RawClient::connect(server.sbi_address());
    let stream = client.send_headers(block.as_bytes(), false).unwrap();
    let body = Frame::new(DATA, END_STREAM, stream, timer().to_string());
    client.send(&body).unwrap();
    let created = client.read_response(stream).unwrap();
    let expected = format!("https://localhost{target}");
    assert_eq!(created.header("location"), Some(&*expected));

    let forwarded = server.sbi().with_header("x-forwarded-proto", "https");
    let created = forwarded.put(format!("{TIMERS}/u"), &timer());
    assert!(created.header("location").unwrap().starts_with("https://"));
}

#[test]
fn an_answer_says_when_it_was_made_and_by_whom() {
    let server = provisioned(nudra().args(["--nf-instance-id", UDR_ID, "--http1"]));
    for sbi in [server.sbi(), server.sbi().over_http1()] {
        let absent = format!("{TIMERS}/absent");
        for (error, origin) in [
            (sbi.get(STATUS), format!("UDR-{UDR_ID}")),
            (sbi.get(&absent), format!("UDSF-{UDSF_ID}")),
            (sbi.delete(&absent), format!("UDSF-{UDSF_ID}")),
        ] {
            assert_eq!(error.header("server"), Some(&*origin));
            httpdate::parse_http_date(error.header("date").unwrap()).unwrap();
        }
        let peer_info = format!("srcinst={UDM_ID}; srcservinst=s1; dstservinst=nudr-dr");
        let known = sbi.with_header("3gpp-sbi-nf-peer-info", peer_info);
        let swapped =
            format!("srcinst={UDR_ID}; dstinst={UDM_ID}; dstservinst=s1; srcservinst=nudr-dr");
        for answer in [known.get(AUTHENTICATION), known.delete(STATUS)] {
            assert_eq!(answer.header("3gpp-sbi-nf-peer-info"), Some(&*swapped));
            httpdate::parse_http_date(answer.header("date").unwrap()).unwrap();
        }
    }
}
