//! When the next call to one consumer may begin (TS 29.500 §6.4.2, §6.4.3.5).
//!
//! A consumer that answers is not paced at all. Each failure doubles the interval between calls,
//! and each success shortens it. No notification is discarded to abate the traffic.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::base::node::Reduction;

const INTERVAL_FIRST: Duration = Duration::from_millis(100);
const INTERVAL_MAX: Duration = Duration::from_secs(1);
/// A success divides the interval by this, and one below [`INTERVAL_MIN`] is none.
const RECOVERY: u32 = 4;
const INTERVAL_MIN: Duration = Duration::from_millis(2);
/// An overload report reduces the rate that was measured before it, or else this one.
const CALLS_PER_SECOND_MIN: f64 = 20.0;
const RATE_WINDOW: Duration = Duration::from_secs(1);
/// Timers are coarser than short intervals, so turns that were missed this lately are made up for.
const CATCH_UP: Duration = Duration::from_millis(5);

/// The two take their turns apart, so that entries which keep failing do not crowd out the rest.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Attempt {
    First,
    Retry,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Setback {
    /// The consumer as a whole is overloaded or out of reach, whatever the notification was.
    pub is_congestion: bool,
    pub retry_after: Option<Duration>,
}

pub(super) struct Pace {
    paused_until: Cell<Instant>,
    interval: Cell<Duration>,
    /// Failures until then are of calls that began together, and count as one.
    slowed_until: Cell<Instant>,
    /// Whether first attempts keep to the interval too.
    is_congested: Cell<bool>,
    /// The last turn, by [`Attempt`].
    turn_at: [Cell<Instant>; 2],
    next_reduced_turn: Cell<Instant>,
    window_start: Cell<Instant>,
    /// The calls in the last window, and in this one.
    calls: Cell<[u32; 2]>,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self {
            paused_until: now.into(),
            interval: Cell::default(),
            slowed_until: now.into(),
            is_congested: Cell::new(false),
            turn_at: [now.into(), now.into()],
            next_reduced_turn: now.into(),
            window_start: now.into(),
            calls: Cell::default(),
        }
    }

    /// Whether it holds nothing that a new one would not.
    pub fn is_idle(&self, now: Instant) -> bool {
        let last_use = self.turn_at[Attempt::First as usize].get();
        self.paused_until.get() <= now && last_use + 2 * RATE_WINDOW <= now
    }

    /// Takes a turn, or tells when to ask again.
    pub fn take_turn(
        &self,
        attempt: Attempt,
        reduction: Option<Reduction>,
        now: Instant,
    ) -> Result<(), Instant> {
        let turn_at = &self.turn_at[attempt as usize];
        let mut due = self.paused_until.get();
        if attempt == Attempt::Retry || self.is_congested.get() {
            due = due.max(turn_at.get() + self.interval.get());
        }
        match reduction {
            Some(reduction) if reduction.percent == 100 => due = due.max(reduction.until),
            Some(_) => due = due.max(self.next_reduced_turn.get()),
            None => {}
        }
        if now < due {
            return Err(due);
        }
        turn_at.set(now);
        match reduction {
            Some(reduction) => self.take_reduced_turn(reduction.percent, now),
            None => self.count_call(now),
        }
        Ok(())
    }

    fn take_reduced_turn(&self, percent: u8, now: Instant) {
        let [before, current] = self.calls.get();
        let rate = f64::from(before.max(current)).max(CALLS_PER_SECOND_MIN);
        let interval = RATE_WINDOW.div_f64(rate * f64::from(100 - percent) / 100.0);
        let turn = self.next_reduced_turn.get();
        let turn = if now < turn + CATCH_UP { turn } else { now };
        self.next_reduced_turn.set(turn + interval);
    }

    fn count_call(&self, now: Instant) {
        let [before, current] = self.calls.get();
        let age = now - self.window_start.get();
        if age < RATE_WINDOW {
            return self.calls.set([before, current + 1]);
        }
        self.window_start.set(now);
        let before = if age < 2 * RATE_WINDOW { current } else { 0 };
        self.calls.set([before, 1]);
    }

    /// Returns whether the interval has become shorter.
    pub fn speed_up(&self) -> bool {
        let interval = self.interval.take();
        if interval / RECOVERY >= INTERVAL_MIN {
            self.interval.set(interval / RECOVERY);
        } else {
            self.is_congested.set(false);
        }
        !interval.is_zero()
    }

    pub fn slow_down(&self, setback: Setback, now: Instant) {
        if let Some(pause) = setback.retry_after {
            self.paused_until.update(|until| until.max(now + pause));
        }
        self.is_congested.set(setback.is_congestion);
        if self.slowed_until.get() <= now {
            let interval = (self.interval.get() * 2).clamp(INTERVAL_FIRST, INTERVAL_MAX);
            self.interval.set(interval);
            self.slowed_until.set(now + interval / 2);
        }
    }
}
