//! Clients that send too much or too little. Each flood is bounded in bytes.

use std::io::Write;

use nudra_testkit::raw::{self, Frame, RawClient, header_block};

use super::limits::{beside_a_bystander, capped_server};
use super::*;

const FLOOD_BYTES: usize = 4 << 20;
const SETTINGS_INITIAL_WINDOW_ZERO: [u8; 6] = [0, 4, 0, 0, 0, 0];

/// Sends frames without reading, until the server closes or stops taking them, or all are sent.
fn flood(client: &mut RawClient, mut next: impl FnMut(&mut RawClient) -> Vec<Frame>) {
    client
        .socket
        .set_write_timeout(Some(Duration::from_millis(500)))
        .unwrap();
    let mut sent_bytes = 0;
    while sent_bytes < FLOOD_BYTES {
        let frames = (0..500).flat_map(|_| next(client));
        let burst = Vec::from_iter(frames.map(|frame| frame.to_bytes())).concat();
        if client.socket.write_all(&burst).is_err() {
            return;
        }
        sent_bytes += burst.len();
    }
}

#[test]
fn floods_of_frames_leave_memory_flat_and_others_served() {
    let server = capped_server(&[]);
    let connect = || RawClient::connect(server.sbi_address());
    let get = header_block("GET", &path(1, AUTHENTICATION), &[]);
    let put = header_block("PUT", &path(1, AMF), &[]);
    let before = memory_mib(&server, "RssAnon");
    beside_a_bystander(&server, || {
        let mut clients = [(); 7].map(|()| connect());
        let [resets, unread, endless, empty, control @ ..] = &mut clients;
        let open = |client: &mut RawClient| {
            Frame::new(
                raw::HEADERS,
                raw::END_HEADERS | raw::END_STREAM,
                client.next_stream(),
                &*get,
            )
        };
        flood(resets, |client| {
            let headers = open(client);
            let reset = Frame::new(raw::RST_STREAM, 0, headers.stream, [0, 0, 0, 8]);
            vec![headers, reset]
        });
        flood(unread, |client| vec![open(client)]);

        endless
            .send(&Frame::new(raw::HEADERS, 0, 1, &*get))
            .unwrap();
        flood(endless, |_| vec![Frame::new(raw::CONTINUATION, 0, 1, [])]);
        empty.send_headers(&put, false).unwrap();
        flood(empty, |_| vec![Frame::new(raw::DATA, 0, 1, [])]);
        let frames = [
            Frame::new(raw::PING, 0, 0, [0; 8]),
            Frame::new(raw::SETTINGS, 0, 0, []),
            Frame::new(raw::PRIORITY, 0, 1, [0; 5]),
        ];
        for (client, frame) in control.iter_mut().zip(frames) {
            flood(client, |_| vec![frame.clone()]);
        }
        while endless.read_frame().is_some() {}
        assert!(server.metric("nudra_buffered_bytes") < f64::from(2 << 20));
        assert!(memory_mib(&server, "RssAnon") < before + 32.0);
    });
}

#[test]
fn stalled_clients_are_dropped() {
    let server = capped_server(&["--stall-timeout", "2"]);
    beside_a_bystander(&server, || {
        let mut silent = RawClient::connect_silently(server.sbi_address());
        let [mut half_frame, mut no_body, mut no_credit] =
            [(); 3].map(|()| RawClient::connect(server.sbi_address()));
        half_frame.socket.write_all(&[0, 0, 8, raw::PING]).unwrap();
        no_body
            .send_headers(&header_block("PUT", &path(1, AMF), &[]), false)
            .unwrap();
        no_credit
            .send(&Frame::new(
                raw::SETTINGS,
                0,
                0,
                SETTINGS_INITIAL_WINDOW_ZERO,
            ))
            .unwrap();
        no_credit
            .send_headers(&header_block("GET", &path(1, AUTHENTICATION), &[]), true)
            .unwrap();

        assert_eq!(silent.read_until(raw::HEADERS), None);
        assert!(half_frame.read_until(raw::GOAWAY).is_some());
        assert!(no_body.read_until(raw::RST_STREAM).is_some());
        assert!(no_credit.read_until(raw::RST_STREAM).is_some());
    });
}

/// More is offered than the heap could hold.
#[test]
fn unfinished_bodies_stay_within_the_buffer_limit() {
    let server = capped_server(&["--stall-timeout", "600"]);
    let block = header_block("PUT", &path(1, AMF), &[("content-length", "16000000")]);
    beside_a_bystander(&server, || {
        let mut clients = [(); 24].map(|()| RawClient::connect(server.sbi_address()));
        for client in &mut clients {
            for _ in 0..3 {
                let stream = client.send_headers(&block, false).unwrap();
                let data = Frame::new(raw::DATA, 0, stream, [b' '; 16_000]).to_bytes();
                client.socket.write_all(&data.repeat(999)).unwrap();
            }
        }
        clients[23]
            .read_response(5)
            .unwrap()
            .expect_problem(503, "NF_CONGESTION");
        assert!(server.metric("nudra_buffered_bytes") < f64::from(258 << 20));
        assert!(memory_mib(&server, "RssAnon") < 512.0);
    });
    eventually("the buffers to be freed", || {
        server.metric("nudra_buffered_bytes") == 0.0
    });
}

/// More is asked for than the heap could hold.
#[test]
fn unread_answers_stay_within_the_buffer_limit() {
    let server = capped_server(&["--stall-timeout", "600"]);
    put_record(&server.sbi(), "large", vec![7; 4 << 20])
        .send()
        .expect(201);
    let block = header_block("GET", &format!("{RECORDS}/large/blocks/block"), &[]);
    beside_a_bystander(&server, || {
        let mut clients = [(); 8].map(|()| RawClient::connect(server.sbi_address()));
        let mut lasts = Vec::new();
        for client in &mut clients {
            client
                .send(&Frame::new(
                    raw::SETTINGS,
                    0,
                    0,
                    SETTINGS_INITIAL_WINDOW_ZERO,
                ))
                .unwrap();
            let last = (0..40)
                .map(|_| client.send_headers(&block, true).unwrap())
                .fold(0, u32::max);
            client
                .send(&Frame::new(
                    raw::WINDOW_UPDATE,
                    0,
                    last,
                    1000u32.to_be_bytes(),
                ))
                .unwrap();
            lasts.push(last);
        }
        for (client, last) in clients.iter_mut().zip(lasts) {
            client
                .read_response(last)
                .unwrap()
                .expect_problem(503, "NF_CONGESTION");
        }
        assert!(server.metric("nudra_buffered_bytes") < f64::from(258 << 20));
        assert!(memory_mib(&server, "RssAnon") < 512.0);
    });
}

/// Small requests that each make the server build a document as large as it allows.
#[test]
fn many_growing_patches_at_once_fit_the_heap() {
    let server = capped_server(&[]);
    let registration = load::registration("extra", json!(["x".repeat(1000)]));
    server.sbi().put(path(1, AMF), &registration).expect(201);
    let doubling = json!({"op": "copy", "from": "/extra", "path": "/extra/-"});
    let patch = server
        .sbi()
        .request("PATCH", path(1, AMF))
        .json_patch(&json!(vec![doubling; 40]));
    beside_a_bystander(&server, || {
        for pending in Vec::from_iter((0..8).map(|_| patch.clone().start())) {
            pending.wait().expect(413);
        }
    });
    assert_eq!(server.sbi().get(path(1, AMF)).json(), registration);
}
