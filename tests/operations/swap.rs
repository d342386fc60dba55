//! Putting another card in a subscriber's place.

use nudra_testkit::{Outcome, Server, json};

use crate::support::*;

const NUMBER: &str = "15550000000001";

fn swap(server: &Server, old: u64, new: u64) -> Outcome {
    live(
        server,
        &format!("subscriber swap {} {}", imsi(old), imsi(new)),
    )
    .run()
}

fn server_with_own_settings() -> Server {
    let server = with_gold(4);
    let flags = "--profile gold --ambr 1mbps/2mbps --dnn lab --static-ip lab=10.46.0.2 --iccid 8988211000000000017";
    run(&server, &format!("subscriber set {} {flags}", imsi(1)));
    server
}

#[track_caller]
fn assert_moved(server: &Server, old: u64, new: u64) {
    let holder = printed(live(server, &format!("subscriber show msisdn-{NUMBER}")));
    assert_eq!(holder, subscriber(server, new));
    for (member, value) in [
        ("msisdns", json!([NUMBER])),
        ("profile", json!("gold")),
        ("suspended", json!(false)),
        ("ambrIsOwn", json!(true)),
        ("dnns", json!({"lab": {}})),
        ("staticIps", json!({"lab": {"ipv4": "10.46.0.2"}})),
    ] {
        assert_eq!(holder[member], value, "{member}");
    }
    let left = subscriber(server, old);
    for (member, value) in [
        ("msisdns", json!([])),
        ("staticIps", json!({})),
        ("dnns", json!({})),
        ("replacedBy", holder["supi"].clone()),
    ] {
        assert_eq!(left[member], value, "{member}");
    }
    server.sbi().get(authentication(old)).expect(403);
    server
        .sbi()
        .get(provisioned(new, "00101", "sm-data"))
        .expect(200);
}

#[test]
fn swap_moves_the_subscription_and_leaves_each_card_its_keys() {
    let server = server_with_own_settings();
    let sms = json!({"smsSubscribed": true});
    server
        .admin()
        .put(provisioned(1, "00101", "sms-data"), &sms)
        .expect(201);
    run(
        &server,
        &format!(
            "subscriber add {} --k {K} --opc {OPC} --msisdn 15550109",
            imsi(9)
        ),
    );
    run(&server, &format!("subscriber suspend {}", imsi(1)));
    assert!(
        swap(&server, 1, 9)
            .expect_success()
            .stderr
            .contains("msisdn-15550109")
    );
    assert_moved(&server, 1, 9);
    assert_eq!(
        server.sbi().get(authentication(9)).json()["encPermanentKey"],
        K
    );
    assert_eq!(
        server.sbi().get(provisioned(9, "00101", "sms-data")).json(),
        sms
    );
    assert_eq!(subscriber(&server, 1)["iccid"], "8988211000000000017");
    assert!(subscriber(&server, 9)["iccid"].is_null());

    let done = documents(live(&server, "export"));
    swap(&server, 1, 9).expect_success();
    swap(&server, 1, 2).expect_failure("was swapped for");
    swap(&server, 9, 9).expect_failure("another card");
    swap(&server, 9, 8).expect_failure("no subscriber");
    assert_eq!(documents(live(&server, "export")), done);
    swap(&server, 9, 1).expect_success();
    assert_moved(&server, 9, 1);
    run(
        &server,
        &format!("subscriber set {} --msisdn {NUMBER}", imsi(3)),
    );
    swap(&server, 1, 2).expect_failure("too; take it from one");
}

#[test]
fn swap_that_was_cut_off_is_finished_by_repeating_it() {
    let server = server_with_own_settings();
    run(&server, &format!("subscriber set {} --msisdn=", imsi(1)));
    let begun = json!({"replacedBy": format!("imsi-{}", imsi(2)), "movingGpsis": [format!("msisdn-{NUMBER}")]});
    let first_commit = line(&format!("{}/suspension", subscriber_path(1)), &begun);
    live(&server, "import -")
        .stdin(first_commit)
        .run()
        .expect_success();
    live(&server, &format!("subscriber resume {}", imsi(1)))
        .run()
        .expect_failure("repeat it");
    swap(&server, 1, 3).expect_failure("repeat it");
    swap(&server, 3, 1).expect_failure("repeat it");
    swap(&server, 1, 2).expect_success();
    assert_moved(&server, 1, 2);
}

#[test]
fn number_has_one_holder_at_most_wherever_a_kill_falls() {
    let mut server = server_with_own_settings();
    let mut old = 1;
    for round in 0..8 {
        let new = old % 4 + 1;
        let request = server
            .admin()
            .request("POST", format!("{}/swap", subscriber_path(old)));
        let pending = request.json(&json!({"to": imsi(new)})).start();
        std::thread::sleep(std::time::Duration::from_millis(round * 3));
        server.kill();
        drop(pending.try_wait());
        server.restart();
        let holders =
            (1..=4).filter(|&number| subscriber(&server, number)["msisdns"] == json!([NUMBER]));
        assert!(holders.count() <= 1);
        swap(&server, old, new).expect_success();
        assert_moved(&server, old, new);
        old = new;
    }
}

#[test]
fn card_without_a_number_leaves_the_new_one_its_own() {
    let server = with_gold(2);
    run(&server, &format!("subscriber set {} --msisdn=", imsi(2)));
    swap(&server, 2, 1).expect_success();
    assert_eq!(subscriber(&server, 1)["msisdns"], json!([NUMBER]));
}

#[test]
fn replaced_card_is_resumed_only_by_its_own_supi() {
    let server = with_gold(3);
    swap(&server, 1, 2).expect_success();
    let notes = run(&server, "subscriber resume --prefix 00101");
    assert!(notes.contains("stays suspended"), "{notes}");
    server.sbi().get(authentication(1)).expect(403);
    run(&server, &format!("subscriber resume {}", imsi(1)));
    server.sbi().get(authentication(1)).expect(200);
}
