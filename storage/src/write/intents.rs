//! Writes that cross shards.
//!
//! The source stores each as a numbered intent in its own commit. Its relay then sends committed
//! intents to the target in a job that also records the last number applied, so that sending one
//! twice does no harm. The source deletes them with a later commit.

use std::sync::Arc;

use smallvec::SmallVec;

use super::job::{Job, new_job};
use super::{Event, Inbox, Transaction, WriteSet};
use crate::bytes::u64_at;
use crate::changes::{self, Change};
use crate::read::View;
use crate::shard::Shard;
use crate::{ReadError, Scan, ShardId, WriteError, key};

/// Bounds on the intents that one job carries to a target, or that one commit deletes.
const RELAYED_INTENTS_MAX: usize = 2048;
const RELAYED_BYTES_MAX: usize = 1 << 20;

/// For each target that a job wrote to, the number of its last intent.
pub(super) type Awaited = SmallVec<[(ShardId, u64); 1]>;

fn counter(value: Option<&[u8]>) -> u64 {
    value.and_then(|value| u64_at(value, 0)).unwrap_or(0)
}

/// Stores the intent to make `change` on `target`.
pub(super) fn record(
    transaction: &mut Transaction<'_>,
    target: ShardId,
    change: Change<'_>,
) -> Result<(), ReadError> {
    let issued = key::intents_issued(target);
    let sequence = counter(transaction.get_any(&issued)?) + 1;
    let mut encoded = Vec::with_capacity(change.encoded_len());
    change.encode(&mut encoded);
    transaction.put_reserved(&issued, &sequence.to_le_bytes());
    transaction.put_reserved(&key::intent(target, sequence), &encoded);
    transaction.awaited.retain(|(shard, _)| *shard != target);
    transaction.awaited.push((target, sequence));
    Ok(())
}

/// The source's knowledge of one target, as numbers of intents.
#[derive(Clone, Default)]
struct Route {
    committed: u64,
    applied: u64,
    deleted: u64,
    /// One job at a time goes to a target, so it needs no room in the target's queue.
    in_flight: bool,
}

pub(super) struct Relay {
    source: ShardId,
    /// Those of all shards.
    inboxes: Arc<[Arc<Inbox>]>,
    routes: Vec<Route>,
    /// Committed jobs whose intents are not all applied. They still count as backlog.
    waiting: Vec<(Box<dyn Job>, Awaited)>,
}

impl Relay {
    pub fn new(source: ShardId, inboxes: Arc<[Arc<Inbox>]>) -> Self {
        Self {
            source,
            routes: vec![Route::default(); inboxes.len()],
            inboxes,
            waiting: Vec::new(),
        }
    }

    pub fn shard_count(&self) -> usize {
        self.routes.len()
    }

    pub fn is_idle(&self) -> bool {
        self.routes.iter().all(|route| !route.in_flight)
    }

    fn inbox(&self) -> &Arc<Inbox> {
        &self.inboxes[self.source.index()]
    }

    /// Acknowledges a committed job once its intents are applied.
    pub fn acknowledge(&mut self, job: Box<dyn Job>, awaited: Awaited) {
        if awaited.is_empty() {
            return self.inbox().finish(job, Ok(()));
        }
        for &(target, sequence) in &awaited {
            let route = &mut self.routes[target.index()];
            route.committed = route.committed.max(sequence);
        }
        self.waiting.push((job, awaited));
    }

    /// Takes up intents that no job here waits for: after a start, a failure or a change of leader.
    pub fn discover(&mut self, view: &View) {
        for (route, target) in self.routes.iter_mut().zip(0..) {
            if let Ok(issued) = view.get(&key::intents_issued(ShardId(target))) {
                route.committed = route.committed.max(counter(issued));
            }
        }
    }

    /// Sends each idle target the intents that it lacks.
    pub fn send(&mut self, view: &View) {
        for target in (0..self.routes.len() as u16).map(ShardId) {
            let route = &mut self.routes[target.index()];
            if route.in_flight || route.applied >= route.committed {
                continue;
            }
            route.in_flight = true;
            let intents = collect(view, target, route.applied + 1);
            let source = self.source;
            let inbox = self.inboxes[self.source.index()].clone();
            let committed = route.committed;
            let report = move |applied| inbox.post(Event::Relayed { target, applied });
            match intents {
                Err(error) => report(Err(error.into())),
                // Only applied intents are ever deleted.
                Ok(intents) if intents.is_empty() => report(Ok(committed)),
                Ok(intents) => {
                    let job = new_job(
                        move |transaction| apply(transaction, source, &intents),
                        move |applied| report(applied.and_then(|applied| Ok(applied?))),
                    );
                    self.inboxes[target.index()].submit(job, usize::MAX);
                }
            }
        }
    }

    pub fn handle_relayed(&mut self, target: ShardId, applied: Result<u64, WriteError>) {
        let route = &mut self.routes[target.index()];
        route.in_flight = false;
        match applied {
            Ok(applied) => route.applied = route.applied.max(applied),
            // Stops the sending until the next job or tick.
            Err(_) => route.committed = route.applied,
        }
        let inbox = &self.inboxes[self.source.index()];
        let routes = &self.routes;
        let is_due = |&(shard, sequence): &(ShardId, u64)| routes[shard.index()].applied < sequence;
        let ended = self.waiting.extract_if(.., |(_, awaited)| {
            awaited.retain(|intent| is_due(intent));
            awaited.is_empty()
                || applied.is_err() && awaited.iter().any(|intent| intent.0 == target)
        });
        for (job, awaited) in ended {
            let outcome = awaited.is_empty().then_some(());
            inbox.finish(job, outcome.ok_or(WriteError::OutcomeUnknown));
        }
    }

    /// Adds the deletion of applied intents to a batch.
    pub fn delete_applied(&mut self, view: &View, writes: &mut WriteSet) {
        for (route, target) in self.routes.iter_mut().zip((0..).map(ShardId)) {
            if route.deleted >= route.applied {
                continue;
            }
            let from = key::intent(target, route.deleted + 1);
            let to = key::intent(target, route.applied + 1);
            let mut applied = Scan::new([None; 2], view, &from, &to).map_while(Result::ok);
            for (key, _) in applied.by_ref().take(RELAYED_INTENTS_MAX) {
                writes.push(Change { key, value: None });
            }
            let next = applied.next().map(|(key, _)| key::intent_sequence(key));
            route.deleted = next.map_or(route.applied, |next| next - 1);
        }
        writes.keep_job();
    }

    /// A batch has failed, and with it any deletions that it held.
    pub fn forget_deletions(&mut self) {
        self.routes.iter_mut().for_each(|route| route.deleted = 0);
    }

    /// Gives up waiting. The intents are durable, and the next start applies them.
    pub fn abandon(&mut self) {
        for (job, _) in std::mem::take(&mut self.waiting) {
            self.inbox().finish(job, Err(WriteError::OutcomeUnknown));
        }
    }
}

type Intents = Vec<(u64, Vec<u8>)>;

fn collect(view: &View, target: ShardId, first: u64) -> Result<Intents, ReadError> {
    let from = key::intent(target, first);
    let to = key::intent(target, u64::MAX);
    let mut intents = Vec::new();
    let mut bytes = 0;
    for entry in Scan::new([None; 2], view, &from, &to).take(RELAYED_INTENTS_MAX) {
        let (key, change) = entry?;
        intents.push((key::intent_sequence(key), change.to_vec()));
        bytes += change.len();
        if bytes >= RELAYED_BYTES_MAX {
            break;
        }
    }
    Ok(intents)
}

/// Runs on the target, and returns the number of the last intent that it has applied.
fn apply(
    transaction: &mut Transaction<'_>,
    source: ShardId,
    intents: &Intents,
) -> Result<u64, ReadError> {
    let watermark = key::intents_applied(source);
    let before = counter(transaction.get_any(&watermark)?);
    let mut applied = before;
    for (sequence, change) in intents.iter().filter(|(sequence, _)| *sequence > before) {
        let change = Change::decode(change).filter(|change| key::check(change.key).is_ok());
        let change = change.ok_or(ReadError::Damaged { page: 0 })?;
        transaction.writes.push(change);
        applied = *sequence;
    }
    if applied > before {
        transaction.put_reserved(&watermark, &applied.to_le_bytes());
    }
    Ok(applied)
}

/// For a store that writes nothing: shows the intents that a crash left on their targets.
pub(crate) fn show_unapplied(shards: &[Arc<Shard>]) {
    for (source, target) in shards
        .iter()
        .flat_map(|source| shards.iter().map(move |target| (source, target)))
    {
        let mut view = target.current_view();
        // An audit reports the damage that makes any of these reads fail.
        let Ok(mut applied) = view.get(&key::intents_applied(source.id)).map(counter) else {
            continue;
        };
        while let Ok(intents) = collect(&source.current_view(), target.id, applied + 1)
            && let Some(&(last, _)) = intents.last()
        {
            applied = last;
            let changes = intents.into_iter().map(|(_, change)| Arc::from(change));
            let payloads: Vec<_> = changes
                .filter(|change| changes::is_well_formed(change))
                .collect();
            let mut position = view.position;
            position.index += 1;
            view = Arc::new(view.with_entry(position, &payloads));
        }
        target.view.store(Some(view));
    }
}
