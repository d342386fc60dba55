use nudra_storage::{Options, Read, ShardId, Store};
use nudra_testkit::{Listener, Program, eventually};

use super::*;

/// One of everything, with an expired timer that lingers. Returns the paths to read it by.
fn fill(sbi: &Client, consumer: &Listener) -> Vec<String> {
    let tags = json!([{"tagName": "supi", "keyType": "UNIQUE_KEY"}]);
    sbi.put(schema("ue"), &json!({"schemaId": "ue", "metaTags": tags}))
        .expect(201);
    let mut paths = vec![
        schema("ue"),
        subscription("s"),
        timer("pending"),
        timer("expired"),
    ];
    for id in ["a", "b/é", &"c".repeat(600)] {
        let meta = json!({"schemaId": "ue", "ttl": FAR_FUTURE, "tags": {"supi": [id]}});
        let block = Part::new("bytes", "image/png; x=1", (0..=255).collect::<Vec<u8>>());
        record_put(sbi, id, &meta, &[block, text_block("empty", "")])
            .send()
            .expect(201);
        paths.push(record(id));
    }
    let subscribed = json!({
        "clientId": {"nfSetId": "set1.smfset.5gc.mnc001.mcc001"},
        "callbackReference": consumer.uri("/changed"),
        "subFilter": {"monitoredResourceUris": [record("a")]},
    });
    sbi.put(subscription("s"), &subscribed).expect(201);
    sbi.put(
        timer("pending"),
        &json!({"expires": FAR_FUTURE, "metaTags": {"t": ["v"]}}),
    )
    .expect(201);
    send_in_time(100, |time| {
        sbi.put(
            timer("expired"),
            &json!({"expires": time, "deleteAfter": 3600}),
        )
    });
    eventually("the timer to expire", || {
        sbi.get(format!("{TIMERS}?expired-filter")).status == 200
    });
    paths
}

fn read_all(sbi: &Client, paths: &[String]) -> Vec<Vec<u8>> {
    paths
        .iter()
        .map(|path| sbi.get(path).expect(200).body)
        .collect()
}

/// The indexes of what [`fill`] stored are at work.
fn assert_indexed(sbi: &Client, consumer: &Listener) {
    assert_eq!(found(sbi, &compare("supi", "EQ", "b/é")), ["b/é"]);
    put_meta(
        sbi,
        "rival",
        json!({"schemaId": "ue", "tags": {"supi": ["a"]}}),
    )
    .expect(409);
    assert_eq!(
        sbi.get(format!("{TIMERS}?expired-filter")).json(),
        json!({"timerIds": ["expired"]})
    );
    sbi.delete(record("a")).expect(204);
    assert_eq!(
        consumer.next().parts()[0].json()["operationType"],
        "DELETED"
    );
}

#[test]
fn everything_survives_a_kill_and_a_restart() {
    let mut server = start();
    let consumer = Listener::start();
    let paths = fill(&server.sbi(), &consumer);
    let before = read_all(&server.sbi(), &paths);
    let etag = server.sbi().get(record("a")).etag();
    server.kill();
    for _ in 0..2 {
        server.restart();
        assert_eq!(read_all(&server.sbi(), &paths), before);
        assert_eq!(server.sbi().get(record("a")).etag(), etag);
    }
    assert_indexed(&server.sbi(), &consumer);
}

#[test]
fn what_came_due_during_an_outage_fires_after_the_start() {
    let mut server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    consumer.set_down(true);
    let (due, _) = send_in_time(500, |time| {
        put_meta(
            &sbi,
            "r",
            json!({"ttl": time, "callbackReference": consumer.uri("/record")}),
        )
        .expect_success();
        sbi.put(
            timer("t"),
            &json!({"expires": time, "callbackReference": consumer.uri("/timer")}),
        )
    });
    server.kill();
    eventually("the time to pass", || SystemTime::now() > time_of(&due));
    consumer.set_down(false);
    server.restart();
    for path in ["/record", "/timer"] {
        eventually(path, || {
            consumer
                .received()
                .iter()
                .any(|received| received.path == path)
        });
    }
    server.sbi().get(record("r")).expect(404);
    server.sbi().get(timer("t")).expect(404);
}

#[test]
fn a_damaged_record_is_reported_as_inconsistent() {
    let mut server = Server::builder(BINARY).args(["--shards", "1"]).start();
    put_meta(
        &server.sbi(),
        "r",
        json!({"mark": "damage me", "ttl": FAR_FUTURE}),
    )
    .expect(201);
    assert!(server.terminate().success());
    let (store, owners) = Store::open(server.data_dir(), Options::default()).unwrap();
    let owners: Vec<_> = owners.into_iter().map(|owner| owner.spawn()).collect();
    let damaged = store.write(ShardId(0), |transaction| {
        let mut entries = transaction.prefix(&[]).map(Result::unwrap);
        let marked = entries.find(|(_, value)| memchr::memmem::find(value, b"damage me").is_some());
        let key = marked.map(|(key, _)| key.to_vec()).ok_or(())?;
        drop(entries);
        transaction.put(&key, b"?");
        Ok::<_, ()>(())
    });
    damaged.unwrap().unwrap();
    drop(owners);
    store.close().unwrap();
    drop(store);
    server.restart();
    server
        .sbi()
        .get(record("r"))
        .expect_problem(500, "DATABASE_INCONSISTENCY");
}

#[test]
fn export_and_import_carry_everything_to_another_shard_count() {
    let mut source = start();
    let consumer = Listener::start();
    let paths = fill(&source.sbi(), &consumer);
    let before = read_all(&source.sbi(), &paths);
    assert!(source.terminate().success());
    let export = Program::new(BINARY)
        .args(["export", "--data"])
        .arg(source.data_dir())
        .run()
        .expect_success();
    assert_eq!(export.json_lines().len(), paths.len());
    let file = source.scratch_file("udsf.jsonl");
    std::fs::write(&file, export.stdout).unwrap();

    let target = Server::builder(BINARY).args(["--shards", "3"]).start();
    let import = Program::new(BINARY)
        .arg("import")
        .arg(&file)
        .arg("--admin")
        .arg(target.admin().origin());
    import.run().expect_success();
    assert_eq!(read_all(&target.sbi(), &paths), before);
    assert_indexed(&target.sbi(), &consumer);
}

#[test]
fn a_backup_is_restored_to_another_shard_count() {
    let source = start();
    let consumer = Listener::start();
    let paths = fill(&source.sbi(), &consumer);
    let file = source.scratch_file("backup");
    let directory = source.scratch_file("restored");
    let nudra = |command| Program::new(BINARY).arg(command);
    nudra("backup")
        .arg(&file)
        .arg("--admin")
        .arg(source.admin().origin())
        .run()
        .expect_success();
    nudra("restore")
        .arg(&file)
        .args(["--shards", "3", "--data"])
        .arg(&directory)
        .run()
        .expect_success();
    nudra("verify")
        .arg("--data")
        .arg(&directory)
        .run()
        .expect_success();
    let target = Server::builder(BINARY).data_dir(&directory).start();
    assert_eq!(
        read_all(&target.sbi(), &paths),
        read_all(&source.sbi(), &paths)
    );
    assert_indexed(&target.sbi(), &consumer);
}
