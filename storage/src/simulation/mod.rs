//! The real owner, log, checkpoint and recovery code over a simulated disk, on one thread and in
//! an order that a seed decides.

mod disk;
mod model;
mod tests;

use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use disk::{Machine, SimulatedDisk};
use model::Model;

use crate::shard::{Checkpointer, Limits, Location, Role, Shard};
use crate::write::new_job;
use crate::{Read, ShardId, ShardOwner, Snapshot, WriteError};

/// So small that a few jobs fill a segment, and a checkpoint takes several commits.
const LIMITS: Limits = Limits {
    budget_bytes: [16 << 10; 2],
    chunk_bytes: 8 << 10,
    segment_bytes: 4 << 10,
    scrub_bytes: 4 << 10,
};

/// What outlives a crash.
struct World {
    rng: Rng,
    machine: Arc<Mutex<Machine>>,
    /// Holds the LMDB files, which are real.
    tables: tempfile::TempDir,
    shard_count: u16,
    model: Arc<Mutex<Model>>,
    next_job: u64,
}

/// What does not.
struct Process {
    owners: Vec<ShardOwner>,
    shards: Vec<Arc<Shard>>,
    checkpointers: Vec<Checkpointer>,
}

impl World {
    fn new(seed: u64, shard_count: u16) -> Self {
        // In memory if possible, since LMDB's real syncs prove nothing here.
        let tables = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
        let world = Self {
            rng: Rng::with_seed(seed),
            machine: Arc::default(),
            tables: tables.unwrap(),
            shard_count,
            model: Arc::default(),
            next_job: seed << 32,
        };
        for location in world.locations() {
            std::fs::create_dir(&location.path).unwrap();
            location.create().unwrap();
        }
        world
    }

    fn locations(&self) -> impl Iterator<Item = Location> {
        (0..self.shard_count).map(|directory| Location {
            id: ShardId(directory),
            path: self.tables.path().join(directory.to_string()),
            disk: Arc::new(SimulatedDisk {
                machine: self.machine.clone(),
                directory,
            }),
            log_seed: 1,
            is_format_2: true,
        })
    }

    fn start(&self) -> std::io::Result<Process> {
        self.machine.lock().is_recovering = true;
        let opened: std::io::Result<(Vec<_>, Vec<_>)> = self
            .locations()
            .map(|location| location.open(LIMITS, Role::Single))
            .collect();
        self.machine.lock().is_recovering = false;
        let (shards, checkpointers) = opened?;
        Ok(Process {
            owners: ShardOwner::for_shards(&shards),
            shards,
            checkpointers,
        })
    }

    /// Queues a job, and returns where its error, if any, will appear.
    fn submit(&mut self, shard: &Shard) -> Arc<Mutex<Option<WriteError>>> {
        self.next_job += 1;
        let id = self.next_job;
        let shard_count = self.shard_count;
        let error = Arc::new(Mutex::new(None));
        let running = self.model.clone();
        let answered = self.model.clone();
        let noted = error.clone();
        let job = new_job(
            move |transaction| running.lock().run_job(transaction, id, shard_count),
            move |outcome| {
                *noted.lock() = outcome.clone().err();
                answered.lock().note_outcome(id, outcome);
            },
        );
        shard.inbox.submit(job, usize::MAX);
        error
    }

    /// Lets one of the process's threads, or the environment, do one thing.
    fn step(&mut self, process: &mut Process) {
        let place = self.rng.usize(..process.shards.len());
        let shard = &process.shards[place];
        match self.rng.u16(..1000) {
            0..300 => drop(self.submit(shard)),
            300..550 => process.owners[place].poll(),
            550..780 => shard.commit_step(),
            780..900 => drop(process.checkpointers[place].step()),
            900..960 => {
                let seen = model::head(&Snapshot::new(shard.view.load()).unwrap());
                self.model.lock().note_seen(seen);
            }
            960..970 => {
                process.checkpointers[place].tick();
                assert_eq!(process.shards[place].damage(), None, "the scrub has erred");
            }
            970..980 => shard.want_checkpoint(shard.applied_index()),
            980..985 => drop(shard.with_log(|log| log.roll())),
            985..988 => self.machine.lock().is_full = true,
            988..999 => self.machine.lock().is_full = false,
            _ => self.machine.lock().fail_next_sync = true,
        }
    }

    fn check(&self, process: &Process) -> Result<(), String> {
        let snapshot = |shard: &Arc<Shard>| Snapshot::new(shard.view.load()).unwrap();
        let snapshots: Vec<_> = process.shards.iter().map(snapshot).collect();
        let readers: Vec<_> = snapshots
            .iter()
            .map(|snapshot| snapshot as &dyn Read)
            .collect();
        self.model.lock().check(&readers)
    }

    /// One life of the process: it recovers, is checked, works, and dies at a random step.
    fn run_until_crash(&mut self) -> Result<(), String> {
        let has_crashed = |world: &Self| world.machine.lock().has_crashed();
        {
            let mut machine = self.machine.lock();
            let longest = [60, 200, 600][self.rng.usize(..3)];
            machine.steps_left = Some(self.rng.u32(1..longest));
            machine.is_full = false;
            machine.fail_next_sync = false;
        }
        match self.start() {
            Err(error) if !has_crashed(self) => return Err(format!("cannot start: {error}")),
            Err(_) => {}
            Ok(mut process) => {
                process.run_until_idle();
                if !has_crashed(self) {
                    self.check(&process)?;
                }
                // A process whose log has stopped makes no more steps on the disk.
                for _ in 0..2000 {
                    if has_crashed(self) {
                        break;
                    }
                    self.step(&mut process);
                }
                self.machine.lock().steps_left = Some(0);
            }
        }
        // Otherwise only the process died, and the next one finds unsynced data in the cache.
        if self.rng.u8(..3) > 0 {
            self.machine.lock().lose_power(&mut self.rng);
        }
        Ok(())
    }
}

impl Process {
    fn run_until_idle(&mut self) {
        loop {
            self.owners.iter_mut().for_each(ShardOwner::poll);
            if self.owners.iter().all(ShardOwner::is_idle) {
                return;
            }
            self.shards.iter().for_each(|shard| shard.commit_step());
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A dropped owner waits for the commit that it has proposed.
        self.shards.iter().for_each(|shard| shard.commit_step());
    }
}
