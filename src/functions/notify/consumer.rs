//! What all notifications to one scheme and authority share (TS 29.500 table 5.2.7.2-1, NOTE 7).

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep_until, timeout_at};

use super::pace::{Attempt, Pace};
use crate::base::data::outbox::consumer_of;
use crate::base::node::Node;

/// What is in memory for delivery, for one consumer and for all.
const CONSUMER_KIB_MAX: usize = 8 << 10;
const KIB_MAX: usize = 8 * CONSUMER_KIB_MAX;
/// A larger body counts as this, so that a call which hangs leaves memory for others.
const CALL_KIB_MAX: usize = CONSUMER_KIB_MAX / 4;
/// Delayed entries, for one consumer and for all. Past these bounds no first attempt begins, but
/// each consumer may have a few whatever the others have.
const CONSUMER_DELAYED_MAX: usize = 16_384;
const DELAYED_MAX: usize = 8 * CONSUMER_DELAYED_MAX;
const CONSUMER_DELAYED_MIN: usize = 16;
const WAIT_FOR_ROOM: Duration = Duration::from_millis(100);
/// Beyond this many, a consumer that has nothing to be sent is forgotten with its pace.
const IDLE_CONSUMERS_MAX: usize = 4096;
/// A consumer's failures are logged at most this often; all are counted.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Consumer {
    pub pace: Pace,
    /// How many queues that are stored under it have a task.
    pub tasks: Cell<usize>,
    delayed: Cell<usize>,
    memory: Arc<Semaphore>,
    /// By [`Attempt`]. Only the holder watches the clock, so that a turn wakes one task.
    lines: [Mutex<()>; 2],
    sped_up: Notify,
    last_logged: Cell<Option<Instant>>,
}

/// A share of a consumer's memory for delivery, and of that of all.
pub(super) struct Memory([Option<OwnedSemaphorePermit>; 2]);

impl Memory {
    pub fn split_off(&mut self, bytes: usize) -> Self {
        Self(self.0.each_mut().map(|permit| {
            let permit = permit.as_mut()?;
            permit.split(permit.num_permits().min(kib_of(bytes) as usize))
        }))
    }
}

fn kib_of(bytes: usize) -> u32 {
    bytes.div_ceil(1024).min(CALL_KIB_MAX) as u32
}

impl Consumer {
    pub fn speed_up(&self) {
        if self.pace.speed_up() {
            self.sped_up.notify_waiters();
        }
    }

    pub fn may_log(&self) -> bool {
        let last_logged = self.last_logged.get();
        let is_due = last_logged.is_none_or(|at| at.elapsed() >= LOG_INTERVAL);
        if is_due {
            self.last_logged.set(Some(Instant::now()));
        }
        is_due
    }
}

pub(super) struct KnownConsumers {
    node: &'static Node,
    by_id: RefCell<AHashMap<u64, Rc<Consumer>>>,
    memory: Arc<Semaphore>,
    delayed: Cell<usize>,
}

impl KnownConsumers {
    pub fn new(node: &'static Node) -> Self {
        Self {
            node,
            by_id: RefCell::default(),
            memory: Arc::new(Semaphore::new(KIB_MAX)),
            delayed: Cell::new(0),
        }
    }

    pub fn at(&self, uri: &str) -> Rc<Consumer> {
        self.get(consumer_of(uri))
    }

    pub fn get(&self, id: u64) -> Rc<Consumer> {
        let mut by_id = self.by_id.borrow_mut();
        Rc::clone(by_id.entry(id).or_insert_with(|| {
            Rc::new(Consumer {
                pace: Pace::new(Instant::now()),
                tasks: Cell::new(0),
                delayed: Cell::new(0),
                memory: Arc::new(Semaphore::new(CONSUMER_KIB_MAX)),
                lines: Default::default(),
                sped_up: Notify::new(),
                last_logged: Cell::new(None),
            })
        }))
    }

    pub fn forget_idle(&self) {
        let mut by_id = self.by_id.borrow_mut();
        let has_room = by_id.len() <= IDLE_CONSUMERS_MAX;
        let now = Instant::now();
        by_id.retain(|_, consumer| {
            Rc::strong_count(consumer) > 1 || has_room && !consumer.pace.is_idle(now)
        });
    }

    pub fn try_reserve(&self, consumer: &Consumer, bytes: usize) -> Option<Memory> {
        let permits = [&consumer.memory, &self.memory]
            .map(|limit| Arc::clone(limit).try_acquire_many_owned(kib_of(bytes)).ok());
        let is_granted = permits.iter().all(Option::is_some);
        is_granted.then_some(Memory(permits))
    }

    pub async fn reserve(&self, consumer: &Consumer, bytes: usize) -> Memory {
        let acquire = |limit: &Arc<Semaphore>| Arc::clone(limit).acquire_many_owned(kib_of(bytes));
        Memory([
            acquire(&consumer.memory).await.ok(),
            acquire(&self.memory).await.ok(),
        ])
    }

    pub fn count_delayed(&self, consumer: &Consumer, change: isize) {
        for count in [&consumer.delayed, &self.delayed] {
            count.update(|count| count.saturating_add_signed(change));
        }
    }

    /// Takes a turn for a call to `uri`, or tells when to ask again.
    pub fn take_turn(
        &self,
        consumer: &Consumer,
        uri: &str,
        attempt: Attempt,
        now: Instant,
    ) -> Result<(), Instant> {
        let delayed_max = match self.delayed.get() < DELAYED_MAX {
            true => CONSUMER_DELAYED_MAX,
            false => CONSUMER_DELAYED_MIN,
        };
        if attempt == Attempt::First && consumer.delayed.get() >= delayed_max {
            return Err(now + WAIT_FOR_ROOM);
        }
        let reduction = self.node.consumer_overload.reduction_for(uri, now);
        consumer.pace.take_turn(attempt, reduction, now)
    }

    /// False if no turn came within `patience`. By then the callback may be another.
    pub async fn await_turn(&self, uri: &str, attempt: Attempt, patience: Duration) -> bool {
        let consumer = self.at(uri);
        let take_turn = || self.take_turn(&consumer, uri, attempt, Instant::now());
        let deadline = Instant::now() + patience;
        match take_turn() {
            Ok(()) => return true,
            // In the line it would keep calls that no report is about from their turns.
            Err(due) if due > deadline && self.is_reported(uri) => {
                sleep_until(deadline.into()).await;
                return false;
            }
            Err(_) => {}
        }
        let in_line = async {
            let _front = consumer.lines[attempt as usize].lock().await;
            while let Err(due) = take_turn() {
                let _ = timeout_at(due.into(), consumer.sped_up.notified()).await;
            }
        };
        timeout_at(deadline.into(), in_line).await.is_ok()
    }

    fn is_reported(&self, uri: &str) -> bool {
        let reports = &self.node.consumer_overload;
        reports.reduction_for(uri, Instant::now()).is_some()
    }
}
