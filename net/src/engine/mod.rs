//! The server side of HTTP/2 (RFC 9113) as a state machine: bytes and the time go in, requests
//! and bytes come out. [`Harness`] drives it without a socket.

mod budget;
mod control;
pub mod frame;
mod harness;
mod head;
mod input;
mod lifecycle;
mod receive;
mod respond;
mod stream;
mod waiting;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use frame::{Reason, U31_MAX, kind};
pub use harness::Harness;
use stream::{Inbound, Outbound, Progress, Streams};

pub(crate) use self::input::HTTP1_METHODS;
pub(crate) use self::respond::Fields;
use crate::limits::RoomWatch;
use crate::request::Handling;
use crate::{Limits, Replies, Requests, Service, Stats, Worker, hpack};

/// The connection's receive window. It is refilled as data arrives, since the streams' windows
/// bound the memory.
const CONNECTION_WINDOW: u32 = 4 << 20;
/// We remember as many of our resets as the stream limit, and at least this many.
const RESETS_REMEMBERED_MIN: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Preface,
    FirstSettings,
    Open,
    /// Nothing more is read or produced.
    Closed,
}

/// The steps of a graceful shutdown (RFC 9113 §6.8).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Drain {
    No,
    /// The client is told to stop; requests that were already on their way are still accepted.
    Announced {
        at: Instant,
    },
    /// Streams above `last_stream` are ignored.
    Final {
        last_stream: u32,
    },
}

/// The protocol state of one connection. It does no I/O and reads no clock, so its driver must
/// call it in this order:
///
/// 1. Pass the bytes of each read to [`receive`](Self::receive), which adds the requests that they
///    complete to a batch.
/// 2. Call [`serve`](Self::serve) next, even if the batch is empty. Until then the batch's requests
///    count against this connection's buffers. The service answers each one through
///    [`respond`](Self::respond), or postpones it through [`defer`](Self::defer).
/// 3. Write what [`poll_output`](Self::poll_output) returns, and pass the number of bytes written
///    to [`consume_output`](Self::consume_output). Repeat until it returns nothing or the socket is
///    full, since a large body is framed piece by piece.
/// 4. Call [`report_buffered`](Self::report_buffered). Then close the socket if the connection
///    [`is_finished`](Self::is_finished) and all output is written, and read no more while it
///    [`is_backlogged`](Self::is_backlogged).
/// 5. If it [`is_waiting`](Self::is_waiting), call [`admit_waiting`](Self::admit_waiting) in place
///    of step 1, now and again soon, since other connections free room too.
///
/// At any time but between steps 1 and 2, the driver may call [`complete`](Self::complete) with the
/// answer to a deferred request, or [`begin_drain`](Self::begin_drain). It must also call
/// [`handle_timeouts`](Self::handle_timeouts) regularly. Each of these can produce output, so steps
/// 3 and 4 follow.
///
/// Once the socket is gone, the driver calls [`disconnect`](Self::disconnect). It keeps the
/// connection until [`tickets`](Self::tickets) is zero, because the answers to deferred requests
/// still come back to it.
pub(crate) struct Connection {
    limits: Arc<Limits>,
    stats: Arc<Stats>,
    phase: Phase,
    drain: Drain,
    /// The time of the call in progress.
    now: Instant,
    opened_at: Instant,

    /// The start of a frame whose end has not arrived.
    partial_frame: Vec<u8>,
    /// A header block that waits for CONTINUATION.
    partial_block: Option<receive::PartialBlock>,
    /// When the last whole frame arrived, or the first byte after it.
    last_frame_at: Instant,
    decoder: hpack::Decoder,
    /// Received since the connection's last WINDOW_UPDATE.
    window_used: u32,
    initial_window: usize,
    /// The client has shut down its side of the connection.
    has_input_ended: bool,

    streams: Streams,
    highest_stream: u32,
    /// When a check of the deadlines last found work, and the highest stream then.
    last_busy: (Instant, u32),
    /// Streams that we reset; frames already on their way to them are ignored (RFC 9113 §5.1).
    recently_reset: VecDeque<u32>,
    /// A stream was reset since the last batch was served, perhaps one in the current batch.
    saw_reset: bool,
    /// How many streams are [`Outbound::Deferred`].
    tickets: usize,
    /// The deferred streams that are about to be served again.
    resumed: Vec<(u32, crate::Resumption)>,
    /// How many streams are [`Outbound::Sending`].
    downloads: usize,

    output: Vec<u8>,
    /// How much of `output` the transport has taken.
    written_bytes: usize,
    encoder: hpack::Encoder,
    send_window: i64,
    initial_send_window: i64,
    download_progress: Progress,
    no_room_problem: &'static str,
    /// A stream may be waiting for room.
    is_waiting: bool,
    /// Of the long bodies that arrive, and of the requests that get room.
    room_progress: Progress,
    room_watch: RoomWatch,

    /// Held for requests, header blocks and downloads.
    held_bytes: usize,
    /// This connection's part of `Stats::buffered_bytes`.
    reported_bytes: usize,
}

impl Connection {
    pub fn new(limits: Arc<Limits>, stats: Arc<Stats>, now: Instant) -> Self {
        Self {
            initial_window: waiting::initial_window(&limits),
            has_input_ended: false,
            room_watch: RoomWatch::new(&stats, now),
            limits,
            stats,
            phase: Phase::Preface,
            drain: Drain::No,
            now,
            opened_at: now,
            partial_frame: Vec::new(),
            partial_block: None,
            last_frame_at: now,
            decoder: hpack::Decoder::default(),
            window_used: 0,
            streams: Streams::default(),
            highest_stream: 0,
            last_busy: (now, 0),
            recently_reset: VecDeque::new(),
            saw_reset: false,
            tickets: 0,
            resumed: Vec::new(),
            downloads: 0,
            output: Vec::new(),
            written_bytes: 0,
            encoder: hpack::Encoder::default(),
            send_window: frame::DEFAULT_WINDOW.into(),
            initial_send_window: frame::DEFAULT_WINDOW.into(),
            download_progress: Progress::new(now),
            no_room_problem: "",
            is_waiting: false,
            room_progress: Progress::new(now),
            held_bytes: 0,
            reported_bytes: 0,
        }
    }

    /// Hands the requests that [`receive`](Self::receive) completed to `service`. Tickets lead
    /// back to `slot` of `worker`.
    pub fn serve<S: Service>(
        &mut self,
        requests: &mut Requests,
        service: &mut S,
        worker: &Worker,
        slot: usize,
    ) {
        self.no_room_problem = S::NO_ROOM_PROBLEM;
        let batch_bytes: usize = requests
            .ready
            .iter()
            .map(|message| message.held_bytes)
            .sum();
        self.held_bytes -= batch_bytes;
        if std::mem::take(&mut self.saw_reset) {
            requests
                .ready
                .retain(|message| self.streams.find(message.stream).is_some());
        }
        if !requests.is_empty() {
            let mut replies = Replies {
                connection: self,
                worker,
                slot,
            };
            service.serve(requests, &mut replies);
            for request in requests.iter().filter(|request| !request.is_handled()) {
                replies.send(&request, 500, &[], &[]);
            }
            self.keep_unanswered(requests);
        }
        requests.clear();
        self.debug_assert_invariants();
    }

    /// Moves the requests that may be served again from their batch to their streams.
    fn keep_unanswered(&mut self, requests: &mut Requests) {
        let unanswered = requests
            .ready
            .extract_if(.., |message| message.handling.get() != Handling::Answered);
        for message in unanswered {
            let Some(index) = self.streams.find(message.stream) else {
                unreachable!("a stream outlives its batch unless it is answered");
            };
            match message.handling.get() {
                Handling::NeedsRoom { answer_bytes } => {
                    self.wait_for_room(index, message, answer_bytes)
                }
                _ => self.streams[index].outbound = Outbound::Deferred(message),
            }
        }
    }

    /// Compares the running counts with the streams that they count. They agree whenever no
    /// request waits between [`receive`](Self::receive) and [`serve`](Self::serve).
    fn debug_assert_invariants(&self) {
        if !cfg!(debug_assertions) {
            return;
        }
        let partial_block = self.partial_block.as_ref();
        let mut held_bytes = partial_block.map_or(0, |block| block.fragments.len());
        let mut tickets = 0;
        let mut downloads = 0;
        for stream in self.streams.iter() {
            if let Inbound::Open(upload) = &stream.inbound {
                debug_assert!(self.is_waiting || upload.waiting_since.is_none());
                held_bytes += upload
                    .message
                    .as_ref()
                    .map_or(0, |message| message.held_bytes);
            }
            match &stream.outbound {
                Outbound::Deferred(message) => {
                    held_bytes += message.held_bytes;
                    tickets += 1;
                }
                Outbound::Waiting(waiting) => {
                    debug_assert!(self.is_waiting);
                    held_bytes += waiting.message.held_bytes;
                }
                Outbound::Sending(download) => {
                    held_bytes += download.body.len();
                    downloads += 1;
                }
                Outbound::Unanswered | Outbound::Closed => debug_assert!(
                    matches!(stream.inbound, Inbound::Open(_)),
                    "a complete request is served, and a closed stream is removed"
                ),
            }
            debug_assert!(stream.is_reset || stream.send_window <= U31_MAX.into());
        }
        debug_assert_eq!(self.held_bytes, held_bytes);
        debug_assert_eq!(self.tickets, tickets);
        debug_assert_eq!(self.downloads, downloads);
        debug_assert!(self.streams.len() <= self.limits.streams);
        debug_assert!(self.window_used < CONNECTION_WINDOW / 2);
        debug_assert!(self.send_window >= 0);
        debug_assert!(self.phase == Phase::Closed || self.send_window <= U31_MAX.into());
    }

    /// Deferred requests that are not yet completed.
    pub fn tickets(&self) -> usize {
        self.tickets
    }

    /// Sends RST_STREAM and forgets the stream.
    fn reset(&mut self, id: u32, reason: Reason) {
        frame::write(
            &mut self.output,
            kind::RST_STREAM,
            0,
            id,
            &(reason as u32).to_be_bytes(),
        );
        if self.recently_reset.len() >= self.limits.streams.max(RESETS_REMEMBERED_MIN) {
            self.recently_reset.pop_front();
        }
        self.recently_reset.push_back(id);
        if let Some(index) = self.streams.find(id) {
            self.release_stream(index);
        }
    }

    /// Frees what a stream holds, after a reset by either side.
    fn release_stream(&mut self, index: usize) {
        self.saw_reset = true;
        let stream = &mut self.streams[index];
        if let Inbound::Open(upload) = std::mem::replace(&mut stream.inbound, Inbound::Closed) {
            self.held_bytes -= upload.message.map_or(0, |message| message.held_bytes);
        }
        match &stream.outbound {
            Outbound::Deferred(message) => {
                message.cancel();
                stream.is_reset = true;
                return;
            }
            Outbound::Waiting(waiting) => self.held_bytes -= waiting.message.held_bytes,
            Outbound::Sending(download) => {
                self.held_bytes -= download.body.len();
                self.downloads -= 1;
            }
            Outbound::Unanswered | Outbound::Closed => {}
        }
        self.streams.remove(index);
    }
}
