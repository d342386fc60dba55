use nudra_testkit::Signal;

use super::shim::Faults;
use super::*;

#[test]
#[ignore = "needs a mount namespace"]
fn full_disk_fails_writes_serves_reads_and_recovers_when_there_is_room() {
    let mount_point = temp_dir();
    let scratch = temp_dir();
    let mount = format!(
        "mount -t tmpfs -o size=24m tmpfs {} && exec \"$@\"",
        mount_point.path().display()
    );
    let mut full = server()
        .launcher([
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            &mount,
            "sh",
        ])
        .data_dir(mount_point.path().join("data"))
        .args(["--overlay-bytes", "2MiB"])
        .start();
    let disk = PathBuf::from(format!(
        "/proc/{}/root{}",
        full.pid(),
        mount_point.path().display()
    ));
    let sbi = full.sbi();
    let ledger = Ledger::prepare(&full.endpoints(), 2);
    let block = |id: usize| vec![id as u8; 200_000];

    let stored = repeat_during(ledger.steps(&full.endpoints()), || {
        ledger.wait_for_writes(50);
        assert!(fs::write(disk.join("ballast"), vec![0; 24 << 20]).is_err());
        let attempt = |id| (id, put_record(&sbi, id, block(id)).send());
        let (stored, refusal) = (0..200)
            .map(attempt)
            .find(|(_, answer)| answer.status != 201)
            .expect("the disk never filled up");
        refusal.expect_problem(500, "INSUFFICIENT_RESOURCES");
        stored
    });
    ledger.audit(&sbi);
    full.admin().get("/healthz").expect(200);
    sbi.get(format!("{RECORDS}/{stored}")).expect(404);

    fs::remove_file(disk.join("ballast")).unwrap();
    load::insist(put_record(&sbi, stored, block(stored))).expect(201);
    repeat_during(ledger.steps(&full.endpoints()), || {
        ledger.wait_for_writes(100)
    });
    ledger.audit_callbacks();

    // The disk goes with the process, so a copy stands in for what a kill would leave.
    full.signal(Signal::STOP);
    let copy = scratch.path().join("data");
    run(&[&"cp", &"-a", &disk.join("data"), &copy]);
    verify(&copy);
    let restarted = server().data_dir(&copy).start();
    ledger.audit(&restarted.sbi());
    for id in 0..=stored {
        assert!(
            restarted
                .sbi()
                .get(format!("{RECORDS}/{id}/blocks/block"))
                .body
                == block(id)
        );
    }
}

#[test]
fn after_a_failed_sync_of_the_log_nothing_is_acknowledged_until_a_restart() {
    let faults = Faults::new();
    let mut server = faults
        .server()
        .args(["--demo", "1", "--shards", "1"])
        .start();
    let sbi = server.sbi();
    set_sqn(&sbi, 100).send().expect(204);
    faults.fail_sync("/log-");
    // Only the first sync fails. One that succeeds after it proves nothing.
    for attempt in 101..105 {
        set_sqn(&sbi, attempt)
            .send()
            .expect_problem(500, "SYSTEM_FAILURE");
        assert_eq!(sqn(&sbi), 100);
    }
    assert!(faults.have_all_struck());
    assert_eq!(server.metric("nudra_writes_failing"), 1.0);
    server.admin().get("/healthz").expect(503);
    server.admin().get("/readyz").expect(503);

    server.terminate();
    server.restart();
    assert!(matches!(sqn(&server.sbi()), 100 | 101));
    set_sqn(&server.sbi(), 200).send().expect(204);
    server.kill();
    verify(server.data_dir());
}

#[test]
fn a_bulk_deletion_that_is_half_done_succeeds_only_for_a_consumer_that_can_be_told() {
    for (features, status) in [("7F", 200), ("3F", 500)] {
        let faults = Faults::new();
        let server = faults.server().args(["--shards", "2"]).start();
        let sbi = server.sbi();
        for id in 0..20 {
            put_record(&sbi, id, "x").send().expect(201);
        }
        faults.fail_sync("/log-");
        put_record(&sbi, 0, "y").send().expect(500);
        let all = json!({"op": "GTE", "tag": "", "value": ""});
        let delete = sbi.request("DELETE", RECORDS).query("filter", all);
        let answer = delete
            .query("supported-features", features)
            .send()
            .expect(status);
        let left = sbi.get(RECORDS).json()["count"].as_u64().unwrap() as usize;
        assert!((1..20).contains(&left));
        let failed = answer.json()["failedRecordIdList"].as_array().map(Vec::len);
        assert_eq!(failed, (status == 200).then_some(left));
    }
}

/// A shard that takes no writes cannot delete them, as one that has just started has not yet.
#[test]
fn expired_records_are_not_served_while_they_are_still_stored() {
    for count in [3, 300] {
        let faults = Faults::new();
        let server = faults.server().args(["--shards", "1"]).start();
        let sbi = server.sbi();
        let put = |id: usize, meta: &Value| {
            let request = sbi.request("PUT", format!("{RECORDS}/{id}"));
            request.parts(&[Part::meta(meta)]).start()
        };
        let ttl = SystemTime::now() + Duration::from_secs(8);
        let expiring = json!({"tags": {"t": ["v"]}, "ttl": nudra_testkit::rfc3339(ttl)});
        let mut puts = Vec::from_iter((1..=count).map(|id| put(id, &expiring)));
        puts.push(put(0, &json!({"tags": {"t": ["v"]}})));
        for put in puts {
            put.wait().expect(201);
        }
        faults.fail_sync("/log-");
        put(0, &json!({})).wait().expect(500);
        eventually("the ttl to pass", || SystemTime::now() > ttl);

        for resource in ["", "/meta", "/blocks"] {
            sbi.get(format!("{RECORDS}/1{resource}"))
                .expect_problem(404, "RECORD_NOT_FOUND");
        }
        for query in ["", r#"?filter={"op":"EQ","tag":"t","value":"v"}"#] {
            assert_eq!(sbi.get(format!("{RECORDS}{query}")).json()["count"], 1);
        }
        let counted = sbi
            .get(format!("{RECORDS}?tag=t&countType=TOTAL_COUNT"))
            .json();
        assert_eq!(counted["tagCountResult"]["TOTAL_COUNT"]["count"], 1);
    }
}

#[test]
fn systemd_is_asked_for_a_restart_after_a_failed_sync() {
    let (faults, folder) = (Faults::new(), temp_dir());
    let path = folder.path().join("notify");
    let systemd = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    systemd
        .set_read_timeout(Some(nudra_testkit::PATIENCE))
        .unwrap();
    let next = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length])
            .trim()
            .to_owned()
    };
    let server = faults
        .server()
        .args(["--demo", "1"])
        .env("NOTIFY_SOCKET", &path)
        .env("WATCHDOG_USEC", "400000")
        .start();
    assert_eq!(
        [next(), next(), next()],
        ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    );
    faults.fail_sync("/log-");
    set_sqn(&server.sbi(), 100).send().expect(500);
    eventually("the request for a restart", || next() == "WATCHDOG=trigger");
}

#[test]
fn failed_sync_of_a_checkpoint_loses_nothing() {
    let faults = Faults::new();
    let mut server = faults.server().args(["--overlay-bytes", "1MiB"]).start();
    let ledger = Ledger::prepare(&server.endpoints(), 2);
    repeat_during(ledger.steps(&server.endpoints()), || {
        faults.fail_sync("data.mdb");
        eventually("a checkpoint to fail", || faults.have_all_struck());
        let goal = server.metric(CHECKPOINTS) + 3.0;
        eventually("more checkpoints", || server.metric(CHECKPOINTS) >= goal);
        server.kill();
    });
    verify(server.data_dir());
    server.restart();
    ledger.audit(&server.sbi());
}

#[test]
fn damaged_log_stops_the_start_and_is_left_as_it_is() {
    const NEEDLE: &[u8] = b"an acknowledged block";
    let faults = Faults::new();
    let mut first = faults.server().args(["--shards", "1"]).start();
    // No checkpoint may take the entry out of the log.
    faults.kill_at_sync("data.mdb", 0);
    put_record(&first.sbi(), "damaged", NEEDLE)
        .send()
        .expect(201);
    put_record(&first.sbi(), "later", "x").send().expect(201);
    first.kill();

    let holds_needle = |file: PathBuf| {
        let bytes = fs::read(&file).unwrap();
        let place = memchr::memmem::find(&bytes, NEEDLE)?;
        file.to_str()?
            .contains("/log-")
            .then_some((file, bytes, place))
    };
    let (file, mut bytes, place) = files_below(first.data_dir())
        .into_iter()
        .find_map(holds_needle)
        .unwrap();
    bytes[place] ^= 1;
    fs::write(&file, &bytes).unwrap();
    let refusal = server()
        .data_dir(first.data_dir())
        .try_start()
        .err()
        .expect("it started");
    refusal
        .expect_failure("is damaged")
        .expect_failure(file.file_name().unwrap().to_str().unwrap());
    offline("verify", first.data_dir())
        .run()
        .expect_failure("damaged");

    assert!(fs::read(&file).unwrap() == bytes);
    bytes[place] ^= 1;
    fs::write(&file, &bytes).unwrap();
    let mended = server().data_dir(first.data_dir()).start();
    mended.sbi().get(format!("{RECORDS}/later")).expect(200);
}
