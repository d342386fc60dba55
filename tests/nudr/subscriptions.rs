//! The life of a subscription: creation, queries, expiry, immediate reports and removal.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use nudra_testkit::{Listener, Value, eventually, json};

use crate::documents::*;
use crate::udr::*;

const POLICY: &str = "/policy-data/subs-to-notify";
const EXPOSURE: &str = "/exposure-data/subs-to-notify";
const APPLICATION: &str = "/application-data/subs-to-notify";
const INFLUENCE: &str = "/application-data/influenceData/subs-to-notify";

/// Each family's collection, and a subscription for it.
fn families(consumer: &Listener) -> [(&'static str, Value); 6] {
    let filtered = |filter| with(json!({"notificationUri": consumer.uri("/notify")}), filter);
    [
        (SUBSCRIPTIONS, data_subscription(consumer, &[AMF])),
        (POLICY, uri_subscription(consumer, &["/policy-data/ues/UE"])),
        (EXPOSURE, uri_subscription(consumer, &["/exposure-data/UE"])),
        (APPLICATION, filtered(json!({}))),
        (INFLUENCE, filtered(json!({"dnns": ["ims"]}))),
        (
            "/nudr-group-id-map/v1/nf-group-ids/subscriptions",
            filtered(json!({"nfType": "UDM", "nfGroupId": "east"})),
        ),
    ]
}

fn in_seconds(seconds: u64) -> Timestamp {
    Timestamp::now() + Duration::from_secs(seconds)
}

fn expiry(subscription: &Value) -> Timestamp {
    subscription["expiry"].as_str().unwrap().parse().unwrap()
}

fn until(subscription: Value, expiry: Timestamp) -> Value {
    with(subscription, json!({"expiry": expiry.to_string()}))
}

#[test]
fn every_family_lasts_across_a_restart_until_it_is_deleted() {
    let mut udr = Udr::start();
    let consumer = Listener::start();
    let created = families(&consumer)
        .map(|(collection, subscription)| udr.post(collection, &subscription).expect(201));
    udr.server.restart();
    for answer in created {
        let path = answer.location();
        assert_eq!(answer.json().get("expiry"), None);
        assert_eq!(udr.admin("GET", &path).send().json(), answer.json());
        udr.delete(&path).expect(204);
        udr.delete(&path)
            .expect_problem(404, "SUBSCRIPTION_NOT_FOUND");
    }
}

#[test]
fn every_family_ends_at_its_expiry() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let paths = families(&consumer).map(|(collection, subscription)| {
        udr.create(collection, &until(subscription, in_seconds(3)))
    });
    for path in paths {
        eventually("the subscription to end", || {
            udr.admin("GET", &path).send().status == 404
        });
    }
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.put("/application-data/pfds/a", &pfd("a")).expect(201);
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn granted_expiries_are_spread_and_never_later_than_asked() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let asked = in_seconds(10_000);
    let subscription = until(data_subscription(&consumer, &[AMF]), asked);
    let granted: BTreeSet<_> = (0..20)
        .map(|_| expiry(&udr.post(SUBSCRIPTIONS, &subscription).json()))
        .collect();
    assert!(granted.len() > 10, "{granted:?}");
    assert!(
        granted
            .iter()
            .all(|granted| (in_seconds(8000)..=asked).contains(granted)),
        "{granted:?}"
    );
    udr.post(
        SUBSCRIPTIONS,
        &with(subscription, json!({"expiry": "2000-01-01T00:00:00Z"})),
    )
    .expect(400)
    .expect_invalid_param("/expiry");
}

#[test]
fn a_patch_whose_expiry_is_shortened_answers_with_the_subscription() {
    let udr = Udr::start_with(&["--subscription-max-lifetime", "1000"]);
    let consumer = Listener::start();
    let path = udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[AMF]));
    let first = expiry(&udr.read(&path));
    assert!(first <= in_seconds(1000));
    udr.patch(&path, op("add", "/resetIds", json!(["a"])))
        .expect(204);
    assert_eq!(expiry(&udr.read(&path)), first);
    let patched = udr
        .patch(
            &path,
            op("replace", "/expiry", json!(in_seconds(9000).to_string())),
        )
        .expect(200)
        .json();
    assert!(expiry(&patched) <= in_seconds(1000));
    assert_eq!(udr.read(&path), patched);
}

#[test]
fn a_changed_subscription_watches_its_new_uris_and_calls_its_new_callback() {
    let udr = Udr::start();
    let old = Listener::start();
    let new = Listener::start();
    let path = udr.create(SUBSCRIPTIONS, &data_subscription(&old, &[AMF]));
    let other = AM_DATA.replace("UE", OTHER_UE);
    udr.patch(
        &path,
        op("replace", "/monitoredResourceUris/0", json!(full(&other))),
    )
    .expect(204);
    udr.patch(
        &path,
        op("replace", "/callbackReference", json!(new.uri("/"))),
    )
    .expect(204);
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.provision(&other, json!({}));
    assert_eq!(new.next().json()["ueId"], OTHER_UE);

    let path = udr.create(POLICY, &uri_subscription(&old, &["/policy-data/ues/UE"]));
    udr.put(&path, &uri_subscription(&new, &["/policy-data/bdt-data"]))
        .expect(200);
    udr.provision("/policy-data/ues/UE/am-data", json!({}));
    udr.put("/policy-data/bdt-data/b", &bdt("a")).expect(201);
    assert_eq!(new.next().json()[0]["bdtRefId"], "b");
    udr.server.wait_for_deliveries();
    old.expect_no_more();
}

#[test]
fn a_uri_that_names_nothing_to_monitor_is_501() {
    let udr = Udr::start();
    let consumer = Listener::start();
    for uri in [
        "~/UE/no-such-data",
        "/policy-data/ues/UE/am-data",
        "http://udm.invalid/nudm-sdm/v2/x",
        "",
    ] {
        let refusal = udr.post(SUBSCRIPTIONS, &data_subscription(&consumer, &[AMF, uri]));
        refusal
            .expect_problem(501, "UNSUPPORTED_MONITORED_URI")
            .expect_invalid_param("/monitoredResourceUris/1");
    }
    udr.post(POLICY, &uri_subscription(&consumer, &[AMF]))
        .expect_problem(501, "UNSUPPORTED_MONITORED_URI");
    assert_eq!(udr.read(&format!("{SUBSCRIPTIONS}?ue-id={UE}")), json!([]));
}

#[test]
fn a_subscription_has_bounds() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let uri = "/policy-data/ues/UE/am-data";
    let fragments =
        json!({"monResItems": [{"monResourceUri": full(uri), "items": vec!["/a"; 1025]}]});
    udr.post(
        POLICY,
        &with(uri_subscription(&consumer, &[uri]), fragments),
    )
    .expect(400)
    .expect_invalid_param("/monResItems");
    udr.post(SUBSCRIPTIONS, &data_subscription(&consumer, &[AMF; 1025]))
        .expect(400);
    udr.post(
        INFLUENCE,
        &json!({"notificationUri": consumer.uri("/"), "supis": vec![UE; 20_000]}),
    )
    .expect(413);
}

#[test]
fn subscriptions_are_found_by_what_they_name() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let subscribe = |collection, marker, subscription| {
        udr.create(
            collection,
            &with(
                subscription,
                json!({"notificationUri": consumer.uri("/"), "notifId": marker}),
            ),
        )
    };
    let found = |collection, query: &str| {
        each(&udr.read(&format!("{collection}?{query}")), "/notifId").concat()
    };
    subscribe(
        POLICY,
        "a",
        uri_subscription(&consumer, &["/policy-data/ues/UE/am-data"]),
    );
    subscribe(
        POLICY,
        "b",
        uri_subscription(&consumer, &["/policy-data/bdt-data"]),
    );
    assert_eq!(found(POLICY, &format!("ue-id={UE}")), "a");
    assert_eq!(found(POLICY, "mon-resources=/policy-data/bdt-data"), "b");

    subscribe(INFLUENCE, "a", json!({"dnns": ["ims", "iot"]}));
    subscribe(INFLUENCE, "b", json!({"supis": [UE]}));
    subscribe(INFLUENCE, "c", json!({"snssais": [{"sst": 1}]}));
    subscribe(INFLUENCE, "d", json!({"internalGroupIds": [GROUP_A]}));
    let queries = [
        "dnn=iot",
        &format!("supi={UE}"),
        r#"snssai={"sst":1}"#,
        &format!("internal-Group-Id={GROUP_A}"),
        "dnn=other",
    ];
    assert_eq!(
        queries.map(|query| found(INFLUENCE, query)),
        ["a", "b", "c", "d", ""]
    );

    subscribe(
        APPLICATION,
        "a",
        json!({"dataFilters": [{"dataInd": "PFD", "appIds": ["x"]}]}),
    );
    subscribe(
        APPLICATION,
        "b",
        json!({"dataFilters": [{"dataInd": "PFD", "appIds": ["y"]}, {"dataInd": "IPTV"}]}),
    );
    let queries = [
        "",
        r#"data-filter={"dataInd":"IPTV"}"#,
        r#"data-filter={"dataInd":"PFD","appIds":["x"]}"#,
    ];
    assert_eq!(
        queries.map(|query| found(APPLICATION, query)),
        ["ab", "b", "a"]
    );
}

#[test]
fn a_delete_by_query_selects_by_consumer_and_implicit_unsubscription() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let subscribe = |marker, ue, instance, is_implicit| {
        let sdm = with(
            sdm_subscription(instance),
            json!({"implicitUnsubscribe": is_implicit}),
        );
        udr.create(
            SUBSCRIPTIONS,
            &with(
                data_subscription(&consumer, &[AMF]),
                json!({"ueId": ue, "sdmSubscription": sdm, "marker": marker}),
            ),
        )
    };
    subscribe("a", UE, NF_A, true);
    subscribe("b", UE, NF_A, false);
    subscribe("c", UE, NF_B, true);
    let of_others = [
        subscribe("d", OTHER_UE, NF_A, true),
        udr.create(
            SUBSCRIPTIONS,
            &data_subscription(&consumer, &[AMF, &format!("~/{OTHER_UE}")]),
        ),
    ];
    let of_ue = format!("{SUBSCRIPTIONS}?ue-id={UE}");
    udr.delete(&of_ue)
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");
    for (query, left) in [
        (
            format!("nf-instance-id={NF_A}&implicit-unsubscribe-indication=true"),
            "bc",
        ),
        (format!("nf-instance-id={NF_A}"), "c"),
        (format!("nf-instance-id={NF_A}"), "c"),
        ("delete-all-nfs=true".into(), ""),
    ] {
        udr.delete(&format!("{of_ue}&{query}")).expect(204);
        assert_eq!(each(&udr.read(&of_ue), "/marker").concat(), left, "{query}");
    }
    of_others
        .iter()
        .for_each(|path| drop(udr.get(path).expect(200)));
}

#[test]
fn a_unique_subscription_replaces_the_older_one_of_its_ue_only() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let unique_sdm = |instance| json!({"sdmSubscription": with(sdm_subscription(instance), json!({"uniqueSubscription": true}))});
    let subscribe = |path: &str, more| {
        udr.create(
            SUBSCRIPTIONS,
            &with(data_subscription(&consumer, &[path]), more),
        )
    };
    let of_other_ue = format!("~/{OTHER_UE}");
    let subscribe_all = || {
        [
            subscribe(AMF, unique_sdm(NF_A)),
            subscribe(AMF, with(unique_sdm(NF_B), json!({"ueId": UE}))),
            subscribe(&of_other_ue, unique_sdm(NF_A)),
            subscribe("~/shared-data", unique_sdm(NF_A)),
            subscribe(AMF, json!({"ueId": UE, "uniqueSubscription": true})),
            subscribe(
                &of_other_ue,
                json!({"ueId": OTHER_UE, "uniqueSubscription": true}),
            ),
        ]
    };
    let older = subscribe_all();
    let newer = subscribe_all();
    assert_eq!(older.map(|path| udr.get(&path).status), [404; 6]);
    assert_eq!(newer.map(|path| udr.get(&path).status), [200; 6]);
}

#[test]
fn an_immediate_report_of_subscription_data_is_in_the_response_only() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let am_data = udr.provision(
        "~/UE/default/provisioned-data/am-data",
        json!({"rfspIndex": 1}),
    );
    udr.provision("~/UE/v2x-data", json!({}));
    let shared = udr.provision("~/shared-data/00101-a", json!({"sharedDataId": "00101-a"}));
    for (path, report) in [
        (AM_DATA, json!({"amData": am_data})),
        (
            "~/UE/00101/provisioned-data",
            json!({"amData": am_data, "v2xData": {}}),
        ),
        ("~/shared-data/00101-a", json!([shared])),
    ] {
        let subscription = data_subscription(&consumer, &[path]);
        assert_eq!(
            udr.post(SUBSCRIPTIONS, &subscription).json().get("report"),
            None
        );
        let created = udr
            .post(
                SUBSCRIPTIONS,
                &with(subscription, json!({"immediateReport": true})),
            )
            .expect(201);
        assert_eq!(created.json()["report"], report);
        assert_eq!(udr.read(&created.location()).get("report"), None);
    }
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn immediate_reports_of_the_other_families_are_in_the_response_only() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let uri = |path| udr.server.sbi().origin() + &full(path);
    let pfd_path = "/application-data/pfds/a";
    let influence_path = "/application-data/influenceData/a";
    let reports = [
        json!({"ueId": UE, "amPolicyData": udr.provision("/policy-data/ues/UE/am-data", json!({"subscCats": ["a"]}))}),
        json!({"ueId": UE, "accessAndMobilityData": udr.provision("/exposure-data/UE/access-and-mobility-data", json!({"roamingStatus": true}))}),
        json!({"resUri": uri(pfd_path), "pfdData": udr.provision(pfd_path, pfd("a"))}),
        json!({"resUri": uri(influence_path), "trafficInfluData": udr.provision(influence_path, influence("a", json!({"supi": UE})))}),
    ];
    for ((collection, subscription), report) in families(&consumer).into_iter().skip(1).zip(reports)
    {
        let subscription = with(subscription, json!({"immRep": true, "notifId": "n"}));
        let expected = json!([with(report, json!({"notifId": "n"}))]);
        let created = udr.post(collection, &subscription).expect(201);
        assert_eq!(created.json()["immReports"], expected);
        assert_eq!(
            udr.put(&created.location(), &subscription)
                .expect(200)
                .json()["immReports"],
            expected
        );
        assert_eq!(
            udr.admin("GET", &created.location())
                .send()
                .json()
                .get("immReports"),
            None
        );
    }
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}
