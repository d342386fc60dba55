//! What a worker does.
//!
//! Each connection has a task that reads once, serves the requests in that read and writes their
//! answers. After the connections that were ready together, one task ends the turn: it takes new
//! connections, calls `Service::woken` and writes the answers to completed tickets.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::TcpStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use monoio::io::{AsyncReadRent, AsyncWriteRentExt};
use slab::Slab;

use super::link::{Link, Overflow};
use super::runtime::Counter;
use super::signal::Signal;
use super::socket::{Reader, Socket};
use super::tls_session::TlsSession;
use super::{Shared, Stage};
use crate::engine::Connection;
use crate::limits::ROOM_POLL_INTERVAL;
use crate::{Requests, Service, Worker};

/// The most that one connection is served in one turn.
const READ_BYTES: usize = 32 * 1024;
/// How long the input of a writer that the service holds back may wait.
const HOLD_MAX: Duration = Duration::from_millis(500);
/// Deadlines are checked at a quarter of the shortest timeout, within these bounds.
const TICK_MIN: Duration = Duration::from_millis(10);
const TICK_MAX: Duration = Duration::from_millis(500);

/// A connection as its tasks share it.
struct Client {
    /// Its place in `EventLoop::clients`, which it keeps until its last ticket is back.
    slot: usize,
    link: RefCell<Link>,
    is_reading: Cell<bool>,
    /// Its last batch had a request that may be held back.
    is_writer: Cell<bool>,
    /// About how many requests other than GETs its last read left in the socket.
    unread_writes: Cell<usize>,
    /// It is listed for a write at the end of this turn.
    has_answers: Cell<bool>,
    turn_ended: Signal,
    output_taken: Signal,
}

pub(super) struct EventLoop<S> {
    shared: Arc<Shared>,
    worker: Worker,
    uses_epoll: bool,
    /// `None` once the worker has stopped.
    service: RefCell<Option<S>>,
    clients: RefCell<Slab<Rc<Client>>>,
    requests: RefCell<Requests>,
    tls_records: RefCell<Vec<u8>>,
    /// Clients that read again when this turn ends.
    yielded: RefCell<Vec<Rc<Client>>>,
    /// The sum of the clients'.
    unread_writes: Cell<usize>,
    timer: Counter,
    /// A request waits for room, so the timer runs fast.
    polls_for_room: Cell<bool>,
    last_work_at: Cell<Instant>,
    is_draining: Cell<bool>,
    turn_due: Signal,
    next_turn_due: Signal,
    tasks: Cell<usize>,
    task_ended: Signal,
}

impl<S: Service> EventLoop<S> {
    pub fn new(
        shared: Arc<Shared>,
        worker: Worker,
        service: S,
        timer: Counter,
        uses_epoll: bool,
    ) -> Rc<Self> {
        Rc::new(Self {
            requests: RefCell::new(Requests::new(shared.tls.is_some())),
            shared,
            worker,
            uses_epoll,
            service: RefCell::new(Some(service)),
            clients: RefCell::default(),
            tls_records: RefCell::default(),
            yielded: RefCell::default(),
            unread_writes: Cell::new(0),
            timer,
            polls_for_room: Cell::new(false),
            last_work_at: Cell::new(Instant::now()),
            is_draining: Cell::new(false),
            turn_due: Signal::default(),
            next_turn_due: Signal::default(),
            tasks: Cell::new(0),
            task_ended: Signal::default(),
        })
    }

    /// Returns when the server has stopped and every task has ended: monoio would leak the rest.
    pub async fn run(self: Rc<Self>, event_fd: Counter) {
        self.spawn(self.clone().end_turns());
        self.spawn(self.clone().relay_turns());
        self.spawn(self.clone().wait_for_signals(event_fd));
        self.spawn(self.clone().enforce_deadlines());
        self.turn_due.notify();
        while self.tasks.get() > 0 {
            self.task_ended.wait().await;
        }
    }

    fn spawn(self: &Rc<Self>, task: impl Future<Output = ()> + 'static) {
        let this = self.clone();
        this.tasks.update(|tasks| tasks + 1);
        monoio::spawn(async move {
            task.await;
            this.tasks.update(|tasks| tasks - 1);
            this.task_ended.notify();
        });
    }

    fn is_running(&self) -> bool {
        self.service.borrow().is_some()
    }

    async fn read_requests(self: Rc<Self>, client: Rc<Client>, mut reader: Reader) {
        let mut buffer = Vec::with_capacity(READ_BYTES);
        while !client.link.borrow().is_closed() {
            let outcome;
            (outcome, buffer) = reader.read(buffer).await;
            match outcome {
                Ok(len @ 1..) => {
                    if client.is_writer.get() {
                        self.hold_back(&client).await;
                    }
                    self.serve(&client, &buffer[..len]);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) => {
                    self.answer_last_writes(&client).await;
                    break;
                }
                Err(_) => break,
            }
            if let Some(http1) = &self.shared.http1
                && client.link.borrow().speaks_http1()
            {
                if let Some(handover) = client.link.borrow_mut().hand_over(reader) {
                    http1.adopt(self.shared.clone(), handover);
                }
                break;
            }
            // Under epoll a read succeeds at once while there is input, and would never yield.
            if self.uses_epoll && self.is_running() {
                self.yielded.borrow_mut().push(client.clone());
                self.turn_due.notify();
                client.turn_ended.wait().await;
            }
            while client.link.borrow().is_backlogged() {
                self.note_unread_writes(&client, 0);
                client.output_taken.wait().await;
            }
        }
        self.note_unread_writes(&client, 0);
        client.link.borrow_mut().disconnect();
        client.is_reading.set(false);
        self.release_if_done(&client);
    }

    async fn answer_last_writes(self: &Rc<Self>, client: &Rc<Client>) {
        client.link.borrow_mut().connection.end_input();
        if client.link.borrow().connection.tickets() == 0 {
            return;
        }
        while client.link.borrow().is_sending() {
            client.output_taken.wait().await;
        }
    }

    async fn hold_back(&self, client: &Rc<Client>) {
        let is_held = |now| {
            self.service
                .borrow()
                .as_ref()
                .is_some_and(|service| service.holds_back_writers(now))
        };
        let mut now = Instant::now();
        let until = now + HOLD_MAX;
        while now < until && is_held(now) {
            self.yielded.borrow_mut().push(client.clone());
            client.turn_ended.wait().await;
            now = Instant::now();
        }
    }

    fn serve(self: &Rc<Self>, client: &Rc<Client>, bytes: &[u8]) {
        let now = Instant::now();
        if let Some(service) = &mut *self.service.borrow_mut() {
            let link = &mut *client.link.borrow_mut();
            let requests = &mut *self.requests.borrow_mut();
            link.receive(bytes, requests, &self.shared, now);
            if !requests.is_empty() {
                requests.peer = link.peer.clone();
                client
                    .is_writer
                    .set(requests.iter().any(|request| S::may_wait(&request)));
            }
            requests.unread_writes =
                self.estimate_unread_writes(client, link, requests, bytes.len());
            link.connection
                .serve(requests, service, &self.worker, client.slot);
        }
        self.flush(client, now);
        self.last_work_at.set(now);
        if self.worker.mailbox.has_work() || !self.shared.busy_poll.is_zero() {
            self.turn_due.notify();
        }
    }

    /// See [`Requests::unread_writes`]. Only a full read leaves input behind, which is taken to be
    /// like the `batch` that was read.
    fn estimate_unread_writes(
        &self,
        client: &Client,
        link: &Link,
        batch: &Requests,
        read_bytes: usize,
    ) -> usize {
        let writes = match read_bytes {
            READ_BYTES => batch
                .iter()
                .filter(|request| request.method() != "GET")
                .count(),
            _ => 0,
        };
        let own = if writes > 0 {
            link.unread_bytes() * writes / READ_BYTES
        } else {
            0
        };
        self.note_unread_writes(client, own);
        if own > 0 { self.unread_writes.get() } else { 0 }
    }

    fn note_unread_writes(&self, client: &Client, count: usize) {
        let count = count.min(self.shared.limits.streams);
        let before = client.unread_writes.replace(count);
        self.unread_writes.update(|sum| sum + count - before);
    }

    /// Writes what can be written, and serves the requests for which that makes room.
    fn flush(self: &Rc<Self>, client: &Rc<Client>, now: Instant) {
        self.write(client, now);
        while client.link.borrow().connection.is_waiting() && self.serve_waiting(client, now) {
            self.write(client, now);
        }
        if !client.link.borrow().is_sending() {
            client.output_taken.notify();
        }
    }

    /// Returns whether any request stopped waiting.
    fn serve_waiting(&self, client: &Client, now: Instant) -> bool {
        let Some(service) = &mut *self.service.borrow_mut() else {
            return false;
        };
        let link = &mut *client.link.borrow_mut();
        let connection = &mut link.connection;
        let requests = &mut *self.requests.borrow_mut();
        let has_moved = connection.admit_waiting(requests, now);
        if has_moved {
            requests.peer = link.peer.clone();
            requests.unread_writes = 0;
            connection.serve(requests, service, &self.worker, client.slot);
            self.turn_due.notify();
        } else if connection.is_waiting() && !self.polls_for_room.replace(true) {
            self.timer.set_period(ROOM_POLL_INTERVAL);
        }
        has_moved
    }

    fn serve_resumed(&self, client: &Client) {
        let link = &mut *client.link.borrow_mut();
        let requests = &mut *self.requests.borrow_mut();
        if let Some(service) = &mut *self.service.borrow_mut() {
            link.connection.take_resumed(requests);
            if !requests.is_empty() {
                requests.peer = link.peer.clone();
                requests.unread_writes = 0;
                link.connection
                    .serve(requests, service, &self.worker, client.slot);
            }
        }
    }

    fn write(self: &Rc<Self>, client: &Rc<Client>, now: Instant) {
        let overflow = client
            .link
            .borrow_mut()
            .flush(&mut self.tls_records.borrow_mut(), now);
        if let Some(overflow) = overflow {
            self.spawn(self.clone().write_overflow(client.clone(), overflow));
        }
    }

    async fn write_overflow(
        self: Rc<Self>,
        client: Rc<Client>,
        Overflow { mut writer, bytes }: Overflow,
    ) {
        match writer.write_all(bytes).await.0 {
            Ok(_) => client.link.borrow_mut().unblock(writer),
            Err(_) => client.link.borrow_mut().disconnect(),
        }
        self.flush(&client, Instant::now());
        client.output_taken.notify();
    }

    async fn end_turns(self: Rc<Self>) {
        let mailbox = &self.worker.mailbox;
        let mut answered = Vec::new();
        while self.is_running() {
            self.turn_due.wait().await;
            mailbox.rearm();
            let is_stopping = self.shared.has_reached(Stage::Stopping);
            while let Some(stream) = mailbox.accepted.pop() {
                if let Err(error) = self.adopt(stream) {
                    tracing::debug!("cannot set up a connection: {error}");
                    self.uncount_connection();
                }
            }
            if mailbox.has_work() {
                self.last_work_at.set(Instant::now());
            }
            if mailbox.take_wake()
                && let Some(service) = &mut *self.service.borrow_mut()
            {
                service.woken();
            }
            if is_stopping {
                drop(self.service.take());
            }
            self.deliver_completions(&mut answered);
            self.follow_shutdown();

            self.yielded
                .borrow_mut()
                .drain(..)
                .for_each(|client| client.turn_ended.notify());
            let busy_poll = self.shared.busy_poll;
            if mailbox.has_work()
                || (!busy_poll.is_zero() && self.last_work_at.get().elapsed() < busy_poll)
            {
                self.next_turn_due.notify();
            }
        }
        self.next_turn_due.notify();
        self.timer.set_period(Duration::from_micros(100));
        mailbox.signal();
    }

    /// monoio puts a task that wakes itself at the front of its queue, where it starves the rest.
    /// Asking for the next turn by way of this task puts it at the back.
    async fn relay_turns(self: Rc<Self>) {
        while self.is_running() {
            self.next_turn_due.wait().await;
            self.turn_due.notify();
        }
    }

    async fn wait_for_signals(self: Rc<Self>, event_fd: Counter) {
        while self.is_running() {
            event_fd.wait().await;
            self.turn_due.notify();
        }
    }

    async fn enforce_deadlines(self: Rc<Self>) {
        let limits = &self.shared.limits;
        let shortest = limits
            .handshake_timeout
            .min(limits.body_timeout)
            .min(limits.write_timeout);
        let tick = (shortest / 4).clamp(TICK_MIN, TICK_MAX);
        if self.is_running() {
            self.timer.set_period(tick);
        }
        while self.is_running() {
            self.timer.wait().await;
            if self.polls_for_room.take() && self.is_running() && !self.is_draining.get() {
                self.timer.set_period(tick);
            }
            self.for_each_link(|link, now| link.handle_timeouts(limits.write_timeout, now));
            if !self.yielded.borrow().is_empty() {
                self.turn_due.notify();
            }
            if self.shared.turned_away.load(Relaxed) > 0 {
                self.dismiss_idle_clients();
            }
        }
    }

    /// Makes room for the clients that were turned away, longest idle first.
    fn dismiss_idle_clients(self: &Rc<Self>) {
        let turned_away = &self.shared.turned_away;
        if self.shared.stats.connections() < self.shared.limits.connections {
            return turned_away.store(0, Relaxed);
        }
        let clients = self.clients.borrow();
        let mut idle: Vec<_> = clients
            .iter()
            .filter_map(|(_, client)| {
                Some((client.link.borrow().connection.evictable_since()?, client))
            })
            .collect();
        idle.sort_unstable_by_key(|&(since, _)| since);
        let now = Instant::now();
        for (_, client) in idle {
            let claim = turned_away.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
            if claim.is_err() {
                return;
            }
            client.link.borrow_mut().connection.begin_drain(now);
            self.flush(client, now);
        }
    }

    fn adopt(self: &Rc<Self>, stream: TcpStream) -> io::Result<()> {
        let Shared {
            limits, stats, tls, ..
        } = &*self.shared;
        let now = Instant::now();
        let takes_http1 = self.shared.http1.is_some();
        let tls = tls.as_ref().map(|tls| match takes_http1 {
            true => tls.config_with_http1(),
            false => tls.config(),
        });
        let tls = tls.map(TlsSession::new).transpose()?;
        let (socket, reader, writer) = Socket::new(stream, self.uses_epoll)?;
        let mut connection = Connection::new(limits.clone(), stats.clone(), now);
        if self.is_draining.get() {
            connection.begin_drain(now);
        }
        let mut clients = self.clients.borrow_mut();
        let client = Rc::new(Client {
            slot: clients.vacant_key(),
            link: RefCell::new(Link::new(connection, tls, socket, writer, takes_http1)),
            is_reading: Cell::new(true),
            is_writer: Cell::new(false),
            unread_writes: Cell::new(0),
            has_answers: Cell::new(false),
            turn_ended: Signal::default(),
            output_taken: Signal::default(),
        });
        clients.insert(client.clone());
        self.spawn(self.clone().read_requests(client, reader));
        Ok(())
    }

    /// Writes once to each connection that has completed tickets. `answered` is scratch space.
    fn deliver_completions(self: &Rc<Self>, answered: &mut Vec<Rc<Client>>) {
        let completions = &self.worker.mailbox.completions;
        if completions.is_empty() {
            return;
        }
        let now = Instant::now();
        while let Some(completion) = completions.pop() {
            let client = &self.clients.borrow()[completion.slot];
            client.link.borrow_mut().connection.complete(
                completion.stream,
                completion.outcome,
                &mut self.requests.borrow_mut(),
                now,
            );
            if !client.has_answers.replace(true) {
                answered.push(client.clone());
            }
        }
        for client in answered.drain(..) {
            client.has_answers.set(false);
            self.serve_resumed(&client);
            self.flush(&client, now);
            self.release_if_done(&client);
        }
    }

    fn follow_shutdown(self: &Rc<Self>) {
        if self.shared.has_reached(Stage::Disconnecting) {
            self.for_each_link(|link, _| link.disconnect());
        } else if self.shared.has_reached(Stage::Draining) && !self.is_draining.replace(true) {
            self.timer.set_period(TICK_MIN);
            self.for_each_link(|link, now| link.connection.begin_drain(now));
        }
    }

    fn for_each_link(self: &Rc<Self>, act: impl Fn(&mut Link, Instant)) {
        let now = Instant::now();
        for (_, client) in self.clients.borrow().iter() {
            act(&mut client.link.borrow_mut(), now);
            self.flush(client, now);
        }
    }

    fn release_if_done(&self, client: &Client) {
        if !client.is_reading.get() && client.link.borrow().connection.tickets() == 0 {
            self.clients.borrow_mut().remove(client.slot);
            self.uncount_connection();
        }
    }

    fn uncount_connection(&self) {
        self.worker.mailbox.connections.fetch_sub(1, Relaxed);
        self.shared.stats.connections.fetch_sub(1, Relaxed);
    }
}
