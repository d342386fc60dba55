//! How other threads reach a worker: lock-free queues and one eventfd.

use std::cell::Cell;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{fmt, ptr};

use crossbeam_queue::SegQueue;

use crate::Response;

thread_local! {
    /// The mailbox of the worker that runs on this thread; only ever compared.
    static OWN_MAILBOX: Cell<*const Mailbox> = const { Cell::new(ptr::null()) };
}

pub(crate) struct Completion {
    pub slot: usize,
    pub stream: u32,
    pub response: Response,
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

/// The duty to answer a deferred request. Dropping it answers 500.
#[derive(Debug)]
pub struct Ticket {
    worker: Option<Worker>,
    slot: usize,
    stream: u32,
}

impl Ticket {
    pub(crate) fn new(worker: Worker, slot: usize, stream: u32) -> Self {
        Self {
            worker: Some(worker),
            slot,
            stream,
        }
    }

    /// A ticket for a request that already has its answer.
    pub(crate) fn void() -> Self {
        Self {
            worker: None,
            slot: 0,
            stream: 0,
        }
    }

    /// Answers, from any thread. Harmless if the client has gone.
    pub fn complete(mut self, response: Response) {
        self.post(response);
    }

    fn post(&mut self, response: Response) {
        if let Some(Worker { mailbox }) = self.worker.take() {
            let slot = self.slot;
            let stream = self.stream;
            mailbox.completions.push(Completion {
                slot,
                stream,
                response,
            });
            mailbox.notify();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.post(Response::internal_error());
    }
}
