//! The network function that receives nudra's notifications.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use nudra_net::{Replies, Requests, Server, ServerConfig, Service};

/// With nothing arriving for this long, nothing more is expected.
const SILENCE_MAX: Duration = Duration::from_secs(10);

pub struct Arrival {
    /// The end of the callback's path.
    pub key: u64,
    pub time: SystemTime,
}

#[derive(Clone, Default)]
struct Inbox(Arc<Mutex<Vec<Arrival>>>);

impl Inbox {
    fn arrivals(&self) -> std::sync::MutexGuard<'_, Vec<Arrival>> {
        self.0.lock().expect("no holder panics")
    }
}

impl Service for Inbox {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        let time = SystemTime::now();
        let mut arrivals = self.arrivals();
        for request in requests.iter() {
            let key = str::from_utf8(request.path())
                .ok()
                .and_then(|path| path.strip_prefix('/')?.parse().ok());
            // One notification may report several changes.
            let changes = memchr::memmem::find_iter(request.body(), b"\"resourceId\"").count();
            arrivals.extend((0..changes.max(1)).filter_map(|_| Some(Arrival { key: key?, time })));
            replies.send(&request, 204, &[], &[]);
        }
    }
}

/// Runs on the client's core.
pub struct Consumer {
    /// The template of a callback URI.
    pub callback: String,
    inbox: Inbox,
    _server: Server,
}

impl Consumer {
    pub fn start() -> Result<Self> {
        let listener = super::listen_on_loopback()?;
        let callback = format!("http://{}/$key", listener.local_addr()?);
        let inbox = Inbox::default();
        let shared = inbox.clone();
        let config = ServerConfig {
            workers: 1,
            ..ServerConfig::default()
        };
        let server = Server::start(listener, config, move |_| shared.clone())?;
        Ok(Self {
            callback,
            inbox,
            _server: server,
        })
    }

    pub fn count(&self) -> usize {
        self.inbox.arrivals().len()
    }

    /// Takes what has come, once that is `expected` or no more comes.
    pub fn collect(&self, expected: usize) -> Vec<Arrival> {
        let mut count = self.count();
        let mut changed = Instant::now();
        while count < expected && changed.elapsed() < SILENCE_MAX {
            thread::sleep(Duration::from_millis(20));
            if std::mem::replace(&mut count, self.count()) != count {
                changed = Instant::now();
            }
        }
        std::mem::take(&mut self.inbox.arrivals())
    }
}
