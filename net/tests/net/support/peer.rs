//! A scripted client, joined to the engine in memory.

use std::sync::Arc;

use nudra_net::engine::Harness;
use nudra_net::engine::frame::{
    self, HEAD_BYTES, Head, PAYLOAD_BYTES_MAX, PREFACE, Reason, flag, kind,
};
use nudra_net::hpack::Decoder;
use nudra_net::{Limits, Stats, Ticket};

use super::service::{Held, Scripted};

/// A frame from the server. WINDOW_UPDATE and SETTINGS without ACK are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Headers {
        stream: u32,
        status: u16,
        end: bool,
    },
    Data {
        stream: u32,
        bytes: Vec<u8>,
        end: bool,
    },
    Reset {
        stream: u32,
        code: u32,
    },
    GoAway {
        last_stream: u32,
        code: u32,
    },
    Ping {
        ack: bool,
    },
    SettingsAck,
}

pub fn answer(stream: u32, status: u16, body: impl AsRef<[u8]>) -> Vec<Frame> {
    let bytes = body.as_ref().to_vec();
    let mut frames = vec![Frame::Headers {
        stream,
        status,
        end: bytes.is_empty(),
    }];
    frames.extend((!bytes.is_empty()).then_some(Frame::Data {
        stream,
        bytes,
        end: true,
    }));
    frames
}

pub fn reset(stream: u32, reason: Reason) -> Frame {
    Frame::Reset {
        stream,
        code: reason as u32,
    }
}

pub fn goaway(last_stream: u32, reason: Reason) -> Frame {
    Frame::GoAway {
        last_stream,
        code: reason as u32,
    }
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::write(&mut bytes, kind, flags, stream, payload);
    bytes
}

pub fn preface() -> Vec<u8> {
    [PREFACE, &frame(kind::SETTINGS, 0, 0, &[])].concat()
}

pub fn setting(id: u16, value: u32) -> Vec<u8> {
    frame(
        kind::SETTINGS,
        0,
        0,
        &[&id.to_be_bytes()[..], &value.to_be_bytes()].concat(),
    )
}

pub fn window_update(stream: u32, increment: u32) -> Vec<u8> {
    frame(kind::WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

/// Grants so much credit that only TCP holds the other side back.
pub fn open_windows() -> Vec<u8> {
    [
        setting(frame::setting::INITIAL_WINDOW_SIZE, frame::U31_MAX),
        window_update(0, 1 << 30),
    ]
    .concat()
}

pub fn cancel(stream: u32) -> Vec<u8> {
    frame(
        kind::RST_STREAM,
        0,
        stream,
        &(Reason::Cancel as u32).to_be_bytes(),
    )
}

/// Literals without indexing or Huffman coding.
pub fn block(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut block = Vec::new();
    for (name, value) in fields {
        block.push(0);
        for text in [name, value] {
            block.push(text.len().min(127) as u8);
            if let Some(mut rest) = text.len().checked_sub(127) {
                while rest >= 128 {
                    block.push(rest as u8 | 128);
                    rest >>= 7;
                }
                block.push(rest as u8);
            }
            block.extend(text.bytes());
        }
    }
    block
}

pub fn request_block(method: &str, path: &str, fields: &[(&str, &str)]) -> Vec<u8> {
    block(
        &[
            &[(":method", method), (":scheme", "http"), (":path", path)],
            fields,
        ]
        .concat(),
    )
}

/// HEADERS, and CONTINUATION where the block needs it.
pub fn headers(stream: u32, block: &[u8], end: bool) -> Vec<u8> {
    let count = block.len().div_ceil(PAYLOAD_BYTES_MAX);
    let mut bytes = Vec::new();
    for (number, fragment) in block.chunks(PAYLOAD_BYTES_MAX).enumerate() {
        let (kind, flags) = if number == 0 {
            (kind::HEADERS, u8::from(end))
        } else {
            (kind::CONTINUATION, 0)
        };
        let last = if number + 1 == count {
            flag::END_HEADERS
        } else {
            0
        };
        frame::write(&mut bytes, kind, flags | last, stream, fragment);
    }
    bytes
}

pub fn get(stream: u32, path: &str) -> Vec<u8> {
    headers(stream, &request_block("GET", path, &[]), true)
}

pub fn begin_put(stream: u32, path: &str) -> Vec<u8> {
    headers(stream, &request_block("PUT", path, &[]), false)
}

pub fn data(stream: u32, bytes: &[u8], end: bool) -> Vec<u8> {
    let mut frames: Vec<u8> = bytes
        .chunks(PAYLOAD_BYTES_MAX)
        .flat_map(|chunk| frame(kind::DATA, 0, stream, chunk))
        .collect();
    if end {
        frame::write(&mut frames, kind::DATA, flag::END_STREAM, stream, &[]);
    }
    frames
}

/// Turns the server's bytes into frames.
#[derive(Default)]
pub struct FrameReader {
    decoder: Decoder,
    /// The fields of the last header block, as `name: value`.
    pub fields: Vec<String>,
}

impl FrameReader {
    pub fn parse(&mut self, head: Head, payload: &[u8]) -> Option<Frame> {
        assert!(head.len <= PAYLOAD_BYTES_MAX);
        let word = |at: usize| u32::from_be_bytes(payload[at..at + 4].try_into().unwrap());
        let stream = head.stream;
        let first_flag = head.has(flag::END_STREAM);
        Some(match head.kind {
            kind::HEADERS => {
                let fields = &mut self.fields;
                fields.clear();
                let line = |name: &[u8], value: &[u8]| {
                    format!("{}: {}", name.escape_ascii(), value.escape_ascii())
                };
                self.decoder
                    .decode(payload, |field| fields.push(line(field.name, field.value)))
                    .unwrap();
                let status = fields
                    .remove(0)
                    .strip_prefix(":status: ")
                    .unwrap()
                    .parse()
                    .unwrap();
                Frame::Headers {
                    stream,
                    status,
                    end: first_flag,
                }
            }
            kind::DATA => Frame::Data {
                stream,
                bytes: payload.to_vec(),
                end: first_flag,
            },
            kind::RST_STREAM => Frame::Reset {
                stream,
                code: word(0),
            },
            kind::GOAWAY => Frame::GoAway {
                last_stream: word(0),
                code: word(4),
            },
            kind::PING => Frame::Ping { ack: first_flag },
            kind::SETTINGS if first_flag => Frame::SettingsAck,
            _ => return None,
        })
    }
}

pub struct Peer {
    pub server: Harness<Scripted>,
    pub reader: FrameReader,
}

impl Peer {
    /// Has sent nothing yet.
    pub fn silent(stats: Arc<Stats>, limits: Limits) -> Self {
        let server = Harness::sharing(stats, limits, |worker| {
            Scripted::new(worker, Held::default())
        });
        Self {
            server,
            reader: FrameReader::default(),
        }
    }

    pub fn sharing(stats: Arc<Stats>, limits: Limits) -> Self {
        let mut peer = Self::silent(stats, limits);
        assert_eq!(peer.exchange(&[preface()]), [Frame::SettingsAck]);
        peer
    }

    pub fn with(limits: Limits) -> Self {
        Self::sharing(Arc::default(), limits)
    }

    pub fn connected() -> Self {
        Self::with(Limits::default())
    }

    /// Sends `pieces` in one read, and returns all that the server then has to say.
    pub fn exchange(&mut self, pieces: &[Vec<u8>]) -> Vec<Frame> {
        self.server.feed(&pieces.concat());
        self.frames()
    }

    pub fn frames(&mut self) -> Vec<Frame> {
        let mut output = Vec::new();
        self.server.read_output(&mut output);
        let mut rest = output.as_slice();
        let mut frames = Vec::new();
        while let Some(head) = Head::parse(rest) {
            let whole = rest.split_off(..HEAD_BYTES + head.len).unwrap();
            frames.extend(self.reader.parse(head, &whole[HEAD_BYTES..]));
        }
        assert!(rest.is_empty());
        frames
    }

    pub fn tickets(&self) -> Vec<Ticket> {
        std::mem::take(&mut self.server.service.held.lock().unwrap())
    }

    pub fn assert_usable(&mut self, stream: u32) {
        assert_eq!(
            self.exchange(&[get(stream, "/alive")]),
            answer(stream, 200, "/alive")
        );
    }
}
