//! `import --prune`, and the count of stored subscribers that an input lacks.

use nudra_testkit::{Listener, Value, json};

use crate::support::*;

fn export_of(numbers: &[u64]) -> String {
    let sessions = [open5gs_session("internet")];
    let lines = numbers
        .iter()
        .map(|number| format!("{}\n", open5gs(*number, &sessions)));
    lines.collect()
}

fn has(documents: &Documents, number: u64) -> bool {
    documents.keys().any(|path| path.contains(&imsi(number)))
}

#[test]
fn prune_removes_what_the_input_lacks_wherever_it_came_from() {
    let site = Site::new();
    let keyless = line(&provisioned(90, "00101", "sms-data"), &json!({}));
    let pfds = "/nudr-dr/v2/application-data/pfds/app";
    let common = line(
        pfds,
        &json!({"applicationId": "app", "pfds": [{"pfdId": "1"}]}),
    );
    site.import(
        "--shards 3",
        nudra("generate 50").run().stdout + &keyless + &common,
    )
    .expect_success();
    let export = export_of(&[51, 7]) + &json!({"imsi": imsi(8)}).to_string();

    for flags in ["--prune --dry-run", ""] {
        let outcome = site
            .import(&format!("--json {flags}"), &*export)
            .expect_success();
        let report: Value = outcome.stdout.parse().unwrap();
        assert_eq!(report["lackingSubscribers"], 49, "{outcome}");
        assert_eq!(report["pruned"], false);
        assert!(
            outcome
                .stdout
                .contains("would remove: imsi-001010000000001,")
        );
        assert!(has(&site.export(), 1));
    }
    assert_eq!(
        site.import("--prune", export).expect_success().stdout,
        "imported 2 subscribers\nremoved 49 subscribers that the input lacks\n"
    );
    let stored = site.export();
    let left: Vec<_> = (1..100).filter(|number| has(&stored, *number)).collect();
    assert_eq!(left, [7, 8, 51]);
    assert!(stored.contains_key(pfds));
}

#[test]
fn prune_removes_nothing_after_a_faulty_empty_or_partial_input() {
    let server = serve().args(["--demo", "3"]).start();
    let whole = export_of(&[1]);
    for (flags, input, reason) in [
        ("", format!("[{whole}"), "has an error"),
        (
            "--skip-errors",
            format!("{whole}{{\"imsi\":"),
            "has an error",
        ),
        (
            "--skip-errors",
            whole.clone() + &export_of(&[2]).replace(K, "00"),
            "has an error",
        ),
        ("", String::new(), "has no subscriber"),
        ("", "[]".into(), "has no subscriber"),
        (
            "",
            json!({"imsi": imsi(1)}).to_string(),
            "has no subscriber",
        ),
    ] {
        let outcome = live(&server, &format!("import - --prune {flags}"))
            .stdin(input)
            .run();
        assert!(outcome.stderr.contains(reason), "{outcome}");
        let stored = documents(live(&server, "export"));
        assert!((1..=3).all(|number| has(&stored, number)), "{outcome}");
    }
}

#[test]
fn subscriber_deleted_in_the_console_of_free5gc_is_pruned_from_a_running_server() {
    let server = serve().args(["--demo", "2"]).start();
    let consumer = Listener::start();
    subscribe(&server, &consumer, &provisioned(2, "00101", "am-data"));
    let site = Site::new();
    let prune = || {
        live(&server, "import --prune")
            .arg(site.path("dump"))
            .run()
            .expect_success()
    };
    site.collection(FREE5GC_AMF, &[(2, amf_registration(""))]);
    assert!(prune().stderr.contains("has no subscriber"));

    site.collection(FREE5GC_KEYS, &[(1, keys("000000000020"))]);
    assert!(prune().stdout.contains("removed 1 subscriber "));
    let stored = documents(live(&server, "export"));
    assert!(has(&stored, 1) && !has(&stored, 2));
    consumer.next();
}
