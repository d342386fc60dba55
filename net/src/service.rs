//! What an application implements, and how it answers.

use std::borrow::Cow;
use std::time::Instant;

use crate::engine::{Connection, Fields};
use crate::request::Handling;
use crate::{Request, Requests, Ticket, Worker};

/// The application. Each worker has its own, so it need not be `Send`.
///
/// A panic that leaves any method aborts the process.
pub trait Service: 'static {
    /// The problem (RFC 9457) of the 503 that stands in when even the service's refusal does not fit.
    const NO_ROOM_PROBLEM: &'static str =
        r#"{"status":503,"detail":"too many answers are waiting to be sent"}"#;

    /// Handles all complete requests of one read of one connection. Each must be answered or
    /// deferred, in any order; one left over gets a 500.
    ///
    /// A GET whose answer does not fit into the buffers comes again once there is room. The answer
    /// to any other method is always sent; see [`Ticket::answer_bytes_max`].
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>);

    /// Runs after [`Worker::wake`], once the connections that were ready in this turn have been
    /// served. Tickets of this worker that are completed here are written in the same turn.
    fn woken(&mut self) {}

    /// While this holds, a connection whose last batch had a request that [may wait](Self::may_wait)
    /// is served only about twice a second. It is asked again after every turn.
    fn holds_back_writers(&self, _now: Instant) -> bool {
        false
    }

    fn may_wait(request: &Request<'_>) -> bool {
        request.method() != "GET"
    }
}

/// A response header. Its name must be lower case.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    pub name: &'a str,
    pub value: &'a [u8],
    /// The value repeats across answers, so it is worth a place in the HPACK table.
    pub stable: bool,
}

impl<'a> Header<'a> {
    pub const fn new(name: &'a str, value: &'a [u8]) -> Self {
        Self {
            name,
            value,
            stable: false,
        }
    }

    pub const fn stable(name: &'a str, value: &'a [u8]) -> Self {
        Self {
            name,
            value,
            stable: true,
        }
    }
}

/// The answer to a deferred request. `content-length` is added to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
}

/// Takes the answers to one batch of [`Requests`]. A second answer to a request is ignored.
pub struct Replies<'a> {
    pub(crate) connection: &'a mut Connection,
    pub(crate) worker: &'a Worker,
    pub(crate) slot: usize,
}

impl Replies<'_> {
    /// Answers now. Adds `content-length` except to 204 and 304, and drops the body for HEAD.
    pub fn send(
        &mut self,
        request: &Request<'_>,
        status: u16,
        headers: &[Header<'_>],
        body: &[u8],
    ) {
        if !request.is_handled() {
            let message = request.message;
            let handling = self.connection.respond(
                message,
                status,
                Fields::Plain(headers),
                Cow::Borrowed(body),
            );
            message.handling.set(handling);
        }
    }

    /// Answers later. The request's size stays counted as buffered until then.
    pub fn defer(&mut self, request: &Request<'_>) -> Ticket {
        if request.is_handled() {
            return Ticket::void();
        }
        let message = request.message;
        message.handling.set(Handling::Deferred);
        let answer_bytes_max = self.connection.defer(message);
        Ticket::new(self.worker.clone(), self.slot, message, answer_bytes_max)
    }
}
