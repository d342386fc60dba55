//! The open streams of a connection.
//!
//! ```text
//! inbound:   Open ─► Closed
//! outbound:  Unanswered ─► (Deferred) ─► (Sending) ─► Closed
//!                ▲             │
//!                └─ Waiting ◄──┘
//! ```
//!
//! The two sides together give the states of RFC 9113 §5.1. Nothing is pushed, so no stream is ever
//! reserved.
//!
//! | RFC 9113 | Here |
//! |---|---|
//! | idle | The identifier is above the highest that the client has used. |
//! | open | [`Inbound::Open`], and the response is not complete. |
//! | half-closed (remote) | [`Inbound::Closed`], and the response is not complete. |
//! | half-closed (local) | [`Inbound::Open`] and [`Outbound::Closed`]: the request was refused before its body ended. |
//! | closed | The stream has left the table, or [`Stream::is_reset`] is set. |
//!
//! A stream leaves the table once both sides are closed, or when it is reset. A deferred one stays
//! after its reset until it is completed, so that resets cannot start more work than the stream
//! limit allows.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::time::Instant;

use crate::request::Message;

/// Less than this does not count as progress, so that a trickle cannot hold a stream open.
const PROGRESS_BYTES: usize = 1024;

pub(super) struct Stream {
    pub id: u32,
    /// Negative after the peer has shrunk its initial window (RFC 9113 §6.9.2).
    pub send_window: i64,
    pub method: MethodClass,
    pub is_reset: bool,
    pub inbound: Inbound,
    pub outbound: Outbound,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MethodClass {
    Get,
    Head,
    /// May have changed something.
    Other,
}

pub(super) enum Inbound {
    Open(Box<Upload>),
    Closed,
}

/// A request body that is still arriving.
pub(super) struct Upload {
    /// Gone once the request is refused; the rest of the body is then discarded.
    pub message: Option<Box<Message>>,
    pub declared_bytes: Option<usize>,
    pub discarded_bytes: usize,
    /// How much more the client may send. It is negative if the client has sent more.
    pub window: i64,
    /// Since when it has needed room for more of its body.
    pub waiting_since: Option<Instant>,
    /// Room is set aside for all the rest.
    pub can_finish: bool,
    pub progress: Progress,
}

pub(super) enum Outbound {
    Unanswered,
    /// The service has taken the request, and answers later.
    Deferred(Box<Message>),
    /// There was no room for the answer, and the request has had no effect.
    Waiting(Box<Waiting>),
    /// The headers are sent, and part of the body waits.
    Sending(Box<Download>),
    /// END_STREAM is sent.
    Closed,
}

pub(super) struct Waiting {
    pub message: Box<Message>,
    pub answer_bytes: usize,
    pub since: Instant,
}

/// A response body that waits for flow-control credit or for room in the send buffer.
pub(super) struct Download {
    pub body: Cow<'static, [u8]>,
    pub sent_bytes: usize,
    pub progress: Progress,
}

pub(super) struct Progress {
    pub at: Instant,
    bytes_since: usize,
}

impl Progress {
    pub fn new(now: Instant) -> Self {
        Self {
            at: now,
            bytes_since: 0,
        }
    }

    pub fn advance(&mut self, bytes: usize, now: Instant) {
        self.bytes_since += bytes;
        if self.bytes_since >= PROGRESS_BYTES {
            *self = Self::new(now);
        }
    }
}

/// Sorted by identifier. Streams open in ascending order and mostly close in it, so both ends of
/// a plain GET touch only the ends of the queue.
#[derive(Default)]
pub(super) struct Streams(VecDeque<Stream>);

impl Streams {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn open(&mut self, stream: Stream) {
        debug_assert!(self.0.back().is_none_or(|last| last.id < stream.id));
        self.0.push_back(stream);
    }

    #[inline]
    pub fn find(&self, id: u32) -> Option<usize> {
        if self.0.front()?.id == id {
            return Some(0);
        }
        self.0.binary_search_by_key(&id, |stream| stream.id).ok()
    }

    #[inline]
    pub fn remove(&mut self, index: usize) {
        if index == 0 {
            self.0.pop_front();
        } else {
            self.0.remove(index);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Stream> {
        self.0.iter_mut()
    }
}

impl Index<usize> for Streams {
    type Output = Stream;

    fn index(&self, index: usize) -> &Stream {
        &self.0[index]
    }
}

impl IndexMut<usize> for Streams {
    fn index_mut(&mut self, index: usize) -> &mut Stream {
        &mut self.0[index]
    }
}
