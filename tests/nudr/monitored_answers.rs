//! What is told where an answer rests on more than one stored document.

use nudra_testkit::{Listener, Value, json};

use crate::documents::*;
use crate::udr::*;

const SHARED: &str = "~/shared-data/00101-plan";
const DEFAULT_AM_DATA: &str = "~/UE/default/provisioned-data/am-data";

fn next_item(consumer: &Listener) -> Value {
    consumer.next().json()["notifyItems"][0].clone()
}

fn give_gpsi(udr: &Udr, supi: &str, gpsis: &[&str]) {
    udr.provision(&AM_DATA.replace("UE", supi), json!({"gpsis": gpsis}));
}

fn plan(dnn: &str) -> Value {
    json!({"sharedDataId": "00101-plan", "sharedSmSubsData": slice(json!({"sst": 1}), &[dnn])})
}

#[test]
fn a_change_of_shared_data_reaches_more_subscriptions_than_one_commit_takes() {
    const COUNT: usize = 300;
    let udr = Udr::start();
    let consumer = Listener::start();
    udr.provision(SHARED, plan("internet"));
    udr.provision(SM_DATA, json!({"sharedSmSubsDataIds": ["00101-plan"]}));
    for _ in 0..COUNT {
        udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[SM_DATA]));
    }
    let old = udr.read(SM_DATA);
    udr.provision(SHARED, plan("ims"));
    let changes =
        json!([{"op": "REPLACE", "path": "", "origValue": old, "newValue": udr.read(SM_DATA)}]);
    for _ in 0..COUNT {
        assert_eq!(
            next_item(&consumer),
            json!({"resourceId": full(SM_DATA), "changes": changes})
        );
    }
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn a_subscription_by_gpsi_waits_for_the_next_holder_and_is_listed_under_the_gpsi() {
    let udr = Udr::start();
    let consumer = Listener::start();
    udr.add_user(OTHER_UE);
    give_gpsi(&udr, UE, &[GPSI]);
    let whole_ue = format!("~/{GPSI}");
    let path = udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[&whole_ue]));
    let listed = |ue_id: &str| {
        each(
            &udr.read(&format!("{SUBSCRIPTIONS}?ue-id={ue_id}")),
            "/subscriptionId",
        )
    };

    give_gpsi(&udr, UE, &[]);
    let lost = consumer.next().json();
    assert_eq!(lost["ueId"], GPSI);
    assert_eq!(each(&lost["notifyItems"], "/changes/0/op"), ["REMOVE"; 3]);
    assert_eq!(listed(GPSI), [id_of(&path)]);
    udr.patch(&path, op("add", "/expiry", json!("2999-01-01T00:00:00Z")))
        .expect(200);
    udr.provision("~/UE/pp-data", json!({}));

    give_gpsi(&udr, OTHER_UE, &[GPSI]);
    let below = [
        "00101/provisioned-data/am-data",
        "authentication-data/authentication-subscription",
        "identity-data",
    ];
    assert_eq!(
        each(&consumer.next().json()["notifyItems"], "/resourceId"),
        below.map(|below| full(&format!("{whole_ue}/{below}")))
    );
    assert_eq!(listed(GPSI), [id_of(&path)]);
    assert_eq!(listed(UE), [""; 0]);
}

#[test]
fn exposure_data_under_an_unknown_gpsi_goes_to_the_ue_that_gets_it() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let path = format!("/exposure-data/{GPSI}/access-and-mobility-data");
    let roaming = json!({"roamingStatus": true});
    udr.put(&path, &roaming).expect(201);
    udr.create(
        "/exposure-data/subs-to-notify",
        &uri_subscription(&consumer, &[&path]),
    );
    give_gpsi(&udr, UE, &[GPSI]);
    assert_eq!(udr.read(&path), roaming);
    assert_eq!(consumer.next().json()[0]["accessAndMobilityData"], roaming);
    let home = json!({"roamingStatus": false});
    udr.put(&path.replace(GPSI, UE), &home).expect(200);
    assert_eq!(
        consumer.next().json(),
        json!([{"ueId": GPSI, "accessAndMobilityData": home}])
    );
    give_gpsi(&udr, UE, &[]);
    udr.get(&path).expect(404);
}

#[test]
fn a_query_narrows_the_immediate_report_and_one_that_no_get_takes_is_refused() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let shared = udr.provision(SHARED, plan("ims"));
    udr.provision(
        "~/shared-data/00101-other",
        json!({"sharedDataId": "00101-other"}),
    );
    udr.provision(
        SM_DATA,
        json!([slice(json!({"sst": 1}), &["ims", "internet"])]),
    );
    let report = |uri: &str| {
        let subscription = with(
            data_subscription(&consumer, &[uri]),
            json!({"immediateReport": true}),
        );
        udr.post(SUBSCRIPTIONS, &subscription).expect(201).json()["report"].clone()
    };
    assert_eq!(
        report("~/shared-data?shared-data-ids=00101-plan"),
        json!([shared])
    );
    let ims = format!("{SM_DATA}?dnn=ims");
    assert_eq!(report(&ims), json!({"smData": udr.read(&ims)}));
    for uri in [
        &format!("{SM_DATA}?single-nssai=x"),
        "~/UE/00101?dnn=ims",
        "~/UE?dataset-names=AM,SM",
        "~/group-data/group-identifiers?ue-id-ind=true",
    ] {
        udr.post(SUBSCRIPTIONS, &data_subscription(&consumer, &[uri]))
            .expect_problem(501, "UNSUPPORTED_MONITORED_URI");
    }
}

#[test]
fn group_identifiers_without_a_query_stand_for_every_group() {
    let path = "~/group-data/group-identifiers";
    let udr = Udr::start();
    let consumer = udr.watch(&[path]);
    let group = udr.provision(path, json!({"extGroupId": "extgroupid-a@example.org"}));
    let changes = json!([{"op": "ADD", "path": "", "newValue": group}]);
    assert_eq!(
        next_item(&consumer),
        json!({"resourceId": full(path), "changes": changes})
    );
}

#[test]
fn an_imported_subscription_whose_query_no_get_takes_is_notified_and_can_be_renewed() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let path = format!("{SUBSCRIPTIONS}/imported");
    let subscription = data_subscription(&consumer, &["~/UE?dataset-names=AM,SM"]);
    udr.provision(&path, subscription);
    udr.patch(&path, op("add", "/expiry", json!("2999-01-01T00:00:00Z")))
        .expect(200);
    let another = json!(full("~/UE?dataset-names=SM,TRACE"));
    udr.patch(&path, op("add", "/monitoredResourceUris/-", another))
        .expect_problem(501, "UNSUPPORTED_MONITORED_URI");
    udr.provision(AM_DATA, json!({"rfspIndex": 7}));
    assert_eq!(next_item(&consumer)["resourceId"], full(AM_DATA));
}

#[test]
fn a_query_selects_the_documents_of_a_policy_view_or_collection() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let uris = [
        "/policy-data/bdt-data?bdt-ref-ids=a",
        "/policy-data/ues/UE?data-subset-names=AM_POLICY_DATA,UE_POLICY_DATA",
    ];
    udr.create(
        "/policy-data/subs-to-notify",
        &uri_subscription(&consumer, &uris),
    );
    udr.provision("/policy-data/bdt-data/b", bdt("b"));
    udr.provision("/policy-data/ues/UE/sm-data", sm_policy());
    udr.provision("/policy-data/bdt-data/a", bdt("a"));
    assert_eq!(consumer.next().json()[0]["bdtRefId"], "a");
    udr.provision("/policy-data/ues/UE/am-data", json!({}));
    assert_eq!(
        consumer.next().json(),
        json!([{"ueId": UE, "amPolicyData": {}}])
    );
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn the_default_plmn_is_told_under_each_plmn_that_it_answers_for_and_no_other() {
    let udm = Listener::start();
    let udr = Udr::start_with(&["--implicit-udm", &udm.uri("/"), "--group-plmn", "001-010"]);
    let told = || {
        let uris = each(&udm.next().json()["notifyItems"], "/resourceId");
        let plmn = |uri: &String| uri.rsplit('/').nth(2).unwrap().to_owned();
        uris.iter().map(plmn).collect::<Vec<_>>()
    };
    udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 1}));
    udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 2}));
    assert_eq!(told(), ["001010"]);

    let visited = json!({"guami": {"plmnId": {"mcc": "999", "mnc": "70"}, "amfId": "cafe00"}});
    udr.put(AMF, &with(amf(NF_A), visited)).expect(201);
    udr.put("~/UE/context-data/amf-non-3gpp-access", &amf(NF_B))
        .expect(201);
    udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 3}));
    assert_eq!(told(), ["00101", "99970"]);

    for plmn in ["00101", "99970"] {
        udr.provision(&AM_DATA.replace("00101", plmn), json!({}));
        assert_eq!(told(), [plmn]);
    }
    udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 4}));
    udr.server.wait_for_deliveries();
    udm.expect_no_more();
}

#[test]
fn the_default_document_is_not_older_than_the_one_whose_place_it_takes() {
    let udr = Udr::start();
    let date = |path| {
        udr.get(path)
            .expect(200)
            .header("last-modified")
            .unwrap()
            .to_owned()
    };
    let default = udr.provision(DEFAULT_AM_DATA, json!({"rfspIndex": 1}));
    udr.provision(AM_DATA, json!({"rfspIndex": 2}));
    let held = date(AM_DATA);
    nudra_testkit::eventually("the next second", || {
        udr.put(AMF, &amf(NF_A)).expect_success();
        udr.put(AMF, &amf(NF_B)).expect_success();
        date(AMF) != held
    });
    udr.deprovision(AM_DATA);
    let answer = udr
        .request("GET", AM_DATA)
        .header("if-modified-since", held)
        .send();
    assert_eq!(answer.expect(200).json(), default);
}

#[test]
fn identity_data_is_patched_as_it_is_read() {
    let udr = Udr::start();
    let path = "~/UE/identity-data";
    let added = "msisdn-15550101";
    give_gpsi(&udr, UE, &[GPSI]);
    udr.patch(path, op("test", "/gpsiList/0", json!(GPSI)))
        .expect(204);
    udr.patch(path, op("add", "/gpsiList/-", json!(added)))
        .expect(204);
    assert_eq!(
        udr.read(path),
        json!({"supiList": [UE], "gpsiList": [GPSI, added]})
    );
    udr.patch(path, op("add", "/supiList/-", json!(OTHER_UE)))
        .expect_problem(403, "MODIFICATION_NOT_ALLOWED");

    give_gpsi(&udr, UE, &[]);
    assert_eq!(udr.read(path)["gpsiList"], json!([added]));
    give_gpsi(&udr, UE, &[GPSI]);
    udr.patch(path, op("replace", "/gpsiList", json!([added])))
        .expect(204);
    assert_eq!(udr.read(path)["gpsiList"], json!([added]));
    assert_eq!(udr.read(AM_DATA), json!({}));
}

#[test]
fn the_original_callback_is_taken_from_the_sdm_subscription_if_it_is_not_repeated() {
    let udr = Udr::start();
    let udm = Listener::start();
    let on_behalf = json!({"sdmSubscription": sdm_subscription(NF_A)});
    udr.create(
        SUBSCRIPTIONS,
        &with(data_subscription(&udm, &[AM_DATA]), on_behalf),
    );
    udr.provision(AM_DATA, json!({}));
    assert_eq!(
        udm.next().json()["originalCallbackReference"],
        json!([UNCALLED])
    );
}

#[test]
fn notifications_about_a_gpsi_keep_their_order_as_it_moves_between_shards() {
    let udr = Udr::start();
    give_gpsi(&udr, UE, &[GPSI]);
    udr.provision("~/UE/pp-data", json!({}));
    let consumer = udr.watch(&[&format!("~/{GPSI}/pp-data")]);
    consumer.set_down(true);
    give_gpsi(&udr, UE, &[]);
    let holders = 10..16;
    for number in holders.clone() {
        let supi = format!("imsi-0010100000000{number}");
        udr.provision(&format!("~/{supi}/pp-data"), json!({"holder": number}));
        give_gpsi(&udr, &supi, &[GPSI]);
        give_gpsi(&udr, &supi, &[]);
    }
    consumer.set_down(false);
    assert_eq!(next_item(&consumer)["changes"][0]["op"], "REMOVE");
    for number in holders {
        assert_eq!(
            next_item(&consumer)["changes"][0]["newValue"]["holder"],
            number
        );
        assert_eq!(
            next_item(&consumer)["changes"][0]["origValue"]["holder"],
            number
        );
    }
}

#[test]
fn a_write_just_after_the_loss_of_a_gpsi_is_not_told_under_it() {
    let udr = Udr::start();
    let mut consumers = Vec::new();
    // With this many, some GPSIs lie on another shard than their UE.
    for number in 10..26 {
        let ue = format!("~/imsi-0010100000000{number}");
        let gpsi = format!("msisdn-155502{number}");
        udr.provision(&format!("{ue}/identity-data"), json!({"gpsiList": [gpsi]}));
        udr.provision(&format!("{ue}/pp-data"), json!({}));
        consumers.push(udr.watch(&[&format!("~/{gpsi}/pp-data")]));
        let patches = [
            ("identity-data", op("replace", "/gpsiList/0", json!(GPSI))),
            ("pp-data", op("add", "/supportedFeatures", json!("1"))),
        ];
        let pending = patches.map(|(document, patch)| {
            let request = udr.request("PATCH", &format!("{ue}/{document}"));
            request.json_patch(&patch).start()
        });
        for patch in pending {
            patch.wait().expect(204);
        }
    }
    udr.server.wait_for_deliveries();
    for consumer in consumers {
        let last = consumer.wait_for(1).last().unwrap().json();
        assert_eq!(last["notifyItems"][0]["changes"][0]["op"], "REMOVE");
    }
}
