//! An HTTP/2 client on the `h2` crate, which can also speak HTTP/1.1 through hyper.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use h2::client::SendRequest;
use http::request::Builder;
use http::response::Parts;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::ClientConfig;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;

use crate::multipart::{self, Part};
use crate::transport::{RUNTIME, Stream, read_body};
use crate::{PATIENCE, Response};

type Failure = Box<dyn Error + Send + Sync>;

/// Percent-encodes one path segment or query value.
pub fn encode(value: impl ToString) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b'~');
    utf8_percent_encode(&value.to_string(), RESERVED).to_string()
}

/// One connection, opened at first use and again if it has closed. Clones share it.
///
/// A target may hold raw JSON: what a URI cannot carry is percent-encoded on the way.
#[derive(Clone)]
pub struct Client {
    address: SocketAddr,
    tls: Option<Arc<ClientConfig>>,
    headers: Vec<(String, String)>,
    is_http1: bool,
    connection: Arc<Mutex<Option<SendRequest<Bytes>>>>,
}

impl Client {
    /// Without TLS, by prior knowledge.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            tls: None,
            headers: Vec::new(),
            is_http1: false,
            connection: Arc::default(),
        }
    }

    /// See [`Pki::client_config`](crate::Pki::client_config).
    pub fn with_tls(address: SocketAddr, config: Arc<ClientConfig>) -> Self {
        Self {
            tls: Some(config),
            ..Self::new(address)
        }
    }

    /// The same client on a connection of its own.
    pub fn another(&self) -> Self {
        Self {
            connection: Arc::default(),
            ..self.clone()
        }
    }

    /// The same client speaking HTTP/1.1, on a new connection for each request.
    pub fn over_http1(&self) -> Self {
        let tls = self.tls.as_deref().cloned().map(|mut config| {
            config.alpn_protocols = vec![b"http/1.1".into()];
            Arc::new(config)
        });
        Self {
            tls,
            is_http1: true,
            ..self.clone()
        }
    }

    /// The same client, adding this header to each request.
    pub fn with_header(&self, name: &str, value: impl ToString) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.to_string()));
        client
    }

    /// Such as `http://127.0.0.1:7777`.
    pub fn origin(&self) -> String {
        format!(
            "http{}://{}",
            if self.tls.is_some() { "s" } else { "" },
            self.address
        )
    }

    pub fn request(&self, method: &str, target: impl AsRef<str>) -> Request {
        let method = method.into();
        let target = target.as_ref().into();
        Request {
            client: self.clone(),
            method,
            target,
            body: Bytes::new(),
        }
    }

    #[track_caller]
    pub fn get(&self, target: impl AsRef<str>) -> Response {
        self.request("GET", target).send()
    }

    #[track_caller]
    pub fn delete(&self, target: impl AsRef<str>) -> Response {
        self.request("DELETE", target).send()
    }

    #[track_caller]
    pub fn put(&self, target: impl AsRef<str>, body: &Value) -> Response {
        self.request("PUT", target).json(body).send()
    }

    #[track_caller]
    pub fn post(&self, target: impl AsRef<str>, body: &Value) -> Response {
        self.request("POST", target).json(body).send()
    }

    /// Sends a JSON Patch.
    #[track_caller]
    pub fn patch(&self, target: impl AsRef<str>, patch: &Value) -> Response {
        self.request("PATCH", target).json_patch(patch).send()
    }

    /// Sends a JSON Merge Patch.
    #[track_caller]
    pub fn merge_patch(&self, target: impl AsRef<str>, patch: &Value) -> Response {
        self.request("PATCH", target)
            .body("application/merge-patch+json", patch.to_string())
            .send()
    }

    async fn connect(&self) -> Result<Box<dyn Stream>, Failure> {
        let tcp = TcpStream::connect(self.address).await?;
        tcp.set_nodelay(true)?;
        let Some(config) = self.tls.clone() else {
            return Ok(Box::new(tcp));
        };
        let name = self.address.ip().into();
        Ok(Box::new(
            TlsConnector::from(config).connect(name, tcp).await?,
        ))
    }

    async fn ready(&self) -> Result<SendRequest<Bytes>, Failure> {
        let mut slot = self.connection.lock().await;
        if let Some(sender) = slot.clone()
            && let Ok(sender) = sender.ready().await
        {
            return Ok(sender);
        }
        // One stream only, until the server's SETTINGS say how many it takes.
        let (sender, connection) = h2::client::Builder::new()
            .initial_max_send_streams(1)
            .handshake(self.connect().await?)
            .await?;
        tokio::spawn(connection);
        Ok(slot.insert(sender).clone().ready().await?)
    }
}

#[derive(Clone)]
#[must_use = "a request does nothing until it is sent"]
pub struct Request {
    client: Client,
    method: String,
    target: String,
    body: Bytes,
}

impl Request {
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.client.headers.push((name.into(), value.to_string()));
        self
    }

    /// Adds a query parameter, percent-encoded.
    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        let separator = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!("{separator}{name}={}", encode(value));
        self
    }

    /// A body without a Content-Type.
    pub fn bytes(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into().into(),
            ..self
        }
    }

    pub fn body(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        self.header("content-type", content_type).bytes(body)
    }

    pub fn json(self, body: &Value) -> Self {
        self.body("application/json", body.to_string())
    }

    pub fn json_patch(self, patch: &Value) -> Self {
        self.body("application/json-patch+json", patch.to_string())
    }

    /// A `multipart/mixed` body.
    pub fn parts(self, parts: &[Part]) -> Self {
        let (content_type, body) = multipart::write(parts);
        self.body(&content_type, body)
    }

    #[track_caller]
    pub fn send(self) -> Response {
        self.start().wait()
    }

    /// For when the server may be gone.
    pub fn try_send(self) -> Result<Response, String> {
        self.start().try_wait()
    }

    /// Sends without waiting, so that one thread can have many requests in flight.
    pub fn start(self) -> Pending {
        Pending(RUNTIME.spawn(async move {
            let outcome = tokio::time::timeout(PATIENCE, self.exchange()).await;
            let outcome = outcome.unwrap_or_else(|elapsed| Err(elapsed.into()));
            outcome.map_err(|error| format!("{} {:.500} failed: {error}", self.method, self.target))
        }))
    }

    async fn exchange(&self) -> Result<Response, Failure> {
        const UNFIT: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
        let target = utf8_percent_encode(&self.target, UNFIT).to_string();
        let mut head = http::Request::builder().method(self.method.as_str());
        for (name, value) in &self.client.headers {
            head = head.header(name, value);
        }
        let (head, body) = match self.client.is_http1 {
            true => self.exchange_http1(head.uri(&target)).await?,
            false => {
                let uri = format!("{}{target}", self.client.origin());
                self.exchange_http2(head.uri(uri)).await?
            }
        };
        Ok(Response {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
            method: self.method.clone(),
            target,
        })
    }

    async fn exchange_http2(&self, head: Builder) -> Result<(Parts, Vec<u8>), Failure> {
        let mut sender = self.client.ready().await?;
        let (answer, mut stream) = sender.send_request(head.body(())?, self.body.is_empty())?;
        if !self.body.is_empty() {
            // A server may answer and reset the stream before the body. The answer tells.
            let _ = stream.send_data(self.body.clone(), true);
        }
        let (head, body) = answer.await?.into_parts();
        Ok((head, read_body(body).await?))
    }

    async fn exchange_http1(&self, head: Builder) -> Result<(Parts, Vec<u8>), Failure> {
        let stream = TokioIo::new(self.client.connect().await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let head = head.header("host", self.client.address.to_string());
        let answer = sender.send_request(head.body(Full::new(self.body.clone()))?);
        let (head, body) = answer.await?.into_parts();
        Ok((head, body.collect().await?.to_bytes().into()))
    }
}

/// A request in flight.
pub struct Pending(JoinHandle<Result<Response, String>>);

impl Pending {
    #[track_caller]
    pub fn wait(self) -> Response {
        match self.try_wait() {
            Ok(response) => response,
            Err(error) => panic!("{error}"),
        }
    }

    pub fn try_wait(self) -> Result<Response, String> {
        RUNTIME
            .block_on(self.0)
            .expect("the client's task panicked")
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}
