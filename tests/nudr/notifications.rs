//! What subscriptions to subscription, exposure, application and influence data are told.

use nudra_testkit::{Listener, Value, json};

use crate::documents::*;
use crate::udr::*;

const APPLICATION: &str = "/application-data/subs-to-notify";
const INFLUENCE: &str = "/application-data/influenceData";

fn next_resource(consumer: &Listener) -> Value {
    consumer.next().json()["notifyItems"][0]["resourceId"].clone()
}

fn subscribe(udr: &Udr, collection: &str, filter: Value) -> Listener {
    let consumer = Listener::start();
    udr.create(
        collection,
        &with(json!({"notificationUri": consumer.uri("/notify")}), filter),
    );
    consumer
}

#[test]
fn subscription_data_is_told_as_changes_with_old_and_new_values() {
    let udr = Udr::start();
    let consumer = udr.watch(&[AM_DATA]);
    let ambr = |uplink| json!({"uplink": uplink, "downlink": "2 Mbps"});
    let old = udr.provision(AM_DATA, json!({"rfspIndex": 1, "subscribedUeAmbr": ambr("1 Mbps"), "gpsis": [GPSI], "ratRestrictions": ["NR"]}));
    let created = consumer.next();
    assert_eq!(
        created.header("3gpp-sbi-callback"),
        Some("Nudr_DataRepository_onDataChange; apiversion=2")
    );
    assert_eq!(
        (
            &*created.method,
            &*created.path,
            created.header("content-type")
        ),
        ("POST", "/notify", Some("application/json"))
    );
    assert_eq!(
        created.json(),
        json!({"ueId": UE, "notifyItems": [{"resourceId": full(AM_DATA), "changes": [{"op": "ADD", "path": "", "newValue": old}]}]})
    );

    udr.provision(AM_DATA, json!({"micoAllowed": true, "subscribedUeAmbr": ambr("3 Mbps"), "gpsis": [GPSI, "msisdn-15550101"], "ratRestrictions": []}));
    let mut changes = consumer.next().json()["notifyItems"][0]["changes"]
        .as_array()
        .unwrap()
        .clone();
    changes.sort_by_key(|change| change["path"].to_string());
    assert_eq!(
        json!(changes),
        json!([
            {"op": "REPLACE", "path": "/gpsis", "origValue": [GPSI], "newValue": [GPSI, "msisdn-15550101"]},
            {"op": "ADD", "path": "/micoAllowed", "newValue": true},
            {"op": "REPLACE", "path": "/ratRestrictions", "origValue": ["NR"], "newValue": []},
            {"op": "REMOVE", "path": "/rfspIndex", "origValue": 1},
            {"op": "REPLACE", "path": "/subscribedUeAmbr/uplink", "origValue": "1 Mbps", "newValue": "3 Mbps"},
        ])
    );
}

#[test]
fn a_monitored_uri_may_be_absolute_or_relative_under_any_authority() {
    let udr = Udr::start();
    let below_root = format!("subscription-data/{UE}/context-data/amf-3gpp-access");
    let uris = [
        "https://udr.invalid:8443/prefix/nudr-dr/v2/",
        "/nudr-dr/v1/",
        "/",
        "",
    ]
    .map(|root| format!("{root}{below_root}"));
    let consumers = uris.each_ref().map(|uri| {
        let consumer = Listener::start();
        udr.create(
            SUBSCRIPTIONS,
            &json!({"callbackReference": consumer.uri("/"), "monitoredResourceUris": [uri]}),
        );
        consumer
    });
    udr.put(AMF, &amf(NF_A)).expect(201);
    assert_eq!(consumers.each_ref().map(next_resource), uris);
}

#[test]
fn a_uri_without_a_get_covers_its_descendants_and_a_view_is_told_as_itself() {
    let udr = Udr::start();
    let session = "~/UE/context-data/smf-registrations/5";
    let writes = [
        ("~/UE/default/provisioned-data/sms-data", json!({})),
        (AM_DATA, json!({"gpsis": [GPSI]})),
        ("~/UE/5mbs-data", json!({})),
        (session, smf(5)),
        (AMF, amf(NF_A)),
    ];
    let provisioned = "~/UE/00101/provisioned-data";
    let location = "~/UE/context-data/location";
    let cases: [(&str, &[&str]); 5] = [
        ("~/UE/context-data", &[session, AMF]),
        (location, &[location]),
        (provisioned, &[provisioned; 3]),
        ("~/UE/identity-data", &["~/UE/identity-data"]),
        ("~/UE/5mbs-data", &["~/UE/5mbs-data"]),
    ];
    let consumers = cases.map(|(monitored, _)| udr.watch(&[monitored]));
    udr.provision(&AMF.replace("UE", &UE[..UE.len() - 1]), amf(NF_B));
    for (path, document) in writes {
        udr.provision(path, document);
    }
    for ((monitored, expected), consumer) in cases.iter().zip(&consumers) {
        for path in *expected {
            assert_eq!(next_resource(consumer), full(path), "{monitored}");
        }
    }
    udr.server.wait_for_deliveries();
    consumers.iter().for_each(Listener::expect_no_more);
}

#[test]
fn one_subscription_hears_from_every_shard_once_for_each_change() {
    let udr = Udr::start();
    let paths: Vec<_> = (10..26)
        .map(|number| format!("~/imsi-0010100000000{number}/pp-data"))
        .chain(["~/shared-data/00101-a".into()])
        .collect();
    let listed: Vec<_> = paths.iter().chain(&paths).map(String::as_str).collect();
    let consumers = [udr.watch(&listed), udr.watch(&["~"])];
    for path in &paths {
        udr.provision(path, json!({"sharedDataId": "00101-a"}));
        for consumer in &consumers {
            assert_eq!(
                each(&consumer.next().json()["notifyItems"], "/resourceId"),
                [full(path)]
            );
        }
    }
}

#[test]
fn a_write_that_changes_nothing_or_is_refused_is_not_told() {
    let udr = Udr::start();
    udr.provision("~/UE/pp-data", json!({"a": 1, "b": 2}));
    let consumer = udr.watch(&["~/UE/pp-data"]);
    udr.provision("~/UE/pp-data", json!({"b": 2, "a": 1}));
    udr.patch("~/UE/pp-data", op("replace", "/a", json!(1)))
        .expect(204);
    udr.patch("~/UE/pp-data", op("add", "/supportedFeatures", json!(1)))
        .expect(422);
    udr.patch("~/UE/pp-data", op("replace", "/a", json!(3)))
        .expect(204);
    assert_eq!(
        consumer.next().json()["notifyItems"][0]["changes"][0]["newValue"],
        3
    );
}

#[test]
fn a_stateless_udm_gets_back_what_it_stored_and_nobody_else_is_called() {
    let udr = Udr::start();
    let udm = Listener::start();
    let amf_consumer = Listener::start();
    let original = amf_consumer.uri("/amf");
    let theirs = json!({"callbackReference": original, "monitoredResourceUris": [full(AM_DATA)]});
    let sdm = with(sdm_subscription(NF_A), theirs.clone());
    udr.create("~/UE/context-data/sdm-subscriptions", &sdm);
    udr.create(
        "~/UE/context-data/ee-subscriptions",
        &with(ee_subscription("ROAMING_STATUS"), theirs),
    );
    udr.put(AMF, &amf(NF_A)).expect(201);
    let references = json!([{"monitoredResourceUris": [full(AM_DATA)], "additionalDataUris": [full(AMF), full("~/UE/pp-data")]}]);
    let stateless = json!({"originalCallbackReference": original, "sdmSubscription": sdm, "additionalDataRefs": references});
    udr.create(
        SUBSCRIPTIONS,
        &with(
            data_subscription(&udm, &[AM_DATA, "~/UE/v2x-data"]),
            stateless,
        ),
    );
    udr.provision(AM_DATA, json!({}));
    let told = udm.next().json();
    assert_eq!(told["originalCallbackReference"], json!([original]));
    assert_eq!(told["sdmSubscription"], sdm);
    assert_eq!(told["additionalData"], json!({full(AMF): amf(NF_A)}));
    udr.provision("~/UE/v2x-data", json!({}));
    assert_eq!(udm.next().json().get("additionalData"), None);
    udr.server.wait_for_deliveries();
    amf_consumer.expect_no_more();
}

#[test]
fn the_correlation_header_mutes_the_listed_subscriptions_for_one_write() {
    let udr = Udr::start();
    let muted = Listener::start();
    let path = udr.create(SUBSCRIPTIONS, &data_subscription(&muted, &[AMF]));
    let other = udr.watch(&[AMF]);
    let ids = format!("unknown, {}", id_of(&path));
    udr.request("PUT", AMF)
        .header("3gpp-sbi-notification-correlation", ids)
        .json(&amf(NF_A))
        .send()
        .expect(201);
    udr.put(AMF, &amf(NF_B)).expect(204);
    let first_op =
        |consumer: &Listener| consumer.next().json()["notifyItems"][0]["changes"][0]["op"].clone();
    assert_eq!([first_op(&other), first_op(&muted)], ["ADD", "REPLACE"]);
}

#[test]
fn exposure_data_is_told_whole_and_its_removal_by_uri() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let mobility = "/exposure-data/UE/access-and-mobility-data";
    let session = "/exposure-data/UE/session-management-data/5";
    udr.create(
        "/exposure-data/subs-to-notify",
        &uri_subscription(
            &consumer,
            &[mobility, "/exposure-data/UE/session-management-data"],
        ),
    );
    udr.put(mobility, &json!({"roamingStatus": true}))
        .expect(201);
    udr.put(session, &json!({"dnn": "ims", "pduSessionId": 5}))
        .expect(201);
    udr.delete(session).expect(204);
    assert_eq!(
        consumer.next().json(),
        json!([{"ueId": UE, "accessAndMobilityData": {"roamingStatus": true}}])
    );
    assert_eq!(
        consumer.next().json(),
        json!([{"ueId": UE, "pduSessionManagementData": [{"dnn": "ims", "pduSessionId": 5}]}])
    );
    assert_eq!(
        consumer.next().json(),
        json!([{"ueId": UE, "delResources": [full(session)]}])
    );
}

#[test]
fn a_data_indication_picks_its_collection_and_no_filter_means_all() {
    let udr = Udr::start();
    let of_all = subscribe(&udr, APPLICATION, json!({}));
    let consumers = application_data_sets().map(|(name, ..)| {
        subscribe(
            &udr,
            APPLICATION,
            json!({"dataFilters": [{"dataInd": name}]}),
        )
    });
    for ((_, member, path, document), own) in application_data_sets().into_iter().zip(&consumers) {
        let uri = udr.server.sbi().origin() + &full(path);
        let document = udr.provision(path, document);
        udr.deprovision(path);
        for consumer in [own, &of_all] {
            assert_eq!(
                consumer.next().json(),
                json!([{"resUri": uri, member: document}])
            );
            assert_eq!(consumer.next().json(), json!([{"resUri": uri}]));
        }
    }
}

#[test]
fn any_of_the_data_filters_may_match_and_pfds_are_told_as_pfd_changes() {
    let udr = Udr::start();
    let filters = json!([{"dataInd": "PFD", "appIds": ["a"]}, {"dataInd": "IPTV", "supis": [UE], "dnns": ["ims"]}]);
    let consumer = subscribe(
        &udr,
        APPLICATION,
        json!({"dataFilters": filters, "notifId": "n"}),
    );
    udr.provision("/application-data/pfds/b", pfd("b"));
    udr.provision(
        "/application-data/iptvConfigData/a",
        iptv(json!({"supi": UE, "dnn": "iot"})),
    );
    let matching = udr.provision(
        "/application-data/iptvConfigData/a",
        iptv(json!({"supi": UE, "dnn": "ims"})),
    );
    let told = consumer.next().json();
    assert_eq!(
        (&told[0]["iptvConfigData"], &told[0]["notifId"]),
        (&matching, &json!("n"))
    );
    udr.provision("/application-data/pfds/a", pfd("a"));
    udr.delete("/application-data/pfds/a").expect(204);
    assert_eq!(consumer.next().json()[0]["pfdData"], pfd("a"));
    assert_eq!(
        consumer.next().json()[0]["pfdData"],
        json!({"applicationId": "a", "removalFlag": true})
    );
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn influence_data_is_matched_by_its_old_or_new_value_and_wrapped_with_feature_11() {
    let udr = Udr::start();
    let collection = format!("{INFLUENCE}/subs-to-notify");
    let bare = subscribe(&udr, &collection, json!({"dnns": ["ims"]}));
    let wrapped = subscribe(
        &udr,
        &collection,
        json!({"dnns": ["ims"], "supportedFeatures": features(&[11])}),
    );
    let path = format!("{INFLUENCE}/a");
    let write = |dnn| udr.provision(&path, influence("app", json!({"supi": UE, "dnn": dnn})));
    let [_, entering, leaving, _, back] = ["iot", "ims", "iot", "other", "ims"].map(write);
    udr.delete(&path).expect(204);
    let uri = udr.server.sbi().origin() + &full(&path);
    for data in [entering, leaving, back] {
        assert_eq!(bare.next().json(), json!([data]));
        assert_eq!(
            wrapped.next().json(),
            json!([{"resUri": uri, "trafficInfluData": data}])
        );
    }
    assert_eq!(wrapped.next().json(), json!([{"resUri": uri}]));
    // A notification of the deletion would come before this one.
    let marker = udr.provision(
        &path,
        influence("marker", json!({"supi": UE, "dnn": "ims"})),
    );
    assert_eq!(bare.next().json(), json!([marker]));
}

#[test]
fn influence_data_for_any_ue_reaches_the_subscriptions_of_ues_and_groups() {
    let udr = Udr::start();
    let filters = [
        json!({"supis": [UE]}),
        json!({"internalGroupIds": [GROUP_A]}),
        json!({"snssais": [{"sst": 1}]}),
    ];
    let consumers =
        filters.map(|filter| subscribe(&udr, &format!("{INFLUENCE}/subs-to-notify"), filter));
    let path = format!("{INFLUENCE}/a");
    udr.provision(
        &path,
        influence("app", json!({"supi": OTHER_UE, "snssai": {"sst": 2}})),
    );
    let for_all = udr.provision(&path, influence("app", json!({"interGroupId": "AnyUE"})));
    for consumer in consumers {
        assert_eq!(consumer.next().json(), json!([for_all]));
    }
}

#[test]
fn a_subscription_with_thousands_of_values_is_matched_on_every_shard() {
    let udr = Udr::start();
    let supis: Vec<_> = (0..3000)
        .map(|number| format!("imsi-00101{number:010}"))
        .collect();
    let consumer = subscribe(
        &udr,
        &format!("{INFLUENCE}/subs-to-notify"),
        json!({"supis": supis}),
    );
    for supi in supis.iter().step_by(300) {
        let data = udr.provision(
            &format!("{INFLUENCE}/{supi}"),
            influence("app", json!({"supi": supi})),
        );
        assert_eq!(consumer.next().json(), json!([data]));
    }
}
