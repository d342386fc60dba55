//! How other threads reach a worker: lock-free queues and one eventfd.

use std::cell::Cell;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{fmt, ptr};

use crossbeam_queue::SegQueue;

use crate::request::Message;
use crate::{Header, Response, Resumption, hpack};

thread_local! {
    /// The mailbox of the worker that runs on this thread; only ever compared.
    static OWN_MAILBOX: Cell<*const Mailbox> = const { Cell::new(ptr::null()) };
}

pub(crate) struct Completion {
    pub slot: usize,
    pub stream: u32,
    pub outcome: Outcome,
}

pub(crate) enum Outcome {
    Answer {
        status: u16,
        /// The headers as HPACK encodes them, which takes one allocation for all.
        fields: Vec<u8>,
        body: Vec<u8>,
    },
    NeedsRoom {
        answer_bytes: usize,
    },
    Resumed(Resumption),
}

#[derive(Default)]
pub(crate) struct Mailbox {
    index: usize,
    /// The eventfd that wakes the worker. It is absent where the engine runs without sockets.
    event_fd: Option<OwnedFd>,
    /// The worker has been signalled and has not yet looked, so another signal is needless.
    signalled: AtomicBool,
    wake_wanted: AtomicBool,
    /// At most one for each open stream, so bounded by `Limits::{connections, streams}`.
    pub completions: SegQueue<Completion>,
    /// Bounded by `Limits::connections`.
    pub accepted: SegQueue<TcpStream>,
    pub connections: AtomicUsize,
}

impl Mailbox {
    /// Marks the calling thread as this mailbox's worker.
    pub fn claim_thread(&self) {
        OWN_MAILBOX.set(self);
    }

    /// Makes the worker look at its mailbox. The worker itself needs no signal: it looks after
    /// every call into the service.
    pub fn notify(&self) {
        if !ptr::eq(OWN_MAILBOX.get(), self) && !self.signalled.swap(true, Ordering::AcqRel) {
            self.signal();
        }
    }

    pub fn signal(&self) {
        if let Some(event_fd) = &self.event_fd {
            // Fails only if the counter is full, and then the worker is woken anyway.
            let _ = rustix::io::write(event_fd, &1u64.to_ne_bytes());
        }
    }

    /// Must precede looking at the queues, so that whatever comes later signals again.
    pub fn rearm(&self) {
        self.signalled.swap(false, Ordering::AcqRel);
    }

    pub fn take_wake(&self) -> bool {
        self.wake_wanted.swap(false, Ordering::AcqRel)
    }

    pub fn has_work(&self) -> bool {
        self.wake_wanted.load(Ordering::Relaxed) || !self.completions.is_empty()
    }
}

/// A handle on one worker, for any thread.
#[derive(Clone)]
pub struct Worker {
    pub(crate) mailbox: Arc<Mailbox>,
}

impl Worker {
    pub(crate) fn new(index: usize, event_fd: Option<OwnedFd>) -> Self {
        Self {
            mailbox: Arc::new(Mailbox {
                index,
                event_fd,
                ..Mailbox::default()
            }),
        }
    }

    /// From 0 to one less than the number of workers.
    pub fn index(&self) -> usize {
        self.mailbox.index
    }

    /// Has [`Service::woken`](crate::Service::woken) called soon. Several wakes may share one call.
    pub fn wake(&self) {
        if !self.mailbox.wake_wanted.swap(true, Ordering::AcqRel) {
            self.mailbox.notify();
        }
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Worker").field(&self.index()).finish()
    }
}

/// Says whether a client has reset its request or gone. The default one never does.
#[derive(Clone, Debug, Default)]
pub struct Cancellation(Option<Arc<AtomicBool>>);

impl Cancellation {
    pub(crate) fn new() -> Self {
        Self(Some(Arc::default()))
    }

    pub(crate) fn cancel(&self) {
        if let Some(flag) = &self.0 {
            flag.store(true, Ordering::Relaxed);
        }
    }

    pub fn is_cancelled(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|flag| flag.load(Ordering::Relaxed))
    }
}

/// The duty to answer a deferred request. Dropping it answers 500.
#[derive(Debug)]
pub struct Ticket {
    worker: Option<Worker>,
    slot: usize,
    stream: u32,
    answer_bytes_max: usize,
    cancellation: Cancellation,
}

impl Ticket {
    pub(crate) fn new(
        worker: Worker,
        slot: usize,
        message: &Message,
        answer_bytes_max: usize,
    ) -> Self {
        let cancellation = match message.body.is_empty() {
            true => message.cancellation.get_or_init(Cancellation::new).clone(),
            false => Cancellation::default(),
        };
        Self {
            worker: Some(worker),
            slot,
            stream: message.stream,
            answer_bytes_max,
            cancellation,
        }
    }

    /// A ticket for a request that already has its answer.
    pub(crate) fn void() -> Self {
        Self {
            worker: None,
            slot: 0,
            stream: 0,
            answer_bytes_max: usize::MAX,
            cancellation: Cancellation::default(),
        }
    }

    /// The longest body that the buffers have room for. A service that would change something and
    /// answer with more should change nothing, and [`wait_for_room`](Self::wait_for_room). A GET
    /// has no such bound, since it can be served again.
    pub fn answer_bytes_max(&self) -> usize {
        self.answer_bytes_max
    }

    /// Only a request without a body, such as a search, is ever cancelled.
    pub fn cancellation(&self) -> Cancellation {
        self.cancellation.clone()
    }

    /// Answers, from any thread. Harmless if the client has gone.
    pub fn complete(self, response: Response) {
        let headers = response.headers.iter();
        let headers = headers.map(|(name, value)| Header::new(name, value.as_bytes()));
        self.send(response.status, &Vec::from_iter(headers), response.body);
    }

    /// Like [`complete`](Self::complete), with headers that are borrowed.
    pub fn send(mut self, status: u16, headers: &[Header<'_>], body: Vec<u8>) {
        const USUAL_FIELDS_BYTES: usize = 96;
        let mut fields = Vec::with_capacity(USUAL_FIELDS_BYTES);
        for &header in headers {
            hpack::unindexed(header, &mut fields);
        }
        self.post(Outcome::Answer {
            status,
            fields,
            body,
        });
    }

    /// Has the request served again once room for `answer_bytes` is set aside. If none comes, it is
    /// served as [refused](crate::Refusal::BuffersFull).
    pub fn wait_for_room(mut self, answer_bytes: usize) {
        self.post(Outcome::NeedsRoom { answer_bytes });
    }

    /// Has the request served again, from any thread, as one that has this
    /// [resumption](crate::Request::resumption). Those of one connection come as one batch.
    pub fn resume(mut self, resumption: Resumption) {
        self.post(Outcome::Resumed(resumption));
    }

    fn post(&mut self, outcome: Outcome) {
        if let Some(Worker { mailbox }) = self.worker.take() {
            mailbox.completions.push(Completion {
                slot: self.slot,
                stream: self.stream,
                outcome,
            });
            mailbox.notify();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.post(Outcome::Answer {
            status: 500,
            fields: Vec::new(),
            body: Vec::new(),
        });
    }
}
