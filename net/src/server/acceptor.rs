//! The thread that accepts connections and hands each to the worker that has the fewest.

use std::io::{self, ErrorKind};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use super::throttle::Throttle;
use super::{Shared, spawn_vital};
use crate::Worker;

/// The kernel caps it at `net.core.somaxconn`.
const BACKLOG: i32 = 4096;
/// The pause after a failure such as having no descriptor left.
const RETRY_AFTER: Duration = Duration::from_millis(50);

/// Dropping it closes the listener.
pub(super) struct Acceptor {
    stop: OwnedFd,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    pub fn start(
        listener: TcpListener,
        shared: Arc<Shared>,
        workers: Vec<Worker>,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        rustix::net::listen(&listener, BACKLOG)?;
        let stop = eventfd(0, EventfdFlags::CLOEXEC)?;
        let stopped = stop.try_clone()?;
        let dispatcher = Dispatcher {
            listener,
            shared,
            workers,
            warnings: Throttle::default(),
        };
        let thread = spawn_vital("acceptor".into(), move || dispatcher.run(&stopped))?;
        Ok(Self {
            stop,
            thread: Some(thread),
        })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        if rustix::io::write(&self.stop, &1u64.to_ne_bytes()).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

struct Dispatcher {
    listener: TcpListener,
    shared: Arc<Shared>,
    workers: Vec<Worker>,
    warnings: Throttle,
}

impl Dispatcher {
    fn run(&self, stop: &OwnedFd) {
        loop {
            let mut ready = [
                PollFd::new(stop, PollFlags::IN),
                PollFd::new(&self.listener, PollFlags::IN),
            ];
            if poll(&mut ready, None).is_err() {
                thread::sleep(RETRY_AFTER);
            }
            let is_stopping = !ready[0].revents().is_empty();
            // Also when stopping: these clients are connected already and may have sent requests.
            self.accept_backlog();
            if is_stopping {
                return;
            }
        }
    }

    fn accept_backlog(&self) {
        for _ in 0..BACKLOG {
            match self.listener.accept() {
                Ok((stream, _)) => self.assign(stream),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.warnings
                        .warn(format_args!("cannot accept a connection: {error}"));
                    return thread::sleep(RETRY_AFTER);
                }
            }
        }
    }

    fn assign(&self, stream: TcpStream) {
        let limit = self.shared.limits.connections;
        if self.shared.stats.connections() >= limit {
            self.shared.turned_away.fetch_add(1, Relaxed);
            return self.warnings.warn(format_args!(
                "closing new connections: the limit of {limit} is reached"
            ));
        }
        let mailboxes = self.workers.iter().map(|worker| &worker.mailbox);
        if let Some(mailbox) = mailboxes.min_by_key(|mailbox| mailbox.connections.load(Relaxed)) {
            self.shared.stats.connections.fetch_add(1, Relaxed);
            mailbox.connections.fetch_add(1, Relaxed);
            mailbox.accepted.push(stream);
            mailbox.notify();
        }
    }
}
