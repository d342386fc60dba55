//! One attempt to deliver one notification.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::LOCATION;
use http::{Method, Request, Response, StatusCode, Uri};
use nudra_net::client::{Client, ClientError};

use super::outbox::{Stored, origin_of};

const REDIRECTS_MAX: usize = 5;

/// How a request reaches its URI: directly, or through an SCP.
pub trait Transport: Send + Sync {
    fn send(&self, request: Request<Bytes>) -> BoxFuture<'_, Result<Response<Bytes>, ClientError>>;
}

impl Transport for Client {
    fn send(&self, request: Request<Bytes>) -> BoxFuture<'_, Result<Response<Bytes>, ClientError>> {
        Box::pin(Client::send(self, request))
    }
}

pub(super) enum Failure {
    /// The consumer or the callback policy said no, and will say so again.
    Refused(String),
    Passing(String),
}

pub(super) async fn deliver(
    transport: &dyn Transport,
    notification: &Stored,
) -> Result<(), Failure> {
    let mut uri = notification.uri.clone();
    for _ in 0..=REDIRECTS_MAX {
        let mut request = Request::new(notification.body.clone());
        *request.method_mut() = Method::POST;
        *request.headers_mut() = notification.headers.clone();
        *request.uri_mut() = Uri::try_from(&uri)
            .map_err(|error| Failure::Refused(format!("its URI cannot be used: {error}")))?;
        let response = transport.send(request).await.map_err(|error| match error {
            ClientError::Refused(reason) => Failure::Refused(reason),
            error => Failure::Passing(error.to_string()),
        })?;
        let location = response.headers().get(LOCATION);
        match (
            response.status(),
            location.and_then(|value| value.to_str().ok()),
        ) {
            (StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT, Some(location)) => {
                uri = resolve(&uri, location);
            }
            (status, _) => return verdict(status),
        }
    }
    Err(Failure::Refused("it is redirected without end".into()))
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
