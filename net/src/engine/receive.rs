//! The frames that carry requests: HEADERS, CONTINUATION and DATA.

use std::time::Instant;

use super::frame::{ConnectionError, DEFAULT_WINDOW, HEAD_BYTES, Head, Reason, flag};
use super::head::{self, HeadBuilder};
use super::stream::{Inbound, Outbound, Progress, Stream, Upload};
use super::{CONNECTION_WINDOW, Connection, Drain};
use crate::hpack::{DecodeError, Kind};
use crate::request::Message;
use crate::{Refusal, Requests};

/// How far a header block may exceed the header list limit and still get an answer. It must be
/// decoded whole to keep the HPACK tables in step, so a longer one ends the connection.
const BLOCK_EXCESS_BYTES_MAX: usize = 2 << 20;
/// A refused body is discarded up to this many times the limit on bodies, and at least
/// [`DISCARDED_BYTES_MIN`], before its stream is reset. Some clients lose an answer that a reset
/// follows, and some read none until they have sent all.
const DISCARDED_BODIES_MAX: usize = 4;
const DISCARDED_BYTES_MIN: usize = 2 << 20;

pub(super) struct PartialBlock {
    /// Of the HEADERS frame that began it.
    pub head: Head,
    pub fragments: Vec<u8>,
    /// Frame heads included, so that empty frames count too.
    wire_bytes: usize,
    pub began_at: Instant,
}

impl From<DecodeError> for ConnectionError {
    fn from(_: DecodeError) -> Self {
        Self(
            Reason::CompressionError,
            "the header block cannot be decoded",
        )
    }
}

impl Connection {
    #[inline]
    pub(super) fn receive_headers(
        &mut self,
        head: Head,
        payload: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        if head.stream.is_multiple_of(2) {
            return Err(ConnectionError::protocol("a client's streams are odd"));
        }
        let mut block = head.unpad(payload)?;
        if head.has(flag::PRIORITY) {
            let priority = block.split_off(..5).ok_or(ConnectionError::WRONG_LENGTH)?;
            self.receive_priority(head, priority)?;
        }
        if head.has(flag::END_HEADERS) {
            return self.receive_block(head, block, requests);
        }
        self.held_bytes += block.len();
        self.partial_block = Some(PartialBlock {
            head,
            fragments: block.to_vec(),
            wire_bytes: head.len,
            began_at: self.now,
        });
        Ok(())
    }

    pub(super) fn receive_continuation(
        &mut self,
        head: Head,
        payload: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        let has_room = self.has_room(payload.len());
        let partial = match &mut self.partial_block {
            Some(partial)
                if head.kind == super::kind::CONTINUATION && head.stream == partial.head.stream =>
            {
                partial
            }
            _ => {
                return Err(ConnectionError::protocol(
                    "CONTINUATION must follow its HEADERS directly",
                ));
            }
        };
        partial.wire_bytes += HEAD_BYTES + payload.len();
        let excess = partial
            .wire_bytes
            .saturating_sub(self.limits.header_list_bytes);
        if excess > BLOCK_EXCESS_BYTES_MAX || (excess > 0 && !has_room) {
            return Err(ConnectionError(
                Reason::EnhanceYourCalm,
                "the header block is far too long",
            ));
        }
        partial.fragments.extend_from_slice(payload);
        self.held_bytes += payload.len();
        if let Some(whole) = self.partial_block.take_if(|_| head.has(flag::END_HEADERS)) {
            self.held_bytes -= whole.fragments.len();
            self.receive_block(whole.head, &whole.fragments, requests)?;
        }
        Ok(())
    }

    fn receive_block(
        &mut self,
        head: Head,
        block: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        let id = head.stream;
        if id <= self.highest_stream {
            return self.receive_trailers(head, block, requests);
        }
        self.highest_stream = id;
        if self.is_past_goaway(id) || self.streams.len() >= self.limits.streams {
            self.decoder.decode(block, |_| {})?;
            self.reset(id, Reason::RefusedStream);
            return Ok(());
        }

        let mut message = requests.take_spare_message();
        message.stream = id;
        let mut builder = HeadBuilder::new(&mut message, &self.limits);
        self.decoder.decode(block, |field| builder.add(field))?;
        let has_body = !head.has(flag::END_STREAM);
        let request = builder
            .finish()
            .filter(|request| has_body || request.declared_bytes.unwrap_or(0) == 0);
        let Some(request) = request else {
            self.reset(id, Reason::ProtocolError);
            return Ok(());
        };
        if !self.has_room_for_input(message.head_bytes()) {
            message.refusal.get_or_insert(Refusal::BuffersFull);
            head::strip(&mut message);
        }
        message.held_bytes = message.head_bytes();
        self.held_bytes += message.held_bytes;

        let waiting = if has_body && message.refusal.is_none() {
            Some(message)
        } else {
            requests.ready.push(message);
            None
        };
        let inbound = if has_body {
            Inbound::Open(Box::new(Upload {
                message: waiting,
                declared_bytes: request.declared_bytes,
                discarded_bytes: 0,
                window: self.initial_window as i64,
                waiting_since: None,
                can_finish: false,
                progress: Progress::new(self.now),
            }))
        } else {
            Inbound::Closed
        };
        self.streams.open(Stream {
            id,
            send_window: self.initial_send_window,
            method: request.method,
            is_reset: false,
            inbound,
            outbound: Outbound::Unanswered,
        });
        Ok(())
    }

    /// Trailers are checked and dropped.
    fn receive_trailers(
        &mut self,
        head: Head,
        block: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        let mut well_formed = head.has(flag::END_STREAM);
        self.decoder.decode(block, |field| {
            well_formed &= matches!(field.kind, Kind::Regular | Kind::ContentLength)
        })?;
        match self.find_live_stream(head.stream)? {
            Some(index) => match self.streams[index].inbound {
                Inbound::Open(_) if well_formed => self.end_upload(index, requests),
                Inbound::Open(_) => self.reset(head.stream, Reason::ProtocolError),
                Inbound::Closed => self.reset(head.stream, Reason::StreamClosed),
            },
            None if self.recently_reset.contains(&head.stream) => {}
            None => {
                return Err(ConnectionError(
                    Reason::StreamClosed,
                    "HEADERS on a closed stream",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn receive_data(
        &mut self,
        head: Head,
        payload: &[u8],
        requests: &mut Requests,
    ) -> Result<(), ConnectionError> {
        let id = head.stream;
        let data = head.unpad(payload)?;
        let found = self.find_live_stream(id)?;
        self.window_used += head.len as u32;
        if self.window_used >= CONNECTION_WINDOW / 2 {
            let increment = std::mem::take(&mut self.window_used);
            self.send_window_update(0, increment);
        }
        let Some(index) = found else {
            if !self.recently_reset.iter().rev().any(|&reset| reset == id) {
                self.reset(id, Reason::StreamClosed);
            }
            return Ok(());
        };
        // Out of the table for a moment, so that the connection's budget can be consulted.
        let Inbound::Open(mut upload) =
            std::mem::replace(&mut self.streams[index].inbound, Inbound::Closed)
        else {
            self.reset(id, Reason::StreamClosed);
            return Ok(());
        };
        let outcome = self.add_to_upload(&mut upload, data, requests);
        upload.window -= head.len as i64;
        let discarded_bytes_max = self.limits.body_bytes.saturating_mul(DISCARDED_BODIES_MAX);
        let has_discarded_enough =
            upload.discarded_bytes > discarded_bytes_max.max(DISCARDED_BYTES_MIN);
        if outcome.is_ok() && !head.has(flag::END_STREAM) {
            self.extend_window(id, &mut upload);
        }
        let stream = &mut self.streams[index];
        stream.inbound = Inbound::Open(upload);

        if let Err(reason) = outcome {
            self.reset(id, reason);
        } else if head.has(flag::END_STREAM) {
            self.end_upload(index, requests);
        } else if has_discarded_enough && matches!(stream.outbound, Outbound::Closed) {
            // RFC 9113 §8.1: the answer is complete, so the client may stop sending.
            self.reset(id, Reason::NoError);
        }
        Ok(())
    }

    fn add_to_upload(
        &mut self,
        upload: &mut Upload,
        data: &[u8],
        requests: &mut Requests,
    ) -> Result<(), Reason> {
        upload.progress.advance(data.len(), self.now);
        let Some(message) = &mut upload.message else {
            upload.discarded_bytes = upload.discarded_bytes.saturating_add(data.len());
            return Ok(());
        };
        let len = message.body.len() + data.len();
        if upload.declared_bytes.is_some_and(|declared| len > declared) {
            return Err(Reason::ProtocolError);
        }
        if len > self.initial_window {
            self.room_progress.advance(data.len(), self.now);
        }
        match self.grow_body(message, len, upload.declared_bytes) {
            Ok(()) => message.body.extend_from_slice(data),
            Err(refusal) => self.refuse_upload(upload, refusal, requests),
        }
        Ok(())
    }

    pub(super) fn refuse_upload(
        &mut self,
        upload: &mut Upload,
        refusal: Refusal,
        requests: &mut Requests,
    ) {
        upload.waiting_since = None;
        if let Some(mut message) = upload.message.take() {
            message.refusal = Some(refusal);
            message.body = Vec::new();
            self.held_bytes -= message.body_room_bytes();
            message.held_bytes = message.head_bytes();
            requests.ready.push(message);
        }
    }

    /// Makes room for a body of `len` bytes. Memory follows what has arrived, not what is declared.
    fn grow_body(
        &mut self,
        message: &mut Message,
        len: usize,
        declared_bytes: Option<usize>,
    ) -> Result<(), Refusal> {
        let limit_bytes = self.limits.body_bytes;
        if len > limit_bytes {
            return Err(Refusal::BodyTooLarge { limit_bytes });
        }
        // Each step leaves the old buffer with the allocator, resident and uncounted, so the
        // steps are large where the budget allows.
        let factor = if declared_bytes.is_some() { 4 } else { 2 };
        let room = message.body_room_bytes();
        if len > room {
            // The default window applies until the client has our SETTINGS. Past it, this client
            // ignores flow control, and so cannot be made to wait.
            let is_unasked = len <= DEFAULT_WINDOW as usize;
            let end = declared_bytes.unwrap_or(limit_bytes);
            let end = if is_unasked {
                end.min(self.initial_window)
            } else {
                end
            };
            let grown = [room * factor, room + room / 8, len]
                .into_iter()
                .map(|ample| ample.min(end).max(len))
                .find(|grown| match is_unasked {
                    true => self.has_room_for_input(grown - room),
                    false => self.has_room(grown - room),
                })
                .ok_or(Refusal::BuffersFull)?;
            message.held_bytes += grown - room;
            self.held_bytes += grown - room;
        }
        if len > message.body.capacity() {
            let capacity = message.body_room_bytes().min(len * factor);
            message.body.reserve_exact(capacity - message.body.len());
        }
        Ok(())
    }

    fn end_upload(&mut self, index: usize, requests: &mut Requests) {
        let stream = &mut self.streams[index];
        if let Inbound::Open(upload) = &mut stream.inbound
            && let Some(message) = &mut upload.message
        {
            if upload
                .declared_bytes
                .is_some_and(|declared| declared != message.body.len())
            {
                let id = stream.id;
                return self.reset(id, Reason::ProtocolError);
            }
            let unused_bytes = message
                .body_room_bytes()
                .saturating_sub(message.body.capacity());
            message.held_bytes -= unused_bytes;
            self.held_bytes -= unused_bytes;
            requests.ready.extend(upload.message.take());
        }
        stream.inbound = Inbound::Closed;
        if matches!(stream.outbound, Outbound::Closed) {
            self.streams.remove(index);
        }
    }

    fn is_past_goaway(&self, id: u32) -> bool {
        matches!(self.drain, Drain::Final { last_stream } if id > last_stream)
    }
}
