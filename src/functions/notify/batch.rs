//! Reads the oldest entries of a queue that nothing holds back.

use nudra_storage::Read;
use smallvec::SmallVec;

use super::queue::Queue;
use crate::base::data::outbox::{Position, StoredNotification, resources_of};
use crate::base::data::{Data, DataError, Key};

const BYTES_MAX: usize = 1 << 20;
/// How many entries are looked at before other queues get their turn.
const SCANNED_MAX: usize = 4096;
/// The heap that a request in flight takes besides its body.
const REQUEST_OVERHEAD_BYTES: usize = 2048;

#[derive(Default)]
pub(super) struct Batch {
    /// Oldest first.
    pub entries: Vec<Queued>,
    pub bytes: usize,
    /// Whether the queue has entries after these.
    pub has_more: bool,
}

pub(super) struct Queued {
    pub key: Key,
    pub position: Position,
    /// The memory that its delivery takes.
    pub bytes: usize,
    /// Taken when its call begins.
    pub notification: Option<Result<StoredNotification, DataError>>,
    /// Delivered or given up.
    pub is_finished: bool,
}

pub(super) fn delivery_bytes(stored: &[u8]) -> usize {
    stored.len() + REQUEST_OVERHEAD_BYTES
}

impl Batch {
    /// What cannot be read now is left for the next walk over the outbox.
    pub fn read(data: &Data, queue: &Queue, entries_max: usize) -> Self {
        let mut batch = Self {
            entries: Vec::with_capacity(1),
            ..Self::default()
        };
        let Ok(snapshot) = data.store.snapshot(queue.shard) else {
            return batch;
        };
        let from = queue.begin_scan();
        let parts = queue.parts();
        let mut scans = SmallVec::<[_; 1]>::new();
        for part in &parts {
            let prefix = part.prefix();
            let scan = snapshot.range(&prefix.clone().number(from.0), &prefix.end_of_prefix());
            let mut scan = scan
                .map_while(|entry| {
                    let (key, stored) = entry.ok()?;
                    Some((Position::of(queue.shard, key).ok()?, key, stored))
                })
                .peekable();
            // A former callback is forgotten once nothing is stored under it.
            if parts.len() > 1 && from.0 == 0 && scan.peek().is_none() {
                queue.remove_consumer(part.consumer);
            }
            scans.push(scan);
        }
        let oldest_first = std::iter::from_fn(|| {
            let fronts = scans.iter_mut();
            let fronts = fronts.filter_map(|scan| Some((scan.peek()?.0.stored_at, scan)));
            fronts.min_by_key(|(version, _)| *version)?.1.next()
        });
        let mut next = None;
        for (scanned, (position, key, stored)) in oldest_first.enumerate() {
            let is_full = batch.entries.len() == entries_max || batch.bytes >= BYTES_MAX;
            if is_full || scanned == SCANNED_MAX {
                next = Some(position.stored_at);
                break;
            }
            if queue.holds_back(position, || resources_of(stored)) {
                continue;
            }
            batch.bytes += delivery_bytes(stored);
            batch.entries.push(Queued {
                key: key.into(),
                position,
                bytes: delivery_bytes(stored),
                notification: Some(StoredNotification::decode(data, key, stored)),
                is_finished: false,
            });
        }
        queue.end_scan(next);
        batch.has_more = next.is_some();
        batch
    }
}
