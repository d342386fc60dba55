//! Validators, conditional requests and Cache-Control.

use nudra_testkit::json;

use crate::documents::*;
use crate::udr::*;

const FAILED: &str = "INCORRECT_CONDITIONAL_GET_REQUEST";
const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

#[test]
fn a_matching_if_none_match_is_304_until_the_document_changes() {
    let mut udr = Udr::start();
    udr.provision(AM_DATA, json!({"rfspIndex": 1}));
    let etag = udr.get(AM_DATA).etag();
    udr.provision(AM_DATA, json!({"rfspIndex": 1}));
    udr.server.restart();
    let get = |tags: &str| {
        udr.request("GET", AM_DATA)
            .header("if-none-match", tags)
            .send()
    };
    for tags in [
        etag.clone(),
        format!("W/{etag}"),
        format!(r#""other", {etag}"#),
        "*".into(),
    ] {
        let answer = get(&tags).expect(304);
        assert_eq!((answer.etag(), answer.body.len()), (etag.clone(), 0));
    }
    udr.provision(AM_DATA, json!({"rfspIndex": 2}));
    assert_ne!(get(&etag).expect(200).etag(), etag);
}

#[test]
fn dates_are_compared_unless_an_entity_tag_is_given() {
    let udr = Udr::start();
    let answer = udr.get(AUTHENTICATION);
    let since = |date| {
        udr.request("GET", AUTHENTICATION)
            .header("if-modified-since", date)
    };
    let modified = answer.header("last-modified").unwrap();
    since(modified).send().expect(304);
    since(modified)
        .header("if-none-match", r#""other""#)
        .send()
        .expect(200);
    since(LONG_AGO).send().expect(200);
    since("no date").send().expect(200);
}

#[test]
fn a_failed_if_match_is_412_on_reads_and_writes() {
    let udr = Udr::start();
    let path = "~/UE/context-data/smf-registrations/5";
    udr.request("PUT", path)
        .header("if-match", "*")
        .json(&smf(5))
        .send()
        .expect_problem(412, FAILED);
    let stale = udr
        .request("PUT", path)
        .header("if-none-match", "*")
        .json(&smf(5))
        .send()
        .expect(201)
        .etag();
    let patch = |value| {
        udr.request("PATCH", path)
            .json_patch(&op("add", "/dnn", json!(value)))
    };
    let current = patch("ims")
        .header("if-match", &stale)
        .send()
        .expect(204)
        .etag();
    for request in [
        udr.request("GET", path),
        udr.request("PUT", path).json(&smf(5)),
        patch("iot"),
        udr.request("DELETE", path),
    ] {
        request
            .clone()
            .header("if-match", &stale)
            .send()
            .expect_problem(412, FAILED);
        request
            .header("if-unmodified-since", LONG_AGO)
            .send()
            .expect_problem(412, FAILED);
    }
    udr.request("PUT", path)
        .header("if-none-match", "*")
        .json(&smf(5))
        .send()
        .expect_problem(412, FAILED);
    assert_eq!(udr.get(path).etag(), current);
    udr.request("DELETE", path)
        .header("if-match", current)
        .send()
        .expect(204);
}

#[test]
fn a_views_entity_tag_covers_every_source() {
    let udr = Udr::start();
    let view = "~/UE/00101/provisioned-data";
    let shared = |depth| json!({"sharedDataId": "00101-t", "sharedTraceData": with(trace(), json!({"traceDepth": depth}))});
    udr.provision("~/shared-data/00101-t", shared("MINIMUM"));
    udr.provision(&format!("{view}/trace-data"), json!("00101-t"));
    let changes: [&dyn Fn(); 4] = [
        &|| drop(udr.provision(AM_DATA, json!({}))),
        &|| drop(udr.provision("~/UE/v2x-data", json!({}))),
        &|| drop(udr.provision("~/shared-data/00101-t", shared("MAXIMUM"))),
        &|| udr.deprovision(AM_DATA),
    ];
    for change in changes {
        let conditional = udr
            .request("GET", view)
            .header("if-none-match", udr.get(view).etag());
        conditional.clone().send().expect(304);
        change();
        conditional.send().expect(200);
    }
}

#[test]
fn cacheable_data_carries_the_configured_max_age() {
    let udr = Udr::start_with(&["--cache-max-age", "17"]);
    udr.provision(AM_DATA, json!({}));
    assert_eq!(udr.get(AM_DATA).header("cache-control"), Some("max-age=17"));
    assert_eq!(udr.get(AUTHENTICATION).header("cache-control"), None);
}
