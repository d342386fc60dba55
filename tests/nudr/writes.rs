//! What PUT, POST and DELETE answer.

use nudra_testkit::{Listener, json};

use crate::documents::*;
use crate::udr::*;

const SDM: &str = "~/UE/context-data/sdm-subscriptions";
const EE: &str = "~/UE/context-data/ee-subscriptions";

#[test]
fn a_put_creates_with_201_and_replaces_as_its_data_set_does() {
    let udr = Udr::start();
    for (path, document, replaced) in [
        (AMF, amf(NF_A), 204),
        ("~/UE/context-data/amf-non-3gpp-access", amf(NF_A), 204),
        ("~/UE/context-data/smf-registrations/5", smf(5), 204),
        (
            "~/UE/context-data/roaming-information",
            json!({"servingPlmn": plmn()}),
            204,
        ),
        ("/policy-data/ues/UE/ue-policy-set", json!({}), 200),
        ("/application-data/pfds/a", pfd("a"), 200),
        (
            "/exposure-data/UE/session-management-data/5",
            json!({"dnn": "ims"}),
            200,
        ),
    ] {
        let created = udr.put(path, &document).expect(201);
        assert_eq!(created.json(), document);
        assert_eq!(
            created.header("location").unwrap(),
            udr.server.sbi().origin() + &full(path)
        );
        let changed = with(document, json!({"unknownToTheSchema": [1]}));
        let answer = udr.put(path, &changed).expect(replaced);
        assert_eq!(
            (!answer.body.is_empty()).then(|| answer.json()),
            (replaced == 200).then(|| changed.clone())
        );
        assert_eq!(udr.read(path), changed);
    }
}

#[test]
fn some_puts_always_answer_204() {
    let udr = Udr::start();
    let status = "~/UE/authentication-data/authentication-status";
    let confirmations = [
        "sor-data",
        "upu-data",
        "subscribed-snssais",
        "subscribed-cag",
    ]
    .map(|name| {
        (
            format!("~/UE/ue-update-confirmation-data/{name}"),
            confirmation(),
        )
    });
    let others = [
        (status.into(), auth_event()),
        (format!("{status}/{NETWORK}"), auth_event()),
        (
            "~/UE/context-data/ip-sm-gw".into(),
            json!({"ipsmgwIpv4": "192.0.2.1"}),
        ),
        (
            udr.create(SDM, &sdm_subscription(NF_A)) + "/hss-sdm-subscriptions",
            hss_subscriptions(),
        ),
    ];
    for (path, document) in confirmations.into_iter().chain(others) {
        for _ in 0..2 {
            udr.put(&path, &document).expect(204);
        }
        assert_eq!(udr.read(&path), document);
    }
}

#[test]
fn a_put_never_creates_a_subscription() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let filtered = json!({"notificationUri": consumer.uri("/"), "dnns": ["ims"]});
    for (collection, subscription) in [
        (SDM, sdm_subscription(NF_A)),
        (EE, ee_subscription("ROAMING_STATUS")),
        (
            "~/group-data/anyUE/ee-subscriptions",
            ee_subscription("ROAMING_STATUS"),
        ),
        (
            "/policy-data/subs-to-notify",
            uri_subscription(&consumer, &["/policy-data/ues/UE"]),
        ),
        (
            "/exposure-data/subs-to-notify",
            uri_subscription(&consumer, &["/exposure-data/UE"]),
        ),
        ("/application-data/subs-to-notify", filtered.clone()),
        (
            "/application-data/influenceData/subs-to-notify",
            filtered.clone(),
        ),
    ] {
        udr.put(&format!("{collection}/mine"), &subscription)
            .expect(404);
        udr.put(&udr.create(collection, &subscription), &subscription)
            .expect_success();
    }
}

#[test]
fn resources_that_only_know_201_refuse_or_overwrite() {
    let udr = Udr::start();
    for (path, first, second) in [
        ("/policy-data/bdt-data/a", bdt("a"), bdt("b")),
        ("/policy-data/pdtq-data/a", pdtq("a"), pdtq("b")),
    ] {
        udr.put(path, &first).expect(201);
        udr.put(path, &second)
            .expect_problem(403, "UPDATE_NOT_ALLOWED");
        assert_eq!(udr.read(path), first);
    }
    udr.provision("/policy-data/ues/UE/sm-data", sm_policy());
    for (path, member) in [
        ("/policy-data/ues/UE/sm-data/m", "limitId"),
        ("/application-data/bdtPolicyData/a", "bdtRefId"),
    ] {
        for value in ["first", "second"] {
            assert_eq!(
                udr.put(path, &json!({member: value}))
                    .expect(201)
                    .location(),
                full(path)
            );
        }
        assert_eq!(
            udr.admin("GET", path).send().json(),
            json!({member: "second"})
        );
    }
}

#[test]
fn a_post_gets_an_id_from_the_udr_and_an_absolute_location() {
    let udr = Udr::start();
    let consumer = Listener::start();
    for (collection, subscription, id) in [
        (SDM, sdm_subscription(NF_A), "subscriptionId"),
        (EE, ee_subscription("ROAMING_STATUS"), "subscriptionId"),
        (
            SUBSCRIPTIONS,
            data_subscription(&consumer, &[AMF]),
            "subscriptionId",
        ),
        (
            "/policy-data/subs-to-notify",
            uri_subscription(&consumer, &["/policy-data/ues/UE"]),
            "subsId",
        ),
    ] {
        let created = udr
            .post(collection, &with(subscription.clone(), json!({id: "mine"})))
            .expect(201);
        let path = created.location();
        assert_eq!(
            created.header("location").unwrap(),
            format!(
                "{}{}/{}",
                udr.server.sbi().origin(),
                full(collection),
                id_of(&path)
            )
        );
        assert_ne!(id_of(&path), "mine");
        assert_ne!(udr.create(collection, &subscription), path);
        assert_eq!(
            created.json(),
            with(subscription, json!({id: id_of(&path)}))
        );
        assert_eq!(udr.read(&path), created.json());
    }
}

#[test]
fn deleting_a_udms_subscription_takes_its_children_along() {
    let udr = Udr::start();
    for (collection, subscription, child) in [
        (SDM, sdm_subscription(NF_A), "hss-sdm-subscriptions"),
        (EE, ee_subscription("ROAMING_STATUS"), "hss-subscriptions"),
    ] {
        let parent = udr.create(collection, &subscription);
        let child = format!("{parent}/{child}");
        udr.put(&child, &hss_subscriptions()).expect_success();
        assert_eq!(udr.read(&child), hss_subscriptions());
        udr.delete(&parent).expect(204);
        udr.delete(&parent).expect(404);
        udr.get(&child).expect(404);
        udr.put(&child, &hss_subscriptions()).expect(404);
    }
}

#[test]
fn deleting_the_authentication_status_leaves_those_of_single_networks() {
    let udr = Udr::start();
    let status = "~/UE/authentication-data/authentication-status";
    let of_network = format!("{status}/{NETWORK}");
    udr.put(status, &auth_event()).expect(204);
    udr.put(&of_network, &auth_event()).expect(204);
    udr.delete(status).expect(204);
    udr.delete(status).expect_problem(404, "DATA_NOT_FOUND");
    assert_eq!(udr.read(&of_network), auth_event());
}

#[test]
fn a_unique_sdm_subscription_replaces_that_of_the_same_consumer_dnn_and_slice() {
    let udr = Udr::start();
    let subscribe = |instance, more| {
        udr.create(
            SDM,
            &with(
                with(
                    sdm_subscription(instance),
                    json!({"uniqueSubscription": true}),
                ),
                more,
            ),
        )
    };
    let replaced = subscribe(NF_A, json!({"dnn": "ims"}));
    let kept = [
        subscribe(NF_B, json!({"dnn": "ims"})),
        subscribe(NF_A, json!({"dnn": "internet"})),
        subscribe(NF_A, json!({"dnn": "ims", "singleNssai": {"sst": 1}})),
        subscribe(NF_A, json!({"dnn": "ims"})),
    ];
    udr.get(&replaced).expect(404);
    kept.iter().for_each(|path| drop(udr.get(path).expect(200)));
}

#[test]
fn conditions_hold_on_a_post_and_on_a_delete_by_query() {
    let udr = Udr::start();
    let of_ue = format!("{SUBSCRIPTIONS}?ue-id={UE}");
    let tag = |path: &str| udr.get(path).expect(200).header("etag").unwrap().to_owned();
    let sdm = "~/UE/context-data/sdm-subscriptions";
    let subscription =
        json!({"callbackReference": UNCALLED, "monitoredResourceUris": [full(AM_DATA)]});
    let stale = tag(&of_ue);
    for (collection, list, body) in [
        (sdm, sdm, sdm_subscription(NF_A)),
        (SUBSCRIPTIONS, &of_ue, subscription),
    ] {
        let held = tag(list);
        let post = || {
            udr.request("POST", collection)
                .header("if-match", &held)
                .json(&body)
                .send()
        };
        post().expect(201);
        post().expect(412);
        assert_eq!(udr.read(list).as_array().unwrap().len(), 1);
    }
    let delete = |tag: String| {
        udr.request("DELETE", &format!("{of_ue}&delete-all-nfs=true"))
            .header("if-match", tag)
            .send()
    };
    delete(stale).expect(412);
    delete(tag(&of_ue)).expect(204);
    assert_eq!(udr.read(&of_ue), json!([]));
}

#[test]
fn a_location_is_below_the_uri_of_the_request() {
    let udr = Udr::start();
    udr.provision(AM_DATA, json!({"gpsis": [GPSI]}));
    let context = format!("/nudr-dr/v1/subscription-data/{GPSI}/context-data");
    let collection = format!("{context}/sdm-subscriptions");
    let created = udr.create(&collection, &sdm_subscription(NF_A));
    assert_eq!(created, format!("{collection}/{}", id_of(&created)));
    udr.get(&created).expect(200);
    let registration = format!("{context}/amf-3gpp-access");
    assert_eq!(
        udr.put(&registration, &amf(NF_A)).expect(201).location(),
        registration
    );
}

#[test]
fn the_case_of_a_nid_does_not_make_another_plmn() {
    let udr = Udr::start();
    let under = |nid: &str| format!("~/UE/00101-000000000{nid}/provisioned-data");
    udr.provision(&format!("{}/am-data", under("aB")), json!({"rfspIndex": 1}));
    let consumer = udr.watch(&[&format!("{}/am-data", under("ab"))]);
    let second = udr.provision(&format!("{}/am-data", under("AB")), json!({"rfspIndex": 2}));
    for nid in ["aB", "Ab", "ab"] {
        assert_eq!(udr.read(&format!("{}/am-data", under(nid))), second);
        assert_eq!(udr.read(&under(nid))["amData"], second);
    }
    assert_eq!(
        consumer.next().json()["notifyItems"][0]["changes"][0]["newValue"],
        2
    );
}

#[test]
fn operator_specific_data_has_the_negotiated_features_in_each_container() {
    let udr = Udr::start();
    let path = "/policy-data/ues/UE/operator-specific-data";
    let offer = json!({"a": with(container(1), json!({"supportedFeatures": features(&[14, 15])})), "b": container(2)});
    assert_eq!(
        udr.put(path, &offer).expect(201).json()["a"]["supportedFeatures"],
        "4000"
    );
    let read = udr.read(&format!("{path}?supp-feat=4001"));
    assert_eq!(
        [
            &read["a"]["supportedFeatures"],
            &read["b"]["supportedFeatures"]
        ],
        ["4001"; 2]
    );
}

#[test]
fn features_of_releases_18_and_19_are_negotiated_unless_their_meaning_is_unknown() {
    let udr = Udr::start();
    let subscription = json!({
        "notificationUri": UNCALLED, "monitoredResourceUris": [full("/policy-data/ues/UE/am-data")],
        "supportedFeatures": features(&[31, 32, 47, 59, 70, 80]),
    });
    let created = udr
        .post("/policy-data/subs-to-notify", &subscription)
        .expect(201)
        .json();
    assert_eq!(
        created["supportedFeatures"],
        features(&[31, 32, 47, 80]).to_uppercase()
    );
}
