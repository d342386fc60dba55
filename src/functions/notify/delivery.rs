//! One attempt to deliver one notification.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::SERVER;
use http::{Method, Request, Response};
use nudra_net::client::ClientError;
use serde_json::Value;

use super::pace::Setback;
use super::subscriber;
use crate::base::contract::NfType;
use crate::base::data::outbox::StoredNotification;
use crate::base::message::without_keys;
use crate::base::node::Node;
use crate::base::outbound::{CallbackError, Consumers, Target, retry_after};

const REDIRECTS_MAX: usize = 5;
/// Of a request that the consumer did not process, as when it closes an idle connection.
const REPEATS_MAX: usize = 2;
/// Later than this it counts as a failure, so that repeats do not multiply the timeout.
const REPEAT_WITHIN: Duration = Duration::from_millis(500);

pub(super) enum Failure {
    /// The consumer or the callback policy said no, and will say so again.
    Refused(String),
    Transient {
        reason: String,
        setback: Setback,
        /// Another instance of the consumer should be tried (TS 29.500 §6.5.3.2).
        is_unreachable: bool,
    },
}

impl Failure {
    /// A failure that says nothing about other calls to the consumer.
    fn of_call(reason: String) -> Self {
        Self::Transient {
            reason,
            setback: Setback::default(),
            is_unreachable: false,
        }
    }

    fn of_client(error: ClientError) -> Self {
        let is_congestion = match error {
            ClientError::Refused(reason) => return Self::Refused(reason),
            ClientError::Connect { .. } => true,
            _ => false,
        };
        Self::Transient {
            reason: error.to_string(),
            setback: Setback {
                is_congestion,
                retry_after: None,
            },
            is_unreachable: true,
        }
    }
}

pub(super) async fn deliver(
    node: &'static Node,
    consumers: &Consumers,
    notification: &StoredNotification,
) -> Result<(), Failure> {
    let mut target = Target::new(&notification.uri);
    let started = Instant::now();
    let mut redirects = 0;
    let mut repeats = 0;
    while redirects <= REDIRECTS_MAX {
        let call = consumers.call(notification.sender(), &target, || {
            request(node, notification)
        });
        let response = match call.await {
            Ok(response) => response,
            Err(CallbackError::NoToken(error)) => return Err(Failure::of_call(error.to_string())),
            Err(CallbackError::Client(ClientError::Unprocessed(_)))
                if repeats < REPEATS_MAX && started.elapsed() < REPEAT_WITHIN =>
            {
                repeats += 1;
                continue;
            }
            Err(CallbackError::Client(error)) => return Err(Failure::of_client(error)),
        };
        for report in response.headers().get_all("3gpp-sbi-oci") {
            let callback = Some(&*target.uri);
            node.consumer_overload.note(report.as_bytes(), callback);
        }
        match target.follow(&response) {
            Ok(true) => redirects += 1,
            Ok(false) if response.status().is_success() => return Ok(()),
            Ok(false) => match failure_of(response) {
                Some(failure) => return Err(failure),
                None => return Err(Box::pin(end_subscription(node, notification)).await),
            },
            Err(reason) => return Err(Failure::Refused(reason.into())),
        }
    }
    Err(Failure::Refused("it is redirected without end".into()))
}

fn request(node: &Node, notification: &StoredNotification) -> Request<Bytes> {
    let mut request = Request::new(notification.body.clone());
    // Under strict scopes a subscriber need not have the scope for reading keys. They are taken
    // out only here, as a command or another node may have stored the notification.
    if node.settings.oauth.oauth_strict_scopes
        && notification.sender() == NfType::Udr
        && let Some(body) = without_keys(&notification.body)
    {
        *request.body_mut() = body.into();
    }
    *request.method_mut() = Method::POST;
    *request.headers_mut() = notification.headers();
    request
}

/// `None` if the consumer does not know the subscription (TS 29.500 §6.2.3).
fn failure_of(response: Response<Bytes>) -> Option<Failure> {
    let problem: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let cause = problem["cause"].as_str().unwrap_or_default();
    // An SCP names itself in the errors that are its own (§6.10.8.2).
    let server = response.headers().get(SERVER);
    let is_from_scp = server.is_some_and(|server| server.as_bytes().starts_with(b"SCP-"));
    let reason = format!("the consumer answered {}", response.status());
    match response.status().as_u16() {
        404 if !is_from_scp => None,
        400 if cause == "RESOURCE_CONTEXT_NOT_FOUND" => None,
        status @ (408 | 429 | 500..) if !forbids_retry(&response) => {
            let is_unreachable = matches!(status, 502 | 504) || cause.ends_with("_FAILOVER");
            Some(Failure::Transient {
                reason,
                setback: Setback {
                    is_congestion: is_unreachable || matches!(status, 429 | 503),
                    retry_after: retry_after(&response),
                },
                is_unreachable,
            })
        }
        _ => Some(Failure::Refused(reason)),
    }
}

async fn end_subscription(node: &'static Node, notification: &StoredNotification) -> Failure {
    match subscriber::end(node, notification).await {
        Ok(true) => Failure::Refused("the consumer does not know its subscription".into()),
        Ok(false) => Failure::of_call("its callback has changed meanwhile".into()),
        Err(problem) => Failure::of_call(format!("its subscription cannot be ended: {problem}")),
    }
}

/// TS 29.500 §6.10.8.1.
fn forbids_retry(response: &Response<Bytes>) -> bool {
    let values = response.headers().get_all("3gpp-sbi-response-info").iter();
    let mut parameters = values
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(';'))
        .filter_map(|parameter| parameter.split_once('='));
    parameters.any(|(name, value)| name.trim() == "no-retry" && value.trim() == "true")
}
