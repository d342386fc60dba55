//! The slow check of a table beside the server, on the checkpointer's thread.
//!
//! A pass may take hours, so it pins no version of the table. Each step reads the newest, and a
//! checkpoint keeps the pass's tally current for the keys that it has left behind.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::Shard;
use crate::pause::Pause;
use crate::table::{Met, Progress, QUICK_LEAVES_MAX, Table};

/// What all shards together read in a second, which is one step.
pub(super) const SCRUB_BYTES: usize = 2 << 20;
/// A scrub that has reason to expect damage reads this many times as much.
const HURRY_FACTOR: usize = 32;
/// The time between two passes, so that a small table is not read all the time.
const REST_TIME: Duration = Duration::from_secs(10);
const ENTRIES_PER_PAUSE: u32 = 128;

#[derive(Default)]
pub(super) struct Scrub {
    last_pass_end: Option<Instant>,
    /// The passes to hurry through: the rest of this one, and a whole one.
    hurried_passes: u8,
}

/// A scrub's step has shown that LMDB must not write to the table any more.
pub(super) struct Unwritable;

impl Scrub {
    pub fn step(
        &mut self,
        shard: &Shard,
        table: &Table,
        progress: &mut Progress,
    ) -> Result<(), Unwritable> {
        if std::mem::take(&mut shard.state.lock().is_damage_suspected) {
            self.hurried_passes = 2;
        }
        let is_resting = self
            .last_pass_end
            .is_some_and(|end| end.elapsed() < REST_TIME);
        let bytes = match self.hurried_passes {
            0 if is_resting => return Ok(()),
            0 => shard.limits.scrub_bytes,
            _ => shard.limits.scrub_bytes * HURRY_FACTOR,
        };
        let damage = shard.current_view().damage.clone();
        let pause = Pause::new();
        let mut entries = 0;
        let Ok(()) = table.walk_on::<Infallible>(progress, bytes, &mut |met| {
            entries += 1;
            match met {
                Met::Damage(defect) => damage.note_defect(&defect),
                Met::Entry { .. } if entries % ENTRIES_PER_PAUSE == 0 => pause.if_due(),
                Met::Entry { .. } => {}
            }
            Ok(())
        });
        if !progress.is_complete() {
            return Ok(());
        }

        let progress = std::mem::take(progress);
        let flaw = table.check_structure(QUICK_LEAVES_MAX, &|| pause.if_due());
        let flaw = flaw.map_err(|flaw| flaw.into_defect(table.has_tally(&progress)));
        for defect in flaw
            .as_ref()
            .err()
            .into_iter()
            .chain(&table.compare_tally(&progress))
        {
            damage.note_defect(defect);
        }
        self.last_pass_end = Some(Instant::now());
        self.hurried_passes = self.hurried_passes.saturating_sub(1);
        shard.stats.lock().scrubs += 1;
        flaw.map_err(|_| Unwritable)
    }
}

impl Shard {
    /// Hurries the scrub, since this copy and another differ.
    pub fn suspect_damage(&self) {
        self.state.lock().is_damage_suspected = true;
    }

    /// What is wrong with the table, if a read, a checkpoint or the scrub has met damage.
    pub fn damage(&self) -> Option<String> {
        Some(self.view.load().as_ref()?.damage.cause()?.to_owned())
    }
}
