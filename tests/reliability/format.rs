//! Files that released versions wrote, which every later one must open.
//!
//! Each folder in `fixtures` has `data.tar.gz`, a killed server's directory; `backup`, taken just
//! before the kill; and `answers.json`, what that server answered. None is ever changed.

use nudra_testkit::{Listener, wait_for};

use super::shim::Faults;
use super::*;

const FAR_FUTURE: &str = "2200-01-01T00:00:00Z";
/// The fixtures' callbacks go here, so only one test at a time may listen.
const CONSUMER: &str = "127.77.77.77:17777";
const SUBSCRIPTIONS: &str = "/nudr-dr/v2/subscription-data/subs-to-notify";
const KEY: &str = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";
/// A fixture's notifications must never be too old to deliver.
const CENTURY_SECONDS: &str = "3153600000";
const CURRENT: &str = "format-2";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/reliability/fixtures")
}

fn key_file(scratch: &Path) -> PathBuf {
    use std::os::unix::fs::PermissionsExt;
    let file = scratch.join("key");
    fs::write(&file, KEY).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
    file
}

/// What must not change about an answer.
fn essence(sbi: &Client, target: &str) -> Value {
    let answer = sbi.get(target).expect(200);
    let body = answer.text().replace(&sbi.origin(), "");
    json!({"target": target, "etag": answer.header("etag"), "body": body})
}

/// Stores one of everything, half of it before a checkpoint and half in the log alone.
fn write_fixture(folder: &Path) {
    let faults = Faults::new();
    let scratch = temp_dir();
    let consumer = Listener::start_at(CONSUMER.parse().unwrap());
    consumer.set_down(true);
    let builder = faults
        .server()
        .args(["--demo", "20", "--key-file"])
        .arg(key_file(scratch.path()));
    let mut server = builder.start();
    let store_record = |sbi: &Client, id: &str| {
        let meta = Part::meta(&json!({"ttl": FAR_FUTURE, "tags": {"name": [id]}}));
        let parts = [meta, Part::new("block", "text/plain", id)];
        sbi.request("PUT", format!("{RECORDS}/{id}"))
            .parts(&parts)
            .send()
            .expect(201);
    };
    let storage = RECORDS.strip_suffix("/records").unwrap();
    let sbi = server.sbi();
    store_record(&sbi, "in-the-table");
    let watch =
        json!({"callbackReference": consumer.uri("/udr"), "monitoredResourceUris": [path(1, AMF)]});
    let subscription = sbi.post(SUBSCRIPTIONS, &watch).expect(201).location();
    let watch = json!({"clientId": {"nfSetId": "set1.smfset.5gc.mnc001.mcc001"}, "callbackReference": consumer.uri("/udsf")});
    sbi.put(format!("{storage}/subs-to-notify/s"), &watch)
        .expect(201);
    let schema =
        json!({"schemaId": "m", "metaTags": [{"tagName": "name", "keyType": "UNIQUE_KEY"}]});
    sbi.put(format!("{storage}/meta-schemas/m"), &schema)
        .expect(201);

    server.restart();
    faults.kill_at_sync("data.mdb", 0);
    let sbi = server.sbi();
    store_record(&sbi, "in-the-log");
    set_sqn(&sbi, 4242).send().expect(204);
    sbi.put(path(1, AMF), &load::registration("mark", json!("pending")))
        .expect(201);
    sbi.put(
        format!("{TIMERS}/t"),
        &json!({"expires": FAR_FUTURE, "metaTags": {"name": ["t"]}}),
    )
    .expect(201);
    let filter = |name| json!({"op": "EQ", "tag": "name", "value": name});
    let targets = [
        path(1, AUTHENTICATION),
        path(2, AUTHENTICATION),
        // These come late enough to have shared shapes.
        path(20, AUTHENTICATION),
        path(20, "00101/provisioned-data/am-data"),
        path(1, AMF),
        path(2, "00101/provisioned-data/sm-data"),
        "/nudr-dr/v2/subscription-data/msisdn-15550000000002/identity-data".into(),
        subscription,
        format!("{storage}/subs-to-notify/s"),
        format!("{storage}/meta-schemas/m"),
        format!("{RECORDS}/in-the-table/meta"),
        format!("{RECORDS}/in-the-table/blocks/block"),
        format!("{RECORDS}/in-the-log/blocks/block"),
        format!("{RECORDS}?filter={}", filter("in-the-table")),
        format!("{TIMERS}/t"),
        format!("{TIMERS}?filter={}", filter("t")),
    ];
    let answers = json!(targets.map(|target| essence(&sbi, &target)));
    let backup = server.admin().get("/backup").expect(200).body;
    server.kill();
    fs::create_dir(folder).expect("a fixture is never replaced");
    fs::write(folder.join("answers.json"), format!("{answers:#}\n")).unwrap();
    fs::write(folder.join("backup"), backup).unwrap();
    let archive = folder.join("data.tar.gz");
    run(&[
        &"tar",
        &"--owner=0",
        &"--group=0",
        &"-czf",
        &archive,
        &"-C",
        &server.data_dir(),
        &".",
    ]);
}

fn unpack(fixture: &Path, data_dir: &Path) {
    fs::create_dir(data_dir).unwrap();
    run(&[
        &"tar",
        &"--no-same-owner",
        &"-xzf",
        &fixture.join("data.tar.gz"),
        &"-C",
        &data_dir,
    ]);
}

fn check_contents(fixture: &Path, data_dir: &Path, key_file: &Path) {
    verify(data_dir);
    let consumer = Listener::start_at(CONSUMER.parse().unwrap());
    let server = server()
        .data_dir(data_dir)
        .args(["--notify-max-age", CENTURY_SECONDS])
        .arg("--key-file")
        .arg(key_file)
        .start();
    let answers: Vec<Value> =
        serde_json::from_slice(&fs::read(fixture.join("answers.json")).unwrap()).unwrap();
    for expected in answers {
        assert_eq!(
            essence(&server.sbi(), expected["target"].as_str().unwrap()),
            expected
        );
    }
    let hear = |path: &str, text: &str| {
        wait_for(text, || {
            let mut heard = consumer.received().into_iter();
            heard.find(|callback| {
                callback.path == path && String::from_utf8_lossy(&callback.body).contains(text)
            })
        })
    };
    hear("/udr", "pending");
    hear("/udsf", "in-the-log");
    server
        .sbi()
        .put(path(1, AMF), &load::registration("mark", json!("fresh")))
        .expect_success();
    hear("/udr", "fresh");
}

#[test]
fn every_released_format_and_todays_can_be_opened() {
    let scratch = temp_dir();
    let todays = std::env::var_os("NUDRA_NEW_FIXTURE")
        .map_or(scratch.path().join("today"), |name| fixtures().join(name));
    write_fixture(&todays);
    let released = fs::read_dir(fixtures())
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let key_file = key_file(scratch.path());
    for fixture in released.chain([todays]) {
        let scratch = temp_dir();
        let unpacked = scratch.path().join("unpacked");
        let restored = scratch.path().join("restored");
        unpack(&fixture, &unpacked);
        check_contents(&fixture, &unpacked, &key_file);
        let restore = offline("restore", &restored).arg(fixture.join("backup"));
        restore.args(["--shards", "3"]).run().expect_success();
        check_contents(&fixture, &restored, &key_file);
    }
    compacting_survives_a_kill_at_any_sync(&fixtures().join("format-1"), &key_file);
}

/// It is no test of its own, because it listens at [`CONSUMER`].
fn compacting_survives_a_kill_at_any_sync(fixture: &Path, key_file: &Path) {
    let scratch = temp_dir();
    let expected = {
        let data_dir = scratch.path().join("untouched");
        unpack(fixture, &data_dir);
        export(&data_dir, key_file)
    };
    for passed in 0.. {
        let data_dir = scratch.path().join(passed.to_string());
        unpack(fixture, &data_dir);
        let faults = Faults::new();
        faults.kill_at_sync(&data_dir.display().to_string(), passed);
        let compact = offline("compact", &data_dir)
            .arg("--key-file")
            .arg(key_file);
        let outcome = faults.program(compact).run();
        assert_eq!(
            export(&data_dir, key_file),
            expected,
            "killed at sync {passed}"
        );
        if !faults.have_all_struck() {
            outcome.expect_success();
            assert!(passed > 10);
            assert_eq!(fs::read(data_dir.join("manifest")).unwrap()[8], 2);
            assert!(!data_dir.join("restored").exists());
            return check_contents(fixture, &data_dir, key_file);
        }
        verify(&data_dir);
    }
}

fn export(data_dir: &Path, key_file: &Path) -> Vec<Value> {
    let export = offline("export", data_dir).arg("--key-file").arg(key_file);
    export.run().expect_success().json_lines()
}

#[test]
fn a_start_that_is_refused_for_its_key_leaves_the_format_as_it_was() {
    let scratch = temp_dir();
    let data_dir = scratch.path().join("data");
    unpack(&fixtures().join("format-1"), &data_dir);
    let refusal = server().data_dir(&data_dir).try_start().err().unwrap();
    refusal.expect_failure("--key-file");
    assert_eq!(fs::read(data_dir.join("manifest")).unwrap()[8], 1);
}

#[test]
fn newer_format_is_refused() {
    let scratch = temp_dir();
    let fixture = fixtures().join(CURRENT);
    let data_dir = scratch.path().join("data");
    let backup = scratch.path().join("backup");
    unpack(&fixture, &data_dir);
    fs::copy(fixture.join("backup"), &backup).unwrap();
    for file in [&data_dir.join("manifest"), &backup] {
        let mut bytes = fs::read(file).unwrap();
        bytes[8] = 99;
        // A backup's first two words are followed by their checksum in every version.
        let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[..16]);
        bytes[16..24].copy_from_slice(&checksum.to_le_bytes());
        fs::write(file, bytes).unwrap();
    }
    for refusal in [
        server()
            .data_dir(&data_dir)
            .try_start()
            .err()
            .expect("it started"),
        offline("verify", &data_dir).run(),
        offline("restore", &scratch.path().join("restored"))
            .arg(&backup)
            .run(),
    ] {
        refusal
            .expect_failure("format version 99")
            .expect_failure("use a newer release");
    }
}
