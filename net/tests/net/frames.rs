//! The engine's protocol behaviour, frame by frame.

use std::sync::Arc;
use std::time::Duration;

use nudra_net::Limits;
use nudra_net::engine::frame::{PREFACE, Reason, U31_MAX, flag, kind, setting};

use crate::support::peer::*;
use crate::support::service::ok;
use crate::support::{pattern, seeds};

#[test]
fn requests_of_one_read_form_one_batch() {
    let mut peer = Peer::connected();
    let frames = peer.exchange(&[
        begin_put(1, "/echo"),
        get(3, "/a"),
        data(1, b"body", true),
        get(5, "/b"),
    ]);
    assert_eq!(
        frames,
        [
            answer(3, 200, "/a"),
            answer(1, 200, "body"),
            answer(5, 200, "/b")
        ]
        .concat()
    );
    assert_eq!(peer.server.service.batch_sizes, [3]);
    assert_eq!(
        peer.reader.fields,
        ["content-type: text/plain", "content-length: 2"]
    );
}

#[test]
fn reads_may_end_at_any_byte() {
    let script = [
        preface(),
        get(1, "/a"),
        begin_put(3, "/echo"),
        data(3, b"body", true),
    ]
    .concat();
    for read_bytes in 1..script.len() {
        let mut peer = Peer::silent(Arc::default(), Limits::default());
        script
            .chunks(read_bytes)
            .for_each(|read| peer.server.feed(read));
        assert_eq!(
            peer.frames(),
            [
                vec![Frame::SettingsAck],
                answer(1, 200, "/a"),
                answer(3, 200, "body")
            ]
            .concat()
        );
    }
}

#[test]
fn raw_json_in_a_query_is_accepted() {
    let path = r#"/sm-data?single-nssai={"sst": 1}&dnns=["a b"]"#;
    assert_eq!(
        Peer::connected().exchange(&[get(1, path)]),
        answer(1, 200, path)
    );
}

#[test]
fn host_stands_in_for_a_missing_authority() {
    let mut peer = Peer::connected();
    for (stream, name) in [(1, ":authority"), (3, "host")] {
        let block = request_block("GET", "/origin", &[(name, "udr:80")]);
        assert_eq!(
            peer.exchange(&[headers(stream, &block, true)]),
            answer(stream, 200, "udr:80 plain")
        );
    }
}

#[test]
fn head_gets_the_length_without_the_body() {
    let mut peer = Peer::connected();
    assert_eq!(
        peer.exchange(&[headers(1, &request_block("HEAD", "/bytes=70", &[]), true)]),
        answer(1, 200, "")
    );
    assert!(peer.reader.fields.contains(&"content-length: 70".into()));
}

#[test]
fn statuses_without_content_get_neither_length_nor_body() {
    for status in [204, 304] {
        let mut peer = Peer::connected();
        assert_eq!(
            peer.exchange(&[get(1, &format!("/status={status}"))]),
            answer(1, status, "")
        );
        assert!(peer.reader.fields.is_empty());
    }
}

#[test]
fn every_request_gets_exactly_one_answer() {
    let mut peer = Peer::connected();
    assert_eq!(peer.exchange(&[get(1, "/forget")]), answer(1, 500, ""));
    assert_eq!(peer.exchange(&[get(3, "/twice")]), answer(3, 200, "first"));
    assert_eq!(peer.exchange(&[get(5, "/hold"), get(7, "/hold")]), []);
    peer.tickets().pop().unwrap().complete(ok("late"));
    let mut frames = peer.frames();
    frames.sort_by_key(|frame| !matches!(frame, Frame::Headers { stream: 5, .. }));
    assert_eq!(
        frames,
        [answer(5, 500, ""), answer(7, 200, "late")].concat()
    );
    assert_eq!(peer.server.buffered_bytes(), 0);
}

#[test]
fn padding_priority_and_trailers_are_dropped() {
    let padded = |payload: &[u8]| [&[3], payload, &[0; 3]].concat();
    let prioritised = [&[0, 0, 0, 0, 15], &request_block("PUT", "/echo", &[])[..]].concat();
    let frames = Peer::connected().exchange(&[
        frame(
            kind::HEADERS,
            flag::PADDED | flag::PRIORITY | flag::END_HEADERS,
            1,
            &padded(&prioritised),
        ),
        frame(kind::DATA, flag::PADDED, 1, &padded(b"body")),
        headers(1, &block(&[("checksum", "1")]), true),
    ]);
    assert_eq!(frames, answer(1, 200, "body"));
}

#[test]
fn http1_is_told_to_use_http2() {
    let mut peer = Peer::silent(Arc::default(), Limits::default());
    peer.server.feed(b"P");
    peer.server.feed(b"UT / HTTP/1.1\r\nhost: udr\r\n\r\n");
    let mut output = Vec::new();
    peer.server.read_output(&mut output);
    let text = String::from_utf8(output).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 505 ")
            && head.ends_with(&format!("content-length: {}", body.len()))
    );
    assert!(body.contains("HTTP/2") && peer.server.is_finished());
}

#[test]
fn wrong_preface_ends_the_connection() {
    for opening in [b"\x16\x03\x01".to_vec(), [PREFACE, &get(1, "/")].concat()] {
        let mut peer = Peer::silent(Arc::default(), Limits::default());
        assert_eq!(
            peer.exchange(&[opening]),
            [goaway(0, Reason::ProtocolError)]
        );
    }
}

#[test]
fn malformed_request_costs_only_its_stream() {
    let with = |fields: &[(&str, &str)]| request_block("GET", "/", fields);
    let mut peer = Peer::connected();
    let blocks = [
        with(&[("Upper", "1")]),
        with(&[("", "1")]),
        with(&[("a", "line\nbreak")]),
        with(&[("a", " padded")]),
        with(&[("connection", "close")]),
        with(&[("te", "gzip")]),
        with(&[("content-length", "1")]),
        with(&[("content-length", "+0")]),
        with(&[("content-length", "1"), ("content-length", "0")]),
        with(&[(":path", "/again")]),
        with(&[(":status", "200")]),
        with(&[("a", "1"), (":authority", "late")]),
        request_block("GET", "", &[]),
        request_block("G T", "/", &[]),
        request_block("CONNECT", "/", &[]),
        block(&[(":method", "GET"), (":path", "/")]),
    ];
    for (block, stream) in blocks.iter().zip((1..).step_by(2)) {
        assert_eq!(
            peer.exchange(&[headers(stream, block, true)]),
            [reset(stream, Reason::ProtocolError)]
        );
    }
    peer.assert_usable(101);
}

#[test]
fn name_of_a_malformed_entry_can_still_be_borrowed() {
    let mut entry = block(&[("x-name", " padded")]);
    entry[0] = 0x40;
    let with = |field: &[u8]| [&request_block("GET", "/mirror", &[]), field].concat();
    let mut peer = Peer::connected();
    for (stream, field) in [(1, &entry[..]), (3, &[0xbe])] {
        assert_eq!(
            peer.exchange(&[headers(stream, &with(field), true)]),
            [reset(stream, Reason::ProtocolError)]
        );
    }
    peer.exchange(&[headers(5, &with(&[0x7e, 2, b'o', b'k']), true)]);
    assert_eq!(peer.reader.fields[0], "x-name: ok");
}

#[test]
fn body_must_have_its_declared_length() {
    for body in ["abc", "abcde"] {
        let mut peer = Peer::connected();
        let block = request_block("PUT", "/echo", &[("content-length", "4")]);
        let frames = peer.exchange(&[headers(1, &block, false), data(1, body.as_bytes(), true)]);
        assert_eq!(frames, [reset(1, Reason::ProtocolError)]);
        assert_eq!(peer.server.buffered_bytes(), 0);
    }
}

#[test]
fn protocol_violations_end_the_connection() {
    let open_block = frame(kind::HEADERS, 0, 5, &[0x82]);
    for (bytes, reason) in [
        (get(2, "/"), Reason::ProtocolError),
        (get(1, "/"), Reason::StreamClosed),
        (data(5, b"idle", false), Reason::ProtocolError),
        (cancel(5), Reason::ProtocolError),
        (window_update(0, 0), Reason::ProtocolError),
        (window_update(0, U31_MAX), Reason::FlowControlError),
        (
            setting(setting::INITIAL_WINDOW_SIZE, U31_MAX + 1),
            Reason::FlowControlError,
        ),
        (setting(setting::MAX_FRAME_SIZE, 100), Reason::ProtocolError),
        (frame(kind::PING, 0, 0, &[0; 7]), Reason::FrameSizeError),
        (frame(kind::PING, 0, 3, &[0; 8]), Reason::ProtocolError),
        (
            frame(kind::DATA, 0, 3, &[0; 16_385]),
            Reason::FrameSizeError,
        ),
        (
            frame(kind::DATA, flag::PADDED, 3, &[1]),
            Reason::ProtocolError,
        ),
        (
            frame(kind::PUSH_PROMISE, 0, 3, &[0; 4]),
            Reason::ProtocolError,
        ),
        (
            frame(kind::CONTINUATION, flag::END_HEADERS, 3, &[]),
            Reason::ProtocolError,
        ),
        (
            [open_block, frame(kind::PING, 0, 0, &[0; 8])].concat(),
            Reason::ProtocolError,
        ),
        (headers(3, &[0xff, 0x7f], true), Reason::CompressionError),
    ] {
        let mut peer = Peer::connected();
        assert_eq!(
            peer.exchange(&[begin_put(3, "/echo"), bytes.clone()]),
            [goaway(3, reason)],
            "{bytes:02x?}"
        );
        assert!(peer.server.is_finished());
        assert_eq!(peer.server.buffered_bytes(), 0);
    }
}

#[test]
fn ping_is_answered_and_unknown_frames_are_ignored() {
    let frames =
        Peer::connected().exchange(&[frame(0x42, 0xff, 9, b"?"), frame(kind::PING, 0, 0, &[7; 8])]);
    assert_eq!(frames, [Frame::Ping { ack: true }]);
}

#[test]
fn response_follows_the_stream_window_even_below_zero() {
    let piece = |range: std::ops::Range<usize>| Frame::Data {
        stream: 1,
        end: range.end == 20,
        bytes: pattern(20)[range].to_vec(),
    };
    let mut peer = Peer::connected();
    let frames = peer.exchange(&[
        setting(setting::INITIAL_WINDOW_SIZE, 5),
        get(1, "/bytes=20"),
    ]);
    assert_eq!(frames[2..], [piece(0..5)]);
    assert_eq!(
        peer.exchange(&[
            setting(setting::INITIAL_WINDOW_SIZE, 2),
            window_update(1, 3)
        ]),
        [Frame::SettingsAck]
    );
    assert_eq!(peer.exchange(&[window_update(1, 4)]), [piece(5..9)]);
    assert_eq!(
        peer.exchange(&[setting(setting::INITIAL_WINDOW_SIZE, 99)]),
        [Frame::SettingsAck, piece(9..20)]
    );
}

#[test]
fn responses_share_the_connection_window() {
    let data_bytes = |frames: Vec<Frame>| -> usize {
        frames
            .iter()
            .map(|frame| {
                if let Frame::Data { bytes, .. } = frame {
                    bytes.len()
                } else {
                    0
                }
            })
            .sum()
    };
    let mut peer = Peer::connected();
    assert_eq!(
        data_bytes(peer.exchange(&[get(1, "/bytes=50000"), get(3, "/bytes=50000")])),
        65_535
    );
    assert_eq!(
        data_bytes(peer.exchange(&[window_update(0, 50_000)])),
        100_000 - 65_535
    );
    assert_eq!(peer.server.buffered_bytes(), 0);
}

#[test]
fn request_reset_within_its_read_is_never_served() {
    let mut peer = Peer::connected();
    assert_eq!(
        peer.exchange(&[get(1, "/hold"), get(3, "/b"), cancel(1)]),
        answer(3, 200, "/b")
    );
    assert_eq!(peer.server.service.batch_sizes, [1]);
}

#[test]
fn drain_finishes_requests_in_flight() {
    let mut peer = Peer::connected();
    peer.exchange(&[get(1, "/hold"), begin_put(3, "/echo")]);
    peer.server.begin_drain();
    assert_eq!(
        peer.frames(),
        [goaway(U31_MAX, Reason::NoError), Frame::Ping { ack: false }]
    );
    peer.assert_usable(5);
    assert_eq!(
        peer.exchange(&[frame(kind::PING, flag::ACK, 0, b"draining")]),
        [goaway(5, Reason::NoError)]
    );
    assert_eq!(
        peer.exchange(&[begin_put(7, "/late"), data(7, b"x", true)]),
        [reset(7, Reason::RefusedStream)]
    );
    assert_eq!(
        peer.exchange(&[data(3, b"rest", true)]),
        answer(3, 200, "rest")
    );
    assert!(!peer.server.is_finished());
    peer.tickets().pop().unwrap().complete(ok("done"));
    assert_eq!(peer.frames(), answer(1, 200, "done"));
    assert!(peer.server.is_finished());
}

#[test]
fn drain_does_not_wait_long_for_a_silent_client() {
    let mut peer = Peer::connected();
    peer.server.begin_drain();
    peer.server.advance(Duration::from_secs(1));
    assert_eq!(peer.frames().last(), Some(&goaway(0, Reason::NoError)));
    assert!(peer.server.is_finished());
}

/// Frames in any order, some damaged, with small limits so that every refusal is reached.
#[test]
fn random_traffic_leaves_nothing_counted() {
    let limits = Limits {
        body_bytes: 5000,
        uri_bytes: 30,
        header_list_bytes: 400,
        streams: 8,
        connection_buffer_bytes: 8000,
        ..Limits::default()
    };
    for (seed, mut rng) in seeds(300) {
        let mut peer = Peer::with(limits.clone());
        peer.exchange(&[setting(setting::INITIAL_WINDOW_SIZE, rng.u32(..3000))]);
        let mut newest = 1;
        peer.exchange(&[get(newest, "/")]);
        for _ in 0..200 {
            let old = newest.saturating_sub(2 * rng.u32(..4)).max(1);
            let path = rng
                .choice([
                    "/echo",
                    "/hold",
                    "/woken",
                    "/bytes=4000",
                    "/forget",
                    "/a-path-that-is-longer-than-the-limit",
                ])
                .unwrap();
            let mut bytes = match rng.u8(..10) {
                0..3 => {
                    newest += 2;
                    let filler = "v".repeat(rng.usize(..300));
                    headers(
                        newest,
                        &request_block(
                            rng.choice(["GET", "PUT"]).unwrap(),
                            path,
                            &[("x", &filler)],
                        ),
                        rng.bool(),
                    )
                }
                3..6 => data(old, &vec![0; rng.usize(..3000)], rng.bool()),
                6 => cancel(old),
                7 => window_update(rng.choice([0, old]).unwrap(), rng.u32(1..5000)),
                8 => {
                    peer.tickets()
                        .into_iter()
                        .for_each(|ticket| ticket.complete(ok(pattern(rng.usize(..3000)))));
                    continue;
                }
                _ => {
                    peer.server.advance(Duration::from_secs(rng.u64(..20)));
                    peer.frames();
                    continue;
                }
            };
            if !bytes.is_empty() && rng.u8(..100) == 0 {
                let at = rng.usize(..bytes.len().min(20));
                bytes[at] = rng.u8(..);
            }
            peer.server.feed(&bytes);
        }
        // Each round ends what the one before began: an answer, or a refusal after a wait.
        for _ in 0..4 {
            drop(peer.tickets());
            peer.frames();
            peer.server.advance(Duration::from_secs(60));
        }
        peer.frames();
        assert_eq!(peer.server.buffered_bytes(), 0, "seed {seed}");
    }
}
