//! What a path may name: SUPIs, GPSIs, other owners, serving PLMNs and ids of any length.

use nudra_testkit::{Listener, encode, json};

use crate::documents::*;
use crate::udr::*;

const DEFAULT_AM_DATA: &str = "~/UE/default/provisioned-data/am-data";

#[test]
fn a_gpsi_reads_and_writes_the_data_of_its_supi_on_every_shard() {
    let udr = Udr::start();
    for number in 10..22 {
        let supi = format!("imsi-0010100000000{number}");
        let msisdn = format!("msisdn-155501{number}");
        let external = format!("extid-{number}@example.org");
        let am_data = udr.provision(&AM_DATA.replace("UE", &supi), json!({"gpsis": [msisdn]}));
        udr.provision(
            &format!("~/{supi}/identity-data"),
            json!({"gpsiList": [external]}),
        );
        assert_eq!(udr.read(&AM_DATA.replace("UE", &external)), am_data);
        udr.patch(
            &format!("~/{msisdn}/pp-data"),
            op("add", "/marker", json!(number)),
        )
        .expect(204);
        assert_eq!(
            udr.read(&format!("~/{supi}"))["ppData"],
            json!({"marker": number})
        );
        udr.put(
            &format!("/policy-data/ues/{msisdn}/ue-policy-set"),
            &json!({"marker": number}),
        )
        .expect(201);
        assert_eq!(
            udr.read(&format!("/policy-data/ues/{supi}/ue-policy-set"))["marker"],
            number
        );
    }
}

#[test]
fn a_gpsi_is_known_while_any_document_names_it() {
    let udr = Udr::start();
    let by_gpsi = format!("~/{GPSI}/identity-data");
    udr.expect_missing(&by_gpsi, "USER_NOT_FOUND");
    udr.provision(AM_DATA, json!({"gpsis": [GPSI]}));
    udr.patch("~/UE/identity-data", op("add", "/gpsiList", json!([GPSI])))
        .expect(204);
    udr.provision(AM_DATA, json!({}));
    assert_eq!(udr.read(&by_gpsi)["supiList"], json!([UE]));
    udr.patch(
        "~/UE/identity-data",
        op("replace", "/gpsiList/0", json!("msisdn-15550101")),
    )
    .expect(204);
    udr.expect_missing(&by_gpsi, "USER_NOT_FOUND");
}

#[test]
fn identity_data_gives_both_lists_over_the_stored_members() {
    let udr = Udr::start();
    udr.expect_no_data("~/UE/identity-data");
    udr.provision(AM_DATA, json!({"gpsis": [GPSI]}));
    let lists = json!({"supiList": [UE], "gpsiList": [GPSI]});
    assert_eq!(udr.read("~/UE/identity-data"), lists);
    let stored = udr.provision(
        "~/UE/identity-data",
        json!({"allowedAfIds": ["af"], "gpsiList": [GPSI]}),
    );
    for ue in [UE, GPSI] {
        assert_eq!(
            udr.read(&format!("~/{ue}/identity-data")),
            with(stored.clone(), lists.clone())
        );
    }
    assert_eq!(udr.admin("GET", "~/UE/identity-data").send().json(), stored);
}

#[test]
fn an_application_port_selects_its_gpsi() {
    let udr = Udr::start();
    let external = "extid-a@example.org";
    udr.provision(
        "~/UE/identity-data",
        json!({"gpsiList": [GPSI, external], "applicationPortIds": {"80-81": external}}),
    );
    assert_eq!(
        udr.read(r#"~/UE/identity-data?app-port-id={"destinationPort":80,"originatorPort":81}"#)["gpsiList"],
        json!([external])
    );
    udr.expect_no_data(
        r#"~/UE/identity-data?app-port-id={"destinationPort":90,"originatorPort":81}"#,
    );
}

#[test]
fn a_gpsi_of_several_supis_lists_them_all_and_otherwise_means_the_lowest() {
    let udr = Udr::start();
    udr.provision(
        &AM_DATA.replace("UE", OTHER_UE),
        json!({"gpsis": [GPSI], "rfspIndex": 2}),
    );
    udr.provision(AM_DATA, json!({"gpsis": [GPSI], "rfspIndex": 1}));
    assert_eq!(
        udr.read(&format!("~/{GPSI}/identity-data"))["supiList"],
        json!([UE, OTHER_UE])
    );
    assert_eq!(udr.read(&AM_DATA.replace("UE", GPSI))["rfspIndex"], 1);
    udr.deprovision("~/UE");
    assert_eq!(udr.read(&AM_DATA.replace("UE", GPSI))["rfspIndex"], 2);
}

#[test]
fn a_subscription_may_name_its_ue_by_a_gpsi() {
    let udr = Udr::start();
    let consumer = Listener::start();
    udr.provision(AM_DATA, json!({"gpsis": [GPSI]}));
    let monitored = AMF.replace("UE", GPSI);
    let path = udr.create(
        SUBSCRIPTIONS,
        &with(
            data_subscription(&consumer, &[&monitored]),
            json!({"ueId": GPSI}),
        ),
    );
    for ue in [UE, GPSI] {
        assert_eq!(
            each(
                &udr.read(&format!("{SUBSCRIPTIONS}?ue-id={ue}")),
                "/subscriptionId"
            ),
            [id_of(&path)]
        );
    }
    udr.put(AMF, &amf(NF_A)).expect(201);
    assert_eq!(
        consumer.next().json()["notifyItems"][0]["resourceId"],
        full(&monitored)
    );
}

#[test]
fn groups_and_any_ue_own_data_of_their_own() {
    let udr = Udr::start();
    let group = "extgroupid-a@example.org";
    for (number, owner) in [group, "anyUE"].into_iter().enumerate() {
        let store = format!("~/{owner}/pp-data-store");
        assert_eq!(udr.read(&store), json!({"ppDataEntryList": []}));
        udr.put(&format!("{store}/af"), &json!({"referenceId": number}))
            .expect(201);
        assert_eq!(
            udr.read(&store),
            json!({"ppDataEntryList": [{"referenceId": number}]})
        );
    }
    let path = format!("~/{group}/nidd-authorization-data");
    udr.provision(&path, authorization());
    assert_eq!(
        udr.read(&format!(
            r#"{path}?single-nssai={{"sst":1}}&dnn=a&mtc-provider-information=p"#
        )),
        authorization()
    );
}

#[test]
fn a_pseudonym_is_answered_with_its_supi() {
    let udr = Udr::start();
    let path = AUTHENTICATION.replace("UE", "gli-line7");
    udr.provision(&path, with(authentication(), json!({"supi": UE})));
    assert_eq!(udr.read(&path)["supi"], UE);
}

#[test]
fn the_default_plmn_answers_for_every_plmn_that_lacks_the_document() {
    let udr = Udr::start();
    let default = udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 1}));
    let own = udr.provision(AM_DATA, json!({"rfspIndex": 2}));
    assert_eq!(udr.read(AM_DATA), own);
    assert_eq!(udr.read("~/UE/99970/provisioned-data/am-data"), default);
    assert_eq!(
        udr.read("~/UE/99970/provisioned-data"),
        json!({"amData": default})
    );
    udr.expect_no_data("~/UE/99970/provisioned-data/sm-data");
    udr.get(DEFAULT_AM_DATA).expect(400);
    assert_eq!(udr.admin("GET", DEFAULT_AM_DATA).send().json(), default);
}

#[test]
fn the_default_plmn_notifies_for_every_plmn_that_lacks_the_document() {
    let udr = Udr::start();
    let visited = "~/UE/99970/provisioned-data/am-data";
    udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 1}));
    udr.provision(AM_DATA, json!({"rfspIndex": 2}));
    let at_home = udr.watch(&[AM_DATA]);
    let abroad = udr.watch(&[visited]);
    udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 3}));
    udr.deprovision(AM_DATA);
    let item = |path, old| json!([{"resourceId": full(path), "changes": [{"op": "REPLACE", "path": "/rfspIndex", "origValue": old, "newValue": 3}]}]);
    assert_eq!(abroad.next().json()["notifyItems"], item(visited, 1));
    assert_eq!(at_home.next().json()["notifyItems"], item(AM_DATA, 2));
}

#[test]
fn ids_longer_than_a_storage_key_stay_distinct_and_whole() {
    let mut udr = Udr::start();
    let stem = "x".repeat(1500);
    let [first, second] = ["a", "b"].map(|end| format!("nai-{stem}{end}@example.org"));
    let gpsi = format!("extid-{stem}@example.org");
    let am_data = AM_DATA.replace("UE", &first);
    let consumer = udr.watch(&[&format!("~/{first}")]);
    udr.provision(&AM_DATA.replace("UE", &second), json!({"rfspIndex": 2}));
    let stored = udr.provision(&am_data, json!({"gpsis": [gpsi]}));
    assert_eq!(consumer.next().json()["ueId"], first);
    let groups = [&first, &second].map(|id| format!("extgroupid-{id}"));
    for group in &groups {
        udr.put(
            &format!("~/group-data/5g-vn-groups/{group}"),
            &json!({"members": [gpsi]}),
        )
        .expect(201);
    }
    udr.put(
        &format!("~/{first}/pp-data-store/{stem}"),
        &json!({"referenceId": 1}),
    )
    .expect(201);
    udr.server.restart();
    assert_eq!(udr.read(&am_data), stored);
    assert_eq!(
        udr.read(&format!("~/{gpsi}/identity-data"))["supiList"],
        json!([first])
    );
    assert_eq!(
        udr.read(&format!("~/{gpsi}/pp-data-store/{stem}")),
        json!({"referenceId": 1})
    );
    assert_eq!(
        names(&udr.read(&format!("~/group-data/5g-vn-groups?gpsis={gpsi}"))),
        groups
    );
    udr.deprovision(&format!("~/{first}"));
    udr.expect_missing(&format!("~/{gpsi}/identity-data"), "USER_NOT_FOUND");
    assert_eq!(udr.read(&AM_DATA.replace("UE", &second))["rfspIndex"], 2);
}

#[test]
fn segments_are_decoded_after_the_path_is_split() {
    let udr = Udr::start();
    let path = format!("/application-data/pfds/{}", encode("a/b ü?"));
    let location = udr.put(&path, &pfd("x")).expect(201).location();
    assert_eq!(udr.read(&location), pfd("x"));
    assert_eq!(
        udr.read(&format!(
            "/application-data/pfds?appId={}",
            encode("a/b ü?")
        )),
        json!([pfd("x")])
    );
}

#[test]
fn an_object_in_a_path_may_be_json_or_its_string_form() {
    let udr = Udr::start();
    let slices = "/policy-data/slice-control-data";
    let stored = udr.provision(&format!("{slices}/1-00000a"), json!({"mbrUl": "1 Mbps"}));
    for spelling in ["1-00000A".into(), encode(json!({"sd": "00000A", "sst": 1}))] {
        assert_eq!(udr.read(&format!("{slices}/{spelling}")), stored);
    }
    let without_sd = udr.provision(&format!("{slices}/1"), json!({"mbrUl": "2 Mbps"}));
    assert_eq!(udr.read(&format!("{slices}/1-FFFFFF")), without_sd);
    let sessions = "/policy-data/mbs-session-pol-data";
    let stored = udr.provision(
        &format!("{sessions}/{}", encode(r#"{"afAppId":"a"}"#)),
        json!({"5qis": [9]}),
    );
    assert_eq!(
        udr.read(&format!("{sessions}/{}", encode(r#"{ "afAppId": "a" }"#))),
        stored
    );
}
