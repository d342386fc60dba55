//! Copies the messages that name a subscriber to the operators who trace that subscriber.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use memchr::memmem;
use tokio::sync::mpsc;

use crate::base::contract::Cause;
use crate::base::data::Timestamp;
use crate::base::message::Problem;
use crate::base::message::uri::{decode_segment, encode_segment};

const TRACES_MAX: usize = 8;
/// A trace that is read more slowly than this allows loses events, and holds up nothing.
const QUEUED_EVENTS_MAX: usize = 1024;
/// Of a longer body only the size is told.
const BODY_BYTES_MAX: usize = 16 << 10;

#[derive(Clone)]
pub enum Message {
    Request {
        peer: String,
        user_agent: Option<String>,
        method: String,
        target: String,
    },
    Notification {
        target: String,
    },
    Answer {
        status: u16,
    },
    NoAnswer {
        reason: String,
    },
}

#[derive(Clone)]
pub struct Event {
    pub time: Timestamp,
    /// An answer has that of its request or notification.
    pub id: u64,
    pub message: Message,
    pub body_bytes: usize,
    /// As it was sent, with any keys; empty if it is too long.
    pub body: Vec<u8>,
}

struct Follower {
    identities: Vec<String>,
    events: mpsc::Sender<Event>,
    lost: Arc<AtomicU64>,
}

#[derive(Default)]
pub struct Traces {
    is_on: AtomicBool,
    followers: Mutex<Vec<Arc<Follower>>>,
    last_id: AtomicU64,
}

/// One operator's trace, which ends when this is dropped.
pub struct Trace {
    traces: &'static Traces,
    pub events: mpsc::Receiver<Event>,
    lost: Arc<AtomicU64>,
}

/// A request or a notification that some trace follows.
pub struct Traced {
    id: u64,
    followers: Vec<Arc<Follower>>,
}

impl Traces {
    /// This is all that a message costs while nobody traces.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn start(&'static self, identities: &[String]) -> Result<Trace, Problem> {
        let mut followers = self.followers();
        if followers.len() == TRACES_MAX {
            let detail = format!("{TRACES_MAX} traces are running already");
            return Err(Problem::new(Cause::Unavailable, detail));
        }
        // A URI within a body has the escaped form.
        let forms = identities
            .iter()
            .flat_map(|identity| [identity.clone(), encode_segment(identity).into()]);
        let mut identities: Vec<_> = forms.collect();
        identities.dedup();
        let (sender, events) = mpsc::channel(QUEUED_EVENTS_MAX);
        let lost = Arc::<AtomicU64>::default();
        followers.push(Arc::new(Follower {
            identities,
            events: sender,
            lost: lost.clone(),
        }));
        self.is_on.store(true, Relaxed);
        Ok(Trace {
            traces: self,
            events,
            lost,
        })
    }

    /// Each trace ends once it has had the answers that it still waits for.
    pub fn end_all(&self) {
        self.followers().clear();
    }

    /// Records `message` for the traces whose subscriber is named in `target` or `body`.
    pub fn follow(
        &self,
        target: &str,
        body: &[u8],
        message: impl FnOnce() -> Message,
    ) -> Option<Box<Traced>> {
        if !self.is_on() {
            return None;
        }
        let target = decode_segment(target);
        let is_named =
            |identity: &String| names(target.as_bytes(), identity) || names(body, identity);
        let mut followers = self.followers().clone();
        followers.retain(|follower| follower.identities.iter().any(is_named));
        if followers.is_empty() {
            return None;
        }
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let traced = Box::new(Traced { id, followers });
        traced.record(message(), body);
        Some(traced)
    }

    fn followers(&self) -> MutexGuard<'_, Vec<Arc<Follower>>> {
        self.followers
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether `text` has the identity, and not merely a longer one that begins with it.
fn names(text: &[u8], identity: &str) -> bool {
    let mut next_bytes = memmem::find_iter(text, identity).map(|at| text.get(at + identity.len()));
    next_bytes.any(|next| !next.is_some_and(u8::is_ascii_alphanumeric))
}

impl Traced {
    pub fn record(&self, message: Message, body: &[u8]) {
        let event = Event {
            time: Timestamp::now(),
            id: self.id,
            message,
            body_bytes: body.len(),
            body: if body.len() <= BODY_BYTES_MAX {
                body.into()
            } else {
                Vec::new()
            },
        };
        for follower in &self.followers {
            if follower.events.try_send(event.clone()).is_err() {
                follower.lost.fetch_add(1, Relaxed);
            }
        }
    }
}

impl Trace {
    /// How many events found the queue full since this was last asked.
    pub fn take_lost(&self) -> u64 {
        self.lost.swap(0, Relaxed)
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        self.events.close();
        let mut followers = self.traces.followers();
        followers.retain(|follower| !follower.events.is_closed());
        self.traces.is_on.store(!followers.is_empty(), Relaxed);
    }
}
