//! Requests as the service sees them.

use std::cell::{Cell, OnceCell};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crate::{Cancellation, Peer};

/// Messages that a worker keeps for reuse, and the capacity that each of their buffers may keep.
const SPARE_MESSAGES_MAX: usize = 1024;
const SPARE_BUFFER_BYTES: usize = 4096;

/// Why a request cannot be carried out. The service words the answer.
///
/// A refused request may lack its body, some headers and the end of its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Calls for 413.
    BodyTooLarge { limit_bytes: usize },
    /// Calls for 414.
    UriTooLong { limit_bytes: usize },
    /// Calls for 431.
    HeadersTooLarge { limit_bytes: usize },
    /// Calls for 503: the buffers have stayed too full for the request. A retry may succeed.
    BuffersFull,
}

/// What a service remembers of a request that it has [served again](crate::Ticket::resume).
#[derive(Clone, Copy, Debug)]
pub struct Resumption {
    pub arrival: Instant,
    /// It means nothing to the engine.
    pub note: u64,
}

/// What has become of a request that the service was given.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Handling {
    #[default]
    Unhandled,
    Answered,
    Deferred,
    /// It is served again once there is room for its answer.
    NeedsRoom {
        answer_bytes: usize,
    },
}

/// One request's storage. The ranges point into `text`.
#[derive(Default)]
pub(crate) struct Message {
    pub stream: u32,
    pub text: Vec<u8>,
    pub method: Range<usize>,
    /// Stands for `method`, which is then empty.
    pub common_method: Option<&'static str>,
    pub path: Range<usize>,
    pub authority: Range<usize>,
    pub has_https_scheme: bool,
    pub fields: Vec<(Range<usize>, Range<usize>)>,
    pub body: Vec<u8>,
    pub refusal: Option<Refusal>,
    /// What the connection counts as buffered on this message's behalf.
    pub held_bytes: usize,
    /// The part of `held_bytes` that is set aside for the answer.
    pub answer_room_bytes: usize,
    pub handling: Cell<Handling>,
    pub cancellation: OnceCell<Cancellation>,
    pub resumption: Option<Resumption>,
}

impl Message {
    pub fn store(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.text.len();
        self.text.extend_from_slice(bytes);
        start..self.text.len()
    }

    pub fn is_get(&self) -> bool {
        self.common_method == Some("GET")
    }

    pub fn head_bytes(&self) -> usize {
        size_of::<Self>() + self.text.len() + size_of_val(self.fields.as_slice())
    }

    /// The part of `held_bytes` that is set aside for the body.
    pub fn body_room_bytes(&self) -> usize {
        self.held_bytes - self.head_bytes() - self.answer_room_bytes
    }

    /// Tells whoever works on the request that its answer is no longer wanted.
    pub fn cancel(&self) {
        if let Some(cancellation) = self.cancellation.get() {
            cancellation.cancel();
        }
    }

    fn clear(&mut self) {
        fn empty<T>(buffer: &mut Vec<T>) {
            if buffer.capacity() * size_of::<T>() > SPARE_BUFFER_BYTES {
                *buffer = Vec::new();
            }
            buffer.clear();
        }
        empty(&mut self.text);
        empty(&mut self.fields);
        empty(&mut self.body);
        self.method = 0..0;
        self.common_method = None;
        self.path = 0..0;
        self.authority = 0..0;
        self.has_https_scheme = false;
        self.refusal = None;
        self.held_bytes = 0;
        self.answer_room_bytes = 0;
        self.handling.take();
        self.cancellation.take();
        self.resumption = None;
    }
}

/// The complete requests of one read of one connection.
#[expect(
    clippy::vec_box,
    reason = "messages move between these lists and their streams"
)]
pub struct Requests {
    pub(crate) ready: Vec<Box<Message>>,
    spare: Vec<Box<Message>>,
    pub(crate) tls: bool,
    pub(crate) peer: Arc<Peer>,
    pub(crate) unread_writes: usize,
}

impl Requests {
    pub(crate) fn new(tls: bool) -> Self {
        Self {
            ready: Vec::new(),
            spare: Vec::new(),
            tls,
            peer: Arc::default(),
            unread_writes: 0,
        }
    }

    /// About how many requests other than GETs wait in the sockets of this worker, or 0 if none of
    /// them is on this connection. A connection counts for no more than its stream limit.
    pub fn unread_writes(&self) -> usize {
        self.unread_writes
    }

    pub fn len(&self) -> usize {
        self.ready.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ready.is_empty()
    }

    /// Panics unless `index` is below [`len`](Self::len).
    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        Request {
            batch: self,
            message: &self.ready[index],
            index,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Request<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    pub(crate) fn take_spare_message(&mut self) -> Box<Message> {
        self.spare.pop().unwrap_or_default()
    }

    pub(crate) fn recycle(&mut self, mut message: Box<Message>) {
        if self.spare.len() < SPARE_MESSAGES_MAX {
            message.clear();
            self.spare.push(message);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.ready.truncate(SPARE_MESSAGES_MAX - self.spare.len());
        self.ready.iter_mut().for_each(|message| message.clear());
        self.spare.append(&mut self.ready);
    }
}

/// A view of one request.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    batch: &'a Requests,
    pub(crate) message: &'a Message,
    index: usize,
}

impl<'a> Request<'a> {
    /// Its place in its batch.
    pub fn index(&self) -> usize {
        self.index
    }

    #[inline]
    pub fn method(&self) -> &'a str {
        // Only tokens, which are ASCII, get this far.
        let other = || str::from_utf8(self.text(&self.message.method)).unwrap_or_default();
        self.message.common_method.unwrap_or_else(other)
    }

    /// The path and query as sent, not decoded.
    #[inline]
    pub fn path(&self) -> &'a [u8] {
        self.text(&self.message.path)
    }

    /// `:authority`, or else `host`; empty if there is neither.
    pub fn authority(&self) -> &'a [u8] {
        match self.text(&self.message.authority) {
            [] => self
                .headers()
                .find(|(name, _)| name == b"host")
                .map_or(&[], |(_, value)| value),
            authority => authority,
        }
    }

    pub fn is_tls(&self) -> bool {
        self.batch.tls
    }

    pub fn peer(&self) -> &'a Arc<Peer> {
        &self.batch.peer
    }

    /// Whether it came over TLS, or its `:scheme` says that it did so to a proxy.
    pub fn is_https(&self) -> bool {
        self.is_tls() || self.message.has_https_scheme
    }

    /// Names and values in the order sent, without pseudo-headers and trailers.
    #[inline]
    pub fn headers(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let request = *self;
        let fields = self.message.fields.iter();
        fields.map(move |(name, value)| (request.text(name), request.text(value)))
    }

    #[inline]
    pub fn body(&self) -> &'a [u8] {
        &self.message.body
    }

    #[inline]
    pub fn refusal(&self) -> Option<Refusal> {
        self.message.refusal
    }

    #[inline]
    pub fn resumption(&self) -> Option<Resumption> {
        self.message.resumption
    }

    /// Its answer was not taken for lack of room, so the service will be given it again.
    #[inline]
    pub fn waits_for_room(&self) -> bool {
        matches!(self.message.handling.get(), Handling::NeedsRoom { .. })
    }

    #[inline]
    fn text(&self, range: &Range<usize>) -> &'a [u8] {
        &self.message.text[range.clone()]
    }

    pub(crate) fn is_handled(&self) -> bool {
        self.message.handling.get() != Handling::Unhandled
    }
}
