//! Shows an outbound call to the operator: as a span in the log, and in a subscriber's trace.

use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use nudra_net::client::ClientError;
use tracing::{Instrument, Span};

use crate::base::message::uri::{split_query, without_userinfo};
use crate::base::node::trace::{Message, Traced, Traces};

pub(super) struct Observed {
    span: Span,
    traced: Option<Box<Traced>>,
}

impl Observed {
    /// `traces` are given for a callback.
    pub fn new(uri: &str, request: &Request<Bytes>, traces: Option<&Traces>) -> Self {
        // A consumer may have put a credential in the userinfo or the query.
        let target = || without_userinfo(split_query(uri).0).into_owned();
        let method = request.method().as_str();
        let message = || Message::Notification { target: target() };
        Self {
            span: tracing::debug_span!(target: "outbound", "call", method, uri = target()),
            traced: traces.and_then(|traces| traces.follow(uri, request.body(), message)),
        }
    }

    pub fn run<F>(self, call: F) -> impl Future<Output = F::Output>
    where
        F: Future<Output = Result<Response<Bytes>, ClientError>>,
    {
        let Self { span, traced } = self;
        let started = (!span.is_disabled()).then(Instant::now);
        let tell = move |outcome: &F::Output| {
            let micros = started.map(|started| started.elapsed().as_micros() as u64);
            match outcome {
                Ok(response) => {
                    let status = response.status().as_u16();
                    tracing::debug!(target: "outbound", status, micros, "a call is answered");
                    if let Some(traced) = traced {
                        traced.record(Message::Answer { status }, response.body());
                    }
                }
                Err(error) => {
                    tracing::debug!(target: "outbound", %error, micros, "a call has failed");
                    if let Some(traced) = traced {
                        let reason = error.to_string();
                        traced.record(Message::NoAnswer { reason }, &[]);
                    }
                }
            }
        };
        call.inspect(tell).instrument(span)
    }
}
