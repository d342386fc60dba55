//! Subscribers and profiles, from the shell and over REST.

use nudra_testkit::{Listener, Program, json};

use crate::support::*;

fn life_of_a_range(command: impl Fn(&str) -> Program) {
    let first = imsi(9);
    let keys = format!("--k {K} --op {OP}");
    command("profile set gold -")
        .stdin(GOLD)
        .run()
        .expect_success();
    command(&format!(
        "subscriber add {first} --count 3 --msisdn +15550109 --profile gold {keys}"
    ))
    .run()
    .expect_success();
    command(&format!("subscriber add {} --count 2 {keys}", imsi(8)))
        .run()
        .expect_failure("imsi-001010000000009 exists already");
    command(&format!("subscriber show {}", imsi(8)))
        .run()
        .expect_failure("no subscriber");

    let shown = command(&format!("subscriber show imsi-{}", imsi(11)))
        .run()
        .expect_success()
        .stdout;
    assert!(
        ["15550111", "gold", "internet, ims", "50 Mbps up"]
            .iter()
            .all(|part| shown.contains(part)),
        "{shown}"
    );
    assert_shows_no_key(&shown);
    assert_eq!(
        documents(command("export"))[&authentication(10)]["encOpcKey"],
        OPC
    );

    let set = |flags: &str| printed(command(&format!("subscriber set {first} {flags}")));
    assert_eq!(set("--sqn 0x400")["sqn"], "000000000400");
    assert_eq!(set("--sqn 0x40")["sqn"], "000000000400");
    let changed = set("--profile default --msisdn=");
    assert_eq!(
        [&changed["sqn"], &changed["profile"], &changed["msisdns"]],
        [&json!("000000000400"), &json!("default"), &json!([])]
    );
    assert_eq!(set("--sqn 0x40 --lower-sqn")["sqn"], "000000000040");
    let refused = command(&format!("subscriber set {first} --k {OTHER_K}")).run();
    assert_shows_no_key(&refused.expect_failure("opc").stderr);

    assert_eq!(
        printed(command("subscriber list --prefix 00101000000001"))
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        command("subscriber list")
            .run()
            .expect_success()
            .stdout
            .lines()
            .count(),
        4
    );
    command("profile delete gold")
        .run()
        .expect_failure("has the profile gold");
    assert_eq!(
        printed(command(&format!("subscriber delete {first} --count 4")))["count"],
        3
    );
    command("profile delete gold").run().expect_success();
    assert!(documents(command("export")).is_empty());
}

#[test]
fn range_is_managed_on_a_running_server() {
    let server = serve().start();
    life_of_a_range(|words| live(&server, words));
}

#[test]
fn range_is_managed_in_a_data_directory() {
    let site = Site::new();
    life_of_a_range(|words| site.offline(words));
}

#[test]
fn list_is_paged_in_order_across_shards() {
    let server = serve().args(["--demo", "25", "--shards", "3"]).start();
    let mut after = Some(String::new());
    let mut seen = Vec::new();
    while let Some(cursor) = after {
        let page = server
            .admin()
            .get(format!(
                "/subscribers?limit=5&prefix=imsi-00101000000001&after={cursor}"
            ))
            .expect(200)
            .json();
        let subscribers = page["subscribers"].as_array().unwrap();
        assert_eq!(subscribers.len(), 5);
        seen.extend(
            subscribers
                .iter()
                .map(|subscriber| subscriber["supi"].clone()),
        );
        after = page["next"].as_str().map(str::to_owned);
    }
    assert_eq!(
        seen,
        (10..20)
            .map(|number| format!("imsi-{}", imsi(number)))
            .collect::<Vec<_>>()
    );
}

#[test]
fn changed_profile_reaches_its_subscribers_and_keeps_what_is_their_own() {
    let server = serve().args(["--demo", "2"]).start();
    let admin = server.admin();
    let consumer = Listener::start();
    let am_data = provisioned(1, "00101", "am-data");
    let sm_data = provisioned(1, "00101", "sm-data");
    let address = json!([{"ipv4Addr": "192.0.2.9"}]);
    admin
        .patch(
            &am_data,
            &json!([{"op": "add", "path": "/micoAllowed", "value": true}]),
        )
        .expect(204);
    admin.patch(&sm_data, &json!([{"op": "add", "path": "/0/dnnConfigurations/internet/staticIpAddress", "value": address}])).expect(204);
    live(&server, "profile set gold -")
        .stdin(GOLD)
        .run()
        .expect_success();
    admin
        .merge_patch(
            format!("/subscribers/{}", imsi(1)),
            &json!({"profile": "gold"}),
        )
        .expect(200);

    subscribe(&server, &consumer, &am_data);
    let mut gold = admin.get("/profiles/gold").expect(200).json();
    gold["ambr"]["uplink"] = "75 Mbps".into();
    assert_eq!(
        admin
            .put("/profiles/gold?apply=true", &gold)
            .expect(200)
            .json()["subscribers"],
        1
    );
    assert!(consumer.next().json().to_string().contains("75 Mbps"));
    let served = server.sbi().get(&am_data).json();
    assert_eq!(
        [&served["micoAllowed"], &served["gpsis"]],
        [&json!(true), &json!(["msisdn-15550000000001"])]
    );
    let internet = &server.sbi().get(&sm_data).json()[0]["dnnConfigurations"]["internet"];
    assert_eq!(
        [
            &internet["5gQosProfile"]["5qi"],
            &internet["staticIpAddress"]
        ],
        [&json!(7), &address]
    );
    assert_eq!(
        admin.get(format!("/subscribers/{}", imsi(2))).json()["profile"],
        "default"
    );

    admin
        .put("/profiles/default", &gold)
        .expect_problem(403, "MODIFICATION_NOT_ALLOWED");
    admin.delete(ue(1)).expect(204);
    admin.delete("/profiles/gold").expect(204);
}

#[test]
fn new_msisdn_replaces_the_old_in_the_index() {
    let server = serve().args(["--demo", "1"]).start();
    let path = format!("/subscribers/{}", imsi(1));
    let mut subscriber = server.admin().get(&path).expect(200).json();
    subscriber["msisdns"] = json!(["15550177"]);
    assert_eq!(
        server.admin().put(&path, &subscriber).expect(200).json(),
        subscriber
    );
    let by_number = |number| {
        server.sbi().get(format!(
            "/nudr-dr/v2/subscription-data/msisdn-{number}/00101/provisioned-data/am-data"
        ))
    };
    by_number("15550177").expect(200);
    by_number("15550000000001").expect_problem(404, "USER_NOT_FOUND");
}

#[test]
fn bad_request_names_its_member_and_changes_nothing() {
    let server = serve().start();
    for (member, value) in [
        ("k", json!(&K[1..])),
        ("opc", json!(null)),
        ("msisdns", json!(["12"])),
        ("kii", json!(K)),
        ("supi", json!(K)),
    ] {
        let mut body = json!({"supi": imsi(1), "k": K, "opc": OPC});
        body[member] = value;
        let refusal = server
            .admin()
            .post("/subscribers", &body)
            .expect(400)
            .expect_invalid_param(&format!("/{member}"));
        assert_shows_no_key(&refusal.text());
    }
    assert!(documents(live(&server, "export")).is_empty());
}
