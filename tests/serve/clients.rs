use std::io::{Read, Write};
use std::net::TcpStream;

use nudra_testkit::raw::RawClient;
use nudra_testkit::{Program, Value, json};

use crate::{UE, authentication, demo};

#[test]
fn an_http1_request_is_told_to_use_http2() {
    let server = demo().start();
    let mut socket = TcpStream::connect(server.sbi_address()).unwrap();
    write!(
        socket,
        "GET {} HTTP/1.1\r\nHost: udr\r\n\r\n",
        authentication()
    )
    .unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    assert!(
        answer.starts_with("HTTP/1.1 ") && answer.contains("HTTP/2"),
        "{answer}"
    );
}

#[test]
fn json_in_a_query_need_not_be_escaped() {
    let server = demo().start();
    let mut client = RawClient::connect(server.sbi_address());
    let sm_data = format!("{UE}/00101/provisioned-data/sm-data");
    let slices = client
        .get(&format!(r#"{sm_data}?single-nssai={{"sst":1}}"#))
        .expect(200)
        .json();
    assert_eq!(slices[0]["singleNssai"]["sst"], 1);
    let other_slice = client.get(&format!(r#"{sm_data}?single-nssai={{"sst": 9}}"#));
    other_slice.expect_problem(404, "DATA_NOT_FOUND");
}

#[test]
fn the_epoll_fallback_serves_reads_and_writes() {
    let server = demo().env("MONOIO_FORCE_LEGACY_DRIVER", "1").start();
    server.wait_for_log("epoll");
    let patch = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "00000000abcd"}]);
    server.sbi().patch(authentication(), &patch).expect(204);
    let stored = server.sbi().get(authentication()).expect(200).json();
    assert_eq!(stored["sequenceNumber"]["sqn"], "00000000abcd");
}

#[test]
#[ignore = "needs curl and nghttp2's clients"]
fn curl_nghttp_and_h2load_are_served() {
    let server = demo().start();
    let expected = server.sbi().get(authentication()).expect(200).json();
    let uri = format!("{}{}", server.sbi().origin(), authentication());
    let run = |program, arguments: &[&str]| {
        Program::new(program)
            .args(arguments)
            .arg(&uri)
            .run()
            .expect_success()
            .stdout
    };
    let curl = run(
        "curl",
        &["-sS", "--noproxy", "*", "--http2-prior-knowledge"],
    );
    assert_eq!(curl.parse::<Value>().unwrap(), expected);
    assert_eq!(run("nghttp", &[]).parse::<Value>().unwrap(), expected);
    let load = run("h2load", &["-n2000", "-c4", "-m16"]);
    assert!(load.contains("2000 2xx"), "{load}");
}
