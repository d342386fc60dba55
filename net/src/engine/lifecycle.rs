//! How a connection ends: timeouts, graceful shutdown and errors.

use std::time::{Duration, Instant};

use super::frame::{self, ConnectionError, Reason, U31_MAX, kind};
use super::stream::{Inbound, MethodClass, Outbound};
use super::{Connection, Drain, Phase};

/// How long a drain waits for the PING that shows that the client has seen its announcement.
const DRAIN_PING_TIMEOUT: Duration = Duration::from_millis(500);
/// After this long without a frame, a connection gives its buffers back.
const IDLE_AFTER: Duration = Duration::from_secs(2);

impl Connection {
    /// Enforces the deadlines. Call it every so often.
    pub fn handle_timeouts(&mut self, now: Instant) {
        self.debug_assert_invariants();
        self.now = now;
        let is_older = |then: Instant, age: Duration| now.duration_since(then) >= age;
        let drain_is_due =
            matches!(self.drain, Drain::Announced { at } if is_older(at, DRAIN_PING_TIMEOUT));
        match self.phase {
            Phase::Closed => return,
            Phase::Open => {}
            _ if drain_is_due || is_older(self.opened_at, self.limits.handshake_timeout) => {
                return self.close();
            }
            _ => return,
        }
        let unfinished_since = match &self.partial_block {
            Some(block) => Some(block.began_at),
            None => (!self.partial_frame.is_empty()).then_some(self.last_frame_at),
        };
        if unfinished_since.is_some_and(|since| is_older(since, self.limits.body_timeout)) {
            return self.fail(ConnectionError(
                Reason::EnhanceYourCalm,
                "timed out inside a frame or header block",
            ));
        }
        if drain_is_due {
            self.finalize_drain();
        }
        for index in (0..self.streams.len()).rev() {
            if let Some(reason) = self.timeout_reason(index) {
                self.reset(self.streams[index].id, reason);
            }
        }
        if is_older(self.last_frame_at, IDLE_AFTER) {
            self.output.shrink_to_fit();
            self.partial_frame.shrink_to_fit();
        }
        if self.streams.len() > 0 || self.last_busy.1 != self.highest_stream {
            self.last_busy = (now, self.highest_stream);
        }
    }

    /// When the connection last had a request, if that is so long ago that it may be closed to
    /// make room for a new client. Call it right after [`handle_timeouts`](Self::handle_timeouts).
    pub fn evictable_since(&self) -> Option<Instant> {
        let (since, _) = self.last_busy;
        let is_open = self.phase == Phase::Open && self.drain == Drain::No;
        (is_open && self.now.duration_since(since) >= self.limits.body_timeout).then_some(since)
    }

    /// The reason to reset a stream that has made no progress for too long.
    fn timeout_reason(&self, index: usize) -> Option<Reason> {
        let stream = &self.streams[index];
        let (since, timeout, reason) = match (&stream.inbound, &stream.outbound) {
            // With credit of its own it only waits its turn behind other downloads.
            (_, Outbound::Sending(download)) if stream.send_window > 0 => (
                download.progress.at.max(self.download_progress.at),
                self.limits.write_timeout,
                Reason::Cancel,
            ),
            (_, Outbound::Sending(download)) => (
                download.progress.at,
                self.limits.write_timeout,
                Reason::Cancel,
            ),
            (Inbound::Open(upload), _) if upload.waiting_since.is_some() => return None,
            (Inbound::Open(upload), Outbound::Unanswered) => {
                (upload.progress.at, self.limits.body_timeout, Reason::Cancel)
            }
            (Inbound::Open(upload), Outbound::Closed) => (
                upload.progress.at,
                self.limits.body_timeout,
                Reason::NoError,
            ),
            _ => return None,
        };
        (self.now.duration_since(since) >= timeout).then_some(reason)
    }

    /// Begins a graceful shutdown. Requests in flight are finished.
    pub fn begin_drain(&mut self, now: Instant) {
        if self.drain == Drain::No {
            self.drain = Drain::Announced { at: now };
            if matches!(self.phase, Phase::FirstSettings | Phase::Open) {
                self.announce_drain();
            }
        }
    }

    pub(super) fn announce_drain(&mut self) {
        self.send_goaway(U31_MAX, Reason::NoError, "");
        frame::write(&mut self.output, kind::PING, 0, 0, b"draining");
    }

    pub(super) fn finalize_drain(&mut self) {
        if let Drain::Announced { .. } = self.drain {
            let last_stream = self
                .partial_block
                .as_ref()
                .map_or(0, |block| block.head.stream)
                .max(self.highest_stream);
            self.drain = Drain::Final { last_stream };
            self.send_goaway(last_stream, Reason::NoError, "");
        }
    }

    /// The client has shut down its side. That looks the same as a client that has gone, so only
    /// writes that are under way are still answered.
    pub fn end_input(&mut self) {
        self.has_input_ended = true;
        for index in (0..self.streams.len()).rev() {
            let stream = &self.streams[index];
            if stream.method != MethodClass::Other
                || !matches!(stream.outbound, Outbound::Deferred(_))
            {
                self.release_stream(index);
            }
        }
    }

    /// Nothing will follow the output that is already waiting.
    pub fn is_finished(&self) -> bool {
        let is_idle = self.streams.len() == 0 && self.partial_block.is_none();
        self.phase == Phase::Closed
            || (self.has_input_ended && self.tickets == 0)
            || (is_idle && matches!(self.drain, Drain::Final { .. }))
    }

    pub(super) fn fail(&mut self, ConnectionError(reason, text): ConnectionError) {
        tracing::debug!(?reason, "closing an HTTP/2 connection: {text}");
        let last_stream = match self.drain {
            Drain::Final { last_stream } => last_stream,
            _ => self.highest_stream,
        };
        self.send_goaway(last_stream, reason, text);
        self.close();
    }

    /// Ends every stream. Output that is already waiting can still be sent.
    pub fn close(&mut self) {
        self.phase = Phase::Closed;
        self.partial_frame = Vec::new();
        self.held_bytes -= self
            .partial_block
            .take()
            .map_or(0, |block| block.fragments.len());
        for index in (0..self.streams.len()).rev() {
            self.release_stream(index);
        }
    }

    /// The transport is gone. Only the count of deferred requests lives on.
    pub fn disconnect(&mut self) {
        self.close();
        self.output = Vec::new();
        self.written_bytes = 0;
        self.report_buffered();
    }

    fn send_goaway(&mut self, last_stream: u32, reason: Reason, text: &str) {
        let payload = [
            &last_stream.to_be_bytes(),
            &(reason as u32).to_be_bytes(),
            text.as_bytes(),
        ]
        .concat();
        frame::write(&mut self.output, kind::GOAWAY, 0, 0, &payload);
    }
}
