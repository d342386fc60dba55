//! What runs on each HTTP/2 worker: it answers reads from snapshots, sends writes to their
//! shards' owners, and is the owner of some shards itself.

use std::time::Instant;

use nudra_net::{Header, Refusal, Replies, Request, Requests, Service, Worker};
use nudra_storage::ShardOwner;
use smallvec::SmallVec;

use super::{Answer, Incoming, JSON, Origin, PROBLEM_JSON, Problem, Work, dispatch};
use crate::data::{Key, Reader};
use crate::metrics::Latency;
use crate::node::Node;
use crate::nudr;

pub struct SbiService {
    node: &'static Node,
    reader: Reader<'static>,
    owned_shards: Vec<ShardOwner>,
    /// For each shard, the keys that the current batch is likely to read.
    likely_keys: Vec<Vec<Key>>,
}

impl SbiService {
    pub fn new(node: &'static Node, worker: &Worker, mut owned_shards: Vec<ShardOwner>) -> Self {
        for owner in &mut owned_shards {
            let worker = worker.clone();
            owner.set_waker(move || worker.wake());
        }
        Self {
            node,
            reader: node.data.reader(),
            owned_shards,
            likely_keys: vec![Vec::new(); node.data.store.shard_count()],
        }
    }

    fn prefetch(&mut self, requests: &Requests) {
        for request in requests.iter() {
            nudr::likely_keys(
                &self.node.data,
                request.method(),
                request.path(),
                |shard, key| {
                    self.likely_keys[shard.index()].push(key);
                },
            );
        }
        for (shard, keys) in self.node.data.store.shards().zip(&mut self.likely_keys) {
            if keys.len() > 1 {
                self.reader.prefetch(shard, keys);
            }
            keys.clear();
        }
    }
}

impl Service for SbiService {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        let node = self.node;
        let arrival = Instant::now();
        let mut answered = 0;
        if requests.len() > 1 {
            self.prefetch(requests);
        }
        for request in requests.iter() {
            let (operation, work) = match request.refusal() {
                Some(refusal) => (None, Problem::from(refusal).into_answer().into()),
                None => dispatch(node, &incoming(&request), &self.reader),
            };
            match work {
                Work::Done(answer) => {
                    send(node, replies, &request, &answer);
                    node.metrics.count_request(operation, answer.status);
                    answered += 1;
                }
                Work::Pending(pending) => {
                    let ticket = replies.defer(&request);
                    let load = reports_load(&request)
                        .then(|| node.gate.overload.report().headers(request.path()).to_vec());
                    pending.start(node, move |mut answer| {
                        answer.headers.extend(load.into_iter().flatten());
                        node.metrics.count_request(operation, answer.status);
                        node.metrics.observe(Latency::Deferred, arrival, 1);
                        ticket.complete(answer.into_response());
                    });
                }
            }
        }
        self.reader.release();
        // The batch leaves in one write, so all its answers take as long as the last.
        node.metrics.observe(Latency::Immediate, arrival, answered);
        // Writes start now, while their keys are in the cache, and their sync overlaps the next
        // connection's batch.
        if answered < requests.len() as u64 {
            self.woken();
        }
    }

    fn woken(&mut self) {
        self.owned_shards.iter_mut().for_each(ShardOwner::poll);
    }
}

/// Once in a batch is enough for a consumer to know the load.
fn reports_load(request: &Request<'_>) -> bool {
    request.index() == 0
}

fn incoming<'r>(request: &Request<'r>) -> Incoming<'r> {
    Incoming {
        origin: Origin::Sbi,
        method: request.method(),
        target: request.path(),
        authority: request.authority(),
        is_tls: request.is_tls(),
        headers: request.headers().collect(),
        body: request.body(),
    }
}

/// Writes an answer into the send buffer without allocating.
fn send(node: &Node, replies: &mut Replies<'_>, request: &Request<'_>, answer: &Answer<'_>) {
    let validators = answer
        .validators
        .map(|validators| (validators.entity_tag(), validators.last_modified()));
    let load = (reports_load(request) || answer.status == 503).then(|| node.gate.overload.report());
    let mut headers = SmallVec::<[Header<'_>; 8]>::new();
    match &*answer.content_type {
        "" => {}
        ours if ours == JSON || ours == PROBLEM_JSON || ours.starts_with("multipart/") => {
            headers.push(Header::stable("content-type", ours.as_bytes()));
        }
        other => headers.push(Header::new("content-type", other.as_bytes())),
    }
    if let Some(cache_control) = answer.cache_control {
        headers.push(Header::stable("cache-control", cache_control.as_bytes()));
    }
    if let Some((entity_tag, last_modified)) = &validators {
        headers.push(Header::new("etag", entity_tag.as_bytes()));
        headers.push(Header::new("last-modified", last_modified.as_bytes()));
    }
    let load = load.iter().flat_map(|load| load.headers(request.path()));
    for (name, value) in answer.headers.iter().chain(load) {
        headers.push(Header::new(name, value.as_bytes()));
    }
    replies.send(request, answer.status, &headers, &answer.body);
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, cause, what, limit_bytes) = match refusal {
            Refusal::BodyTooLarge { limit_bytes } => {
                (413, "PAYLOAD_TOO_LARGE", "body", limit_bytes)
            }
            Refusal::UriTooLong { limit_bytes } => (414, "URI_TOO_LONG", "URI", limit_bytes),
            Refusal::HeadersTooLarge { limit_bytes } => (
                431,
                "REQUEST_HEADER_FIELDS_TOO_LARGE",
                "header list",
                limit_bytes,
            ),
            Refusal::BuffersFull => {
                return Self::congestion("too many request bodies are being received");
            }
        };
        let detail = format!("the {what} is longer than the limit of {limit_bytes} bytes");
        Self::new(status, cause, detail)
    }
}
