//! Accepts the connections of the admin listener and of the monitor, and ends them in good order.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use nudra_net::Peer;
use nudra_net::tls::ServerTls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::Probes;
use super::guard::Guard;
use super::routes::{Body, Routes, respond};
use super::security_metrics::FAILED_ADMIN_HANDSHAKES;
use crate::base::message::Problem;
use crate::base::settings::LimitSettings;

const CONNECTIONS_MAX: usize = 1024;
const STREAMS_MAX: u32 = 256;
/// Threads for the handlers that wait on the store.
const BLOCKING_THREADS_MAX: usize = 32;
/// For a TLS handshake, and for a connection's first request.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails while the process is out of descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Bound, but not yet answering.
pub struct Listener {
    socket: std::net::TcpListener,
    guard: Arc<Guard>,
}

pub struct Running {
    pub runtime: Handle,
    stop: watch::Sender<bool>,
    thread: JoinHandle<()>,
}

impl Listener {
    pub fn new(socket: std::net::TcpListener, guard: Arc<Guard>) -> Result<Self> {
        let address = socket.local_addr()?;
        let is_loopback = address.ip().to_canonical().is_loopback();
        ensure!(
            is_loopback || guard.authenticates(),
            "the admin listener gives out every permanent key, so on {address}, which is not a \
             loopback address, it needs --admin-token-file or client certificates (--admin-client-ca)"
        );
        if !is_loopback && guard.tls.is_none() {
            tracing::warn!(
                "the admin listener has no TLS: its token and the permanent keys cross the network in the clear"
            );
        }
        Ok(Self { socket, guard })
    }

    /// All but the probes and the metrics answer 503 until [`Probes::set_node`].
    pub fn start(self, probes: Arc<Probes>, limits: &LimitSettings) -> Result<Running> {
        let tls = self.guard.tls.clone();
        let routes = Arc::new(Routes::new(probes, self.guard));
        Running::start("admin", self.socket, Handler::Admin(routes), tls, limits)
    }
}

impl Running {
    /// Serves the probes and the metrics to anyone, without TLS.
    pub fn monitor(
        socket: std::net::TcpListener,
        probes: Arc<Probes>,
        limits: &LimitSettings,
    ) -> Result<Self> {
        Self::start("monitor", socket, Handler::Monitor(probes), None, limits)
    }

    fn start(
        name: &str,
        socket: std::net::TcpListener,
        handler: Handler,
        tls: Option<Arc<ServerTls>>,
        limits: &LimitSettings,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS_MAX)
            .thread_name(format!("{name}-handler"))
            .build()?;
        socket.set_nonblocking(true)?;
        let socket = runtime.block_on(async { TcpListener::from_std(socket) })?;
        let (stop, stopping) = watch::channel(false);
        let shared = Shared {
            handler,
            tls,
            header_list_bytes_max: limits.max_header_list_bytes as u32,
            stopping,
        };
        let handle = runtime.handle().clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            runtime.block_on(shared.accept(socket));
            // An import that is still running ends when the store closes.
            runtime.shutdown_background();
        })?;
        Ok(Self {
            runtime: handle,
            stop,
            thread,
        })
    }

    /// Finishes the requests in flight. The shards' owners must still be running.
    pub fn stop(self) {
        self.stop.send_replace(true);
        if self.thread.join().is_err() {
            tracing::error!("the admin listener had panicked");
        }
    }
}

#[derive(Clone)]
enum Handler {
    Admin(Arc<Routes>),
    Monitor(Arc<Probes>),
}

impl Handler {
    async fn handle(self, request: Request<Incoming>, peer: Arc<Peer>) -> Response<Body> {
        match self {
            Self::Admin(routes) => routes.handle(request, peer).await,
            Self::Monitor(probes) => {
                let answer = probes.answer(&request.into_parts().0).await;
                respond(answer.unwrap_or_else(Problem::into_answer))
            }
        }
    }
}

#[derive(Clone)]
struct Shared {
    handler: Handler,
    tls: Option<Arc<ServerTls>>,
    header_list_bytes_max: u32,
    stopping: watch::Receiver<bool>,
}

impl Shared {
    async fn accept(mut self, socket: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                _ = self.stopping.changed() => break,
                Some(_) = connections.join_next() => continue,
                accepted = socket.accept(), if connections.len() < CONNECTIONS_MAX => accepted,
            };
            match accepted {
                Ok((stream, peer)) => drop(connections.spawn(self.clone().connect(stream, peer))),
                Err(_) => sleep(ACCEPT_RETRY_DELAY).await,
            }
        }
        drop(socket);
        if timeout(DRAIN_TIMEOUT, connections.join_all())
            .await
            .is_err()
        {
            tracing::warn!("admin requests that were still running are broken off");
        }
    }

    async fn connect(mut self, stream: TcpStream, peer: SocketAddr) {
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else {
            return self.serve(stream, Peer::new(Some(peer), None)).await;
        };
        let handshake = TlsAcceptor::from(tls.config_with_http1()).accept(stream);
        tokio::select! {
            _ = self.stopping.changed() => {}
            shaken = timeout(HANDSHAKE_TIMEOUT, handshake) => match shaken {
                Ok(Ok(stream)) => {
                    let peer = Peer::new(Some(peer), Some(stream.get_ref().1));
                    self.serve(stream, peer).await;
                }
                Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                    FAILED_ADMIN_HANDSHAKES.fetch_add(1, Relaxed);
                    tracing::info!(target: "audit", %peer, %error, "the TLS handshake failed");
                }
                // A probe of the port leaves without a word.
                _ => {}
            },
        }
    }

    async fn serve(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: Peer,
    ) {
        let peer = Arc::new(peer);
        let handler = self.handler.clone();
        let (used, mut is_used) = watch::channel(false);
        let service = service_fn(move |request| {
            used.send_replace(true);
            let handler = handler.clone();
            let peer = peer.clone();
            async move { Ok::<_, Infallible>(handler.handle(request, peer).await) }
        });
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder.http1().timer(TokioTimer::new());
        builder
            .http2()
            .max_concurrent_streams(STREAMS_MAX)
            .max_header_list_size(self.header_list_bytes_max);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
        // A connection's errors are its client's: it has gone, or does not speak HTTP.
        tokio::select! {
            _ = connection.as_mut() => return,
            Err(_) = timeout(HANDSHAKE_TIMEOUT, is_used.changed()) => return,
            _ = self.stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }
}
