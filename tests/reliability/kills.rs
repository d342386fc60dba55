use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;

use super::shim::Faults;
use super::*;

/// A third of the kills fall at any time, a third inside a commit and a third inside a checkpoint.
#[test]
fn kills_under_load_lose_nothing_acknowledged_and_expose_nothing_partial() {
    let faults = Faults::new();
    let kills = load::size("NUDRA_KILLS", 6);
    let small = ["--shards", "3", "--overlay-bytes", "1MiB"];
    let mut server = faults.server().args(small).start();
    let ledger = Ledger::prepare(&server.endpoints(), 4);
    for kill in 0..kills {
        repeat_during(ledger.steps(&server.endpoints()), || {
            ledger.wait_for_writes(fastrand::u64(10..150));
            match kill % 3 {
                0 => server.kill(),
                1 => faults.kill_at_sync("/log-", fastrand::u32(..8)),
                _ => faults.kill_at_sync("data.mdb", fastrand::u32(..3)),
            }
            assert_eq!(server.wait().signal(), Some(9));
        });
        verify(server.data_dir());
        let workers = fastrand::u8(1..=4).to_string();
        server.restart_with(small.iter().chain(&["--workers", &workers]));
        ledger.audit(&server.sbi());
    }
    let callbacks = ledger.audit_callbacks();
    assert!(server.terminate().success());
    verify(server.data_dir());
    println!(
        "{kills} kills, {} acknowledged writes, {callbacks} callbacks",
        ledger.acknowledged()
    );
}

#[test]
fn killed_import_leaves_whole_subscribers_and_the_same_import_completes_it() {
    const SUBSCRIBERS: usize = 1500;
    let faults = Faults::new();
    let scratch = temp_dir();
    let data_dir = scratch.path().join("data");
    let file = scratch.path().join("in.jsonl");
    let lines = Program::new(binary())
        .args(["generate", &SUBSCRIBERS.to_string()])
        .run()
        .stdout;
    fs::write(&file, &lines).unwrap();
    let empty = server().data_dir(&data_dir).args(["--shards", "2"]);
    empty.start().terminate();

    let import = offline("import", &data_dir).arg(&file);
    let export = || offline("export", &data_dir).run().expect_success().stdout;
    // The first syncs may only prepare log files, so the kill comes later until it finds data.
    let partial = (2..).find_map(|passed| {
        faults.kill_at_sync("/log-", passed);
        assert_eq!(
            faults.program(import.clone()).run().status.signal(),
            Some(9)
        );
        verify(&data_dir);
        Some(export()).filter(|partial| !partial.is_empty())
    });
    let partial = partial.unwrap();
    let mut documents = HashMap::new();
    for line in partial.lines() {
        *documents
            .entry(&line.split_once("imsi-").unwrap().1[..15])
            .or_insert(0) += 1;
    }
    assert!(documents.len() < SUBSCRIBERS, "the kill came too late");
    assert!(
        documents.values().all(|&count| count == 6),
        "a subscriber is partial"
    );

    import.run().expect_success();
    let sorted = |text: &str| {
        let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
        lines.sort();
        lines
    };
    assert!(
        sorted(&export()) == sorted(&lines),
        "the import is not complete"
    );
}
