//! Cutting the client's bytes into the preface and frames.

use std::time::Instant;

use super::frame::{self, ConnectionError, HEAD_BYTES, Head, PREFACE, Reason, flag, kind};
use super::{Connection, Phase};
use crate::Requests;

pub(crate) const HTTP1_METHODS: [&[u8]; 9] = [
    b"GET ",
    b"HEAD ",
    b"POST ",
    b"PUT ",
    b"PATCH ",
    b"DELETE ",
    b"OPTIONS ",
    b"CONNECT ",
    b"TRACE ",
];
const HTTP1_ADVICE: &str =
    "This port speaks HTTP/2 only. With curl, add --http2-prior-knowledge.\n";

impl Connection {
    /// Whether `input`, as the first of a connection, gets a 505.
    pub(crate) fn would_refuse_as_http1(&self, input: &[u8]) -> bool {
        self.phase == Phase::Preface && HTTP1_METHODS.iter().any(|method| input.starts_with(method))
    }

    /// Takes bytes from the client, and adds the requests that they complete to `requests`.
    /// [`serve`](Self::serve) must follow before `requests` is used for another connection.
    pub fn receive(&mut self, input: &[u8], requests: &mut Requests, now: Instant) {
        self.now = now;
        if let Err(error) = self.receive_all(input, requests) {
            self.fail(error);
        }
    }

    fn receive_all(
        &mut self,
        mut input: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        while self.phase == Phase::Preface
            && let Some(&byte) = input.split_off_first()
        {
            self.receive_preface_byte(byte)?;
        }
        if matches!(self.phase, Phase::Preface | Phase::Closed) {
            return Ok(());
        }
        if !self.partial_frame.is_empty() {
            self.fill_partial_frame(HEAD_BYTES, &mut input);
            let Some(head) = checked_head(&self.partial_frame)? else {
                return Ok(());
            };
            if !self.fill_partial_frame(HEAD_BYTES + head.len, &mut input) {
                return Ok(());
            }
            let whole = std::mem::take(&mut self.partial_frame);
            self.receive_frame(head, &whole[HEAD_BYTES..], requests)?;
            self.partial_frame = whole;
            self.partial_frame.clear();
        }
        while let Some(head) = checked_head(input)?
            && let Some(whole) = input.split_off(..HEAD_BYTES + head.len)
        {
            self.receive_frame(head, &whole[HEAD_BYTES..], requests)?;
        }
        self.partial_frame.extend_from_slice(input);
        self.last_frame_at = self.now;
        Ok(())
    }

    /// Moves input over until the partial frame has `len` bytes, and says whether it has.
    fn fill_partial_frame(&mut self, len: usize, input: &mut &[u8]) -> bool {
        let missing = len.saturating_sub(self.partial_frame.len());
        let (taken, rest) = input.split_at(missing.min(input.len()));
        self.partial_frame.extend_from_slice(taken);
        *input = rest;
        taken.len() == missing
    }

    fn receive_preface_byte(&mut self, byte: u8) -> Result<(), ConnectionError> {
        self.partial_frame.push(byte);
        let seen = self.partial_frame.as_slice();
        if seen == PREFACE {
            self.partial_frame.clear();
            self.phase = Phase::FirstSettings;
            self.send_preface();
        } else if HTTP1_METHODS.contains(&seen) {
            let body = if seen == b"HEAD " { "" } else { HTTP1_ADVICE };
            let answer = format!(
                "HTTP/1.1 505 HTTP Version Not Supported\r\nconnection: close\r\n\
                 content-type: text/plain\r\ncontent-length: {}\r\n\r\n{body}",
                HTTP1_ADVICE.len()
            );
            self.output.extend_from_slice(answer.as_bytes());
            self.close();
        } else if !PREFACE.starts_with(seen)
            && !HTTP1_METHODS.iter().any(|method| method.starts_with(seen))
        {
            self.send_preface();
            return Err(ConnectionError::protocol(
                "not an HTTP/2 connection preface",
            ));
        }
        Ok(())
    }

    #[inline]
    fn receive_frame(
        &mut self,
        head: Head,
        payload: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        if self.phase == Phase::FirstSettings {
            if head.kind != kind::SETTINGS || head.has(flag::ACK) {
                return Err(ConnectionError::protocol(
                    "the first frame must be SETTINGS",
                ));
            }
            self.phase = Phase::Open;
        }
        if self.partial_block.is_some() || head.kind == kind::CONTINUATION {
            return self.receive_continuation(head, payload, requests);
        }
        match (head.kind, head.stream) {
            (kind::HEADERS, 1..) => self.receive_headers(head, payload, requests),
            (kind::DATA, 1..) => self.receive_data(head, payload, requests),
            (kind::PRIORITY, 1..) => self.receive_priority(head, payload),
            (kind::RST_STREAM, 1..) => self.receive_reset(head, payload),
            (kind::WINDOW_UPDATE, _) => self.receive_window_update(head, payload),
            (kind::SETTINGS, 0) => self.receive_settings(head, payload),
            (kind::PING, 0) => self.receive_ping(head, payload),
            (kind::GOAWAY, 0) if payload.len() < 8 => Err(ConnectionError::WRONG_LENGTH),
            // It concerns only streams that the server opens. The client closes when it is done.
            (kind::GOAWAY, 0) => Ok(()),
            (kind::PUSH_PROMISE, _) => Err(ConnectionError::protocol("a client cannot push")),
            (..=kind::CONTINUATION, _) => {
                Err(ConnectionError::protocol("wrong stream for the frame type"))
            }
            // Unknown types are ignored (RFC 9113 §5.5).
            _ => Ok(()),
        }
    }
}

#[inline]
fn checked_head(input: &[u8]) -> Result<Option<Head>, ConnectionError> {
    match Head::parse(input) {
        Some(head) if head.len > frame::PAYLOAD_BYTES_MAX => Err(ConnectionError(
            Reason::FrameSizeError,
            "frame larger than SETTINGS_MAX_FRAME_SIZE",
        )),
        head => Ok(head),
    }
}
