//! A refusal is far cheaper than a write but not free, so refusing a flood would take the time in which writes
//! could be done. Past a steady rate of refusals, a worker rather leaves writers' input unread.

use std::time::{Duration, Instant};

/// Each refusal counts for this long, which allows 10,000 a second: a fiftieth of a core.
const TIME_PER_REFUSAL: Duration = Duration::from_micros(100);
/// How far refusals may run ahead of that rate before they are a flood.
const BURST: Duration = Duration::from_millis(200);

pub struct FloodGauge {
    /// When the refusals so far will have been made up for.
    paid_off_at: Instant,
}

impl FloodGauge {
    pub fn new(now: Instant) -> Self {
        Self { paid_off_at: now }
    }

    pub fn count_refusal(&mut self, now: Instant) {
        self.paid_off_at = (self.paid_off_at.max(now) + TIME_PER_REFUSAL).min(now + 4 * BURST);
    }

    pub fn is_flooded(&self, now: Instant) -> bool {
        self.paid_off_at > now + BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_refusals_beyond_the_rate_are_a_flood_and_it_ends_with_them() {
        let mut now = Instant::now();
        let mut gauge = FloodGauge::new(now);
        for _ in 0..100_000 {
            now += TIME_PER_REFUSAL;
            gauge.count_refusal(now);
        }
        assert!(!gauge.is_flooded(now));
        (0..100_000).for_each(|_| gauge.count_refusal(now));
        assert!(gauge.is_flooded(now));
        assert!(!gauge.is_flooded(now + 3 * BURST));
    }
}
