//! HTTP/2 frame by frame (RFC 9113), with nothing checked on the way out.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{PATIENCE, Response};

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const END_STREAM: u8 = 1;
pub const ACK: u8 = 1;
pub const END_HEADERS: u8 = 4;

/// Every peer takes frames of this size.
const FRAME_BYTES_MAX: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn new(kind: u8, flags: u8, stream: u32, payload: impl Into<Vec<u8>>) -> Self {
        Self {
            kind,
            flags,
            stream,
            payload: payload.into(),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let length = (self.payload.len() as u32).to_be_bytes();
        [
            &length[1..],
            &[self.kind, self.flags],
            &self.stream.to_be_bytes(),
            &self.payload,
        ]
        .concat()
    }

    /// That of a RST_STREAM or GOAWAY.
    pub fn error_code(&self) -> Option<u32> {
        let code = match self.kind {
            RST_STREAM => self.payload.first_chunk(),
            GOAWAY => self.payload.get(4..)?.first_chunk(),
            _ => None,
        };
        code.copied().map(u32::from_be_bytes)
    }
}

/// A request's header block, in HPACK literals that leave the dynamic table alone.
pub fn header_block(method: &str, target: &str, headers: &[(&str, &str)]) -> Vec<u8> {
    let pseudo = [
        (":method", method),
        (":scheme", "http"),
        (":authority", "localhost"),
        (":path", target),
    ];
    let mut block = Vec::new();
    for (name, value) in pseudo.iter().chain(headers) {
        block.push(0);
        for text in [name, value] {
            block.extend(loona_hpack::encoder::encode_integer(text.len(), 7));
            block.extend(text.bytes());
        }
    }
    block
}

pub struct RawClient {
    pub socket: TcpStream,
    decoder: loona_hpack::Decoder<'static>,
    next_stream: u32,
    /// Answers by stream, each with whether it is whole.
    answers: HashMap<u32, (Response, bool)>,
}

impl RawClient {
    /// Connects, and sends the preface and empty SETTINGS.
    pub fn connect(address: SocketAddr) -> Self {
        let mut client = Self::connect_silently(address);
        let opening = [PREFACE, &Frame::new(SETTINGS, 0, 0, []).to_bytes()].concat();
        client
            .socket
            .write_all(&opening)
            .expect("sending the preface");
        client
    }

    pub fn connect_silently(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).expect("connecting");
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self {
            socket,
            decoder: Default::default(),
            next_stream: 1,
            answers: HashMap::new(),
        }
    }

    /// Fails once the server has closed the connection.
    pub fn send(&mut self, frame: &Frame) -> io::Result<()> {
        self.socket.write_all(&frame.to_bytes())
    }

    /// The next frame, or nothing if the connection has closed.
    #[track_caller]
    pub fn read_frame(&mut self) -> Option<Frame> {
        let [a, b, c, kind, flags, stream @ ..]: [u8; 9] = self.read(9)?.try_into().unwrap();
        let payload = self.read(u32::from_be_bytes([0, a, b, c]) as usize)?;
        Some(Frame {
            kind,
            flags,
            stream: u32::from_be_bytes(stream),
            payload,
        })
    }

    /// Skips to the next frame of this kind.
    #[track_caller]
    pub fn read_until(&mut self, kind: u8) -> Option<Frame> {
        std::iter::from_fn(|| self.read_frame()).find(|frame| frame.kind == kind)
    }

    #[track_caller]
    fn read(&mut self, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        match self
            .socket
            .read_exact(&mut bytes)
            .map_err(|error| error.kind())
        {
            Ok(()) => Some(bytes),
            Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => None,
            Err(error) => panic!("reading a frame: {error}"),
        }
    }

    /// The id for a new stream.
    pub fn next_stream(&mut self) -> u32 {
        self.next_stream += 2;
        self.next_stream - 2
    }

    /// Opens a stream with HEADERS and any CONTINUATION, and returns its id.
    pub fn send_headers(&mut self, block: &[u8], ends_stream: bool) -> io::Result<u32> {
        let stream = self.next_stream();
        let mut opening = Some((HEADERS, if ends_stream { END_STREAM } else { 0 }));
        let mut chunks = block.chunks(FRAME_BYTES_MAX);
        while let Some(chunk) = chunks.next() {
            let (kind, flags) = opening.take().unwrap_or((CONTINUATION, 0));
            let last = if chunks.len() == 0 { END_HEADERS } else { 0 };
            self.send(&Frame::new(kind, flags | last, stream, chunk))?;
        }
        Ok(stream)
    }

    /// Sends `target` exactly as it is.
    #[track_caller]
    pub fn get(&mut self, target: &str) -> Response {
        self.request("GET", target, &[], &[])
    }

    /// The body must fit the server's initial window.
    #[track_caller]
    pub fn request(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Response {
        let block = header_block(method, target, headers);
        let stream = self
            .send_headers(&block, body.is_empty())
            .expect("sending headers");
        let mut chunks = body.chunks(FRAME_BYTES_MAX);
        while let Some(chunk) = chunks.next() {
            let flags = if chunks.len() == 0 { END_STREAM } else { 0 };
            self.send(&Frame::new(DATA, flags, stream, chunk))
                .expect("sending the body");
        }
        match self.read_response(stream) {
            Ok(answer) => Response {
                method: method.into(),
                target: target.into(),
                ..answer
            },
            Err(frame) => panic!("{method} {target:.500} got no answer, but {frame:?}"),
        }
    }

    /// Reads as a polite client until `stream` is answered. Otherwise it gives the RST_STREAM or
    /// the GOAWAY with an error that came instead, or nothing if the connection just closed.
    #[track_caller]
    pub fn read_response(&mut self, stream: u32) -> Result<Response, Option<Frame>> {
        while !self
            .answers
            .get(&stream)
            .is_some_and(|&(_, is_whole)| is_whole)
        {
            let frame = self.read_frame().ok_or(None)?;
            let mut replies = Vec::new();
            match frame.kind {
                HEADERS => self.read_head(frame).ok_or(None)?,
                DATA => {
                    if let Some((answer, is_whole)) = self.answers.get_mut(&frame.stream) {
                        answer.body.extend(&frame.payload);
                        *is_whole = frame.flags & END_STREAM != 0;
                    }
                    let credit = (frame.payload.len() as u32).to_be_bytes();
                    if !frame.payload.is_empty() {
                        replies.extend(
                            [0, frame.stream].map(|id| (WINDOW_UPDATE, 0, id, credit.into())),
                        );
                    }
                }
                SETTINGS if frame.flags & ACK == 0 => replies.push((SETTINGS, ACK, 0, Vec::new())),
                PING if frame.flags & ACK == 0 => replies.push((PING, ACK, 0, frame.payload)),
                RST_STREAM if frame.stream == stream => return Err(Some(frame)),
                GOAWAY if frame.error_code() != Some(0) => return Err(Some(frame)),
                _ => {}
            }
            for (kind, flags, id, payload) in replies {
                // If the server has closed the connection, the next read says so.
                let _ = self.send(&Frame::new(kind, flags, id, payload));
            }
        }
        Ok(self.answers.remove(&stream).expect("seen above").0)
    }

    fn read_head(&mut self, first: Frame) -> Option<()> {
        let mut block = first.payload;
        let mut flags = first.flags;
        while flags & END_HEADERS == 0 {
            let next = self.read_frame()?;
            block.extend(next.payload);
            flags = next.flags;
        }
        let mut status = 0;
        let mut headers = HeaderMap::new();
        for (name, value) in self
            .decoder
            .decode(&block)
            .expect("decoding a header block")
        {
            if name == b":status" {
                status = http::StatusCode::from_bytes(&value)
                    .expect("a status")
                    .as_u16();
            } else {
                let name = HeaderName::from_lowercase(&name).expect("a header's name");
                headers.append(
                    name,
                    HeaderValue::from_bytes(&value).expect("a header's value"),
                );
            }
        }
        let method = "stream".into();
        let target = first.stream.to_string();
        let answer = Response {
            status,
            headers,
            body: Vec::new(),
            method,
            target,
        };
        self.answers
            .insert(first.stream, (answer, first.flags & END_STREAM != 0));
        Some(())
    }
}
