//! How background work shares a core with a worker.

use std::cell::Cell;
use std::time::{Duration, Instant};

const WORK_TIME: Duration = Duration::from_micros(100);
const SLEEP_TIME: Duration = Duration::from_micros(100);

/// Makes a thread sleep briefly after each short period of work. Otherwise the scheduler would let
/// it keep the core for a whole tick. Yielding is no substitute: a thread that yields gets almost
/// nothing of a busy core.
pub(crate) struct Pause {
    work_start: Cell<Instant>,
}

impl Pause {
    pub fn new() -> Self {
        Self {
            work_start: Cell::new(Instant::now()),
        }
    }

    /// To be called every few tens of microseconds.
    pub fn if_due(&self) {
        if self.work_start.get().elapsed() >= WORK_TIME {
            std::thread::sleep(SLEEP_TIME);
            self.work_start.set(Instant::now());
        }
    }
}
