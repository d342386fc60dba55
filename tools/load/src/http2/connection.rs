//! One connection: its streams, and the sending side.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nudra_net::engine::frame::{
    self, DEFAULT_WINDOW, HEAD_BYTES, Head, PAYLOAD_BYTES_MAX, U31_MAX, flag, kind, setting,
};

use super::encoder::{Block, Encoder};
use super::frames::{Answer, Inbound};
use super::socket::Socket;
use crate::{Header, Target};

const READ_BUFFER_BYTES: usize = 256 * 1024;

pub struct Request<'a> {
    pub block: Block,
    pub path: &'a [u8],
    pub body: Option<&'a [u8]>,
}

pub(super) struct Stream<T> {
    pub tag: T,
    pub window: i64,
    /// The part of the request's body that flow control holds back.
    pub unsent: Vec<u8>,
    pub status: u16,
    pub content_length: Option<usize>,
    pub body: Vec<u8>,
}

/// Each request carries a tag of type `T`, which comes back with its answer.
pub struct Connection<T> {
    socket: Socket,
    pub(super) ready: bool,
    input: Vec<u8>,
    input_len: usize,
    pub(super) output: Vec<u8>,
    pub(super) encoder: Encoder,
    pub(super) inbound: Inbound,
    /// From the oldest open stream to the newest, with `None` for those that have ended.
    streams: VecDeque<Option<Stream<T>>>,
    oldest_id: u32,
    in_flight: usize,
    /// Streams with an unsent body, oldest first.
    blocked: VecDeque<u32>,
    pub(super) window: i64,
    stream_window: i64,
    /// `None` until the server's SETTINGS have come.
    pub(super) streams_max: Option<usize>,
}

impl<T> Connection<T> {
    /// Returns once the server's settings are known.
    pub fn open(target: &Target, timeout: Duration) -> Result<Self> {
        Self::handshake(target, timeout)
            .with_context(|| format!("cannot speak HTTP/2 to {}", target.authority))
    }

    fn handshake(target: &Target, timeout: Duration) -> Result<Self> {
        let deadline = Instant::now() + timeout;
        let mut output = frame::PREFACE.to_vec();
        let settings = [
            (setting::ENABLE_PUSH, 0),
            (setting::INITIAL_WINDOW_SIZE, U31_MAX),
        ]
        .map(|(id, value)| [&id.to_be_bytes()[..], &value.to_be_bytes()].concat());
        frame::write(&mut output, kind::SETTINGS, 0, 0, &settings.concat());
        frame::write(
            &mut output,
            kind::WINDOW_UPDATE,
            0,
            0,
            &(U31_MAX - DEFAULT_WINDOW).to_be_bytes(),
        );
        let mut connection = Self {
            socket: Socket::connect(target, timeout)?,
            ready: false,
            input: vec![0; READ_BUFFER_BYTES],
            input_len: 0,
            output,
            encoder: Encoder::new(target),
            inbound: Inbound::default(),
            streams: VecDeque::new(),
            oldest_id: 1,
            in_flight: 0,
            blocked: VecDeque::new(),
            window: DEFAULT_WINDOW.into(),
            stream_window: DEFAULT_WINDOW.into(),
            streams_max: None,
        };
        while connection.streams_max.is_none() {
            connection.flush()?;
            let left = deadline
                .checked_duration_since(Instant::now())
                .context("no SETTINGS in time")?;
            super::wait(std::slice::from_mut(&mut connection), left)?;
            connection.receive(|_, _| {})?;
        }
        connection.flush()?;
        Ok(connection)
    }

    pub fn prepare(&mut self, method: &str, headers: &[Header]) -> Block {
        self.encoder.prepare(method, headers)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub fn streams_max(&self) -> usize {
        self.streams_max.unwrap_or(0)
    }

    /// The tag of the request that has waited longest.
    pub fn oldest(&self) -> Option<&T> {
        Some(&self.streams.front()?.as_ref()?.tag)
    }

    /// Whether the last [`wait`](super::wait) found something to read or room to write.
    pub fn is_ready(&self) -> bool {
        self.ready
    }

    pub(super) fn interest(&self) -> rustix::event::PollFd<'_> {
        let mut flags = rustix::event::PollFlags::IN;
        flags.set(rustix::event::PollFlags::OUT, self.has_unsent());
        rustix::event::PollFd::new(&self.socket.tcp, flags)
    }

    fn has_unsent(&self) -> bool {
        !self.output.is_empty() || self.socket.has_unsent()
    }

    /// Queues a request until the next [`flush`](Self::flush).
    pub fn send(&mut self, request: Request<'_>, tag: T) -> Result<()> {
        let id = self.oldest_id + 2 * self.streams.len() as u32;
        ensure!(
            id <= U31_MAX,
            "a connection has used up its stream identifiers"
        );
        let start = self.output.len();
        self.output.extend_from_slice(&[0; HEAD_BYTES]);
        self.encoder.encode(
            request.block,
            request.path,
            request.body.map(<[u8]>::len),
            &mut self.output,
        );
        let len = self.output.len() - start - HEAD_BYTES;
        ensure!(
            len <= PAYLOAD_BYTES_MAX,
            "a request's headers do not fit one frame"
        );
        let body = request.body.unwrap_or_default();
        let flags = flag::END_HEADERS | if body.is_empty() { flag::END_STREAM } else { 0 };
        let head = Head {
            len,
            kind: kind::HEADERS,
            flags,
            stream: id,
        };
        self.output[start..start + HEAD_BYTES].copy_from_slice(&head.to_bytes());
        let mut window = self.stream_window;
        let unsent =
            write_body(&mut self.output, id, body, [&mut self.window, &mut window]).to_vec();
        if !unsent.is_empty() {
            self.blocked.push_back(id);
        }
        self.streams.push_back(Some(Stream {
            tag,
            window,
            unsent,
            status: 0,
            content_length: None,
            body: Vec::new(),
        }));
        self.in_flight += 1;
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.has_unsent() {
            let taken = self.socket.write(&self.output)?;
            self.output.drain(..taken);
        }
        Ok(())
    }

    /// Reads once, and hands over each complete answer or the reason why there is none.
    pub fn receive(
        &mut self,
        mut deliver: impl FnMut(T, Result<Answer<'_>, String>),
    ) -> Result<()> {
        self.input_len += self.socket.read(&mut self.input[self.input_len..])?;
        let mut input = std::mem::take(&mut self.input);
        let mut rest = &input[..self.input_len];
        while let Some(head) = Head::parse(rest) {
            ensure!(
                head.len <= PAYLOAD_BYTES_MAX,
                "the server sent something other than an HTTP/2 frame"
            );
            let Some((payload, after)) = rest[HEAD_BYTES..].split_at_checked(head.len) else {
                break;
            };
            self.handle_frame(head, payload, &mut deliver)?;
            rest = after;
        }
        let left = rest.len();
        input.copy_within(self.input_len - left..self.input_len, 0);
        self.input = input;
        self.input_len = left;
        self.unblock();
        Ok(())
    }

    fn unblock(&mut self) {
        let mut still_blocked = Vec::new();
        while self.window > 0
            && let Some(id) = self.blocked.pop_front()
        {
            let Some(stream) = slot(&mut self.streams, self.oldest_id, id).and_then(Option::as_mut)
            else {
                continue;
            };
            let windows = [&mut self.window, &mut stream.window];
            stream.unsent = write_body(&mut self.output, id, &stream.unsent, windows).to_vec();
            if !stream.unsent.is_empty() {
                still_blocked.push(id);
            }
        }
        still_blocked
            .into_iter()
            .rev()
            .for_each(|id| self.blocked.push_front(id));
    }

    pub(super) fn stream(&mut self, id: u32) -> Option<&mut Stream<T>> {
        slot(&mut self.streams, self.oldest_id, id)?.as_mut()
    }

    pub(super) fn close_stream(&mut self, id: u32) -> Option<Stream<T>> {
        let stream = slot(&mut self.streams, self.oldest_id, id)?.take()?;
        self.in_flight -= 1;
        while self.streams.pop_front_if(|slot| slot.is_none()).is_some() {
            self.oldest_id += 2;
        }
        Some(stream)
    }

    /// A new SETTINGS_INITIAL_WINDOW_SIZE also moves the open streams' windows (RFC 9113 §6.9.2).
    pub(super) fn set_stream_window(&mut self, window: i64) {
        let change = window - std::mem::replace(&mut self.stream_window, window);
        self.streams
            .iter_mut()
            .flatten()
            .for_each(|stream| stream.window += change);
    }
}

fn slot<S>(streams: &mut VecDeque<S>, oldest_id: u32, id: u32) -> Option<&mut S> {
    streams.get_mut(id.checked_sub(oldest_id)? as usize / 2)
}

/// Writes as much of `body` as both windows allow, and returns the rest.
fn write_body<'a>(
    out: &mut Vec<u8>,
    id: u32,
    mut body: &'a [u8],
    windows: [&mut i64; 2],
) -> &'a [u8] {
    let [connection, stream] = windows;
    loop {
        let room = (*connection)
            .min(*stream)
            .clamp(0, PAYLOAD_BYTES_MAX as i64) as usize;
        let (now, later) = body.split_at(body.len().min(room));
        if now.is_empty() {
            return later;
        }
        frame::write(
            out,
            kind::DATA,
            if later.is_empty() {
                flag::END_STREAM
            } else {
                0
            },
            id,
            now,
        );
        *connection -= now.len() as i64;
        *stream -= now.len() as i64;
        body = later;
    }
}
