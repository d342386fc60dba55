//! The kit against itself: a check that cannot fail would prove nothing in other tests.

use nudra_testkit::multipart::Part;
use nudra_testkit::raw::RawClient;
use nudra_testkit::{Client, Listener, Pki, Program, Reply, Response, json, openapi};

#[test]
fn the_listener_follows_its_script_and_then_its_closure() {
    let listener = Listener::start();
    let client = Client::new(listener.address());
    listener.script([
        Reply::redirect(307, listener.uri("/b")),
        Reply::reset(),
        Reply::stall(),
    ]);
    listener.respond_with(|request| Reply::status(200).body("text/plain", request.body.clone()));
    assert_eq!(client.get(r#"/a?x={"y": 1}"#).expect(307).location(), "/b");
    assert_eq!(listener.next().path, "/a?x={%22y%22:%201}");
    assert!(client.request("GET", "/").try_send().is_err());

    let stalled = client.request("GET", "/").start();
    listener.wait_for(3);
    let large = json!("x".repeat(300_000));
    assert_eq!(client.put("/", &large).json(), large);
    assert!(!stalled.is_finished());
    listener.release();
    stalled.wait().expect(204);

    listener.set_down(true);
    assert!(client.another().request("GET", "/").try_send().is_err());
    listener.set_down(false);
    let answer = RawClient::connect(listener.address()).request("PUT", "/", &[], &[7; 40_000]);
    assert_eq!(answer.expect(200).body, [7; 40_000]);
}

#[test]
fn parts_cross_tls_unchanged_and_strangers_are_not_trusted() {
    let pki = Pki::generate();
    let listener = Listener::start_with_tls(pki.server_config());
    let put = |pki: &Pki, parts: &[Part]| {
        let client = Client::with_tls(listener.address(), pki.client_config(None));
        client.request("PUT", "/").parts(parts).try_send()
    };
    let parts = [
        Part::meta(&json!({})),
        Part::new("a", "x/y", *b"\r\n\r\n--\0"),
        Part::new("b", "x/y", []),
    ];
    put(&pki, &parts).unwrap().expect(204);
    assert_eq!(listener.next().parts(), parts);
    assert!(put(&Pki::generate(), &parts).is_err());
    listener.expect_no_more();
}

#[test]
fn a_program_gets_its_input_and_its_output_is_captured() {
    assert_eq!(
        Program::new("cat").stdin("1\n[]\n").run().json_lines(),
        [json!(1), json!([])]
    );
    Program::new("cat")
        .arg("/no/such/file")
        .run()
        .expect_failure("/no/such/file");
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn the_openapi_checker_tells_right_answers_from_wrong() {
    assert_eq!(openapi::operations().len(), 306);
    let path = "/nudr-dr/v2/subscription-data/imsi-00101/context-data/amf-3gpp-access";
    let right = openapi::schema("Amf3GppAccessRegistration").example();
    let check = |status, media_type: &str, body: &nudra_testkit::Value| {
        let headers = [(http::header::CONTENT_TYPE, media_type.parse().unwrap())];
        openapi::check_response(&Response {
            status,
            headers: headers.into_iter().collect(),
            body: body.to_string().into(),
            method: "GET".into(),
            target: path.into(),
        })
    };
    assert_eq!(check(200, "application/json", &right), Ok(()));
    let mut wrong = right.clone();
    wrong["guami"]["plmnId"]["mcc"] = "1".into();
    assert!(
        check(200, "application/json", &wrong)
            .unwrap_err()
            .contains("/guami/plmnId/mcc")
    );
    assert!(check(201, "application/json", &right).is_err());
    assert!(check(200, "text/plain", &right).is_err());
    assert!(check(404, "application/problem+json", &json!({"status": 400})).is_err());
}
