//! Finding subscribers, and changing many at once.

use nudra_testkit::{Server, json};

use crate::support::*;

fn listed(server: &Server, flags: &str) -> Vec<u64> {
    let list = printed(live(server, &format!("subscriber list {flags}")));
    let supis = list
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["supi"].as_str().unwrap());
    supis
        .map(|supi| supi["imsi-00101".len()..].parse().unwrap())
        .collect()
}

#[test]
fn each_kind_of_selection_passes_over_gaps_and_has_a_dry_run() {
    let server = with_gold(12);
    let count =
        |words: &str| printed(live(&server, &format!("subscriber {words}")))["count"].clone();
    let from_input = |words: &str, numbers: &[u64]| {
        let lines = numbers
            .iter()
            .map(|number| format!(" {}\r\n\n", imsi(*number)));
        live(&server, &format!("subscriber {words} -"))
            .stdin(lines.collect::<String>())
            .run()
    };
    let deleted = from_input("delete", &[11, 3, 3, 20]).expect_success();
    assert!(deleted.stdout.contains("deleted 2 subscribers") && deleted.stderr.contains(&imsi(20)));
    from_input("delete", &[3, 20]).expect_failure("no subscriber");

    let before = documents(live(&server, "export"));
    assert_eq!(count("delete --from-profile default --dry-run"), 10);
    assert_eq!(count("suspend --prefix 00101000000001 --dry-run"), 2);
    assert_eq!(
        count(&format!("set {} --profile gold --dry-run", imsi(1))),
        1
    );
    for (words, cause) in [
        ("delete", "in one way"),
        ("delete --prefix=", "empty"),
        ("delete --prefix 001 --count 2", "in one way"),
        ("delete --from-profile silver", "no profile named silver"),
        (
            "set --prefix 001 --msisdn 15550100",
            "belongs to one subscriber",
        ),
        (
            &format!("set --prefix 001 --k {K} --opc {OPC}"),
            "belongs to one subscriber",
        ),
    ] {
        live(&server, &format!("subscriber {words}"))
            .run()
            .expect_failure(cause);
    }
    let bad_line = live(&server, "subscriber delete -").stdin(format!("{}\nnobody\n", imsi(1)));
    bad_line.run().expect_failure("line 2");
    server.admin().delete("/subscribers?prefix=").expect(400);
    assert_eq!(documents(live(&server, "export")), before);

    assert_eq!(
        count(&format!(
            "set {} --count 3 --profile gold --msisdn 15550102",
            imsi(2)
        )),
        2
    );
    assert_eq!(subscriber(&server, 4)["msisdns"], json!(["15550104"]));
    assert_eq!(listed(&server, "--profile gold"), [2, 4]);
    assert_eq!(count("suspend --from-profile gold"), 2);
    from_input("resume", &[2]).expect_success();
    assert_eq!(listed(&server, "--suspended"), [4]);
    assert_eq!(
        count("set --from-profile default --prefix 00101000000001 --profile gold"),
        2
    );
    let answer = server
        .admin()
        .delete("/subscribers?profile=gold&suspended=false")
        .expect(200);
    assert_eq!(answer.json()["count"], 3);
    assert_eq!(listed(&server, ""), [1, 4, 5, 6, 7, 8, 9]);

    let one = live(&server, &format!("subscriber delete {}", imsi(5)));
    one.env("NUDRA_PREFIX", "001").run().expect_success();
    assert_eq!(listed(&server, "--profile default"), [1, 6, 7, 8, 9]);
}

#[test]
fn selection_of_several_pages_is_checked_as_a_whole() {
    let server = with_gold(4100);
    run(
        &server,
        &format!("subscriber delete {} --count 10", imsi(50)),
    );
    let range = format!("subscriber suspend {} --count 5000", imsi(1));
    let answer = printed(live(&server, &range));
    assert_eq!([&answer["count"], &answer["missing"]], [4090, 910]);
    server.sbi().get(authentication(4100)).expect(403);

    let all: String = (1..=4100).map(|number| imsi(number) + "\n").collect();
    assert_eq!(
        printed(live(&server, "subscriber resume -").stdin(all))["count"],
        4090
    );
    let begun = json!({"replacedBy": "imsi-1", "movingGpsis": []});
    let unfinished_swap = line(&format!("{}/suspension", subscriber_path(4100)), &begun);
    live(&server, "import -")
        .stdin(unfinished_swap)
        .run()
        .expect_success();
    run(&server, &format!("subscriber suspend {}", imsi(1)));
    live(&server, "subscriber resume --prefix 001")
        .run()
        .expect_failure("repeat it");
    assert_eq!(listed(&server, "--suspended"), [1, 4100]);
}

#[test]
fn show_finds_a_subscriber_by_its_number_and_says_where_it_is() {
    let server = with_gold(3);
    let sbi = server.sbi();
    let mut amf = amf_registration("http://amf.example/gone");
    amf["pei"] = "imeisv-4370816125816151".into();
    for number in [1, 2] {
        sbi.put(format!("{}/context-data/amf-3gpp-access", ue(number)), &amf)
            .expect(201);
        amf["purgeFlag"] = true.into();
    }
    let id = "5c1e2d3e-4f50-4a61-8b72-9c8d7e6f5a4b";
    let session = json!({"smfInstanceId": id, "pduSessionId": 5, "singleNssai": {"sst": 1}, "dnn": "internet", "plmnId": {"mcc": "001", "mnc": "01"}});
    sbi.put(
        format!("{}/context-data/smf-registrations/5", ue(1)),
        &session,
    )
    .expect(201);
    let event = json!({"nfInstanceId": id, "success": true, "timeStamp": "2025-03-04T05:06:07Z", "authType": "5G_AKA", "servingNetworkName": "5G:mnc001.mcc001.3gppnetwork.org"});
    sbi.put(
        format!("{}/authentication-data/authentication-status", ue(1)),
        &event,
    )
    .expect(204);
    run(
        &server,
        &format!("subscriber set {} --static-ip internet=10.45.0.2", imsi(1)),
    );

    let shown = live(&server, "subscriber show msisdn-15550000000001")
        .run()
        .expect_success()
        .stdout;
    for part in [
        &imsi(1),
        amf["amfInstanceId"].as_str().unwrap(),
        "imeisv-4370816125816151",
        "Session 5",
        "2025-03-04T05:06:07Z",
        "10.45.0.2",
    ] {
        assert!(shown.contains(part), "{part}: {shown}");
    }
    assert_eq!(listed(&server, "--registered"), [1]);
    for (id, hint) in [
        ("15550000000002", "msisdn-15550000000002"),
        ("1010000000002", "imsi-001010000000002"),
    ] {
        live(&server, &format!("subscriber show {id}"))
            .run()
            .expect_failure(&format!("did you mean {hint}?"));
    }
}
