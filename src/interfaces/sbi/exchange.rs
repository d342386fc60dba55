//! What the operator is told of a request and its answer: a line in the log if it is refused, and
//! both of them if their subscriber is traced.

use std::net::SocketAddr;

use smallvec::SmallVec;

use crate::base::contract::{Cause, Method, Operation};
use crate::base::json::Json;
use crate::base::message::{Answer, Incoming, hide_secrets};
use crate::base::node::trace::{Message, Traced};
use crate::base::node::{Node, Refusals, Work};

/// A line shows this much of a path, and of a problem's detail.
const TEXT_BYTES_MAX: usize = 512;
/// The usual paths fit, so that a write takes no more from the heap.
const INLINE_PATH_BYTES: usize = 128;

/// What is kept of a request until it is answered.
pub(super) struct Exchange {
    address: Option<SocketAddr>,
    /// The name in the client's certificate, if the request is refused at once.
    client: Option<String>,
    method: Option<Method>,
    path: SmallVec<[u8; INLINE_PATH_BYTES]>,
    traced: Option<Box<Traced>>,
}

impl Exchange {
    /// `None` if there will be nothing to tell.
    #[inline]
    pub fn of(node: &Node, request: &Incoming<'_>, work: &Work<'_>) -> Option<Self> {
        match work {
            Work::Done(answer) if !is_refusal(answer) && !node.traces.is_on() => None,
            _ => Some(Self::begin(node, request, work)),
        }
    }

    fn begin(node: &Node, request: &Incoming<'_>, work: &Work<'_>) -> Self {
        let target = request.target;
        let path_bytes = memchr::memchr(b'?', target).unwrap_or(target.len());
        let is_refused = matches!(work, Work::Done(answer) if is_refusal(answer));
        Self {
            address: request.peer.address,
            client: is_refused
                .then(|| request.peer.name().map(String::from))
                .flatten(),
            method: Method::parse(request.method),
            path: SmallVec::from_slice(&target[..path_bytes.min(TEXT_BYTES_MAX)]),
            traced: node.traces.is_on().then(|| trace(node, request)).flatten(),
        }
    }

    pub fn finish(&self, node: &Node, operation: Option<&Operation>, answer: &Answer<'_>) {
        if let Some(traced) = &self.traced {
            traced.record(
                Message::Answer {
                    status: answer.status,
                },
                &answer.body,
            );
        }
        if is_refusal(answer)
            && let Some(suppressed) = node.refusals.count(answer.cause)
        {
            self.log(operation, answer, suppressed);
        }
    }

    #[cold]
    fn log(&self, operation: Option<&Operation>, answer: &Answer<'_>, suppressed: u64) {
        // Only a problem's body is nudra's own text.
        let problem = answer.cause.and(str::from_utf8(&answer.body).ok());
        let detail = problem.and_then(|problem| Json::new(problem).str_at("detail"));
        let mut detail = detail.as_deref().map(hide_secrets);
        if let Some(detail) = &mut detail {
            detail.truncate(detail.floor_char_boundary(TEXT_BYTES_MAX));
        }
        // A level and a target must be constants where the event is written.
        macro_rules! line {
            ($level:ident, $target:literal) => {
                tracing::$level!(
                    target: $target,
                    peer = self.address.map(tracing::field::display),
                    client = self.client,
                    operation = operation.map(|operation| &operation.name),
                    method = self.method.map(Method::as_str),
                    path = hide_secrets(&String::from_utf8_lossy(&self.path)),
                    status = answer.status,
                    cause = Refusals::name_of(answer.cause),
                    detail,
                    suppressed = (suppressed > 0).then_some(suppressed),
                    "a request is refused"
                )
            };
        }
        match answer.status {
            401 | 403 => line!(info, "audit"),
            500 if answer.cause == Some(Cause::SystemFailure) => line!(error, "refusal"),
            500.. => line!(warn, "refusal"),
            _ => line!(info, "refusal"),
        }
    }
}

fn is_refusal(answer: &Answer<'_>) -> bool {
    answer.status >= 400
}

fn trace(node: &Node, request: &Incoming<'_>) -> Option<Box<Traced>> {
    let target = String::from_utf8_lossy(request.target);
    node.traces
        .follow(&target, request.body, || Message::Request {
            peer: request.peer.to_string(),
            user_agent: request.headers.get("user-agent").map(String::from),
            method: request.method.into(),
            target: target.to_string(),
        })
}
