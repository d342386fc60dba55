//! Counting buffered bytes against the connection's and the server's limit.

use std::sync::atomic::Ordering::Relaxed;

use super::Connection;
use crate::limits::RESERVE_BYTES;

/// Reading pauses while more than this is unsent, which bounds the answers to PING and the like.
/// It lies above the level to which downloads fill the buffer, so they alone never pause reading.
const UNSENT_BYTES_MAX: usize = 160 * 1024;

impl Connection {
    pub(super) fn unsent_bytes(&self) -> usize {
        self.output.len() - self.written_bytes
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.held_bytes + self.unsent_bytes()
    }

    /// Whether `more_bytes` may be buffered as well.
    #[inline]
    pub fn has_room(&self, more_bytes: usize) -> bool {
        let wanted = self.buffered_bytes() + more_bytes;
        wanted <= self.limits.connection_buffer_bytes
            && (wanted <= RESERVE_BYTES || self.fits_total(wanted))
    }

    /// Whether to refuse the rest of the batch, rather than make answers only to shed them.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.has_shed || !self.has_room(0)
    }

    pub(super) fn fits_total(&self, own_bytes: usize) -> bool {
        let others = self
            .stats
            .buffered_bytes()
            .saturating_sub(self.reported_bytes);
        others + own_bytes <= self.limits.total_buffer_bytes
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
