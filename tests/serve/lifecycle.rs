use nudra_testkit::raw::{self, Frame, RawClient, header_block};
use nudra_testkit::{Server, Signal, json};

use crate::{BINARY, authentication, demo};

#[test]
fn sigterm_finishes_a_request_in_flight_and_exits_0() {
    let mut server = demo().start();
    let mut client = RawClient::connect(server.sbi_address());
    let headers = [("content-type", "application/json-patch+json")];
    let stream = client
        .send_headers(&header_block("PATCH", &authentication(), &headers), false)
        .unwrap();
    // Its answer shows that the server has read the PATCH's headers too.
    client.get(&authentication()).expect(200);
    server.signal(Signal::TERM);
    client.read_until(raw::GOAWAY).unwrap();
    let patch = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "00000000beef"}]);
    client
        .send(&Frame::new(
            raw::DATA,
            raw::END_STREAM,
            stream,
            patch.to_string(),
        ))
        .unwrap();
    client.read_response(stream).unwrap().expect(204);
    drop(client);
    assert_eq!(server.wait().code(), Some(0));
    server.restart();
    assert_eq!(
        server.sbi().get(authentication()).json()["sequenceNumber"]["sqn"],
        "00000000beef"
    );
}

#[test]
fn a_second_process_is_kept_out_of_the_directory_and_off_the_port() {
    let server = demo().start();
    let same_directory = Server::builder(BINARY)
        .data_dir(server.data_dir())
        .try_start();
    same_directory
        .err()
        .expect("no start")
        .expect_failure("another");
    let address = server.sbi_address().to_string();
    let same_port = Server::builder(BINARY)
        .args(["--listen", &address])
        .try_start();
    same_port.err().expect("no start").expect_failure(&address);
    server.sbi().get(authentication()).expect(200);
}

#[test]
fn workers_may_change_but_shards_may_not() {
    let mut server = demo().args(["--shards", "3"]).start();
    let before = server.sbi().get(authentication()).expect(200);
    for workers in ["1", "5"] {
        server.terminate();
        server.restart_with(["--workers", workers]);
        assert_eq!(
            server.sbi().get(authentication()).expect(200).etag(),
            before.etag()
        );
    }
    server.terminate();
    let resharded = Server::builder(BINARY)
        .data_dir(server.data_dir())
        .args(["--shards", "2"]);
    resharded
        .try_start()
        .err()
        .expect("no start")
        .expect_failure("3 shards");
}

#[test]
fn logs_are_json_on_request_and_hold_no_key() {
    let mut server = demo()
        .args(["--log-format", "json", "--log-level", "trace"])
        .start();
    let mut document = server.sbi().get(authentication()).expect(200).json();
    let key = document["encPermanentKey"].as_str().unwrap().to_owned();
    server.admin().put(authentication(), &document).expect(204);
    document["authenticationManagementField"] = key.clone().into();
    let refusal = server.admin().put(authentication(), &document).expect(400);
    server.terminate();
    let logs = server.logs();
    assert!(!logs.contains(&key) && !refusal.text().contains(&key));
    // The first lines, on standard output, are for people.
    let logs = &logs[logs.find("\n{").expect("a log line") + 1..];
    for line in logs.lines() {
        assert!(
            line.parse::<nudra_testkit::Value>()
                .is_ok_and(|entry| entry["level"].is_string()),
            "{line}"
        );
    }
}
