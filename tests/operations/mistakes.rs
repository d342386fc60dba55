//! Input that is seldom meant, that cannot be stored, or that would steer a terminal.

use nudra_testkit::{Program, Value, json};

use crate::support::*;

#[track_caller]
fn notes(program: Program) -> String {
    program.run().expect_success().stderr
}

#[test]
fn likely_mistakes_of_add_and_set_get_a_note() {
    let peer = "http://127.0.0.1:9=001010000000100-001010000000199";
    let server = serve().args(["--partition-peer", peer]).start();
    let add = |words: String| {
        notes(live(
            &server,
            &format!("subscriber add {words} --k {K} --opc {OPC}"),
        ))
    };
    assert_eq!(
        add(format!(
            "{} --count 2 --msisdn 15550100 --amf 9001",
            imsi(1)
        )),
        ""
    );
    assert_eq!(add("imsi-1010000000040".into()), "");
    for (words, note) in [
        (
            format!("{} --count 2 --msisdn 15550099", imsi(3)),
            "msisdn-15550100 (imsi-001010000000001, imsi-001010000000004)",
        ),
        (
            format!("{} --count 2", imsi(99)),
            "redirects its requests: imsi-001010000000100\n",
        ),
        (format!("{} --amf 0000", imsi(5)), "separation bit"),
        ("1010000000041".into(), "leading zeros"),
    ] {
        let said = add(words);
        assert!(said.contains(note) && said.lines().count() == 1, "{said}");
    }
    let set = |msisdn| {
        notes(live(
            &server,
            &format!("subscriber set {} --msisdn {msisdn}", imsi(2)),
        ))
    };
    assert_eq!(set("15550101"), "");
    assert!(set("15550099").contains("same MSISDN"));
}

#[test]
fn likely_mistakes_of_an_import_get_a_note() {
    let site = Site::new();
    let cards = |flags: &str, rows: &[(u64, &str, &str)]| {
        let rows = rows
            .iter()
            .map(|(number, msisdn, amf)| format!("{},{K},{OPC},{msisdn},{amf}\n", imsi(*number)));
        let text = format!("imsi,ki,opc,msisdn,amf\n{}", rows.collect::<String>());
        let peer = "http://127.0.0.1:9=001010000000100-001010000000199";
        let import = site
            .offline(&format!("import - {flags}"))
            .env("NUDRA_PARTITION_PEER", peer);
        notes(import.stdin(text))
    };
    assert_eq!(cards("", &[(1, "15550101", ""), (2, "15550102", "")]), "");
    assert_eq!(
        cards("--prune", &[(1, "15550102", ""), (2, "15550101", "")]),
        ""
    );
    let rows = [
        (3, "15550101", ""),
        (4, "15550104", "0000"),
        (100, "15550104", ""),
    ];
    for flags in ["--dry-run", ""] {
        let said = cards(flags, &rows);
        for note in [
            "msisdn-15550101",
            "msisdn-15550104",
            "challenges: imsi-001010000000004",
            "--partition-peer",
        ] {
            assert!(said.contains(note), "{note}: {said}");
        }
    }
    let with_address = |number| {
        notes(
            site.offline("import -")
                .stdin(open5gs_with_addresses(number).to_string()),
        )
    };
    for _ in 0..2 {
        assert!(!with_address(7).contains("same static address"));
    }
    assert!(with_address(8).contains("same static address: 10.45.0.7, 2001:db8::7"));
}

#[test]
fn a_member_that_cannot_be_set_is_refused_if_it_differs() {
    let server = serve().args(["--demo", "1"]).start();
    let admin = server.admin();
    let path = |number| format!("/subscribers/{}", imsi(number));
    let stored = admin.get(path(1)).json();
    let ambr = json!({"uplink": "1 Mbps", "downlink": "2 Mbps"});
    for (member, value) in [
        (
            "slices",
            json!([{"sst": 2, "default": true, "dnns": ["ims"]}]),
        ),
        ("authenticationMethod", json!("EAP_AKA_PRIME")),
    ] {
        let body = json!({member: value, "k": K, "opc": OPC, "msisdns": []});
        for refusal in [
            admin.merge_patch(path(1), &body),
            admin.put(path(1), &body),
            admin.put(path(2), &body),
        ] {
            refusal
                .expect(400)
                .expect_invalid_param(&format!("/{member}"));
        }
    }
    assert_eq!(admin.get(path(1)).json(), stored);
    admin.get(path(2)).expect(404);

    let mut copy = stored.clone();
    for (member, value) in [("supi", imsi(2)), ("k", K.into()), ("opc", OPC.into())] {
        copy[member] = value.into();
    }
    admin.put(path(2), &copy).expect(201);
    admin
        .put(
            "/profiles/slow",
            &json!({"ambr": ambr, "slices": [{"sst": 1, "dnns": [{"name": "a"}]}]}),
        )
        .expect(201);
    copy["profile"] = "slow".into();
    assert_eq!(admin.put(path(2), &copy).expect(200).json()["ambr"], ambr);
    admin
        .merge_patch(path(1), &json!({"profile": "slow", "ambr": ambr}))
        .expect(200);
}

#[test]
fn stored_and_imported_text_cannot_steer_the_terminal() {
    const TEXT: &str = "\u{1b}[2J\u{9b}2J\u{202e}";
    let server = serve().args(["--demo", "1"]).start();
    let gpsis = json!({"gpsis": [format!("msisdn-{TEXT}")]});
    server
        .admin()
        .put(provisioned(1, "00101", "am-data"), &gpsis)
        .expect(204);
    let show = format!("subscriber show {}", imsi(1));
    let bad_line = line(
        &format!("/nudr-dr/v2/subscription-data/nai-{TEXT}/pp-data"),
        &json!(1),
    );
    for words in [&*show, "subscriber list", "import -"] {
        for format in ["", "--json"] {
            let outcome = live(&server, &format!("{words} {format}"))
                .stdin(&*bad_line)
                .run();
            let printed = outcome.stdout + &outcome.stderr;
            assert!(printed.contains(r"\u001b[2J\u009b2J\u202e"), "{printed:?}");
            assert!(
                !printed.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
                "{printed:?}"
            );
        }
    }
    let shown: Value = live(&server, &show)
        .arg("--json")
        .run()
        .stdout
        .parse()
        .unwrap();
    assert_eq!(shown["msisdns"][0], TEXT);
    let absent = live(&server, "subscriber show")
        .arg(format!("nai-{TEXT}"))
        .run();
    absent.expect_failure(r"nai-\u001b[2J");
}
