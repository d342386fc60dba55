//! Nudr_GroupIDmap, and the NF groups from which it answers.

use nudra_testkit::{Listener, Program, json};

use crate::udr::*;

const ROOT: &str = "/nudr-group-id-map/v1";
const GROUP: &str = "/nf-groups/UDM/east";

fn look_up(nf_types: &str, subscriber: &str) -> String {
    format!("{ROOT}/nf-group-ids?nf-type={nf_types}&subscriberId={subscriber}")
}

#[test]
fn a_subscriber_is_mapped_by_range_list_or_routing_indicator() {
    let udr = Udr::start();
    udr.provision(
        GROUP,
        json!({
            "supiRanges": [{"start": "001010000000095", "end": "001010000001204"}],
            "gpsiRanges": [{"start": "15550100", "end": "15550199"}],
            "subscriberIds": ["nai-a@example.org"],
            "routingIndicators": ["0012"],
        }),
    );
    for held in [
        "imsi-001010000000095",
        "imsi-001010000000500",
        "imsi-001010000001204",
        GPSI,
        "nai-a@example.org",
        "rid-0012",
    ] {
        assert_eq!(udr.read(&look_up("UDM", held)), json!({"UDM": "east"}));
    }
    for other in [
        "imsi-001010000000094",
        "imsi-001010000001205",
        "msisdn-15550200",
        "imsi-15550100",
        "rid-12",
    ] {
        udr.expect_missing(&look_up("UDM", other), "USER_NOT_FOUND");
    }
    udr.deprovision(GROUP);
    udr.expect_missing(&look_up("UDM", GPSI), "USER_NOT_FOUND");
}

#[test]
fn each_asked_nf_type_gets_its_own_group() {
    let udr = Udr::start();
    for path in [GROUP, "/nf-groups/AUSF/west", "/nf-groups/PCF/north"] {
        udr.provision(
            path,
            json!({"supiRanges": [{"start": "001010000000000", "end": "001019999999999"}]}),
        );
    }
    udr.provision(
        "/nf-groups/UDM/special",
        json!({"subscriberIds": [OTHER_UE]}),
    );
    assert_eq!(
        udr.read(&look_up("UDM,AUSF,CHF", UE)),
        json!({"UDM": "east", "AUSF": "west"})
    );
    assert_eq!(
        udr.read(&look_up("UDM", OTHER_UE)),
        json!({"UDM": "special"})
    );
    udr.expect_missing(&look_up("CHF", UE), "USER_NOT_FOUND");
}

#[test]
fn routing_ids_are_those_of_the_named_group() {
    let udr = Udr::start();
    let path = format!("{ROOT}/routing-ids?nf-type=UDM&nf-group-id=east");
    udr.expect_no_data(&path);
    udr.provision(GROUP, json!({}));
    udr.expect_no_data(&path);
    let group = udr.provision(GROUP, json!({"routingIndicators": ["0012", "7"]}));
    assert_eq!(udr.read(&path), group);
}

#[test]
fn groups_are_checked_and_provisioned_only_on_the_admin_listener() {
    let udr = Udr::start();
    let group = udr.provision(GROUP, json!({"routingIndicators": ["1"]}));
    for (wrong, pointer) in [
        (
            json!({"supiRanges": [{"start": "20000", "end": "10000"}]}),
            "/supiRanges/0",
        ),
        (
            json!({"gpsiRanges": [{"start": "x", "end": "1"}]}),
            "/gpsiRanges/0",
        ),
        (json!({"subscriberIds": UE}), "/subscriberIds"),
        (
            json!({"routingIndicators": ["12345"]}),
            "/routingIndicators/0",
        ),
    ] {
        udr.admin("PUT", GROUP)
            .json(&wrong)
            .send()
            .expect(400)
            .expect_invalid_param(pointer);
    }
    udr.put(GROUP, &json!({})).expect(400);
    assert_eq!(udr.admin("GET", GROUP).send().json(), group);
    udr.admin("PATCH", GROUP)
        .json_patch(&op("add", "/subscriberIds", json!([UE])))
        .send()
        .expect(204);
    assert_eq!(udr.read(&look_up("UDM", UE)), json!({"UDM": "east"}));
}

#[test]
fn groups_are_exported_and_imported_like_other_documents() {
    let source = Udr::start();
    let target = Udr::start();
    let group = source.provision(
        GROUP,
        json!({"gpsiRanges": [{"start": "15550100", "end": "15550199"}]}),
    );
    let nudra = || Program::new(env!("CARGO_BIN_EXE_nudra"));
    let export = nudra()
        .args(["export", "--admin", &source.server.admin().origin()])
        .run()
        .expect_success();
    assert!(
        export
            .json_lines()
            .contains(&json!({"path": GROUP, "body": group}))
    );
    let file = source.server.scratch_file("export.jsonl");
    std::fs::write(&file, export.stdout).unwrap();
    nudra()
        .arg("import")
        .arg(file)
        .args(["--admin", &target.server.admin().origin()])
        .run()
        .expect_success();
    assert_eq!(target.read(&look_up("UDM", GPSI)), json!({"UDM": "east"}));
}

#[test]
fn a_subscription_hears_of_its_own_group_until_it_is_deleted() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let subscription =
        json!({"notificationUri": consumer.uri("/map"), "nfType": "UDM", "nfGroupId": "east"});
    let path = udr.create(&format!("{ROOT}/nf-group-ids/subscriptions"), &subscription);
    assert_eq!(
        udr.read(&path),
        with(subscription, json!({"subscriptionId": id_of(&path)}))
    );
    udr.provision("/nf-groups/UDM/west", json!({"subscriberIds": [OTHER_UE]}));
    udr.provision("/nf-groups/PCF/east", json!({"subscriberIds": [OTHER_UE]}));
    udr.provision(GROUP, json!({"subscriberIds": [UE]}));
    assert_eq!(
        consumer.next().json(),
        json!({"subscriberId": UE, "nfType": "UDM", "nfGroupId": "east"})
    );

    udr.patch(&path, op("replace", "/nfGroupId", json!("west")))
        .expect(204);
    let ranges = json!([{"start": "001010000000100", "end": "001010000000199"}]);
    udr.provision(
        "/nf-groups/UDM/west",
        json!({"subscriberIds": [OTHER_UE], "supiRanges": ranges}),
    );
    assert_eq!(consumer.next().json()["identityRanges"], ranges);

    udr.delete(&path).expect(204);
    udr.expect_missing(&path, "SUBSCRIPTION_NOT_FOUND");
    udr.deprovision("/nf-groups/UDM/west");
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn who_leaves_a_group_is_told_with_the_group_that_a_get_now_gives() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let range = |start: u32, end: u32| json!([{"start": format!("00101{start:010}"), "end": format!("00101{end:010}")}]);
    udr.provision(
        GROUP,
        json!({"subscriberIds": [UE], "supiRanges": range(100, 199)}),
    );
    let subscription =
        json!({"notificationUri": consumer.uri("/"), "nfType": "UDM", "nfGroupId": "east"});
    udr.create(&format!("{ROOT}/nf-group-ids/subscriptions"), &subscription);
    udr.provision(
        "/nf-groups/UDM/west",
        json!({"subscriberIds": [UE], "supiRanges": range(180, 299)}),
    );

    udr.provision(GROUP, json!({"supiRanges": range(100, 149)}));
    let told = |first: &str, group: &str| json!({"subscriberId": first, "nfType": "UDM", "nfGroupId": group});
    for expected in [
        with(
            told("imsi-001010000000150", ""),
            json!({"identityRanges": range(150, 179)}),
        ),
        with(
            told("imsi-001010000000180", "west"),
            json!({"identityRanges": range(180, 199)}),
        ),
        told(UE, "west"),
    ] {
        assert_eq!(consumer.next().json(), expected);
    }
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}
