//! The outbound HTTP/2 client, on tokio and the `h2` crate. It follows no redirects.

mod connect;
mod pool;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use connect::Origin;
use h2::Reason;
use http::header::{CONTENT_LENGTH, HeaderValue};
use http::{Request, Response};
use pool::{Channel, Pool};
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
}

/// Keeps one connection to each origin, for many concurrent requests. Clones share them.
#[derive(Clone)]
pub struct Client {
    pool: Arc<Pool>,
}

/// How one try of a request ended.
enum Failure {
    /// The peer did not process it, so that it is safe to send again (RFC 9113 §8.7).
    Unprocessed(h2::Error),
    Final(ClientError),
}

impl From<h2::Error> for ClientError {
    fn from(error: h2::Error) -> Self {
        Self::Exchange(error.to_string())
    }
}

impl Client {
    pub fn new(config: ClientConfig) -> Self {
        Self {
            pool: Arc::new(Pool::new(config)),
        }
    }

    /// Sends a request with an absolute `http` or `https` URI. Must run within a tokio runtime.
    pub async fn send(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, ClientError> {
        let config = &self.pool.config;
        let origin = Origin::of(request.uri())?;
        if !request.body().is_empty() {
            let len = HeaderValue::from(request.body().len());
            request.headers_mut().entry(CONTENT_LENGTH).or_insert(len);
        }
        let deadline = Instant::now() + config.request_timeout;
        let timed_out = ClientError::Timeout(config.request_timeout);
        let mut attempts = 0;
        loop {
            attempts += 1;
            let channel = timeout_at(deadline, self.pool.channel(&origin))
                .await
                .map_err(|_| timed_out.clone())??;
            let answers_before = channel.answers();
            match timeout_at(
                deadline,
                exchange(&channel, &request, config.response_bytes),
            )
            .await
            {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(Failure::Unprocessed(_))) if attempts < ATTEMPTS_MAX => {}
                Ok(Err(Failure::Unprocessed(error))) => return Err(error.into()),
                Ok(Err(Failure::Final(error))) => return Err(error),
                Err(_) => {
                    // Silence on every stream suggests a peer that vanished without closing.
                    if channel.answers() == answers_before {
                        channel.retire();
                    }
                    return Err(timed_out);
                }
            }
        }
    }
}

async fn exchange(
    channel: &Channel,
    request: &Request<Bytes>,
    limit_bytes: usize,
) -> Result<Response<Bytes>, Failure> {
    let mut head = Request::new(());
    *head.method_mut() = request.method().clone();
    *head.uri_mut() = request.uri().clone();
    *head.headers_mut() = request.headers().clone();
    let body = request.body();

    // The `h2` crate queues the stream while the peer's limit is reached.
    let started = async {
        channel
            .sender
            .clone()
            .ready()
            .await?
            .send_request(head, body.is_empty())
    };
    let (response, mut upload) = started.await.map_err(|error| {
        // The connection has ended, or has run out of stream identifiers.
        channel.retire();
        Failure::Unprocessed(error)
    })?;
    if !body.is_empty() {
        // If this fails, the response says why, or is an early answer such as 413.
        let _ = upload.send_data(body.clone(), true);
    }
    let response = response.await.map_err(|error| {
        if !error.is_reset() {
            channel.retire();
        }
        let reason = if error.is_go_away() {
            Reason::NO_ERROR
        } else {
            Reason::REFUSED_STREAM
        };
        if error.is_remote() && error.reason() == Some(reason) {
            Failure::Unprocessed(error)
        } else {
            Failure::Final(error.into())
        }
    })?;
    channel.count_answer();
    let (parts, download) = response.into_parts();
    let body = read_body(download, limit_bytes)
        .await
        .map_err(Failure::Final)?;
    Ok(Response::from_parts(parts, body))
}

async fn read_body(mut download: h2::RecvStream, limit_bytes: usize) -> Result<Bytes, ClientError> {
    let mut body = Vec::new();
    while let Some(chunk) = download.data().await.transpose()? {
        if body.len() + chunk.len() > limit_bytes {
            return Err(ClientError::ResponseTooLarge { limit_bytes });
        }
        download.flow_control().release_capacity(chunk.len())?;
        body.extend_from_slice(&chunk);
    }
    Ok(body.into())
}
