//! A request that reaches the SBI over HTTP/1.1. It takes the same way as any other, but on the
//! thread that hyper runs on.

use std::time::Instant;

use http::header::HOST;
use http::{Method, Version};
use nudra_net::{Http1Request, Refusal, Response};
use tokio::sync::oneshot;

use super::dispatch;
use super::exchange::Exchange;
use super::sender::Sender;
use crate::base::contract::{Cause, Operation};
use crate::base::message::{Answer, Incoming, Origin, Problem};
use crate::base::node::metrics::Latency;
use crate::base::node::{Caller, Node, Outcome, Work};
use crate::interfaces::admission::Gate;
use crate::interfaces::cluster;

pub async fn serve_http1(node: &'static Node, gate: &Gate, request: Http1Request) -> Response {
    let arrival = Instant::now();
    let head = &request.head;
    let is_get = head.method == Method::GET;
    let mut awaited = cluster::shards_to_await(node, is_get, head.uri.path().as_bytes());
    let admitted = async {
        let refused = |refusal: &_| Problem::of_refusal(*refusal, head.uri.path().as_bytes());
        let body = request.body.as_ref().map_err(refused)?;
        // RFC 9112 §3.2.
        if head.version == Version::HTTP_11 && head.headers.get_all(HOST).iter().count() != 1 {
            let reason = "must be given exactly once";
            return Err(Problem::invalid(
                Cause::InvalidMsgFormat,
                "header Host",
                reason,
            ));
        }
        cluster::catch_up(node, awaited).await?;
        Ok::<_, Problem>(body)
    };
    let admitted = admitted.await;
    let body = admitted.as_ref().map_or(&[][..], |body| body);
    let incoming = Incoming::of_parts(Origin::Sbi, &request.peer, head, request.is_tls, body);
    let mut refusal = admitted.err();
    let (operation, mut answer) = loop {
        let serve = || dispatch_owned(node, Some(gate), &incoming);
        let served = match refusal.take() {
            None => cluster::serve_if_current(node, is_get, awaited, serve),
            Some(problem) => Ok((None, problem.into_answer().into())),
        };
        let (operation, work) = match served {
            Ok(served) => served,
            Err(shards) => {
                awaited = shards;
                refusal = cluster::catch_up(node, shards).await.err();
                continue;
            }
        };
        let exchange = Exchange::of(node, &incoming, &work);
        match wait_within_room(node, work, &request).await {
            Ok(answer) => {
                if let Some(exchange) = exchange {
                    exchange.finish(node, operation, &answer);
                }
                break (operation, answer);
            }
            Err(needed_bytes) if request.room.wait_for(needed_bytes).await => {}
            Err(_) => refusal = Some(Problem::of_refusal(Refusal::BuffersFull, incoming.target)),
        }
    };
    Sender::of(node, &incoming).sign(node, &mut answer);
    let load = gate.overload.report();
    let target = head.uri.path().as_bytes();
    answer.headers.extend_from_slice(load.headers(target));
    node.metrics.count_request(operation, answer.status);
    node.metrics.observe(Latency::Deferred, arrival, 1);
    answer.into_response()
}

/// The answer, or else the room that it needs. Without that room the work has had no effect.
async fn wait_within_room(
    node: &'static Node,
    work: Work<'static>,
    request: &Http1Request,
) -> Result<Answer<'static>, usize> {
    let caller = Caller {
        answer_bytes_max: request.room.answer_bytes_max(),
        cancellation: request.cancellation.clone(),
    };
    let is_get = request.head.method == Method::GET;
    match wait(node, work, caller).await {
        Ok(answer) if is_get && !request.room.take(answer.body.len()) => Err(answer.body.len()),
        Ok(answer) => Ok(answer),
        Err(problem) => problem
            .needed_room_bytes()
            .map_or_else(|| Ok(problem.into_answer()), Err),
    }
}

/// Dispatches a request on the admin listener, and waits for its answer.
pub async fn dispatch_and_wait(
    node: &'static Node,
    request: &Incoming<'_>,
) -> (Option<&'static Operation>, Answer<'static>) {
    let (operation, work) = dispatch_owned(node, None, request);
    let outcome = wait(node, work, Caller::unlimited()).await;
    (operation, outcome.unwrap_or_else(Problem::into_answer))
}

/// A task must not hold a snapshot while it waits.
fn dispatch_owned(
    node: &'static Node,
    gate: Option<&Gate>,
    request: &Incoming<'_>,
) -> (Option<&'static Operation>, Work<'static>) {
    let reader = node.data.reader();
    let (operation, work) = dispatch(node, gate, request, &reader);
    let work = match work {
        Work::Done(answer) => Work::Done(answer.into_owned()),
        Work::Pending(pending) => Work::Pending(pending),
    };
    (operation, work)
}

async fn wait(node: &'static Node, work: Work<'static>, caller: Caller) -> Outcome {
    let (done, finished) = oneshot::channel();
    match work {
        Work::Done(answer) => return Ok(answer),
        Work::Pending(pending) => pending.start(node, caller, |outcome| drop(done.send(outcome))),
    }
    finished.await.unwrap_or_else(|_| Err(Problem::panicked()))
}
