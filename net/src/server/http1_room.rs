//! The buffer room of an HTTP/1.1 exchange. A connection has one at a time, so only the server's
//! limit applies.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use tokio::time::sleep;

use crate::limits::{RESERVE_BYTES, ROOM_POLL_INTERVAL, RoomWatch};
use crate::{Limits, Stats};

/// One exchange's part of [`Stats::buffered_bytes`].
///
/// Every answer is sent. So before a handler answers with more than
/// [`answer_bytes_max`](Self::answer_bytes_max), or changes anything for such an answer, it must
/// take or wait for the room.
#[derive(Debug)]
pub struct Http1Room {
    limits: Arc<Limits>,
    stats: Arc<Stats>,
    bytes: AtomicUsize,
}

impl Http1Room {
    pub(super) fn new(limits: Arc<Limits>, stats: Arc<Stats>) -> Self {
        let bytes = AtomicUsize::new(0);
        Self {
            limits,
            stats,
            bytes,
        }
    }

    pub fn answer_bytes_max(&self) -> usize {
        self.bytes.load(Relaxed).max(RESERVE_BYTES)
    }

    /// Sets room for an answer aside, if it is free now.
    pub fn take(&self, bytes: usize) -> bool {
        bytes <= self.answer_bytes_max() || self.grow(bytes, self.limits.total_buffer_bytes)
    }

    /// Sets room for an answer aside, unless none comes free in time.
    pub async fn wait_for(&self, bytes: usize) -> bool {
        let since = Instant::now();
        let mut watch = RoomWatch::new(&self.stats, since);
        while !self.take(bytes) {
            let now = Instant::now();
            watch.look(&self.stats, now);
            if bytes > self.limits.total_buffer_bytes || watch.is_overdue(&self.limits, since, now)
            {
                return false;
            }
            sleep(ROOM_POLL_INTERVAL).await;
        }
        true
    }

    /// Makes room for a body that has grown to `bytes`. Once the buffers are half full, it waits
    /// for room for all the rest, so that half-sent bodies cannot wait for each other.
    pub(super) async fn make_for_body(&self, bytes: usize, declared_bytes: Option<usize>) -> bool {
        let total = self.limits.total_buffer_bytes;
        if bytes <= self.answer_bytes_max() {
            self.resize(bytes.max(self.bytes.load(Relaxed)));
            return true;
        }
        let end = declared_bytes.unwrap_or(self.limits.body_bytes.min(total / 4));
        self.grow(bytes, total / 2) || self.wait_for(end.max(bytes)).await
    }

    fn grow(&self, bytes: usize, total_bytes_max: usize) -> bool {
        let others = self
            .stats
            .buffered_bytes()
            .saturating_sub(self.bytes.load(Relaxed));
        let fits = others + bytes <= total_bytes_max;
        if fits {
            self.resize(bytes);
            self.stats.room_grants.fetch_add(1, Relaxed);
        }
        fits
    }

    pub(super) fn resize(&self, bytes: usize) {
        let change = bytes.wrapping_sub(self.bytes.swap(bytes, Relaxed));
        self.stats.buffered_bytes.fetch_add(change, Relaxed);
    }
}

impl Drop for Http1Room {
    fn drop(&mut self) {
        self.resize(0);
    }
}
