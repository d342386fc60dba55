//! Vendors' files and other cores' exports, from the reference material.

use std::fs;

use nudra_testkit::{Outcome, Value, json, openapi, shared_dir};

use crate::support::*;

fn import(name: &str) -> (Outcome, Site) {
    let site = Site::new();
    (
        site.offline("import").arg(shared_dir().join(name)).run(),
        site,
    )
}

fn read(name: &str) -> String {
    fs::read_to_string(shared_dir().join(name)).unwrap()
}

#[test]
#[ignore = "needs ../shared"]
fn each_card_file_gives_its_three_subscribers() {
    for (name, reference, first, k_column) in [
        ("sysmocom", "sysmocom", 101, 7),
        ("pysim", "pysim", 201, 2),
        ("spreadsheet", "pysim", 201, 2),
        ("pysim-prog", "pysim-prog", 301, 6),
    ] {
        let (outcome, site) = import(&format!("samples/{name}.csv"));
        assert_eq!(outcome.expect_success().stdout, "imported 3 subscribers\n");
        let stored = site.export();
        assert_eq!(stored.len(), 3 * 7);
        let rows = read(&format!("samples/{reference}.csv")).to_lowercase();
        let everything = json!(stored).to_string();
        for number in first..first + 3 {
            let cells: Vec<_> = rows
                .lines()
                .find(|row| row.contains(&imsi(number)))
                .unwrap()
                .split(',')
                .collect();
            let keys = &stored[&authentication(number)];
            assert_eq!(
                [&keys["encPermanentKey"], &keys["encOpcKey"]],
                [cells[k_column], cells[k_column + 1]]
            );
            assert!(
                !cells[k_column + 2..]
                    .iter()
                    .any(|secret| everything.contains(secret))
            );
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn damaged_card_file_is_refused_line_by_line() {
    let (outcome, site) = import("samples/damaged.csv");
    let outcome = outcome.expect_failure("nothing was imported");
    for (line, message) in (2..=4).zip(outcome.stderr.lines()) {
        assert!(
            message.contains(&format!("line {line}, column 2")) && message.contains("as text"),
            "{outcome}"
        );
    }
    let file = read("samples/damaged.csv");
    let mut keys = file
        .split([',', '\r'])
        .filter(|cell| cell.len() == 32)
        .peekable();
    assert!(keys.peek().is_some() && keys.all(|key| !outcome.stderr.contains(key)));
    assert!(site.export().is_empty());
}

#[test]
#[ignore = "needs ../shared"]
fn open5gs_export_gives_the_documents_that_its_udr_served() {
    let (outcome, site) = import("interop/open5gs-subscribers.json");
    outcome.expect_success();
    let mut unseen = served(site.export());
    // The recorded UDR lists the default SSC mode among the allowed ones, against TS 29.503.
    let recording = read("interop/open5gs-attach.jsonl").replace(r#"["SSC_MODE_1","#, "[");
    // The recorded UDR has flaws in policy sm-data.
    unseen.retain(|path, _| !(path.contains("policy-data") && path.ends_with("sm-data")));
    assert_eq!(unseen.len(), 2 * 5);
    for exchange in recording.lines() {
        let exchange: Value = serde_json::from_str(exchange).unwrap();
        let path = exchange["path"]
            .as_str()
            .unwrap()
            .replace("/v1/", "/v2/")
            .replace("/99970/", "/default/");
        if let Some(stored) = unseen.remove(&path) {
            assert_eq!(stored, exchange["response_body"], "{path}");
        }
    }
    assert!(unseen.is_empty(), "{unseen:?}");
}

#[test]
#[ignore = "needs ../shared"]
fn free5gc_folder_gives_valid_documents() {
    let (outcome, site) = import("interop/free5gc");
    assert_eq!(outcome.expect_success().stdout, "imported 1 subscriber\n");
    let stored = site.export();
    assert_eq!(stored.len(), 7);
    let everything = json!(stored).to_string();
    assert!(
        ![
            "\"_id\"",
            "tenantId",
            "\"ueId\"",
            "servingPlmnId",
            ".0,",
            ".0}"
        ]
        .iter()
        .any(|left| everything.contains(left))
    );
    assert_eq!(
        stored[&authentication(11)]["sequenceNumber"],
        json!({"sqnScheme": "GENERAL", "sqn": "000000000023"})
    );
    let sessions = &stored[&provisioned(11, "00101", "sm-data")];
    assert_eq!(sessions[1]["singleNssai"], json!({"sst": 2}));
    assert_eq!(
        sessions[0]["dnnConfigurations"]["corp.example"]["staticIpAddress"],
        json!([{"ipv4Addr": "10.60.100.11"}])
    );
    openapi::schema("TS29503.SmSubsData")
        .check(sessions)
        .unwrap();
    let policy = &stored["/nudr-dr/v2/policy-data/ues/imsi-001010000000011/sm-data"];
    assert_eq!(
        policy["smPolicySnssaiData"]["01010203"]["smPolicyDnnData"]["corp.example"],
        json!({"dnn": "corp.example"})
    );
    assert_eq!(
        stored[&format!("{}/identity-data", ue(11))]["gpsiList"],
        json!(["msisdn-15550100011"])
    );
}
