//! How background work shares a core with a worker.

use std::cell::Cell;
use std::time::{Duration, Instant};

const STRETCH: Duration = Duration::from_micros(100);
const NAP: Duration = Duration::from_micros(100);

/// Cuts work into short stretches with naps between them. The scheduler would let it keep the
/// core for a whole tick, and after a mere yield would leave it next to nothing of a busy one.
pub(crate) struct Pause {
    stretch_start: Cell<Instant>,
}

impl Pause {
    pub fn new() -> Self {
        Self {
            stretch_start: Cell::new(Instant::now()),
        }
    }

    /// To be called every few tens of microseconds.
    pub fn if_due(&self) {
        if self.stretch_start.get().elapsed() >= STRETCH {
            std::thread::sleep(NAP);
            self.stretch_start.set(Instant::now());
        }
    }
}
