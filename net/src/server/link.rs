//! One client's socket, TLS session and engine, joined.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::net::Shutdown;

use super::Shared;
use super::http1::Handover;
use super::socket::{Reader, Socket, Writer};
use super::tls_session::TlsSession;
use crate::engine::{Connection, HTTP1_METHODS};
use crate::{Peer, Requests};

/// The most that is encrypted at once, or left with the runtime to write.
const PIECE_BYTES: usize = 64 * 1024;
/// How long we read on after the client has all our output and has fallen silent. Input to a closed
/// socket would reset the connection, and the client could lose the end of our output.
pub(super) const LINGER: Duration = Duration::from_millis(500);

enum State {
    /// Output is sent as it appears.
    Flowing(Writer),
    /// The kernel's buffer is full, and a task waits to write one piece.
    Blocked {
        since: Instant,
    },
    /// All is sent, and the client has been told so.
    Lingering {
        since: Instant,
        /// When output was last in flight, or input arrived.
        active_at: Instant,
    },
    Closed,
}

/// Which version of HTTP the client speaks, with the plaintext that the engine has not been given.
enum Version {
    /// Too little has arrived to tell. Only a server that also takes HTTP/1.1 begins here.
    Unknown(Vec<u8>),
    Http1(Vec<u8>),
    Http2,
}

impl Version {
    /// Passes `plaintext` on to `to_engine` once it is known to be no HTTP/1.1.
    #[inline]
    fn receive(&mut self, plaintext: &[u8], mut to_engine: impl FnMut(&[u8])) {
        let opening = match self {
            Self::Http2 => return to_engine(plaintext),
            Self::Http1(opening) => return opening.extend_from_slice(plaintext),
            Self::Unknown(opening) => opening,
        };
        opening.extend_from_slice(plaintext);
        if HTTP1_METHODS
            .iter()
            .any(|method| opening.starts_with(method))
        {
            *self = Self::Http1(std::mem::take(opening));
        } else if !HTTP1_METHODS
            .iter()
            .any(|method| method.starts_with(opening))
        {
            to_engine(opening);
            *self = Self::Http2;
        }
    }
}

/// Bytes that the kernel would not take yet. [`Link::unblock`] must follow their write.
pub(super) struct Overflow {
    pub writer: Writer,
    pub bytes: Vec<u8>,
}

pub(super) struct Link {
    pub connection: Connection,
    pub peer: Arc<Peer>,
    tls: Option<TlsSession>,
    socket: Option<Socket>,
    state: State,
    version: Version,
}

impl Link {
    pub fn new(
        connection: Connection,
        tls: Option<TlsSession>,
        socket: Socket,
        writer: Writer,
        takes_http1: bool,
    ) -> Self {
        Self {
            connection,
            peer: Arc::new(Peer::new(socket.peer_address(), None)),
            tls,
            socket: Some(socket),
            state: State::Flowing(writer),
            version: match takes_http1 {
                true => Version::Unknown(Vec::new()),
                false => Version::Http2,
            },
        }
    }

    pub fn receive(
        &mut self,
        bytes: &[u8],
        requests: &mut Requests,
        shared: &Shared,
        now: Instant,
    ) {
        match &mut self.state {
            State::Lingering { active_at, .. } => return *active_at = now,
            State::Closed => return,
            State::Flowing(_) | State::Blocked { .. } => {}
        }
        let connection = &mut self.connection;
        let version = &mut self.version;
        let peer = &self.peer;
        let mut deliver = |plaintext: &[u8]| {
            if shared.http1.is_none() && connection.would_refuse_as_http1(plaintext) {
                shared.http1_warnings.warn(format_args!(
                    "{peer} speaks HTTP/1.1 and gets 505: only HTTP/2 is served"
                ));
            }
            version.receive(plaintext, |input| connection.receive(input, requests, now));
        };
        let Some(tls) = &mut self.tls else {
            return deliver(bytes);
        };
        let was_handshaking = tls.is_handshaking();
        let outcome = tls.decrypt(bytes, deliver);
        if was_handshaking && !tls.is_handshaking() {
            self.peer = Arc::new(Peer::new(self.peer.address, Some(tls.inner())));
        }
        match outcome {
            Ok(true) => {}
            Ok(false) => connection.close(),
            Err(error) if tls.is_handshaking() => {
                let peer = &self.peer;
                shared.stats.failed_handshakes.fetch_add(1, Relaxed);
                shared.handshake_warnings.warn(format_args!(
                    "the TLS handshake with {peer} failed: {error}"
                ));
                connection.close();
            }
            Err(error) => {
                tracing::debug!("closing a TLS connection: {error}");
                connection.close();
            }
        }
    }

    /// Sends all that can be sent now. `records` is scratch space.
    pub fn flush(&mut self, records: &mut Vec<u8>, now: Instant) -> Option<Overflow> {
        let outcome = self.send_output(records, now);
        self.connection.report_buffered();
        match outcome {
            Ok(None) => None,
            Ok(Some(bytes)) => {
                match std::mem::replace(&mut self.state, State::Blocked { since: now }) {
                    State::Flowing(writer) => Some(Overflow { writer, bytes }),
                    _ => unreachable!("only a flowing link sends"),
                }
            }
            Err(_) => {
                self.disconnect();
                None
            }
        }
    }

    /// Returns the piece at which the kernel's buffer filled up, if it did.
    fn send_output(&mut self, records: &mut Vec<u8>, now: Instant) -> io::Result<Option<Vec<u8>>> {
        let (State::Flowing(_), Some(socket)) = (&self.state, &self.socket) else {
            return Ok(None);
        };
        loop {
            let is_finished = self.connection.is_finished();
            let output = self.connection.poll_output(now);
            let (wire, mut taken) = match &mut self.tls {
                None => (output, output.len()),
                Some(tls) => {
                    let piece = &output[..output.len().min(PIECE_BYTES)];
                    if is_finished && piece.is_empty() {
                        tls.close();
                    }
                    records.clear();
                    tls.encrypt(piece, records)?;
                    (records.as_slice(), piece.len())
                }
            };
            if wire.is_empty() {
                if is_finished {
                    socket.shut_down(Shutdown::Write);
                    self.connection.close();
                    self.state = State::Lingering {
                        since: now,
                        active_at: now,
                    };
                }
                return Ok(None);
            }
            let mut rest = &wire[socket.send_now(wire)?..];
            if self.tls.is_none() && rest.len() > PIECE_BYTES {
                taken -= rest.len() - PIECE_BYTES;
                rest = &rest[..PIECE_BYTES];
            }
            let overflow = (!rest.is_empty()).then(|| rest.to_vec());
            self.connection.consume_output(taken);
            if overflow.is_some() {
                return Ok(overflow);
            }
        }
    }

    pub fn speaks_http1(&self) -> bool {
        matches!(self.version, Version::Http1(_))
    }

    /// Gives up a connection that [speaks HTTP/1.1](Self::speaks_http1), unless it is closing.
    pub fn hand_over(&mut self, reader: Reader) -> Option<Handover> {
        let state = std::mem::replace(&mut self.state, State::Closed);
        let (State::Flowing(writer), Version::Http1(opening)) = (state, &mut self.version) else {
            return None;
        };
        Some(Handover {
            stream: self.socket.take()?.into_std(reader, writer).ok()?,
            tls: self.tls.take().map(TlsSession::into_inner),
            opening: std::mem::take(opening),
            peer: self.peer.clone(),
        })
    }

    pub fn unblock(&mut self, writer: Writer) {
        if let State::Blocked { .. } = self.state {
            self.state = State::Flowing(writer);
        }
    }

    pub fn unread_bytes(&self) -> usize {
        self.socket.as_ref().map_or(0, Socket::unread_bytes)
    }

    /// Reading must wait for the client to take some output.
    pub fn is_backlogged(&self) -> bool {
        matches!(self.state, State::Blocked { .. }) && self.connection.is_backlogged()
    }

    /// More output may follow.
    pub fn is_sending(&self) -> bool {
        matches!(self.state, State::Flowing(_) | State::Blocked { .. })
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    pub fn handle_timeouts(&mut self, write_timeout: Duration, now: Instant) {
        match self.state {
            State::Blocked { since } if now.duration_since(since) >= write_timeout => {
                tracing::debug!("closing a connection whose client does not read");
                self.disconnect();
            }
            State::Lingering {
                since,
                ref mut active_at,
            } => {
                if self
                    .socket
                    .as_ref()
                    .is_some_and(Socket::has_output_in_flight)
                {
                    *active_at = now;
                }
                if now.duration_since(*active_at) >= LINGER
                    || now.duration_since(since) >= write_timeout.max(LINGER)
                {
                    self.disconnect();
                }
            }
            _ => self.connection.handle_timeouts(now),
        }
    }

    /// Closes at once. The tasks that wait on the socket see it end.
    pub fn disconnect(&mut self) {
        if let Some(socket) = self.socket.take() {
            socket.shut_down(Shutdown::Both);
        }
        self.state = State::Closed;
        self.tls = None;
        self.connection.disconnect();
    }
}
