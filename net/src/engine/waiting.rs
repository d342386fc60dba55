//! Requests that wait for buffer room: for their answer, or for the rest of their body.
//!
//! A client may send only as much of a body as room is set aside for. While the buffers are less
//! than half full, that room grows in steps with what has arrived. After that a body gets room for
//! all its rest or none, so that half-sent bodies cannot fill the buffers and wait for each other.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Connection;
use super::frame::DEFAULT_WINDOW;
use super::stream::{Inbound, Outbound, Progress, Upload, Waiting};
use crate::limits::RESERVE_BYTES;
use crate::request::Message;
use crate::{Limits, Refusal, Requests};

const INITIAL_WINDOW_MIN: usize = 1024;
/// The window for the rest of a refused body.
const DISCARDING_WINDOW: i64 = 1 << 20;
/// Credit past a body's end. Some clients need it for padding, or to send END_STREAM.
const END_CREDIT_BYTES: usize = 256;
const GROWTH_FACTOR: usize = 4;

/// What a client may send of each body unasked. All streams together fit into the limits.
pub(super) fn initial_window(limits: &Limits) -> usize {
    let shared_bytes = limits
        .connection_buffer_bytes
        .min(limits.total_buffer_bytes / 4);
    (shared_bytes / limits.streams.max(1)).clamp(INITIAL_WINDOW_MIN, DEFAULT_WINDOW as usize)
}

/// What a look for room comes to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    GoesOn,
    Waits,
    Refused,
}

impl Connection {
    /// Whether [`admit_waiting`](Self::admit_waiting) has anything to look at.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    pub(super) fn wait_for_room(
        &mut self,
        index: usize,
        mut message: Box<Message>,
        answer_bytes: usize,
    ) {
        message.held_bytes -= std::mem::take(&mut message.answer_room_bytes);
        message.handling.take();
        self.held_bytes += message.held_bytes;
        self.is_waiting = true;
        self.streams[index].outbound = Outbound::Waiting(Box::new(Waiting {
            message,
            answer_bytes,
            since: self.now,
        }));
    }

    /// Hands out the room that has come free, oldest request first, and refuses those that have
    /// waited too long. Like [`receive`](Self::receive), it adds requests to a batch, and
    /// [`serve`](Self::serve) must follow. Returns whether any request stopped waiting.
    pub fn admit_waiting(&mut self, requests: &mut Requests, now: Instant) -> bool {
        self.now = now;
        self.is_waiting = false;
        self.room_watch.look(&self.stats, now);
        let mut has_moved = false;
        for index in 0..self.streams.len() {
            let stream = &self.streams[index];
            let turn = match (&stream.inbound, &stream.outbound) {
                (Inbound::Open(upload), _) if upload.waiting_since.is_some() => {
                    self.admit_body(index, requests)
                }
                (_, Outbound::Waiting(_)) => self.admit_answer(index, requests),
                _ => continue,
            };
            self.is_waiting |= turn == Turn::Waits;
            has_moved |= turn != Turn::Waits;
            if turn == Turn::GoesOn {
                self.room_progress = Progress::new(now);
                self.stats.room_grants.fetch_add(1, Relaxed);
                self.room_watch.look(&self.stats, now);
            }
        }
        self.report_buffered();
        has_moved
    }

    /// Only what is small may overtake a request that waits.
    pub(super) fn may_overtake(&self, more_bytes: usize) -> bool {
        !self.is_waiting || more_bytes <= RESERVE_BYTES
    }

    fn turn_without_room(&self, since: Instant, needed_bytes: usize) -> Turn {
        let since = since
            .max(self.room_progress.at)
            .max(self.download_progress.at);
        let is_hopeless = needed_bytes > self.limits.total_buffer_bytes;
        match is_hopeless || self.room_watch.is_overdue(&self.limits, since, self.now) {
            true => Turn::Refused,
            false => Turn::Waits,
        }
    }

    fn admit_answer(&mut self, index: usize, requests: &mut Requests) -> Turn {
        let Outbound::Waiting(waiting) = &self.streams[index].outbound else {
            return Turn::GoesOn;
        };
        let bytes = waiting.answer_bytes;
        // A request that was admitted just now is under way too, though no stream shows it yet.
        let has_room = self.may_overtake(bytes)
            && match requests.is_empty() {
                true => self.has_room_for_body(bytes),
                false => self.has_spare_room(bytes),
            };
        let turn = match has_room {
            true => Turn::GoesOn,
            false => self.turn_without_room(waiting.since, bytes),
        };
        if turn != Turn::Waits
            && let Outbound::Waiting(waiting) =
                std::mem::replace(&mut self.streams[index].outbound, Outbound::Unanswered)
        {
            let mut message = waiting.message;
            if has_room {
                message.answer_room_bytes = bytes;
                message.held_bytes += bytes;
                self.held_bytes += bytes;
            } else {
                message.refusal = Some(Refusal::BuffersFull);
            }
            requests.ready.push(message);
        }
        turn
    }

    fn admit_body(&mut self, index: usize, requests: &mut Requests) -> Turn {
        // Out of the table for a moment, so that the connection's budget can be consulted.
        let Inbound::Open(mut upload) =
            std::mem::replace(&mut self.streams[index].inbound, Inbound::Closed)
        else {
            return Turn::GoesOn;
        };
        let turn = self.grow_body_room(&mut upload);
        if turn == Turn::Refused {
            self.refuse_upload(&mut upload, Refusal::BuffersFull, requests);
        }
        if turn != Turn::Waits {
            upload.waiting_since = None;
            upload.progress = Progress::new(self.now);
            self.extend_window(self.streams[index].id, &mut upload);
        }
        self.streams[index].inbound = Inbound::Open(upload);
        turn
    }

    fn grow_body_room(&mut self, upload: &mut Upload) -> Turn {
        let (Some(message), Some(since)) = (&mut upload.message, upload.waiting_since) else {
            return Turn::GoesOn;
        };
        let room = message.body_room_bytes();
        let end = self.body_end(upload.declared_bytes);
        let step = (room.max(self.initial_window) * GROWTH_FACTOR)
            .min(end)
            .max(room);
        let rest = match upload.declared_bytes {
            Some(_) => end,
            None => (self.limits.total_buffer_bytes / 4)
                .max(room + RESERVE_BYTES)
                .min(end),
        }
        .max(room);
        let grown = if self.may_overtake(step - room) && self.has_ample_room(step - room) {
            step
        } else if self.may_overtake(rest - room) && self.has_room_for_body(rest - room) {
            rest
        } else {
            return self.turn_without_room(since, upload.declared_bytes.unwrap_or(room));
        };
        upload.can_finish = grown == rest;
        message.held_bytes += grown - room;
        self.held_bytes += grown - room;
        Turn::GoesOn
    }

    /// A body of unknown length may pass the limit by a byte, which gets it refused.
    fn body_end(&self, declared_bytes: Option<usize>) -> usize {
        declared_bytes.unwrap_or(self.limits.body_bytes.saturating_add(1))
    }

    /// Lets the client send what there is room for, and asks for more room when half is used.
    pub(super) fn extend_window(&mut self, id: u32, upload: &mut Upload) {
        let credit = match &upload.message {
            None if upload.window > DISCARDING_WINDOW / 2 => return,
            None => DISCARDING_WINDOW,
            Some(message) => {
                let end = self.body_end(upload.declared_bytes);
                let mut allowed = message.body_room_bytes().max(self.initial_window);
                if allowed >= end {
                    allowed = allowed.max(end + END_CREDIT_BYTES);
                } else if message.body.len() >= allowed / 2 {
                    upload.waiting_since.get_or_insert(self.now);
                    upload.can_finish = false;
                    self.is_waiting = true;
                }
                (allowed - message.body.len()).min(i32::MAX as usize / 2) as i64
            }
        };
        if credit > upload.window {
            self.send_window_update(id, (credit - upload.window) as u32);
            upload.window = credit;
        }
    }
}
