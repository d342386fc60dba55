//! Each limit and timeout of the engine, on a fake clock.

use std::sync::Arc;
use std::time::Duration;

use nudra_net::engine::frame::{Reason, kind, setting};
use nudra_net::{Limits, Stats};

use crate::support::peer::*;
use crate::support::service::ok;

const KIB: usize = 1024;

fn status(frames: &[Frame]) -> u16 {
    match frames {
        [Frame::Headers { status, .. }, ..] => *status,
        other => panic!("expected an answer, got {other:?}"),
    }
}

fn small_bodies() -> Peer {
    Peer::with(Limits {
        body_bytes: 100,
        ..Limits::default()
    })
}

#[test]
fn declared_body_past_the_limit_is_refused_before_it_is_sent() {
    let mut peer = small_bodies();
    for (stream, length) in [(1, "101"), (3, "99999999999999999999999")] {
        let block = request_block("PUT", "/echo", &[("content-length", length)]);
        assert_eq!(
            peer.exchange(&[headers(stream, &block, false)]),
            answer(stream, 413, "limit 100")
        );
        assert_eq!(peer.exchange(&[data(stream, b"cut short", true)]), []);
    }
    peer.assert_usable(5);
}

#[test]
fn streamed_body_is_refused_at_the_first_byte_past_the_limit() {
    let mut peer = small_bodies();
    assert_eq!(
        peer.exchange(&[begin_put(1, "/echo"), data(1, &[1; 100], true)]),
        answer(1, 200, [1; 100])
    );
    assert_eq!(
        peer.exchange(&[begin_put(3, "/echo"), data(3, &[1; 100], false)]),
        []
    );
    assert_eq!(
        peer.exchange(&[data(3, &[1], false)]),
        answer(3, 413, "limit 100")
    );
    assert_eq!(
        peer.exchange(&[data(3, &vec![1; 4096 * KIB], false)]),
        [reset(3, Reason::NoError)]
    );
    assert_eq!(peer.server.buffered_bytes(), 0);
    peer.assert_usable(5);
}

#[test]
fn long_uri_is_refused() {
    let mut peer = Peer::connected();
    for (stream, len, expected) in [
        (1, 16 * KIB, 200),
        (3, 16 * KIB + 1, 414),
        (5, 1024 * KIB, 414),
    ] {
        assert_eq!(
            status(&peer.exchange(&[get(stream, &"/".repeat(len))])),
            expected
        );
    }
    peer.assert_usable(7);
}

#[test]
fn long_header_list_is_refused() {
    let mut peer = Peer::connected();
    let room = 64 * KIB - ":methodGET:schemehttp:path/x".len() - 4 * 32;
    for (stream, len, expected) in [(1, room, 200), (3, room + 1, 431), (5, 1024 * KIB, 431)] {
        let block = request_block("GET", "/", &[("x", &"v".repeat(len))]);
        assert_eq!(
            status(&peer.exchange(&[headers(stream, &block, true)])),
            expected
        );
    }
    peer.assert_usable(7);
}

#[test]
fn list_that_swells_from_the_table_is_refused_and_the_table_stays_in_step() {
    let mut entry = block(&[("x-big", &"v".repeat(4000))]);
    entry[0] = 0x40;
    let mut peer = Peer::connected();
    let swollen = [request_block("GET", "/", &[]), entry, vec![0xbe; 10_000]].concat();
    assert_eq!(
        peer.exchange(&[headers(1, &swollen, true)]),
        answer(1, 431, "limit 65536")
    );
    peer.exchange(&[headers(
        3,
        &[request_block("GET", "/mirror", &[]), vec![0xbe]].concat(),
        true,
    )]);
    assert_eq!(
        peer.reader.fields[0],
        format!("x-big: {}", "v".repeat(4000))
    );
}

#[test]
fn endless_continuation_ends_the_connection() {
    for payload in [&[][..], &[0x82; 16 * KIB]] {
        let mut peer = Peer::connected();
        let flood =
            frame(kind::CONTINUATION, 0, 1, payload).repeat(3072 * KIB / (9 + payload.len()));
        assert_eq!(
            peer.exchange(&[frame(kind::HEADERS, 0, 1, &[]), flood]),
            [goaway(0, Reason::EnhanceYourCalm)]
        );
        assert_eq!(peer.server.buffered_bytes(), 0);
    }
}

#[test]
fn unread_answers_to_control_frames_pause_reading() {
    for flood in [
        frame(kind::PING, 0, 0, &[0; 8]),
        frame(kind::SETTINGS, 0, 0, &[]),
    ] {
        let mut peer = Peer::connected();
        while !peer.server.is_backlogged() {
            peer.server.feed(&flood.repeat(1000));
            assert!(peer.server.buffered_bytes() < 300 * KIB);
        }
        peer.frames();
        assert!(!peer.server.is_backlogged());
    }
}

#[test]
fn large_download_does_not_pause_reading() {
    let mut peer = Peer::with(Limits {
        connection_buffer_bytes: 100 * KIB,
        ..Limits::default()
    });
    peer.exchange(&[open_windows()]);
    peer.server.feed(&get(1, "/bytes=5000000"));
    assert!(!peer.server.is_backlogged());
}

#[test]
fn rapid_resets_hold_nothing() {
    let mut peer = Peer::connected();
    for stream in (1..10_000).step_by(2) {
        assert_eq!(
            peer.exchange(&[
                begin_put(stream, "/echo"),
                data(stream, b"x", false),
                cancel(stream)
            ]),
            []
        );
    }
    assert_eq!(peer.server.buffered_bytes(), 0);
    peer.assert_usable(10_001);
}

#[test]
fn deferred_request_holds_its_stream_even_after_a_reset() {
    let mut peer = Peer::with(Limits {
        streams: 2,
        ..Limits::default()
    });
    peer.exchange(&[get(1, "/hold"), get(3, "/hold")]);
    assert_eq!(
        peer.exchange(&[cancel(1), cancel(3), get(5, "/")]),
        [reset(5, Reason::RefusedStream)]
    );
    peer.tickets()
        .into_iter()
        .for_each(|ticket| ticket.complete(ok("unwanted")));
    assert_eq!(peer.frames(), []);
    peer.assert_usable(7);
}

#[test]
fn body_past_the_flow_control_window_is_refused_if_it_does_not_fit() {
    let put = |stream| {
        [
            begin_put(stream, "/hold"),
            data(stream, &[0; 600 * KIB], true),
        ]
    };
    let mut peer = Peer::with(Limits {
        connection_buffer_bytes: 1000 * KIB,
        ..Limits::default()
    });
    assert_eq!(peer.exchange(&put(1)), []);
    assert_eq!(status(&peer.exchange(&put(3))), 503);
    drop(peer.tickets());
    assert_eq!(peer.frames(), answer(1, 500, ""));
    assert_eq!(peer.exchange(&put(5)), []);
}

#[test]
fn full_server_refuses_large_requests_and_serves_small_ones() {
    let stats = Arc::<Stats>::default();
    let limits = Limits {
        total_buffer_bytes: 1000 * KIB,
        ..Limits::default()
    };
    let [mut greedy, mut other] = [(); 2].map(|()| Peer::sharing(stats.clone(), limits.clone()));
    assert_eq!(
        greedy.exchange(&[begin_put(1, "/echo"), data(1, &vec![0; 990 * KIB], false)]),
        []
    );
    assert!((990 * KIB..=1000 * KIB).contains(&stats.buffered_bytes()));
    assert_eq!(
        status(&other.exchange(&[begin_put(1, "/"), data(1, &[0; 200 * KIB], true)])),
        503
    );
    assert_eq!(
        status(&other.exchange(&[begin_put(3, "/"), data(3, &[0; 30 * KIB], true)])),
        200
    );
    drop(greedy);
    assert_eq!(stats.buffered_bytes(), 0);
}

/// A connection with two unsent answers, and a third request that waits for their room.
fn full_connection() -> Peer {
    let mut peer = Peer::with(Limits {
        connection_buffer_bytes: 250 * KIB,
        ..Limits::default()
    });
    peer.exchange(&[setting(setting::INITIAL_WINDOW_SIZE, 0)]);
    let path = "/bytes=100000";
    let frames = peer.exchange(&[get(1, path), get(3, path), get(5, path)]);
    assert_eq!(frames, [head(1, 200), head(3, 200)]);
    assert!(peer.server.buffered_bytes() < 201_000);
    peer
}

fn head(stream: u32, status: u16) -> Frame {
    Frame::Headers {
        stream,
        status,
        end: false,
    }
}

#[test]
fn answer_without_room_waits_and_small_ones_pass_it() {
    let mut peer = full_connection();
    assert_eq!(peer.exchange(&[get(7, "/small")]), [head(7, 200)]);
    assert_eq!(peer.exchange(&[cancel(1)]), [head(5, 200)]);
    peer.exchange(&[get(9, "/bytes=100000")]);
    assert_eq!(peer.exchange(&[9, 7, 5, 3].map(cancel)), []);
    assert_eq!(peer.server.buffered_bytes(), 0);
}

#[test]
fn waiting_request_is_refused_only_after_ten_seconds_without_progress() {
    let mut peer = full_connection();
    for _ in 0..2 {
        peer.server.advance(Duration::from_secs(9));
        let frames = peer.exchange(&[window_update(1, 2000)]);
        assert!(matches!(frames[..], [Frame::Data { stream: 1, .. }]));
    }
    peer.server.advance(Duration::from_secs(10));
    assert_eq!(peer.frames(), [head(5, 503)]);
}

#[test]
fn request_goes_on_waiting_while_other_connections_get_room() {
    let stats = Arc::<Stats>::default();
    let limits = Limits {
        total_buffer_bytes: 150 * KIB,
        ..Limits::default()
    };
    let [mut busy, mut other] = [(); 2].map(|()| Peer::sharing(stats.clone(), limits.clone()));
    let path = "/bytes=100000";
    busy.exchange(&[setting(setting::INITIAL_WINDOW_SIZE, 0)]);
    busy.exchange(&[get(1, path), get(3, path)]);
    assert_eq!(other.exchange(&[get(1, path)]), []);
    other.server.advance(Duration::from_secs(15));
    assert_eq!(busy.exchange(&[cancel(1)]), [head(3, 200)]);
    assert_eq!(other.frames(), []);
    busy.exchange(&[cancel(3)]);
    assert_eq!(status(&other.frames()), 200);
}

#[test]
fn answer_to_a_write_is_sent_though_it_has_no_room() {
    let mut peer = full_connection();
    let frames = peer.exchange(&[begin_put(7, "/bytes=100000"), data(7, &[], true)]);
    assert_eq!(frames, [head(7, 200)]);
}

#[test]
fn deferred_request_is_served_again_with_the_room_that_it_asks_for() {
    let mut peer = full_connection();
    peer.exchange(&[cancel(5), begin_put(7, "/hold"), data(7, b"x", true)]);
    let ticket = peer.tickets().remove(0);
    assert!(ticket.answer_bytes_max() < 100_000);
    ticket.wait_for_room(100_000);
    assert_eq!(peer.frames(), []);
    assert!(peer.tickets().is_empty());
    peer.exchange(&[cancel(1)]);
    assert!(peer.tickets()[0].answer_bytes_max() >= 100_000);
}

#[test]
fn one_response_at_a_time_may_exceed_the_connection_limit() {
    let mut peer = Peer::with(Limits {
        connection_buffer_bytes: 10 * KIB,
        ..Limits::default()
    });
    peer.exchange(&[setting(setting::INITIAL_WINDOW_SIZE, 0)]);
    let frames = peer.exchange(&[1, 3, 5].map(|stream| get(stream, "/bytes=100000")));
    assert_eq!(frames, [head(1, 200)]);
    assert_eq!(peer.exchange(&[cancel(1)]), [head(3, 200)]);
}

#[test]
fn silent_connection_is_closed_but_an_idle_one_is_kept() {
    let mut silent = Peer::silent(Arc::default(), Limits::default());
    silent.server.feed(b"PRI * ");
    silent.server.advance(Limits::default().handshake_timeout);
    assert!(silent.server.is_finished());

    let mut idle = Peer::connected();
    idle.server.advance(Duration::from_secs(86_400));
    idle.server.feed(&get(1, "/a")[..4]);
    idle.server.advance(Duration::from_secs(1));
    assert_eq!(
        idle.exchange(&[get(1, "/a")[4..].to_vec()]),
        answer(1, 200, "/a")
    );
}

#[test]
fn trickling_body_is_reset_and_a_steady_one_is_not() {
    let mut peer = Peer::connected();
    peer.exchange(&[begin_put(1, "/trickle"), begin_put(3, "/steady")]);
    for _ in 0..4 {
        peer.server
            .feed(&[data(1, &[0], false), data(3, &[0; KIB], false)].concat());
        peer.server.advance(Limits::default().body_timeout / 2);
    }
    assert_eq!(peer.frames(), [reset(1, Reason::Cancel)]);
    assert_eq!(
        peer.exchange(&[data(3, &[], true)]),
        answer(3, 200, "/steady")
    );
}

#[test]
fn unfinished_frame_or_header_block_times_out() {
    for start in [
        get(1, "/")[..12].to_vec(),
        frame(kind::HEADERS, 0, 1, &[0x82]),
    ] {
        let mut peer = Peer::connected();
        peer.server.feed(&start);
        for _ in 0..2 {
            peer.server.feed(&[0]);
            peer.server.advance(Limits::default().body_timeout / 2);
        }
        assert_eq!(peer.frames(), [goaway(0, Reason::EnhanceYourCalm)]);
    }
}

#[test]
fn response_without_credit_is_reset() {
    for stream_window in [0, 1 << 20] {
        let mut peer = Peer::connected();
        peer.exchange(&[
            setting(setting::INITIAL_WINDOW_SIZE, stream_window),
            get(1, "/bytes=100000"),
        ]);
        peer.server.advance(Limits::default().write_timeout);
        assert_eq!(peer.frames(), [reset(1, Reason::Cancel)]);
        assert_eq!(peer.server.buffered_bytes(), 0);
    }
}
