//! Counting buffered bytes against the connection's and the server's limit.
//!
//! Heads and the start of each body arrive unasked, and are refused if they do not fit. All else can
//! wait, and so leaves a quarter of the server's limit to those.

use std::sync::atomic::Ordering::Relaxed;

use super::Connection;
use super::frame::DEFAULT_WINDOW;
use super::stream::{Inbound, Outbound};
use crate::limits::RESERVE_BYTES;

/// Reading pauses while more than this is unsent, which bounds the answers to PING and the like.
/// It lies above the level to which downloads fill the buffer, so they alone never pause reading.
const UNSENT_BYTES_MAX: usize = 160 * 1024;
/// The heads and starts of bodies that a connection may hold even when the total is used up.
const INPUT_RESERVE_BYTES: usize = RESERVE_BYTES + DEFAULT_WINDOW as usize;
/// A body this short goes out even when the buffers are full, so that refusals can be worded.
pub(super) const SMALL_BODY_BYTES: usize = 1024;
/// How much longer than its request a write's answer may be before room is set aside for it.
const UNRESERVED_BYTES_MAX: usize = 16 * 1024;

impl Connection {
    pub(super) fn unsent_bytes(&self) -> usize {
        self.output.len() - self.written_bytes
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.held_bytes + self.unsent_bytes()
    }

    /// Whether `more_bytes` are within both limits.
    #[inline]
    pub fn has_room(&self, more_bytes: usize) -> bool {
        self.fits(more_bytes, self.limits.total_buffer_bytes)
    }

    /// Whether there is room for something that could also wait.
    #[inline]
    pub(super) fn has_spare_room(&self, more_bytes: usize) -> bool {
        self.fits(more_bytes, self.limits.total_buffer_bytes / 4 * 3)
    }

    /// Whether both limits would be no more than half used.
    pub(super) fn has_ample_room(&self, more_bytes: usize) -> bool {
        let wanted = self.buffered_bytes() + more_bytes;
        wanted <= self.limits.connection_buffer_bytes / 2
            && self.others_bytes() + wanted <= self.limits.total_buffer_bytes / 2
    }

    /// Whether there is room for input that the client needed no permission to send. The limits on
    /// streams, heads and the initial window bound a connection's part of it.
    #[inline]
    pub(super) fn has_room_for_input(&self, more_bytes: usize) -> bool {
        let wanted = self.held_bytes + more_bytes;
        wanted <= INPUT_RESERVE_BYTES
            || self.fits_total(more_bytes)
            || wanted <= INPUT_RESERVE_BYTES + self.granted_bytes()
    }

    /// What the long bodies hold, which have each been found room for.
    fn granted_bytes(&self) -> usize {
        let held = self
            .streams
            .iter()
            .map(|stream| match (&stream.inbound, &stream.outbound) {
                (_, Outbound::Sending(download)) => download.body.len(),
                (_, Outbound::Deferred(message)) => message.held_bytes,
                (Inbound::Open(upload), _) => upload
                    .message
                    .as_ref()
                    .map_or(0, |message| message.held_bytes),
                _ => 0,
            });
        held.filter(|bytes| *bytes > INPUT_RESERVE_BYTES).sum()
    }

    /// Whether a whole body may be buffered now. One at a time may pass the connection's limit, or
    /// the requests that wait could fill it and never go on.
    pub(super) fn has_room_for_body(&self, more_bytes: usize) -> bool {
        self.has_spare_room(more_bytes)
            || (self.fits_total(more_bytes) && !self.has_body_under_way())
    }

    fn has_body_under_way(&self) -> bool {
        self.downloads > 0
            || self
                .streams
                .iter()
                .any(|stream| match (&stream.inbound, &stream.outbound) {
                    (Inbound::Open(upload), _) => upload.can_finish && upload.message.is_some(),
                    (_, Outbound::Deferred(message)) => message.held_bytes > RESERVE_BYTES,
                    _ => false,
                })
    }

    /// How much longer than its request the answer to a write may be. If the writes on all streams
    /// take that much, they about fill the room that is left.
    pub(super) fn unreserved_answer_bytes(&self) -> usize {
        let limits = &self.limits;
        let left = limits
            .total_buffer_bytes
            .saturating_sub(self.others_bytes());
        let left = left
            .min(limits.connection_buffer_bytes)
            .saturating_sub(self.buffered_bytes());
        (left / limits.streams).clamp(SMALL_BODY_BYTES, UNRESERVED_BYTES_MAX)
    }

    #[inline]
    fn fits(&self, more_bytes: usize, total_bytes_max: usize) -> bool {
        let wanted = self.buffered_bytes() + more_bytes;
        wanted <= self.limits.connection_buffer_bytes
            && (wanted <= RESERVE_BYTES || self.others_bytes() + wanted <= total_bytes_max)
    }

    fn fits_total(&self, more_bytes: usize) -> bool {
        self.others_bytes() + self.buffered_bytes() + more_bytes <= self.limits.total_buffer_bytes
    }

    fn others_bytes(&self) -> usize {
        self.stats
            .buffered_bytes()
            .saturating_sub(self.reported_bytes)
    }

    /// The client must take some output before more of its input is read.
    pub fn is_backlogged(&self) -> bool {
        let unsent = self.unsent_bytes();
        unsent > UNSENT_BYTES_MAX || (unsent > 0 && self.downloads == 0 && !self.has_room(0))
    }

    /// Brings the server's total up to date. Called after writing, so that answers which leave
    /// at once never touch the counter that all workers share.
    pub fn report_buffered(&mut self) {
        let buffered = self.buffered_bytes();
        if buffered != self.reported_bytes {
            let change = buffered.wrapping_sub(self.reported_bytes);
            self.stats.buffered_bytes.fetch_add(change, Relaxed);
            self.reported_bytes = buffered;
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.stats
            .buffered_bytes
            .fetch_sub(self.reported_bytes, Relaxed);
    }
}
