//! One connection in memory on a fake clock, for tests and fuzzing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Connection;
use crate::{Limits, Requests, Service, Stats, Worker};

/// Stands in for a worker and a socket.
pub struct Harness<S> {
    pub service: S,
    connection: Connection,
    requests: Requests,
    worker: Worker,
    now: Instant,
}

impl<S: Service> Harness<S> {
    pub fn new(limits: Limits, make: impl FnOnce(Worker) -> S) -> Self {
        Self::sharing(Arc::default(), limits, make)
    }

    /// Connections that share `stats` share the total buffer limit.
    pub fn sharing(stats: Arc<Stats>, limits: Limits, make: impl FnOnce(Worker) -> S) -> Self {
        let worker = Worker::new(0, None);
        let now = Instant::now();
        Self {
            service: make(worker.clone()),
            connection: Connection::new(Arc::new(limits), stats, now),
            requests: Requests::new(false),
            worker,
            now,
        }
    }

    /// Delivers `bytes` as one read.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.connection.receive(bytes, &mut self.requests, self.now);
        self.serve();
        self.admit_waiting();
    }

    fn serve(&mut self) {
        self.connection
            .serve(&mut self.requests, &mut self.service, &self.worker, 0);
        self.connection.report_buffered();
    }

    fn admit_waiting(&mut self) -> bool {
        let has_moved = self.connection.is_waiting()
            && self.connection.admit_waiting(&mut self.requests, self.now);
        if has_moved {
            self.serve();
        }
        has_moved
    }

    /// Ends the turn as a worker does, and appends all that the server can send to `output`.
    pub fn read_output(&mut self, output: &mut Vec<u8>) {
        if self.worker.mailbox.take_wake() {
            self.service.woken();
        }
        while let Some(completion) = self.worker.mailbox.completions.pop() {
            self.connection.complete(
                completion.stream,
                completion.outcome,
                &mut self.requests,
                self.now,
            );
        }
        while let bytes @ [_, ..] = self.connection.poll_output(self.now) {
            output.extend_from_slice(bytes);
            let len = bytes.len();
            self.connection.consume_output(len);
        }
        self.connection.report_buffered();
        if self.admit_waiting() {
            self.read_output(output);
        }
    }

    /// Moves the clock on and enforces the deadlines.
    pub fn advance(&mut self, time: Duration) {
        self.now += time;
        self.connection.handle_timeouts(self.now);
    }

    pub fn begin_drain(&mut self) {
        self.connection.begin_drain(self.now);
    }

    /// A worker would close the socket once the output is sent.
    pub fn is_finished(&self) -> bool {
        self.connection.is_finished()
    }

    /// A worker would stop reading until output is taken.
    pub fn is_backlogged(&self) -> bool {
        self.connection.is_backlogged()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.connection.buffered_bytes()
    }
}
