//! What runs on each HTTP/2 worker: it answers reads from snapshots, sends writes to their
//! shards' owners, and is the owner of some shards itself.

use std::ops::Range;
use std::time::Instant;

use nudra_net::{Header, Replies, Request, Requests, Service, Ticket, Worker};
use nudra_storage::ShardOwner;
use smallvec::SmallVec;

use super::dispatch::{dispatch, dispatch_known};
use super::exchange::Exchange;
use super::known_targets::KnownTargets;
use super::prefetch::{GROUP_REQUESTS, Prefetcher};
use super::sender::{Date, Sender, date};
use crate::base::contract::Operation;
use crate::base::data::{Reader, ShardSet};
use crate::base::message::{Answer, Headers, Incoming, JSON, Origin, PROBLEM_JSON, Problem};
use crate::base::node::metrics::Latency;
use crate::base::node::{Caller, Node, Outcome, Work};
use crate::interfaces::admission::Gate;
use crate::interfaces::admission::overload::{FloodGauge, has_highest_priority};
use crate::interfaces::cluster::{self, WaitingRoom};

pub struct SbiService {
    node: &'static Node,
    gate: &'static Gate,
    reader: Reader<'static>,
    owned_shards: Vec<ShardOwner>,
    known_targets: KnownTargets,
    prefetcher: Prefetcher,
    refusals: FloodGauge,
    /// In a cluster only.
    waiting_room: Option<WaitingRoom>,
}

impl SbiService {
    pub fn new(
        node: &'static Node,
        gate: &'static Gate,
        worker: &Worker,
        mut owned_shards: Vec<ShardOwner>,
    ) -> Self {
        for owner in &mut owned_shards {
            let worker = worker.clone();
            owner.set_waker(move || worker.wake());
        }
        Self {
            node,
            gate,
            reader: node.data.reader(),
            owned_shards,
            known_targets: KnownTargets::default(),
            prefetcher: Prefetcher::new(node, gate),
            refusals: FloodGauge::new(Instant::now()),
            waiting_room: node.data.store.is_clustered().then(WaitingRoom::default),
        }
    }

    /// Returns how many requests are answered at once.
    fn serve_group(
        &mut self,
        requests: &Requests,
        group: Range<usize>,
        replies: &mut Replies<'_>,
        arrival: Instant,
    ) -> usize {
        let node = self.node;
        let each_request = || group.clone().map(|index| requests.get(index));
        let mut known = [const { None }; GROUP_REQUESTS];
        for (known, request) in known.iter_mut().zip(each_request()) {
            let whole = || incoming(&request, 0);
            *known = self
                .known_targets
                .find(node, request.method(), request.path(), whole);
        }
        let mut preloaded = [None; GROUP_REQUESTS];
        let is_served_now = self.waiting_room.is_none()
            || requests.get(group.start).resumption().is_some()
            || cluster::may_read_locally(node);
        if group.len() > 1 && is_served_now {
            self.prefetcher.load(
                &self.reader,
                requests,
                group.clone(),
                &mut known,
                &mut preloaded,
            );
        }
        // In a flood, working these off is quicker than refusing them.
        let unread_writes = match self.refusals.is_flooded(arrival) {
            true => 0,
            false => requests.unread_writes(),
        };
        let date = date();
        let mut answered = 0;
        let mut incoming = incoming(&requests.get(group.start), unread_writes);
        for ((request, known), preloaded) in each_request().zip(&known).zip(&preloaded) {
            let reader = self.reader.knowing(preloaded.as_ref());
            turn_to(&mut incoming, &request);
            let resumed_from = request.resumption().map(|resumption| resumption.arrival);
            let serve = || match known {
                Some(known) => dispatch_known(node, self.gate, &incoming, known, &reader),
                None => dispatch(node, Some(self.gate), &incoming, &reader),
            };
            let (operation, mut work) = match (request.refusal(), &mut self.waiting_room) {
                (Some(refusal), _) => {
                    let problem = Problem::of_refusal(refusal, incoming.target);
                    (None, problem.into_answer().into())
                }
                (None, None) => serve(),
                (None, Some(room)) => match serve_after_barrier(node, &request, serve) {
                    Ok(served) => served,
                    Err(shards) => {
                        let arrival = resumed_from.unwrap_or(arrival);
                        room.hold(shards, replies.defer(&request), arrival);
                        continue;
                    }
                },
            };
            let exchange = Exchange::of(node, &incoming, &work);
            let sender = Sender::of(node, &incoming);
            match work {
                Work::Done(ref mut answer) => {
                    sender.sign(node, answer);
                    send(self.gate, replies, &request, answer, &date);
                    if request.waits_for_room() {
                        continue;
                    }
                    if let Some(exchange) = &exchange {
                        exchange.finish(node, operation, answer);
                    }
                    node.metrics.count_request(operation, answer.status);
                    if let Some(arrival) = resumed_from {
                        node.metrics.observe(Latency::Deferred, arrival, 1);
                        continue;
                    }
                    answered += 1;
                    if answer.status == 503 {
                        self.refusals.count_refusal(arrival);
                    }
                }
                Work::Pending(pending) => {
                    let load = reports_load(&request).then(|| load_headers(self.gate, &incoming));
                    let ticket = replies.defer(&request);
                    let arrival = resumed_from.unwrap_or(arrival);
                    pending.start(
                        node,
                        caller(&ticket),
                        completion(node, sender, operation, exchange, arrival, load, ticket),
                    );
                }
            }
        }
        answered
    }
}

impl Service for SbiService {
    const NO_ROOM_PROBLEM: &'static str = r#"{"title":"Service Unavailable","status":503,"detail":"too many answers are waiting to be sent","cause":"NF_CONGESTION"}"#;

    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        let node = self.node;
        let arrival = Instant::now();
        let mut answered = 0;
        for start in (0..requests.len()).step_by(GROUP_REQUESTS) {
            let group = start..requests.len().min(start + GROUP_REQUESTS);
            answered += self.serve_group(requests, group, replies, arrival);
        }
        self.reader.release();
        if let Some(room) = &mut self.waiting_room {
            room.start_barriers(node);
        }
        // The batch leaves in one write, so all its answers take as long as the last.
        node.metrics
            .observe(Latency::Immediate, arrival, answered as u64);
        let reads = requests
            .iter()
            .filter(|request| request.method() == "GET")
            .count();
        self.owned_shards
            .iter()
            .for_each(|owner| owner.count_reads(reads));
        // Writes start now, while their keys are in the cache, and their sync overlaps the next
        // connection's batch.
        if answered < requests.len() {
            self.woken();
        }
    }

    fn holds_back_writers(&self, now: Instant) -> bool {
        let node = self.node;
        let mut shards = self.node.data.store.shards();
        self.refusals.is_flooded(now)
            && shards.any(|shard| self.gate.overload.is_congested(node, shard))
    }

    fn may_wait(request: &Request<'_>) -> bool {
        request.method() != "GET" && !has_highest_priority(request.headers())
    }

    fn woken(&mut self) {
        self.owned_shards.iter_mut().for_each(ShardOwner::poll);
    }
}

/// In a cluster. Fails with the shards that the request must wait for first.
fn serve_after_barrier<'w>(
    node: &Node,
    request: &Request<'_>,
    serve: impl FnOnce() -> (Option<&'static Operation>, Work<'w>),
) -> Result<(Option<&'static Operation>, Work<'w>), ShardSet> {
    let is_get = request.method() == "GET";
    match cluster::shards_awaited(request) {
        Err(error) => Ok((None, Problem::from(error).into_answer().into())),
        Ok(ShardSet::NONE) => match cluster::shards_to_await(node, is_get, request.path()) {
            ShardSet::NONE => cluster::serve_if_current(node, is_get, ShardSet::NONE, serve),
            shards => Err(shards),
        },
        Ok(awaited) => cluster::serve_if_current(node, is_get, awaited, serve),
    }
}

fn caller(ticket: &Ticket) -> Caller {
    Caller {
        answer_bytes_max: ticket.answer_bytes_max(),
        cancellation: ticket.cancellation(),
    }
}

fn load_headers(gate: &Gate, request: &Incoming<'_>) -> Vec<(&'static str, String)> {
    gate.overload.report().headers(request.target).to_vec()
}

/// Answers a deferred request.
fn completion(
    node: &'static Node,
    sender: Sender,
    operation: Option<&'static Operation>,
    exchange: Option<Exchange>,
    arrival: Instant,
    load: Option<Vec<(&'static str, String)>>,
    ticket: Ticket,
) -> impl FnOnce(Outcome) + Send + use<> {
    move |outcome| {
        if let Some(bytes) = outcome.as_ref().err().and_then(Problem::needed_room_bytes) {
            return ticket.wait_for_room(bytes);
        }
        let mut answer = outcome.unwrap_or_else(Problem::into_answer);
        if let Some(exchange) = &exchange {
            exchange.finish(node, operation, &answer);
        }
        sender.sign(node, &mut answer);
        answer.headers.extend(load.into_iter().flatten());
        node.metrics.count_request(operation, answer.status);
        node.metrics.observe(Latency::Deferred, arrival, 1);
        let body = std::mem::take(&mut answer.body).into_owned();
        with_headers(&answer, &date(), &[], |headers| {
            ticket.send(answer.status, headers, body)
        });
    }
}

/// Once in a batch is enough for a consumer to know the load.
fn reports_load(request: &Request<'_>) -> bool {
    request.index() == 0
}

fn incoming<'r>(request: &Request<'r>, unread_writes: usize) -> Incoming<'r> {
    let mut incoming = Incoming {
        origin: Origin::Sbi,
        peer: request.peer(),
        method: "",
        target: &[],
        authority: &[],
        is_tls: false,
        headers: Headers::default(),
        body: &[],
        unread_writes,
    };
    turn_to(&mut incoming, request);
    incoming
}

/// Makes `incoming` another request of the same batch.
#[inline]
fn turn_to<'r>(incoming: &mut Incoming<'r>, request: &Request<'r>) {
    incoming.method = request.method();
    incoming.target = request.path();
    incoming.authority = request.authority();
    incoming.is_tls = request.is_https();
    incoming.headers.replace(request.headers());
    incoming.body = request.body();
}

/// Writes an answer into the send buffer without allocating.
fn send(
    gate: &Gate,
    replies: &mut Replies<'_>,
    request: &Request<'_>,
    answer: &Answer<'_>,
    date: &Date,
) {
    let load = (reports_load(request) || answer.status == 503).then(|| gate.overload.report());
    let load = load
        .as_ref()
        .map_or(&[][..], |load| load.headers(request.path()));
    with_headers(answer, date, load, |headers| {
        replies.send(request, answer.status, headers, &answer.body);
    });
}

/// Lends `send` all the headers of an answer, which end with those in `load`.
#[inline]
fn with_headers(
    answer: &Answer<'_>,
    date: &Date,
    load: &[(&'static str, String)],
    send: impl FnOnce(&[Header<'_>]),
) {
    let validators = answer
        .validators
        .map(|validators| (validators.entity_tag(), validators.last_modified()));
    let mut headers = SmallVec::<[Header<'_>; 8]>::new();
    headers.push(Header::new("date", date));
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
    for (name, value) in answer.headers.iter().chain(load) {
        headers.push(Header::new(name, value.as_bytes()));
    }
    send(&headers);
}
