//! The server's bounds, and the counts that are held against them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
/// What a connection may hold even when the server's total is used up.
pub(crate) const RESERVE_BYTES: usize = 64 * KIB;
/// How long a request waits for buffer room while no other request gets any.
const ROOM_WAIT_MAX: Duration = Duration::from_secs(10);
/// How often a request that waits looks whether other connections have freed room.
pub(crate) const ROOM_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// What clients may cost the server.
#[derive(Clone, Debug)]
pub struct Limits {
    /// One request body.
    pub body_bytes: usize,
    /// One `:path`, with its query.
    pub uri_bytes: usize,
    /// One decoded header list, counted as in RFC 9113 §6.5.2.
    pub header_list_bytes: usize,
    /// Open streams of one connection. A deferred request counts until it is completed.
    pub streams: usize,
    /// Open connections. A further one is closed at once, and one that has had no request for
    /// `body_timeout` is told to go, so that the newcomer's next attempt succeeds.
    pub connections: usize,
    /// Requests being received, deferred requests and unsent responses of one connection. A request
    /// that needs more waits.
    pub connection_buffer_bytes: usize,
    /// The same over all connections. Each connection may hold 64 KiB regardless, so that small
    /// requests are still served when others have taken the rest.
    pub total_buffer_bytes: usize,
    /// From accepting a connection to its first SETTINGS frame, the TLS handshake included.
    pub handshake_timeout: Duration,
    /// For finishing a frame or a header block, and for each further KiB of a request body.
    pub body_timeout: Duration,
    /// For the client to take more of what waits to be sent.
    pub write_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 16 * MIB,
            uri_bytes: 16 * KIB,
            header_list_bytes: 64 * KIB,
            streams: 1024,
            connections: 2048,
            connection_buffer_bytes: 64 * MIB,
            total_buffer_bytes: 256 * MIB,
            handshake_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            write_timeout: Duration::from_secs(30),
        }
    }
}

/// Live counts over all workers.
#[derive(Debug, Default)]
pub struct Stats {
    pub(crate) connections: AtomicUsize,
    pub(crate) buffered_bytes: AtomicUsize,
    /// How often a long body has been given room.
    pub(crate) room_grants: AtomicUsize,
    pub(crate) failed_handshakes: AtomicUsize,
}

impl Stats {
    /// Open connections, and closed ones whose deferred requests are not yet completed.
    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// What is held against [`Limits::total_buffer_bytes`].
    pub fn buffered_bytes(&self) -> usize {
        self.buffered_bytes.load(Relaxed)
    }

    /// TLS handshakes that either side has refused since the start.
    pub fn failed_handshakes(&self) -> usize {
        self.failed_handshakes.load(Relaxed)
    }
}

/// Tells a wait for room in a queue that moves from one behind clients that have stalled.
pub(crate) struct RoomWatch {
    grants: usize,
    granted_at: Instant,
}

impl RoomWatch {
    pub fn new(stats: &Stats, now: Instant) -> Self {
        Self {
            grants: stats.room_grants.load(Relaxed),
            granted_at: now,
        }
    }

    pub fn look(&mut self, stats: &Stats, now: Instant) {
        if stats.room_grants.load(Relaxed) != self.grants {
            *self = Self::new(stats, now);
        }
    }

    /// Whether to refuse a request whose connection has made no progress `since` then.
    pub fn is_overdue(&self, limits: &Limits, since: Instant, now: Instant) -> bool {
        now.duration_since(since.max(self.granted_at)) >= ROOM_WAIT_MAX
            || now.duration_since(since) >= limits.write_timeout.max(ROOM_WAIT_MAX)
    }
}
