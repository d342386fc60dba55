//! The outbound HTTP/2 client, on tokio and the `h2` crate. It follows no redirects.

mod connect;
mod exchange;
mod gathering;
mod pool;

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use connect::Origin;
pub use connect::host_and_port;
use exchange::Exchange;
use http::{Request, Response};
use pool::Pool;
use tokio::time::{Instant, timeout_at};

use crate::tls::ClientTls;

/// Tries of a request that the peer is known not to have processed.
const ATTEMPTS_MAX: usize = 3;

/// Decides whether a host may be reached at one of its addresses; `Err` gives the reason.
pub type Admit = dyn Fn(&str, SocketAddr) -> Result<(), String> + Send + Sync;

#[derive(Clone)]
pub struct ClientConfig {
    /// For `https`. Without it the system's roots are trusted and no certificate is presented.
    pub tls: Option<Arc<ClientTls>>,
    /// For resolving, connecting and the TLS handshake together.
    pub connect_timeout: Duration,
    /// For a whole call, from connecting to the response's last byte.
    pub request_timeout: Duration,
    /// The largest response body.
    pub response_bytes: usize,
    /// Asked for each resolved address before connecting to it.
    pub admit: Option<Arc<Admit>>,
}

impl Default for ClientConfig {
    fn default() -> Self {
        Self {
            tls: None,
            connect_timeout: Duration::from_secs(3),
            request_timeout: Duration::from_secs(10),
            response_bytes: 16 << 20,
            admit: None,
        }
    }
}

/// How a client keeps its connections.
#[derive(Clone, Copy, Debug)]
pub struct Connections {
    /// Requests to one origin take turns on this many.
    pub per_origin: usize,
    /// How often each is tested with a PING. One that does not answer within the connect timeout
    /// is closed.
    pub ping_interval: Option<Duration>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// `admit` allowed none of the host's addresses. Nothing was sent.
    #[error("{0}")]
    Refused(String),
    /// Retrying will not help.
    #[error("cannot call {uri}: {cause}")]
    InvalidUri { uri: String, cause: &'static str },
    /// Nothing was sent.
    #[error("cannot connect to {authority}: {cause}")]
    Connect { authority: String, cause: String },
    /// The peer may have processed the request.
    #[error("no complete answer within {0:?}")]
    Timeout(Duration),
    #[error("the response body is larger than {limit_bytes} bytes")]
    ResponseTooLarge { limit_bytes: usize },
    /// The stream or the connection broke. The peer may have processed the request.
    #[error("the HTTP/2 exchange failed: {0}")]
    Exchange(String),
    /// The peer did not process the request, so it is safe to send again (RFC 9113 §8.7). Only
    /// [`Client::try_send`] gives this.
    #[error("the HTTP/2 exchange failed: {0}")]
    Unprocessed(String),
}

/// Keeps connections to each origin, each for many concurrent requests. Clones share them.
#[derive(Clone)]
pub struct Client {
    pool: Arc<Pool>,
}

impl From<h2::Error> for ClientError {
    fn from(error: h2::Error) -> Self {
        Self::Exchange(error.to_string())
    }
}

impl Client {
    /// A client with one connection to each origin, which sends no PING.
    pub fn new(config: ClientConfig) -> Self {
        let connections = Connections {
            per_origin: 1,
            ping_interval: None,
        };
        Self::with_connections(config, connections)
    }

    pub fn with_connections(config: ClientConfig, connections: Connections) -> Self {
        Self {
            pool: Arc::new(Pool::new(config, connections)),
        }
    }

    /// Ends each connection with GOAWAY, and waits a short time for that to be sent.
    pub async fn close(&self) {
        self.pool.close().await;
    }

    /// Sends a request with an absolute `http` or `https` URI. Must run within a tokio runtime.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, ClientError> {
        let deadline = Instant::now() + self.pool.config.request_timeout;
        let mut attempts = 1;
        loop {
            match self.attempt(request.clone(), deadline).await {
                Err(ClientError::Unprocessed(_)) if attempts < ATTEMPTS_MAX => attempts += 1,
                Err(ClientError::Unprocessed(cause)) => return Err(ClientError::Exchange(cause)),
                outcome => return outcome,
            }
        }
    }

    /// Like [`Client::send`], but it keeps no copy of the request and leaves retrying to the
    /// caller. On an open connection the request leaves before the future is polled.
    pub fn try_send(
        &self,
        request: Request<Bytes>,
    ) -> impl Future<Output = Result<Response<Bytes>, ClientError>> {
        self.attempt(request, Instant::now() + self.pool.config.request_timeout)
    }

    fn attempt(
        &self,
        request: Request<Bytes>,
        deadline: Instant,
    ) -> impl Future<Output = Result<Response<Bytes>, ClientError>> {
        let start = match Origin::of(request.uri()) {
            Err(error) => Start::Made(Err(error)),
            Ok(origin) => match self.pool.open_channel(&origin) {
                Ok(channel) => Start::Made(Exchange::begin(channel, request)),
                Err(slot) => Start::Connecting(Box::pin(async move {
                    Exchange::begin(self.pool.channel(&origin, &slot).await?, request)
                })),
            },
        };
        async move {
            let config = &self.pool.config;
            let timed_out = || ClientError::Timeout(config.request_timeout);
            let mut exchange = match start {
                Start::Made(exchange) => exchange?,
                Start::Connecting(connect) => timeout_at(deadline, connect)
                    .await
                    .map_err(|_| timed_out())??,
            };
            let outcome = timeout_at(deadline, exchange.finish(config.response_bytes)).await;
            outcome.unwrap_or_else(|_| {
                exchange.abandon();
                Err(timed_out())
            })
        }
    }
}

enum Start<Connect> {
    Made(Result<Exchange, ClientError>),
    /// Boxed, or the state of a TLS handshake would be part of every request's future.
    Connecting(Pin<Box<Connect>>),
}
