//! Small values: what is shared, what is sealed, what damage does, and the typed SQN step.

use std::fs;

use nudra::base::data::{Key, Space};
use nudra_storage::{Options, Read, Store};
use nudra_testkit::{Client, Listener, Value, json};

use crate::support::*;

/// The values of one key space, in a directory with one shard.
fn values(site: &Site, space: Space) -> Vec<Vec<u8>> {
    let (store, _owners) = Store::open(&site.data(), Options::default()).unwrap();
    let snapshot = store.snapshot(nudra_storage::ShardId(0)).unwrap();
    let entries = snapshot.prefix(&[space.0]);
    entries.map(|entry| entry.unwrap().1.to_vec()).collect()
}

/// Flips a bit near the end of `needle`, wherever the table holds it.
fn flip(site: &Site, needle: &[u8]) {
    let path = site.data().join("shard-000/data.mdb");
    let mut bytes = fs::read(&path).unwrap();
    let places = Vec::from_iter(memchr::memmem::find_iter(&bytes, needle));
    assert!(!places.is_empty());
    for place in places {
        bytes[place + needle.len() - 10] ^= 1;
    }
    fs::write(path, bytes).unwrap();
}

fn key_of(number: u64) -> String {
    format!("{:032x}", u128::from(number).wrapping_mul(u128::MAX / 1009))
}

fn subscription(number: u64) -> Value {
    let mut subscription = keys("000000000020");
    subscription["encPermanentKey"] = key_of(number).into();
    subscription
}

fn subscriptions(count: u64) -> String {
    (1..=count)
        .map(|number| line(&authentication(number), &subscription(number)))
        .collect()
}

fn sealing_flags(site: &Site) -> [String; 2] {
    let file = site.path("key");
    nudra("key generate").arg(&file).run().expect_success();
    ["--key-file".into(), file.display().to_string()]
}

#[test]
fn documents_of_many_functions_and_spellings_read_back_byte_for_byte_and_take_little_room() {
    let site = Site::new();
    let mut server = site
        .serve()
        .args(["--demo", "200", "--shards", "1"])
        .start();
    let registration = |number: u64| {
        let instance = format!("6ba7b810-9dad-41d1-80b4-00c04fd430c{}", number % 3);
        let instance = [instance.to_uppercase(), instance][number as usize % 2].clone();
        format!(
            r#"{{"amfInstanceId":"{instance}","deregCallbackUri":"http://amf/imsi-{}/\"ü","ratType":"NR","guami":{{"plmnId":{{"mcc":"001","mnc":"01"}},"amfId":"CAfe00"}},"own":[1.50,1e3,"{}"]}}"#,
            imsi(number),
            key_of(number),
        )
    };
    let path = |number| format!("{}/context-data/amf-3gpp-access", ue(number));
    let put = |number| {
        let request = server.sbi().request("PUT", path(number));
        let request = request.body("application/json", registration(number));
        request.send().expect(201).etag()
    };
    let etags = Vec::from_iter((1..=200).map(put));
    server.kill();
    server.restart();
    for (number, etag) in (1..).zip(etags) {
        let served = server.sbi().get(path(number)).expect(200);
        assert_eq!(
            (served.text().into_owned(), served.etag()),
            (registration(number), etag)
        );
    }
    server.terminate();
    for (space, bytes_max) in [
        (Space::AUTHENTICATION, 50),
        (Space::PROVISIONED, 20),
        (Space::CONTEXT, 60),
    ] {
        let mut lengths = Vec::from_iter(values(&site, space).iter().map(Vec::len));
        lengths.sort_unstable();
        assert!(
            lengths[lengths.len() * 9 / 10] <= bytes_max,
            "{space:?}: {lengths:?}"
        );
    }
}

#[test]
fn shapes_hold_no_key_and_no_name_of_a_person() {
    let site = Site::new();
    let lines = (1..=20).flat_map(|number| {
        let mut subscription = keys("000000000020");
        subscription["encTopcKey"] = "shared secret".into();
        let sessions = (1..=6).map(move |session| {
            let smf = json!({
                "smfInstanceId": "6ba7b810-9dad-41d1-80b4-00c04fd430c8", "pduSessionId": 1,
                "singleNssai": {"sst": 1}, "plmnId": {"mcc": "001", "mnc": "01"},
                "nai": "person@example.org", "name": format!("person {number}"),
            });
            line(
                &format!("{}/context-data/smf-registrations/{session}", ue(number)),
                &smf,
            )
        });
        let am_data = json!({"gpsis": [format!("extid-person{number}@example.org")]});
        sessions.chain([
            line(&authentication(number), &subscription),
            line(&provisioned(number, "00101", "am-data"), &am_data),
        ])
    });
    site.import("--shards 1", String::from_iter(lines))
        .expect_success();
    let shapes = values(&site, Space::SHAPES[0]).concat();
    let shapes = String::from_utf8_lossy(&shapes);
    assert!(
        shapes.contains("encTopcKey") && shapes.contains("gpsis"),
        "{shapes}"
    );
    assert!(
        !shapes.contains("person") && !shapes.contains("secret"),
        "{shapes}"
    );
    assert_shows_no_key(&shapes);
    assert!(holds(&site.data(), hex::decode(K).unwrap()) && !holds(&site.data(), K));
}

fn plan(number: u64, filler_bytes: usize) -> Value {
    json!({"plan": format!("{}{}", "x".repeat(filler_bytes), number / 4)})
}

fn am_data(number: u64) -> String {
    provisioned(number, "00101", "am-data")
}

/// Each plan has the four subscribers that make its shape a shared one.
fn import_plans(site: &Site, plans: std::ops::Range<u64>, filler_bytes: usize) {
    let numbers = 4 * plans.start..4 * plans.end;
    let lines = numbers.map(|number| line(&am_data(number), &plan(number, filler_bytes)));
    site.import("--shards 1", String::from_iter(lines))
        .expect_success();
}

#[test]
fn shapes_take_bounded_room() {
    let site = Site::new();
    for first in (0..280).step_by(40) {
        import_plans(&site, first..first + 40, 16_000);
    }
    let bytes = values(&site, Space::SHAPES[0]).concat().len();
    assert!((4_000_000..4_200_000).contains(&bytes), "{bytes}");
    let server = site.serve().start();
    for number in [0, 3, 1116, 1119] {
        assert_eq!(
            server.sbi().get(am_data(number)).expect(200).json(),
            plan(number, 16_000)
        );
    }
}

#[test]
fn compacting_drops_the_unused_shapes() {
    let site = Site::new();
    import_plans(&site, 0..5, 10);
    assert_eq!(values(&site, Space::SHAPES[0]).len(), 5);
    let mut server = site.serve().start();
    for number in 0..8 {
        server.admin().delete(am_data(number)).expect(204);
    }
    server.terminate();
    site.offline("compact").run().expect_success();
    assert_eq!(values(&site, Space::SHAPES[0]).len(), 3);
}

#[test]
fn a_key_of_the_wrong_length_is_an_error_once_the_scrub_has_passed() {
    // One of the two leaves the page well formed, since LMDB rounds a node up to an even size.
    for change in [-1, 1] {
        let site = Site::new();
        import_plans(&site, 0..3, 10);
        let path = site.data().join("shard-000/data.mdb");
        let mut bytes = fs::read(&path).unwrap();
        let key = Key::new(Space::PROVISIONED).identity(&format!("imsi-{}", imsi(7)));
        // A key's length lies just before it.
        let place = memchr::memmem::find(&bytes, &key).unwrap() - 2;
        bytes[place] = bytes[place].strict_add_signed(change);
        fs::write(path, bytes).unwrap();
        let server = site.serve().start();
        server.wait_for_log("the shard is damaged");
        server.sbi().get(am_data(7)).expect(500);
    }
}

#[test]
fn verify_finds_an_instance_id_that_would_stop_the_start() {
    let site = Site::new();
    site.serve().start().terminate();
    fs::write(site.data().join("nf-instance-id"), "x").unwrap();
    site.offline("verify").run().expect_failure("holds no UUID");
}

#[test]
fn a_damaged_value_is_never_served_patched_backed_up_or_compacted() {
    let site = Site::new();
    site.import("--shards 1", subscriptions(10))
        .expect_success();
    flip(&site, &hex::decode(key_of(7)).unwrap());
    site.offline("backup")
        .arg(site.path("backup"))
        .run()
        .expect_failure("damaged");
    site.offline("compact").run().expect_failure("damaged");
    let server = site.serve().args(["--log-level", "error"]).start();
    let sbi = server.sbi();
    sbi.get(authentication(7)).expect(500);
    server.wait_for_log(&imsi(7));
    let patch = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "000000000040"}]);
    sbi.request("PATCH", authentication(7))
        .json_patch(&patch)
        .send()
        .expect(500);
    (0..500).for_each(|_| drop(sbi.get(authentication(7)).expect(500)));
    let lines = server.logs().lines().count();
    assert!(lines < 250, "{lines} lines");
    assert_eq!(
        sbi.get(authentication(8)).expect(200).json(),
        subscription(8)
    );
}

#[test]
fn a_damaged_shape_is_read_from_its_second_copy() {
    let site = Site::new();
    site.import("--shards 1", subscriptions(10))
        .expect_success();
    let shape = values(&site, Space::SHAPES[0]).remove(0);
    flip(&site, &[&[Space::SHAPES[0].0, 0, 0], &shape[..]].concat());
    let server = site.serve().start();
    assert_eq!(
        server.sbi().get(authentication(8)).expect(200).json(),
        subscription(8)
    );
}

#[test]
fn unknown_members_are_sealed_and_sealed_keys_open_only_for_their_subscriber() {
    let site = Site::new();
    let flags = sealing_flags(&site);
    let odd = |number| {
        let mut odd = subscription(number);
        odd["hiddenName"] = json!({"key": "hidden value"});
        odd["sequenceNumber"]["vendor"] = "hidden too".into();
        odd["protectionParameterId"] = "hidden id".into();
        odd
    };
    let lines = (1..=10).map(|number| line(&authentication(number), &odd(number)));
    site.import(
        &format!("--shards 1 {}", flags.join(" ")),
        String::from_iter(lines),
    )
    .expect_success();
    site.offline("backup")
        .arg(site.path("backup"))
        .run()
        .expect_success();
    assert!(
        !holds(&site.path(""), "hidden") && !holds(&site.path(""), hex::decode(key_of(7)).unwrap())
    );

    let (store, mut owners) = Store::open(&site.data(), Options::default()).unwrap();
    let owner = owners.remove(0).spawn();
    let moved = store.write(nudra_storage::ShardId(0), |transaction| {
        let entries = transaction
            .prefix(&[Space::AUTHENTICATION.0])
            .map(Result::unwrap);
        let entries = Vec::from_iter(entries.map(|(key, value)| (key.to_vec(), value.to_vec())));
        transaction.put(&entries[8].0, &entries[9].1);
        Ok::<_, ()>(())
    });
    moved.unwrap().unwrap();
    drop((owner, store));
    let server = site.serve().args(&flags).start();
    server.sbi().get(authentication(9)).expect(500);
    assert_eq!(
        server.sbi().get(authentication(10)).expect(200).json(),
        odd(10)
    );
}

/// A condition sends a patch down the general path.
#[test]
fn the_typed_sqn_step_does_what_the_general_patch_does() {
    let site = Site::new();
    let sequence_numbers = [
        json!({"sqn": "000000000020"}),
        json!({"sqn": "00000000002A"}),
        json!({"sqnScheme": "NON_TIME_BASED", "sqn": "00000000002a", "lastIndexes": {"sqn": 1}}),
        json!({"sqn": "000000000020", "vendor": {"sqn": "000000000001"}}),
        json!({"sqnScheme": "GENERAL"}),
    ];
    let pairs = 10 * sequence_numbers.len() as u64;
    let lines = (0..2 * pairs).map(|number| {
        let mut subscription = subscription(number / 2);
        subscription["sequenceNumber"] = sequence_numbers[number as usize / 20].clone();
        line(&authentication(number), &subscription)
    });
    let flags = sealing_flags(&site);
    site.import(
        &format!("--shards 1 {}", flags.join(" ")),
        String::from_iter(lines),
    )
    .expect_success();
    let server = site.serve().args(&flags).start();
    let bodies = [
        r#"[{"op":"replace","path":"/sequenceNumber/sqn","value":"SQN"}]"#,
        r#" [ {"value": "SQN", "path": "/sequenceNumber/sqn", "op": "replace"} ] "#,
        r#"[{"op":"replace","path":"/sequenceNumber","value":{"sqn":"SQN"}}]"#,
        r#"[{"op":"replace","path":"/sequenceNumber/sqn","value":{"sqn":"SQN"}}]"#,
        r#"[{"op":"replace","path":"/sequenceNumber","value":"SQN"}]"#,
        r#"[{"op":"test","path":"/sequenceNumber/sqn","value":"SQN"}]"#,
        r#"[["replace","/sequenceNumber/sqn","SQN"]]"#,
        r#"[{"op":"replace","path":"/sequenceNumber/sqn","value":"SQN"}]x"#,
    ];
    let sqns = [
        "000000000020",
        "0000000000ff",
        "0000000000FF",
        "0000000000fF",
        "00000000002",
        "00000000002g",
    ];
    let outcome = |sbi: &Client, number, body: &str, is_general| {
        let before = sbi.get(authentication(number)).etag();
        let mut request = sbi.request("PATCH", authentication(number));
        if is_general {
            request = request.header("if-match", "*");
        }
        let answer = request.body("application/json-patch+json", body).send();
        let after = sbi.get(authentication(number)).expect(200);
        let gives_etag = answer.header("etag").map(|etag| *etag == after.etag());
        (
            answer.status,
            answer.text().into_owned(),
            gives_etag,
            after.text().into_owned(),
            after.etag() == before,
        )
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let sbi = server.sbi();
    for _ in 0..600 {
        let body = bodies[rng.usize(..bodies.len()).min(rng.usize(..bodies.len()))];
        let body = body.replace("SQN", rng.choice(sqns).unwrap());
        let number = 2 * rng.u64(..pairs);
        let typed = outcome(&sbi, number, &body, false);
        assert_eq!(typed, outcome(&sbi, number + 1, &body, true), "{body}");
    }

    let consumer = Listener::start();
    subscribe(&server, &consumer, &authentication(18));
    outcome(&sbi, 18, &bodies[0].replace("SQN", "000000004711"), false);
    assert!(consumer.next().json().to_string().contains("000000004711"));
}
