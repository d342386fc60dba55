//! An HTTP/2 server on loopback that records requests and answers as it is told.

use std::collections::VecDeque;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use h2::server::SendResponse;
use http::HeaderMap;
use rustls::ServerConfig;
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use crate::multipart::Part;
use crate::transport::{self, RUNTIME, Stream, read_body};
use crate::wait_for;

/// A request that the listener got.
#[derive(Clone, Debug)]
pub struct Received {
    pub method: String,
    /// With the query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// Which connection it came on, counting from 0.
    pub connection: usize,
    pub at: SystemTime,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<&str> {
        transport::header(&self.headers, name)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        transport::json(&self.body, self)
    }

    #[track_caller]
    pub fn parts(&self) -> Vec<Part> {
        transport::parts(&self.headers, &self.body, self)
    }
}

impl fmt::Display for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} {}",
            self.method,
            self.path,
            transport::excerpt(&self.body)
        )
    }
}

/// What the listener does with a request.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    /// Without one, the stream is reset.
    status: Option<u16>,
    is_refusal: bool,
    headers: Vec<(String, String)>,
    body: Bytes,
    delay: Duration,
    stalls: bool,
}

impl Reply {
    pub fn status(status: u16) -> Self {
        Self {
            status: Some(status),
            ..Self::default()
        }
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::status(status).body("application/json", body.to_string())
    }

    pub fn redirect(status: u16, location: impl ToString) -> Self {
        Self::status(status).header("location", location)
    }

    /// RST_STREAM instead of an answer.
    pub fn reset() -> Self {
        Self::default()
    }

    /// REFUSED_STREAM, which says that the request was not processed.
    pub fn refuse_stream() -> Self {
        Self {
            is_refusal: true,
            ..Self::default()
        }
    }

    /// Nothing until [`Listener::release`], then 204.
    pub fn stall() -> Self {
        Self {
            stalls: true,
            ..Self::status(204)
        }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn body(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into().into(),
            ..self.header("content-type", content_type)
        }
    }

    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }
}

type Responder = Arc<dyn Fn(&Received) -> Reply + Send + Sync>;

#[derive(Default)]
struct State {
    received: Vec<Received>,
    /// How many of them [`Listener::next`] has returned.
    taken: usize,
    script: VecDeque<Reply>,
    responder: Option<Responder>,
    is_down: bool,
    connection_count: usize,
    connections: JoinSet<Option<()>>,
    releases: watch::Sender<()>,
}

type Shared = Arc<Mutex<State>>;

fn lock(state: &Shared) -> MutexGuard<'_, State> {
    state.lock().expect("the listener's state is poisoned")
}

/// Answers from its script while that lasts, then by its closure, or else with 204.
pub struct Listener {
    address: SocketAddr,
    scheme: &'static str,
    state: Shared,
    acceptor: JoinHandle<()>,
}

impl Listener {
    pub fn start() -> Self {
        Self::start_at((Ipv4Addr::LOCALHOST, 0).into())
    }

    /// Waits until nobody else listens at `address`.
    pub fn start_at(address: SocketAddr) -> Self {
        Self::listen(address, None)
    }

    /// See [`Pki::server_config`](crate::Pki::server_config).
    pub fn start_with_tls(config: Arc<ServerConfig>) -> Self {
        Self::listen((Ipv4Addr::LOCALHOST, 0).into(), Some(config.into()))
    }

    fn listen(address: SocketAddr, tls: Option<TlsAcceptor>) -> Self {
        let socket = wait_for("the address to be free", || {
            RUNTIME.block_on(TcpListener::bind(address)).ok()
        });
        let address = socket.local_addr().expect("a bound socket has an address");
        let scheme = if tls.is_some() { "https" } else { "http" };
        let state = Shared::default();
        let shared = state.clone();
        let acceptor = RUNTIME.spawn(async move {
            while let Ok((tcp, _)) = socket.accept().await {
                let mut state = lock(&shared);
                let number = state.connection_count;
                state.connection_count += 1;
                if !state.is_down {
                    state
                        .connections
                        .spawn(serve(tcp, tls.clone(), number, shared.clone()));
                }
            }
        });
        Self {
            address,
            scheme,
            state,
            acceptor,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The absolute URI of `path` here.
    pub fn uri(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    /// Gives the next requests these replies, one each.
    pub fn script(&self, replies: impl IntoIterator<Item = Reply>) {
        lock(&self.state).script.extend(replies);
    }

    /// Replies by a closure, which may block.
    pub fn respond_with(&self, responder: impl Fn(&Received) -> Reply + Send + Sync + 'static) {
        lock(&self.state).responder = Some(Arc::new(responder));
    }

    /// Answers the requests that are stalled now.
    pub fn release(&self) {
        lock(&self.state).releases.send_replace(());
    }

    /// While down it closes every connection, old or new. It keeps its port, so that no other
    /// program can get the calls.
    pub fn set_down(&self, is_down: bool) {
        let mut state = lock(&self.state);
        state.is_down = is_down;
        if is_down {
            state.connections.abort_all();
        }
    }

    /// How many connections it has accepted, also while down.
    pub fn connections(&self) -> usize {
        lock(&self.state).connection_count
    }

    /// Every request so far.
    pub fn received(&self) -> Vec<Received> {
        lock(&self.state).received.clone()
    }

    /// Waits until there have been `count` requests in all, and returns every one.
    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Received> {
        crate::eventually(&format!("{count} requests"), || {
            lock(&self.state).received.len() >= count
        });
        self.received()
    }

    /// Waits for the first request that this method has not returned yet.
    #[track_caller]
    pub fn next(&self) -> Received {
        wait_for("another request at the listener", || self.try_next())
    }

    pub fn try_next(&self) -> Option<Received> {
        let mut state = lock(&self.state);
        let next = state.received.get(state.taken)?.clone();
        state.taken += 1;
        Some(next)
    }

    /// Demands that [`Self::next`] has returned every request so far. It does not wait, so it
    /// follows [`Server::wait_for_deliveries`](crate::Server::wait_for_deliveries) or a stop.
    #[track_caller]
    pub fn expect_no_more(&self) {
        if let Some(request) = self.try_next() {
            panic!("expected no more requests, but got {request}");
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.set_down(true);
    }
}

async fn serve(
    tcp: TcpStream,
    tls: Option<TlsAcceptor>,
    number: usize,
    state: Shared,
) -> Option<()> {
    tcp.set_nodelay(true).ok()?;
    let stream: Box<dyn Stream> = match tls {
        Some(acceptor) => Box::new(acceptor.accept(tcp).await.ok()?),
        None => Box::new(tcp),
    };
    let mut connection = h2::server::handshake(stream).await.ok()?;
    let mut streams = JoinSet::new();
    loop {
        let (request, respond) = connection.accept().await?.ok()?;
        streams.spawn(answer(request, respond, number, state.clone()));
        while streams.try_join_next().is_some() {}
    }
}

async fn answer(
    request: http::Request<h2::RecvStream>,
    mut respond: SendResponse<Bytes>,
    connection: usize,
    state: Shared,
) -> Option<()> {
    let (head, body) = request.into_parts();
    let received = Received {
        method: head.method.to_string(),
        path: head.uri.path_and_query()?.to_string(),
        headers: head.headers,
        body: read_body(body).await.ok()?,
        connection,
        at: SystemTime::now(),
    };
    let (scripted, responder, mut releases) = {
        let mut state = lock(&state);
        state.received.push(received.clone());
        (
            state.script.pop_front(),
            state.responder.clone(),
            state.releases.subscribe(),
        )
    };
    let reply = match (scripted, responder) {
        (Some(reply), _) => reply,
        (_, Some(reply_to)) => tokio::task::spawn_blocking(move || reply_to(&received))
            .await
            .ok()?,
        _ => Reply::status(204),
    };
    if reply.stalls {
        releases.changed().await.ok()?;
    }
    if !reply.delay.is_zero() {
        tokio::time::sleep(reply.delay).await;
    }
    let Some(status) = reply.status else {
        respond.send_reset(match reply.is_refusal {
            true => h2::Reason::REFUSED_STREAM,
            false => h2::Reason::INTERNAL_ERROR,
        });
        return Some(());
    };
    let head = http::Response::builder().status(status);
    let head = reply
        .headers
        .iter()
        .fold(head, |head, (name, value)| head.header(name, value));
    let head = head
        .body(())
        .expect("a reply with an invalid status or header");
    let mut stream = respond.send_response(head, reply.body.is_empty()).ok()?;
    if !reply.body.is_empty() {
        stream.send_data(reply.body, true).ok()?;
    }
    Some(())
}
