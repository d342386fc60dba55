//! Responses to frames, within the client's flow-control windows.

use std::borrow::Cow;
use std::time::Instant;

use super::Connection;
use super::budget::SMALL_BODY_BYTES;
use super::frame::{self, HEAD_BYTES, Head, PAYLOAD_BYTES_MAX, flag, kind};
use super::stream::{Download, Inbound, MethodClass, Outbound, Progress};
use crate::mailbox::Outcome;
use crate::request::{Handling, Message};
use crate::{Header, Requests};

/// Bodies enter the send buffer only up to this level, so that control frames and small answers
/// never queue behind megabytes.
const OUTPUT_FILL_BYTES: usize = 128 * 1024;

/// The headers of an answer.
#[derive(Clone, Copy)]
pub enum Fields<'a> {
    Plain(&'a [Header<'a>]),
    Encoded(&'a [u8]),
}

impl Connection {
    /// Keeps a request counted until [`complete`](Self::complete). Returns how long a body its
    /// answer may have.
    pub fn defer(&mut self, message: &Message) -> usize {
        self.held_bytes += message.held_bytes;
        self.tickets += 1;
        match message.is_get() {
            true => usize::MAX,
            false => message.held_bytes + self.unreserved_answer_bytes(),
        }
    }

    /// Takes the outcome of a deferred request. Its storage goes back to `requests`. One that is
    /// resumed waits for [`take_resumed`](Self::take_resumed).
    pub fn complete(&mut self, id: u32, outcome: Outcome, requests: &mut Requests, now: Instant) {
        self.now = now;
        let Some(index) = self.streams.find(id) else {
            return;
        };
        let response = match outcome {
            Outcome::Resumed(resumption) => return self.resumed.push((id, resumption)),
            Outcome::NeedsRoom { answer_bytes } => Err(answer_bytes),
            Outcome::Answer {
                status,
                fields,
                body,
            } => Ok((status, fields, body)),
        };
        let Some(message) = self.take_deferred(index) else {
            return;
        };
        let handling = match response {
            Err(answer_bytes) => Handling::NeedsRoom { answer_bytes },
            Ok((status, fields, body)) => {
                self.respond(&message, status, Fields::Encoded(&fields), body.into())
            }
        };
        match handling {
            Handling::NeedsRoom { answer_bytes } => {
                self.wait_for_room(index, message, answer_bytes)
            }
            _ => requests.recycle(message),
        }
    }

    /// Like [`receive`](Self::receive), it adds requests to a batch, and [`serve`](Self::serve)
    /// must follow.
    pub fn take_resumed(&mut self, requests: &mut Requests) {
        let mut resumed = std::mem::take(&mut self.resumed);
        for (id, resumption) in resumed.drain(..) {
            let index = self.streams.find(id);
            if let Some(mut message) = index.and_then(|index| self.take_deferred(index)) {
                message.handling.take();
                message.resumption = Some(resumption);
                self.held_bytes += message.held_bytes;
                requests.ready.push(message);
            }
        }
        self.resumed = resumed;
    }

    /// `None` if the stream has been reset, and is now gone.
    fn take_deferred(&mut self, index: usize) -> Option<Box<Message>> {
        let stream = &mut self.streams[index];
        let Outbound::Deferred(message) =
            std::mem::replace(&mut stream.outbound, Outbound::Unanswered)
        else {
            unreachable!("a stream stays deferred until its one ticket is back");
        };
        self.held_bytes -= message.held_bytes;
        self.tickets -= 1;
        if stream.is_reset {
            self.streams.remove(index);
            return None;
        }
        Some(message)
    }

    /// Sends an answer, unless its request had better wait for room and be served again.
    #[inline]
    pub fn respond(
        &mut self,
        message: &Message,
        status: u16,
        headers: Fields<'_>,
        body: Cow<'_, [u8]>,
    ) -> Handling {
        let id = message.stream;
        let Some(index) = self.streams.find(id) else {
            return Handling::Answered;
        };
        let method = self.streams[index].method;
        let content_length = (!matches!(status, 204 | 304)).then_some(body.len());
        if body.is_empty() || content_length.is_none() || method == MethodClass::Head {
            self.write_head(id, status, headers, content_length, flag::END_STREAM);
            self.end_response(index);
            return Handling::Answered;
        }
        if !self.admits_body(index, message, body.len()) {
            if message.refusal.is_some() {
                self.refuse_without_room(index);
                return Handling::Answered;
            }
            // Any other method may have had its effect, so its answer is sent in any case.
            if method == MethodClass::Get {
                return Handling::NeedsRoom {
                    answer_bytes: body.len(),
                };
            }
        }
        self.write_head(id, status, headers, content_length, 0);
        match self.write_data(index, &body) {
            sent_bytes if sent_bytes == body.len() => self.end_response(index),
            sent_bytes => self.begin_download(index, body.into_owned().into(), sent_bytes),
        }
        Handling::Answered
    }

    fn begin_download(&mut self, index: usize, body: Cow<'static, [u8]>, sent_bytes: usize) {
        self.held_bytes += body.len();
        self.downloads += 1;
        let download = Download {
            body,
            sent_bytes,
            progress: Progress::new(self.now),
        };
        self.streams[index].outbound = Outbound::Sending(Box::new(download));
        self.report_buffered();
    }

    #[inline]
    fn admits_body(&self, index: usize, message: &Message, len: usize) -> bool {
        (self.has_spare_room(len) && self.may_overtake(len))
            || len <= message.answer_room_bytes
            || (len <= SMALL_BODY_BYTES && len <= self.send_credit(index))
            || (self.may_overtake(len) && self.has_room_for_body(len))
    }

    #[cold]
    fn refuse_without_room(&mut self, index: usize) {
        let id = self.streams[index].id;
        let problem = self.no_room_problem.as_bytes();
        let headers = [
            Header::stable("content-type", b"application/problem+json"),
            Header::stable("retry-after", b"1"),
        ];
        self.write_head(id, 503, Fields::Plain(&headers), Some(problem.len()), 0);
        // It may wait for credit despite the limit, since it is borrowed and takes no memory.
        match self.write_data(index, problem) {
            sent_bytes if sent_bytes == problem.len() => self.end_response(index),
            sent_bytes => self.begin_download(index, problem.into(), sent_bytes),
        }
    }

    #[inline]
    fn write_head(
        &mut self,
        stream: u32,
        status: u16,
        headers: Fields<'_>,
        content_length: Option<usize>,
        flags: u8,
    ) {
        let out = &mut self.output;
        let start = out.len();
        out.extend_from_slice(&[0; HEAD_BYTES]);
        self.encoder.status(status, out);
        match headers {
            Fields::Plain(headers) => headers
                .iter()
                .for_each(|&header| self.encoder.header(header, out)),
            Fields::Encoded(fields) => out.extend_from_slice(fields),
        }
        if let Some(len) = content_length {
            let mut digits = itoa::Buffer::new();
            self.encoder.header(
                Header::new("content-length", digits.format(len).as_bytes()),
                out,
            );
        }
        let len = out.len() - start - HEAD_BYTES;
        if len > PAYLOAD_BYTES_MAX {
            return split_block(out, start, stream, flags);
        }
        let head = Head {
            len,
            kind: kind::HEADERS,
            flags: flags | flag::END_HEADERS,
            stream,
        };
        out[start..start + HEAD_BYTES].copy_from_slice(&head.to_bytes());
    }

    fn send_credit(&self, index: usize) -> usize {
        self.send_window.min(self.streams[index].send_window).max(0) as usize
    }

    /// Frames as much of the rest of a body as may go now, and returns how much that is.
    #[inline]
    fn write_data(&mut self, index: usize, rest: &[u8]) -> usize {
        let room = match rest.len() {
            ..=SMALL_BODY_BYTES => SMALL_BODY_BYTES,
            _ => OUTPUT_FILL_BYTES.saturating_sub(self.unsent_bytes()),
        };
        let len = rest.len().min(room).min(self.send_credit(index));
        let stream = &mut self.streams[index];
        stream.send_window -= len as i64;
        self.send_window -= len as i64;
        let mut left = rest.len();
        for chunk in rest[..len].chunks(PAYLOAD_BYTES_MAX) {
            left -= chunk.len();
            let flags = if left == 0 { flag::END_STREAM } else { 0 };
            frame::write(&mut self.output, kind::DATA, flags, stream.id, chunk);
        }
        len
    }

    #[inline]
    fn end_response(&mut self, index: usize) {
        match self.streams[index].inbound {
            Inbound::Closed => self.streams.remove(index),
            Inbound::Open(_) => self.streams[index].outbound = Outbound::Closed,
        }
    }

    /// Goes on with waiting bodies, oldest first.
    fn resume_downloads(&mut self) {
        let mut index = 0;
        while index < self.streams.len()
            && self.send_window > 0
            && self.unsent_bytes() < OUTPUT_FILL_BYTES
        {
            let open_before = self.streams.len();
            if let Outbound::Sending(download) = &mut self.streams[index].outbound {
                let body = std::mem::take(&mut download.body);
                let sent_bytes = download.sent_bytes;
                let len = self.write_data(index, &body[sent_bytes..]);
                self.download_progress.advance(len, self.now);
                if sent_bytes + len == body.len() {
                    self.held_bytes -= body.len();
                    self.downloads -= 1;
                    self.end_response(index);
                } else if let Outbound::Sending(download) = &mut self.streams[index].outbound {
                    download.body = body;
                    download.sent_bytes += len;
                    download.progress.advance(len, self.now);
                }
            }
            index += usize::from(self.streams.len() == open_before);
        }
    }

    /// The bytes to send next. Follow with [`consume_output`](Self::consume_output).
    pub fn poll_output(&mut self, now: Instant) -> &[u8] {
        self.now = now;
        if self.downloads > 0 {
            self.resume_downloads();
        }
        &self.output[self.written_bytes..]
    }

    pub fn consume_output(&mut self, bytes: usize) {
        debug_assert!(bytes <= self.unsent_bytes());
        self.written_bytes += bytes;
        if self.written_bytes >= self.unsent_bytes() {
            self.output.drain(..self.written_bytes);
            self.written_bytes = 0;
        }
    }
}

/// Rewrites the header block at the end of `out` as HEADERS and CONTINUATION frames.
#[cold]
fn split_block(out: &mut Vec<u8>, start: usize, stream: u32, flags: u8) {
    let block = out.split_off(start + HEAD_BYTES);
    out.truncate(start);
    let last = (block.len() - 1) / PAYLOAD_BYTES_MAX;
    for (number, fragment) in block.chunks(PAYLOAD_BYTES_MAX).enumerate() {
        let (kind, flags) = match number {
            0 => (kind::HEADERS, flags),
            _ if number == last => (kind::CONTINUATION, flag::END_HEADERS),
            _ => (kind::CONTINUATION, 0),
        };
        frame::write(out, kind, flags, stream, fragment);
    }
}
