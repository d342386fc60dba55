//! `generate`, `--demo`, `export`, and the import of JSON Lines.

use std::collections::BTreeSet;

use nudra_testkit::{Listener, json};

use crate::support::*;

#[test]
fn demo_serves_what_generate_prints_and_fills_only_an_empty_directory() {
    let generated = documents(nudra("generate 20"));
    assert_eq!(generated.len(), 6 * 20);
    let keys: BTreeSet<_> = generated
        .values()
        .filter_map(|body| body["encPermanentKey"].as_str())
        .collect();
    assert_eq!(keys.len(), 20);
    assert_eq!(imported(nudra("generate 20").run().stdout), generated);

    let mut server = serve().args(["--demo", "20"]).start();
    assert_eq!(documents(live(&server, "export")), generated);
    server.admin().delete(ue(1)).expect(204);
    server.restart_with(["--demo", "30"]);
    assert_eq!(documents(live(&server, "export")).len(), 6 * 19);
}

#[test]
fn export_then_import_gives_the_same_data() {
    let server = serve().args(["--demo", "3"]).start();
    let consumer = Listener::start();
    fill_with_every_family(&server, &consumer);
    let exported = live(&server, "export").run().expect_success().stdout;
    let expected = documents(live(&server, "export"));
    for family in [
        "/profiles/",
        "/subscribers/",
        "/nf-groups/",
        "/subs-to-notify/",
        "/pfds/",
        "/nudsf-dr/",
    ] {
        assert!(
            expected.keys().any(|path| path.contains(family)),
            "{family} is not exported"
        );
    }
    let backwards: String = exported
        .lines()
        .rev()
        .map(|line| format!("{line}\r\n"))
        .collect();
    assert_eq!(imported(backwards), expected);

    let copy = serve().start();
    live(&copy, "import -")
        .stdin(exported)
        .run()
        .expect_success();
    assert_eq!(documents(live(&copy, "export")), expected);
    server.wait_for_deliveries();
    copy.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn path_may_name_a_subscriber_by_a_gpsi_that_the_file_provisions() {
    let by_gpsi = "/nudr-dr/v2/subscription-data/msisdn-15550123/pp-data";
    let file = line(
        &provisioned(7, "default", "am-data"),
        &json!({"gpsis": ["msisdn-15550123"]}),
    ) + &line(by_gpsi, &json!({}));
    assert_eq!(imported(file)[&format!("{}/pp-data", ue(7))], json!({}));
    Site::new()
        .import("", line(by_gpsi, &json!({})))
        .expect_failure("line 1");
}

#[test]
fn every_bad_line_is_named_and_nothing_is_imported() {
    let keys = |k: &str| {
        line(
            &authentication(1),
            &json!({"authenticationMethod": "5G_AKA", "encPermanentKey": k}),
        )
    };
    let file = [
        keys(K),
        keys(OTHER_K)[..170].to_owned() + "\n",
        line(&provisioned(2, "00101", "am-data"), &json!({"gpsis": 7})),
        line("/nudr-dr/v2/nowhere", &json!({})),
        format!("{{\"path\":\"{}\"}}\n", authentication(3)),
        keys(OTHER_K),
    ];
    let site = Site::new();
    let outcome = site
        .import("", file.concat())
        .expect_failure("5 errors; nothing was imported");
    let causes = [
        "cut short",
        "gpsis",
        "no resource",
        "missing field `body`",
        "line 1 has it with other keys",
    ];
    for ((number, cause), message) in (2..).zip(causes).zip(outcome.stderr.lines()) {
        assert!(
            message.contains(&format!("line {number}")) && message.contains(cause),
            "{outcome}"
        );
    }
    assert_shows_no_key(&outcome.stderr);
    assert!(site.export().is_empty());
}

#[test]
fn live_import_notifies_and_keeps_a_higher_sqn() {
    let server = serve().args(["--demo", "1"]).start();
    let consumer = Listener::start();
    let am_data = provisioned(1, "00101", "am-data");
    subscribe(&server, &consumer, &am_data);
    let mut keys = server.sbi().get(authentication(1)).json();
    keys["sequenceNumber"]["sqn"] = "000000000001".into();
    let file = line(&authentication(1), &keys) + &line(&am_data, &json!({"micoAllowed": true}));

    let report = server
        .admin()
        .request("POST", "/import")
        .bytes(file)
        .send()
        .expect(200)
        .json();
    assert_eq!(
        (&report["subscribers"], &report["sqnsKept"]),
        (&json!(1), &json!(1))
    );
    assert!(consumer.next().json().to_string().contains("micoAllowed"));
    assert_eq!(
        server.sbi().get(authentication(1)).json()["sequenceNumber"]["sqn"],
        "000000000020"
    );
    server
        .admin()
        .request("POST", "/import?dryrun")
        .send()
        .expect_problem(400, "INVALID_QUERY_PARAM");
}
