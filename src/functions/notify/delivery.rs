//! One attempt to deliver one notification.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::LOCATION;
use http::{Method, Request, StatusCode, Uri};
use nudra_net::client::ClientError;

use crate::base::data::outbox::StoredNotification;
use crate::base::message::uri::resolve;
use crate::base::outbound::{CallbackError, Consumers};

const REDIRECTS_MAX: usize = 5;
/// Of a request that the consumer did not process, as when it closes an idle connection.
const REPEATS_MAX: usize = 2;
/// Later than this it counts as a failure, so that repeats do not multiply the timeout.
const REPEAT_WITHIN: Duration = Duration::from_millis(500);

pub(super) enum Failure {
    /// The consumer or the callback policy said no, and will say so again.
    Refused(String),
    Transient(String),
}

pub(super) async fn deliver(
    consumers: &Consumers,
    notification: &StoredNotification,
) -> Result<(), Failure> {
    let mut uri = Cow::Borrowed(notification.uri());
    let started = Instant::now();
    let mut redirects = 0;
    let mut repeats = 0;
    while redirects <= REDIRECTS_MAX {
        let call = consumers.call(notification.sender(), &uri, || request(notification, &uri));
        let response = match call.await {
            Ok(response) => response,
            Err(CallbackError::NoToken(error)) => {
                return Err(Failure::Transient(error.to_string()));
            }
            Err(CallbackError::Client(error)) => match error {
                ClientError::Unprocessed(_)
                    if repeats < REPEATS_MAX && started.elapsed() < REPEAT_WITHIN =>
                {
                    repeats += 1;
                    continue;
                }
                ClientError::Refused(reason) => return Err(Failure::Refused(reason)),
                error => return Err(Failure::Transient(error.to_string())),
            },
        };
        let location = response.headers().get(LOCATION);
        match (
            response.status(),
            location.and_then(|value| value.to_str().ok()),
        ) {
            (StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT, Some(location)) => {
                let invalid = || Failure::Refused("it is redirected to no valid URI".into());
                uri = resolve(&uri, location).ok_or_else(invalid)?.into();
                redirects += 1;
            }
            (status, _) => return outcome_of(status),
        }
    }
    Err(Failure::Refused("it is redirected without end".into()))
}

fn request(notification: &StoredNotification, uri: &str) -> Result<Request<Bytes>, String> {
    let mut request = Request::new(notification.body.clone());
    *request.method_mut() = Method::POST;
    *request.headers_mut() = notification.headers();
    *request.uri_mut() =
        Uri::try_from(uri).map_err(|error| format!("its URI cannot be used: {error}"))?;
    Ok(request)
}

fn outcome_of(status: StatusCode) -> Result<(), Failure> {
    let answered = || format!("the consumer answered {status}");
    match status.as_u16() {
        200..300 => Ok(()),
        408 | 429 | 500.. => Err(Failure::Transient(answered())),
        _ => Err(Failure::Refused(answered())),
    }
}
