//! The input is a script of frames, pauses and raw bytes for one connection.

use std::collections::HashSet;
use std::time::Duration;

use nudra_net::engine::Harness;
use nudra_net::{Limits, Replies, Requests, Response, Service, Ticket};

use crate::OtherDecoder;

const OPENING: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
/// `:scheme: http`, `:path: /` and `:authority: a`.
const COMMON_FIELDS: &[u8] = b"\x86\x84\x01\x01a";
const BODY_BYTES: usize = 300;
const STREAMS: usize = 4;
const BUFFER_BYTES: usize = 16 << 10;
const ANSWER_BYTES: usize = 7000;

enum Step {
    Send(Vec<u8>),
    Wait(Duration),
    CompleteTickets,
    Drain,
}

/// Defers whatever is no GET, and gives a GET a large answer.
#[derive(Default)]
struct Sample {
    tickets: Vec<Ticket>,
}

impl Service for Sample {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        for request in requests.iter() {
            assert!(request.body().len() <= BODY_BYTES);
            if request.refusal().is_some() {
                replies.send(&request, 400, &[], b"refused");
            } else if request.method() == "GET" {
                replies.send(&request, 200, &[], &[7; ANSWER_BYTES]);
            } else {
                self.tickets.push(replies.defer(&request));
                assert!(self.tickets.len() <= STREAMS);
            }
        }
    }
}

/// The output is always well-formed, memory stays bounded, and every byte of it is given back.
pub fn frames(input: &[u8]) {
    let script = read_script(input);
    for read_bytes in [usize::MAX, 7] {
        check_output(&run(&script, read_bytes));
    }
}

fn read_script(mut input: &[u8]) -> Vec<Step> {
    let mut script = vec![Step::Send(OPENING.to_vec())];
    let mut next_stream = 1u32;
    while let Some((&[choice, flags, stream, len], rest)) = input.split_first_chunk() {
        let payload;
        (payload, input) = rest.split_at(rest.len().min(len.into()));
        let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
            let len = (payload.len() as u32).to_be_bytes();
            [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
        };
        let step = match choice % 16 {
            kind @ 0..=10 => Step::Send(frame(kind, flags, u32::from(stream % 16), payload)),
            11 | 12 => {
                let block = [&[0x82 + stream % 2], COMMON_FIELDS, payload].concat();
                next_stream += 2;
                Step::Send(frame(1, flags & 5, next_stream - 2, &block))
            }
            13 => Step::Send(payload.to_vec()),
            14 if flags == 0xff => Step::Drain,
            14 => Step::Wait(Duration::from_secs(flags.into())),
            _ => Step::CompleteTickets,
        };
        // Neighbouring frames may share a read.
        match (script.last_mut(), step) {
            (Some(Step::Send(earlier)), Step::Send(more)) if choice >= 128 => earlier.extend(more),
            (_, step) => script.push(step),
        }
    }
    script
}

fn run(script: &[Step], read_bytes: usize) -> Vec<u8> {
    let limits = Limits {
        body_bytes: BODY_BYTES,
        uri_bytes: 64,
        header_list_bytes: 512,
        streams: STREAMS,
        connection_buffer_bytes: BUFFER_BYTES,
        ..Limits::default()
    };
    let mut server = Harness::new(limits, |_| Sample::default());
    let mut output = Vec::new();
    let ending = [Step::CompleteTickets, Step::Wait(Duration::from_secs(3600))];
    // A request that has waited may begin its answer when another's times out.
    let ending = ending.iter().cycle().take(2 * STREAMS);
    for step in script.iter().chain(ending) {
        match step {
            Step::Send(bytes) => bytes.chunks(read_bytes).for_each(|read| server.feed(read)),
            Step::Wait(time) => server.advance(*time),
            Step::Drain => server.begin_drain(),
            Step::CompleteTickets => server.service.tickets.drain(..).for_each(|ticket| {
                ticket.complete(Response {
                    status: 201,
                    headers: vec![("content-type", "text/plain".into())],
                    body: vec![7; ANSWER_BYTES],
                });
            }),
        }
        server.read_output(&mut output);
        // This service asks for no room before it answers a write.
        assert!(server.buffered_bytes() <= BUFFER_BYTES + STREAMS * ANSWER_BYTES);
    }
    assert_eq!(server.buffered_bytes(), 0);
    output
}

fn check_output(mut output: &[u8]) {
    let mut decoder = OtherDecoder::new();
    let mut answered = HashSet::new();
    let mut ended = HashSet::new();
    while let Some((&[a, b, c, kind, flags, ref stream @ ..], rest)) =
        output.split_first_chunk::<9>()
    {
        let payload;
        (payload, output) = rest.split_at(u32::from_be_bytes([0, a, b, c]) as usize);
        let stream = u32::from_be_bytes(*stream);
        match kind {
            0 => assert!(answered.contains(&stream) && payload.len() <= 16_384),
            1 => {
                assert!(stream % 2 == 1 && answered.insert(stream));
                assert_eq!(decoder.decode(payload).unwrap()[0].0, b":status");
            }
            3 | 8 => assert_eq!(payload.len(), 4),
            4 | 6 => assert_eq!(stream, 0),
            7 => assert!(
                payload[4..8] == [0; 4] || output.is_empty(),
                "frames follow an error"
            ),
            _ => panic!("a frame of type {kind}"),
        }
        assert!(
            kind > 1 || !ended.contains(&stream),
            "stream {stream} had ended"
        );
        if kind == 3 || (kind <= 1 && flags & 1 != 0) {
            ended.insert(stream);
        }
    }
    assert!(output.is_empty(), "the output ends inside a frame");
}
