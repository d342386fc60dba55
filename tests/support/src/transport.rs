//! What the client and the listener share below their blocking faces.

use std::sync::LazyLock;

use http::HeaderMap;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Runtime};

use crate::multipart::{self, Part};

/// Drives every connection of the test process.
pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("starting tokio")
});

/// A TCP connection, with or without TLS.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(crate) async fn read_body(mut stream: h2::RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut body = Vec::new();
    while let Some(chunk) = stream.data().await {
        let chunk = chunk?;
        body.extend_from_slice(&chunk);
        stream.flow_control().release_capacity(chunk.len())?;
    }
    Ok(body)
}

pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers
        .get(name)
        .map(|value| value.to_str().expect("a header that is not ASCII"))
}

#[track_caller]
pub(crate) fn json(body: &[u8], message: &dyn std::fmt::Display) -> Value {
    match serde_json::from_slice(body) {
        Ok(value) => value,
        Err(error) => panic!("not JSON ({error}): {message}"),
    }
}

#[track_caller]
pub(crate) fn parts(
    headers: &HeaderMap,
    body: &[u8],
    message: &dyn std::fmt::Display,
) -> Vec<Part> {
    match multipart::parse(header(headers, "content-type").unwrap_or(""), body) {
        Ok(parts) => parts,
        Err(error) => panic!("{error}: {message}"),
    }
}

/// As much of a body as helps in the message of a failed test.
pub(crate) fn excerpt(body: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(&body[..body.len().min(2000)])
}
