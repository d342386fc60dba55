//! `backup`, `restore` and `verify`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use nudra_storage::{Options, Read, ShardId, ShardOwner, Store};
use nudra_testkit::{Listener, eventually, json};

use crate::support::*;

#[test]
fn restore_with_another_shard_count_keeps_data_etags_and_indexes() {
    let server = serve().args(["--demo", "40"]).start();
    let consumer = Listener::start();
    fill_with_every_family(&server, &consumer);
    let site = Site::new();
    let file = site.path("backup");
    live(&server, "backup").arg(&file).run().expect_success();
    site.offline("restore --shards 5")
        .arg(&file)
        .run()
        .expect_success();
    assert!(site.data().join("restored").exists());
    assert!(
        site.offline("verify")
            .run()
            .expect_success()
            .stdout
            .contains("5 shards")
    );
    assert_eq!(site.export(), documents(live(&server, "export")));
    for file in files(&site.path("")) {
        assert_eq!(
            fs::metadata(&file).unwrap().permissions().mode() & 0o077,
            0,
            "{file:?}"
        );
    }

    let restored = site.serve().start();
    for number in 1..=40 {
        let by_gpsi = format!(
            "/nudr-dr/v2/subscription-data/msisdn-1555{number:010}/00101/provisioned-data/am-data"
        );
        assert_eq!(
            restored.sbi().get(&by_gpsi).expect(200).etag(),
            server.sbi().get(&by_gpsi).etag()
        );
    }
    let search = restored
        .sbi()
        .request("GET", "/nudsf-dr/v1/default/default/records");
    let found = search
        .query("filter", json!({"op": "EQ", "tag": "cell", "value": "7"}))
        .send();
    assert_eq!(found.expect(200).json()["count"], 1);
    restored
        .admin()
        .put(format!("{}/pp-data", ue(1)), &json!({}))
        .expect(201);
    assert_eq!(consumer.next().path, "/changed");
}

#[test]
fn backup_under_load_holds_every_write_acknowledged_before_it() {
    const WRITERS: usize = 6;
    let server = serve().args(["--demo", "3000"]).start();
    let site = Site::new();
    let acknowledged: [AtomicU64; WRITERS] = Default::default();
    let is_done = AtomicBool::new(false);
    let (before, outcome) = std::thread::scope(|scope| {
        for (number, acknowledged) in (1..).zip(&acknowledged) {
            let sbi = server.sbi();
            let is_done = &is_done;
            scope.spawn(move || {
                for sqn in (100..1_000_000).take_while(|_| !is_done.load(SeqCst)) {
                    let step = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": format!("{sqn:012}")}]);
                    sbi.patch(authentication(number), &step).expect(204);
                    acknowledged.store(sqn, SeqCst);
                }
            });
        }
        eventually("writes from every client", || {
            acknowledged.iter().all(|sqn| sqn.load(SeqCst) > 110)
        });
        let before = acknowledged.each_ref().map(|sqn| sqn.load(SeqCst));
        let outcome = live(&server, "backup").arg(site.path("backup")).run();
        is_done.store(true, SeqCst);
        (before, outcome)
    });
    outcome.expect_success();
    site.offline("restore --shards 1")
        .arg(site.path("backup"))
        .run()
        .expect_success();
    let restored = site.export();
    assert_eq!(restored.len(), 6 * 3000);
    for (number, floor) in (1..).zip(before) {
        let sqn = restored[&authentication(number)]["sequenceNumber"]["sqn"]
            .as_str()
            .unwrap();
        assert!(
            sqn.parse::<u64>().unwrap() >= floor,
            "{sqn} is before {floor}"
        );
    }
}

#[test]
fn damaged_backup_is_refused_and_nothing_is_overwritten() {
    let site = Site::new();
    site.import("", nudra("generate 400").run().stdout)
        .expect_success();
    let file = site.path("backup");
    site.offline("backup").arg(&file).run().expect_success();
    site.offline("backup")
        .arg(&file)
        .run()
        .expect_failure("exists");
    site.offline("restore")
        .arg(&file)
        .run()
        .expect_failure("is not empty");
    assert_eq!(site.export().len(), 6 * 400);

    let sound = fs::read(file).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() - 100] ^= 1;
    let elsewhere = Site::new();
    for (bytes, cause) in [
        (&flipped[..], "damaged"),
        (&sound[..sound.len() - 1], "cut short"),
        (b"imsi,ki", "not a backup"),
    ] {
        elsewhere
            .offline("restore -")
            .stdin(bytes)
            .run()
            .expect_failure(cause);
        assert!(!elsewhere.data().exists());
    }

    // What a restore leaves when it is killed.
    elsewhere.file("data/incomplete/shard-000/data.mdb", "");
    elsewhere
        .serve()
        .try_start()
        .err()
        .unwrap()
        .expect_failure("run it again");
    elsewhere
        .offline("restore -")
        .stdin(sound)
        .run()
        .expect_success();
    assert_eq!(elsewhere.export().len(), 6 * 400);
}

#[test]
fn verify_finds_a_changed_byte_and_a_wrong_index() {
    let filled = || {
        let site = Site::new();
        site.import("--shards 1", nudra("generate 3").run().stdout)
            .expect_success();
        site.offline("verify").run().expect_success();
        site
    };
    let site = filled();
    for file in files(&site.data()) {
        let mut bytes = fs::read(&file).unwrap();
        if let Some(at) = memchr::memmem::rfind(&bytes, b"msisdn-15550000000002") {
            bytes[at] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    }
    site.offline("verify").run().expect_failure("is damaged");

    // Moves a GPSI's index entry to another key, with sound checksums.
    let site = filled();
    let (store, owners) = Store::open(&site.data(), Options::default()).unwrap();
    let owners: Vec<_> = owners.into_iter().map(ShardOwner::spawn).collect();
    let moved = store.write(ShardId(0), |transaction| {
        let key = transaction
            .prefix(&[0x30])
            .next()
            .ok_or(())?
            .unwrap()
            .0
            .to_vec();
        transaction.delete(&key);
        transaction.put(&[&key[..], b"x"].concat(), b"");
        Ok::<_, ()>(())
    });
    moved.unwrap().unwrap();
    drop((owners, store));
    site.offline("verify")
        .run()
        .expect_failure("missing or wrong: 1")
        .expect_failure("follow from no value: 1");
}
