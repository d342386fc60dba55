//! HTTP/1.1 on the SBI, which must pass all that HTTP/2 does.

use std::io::{Read, Write};
use std::net::TcpStream;

use nudra_testkit::{Client, PATIENCE, Pki, Server, eventually, json};

use crate::jwt::{RSA_PUBLIC_KEY, fixture, now, signed_with_rsa};
use crate::subscriber::*;
use crate::{UDM_ID, UDR_ID, nudra};

fn start(flags: &[&str]) -> Server {
    provisioned(nudra().arg("--http1").args(flags))
}

fn connect(server: &Server, opening: &str) -> TcpStream {
    let mut socket = TcpStream::connect(server.sbi_address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.write_all(opening.as_bytes()).unwrap();
    socket
}

fn read_to_end(mut socket: TcpStream) -> String {
    let mut text = String::new();
    socket.read_to_string(&mut text).unwrap();
    text
}

fn put_head(length: usize) -> String {
    format!(
        "PUT {STATUS} HTTP/1.1\r\nhost: udr\r\ncontent-type: application/json\r\n\
         content-length: {length}\r\n\r\n"
    )
}

#[test]
fn it_is_served_with_the_flag_or_a_free5gc_dialect() {
    for (flags, status) in [
        (&["--http1"][..], 200),
        (&["--compat", "free5gc"], 200),
        (&["--compat", "free5gc-array"], 200),
        (&["--compat", "open5gs"], 505),
        (&[], 505),
    ] {
        let server = provisioned(nudra().args(flags));
        server.sbi().over_http1().get(AUTHENTICATION).expect(status);
        server.sbi().get(AUTHENTICATION).expect(200);
    }
}

#[test]
fn it_has_the_answers_and_the_rights_of_the_sbi_on_both_drivers() {
    for builder in [nudra(), nudra().env("MONOIO_FORCE_LEGACY_DRIVER", "1")] {
        let server = provisioned(builder.arg("--http1"));
        let client = server.sbi().over_http1();
        let created = client.put(AMF, &amf_registration()).expect(201);
        assert_eq!(
            created.header("location"),
            Some(&*format!("{}{AMF}", client.origin()))
        );
        let ours = client.get(AMF);
        let theirs = server.sbi().get(AMF);
        assert_eq!((ours.json(), ours.etag()), (theirs.json(), theirs.etag()));
        assert!(ours.header("3gpp-sbi-lci").is_some());
        let conditional = client
            .request("GET", AMF)
            .header("if-none-match", ours.etag());
        conditional.send().expect(304);
        client.put(AUTHENTICATION, &json!({})).expect(405);
        let late = client.request("PUT", STATUS).json(&auth_event());
        let late = late.header("3gpp-sbi-max-rsp-time", 0).send();
        late.expect_problem(504, "TIMED_OUT_REQUEST");
        assert!(server.metric("nudra_requests_total") >= 6.0);
    }
}

#[test]
fn requests_may_be_pipelined_chunked_and_cut_anywhere() {
    let server = start(&[]);
    let event = auth_event().to_string();
    let requests = format!(
        "PUT {STATUS} HTTP/1.1\r\nhost: udr\r\ncontent-type: application/json\r\n\
         transfer-encoding: chunked\r\n\r\n{:x}\r\n{event}\r\n0\r\n\r\n\
         GET {STATUS} HTTP/1.1\r\nhost: udr\r\nconnection: close\r\n\r\n",
        event.len()
    );
    for cut in [1, 3, 4, 50, requests.len()] {
        let mut socket = connect(&server, &requests[..cut]);
        // A round trip gives the worker time to read the first piece by itself.
        server.sbi().get(AUTHENTICATION).expect(200);
        socket.write_all(&requests.as_bytes()[cut..]).unwrap();
        let answers = read_to_end(socket);
        assert!(
            answers.starts_with("HTTP/1.1 204") && answers.ends_with(&event),
            "{answers}"
        );
    }
}

#[test]
fn client_certificates_and_tokens_are_demanded() {
    let pki = Pki::generate();
    let guarded = nudra()
        .arg("--http1")
        .tls(&pki)
        .arg("--tls-client-ca")
        .arg(pki.ca_file());
    let server = provisioned(guarded.arg("--oauth-key").arg(fixture(RSA_PUBLIC_KEY)));
    let claims =
        json!({"iss": UDR_ID, "sub": UDM_ID, "aud": "UDR", "scope": "nudr-dr", "exp": now() + 600});
    let token = format!("Bearer {}", signed_with_rsa("RS256", &claims));
    let member = server.sbi().over_http1();
    member
        .get(AUTHENTICATION)
        .expect_problem(401, "TOKEN_MISSING");
    let created = member
        .with_header("authorization", &token)
        .put(AMF, &amf_registration());
    assert!(
        created
            .expect(201)
            .header("location")
            .unwrap()
            .starts_with("https://")
    );
    server
        .sbi()
        .with_header("authorization", &token)
        .get(AMF)
        .expect(200);
    let address = server.sbi_address();
    for stranger in [
        Client::with_tls(address, pki.client_config(None)),
        Client::new(address),
    ] {
        let stranger = stranger.over_http1().with_header("authorization", &token);
        assert!(stranger.request("GET", AMF).try_send().is_err());
    }
}

#[test]
fn the_limits_on_a_request_hold() {
    let limits = "--max-body-bytes 4KiB --max-uri-bytes 1KiB --max-header-list-bytes 4KiB";
    let server = start(&limits.split(' ').collect::<Vec<_>>());
    let client = server.sbi().over_http1();
    let padding = "x".repeat(5000);
    client
        .put(STATUS, &json!(padding))
        .expect_problem(413, "MAX_JSON_SIZE_EXCEEDED");
    client
        .get(format!("{STATUS}?{}", &padding[..1024]))
        .expect_problem(414, "URI_TOO_LONG");
    let padded = client.with_header("x-padding", &padding).get(STATUS);
    padded.expect_problem(431, "REQUEST_HEADER_FIELDS_TOO_LARGE");
    let chunked = format!(
        "PUT {STATUS} HTTP/1.1\r\nhost: udr\r\ntransfer-encoding: chunked\r\n\r\n1388\r\n{padding}\r\n"
    );
    assert!(read_to_end(connect(&server, &chunked)).starts_with("HTTP/1.1 413"));
}

#[test]
fn bodies_count_against_the_buffers_of_all_connections() {
    let server = start(&["--max-buffer-bytes", "256KiB"]);
    let buffered = || server.metric("nudra_buffered_bytes");
    let hoarder = connect(&server, &(put_head(250_000) + &" ".repeat(200_000)));
    eventually("the body to be counted", || buffered() >= 200_000.0);
    let padded = format!("{}{}", auth_event(), " ".repeat(100_000));
    let put = server.sbi().over_http1().request("PUT", STATUS);
    let put = put.body("application/json", padded);
    put.clone().send().expect_problem(503, "NF_CONGESTION");
    let waiting = put.start();
    drop(hoarder);
    waiting.wait().expect(204);
    eventually("the buffers to be freed", || buffered() == 0.0);
}

#[test]
fn a_stalled_client_is_cut_off_and_counts_as_a_connection_until_then() {
    let server = start(&["--stall-timeout", "2"]);
    let stalled =
        ["GET /nudr-dr".into(), put_head(100) + "{"].map(|start| connect(&server, &start));
    eventually("both to be counted", || {
        server.metric("nudra_connections") == 2.0
    });
    for socket in stalled {
        assert!(!read_to_end(socket).contains("HTTP/1.1 2"));
    }
    eventually("both to be gone", || {
        server.metric("nudra_connections") == 0.0
    });
}

#[test]
fn a_stop_finishes_the_request_in_flight() {
    let mut server = start(&[]);
    let event = auth_event().to_string();
    let mut socket = connect(&server, &(put_head(event.len()) + &event[..1]));
    eventually("the request to begin", || {
        server.metric("nudra_buffered_bytes") > 0.0
    });
    server.signal(nudra_testkit::Signal::TERM);
    eventually("the listener to close", || {
        TcpStream::connect(server.sbi_address()).is_err()
    });
    socket.write_all(&event.as_bytes()[1..]).unwrap();
    assert!(read_to_end(socket).starts_with("HTTP/1.1 204"));
    assert!(server.wait().success());
}

#[test]
fn a_request_must_name_one_host() {
    let server = start(&[]);
    for hosts in ["", "host: a\r\nhost: b\r\n"] {
        let request = format!("GET {AUTHENTICATION} HTTP/1.1\r\n{hosts}connection: close\r\n\r\n");
        assert!(read_to_end(connect(&server, &request)).starts_with("HTTP/1.1 400"));
    }
}
