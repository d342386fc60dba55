//! nudra as a client of the NRF: access tokens, heartbeats that fail, and an NRF that is overloaded.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nudra_testkit::{Listener, Received, Reply, Server, Value, eventually, json};

use crate::free5gc_nrf::{Free5gcNrf, bearer};
use crate::jwt::claims_of;
use crate::subscriber::{PROVISIONED, provisioned};
use crate::{UDM_ID, UDR_ID, nudra};

fn member_of(nrf: &Listener, flags: &[&str]) -> Server {
    let core = ["--nrf", &nrf.uri(""), "--nf-instance-id", UDR_ID];
    provisioned(nudra().args(core).args(flags))
}

fn await_good_heartbeats(nrf: &Free5gcNrf, count: usize) {
    let good = || {
        nrf.statuses("PATCH", UDR_ID)
            .into_iter()
            .filter(|status| *status == 200)
            .count()
    };
    let before = good();
    eventually("heartbeats that succeed", || good() >= before + count);
}

/// The calls to the UDR's own profile.
fn calls(nrf: &Listener, method: &str) -> Vec<Received> {
    let mut calls = nrf.received();
    calls.retain(|call| call.method == method && call.path.ends_with(UDR_ID));
    calls
}

fn heartbeat_of_a_second() -> Reply {
    Reply::json(200, &json!({"heartBeatTimer": 1}))
}

#[test]
fn free5gcs_nrf_gets_tokens_with_heartbeats_searches_and_the_deregistration() {
    let nrf = Free5gcNrf::start();
    let mut server = member_of(&nrf.listener, &["--compat", "free5gc"]);
    await_good_heartbeats(&nrf, 3);
    eventually("a search", || !nrf.statuses("GET", "nnrf-disc").is_empty());
    assert!(server.terminate().success());
    assert!(nrf.state().profiles.is_empty());
    let calls = nrf.state().calls.clone();
    assert!(calls.iter().all(|(.., status)| *status < 300), "{calls:?}");
    assert_eq!(nrf.statuses("PUT", UDR_ID), [201]);
    // The UDR and the UDSF each need one for their profile, and the UDR one more to search.
    assert_eq!(nrf.token_requests().len(), 3);
    server.wait_for_log("--oauth-key");
}

#[test]
fn a_heartbeat_adds_the_load_that_it_cannot_replace() {
    let nrf = Listener::start();
    nrf.respond_with(
        |call| match call.method == "PATCH" && call.json()[1]["op"] == "replace" {
            true => Reply::status(400),
            false => heartbeat_of_a_second(),
        },
    );
    let server = member_of(&nrf, &[]);
    eventually("three heartbeats", || calls(&nrf, "PATCH").len() >= 3);
    let heartbeats = calls(&nrf, "PATCH");
    let operations = heartbeats[..3]
        .iter()
        .map(|call| call.json()[1]["op"].take());
    assert_eq!(operations.collect::<Vec<_>>(), ["replace", "add", "add"]);
    assert_eq!(calls(&nrf, "PUT").len(), 1);
    assert!(!server.logs().contains("heartbeat"), "{}", server.logs());
}

#[test]
fn a_token_is_renewed_before_it_expires_and_after_it_is_refused() {
    let nrf = Free5gcNrf::start();
    nrf.state().token_seconds = 8;
    let _server = member_of(&nrf.listener, &["--compat", "free5gc"]);
    eventually("a heartbeat with a second token", || {
        let heartbeats = calls(&nrf.listener, "PATCH");
        heartbeats.first().map(bearer) != heartbeats.last().map(bearer)
    });
    assert!(!nrf.statuses("PATCH", UDR_ID).contains(&401));
    nrf.state().issued.clear();
    await_good_heartbeats(&nrf, 2);
    assert_eq!(nrf.statuses("PUT", UDR_ID), [201]);
}

#[test]
fn an_nrf_that_has_forgotten_nudra_and_its_tokens_gets_a_new_registration() {
    let nrf = Free5gcNrf::start();
    let _server = member_of(&nrf.listener, &["--compat", "free5gc"]);
    await_good_heartbeats(&nrf, 1);
    let mut state = nrf.state();
    state.profiles.clear();
    state.issued.clear();
    drop(state);
    await_good_heartbeats(&nrf, 1);
    assert_eq!(nrf.statuses("PUT", UDR_ID), [201, 201]);
}

#[test]
fn after_a_challenge_no_call_is_repeated_without_a_token() {
    let nrf = Listener::start();
    let issues_tokens = Arc::new(AtomicBool::new(false));
    let is_issuing = issues_tokens.clone();
    nrf.respond_with(move |call| match (call.path.as_str(), bearer(call)) {
        ("/oauth2/token", _) if is_issuing.load(Relaxed) => Reply::json(
            200,
            &json!({"access_token": "opaque", "token_type": "Bearer"}),
        ),
        ("/oauth2/token", _) => Reply::status(500),
        (_, Some("opaque")) => heartbeat_of_a_second(),
        _ => Reply::status(401).header("www-authenticate", r#"Bearer realm="nrf""#),
    });
    let _server = member_of(&nrf, &[]);
    eventually("several token requests", || nrf.received().len() >= 8);
    issues_tokens.store(true, Relaxed);
    eventually("a heartbeat", || !calls(&nrf, "PATCH").is_empty());
    let registrations = calls(&nrf, "PUT");
    let tokens: Vec<_> = registrations.iter().map(bearer).collect();
    assert_eq!(tokens, [None, Some("opaque")]);
}

#[test]
fn failing_heartbeats_keep_their_pace_and_are_logged_once() {
    let nrf = Listener::start();
    let is_mended = Arc::new(AtomicBool::new(false));
    let works = is_mended.clone();
    nrf.respond_with(move |call| match call.method.as_str() {
        "PATCH" if !works.load(Relaxed) => {
            Reply::json(500, &json!({"detail": format!("fault at {:?}", call.at)}))
        }
        _ => heartbeat_of_a_second(),
    });
    let server = member_of(&nrf, &[]);
    eventually("four heartbeats", || calls(&nrf, "PATCH").len() >= 4);
    is_mended.store(true, Relaxed);
    server.wait_for_log("the UDR's heartbeats succeed again");
    assert_eq!(
        server
            .logs()
            .matches("the UDR's heartbeat to the NRF failed")
            .count(),
        1
    );
    let registrations = calls(&nrf, "PUT");
    let heartbeats = calls(&nrf, "PATCH");
    assert_eq!(registrations.len(), 1);
    assert!(heartbeats[3].at >= registrations[0].at + Duration::from_secs(3));
}

#[test]
fn retry_after_holds_back_the_next_call() {
    for refused in ["PUT", "PATCH"] {
        let nrf = Listener::start();
        let has_refused = AtomicBool::new(false);
        nrf.respond_with(move |call| {
            let is_target = call.method == refused && call.path.ends_with(UDR_ID);
            match is_target && !has_refused.swap(true, Relaxed) {
                true => Reply::status(503).header("retry-after", 3),
                false => heartbeat_of_a_second(),
            }
        });
        let _server = member_of(&nrf, &[]);
        eventually("the next try", || calls(&nrf, refused).len() >= 2);
        let tries = calls(&nrf, refused);
        assert!(
            tries[1].at >= tries[0].at + Duration::from_secs(3),
            "{refused}"
        );
        assert_eq!(
            calls(&nrf, "PUT").len(),
            if refused == "PUT" { 2 } else { 1 }
        );
    }
}

#[test]
fn a_relative_redirection_of_the_nrf_is_followed() {
    let nrf = Listener::start();
    nrf.respond_with(|call| match call.path.starts_with("/moved/") {
        true => heartbeat_of_a_second(),
        false => Reply::redirect(307, format!("../../../moved{}", call.path)),
    });
    member_of(&nrf, &[]).wait_for_log("registered the UDR");
}

/// Subscribes `uri` to am-data, and returns what changes it.
fn subscribe(server: &Server, uri: String) -> impl Fn(u8) + use<> {
    let am_data = format!("{PROVISIONED}/am-data");
    let subscription = json!({"callbackReference": uri, "monitoredResourceUris": [am_data]});
    let subscriptions = "/nudr-dr/v2/subscription-data/subs-to-notify";
    server.sbi().post(subscriptions, &subscription).expect(201);
    let admin = server.admin();
    move |index| {
        drop(
            admin
                .put(&am_data, &json!({"rfspIndex": index}))
                .expect_success(),
        )
    }
}

fn scope_of(call: &Received) -> Value {
    bearer(call).and_then(claims_of).unwrap_or_default()["scope"].take()
}

#[test]
fn a_consumer_that_demands_a_token_gets_one_for_its_own_api() {
    for (path, challenge, scope) in [
        ("/npcf-callback/v1/notify", None, "npcf-callback"),
        (
            "/notify",
            Some(r#"Bearer realm="x", scope="nudm-sdm""#),
            "nudm-sdm",
        ),
        (
            "/notify",
            Some(r#"Bearer realm="http://nef/nnef-callback/v1""#),
            "nnef-callback",
        ),
    ] {
        let nrf = Free5gcNrf::start();
        let consumer = Listener::start();
        consumer.respond_with(move |call| match (scope_of(call) == scope, challenge) {
            (true, _) => Reply::status(204),
            (false, None) => Reply::status(401),
            (false, Some(challenge)) => Reply::status(401).header("www-authenticate", challenge),
        });
        let server = member_of(&nrf.listener, &[]);
        server.wait_for_log("registered the UDR");
        let change = subscribe(&server, consumer.uri(path));
        (1..=3).for_each(&change);
        let calls = consumer.wait_for(4);
        assert_eq!(calls[0].body, calls[1].body);
        assert!(
            bearer(&calls[0]).is_none() && calls[1..].iter().all(|call| scope_of(call) == scope)
        );
        let mut requests = nrf.token_requests();
        requests.retain(|form| form["scope"] == scope);
        assert_eq!(requests.len(), 1);

        consumer
            .script([Reply::status(401).header("www-authenticate", challenge.unwrap_or("Bearer"))]);
        change(4);
        let calls = consumer.wait_for(6);
        assert_eq!(calls[4].body, calls[5].body);
        assert_ne!(bearer(&calls[4]), bearer(&calls[5]));
    }
}

#[test]
fn a_notification_waits_while_the_nrf_gives_no_token() {
    let nrf = Free5gcNrf::start();
    let pcf = Listener::start();
    pcf.respond_with(|call| Reply::status(if bearer(call).is_some() { 204 } else { 401 }));
    nrf.listener.set_down(true);
    let server = member_of(&nrf.listener, &[]);
    subscribe(&server, pcf.uri("/npcf-callback/v1/notify"))(1);
    server.wait_for_log("a notification will be sent again");
    nrf.listener.set_down(false);
    assert_eq!(scope_of(&pcf.wait_for(2)[1]), "npcf-callback");
}

#[test]
fn no_consumer_gets_a_token_that_opens_the_nrf_or_a_subscribers_keys() {
    let nrf = Free5gcNrf::start();
    nrf.state()
        .profiles
        .insert(UDM_ID.into(), json!({"nfType": "UDM"}));
    let server = member_of(&nrf.listener, &[]);
    server.wait_for_log("registered the UDR");
    for (index, scope) in (1..).zip(["nnrf-nfm", "nudr-dr", "nudsf-dr", "nudm-sdm nudm-ueau"]) {
        let consumer = Listener::start();
        let challenge = format!(r#"Bearer scope="{scope}""#);
        consumer.script([Reply::status(401).header("www-authenticate", challenge)]);
        let change = subscribe(&server, consumer.uri("/notify"));
        change(index);
        change(index + 100);
        let calls = consumer.wait_for(2);
        assert!(calls.iter().all(|call| bearer(call).is_none()), "{scope}");
    }
}

#[test]
fn an_nrf_that_has_switched_oauth2_off_gets_calls_without_a_token() {
    let nrf = Listener::start();
    nrf.respond_with(|call| match call.method.as_str() {
        "POST" => Reply::json(400, &json!({"error": "invalid_request"})),
        "PUT" => Reply::json(
            201,
            &json!({"heartBeatTimer": 1, "customInfo": {"oauth2": true}}),
        ),
        _ => Reply::status(204),
    });
    let server = member_of(&nrf, &[]);
    eventually("two heartbeats", || calls(&nrf, "PATCH").len() >= 2);
    assert!(!server.logs().contains("heartbeat to the NRF failed"));
}

#[test]
fn a_search_that_keeps_failing_is_logged_once() {
    for status in [403, 500] {
        let nrf = Listener::start();
        nrf.respond_with(move |call| match call.method.as_str() {
            "GET" => Reply::status(status),
            _ => heartbeat_of_a_second(),
        });
        let server = member_of(&nrf, &[]);
        let searches = || {
            nrf.received()
                .iter()
                .filter(|call| call.method == "GET")
                .count()
        };
        eventually("three searches", || searches() >= 3);
        assert_eq!(
            server
                .logs()
                .matches("cannot search the NRF for UDMs")
                .count(),
            1
        );
    }
}

#[test]
fn a_token_that_cannot_be_had_holds_back_only_the_api_that_demands_it() {
    let (nrf, consumer) = (Listener::start(), Listener::start());
    nrf.respond_with(|call| match call.method.as_str() {
        "POST" => Reply::json(400, &json!({"error": "invalid_scope"})),
        _ => heartbeat_of_a_second(),
    });
    consumer.respond_with(|call| Reply::status(if call.path == "/open" { 204 } else { 401 }));
    let server = member_of(&nrf, &[]);
    subscribe(&server, consumer.uri("/nnef-callback/v1/guarded"))(1);
    server.wait_for_log("no access token for nnef-callback");
    subscribe(&server, consumer.uri("/open"))(2);
    assert_eq!(consumer.wait_for(2)[1].path, "/open");
}
