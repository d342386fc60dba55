//! One attempt to deliver one notification.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::LOCATION;
use http::{Method, Request, StatusCode, Uri};
use nudra_net::client::ClientError;

use super::outbox::{Stored, origin_of};
use crate::sbi::Transport;

const REDIRECTS_MAX: usize = 5;
/// Of a request that the consumer did not process, as when it closes an idle connection.
const REPEATS_MAX: usize = 2;
/// Later than this it counts as a failure, so that repeats do not multiply the timeout.
const REPEAT_WITHIN: Duration = Duration::from_millis(500);

pub(super) enum Failure {
    /// The consumer or the callback policy said no, and will say so again.
    Refused(String),
    Passing(String),
}

pub(super) async fn deliver(transport: &Transport, notification: &Stored) -> Result<(), Failure> {
    let mut uri = Cow::Borrowed(notification.uri());
    let (started, mut redirects, mut repeats) = (Instant::now(), 0, 0);
    while redirects <= REDIRECTS_MAX {
        let sent = request(notification, &uri).and_then(|request| transport.try_send(request));
        let response = match sent.map_err(Failure::Refused)?.await {
            Ok(response) => response,
            Err(ClientError::Unprocessed(_))
                if repeats < REPEATS_MAX && started.elapsed() < REPEAT_WITHIN =>
            {
                repeats += 1;
                continue;
            }
            Err(ClientError::Refused(reason)) => return Err(Failure::Refused(reason)),
            Err(error) => return Err(Failure::Passing(error.to_string())),
        };
        let location = response.headers().get(LOCATION);
        match (
            response.status(),
            location.and_then(|value| value.to_str().ok()),
        ) {
            (StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT, Some(location)) => {
                (uri, redirects) = (resolve(&uri, location).into(), redirects + 1);
            }
            (status, _) => return verdict(status),
        }
    }
    Err(Failure::Refused("it is redirected without end".into()))
}

fn request(notification: &Stored, uri: &str) -> Result<Request<Bytes>, String> {
    let mut request = Request::new(notification.body.clone());
    *request.method_mut() = Method::POST;
    *request.headers_mut() = notification.headers();
    *request.uri_mut() =
        Uri::try_from(uri).map_err(|error| format!("its URI cannot be used: {error}"))?;
    Ok(request)
}

fn verdict(status: StatusCode) -> Result<(), Failure> {
    let answered = || format!("the consumer answered {status}");
    match status.as_u16() {
        200..300 => Ok(()),
        408 | 429 | 500.. => Err(Failure::Passing(answered())),
        _ => Err(Failure::Refused(answered())),
    }
}

/// A Location may be relative to the request's URI (RFC 9110 §10.2.2).
fn resolve(base: &str, location: &str) -> String {
    let origin = origin_of(base);
    if location.starts_with("http://") || location.starts_with("https://") {
        location.into()
    } else if location.starts_with("//") {
        format!(
            "{}:{location}",
            origin.split(':').next().unwrap_or_default()
        )
    } else if location.starts_with('/') {
        format!("{origin}{location}")
    } else {
        let (path, _) = crate::sbi::uri::split_query(&base[origin.len()..]);
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        format!("{origin}{folder}/{location}")
    }
}

#[cfg(test)]
mod tests {
    use super::resolve;

    #[test]
    fn a_location_is_resolved_against_the_request() {
        let base = "https://udm.example:8/a/b?c=/d";
        assert_eq!(
            resolve(base, "http://other.example/x"),
            "http://other.example/x"
        );
        assert_eq!(
            resolve(base, "//other.example/x"),
            "https://other.example/x"
        );
        assert_eq!(resolve(base, "/x"), "https://udm.example:8/x");
        assert_eq!(resolve(base, "x"), "https://udm.example:8/a/x");
    }
}
