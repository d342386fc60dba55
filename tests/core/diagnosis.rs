//! How an operator finds out why a request failed.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use nudra_testkit::{Listener, Program, Reply, Server, Value, eventually, json};

use crate::oauth::{Issuer, bearing};
use crate::subscriber::*;
use crate::{BINARY, logged, nudra, sample};

/// A running `nudra subscriber trace`, which ends by itself if a test waits in vain.
struct Trace {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Trace {
    /// Returns once the server follows the subscriber.
    fn start(server: &Server, flags: &[&str]) -> Self {
        let program = Program::new(BINARY).args(["subscriber", "trace", "--seconds", "60"]);
        let program = program
            .args(flags)
            .args(["--admin", &server.admin().origin()]);
        let mut child = program.command().stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut trace = Self { child, lines };
        trace.line();
        trace
    }

    fn line(&mut self) -> String {
        let line = self.lines.next().expect("the trace has ended").unwrap();
        assert_shows_no_key(&line);
        line
    }

    fn event(&mut self, kind: &str) -> Value {
        let event: Value = serde_json::from_str(&self.line()).unwrap();
        assert_eq!(event["event"], kind, "{event}");
        event
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn each_refusal_is_logged_and_counted_over_both_versions_of_http() {
    let issuer = Issuer::new();
    let flags = [
        "--http1",
        "--log-format",
        "json",
        "--max-body-bytes",
        "4096",
    ];
    let server = provisioned(issuer.guard().args(flags));
    let member = bearing(&server, &issuer.token(json!({})));
    let mut expected = Vec::new();
    for (stranger, member) in [
        (server.sbi().over_http1(), member.over_http1()),
        (server.sbi(), member),
    ] {
        member.get(AUTHENTICATION).expect(200);
        let late = json!([{"op": "test", "path": "/sequenceNumber/sqn", "value": "in the body"}]);
        for (operation, answer) in [
            (Some("QueryAuthSubsData"), stranger.get(AUTHENTICATION)),
            (
                Some("CreateAmfContext3gpp"),
                member.put(AMF, &json!({"pei": "in the body"})),
            ),
            (
                Some("ModifyAuthenticationSubscription"),
                member.patch(AUTHENTICATION, &late),
            ),
            (None, member.get("/nudr-dr/v2/nothing")),
            (None, member.put(AMF, &json!("in the body".repeat(400)))),
        ] {
            let problem = answer.json();
            expected.push(json!([
                operation,
                answer.status,
                problem["cause"],
                problem["detail"]
            ]));
        }
    }
    let refusals = || {
        let logs = server.logs();
        let lines = logs.lines().filter(|line| line.contains("is refused"));
        Vec::from_iter(lines.filter_map(|line| serde_json::from_str::<Value>(line).ok()))
    };
    eventually("the lines", || refusals().len() >= expected.len());
    let lines = refusals();
    assert_eq!(lines[0]["target"], "audit");
    assert_eq!(lines[1]["target"], "refusal");
    let told = lines.iter().map(|line| {
        json!([
            line["operation"],
            line["status"],
            line["cause"],
            line["detail"]
        ])
    });
    assert_eq!(told.collect::<Vec<_>>(), expected);
    assert!(
        lines
            .iter()
            .all(|line| line["peer"].as_str().unwrap().starts_with("127.0.0.1:"))
    );
    assert_eq!(lines[2]["path"], AUTHENTICATION);
    assert!(!server.logs().contains("in the body"));
    assert_eq!(
        sample(&server, r#"nudra_refusals_total{cause="TOKEN_MISSING"}"#),
        2
    );
    assert_eq!(
        sample(&server, r#"nudra_refusals_total{cause="TOKEN_INVALID"}"#),
        0
    );
}

#[test]
fn a_flood_of_one_cause_neither_fills_the_log_nor_hides_another() {
    const FLOOD: u64 = 500;
    let server = provisioned(nudra().args(["--log-format", "json"]));
    for _ in 0..FLOOD {
        server.sbi().get(AMF).expect(404);
    }
    server.sbi().delete(AUTHENTICATION).expect(405);
    server.wait_for_log("METHOD_NOT_ALLOWED");
    assert!(logged(&server, "refusal").len() < FLOOD as usize / 2);
    assert_eq!(
        sample(&server, r#"nudra_refusals_total{cause="DATA_NOT_FOUND"}"#),
        FLOOD
    );
    eventually("a count of what was not logged", || {
        server.sbi().get(AMF).expect(404);
        server.logs().contains(r#""suppressed":"#)
    });
}

#[test]
fn a_client_that_needs_http1_is_named_in_the_log() {
    let server = nudra().start();
    server.sbi().over_http1().get(AUTHENTICATION).expect(505);
    server.wait_for_log("speaks HTTP/1.1");
}

#[test]
fn a_trace_shows_one_subscribers_requests_answers_and_notifications() {
    let server = provisioned(nudra().arg("--http1"));
    let mut trace = Trace::start(&server, &["001010000000001", "--json"]);
    for client in [server.sbi(), server.sbi().over_http1()] {
        for other in [
            "imsi-001010000000002",
            "imsi-0010100000000011",
            "msisdn-155500011",
        ] {
            client.get(AUTHENTICATION.replace(SUPI, other));
        }
        client.get(AUTHENTICATION).expect(200);
        let request = trace.event("request");
        assert_eq!(request["target"], AUTHENTICATION);
        let answer = trace.event("answer");
        assert_eq!(answer["id"], request["id"]);
        assert_eq!(answer["body"]["authenticationMethod"], "5G_AKA");

        client
            .put(AMF.replace(SUPI, "msisdn-15550001"), &amf_registration())
            .expect_success();
        assert_eq!(trace.event("request")["body"], amf_registration());
        assert!(trace.event("answer")["status"].as_u64() < Some(300));

        client
            .patch(AUTHENTICATION, &replace("/encOpcKey", json!(K)))
            .expect(403);
        trace.event("request");
        assert_eq!(
            trace.event("answer")["body"]["cause"],
            "MODIFICATION_NOT_ALLOWED"
        );
    }
    let consumer = Listener::start();
    consumer.script([Reply::status(503)]);
    let subscription =
        json!({"callbackReference": consumer.uri("/n"), "monitoredResourceUris": [AUTHENTICATION]});
    server.sbi().post(SUBSCRIPTIONS, &subscription).expect(201);
    assert_eq!(trace.event("request")["method"], "POST");
    trace.event("answer");
    server
        .admin()
        .merge_patch(AUTHENTICATION, &json!({"encPermanentKey": OPC}))
        .expect_success();
    for status in [503, 204] {
        let notification = trace.event("notification");
        assert_eq!(notification["target"], consumer.uri("/n"));
        assert_eq!(notification["body"]["ueId"], SUPI);
        assert_eq!(trace.event("answer")["status"], status);
    }
}

#[test]
fn a_trace_for_people_follows_an_unknown_subscriber_and_ends_with_the_server() {
    let mut server = nudra().start();
    let mut trace = Trace::start(&server, &[SUPI]);
    let request = server.sbi().request("PUT", AMF);
    request.json(&json!({"pei": "\u{1b}[2J\u{9b}2J"})).send();
    let shown = [(); 4].map(|()| trace.line()).join("\n");
    assert!(
        shown.contains(&format!("PUT {AMF}")) && shown.contains(r#""cause":"#),
        "{shown}"
    );
    assert!(!shown.contains(['\u{1b}', '\u{9b}']), "{shown}");
    assert!(server.terminate().success());
    assert!(trace.child.wait().unwrap().success());
    assert!(!server.logs().contains("broken off"));
}

#[test]
fn traces_are_bounded_and_one_that_is_left_makes_room() {
    let server = nudra().start();
    let short_trace = || {
        server
            .admin()
            .get(format!("/subscribers/{SUPI}/trace?seconds=1"))
    };
    let mut traces = Vec::from([(); 8].map(|()| Trace::start(&server, &[SUPI])));
    short_trace().expect(503);
    traces.pop();
    eventually("room for a trace", || short_trace().status == 200);
    let offline = Program::new(BINARY).args(["subscriber", "trace", SUPI, "--data"]);
    offline
        .arg(server.data_dir())
        .run()
        .expect_failure("running server");
}

#[test]
fn outbound_calls_have_spans() {
    let server =
        provisioned(nudra().args(["--log-format", "json", "--log-level", "outbound=debug"]));
    let consumer = Listener::start();
    let subscription =
        json!({"callbackReference": consumer.uri("/n?secret"), "monitoredResourceUris": [STATUS]});
    server.sbi().post(SUBSCRIPTIONS, &subscription).expect(201);
    server.sbi().put(STATUS, &auth_event()).expect(204);
    eventually("the line", || !logged(&server, "outbound").is_empty());
    let line = &logged(&server, "outbound")[0];
    assert_eq!(line["status"], 204);
    assert_eq!(
        line["span"],
        json!({"name": "call", "method": "POST", "uri": consumer.uri("/n")})
    );
}
