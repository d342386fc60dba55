//! Warnings that clients can cause, at a rate that cannot flood the log.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Throttle {
    warned_at: Mutex<Option<Instant>>,
}

impl Throttle {
    /// Logs at the level `debug` instead if the last warning was recent.
    pub fn warn(&self, text: std::fmt::Arguments<'_>) {
        let mut warned_at = self
            .warned_at
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if warned_at.is_some_and(|at| at.elapsed() < INTERVAL) {
            return tracing::debug!("{text}");
        }
        *warned_at = Some(Instant::now());
        tracing::warn!("{text}");
    }
}
