//! The client's connections.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Ping, PingPong};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::connect::{Origin, connect};
use super::{ClientConfig, ClientError, Connections};

/// Beyond this many origins, the least recently used connection is closed once it is idle.
const ORIGINS_MAX: usize = 256;
/// A connection unused for longer is not trusted: a firewall may have forgotten it.
const IDLE_MAX: Duration = Duration::from_secs(120);
/// How long a connection may take to say GOAWAY. With a peer that does not read, it never could.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long closing the client waits for that.
const CLOSE_WAIT: Duration = Duration::from_millis(200);

/// One connection, shared by the pool and the requests on it. It closes when this is dropped.
pub(super) struct Channel {
    pub sender: SendRequest<Bytes>,
    answers: AtomicU64,
    is_retired: AtomicBool,
    _in_use: oneshot::Sender<()>,
}

impl Channel {
    /// Drives `connection` in a task. Its errors reach the requests that they affect.
    pub fn spawn(
        pool: &Pool,
        sender: SendRequest<Bytes>,
        pings: Option<PingPong>,
        connection: impl Future + Send + 'static,
    ) -> Self {
        let (_in_use, dropped) = oneshot::channel();
        let overdue = async {
            let _ = dropped.await;
            sleep(CLOSE_TIMEOUT).await;
        };
        let pings = pings.zip(pool.connections.ping_interval);
        let patience = pool.config.connect_timeout;
        let open = pool.open.subscribe();
        tokio::spawn(async move {
            tokio::select! {
                _ = connection => {}
                () = overdue => {}
                Some(()) = until_silent(pings, patience) => {}
            }
            drop(open);
        });
        Self {
            sender,
            answers: AtomicU64::new(0),
            is_retired: AtomicBool::new(false),
            _in_use,
        }
    }

    pub fn answers(&self) -> u64 {
        self.answers.load(Relaxed)
    }

    pub fn count_answer(&self) {
        self.answers.fetch_add(1, Relaxed);
    }

    /// Makes later requests use a new connection.
    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }
}

/// Ends when a PING gets no answer. `None` if none can be sent.
async fn until_silent(pings: Option<(PingPong, Duration)>, patience: Duration) -> Option<()> {
    let (mut pings, interval) = pings?;
    loop {
        sleep(interval).await;
        match timeout(patience, pings.ping(Ping::opaque())).await {
            Ok(pong) => pong.ok()?,
            Err(_) => return Some(()),
        };
    }
}

/// The outcome of the last connect, and when it came. The lock is held while connecting.
pub(super) type Slot = tokio::sync::Mutex<Option<(Instant, Result<Arc<Channel>, ClientError>)>>;

struct Entry {
    /// The last request has taken the first.
    slots: VecDeque<Arc<Slot>>,
    used_at: Instant,
}

pub(super) struct Pool {
    pub config: ClientConfig,
    connections: Connections,
    entries: Mutex<AHashMap<Origin, Entry>>,
    /// Each connection's task holds a receiver.
    open: watch::Sender<()>,
}

impl Pool {
    pub fn new(config: ClientConfig, connections: Connections) -> Self {
        Self {
            config,
            connections,
            entries: Mutex::default(),
            open: watch::Sender::new(()),
        }
    }

    pub async fn close(&self) {
        self.entries().clear();
        let _ = timeout(CLOSE_WAIT, self.open.closed()).await;
    }

    /// The connection whose turn it is, or its slot if it cannot be had without waiting.
    pub fn open_channel(&self, origin: &Origin) -> Result<Arc<Channel>, Arc<Slot>> {
        let slot = self.slot(origin, Instant::now());
        let channel = slot.try_lock().ok().and_then(|last| {
            let channel = last.as_ref()?.1.as_ref().ok()?;
            (!channel.is_retired.load(Relaxed)).then(|| channel.clone())
        });
        channel.ok_or(slot)
    }

    pub async fn channel(&self, origin: &Origin, slot: &Slot) -> Result<Arc<Channel>, ClientError> {
        let asked_at = Instant::now();
        let mut last = slot.lock().await;
        match &*last {
            Some((_, Ok(channel))) if !channel.is_retired.load(Relaxed) => {
                return Ok(channel.clone());
            }
            // All who waited for one connect share its failure.
            Some((failed_at, Err(error))) if *failed_at > asked_at => return Err(error.clone()),
            _ => {}
        }
        let outcome = connect(origin, self).await.map(Arc::new);
        *last = Some((Instant::now(), outcome.clone()));
        outcome
    }

    fn entries(&self) -> MutexGuard<'_, AHashMap<Origin, Entry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn slot(&self, origin: &Origin, now: Instant) -> Arc<Slot> {
        let mut entries = self.entries();
        let is_fresh = |entry: &Entry| now.duration_since(entry.used_at) < IDLE_MAX;
        if let Some(entry) = entries.get_mut(origin).filter(|entry| is_fresh(entry)) {
            entry.used_at = now;
            entry.slots.rotate_left(1);
            return entry.slots[0].clone();
        }
        entries.retain(|_, entry| is_fresh(entry));
        if entries.len() >= ORIGINS_MAX {
            let oldest = entries.values().map(|entry| entry.used_at).min();
            entries.retain(|_, entry| Some(entry.used_at) != oldest);
        }
        let count = self.connections.per_origin.max(1);
        let slots: VecDeque<Arc<Slot>> = (0..count).map(|_| Arc::default()).collect();
        let first = slots[0].clone();
        entries.insert(
            origin.clone(),
            Entry {
                slots,
                used_at: now,
            },
        );
        first
    }
}
