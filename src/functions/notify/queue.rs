//! One subscription's notifications on one shard, and the order that binds them.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use nudra_storage::ShardId;
use smallvec::SmallVec;

use crate::base::data::Timestamp;
use crate::base::data::outbox::{Position, QueueId};

/// An entry gets its time from the commit that makes it, which may be that of another shard or
/// node. So it may appear behind entries that are up to this much younger.
const APPEARS_WITHIN: Duration = Duration::from_secs(2);
/// This often a scan begins at the front all the same, in case the clocks differ by more.
const FULL_SCAN_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Queue {
    pub shard: ShardId,
    pub subscription: u64,
    /// The consumers under which its entries are stored: several after a change of callback.
    consumers: RefCell<SmallVec<[u64; 2]>>,
    pub has_task: Cell<bool>,
    /// Whether it may have changed since its task last read it.
    pub has_changed: Cell<bool>,
    /// Present while it has delayed entries.
    holds: RefCell<Option<Box<Holds>>>,
}

/// What delayed entries hold back, as far as the queue has been scanned.
struct Holds {
    /// The versions and owners of the delayed entries.
    delayed: AHashSet<(u64, u64)>,
    by_owner: AHashMap<u64, Vec<Hold>>,
    /// All entries before this are delayed or held back.
    scanned_to: Timestamp,
    rewind_to: Option<Timestamp>,
    full_scan_at: Instant,
}

struct Hold {
    /// `None` for all of the owner's.
    resource: Option<u64>,
    since: Timestamp,
}

impl Queue {
    pub fn new(id: QueueId) -> Self {
        Self {
            shard: id.shard,
            subscription: id.subscription,
            consumers: RefCell::default(),
            has_task: Cell::new(false),
            has_changed: Cell::new(false),
            holds: RefCell::default(),
        }
    }

    pub fn add_consumer(&self, consumer: u64) {
        let mut consumers = self.consumers.borrow_mut();
        if !consumers.contains(&consumer) {
            consumers.push(consumer);
        }
    }

    pub fn remove_consumer(&self, consumer: u64) {
        self.consumers.borrow_mut().retain(|id| *id != consumer);
    }

    /// Where its entries lie.
    pub fn parts(&self) -> SmallVec<[QueueId; 2]> {
        let part = |consumer: &u64| QueueId {
            shard: self.shard,
            consumer: *consumer,
            subscription: self.subscription,
        };
        self.consumers.borrow().iter().map(part).collect()
    }

    pub fn has_delayed(&self) -> bool {
        self.holds.borrow().is_some()
    }

    pub fn begin_delay(&self, entry: Position) {
        let mut holds = self.holds.borrow_mut();
        let holds = holds.get_or_insert_with(|| {
            Box::new(Holds {
                delayed: AHashSet::new(),
                by_owner: AHashMap::new(),
                scanned_to: Timestamp(0),
                rewind_to: None,
                full_scan_at: Instant::now(),
            })
        });
        holds.delayed.insert((entry.stored_at.0, entry.owner));
    }

    pub fn end_delay(&self, entry: Position) {
        self.rewind(entry.stored_at);
        self.holds.borrow_mut().take_if(|holds| {
            holds.delayed.remove(&(entry.stored_at.0, entry.owner));
            holds.delayed.is_empty()
        });
    }

    /// Makes the next scan begin no later than at `version`.
    pub fn rewind(&self, version: Timestamp) {
        if let Some(holds) = &mut *self.holds.borrow_mut() {
            holds.rewind_to = Some(holds.rewind_to.unwrap_or(version).min(version));
        }
    }

    /// The version at which a scan begins.
    pub fn begin_scan(&self) -> Timestamp {
        let Some(holds) = &mut *self.holds.borrow_mut() else {
            return Timestamp(0);
        };
        if holds.full_scan_at.elapsed() > FULL_SCAN_INTERVAL {
            holds.full_scan_at = Instant::now();
            holds.rewind_to = Some(Timestamp(0));
        }
        if let Some(version) = holds.rewind_to.take() {
            holds.scanned_to = holds.scanned_to.min(version);
            holds.by_owner.retain(|_, held| {
                held.retain(|hold| hold.since < version);
                !held.is_empty()
            });
        }
        holds.scanned_to
    }

    /// `next` is the first entry that the scan has not looked at, if there is one.
    pub fn end_scan(&self, next: Option<Timestamp>) {
        if let Some(holds) = &mut *self.holds.borrow_mut() {
            let complete_to = || Timestamp(Timestamp::now().0 - APPEARS_WITHIN.as_micros() as u64);
            holds.scanned_to = next.unwrap_or_else(complete_to);
        }
    }

    /// Whether a scan must pass over `entry`, which then holds back later ones in its turn. An
    /// entry without resources is about all that its owner has.
    pub fn holds_back<Resources>(&self, entry: Position, resources: impl Fn() -> Resources) -> bool
    where
        Resources: Iterator<Item = u64>,
    {
        let Some(holds) = &mut *self.holds.borrow_mut() else {
            return false;
        };
        let is_delayed = holds.delayed.contains(&(entry.stored_at.0, entry.owner));
        if !is_delayed && !holds.by_owner.contains_key(&entry.owner) {
            return false;
        }
        let mut own: SmallVec<[Option<u64>; 2]> = resources().map(Some).collect();
        if own.is_empty() {
            own.push(None);
        }
        let held = holds.by_owner.entry(entry.owner).or_default();
        let is_before = |hold: &&Hold| hold.since <= entry.stored_at;
        let overlaps = |hold: &Hold| {
            hold.resource.is_none() || own.contains(&None) || own.contains(&hold.resource)
        };
        if !is_delayed && !held.iter().filter(is_before).any(overlaps) {
            return false;
        }
        for resource in own {
            let mut earlier = held.iter().filter(is_before);
            if !earlier.any(|hold| hold.resource == resource) {
                let since = entry.stored_at;
                held.push(Hold { resource, since });
            }
        }
        true
    }
}
