use super::disk::SyncKind;
use super::{LIMITS, Process, World};
use crate::WriteError;

const CRASHES_PER_SEED: u64 = 20;

/// Returns how many jobs were acknowledged.
fn simulate(seed: u64, omitted_sync: Option<SyncKind>) -> Result<usize, String> {
    let mut world = World::new(seed, 1 + (seed % 3) as u16);
    world.machine.lock().omitted_sync = omitted_sync;
    for _ in 0..CRASHES_PER_SEED {
        world.run_until_crash()?;
    }
    {
        let mut machine = world.machine.lock();
        machine.steps_left = None;
        machine.is_full = false;
        machine.fail_next_sync = false;
    }
    let mut process = world.start().map_err(|error| error.to_string())?;
    process.run_until_idle();
    world.check(&process)?;
    for shard in &process.shards {
        let view = shard.view.load_full().unwrap();
        view.table.audit().map_err(|error| error.to_string())?;
    }
    Ok(world.model.lock().promised_count())
}

#[test]
fn crashes_lose_no_acknowledged_write_and_show_no_partial_one() {
    let crashes = std::env::var("NUDRA_SIM_CRASHES").map_or(400, |count| count.parse().unwrap());
    let acknowledged: usize = (0..u64::div_ceil(crashes, CRASHES_PER_SEED))
        .map(|seed| simulate(seed, None).unwrap_or_else(|fault| panic!("seed {seed}: {fault}")))
        .sum();
    println!("{crashes} crashes, {acknowledged} jobs kept");
    assert!(acknowledged as u64 > crashes);
}

#[test]
fn a_seed_repeats_its_run() {
    let states_after_crashes = |seed| {
        let mut world = World::new(seed, 3);
        let crash = |_| {
            world.run_until_crash().unwrap();
            (
                world.machine.lock().digest(),
                world.model.lock().promised_count(),
            )
        };
        Vec::from_iter((0..CRASHES_PER_SEED).map(crash))
    };
    let states = states_after_crashes(5);
    assert_eq!(states, states_after_crashes(5));
    assert_ne!(states, states_after_crashes(6));
}

#[test]
fn simulation_fails_without_any_one_kind_of_sync() {
    use SyncKind::{Append, Directory, NewSegment, Recovery};
    for kind in [Append, NewSegment, Directory, Recovery] {
        let fault = (0..200).find_map(|seed| simulate(seed, Some(kind)).err());
        println!("without {kind:?}: {}", fault.expect("a fault"));
    }
}

fn write(world: &mut World, process: &mut Process) -> Option<WriteError> {
    let error = world.submit(&process.shards[0]);
    process.run_until_idle();
    while process.checkpointers[0].step() {}
    error.lock().take()
}

#[test]
fn full_disk_fails_writes_within_bounded_memory_until_there_is_room() {
    let mut world = World::new(0, 1);
    let mut process = world.start().unwrap();
    // Spare segments let the log go on for a while, so the checkpoint fails first.
    assert!((0..200).all(|_| write(&mut world, &mut process).is_none()));
    world.machine.lock().is_full = true;
    let errors: Vec<_> = (0..300)
        .filter_map(|_| write(&mut world, &mut process))
        .collect();
    assert!(errors.len() > 100);
    assert!(
        errors
            .iter()
            .all(|error| matches!(error, WriteError::DiskFull))
    );
    let stats = process.shards[0].stats();
    assert!(!stats.needs_restart);
    assert!(stats.overlay_bytes < 3 * LIMITS.budget_bytes[1] as u64);
    world.check(&process).unwrap();

    world.machine.lock().is_full = false;
    while process.checkpointers[0].step() {}
    process.checkpointers[0].tick();
    assert!(!process.shards[0].stats().writes_failing);
    assert!((0..50).all(|_| write(&mut world, &mut process).is_none()));
    world.check(&process).unwrap();
}

#[test]
fn failed_sync_stops_writes_until_a_restart() {
    let mut world = World::new(0, 1);
    let mut process = world.start().unwrap();
    assert!((0..5).all(|_| write(&mut world, &mut process).is_none()));
    let acknowledged = process.shards[0].applied_index();
    world.machine.lock().fail_next_sync = true;
    for _ in 0..20 {
        let error = write(&mut world, &mut process);
        assert!(matches!(error, None | Some(WriteError::Io(_))));
        process.checkpointers[0].tick();
    }
    assert_eq!(process.shards[0].applied_index(), acknowledged);
    let stats = process.shards[0].stats();
    assert!(stats.writes_failing && stats.needs_restart);

    drop(process);
    let mut process = world.start().unwrap();
    assert!((0..5).all(|_| write(&mut world, &mut process).is_none()));
    world.check(&process).unwrap();
}

#[test]
fn the_checkpointer_fills_the_next_segment_before_a_commit_needs_it() {
    let mut world = World::new(0, 1);
    let mut process = world.start().unwrap();
    let disk = world.locations().next().unwrap().disk;
    let files = |prefix| {
        let names = disk.list().unwrap();
        names.iter().filter(|name| name.starts_with(prefix)).count()
    };
    let commit = |world: &mut World, process: &mut Process| {
        world.submit(&process.shards[0]);
        process.run_until_idle();
    };
    while process.shards[0].applied_index() == 0 {
        commit(&mut world, &mut process);
    }
    assert_eq!(files("spare-"), 0);
    process.checkpointers[0].step();
    assert_eq!(files("spare-"), 1);

    // With no room for a new file, the log still goes on into the next segment.
    let segments = files("log-");
    world.machine.lock().is_full = true;
    (0..100).find(|_| {
        commit(&mut world, &mut process);
        files("log-") > segments
    });
    assert_eq!((files("log-"), files("spare-")), (segments + 1, 0));
    world.check(&process).unwrap();
}
