//! One request and its response on one connection.

use std::sync::Arc;

use bytes::Bytes;
use h2::Reason;
use h2::client::ResponseFuture;
use http::header::{CONTENT_LENGTH, HeaderValue};
use http::{Request, Response};

use super::ClientError;
use super::pool::Channel;

/// A request that is on its way. It is small, since thousands may wait at once.
pub(super) struct Exchange {
    channel: Arc<Channel>,
    /// What the connection had answered when this began.
    answers_before: u64,
    response: ResponseFuture,
}

impl Exchange {
    /// The `h2` crate queues the stream while the peer's limit is reached.
    pub fn begin(channel: Arc<Channel>, request: Request<Bytes>) -> Result<Self, ClientError> {
        let (mut head, body) = request.into_parts();
        if !body.is_empty() {
            let len = || HeaderValue::from(body.len());
            head.headers.entry(CONTENT_LENGTH).or_insert_with(len);
        }
        let head = Request::from_parts(head, ());
        let started = channel.sender.clone().send_request(head, body.is_empty());
        let (response, mut upload) = started.map_err(|error| {
            // The connection has ended, or has run out of stream identifiers.
            channel.retire();
            ClientError::Unprocessed(error.to_string())
        })?;
        if !body.is_empty() {
            // If this fails, the response says why, or is an early answer such as 413.
            let _ = upload.send_data(body, true);
        }
        Ok(Self {
            answers_before: channel.answers(),
            channel,
            response,
        })
    }

    pub async fn finish(&mut self, limit_bytes: usize) -> Result<Response<Bytes>, ClientError> {
        let response = (&mut self.response).await;
        let (head, download) = response.map_err(|error| self.explain(error))?.into_parts();
        self.channel.count_answer();
        let body = read_body(download, limit_bytes).await?;
        Ok(Response::from_parts(head, body))
    }

    /// Silence on every stream suggests a peer that vanished without closing.
    pub fn abandon(self) {
        if self.channel.answers() == self.answers_before {
            self.channel.retire();
        }
    }

    fn explain(&self, error: h2::Error) -> ClientError {
        if !error.is_reset() {
            self.channel.retire();
        }
        let harmless = match error.is_go_away() {
            true => Reason::NO_ERROR,
            false => Reason::REFUSED_STREAM,
        };
        match error.is_remote() && error.reason() == Some(harmless) {
            true => ClientError::Unprocessed(error.to_string()),
            false => error.into(),
        }
    }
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
