//! The admin listener: health, metrics, and every stored document.

use std::convert::Infallible;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;

use crate::metrics;
use crate::node::Node;
use crate::sbi::{Answer, Incoming, Origin, Problem, Work, dispatch};

type Request = http::Request<hyper::body::Incoming>;

/// Serves on the current tokio runtime.
pub fn start(node: &'static Node, listener: std::net::TcpListener) -> std::io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).ok();
            let service = hyper::service::service_fn(move |request| respond(node, request));
            tokio::spawn(async move {
                let builder = auto::Builder::new(TokioExecutor::new());
                builder
                    .serve_connection(TokioIo::new(stream), service)
                    .await
                    .ok();
            });
        }
    });
    Ok(())
}

async fn respond(
    node: &'static Node,
    request: Request,
) -> Result<http::Response<Full<Bytes>>, Infallible> {
    let answer = answer(node, request)
        .await
        .unwrap_or_else(|problem| problem.into_answer().into_response());
    let mut response = http::Response::builder().status(answer.status);
    for (name, value) in answer.headers {
        response = response.header(name, value);
    }
    Ok(response.body(answer.body.into()).unwrap_or_default())
}

async fn answer(node: &'static Node, request: Request) -> Result<nudra_net::Response, Problem> {
    let (head, body) = request.into_parts();
    match head.uri.path() {
        "/healthz" | "/readyz" => {
            return Ok(Answer::bytes(200, "text/plain", &b"ok\n"[..]).into_response());
        }
        "/metrics" => {
            return Ok(Answer::bytes(
                200,
                metrics::CONTENT_TYPE,
                metrics::render(node).into_bytes(),
            )
            .into_response());
        }
        _ => {}
    }
    let body = Limited::new(body, node.settings.limits.max_body_bytes)
        .collect()
        .await;
    let body = body
        .map_err(|error| Problem::new(413, "PAYLOAD_TOO_LARGE", error.to_string()))?
        .to_bytes();
    let (done, finished) = tokio::sync::oneshot::channel();
    {
        let host = head.headers.get("host").map(|host| host.as_bytes());
        let request = Incoming {
            origin: Origin::Admin,
            method: head.method.as_str(),
            target: head
                .uri
                .path_and_query()
                .map_or("/", |target| target.as_str())
                .as_bytes(),
            authority: head
                .uri
                .authority()
                .map(|it| it.as_str().as_bytes())
                .or(host)
                .unwrap_or_default(),
            is_tls: false,
            headers: head
                .headers
                .iter()
                .map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
                .collect(),
            body: &body,
        };
        let reader = node.data.reader();
        match dispatch(node, &request, &reader).1 {
            Work::Done(answer) => return Ok(answer.into_response()),
            Work::Pending(pending) => pending.start(node, move |answer| drop(done.send(answer))),
        }
    }
    finished
        .await
        .map(Answer::into_response)
        .map_err(|_| Problem::system_failure("the request was dropped"))
}
