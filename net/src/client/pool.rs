//! The client's connections, one for each origin.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use bytes::Bytes;
use h2::client::SendRequest;
use tokio::sync::oneshot;

use super::connect::{Origin, connect};
use super::{ClientConfig, ClientError};

/// Beyond this many origins, the least recently used connection is closed once it is idle.
const ORIGINS_MAX: usize = 256;
/// A connection unused for longer is not trusted: a firewall may have forgotten it.
const IDLE_MAX: Duration = Duration::from_secs(120);
/// How long a connection may take to say GOAWAY. With a peer that does not read, it never could.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// One connection, shared by the pool and the requests on it. It closes when this is dropped.
pub(super) struct Channel {
    pub sender: SendRequest<Bytes>,
    answers: AtomicU64,
    is_retired: AtomicBool,
    _in_use: oneshot::Sender<()>,
}

impl Channel {
    /// Drives `connection` in a task. Its errors reach the requests that they affect.
    pub fn spawn(sender: SendRequest<Bytes>, connection: impl Future + Send + 'static) -> Self {
        let (_in_use, dropped) = oneshot::channel();
        let overdue = async {
            let _ = dropped.await;
            tokio::time::sleep(CLOSE_TIMEOUT).await;
        };
        tokio::spawn(async {
            tokio::select! {
                _ = connection => {}
                () = overdue => {}
            }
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

/// The outcome of the last connect, and when it came. The lock is held while connecting.
type Slot = tokio::sync::Mutex<Option<(Instant, Result<Arc<Channel>, ClientError>)>>;

struct Entry {
    slot: Arc<Slot>,
    used_at: Instant,
}

pub(super) struct Pool {
    pub config: ClientConfig,
    entries: Mutex<AHashMap<Origin, Entry>>,
}

impl Pool {
    pub fn new(config: ClientConfig) -> Self {
        Self {
            config,
            entries: Mutex::default(),
        }
    }

    /// The connection, if it can be had without waiting.
    pub fn open_channel(&self, origin: &Origin) -> Option<Arc<Channel>> {
        let slot = self.slot(origin, Instant::now());
        let last = slot.try_lock().ok()?;
        let channel = last.as_ref()?.1.as_ref().ok()?;
        (!channel.is_retired.load(Relaxed)).then(|| channel.clone())
    }

    pub async fn channel(&self, origin: &Origin) -> Result<Arc<Channel>, ClientError> {
        let asked_at = Instant::now();
        let slot = self.slot(origin, asked_at);
        let mut last = slot.lock().await;
        match &*last {
            Some((_, Ok(channel))) if !channel.is_retired.load(Relaxed) => {
                return Ok(channel.clone());
            }
            // All who waited for one connect share its failure.
            Some((failed_at, Err(error))) if *failed_at > asked_at => return Err(error.clone()),
            _ => {}
        }
        let outcome = connect(origin, &self.config).await.map(Arc::new);
        *last = Some((Instant::now(), outcome.clone()));
        outcome
    }

    fn slot(&self, origin: &Origin, now: Instant) -> Arc<Slot> {
        let mut entries = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        let is_fresh = |entry: &Entry| now.duration_since(entry.used_at) < IDLE_MAX;
        if let Some(entry) = entries.get_mut(origin).filter(|entry| is_fresh(entry)) {
            entry.used_at = now;
            return entry.slot.clone();
        }
        entries.retain(|_, entry| is_fresh(entry));
        if entries.len() >= ORIGINS_MAX {
            let oldest = entries.values().map(|entry| entry.used_at).min();
            entries.retain(|_, entry| Some(entry.used_at) != oldest);
        }
        let slot = Arc::<Slot>::default();
        entries.insert(
            origin.clone(),
            Entry {
                slot: slot.clone(),
                used_at: now,
            },
        );
        slot
    }
}
