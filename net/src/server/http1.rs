//! HTTP/1.1, for clients that cannot speak HTTP/2.
//!
//! A worker takes such a connection as far as its first request line, and then hands it over.
//! hyper serves it on a thread of its own, within the same [`Limits`](crate::Limits).

use std::io::{self, Cursor};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt;
use rustls::ServerConnection;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::Shared;
use super::http1_room::Http1Room;
use super::link::LINGER;
use crate::{Cancellation, Peer, Refusal, Response};

/// What RFC 9113 §6.5.2 adds for each field to the size of a header list.
const FIELD_OVERHEAD_BYTES: usize = 32;
/// hyper sets aside room for this many fields in each request, however few it has.
const FIELDS_MAX: usize = 2048;
/// The smallest read buffer that hyper allows.
const BUFFER_BYTES_MIN: usize = 8192;
/// A body must grow by this much within each `body_timeout`.
const PROGRESS_BYTES: usize = 1024;
/// How often a GET that takes long looks whether its client has gone.
const HANGUP_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A request that came over HTTP/1.1.
#[derive(Debug)]
pub struct Http1Request {
    pub head: Parts,
    /// The whole body, or why the request cannot be carried out.
    pub body: Result<Vec<u8>, Refusal>,
    pub is_tls: bool,
    pub peer: Arc<Peer>,
    pub room: Arc<Http1Room>,
    /// Only a GET is ever cancelled.
    pub cancellation: Cancellation,
}

pub(super) type Answering = Pin<Box<dyn Future<Output = Response> + Send>>;
pub(super) type Handler = Arc<dyn Fn(Http1Request) -> Answering + Send + Sync>;

/// A connection as a worker gives it up.
pub(super) struct Handover {
    pub stream: std::net::TcpStream,
    /// Its handshake is complete.
    pub tls: Option<ServerConnection>,
    /// The plaintext that the worker has read already.
    pub opening: Vec<u8>,
    pub peer: Arc<Peer>,
}

/// The thread that serves all HTTP/1.1 connections.
pub(super) struct Http1Server {
    handler: Handler,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    is_draining: watch::Sender<bool>,
    is_disconnecting: watch::Sender<bool>,
}

impl Http1Server {
    pub fn start(handler: Handler) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("http1")
            .enable_all()
            .build()?;
        Ok(Self {
            handler,
            runtime: Some(runtime),
            is_draining: watch::Sender::new(false),
            is_disconnecting: watch::Sender::new(false),
        })
    }

    pub fn adopt(&self, shared: Arc<Shared>, handover: Handover) {
        let Some(runtime) = &self.runtime else { return };
        let Ok(socket) = handover.stream.as_fd().try_clone_to_owned() else {
            return;
        };
        shared.stats.connections.fetch_add(1, Relaxed);
        let connection = Connection {
            shared,
            socket,
            handler: self.handler.clone(),
            is_tls: handover.tls.is_some(),
            peer: handover.peer.clone(),
            is_draining: self.is_draining.subscribe(),
        };
        let mut is_disconnecting = self.is_disconnecting.subscribe();
        runtime.spawn(async move {
            tokio::select! {
                outcome = connection.run(handover) => if let Err(error) = outcome {
                    tracing::debug!("closing an HTTP/1.1 connection: {error}");
                },
                _ = is_disconnecting.wait_for(|is_due| *is_due) => {}
            }
        });
    }

    /// Each connection closes once its request in flight is answered.
    pub fn drain(&self) {
        self.is_draining.send_replace(true);
    }

    pub fn disconnect(&self) {
        self.is_disconnecting.send_replace(true);
    }
}

impl Drop for Http1Server {
    fn drop(&mut self) {
        // A plain drop would panic within another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// It counts as one of the server's connections until it is dropped.
struct Connection {
    shared: Arc<Shared>,
    /// A second descriptor, since hyper has the first.
    socket: OwnedFd,
    handler: Handler,
    is_tls: bool,
    peer: Arc<Peer>,
    is_draining: watch::Receiver<bool>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.stats.connections.fetch_sub(1, Relaxed);
    }
}

impl Connection {
    async fn run(&self, handover: Handover) -> io::Result<()> {
        let Handover {
            stream,
            tls,
            opening,
            ..
        } = handover;
        // The kernel closes the connection of a client that takes no output for this long.
        let write_timeout = self.shared.limits.write_timeout.as_millis();
        sockopt::set_tcp_user_timeout(&stream, write_timeout.try_into().unwrap_or(0))?;
        stream.set_nonblocking(true)?;
        let stream = TcpStream::from_std(stream)?;
        let Some((session, settings)) = tls.zip(self.shared.tls.as_ref()) else {
            return self.serve(stream, opening).await;
        };
        // The worker's session takes the place of a new one, so there is no second handshake.
        let acceptor = TlsAcceptor::from(settings.config_with_http1());
        let stream = acceptor.accept_with(stream, |new| *new = session).await?;
        self.serve(stream, opening).await
    }

    async fn serve(&self, stream: impl AsyncRead + AsyncWrite, opening: Vec<u8>) -> io::Result<()> {
        let limits = &self.shared.limits;
        let (reader, writer) = tokio::io::split(stream);
        let mut stream = tokio::io::join(Cursor::new(opening).chain(reader), writer);
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(limits.body_timeout)
            .max_buf_size(limits.uri_bytes + limits.header_list_bytes + BUFFER_BYTES_MIN)
            .max_headers(FIELDS_MAX)
            // A request is carried out, and its body counted, even if its client has gone.
            .half_close(true)
            // hyper then keeps an answer's body, and so its count, instead of copying it.
            .writev(true);
        let outcome = {
            let service = service_fn(|request| self.answer(request));
            let mut serving = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
            let mut is_draining = self.is_draining.clone();
            let drain_begins = async { drop(is_draining.wait_for(|is_due| *is_due).await) };
            tokio::select! {
                // The first request must be read before a drain can take the connection for idle.
                biased;
                outcome = serving.as_mut() => outcome,
                () = drain_begins => {
                    serving.as_mut().graceful_shutdown();
                    serving.await
                }
            }
        };
        let _ = timeout(LINGER, async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        })
        .await;
        outcome.map_err(io::Error::other)
    }

    async fn answer(
        &self,
        request: http::Request<Incoming>,
    ) -> io::Result<http::Response<Full<Bytes>>> {
        let (head, body) = request.into_parts();
        let is_get = head.method == http::Method::GET;
        let room = Arc::new(Http1Room::new(
            self.shared.limits.clone(),
            self.shared.stats.clone(),
        ));
        let body = match self.check_head(&head) {
            Ok(()) => self.receive(body, &room).await?,
            Err(refusal) => Err(refusal),
        };
        let cancellation = Cancellation::new();
        let answering = (self.handler)(Http1Request {
            head,
            body,
            is_tls: self.is_tls,
            peer: self.peer.clone(),
            room: room.clone(),
            cancellation: cancellation.clone(),
        });
        let response = tokio::select! {
            biased;
            response = answering => response,
            () = self.hangup(), if is_get => {
                cancellation.cancel();
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        };
        room.resize(response.body.len());
        let mut head = http::Response::builder().status(response.status);
        for (name, value) in response.headers {
            head = head.header(name, value);
        }
        let body = Bytes::from_owner(UnsentBody {
            body: response.body,
            _room: room,
        });
        head.body(Full::new(body)).map_err(io::Error::other)
    }

    /// Returns once the client has closed the connection, or its side of it.
    async fn hangup(&self) {
        loop {
            sleep(HANGUP_POLL_INTERVAL).await;
            let mut socket = [PollFd::new(&self.socket, PollFlags::RDHUP)];
            if poll(&mut socket, Some(&Timespec::default())) == Ok(1) {
                return;
            }
        }
    }

    fn check_head(&self, head: &Parts) -> Result<(), Refusal> {
        let limits = &self.shared.limits;
        let uri_bytes = head
            .uri
            .path_and_query()
            .map_or(0, |uri| uri.as_str().len());
        if uri_bytes > limits.uri_bytes {
            let limit_bytes = limits.uri_bytes;
            return Err(Refusal::UriTooLong { limit_bytes });
        }
        let fields = head.headers.iter();
        let sizes =
            fields.map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD_BYTES);
        if uri_bytes + sizes.sum::<usize>() > limits.header_list_bytes {
            let limit_bytes = limits.header_list_bytes;
            return Err(Refusal::HeadersTooLarge { limit_bytes });
        }
        Ok(())
    }

    /// An error means that the client has gone or stalled, and ends the connection.
    async fn receive(
        &self,
        mut incoming: Incoming,
        room: &Http1Room,
    ) -> io::Result<Result<Vec<u8>, Refusal>> {
        let limits = &self.shared.limits;
        let limit_bytes = limits.body_bytes;
        if incoming.size_hint().lower() > limit_bytes as u64 {
            return Ok(Err(Refusal::BodyTooLarge { limit_bytes }));
        }
        let declared_bytes = incoming.size_hint().exact().map(|bytes| bytes as usize);
        let mut body = Vec::new();
        let mut deadline = Instant::now() + limits.body_timeout;
        while let Some(frame) = timeout_at(deadline, incoming.frame()).await? {
            let Ok(data) = frame.map_err(io::Error::other)?.into_data() else {
                continue;
            };
            let grown = body.len() + data.len();
            if grown > limit_bytes {
                return Ok(Err(Refusal::BodyTooLarge { limit_bytes }));
            }
            if !room.make_for_body(grown, declared_bytes).await {
                return Ok(Err(Refusal::BuffersFull));
            }
            if grown / PROGRESS_BYTES > body.len() / PROGRESS_BYTES {
                deadline = Instant::now() + limits.body_timeout;
            }
            body.extend_from_slice(&data);
        }
        Ok(Ok(body))
    }
}

/// An answer's body, which stays counted until hyper has written it.
struct UnsentBody {
    body: Vec<u8>,
    _room: Arc<Http1Room>,
}

impl AsRef<[u8]> for UnsentBody {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}
