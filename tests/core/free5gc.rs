//! What the UDMs and the PCF of free5GC need of their UDR.

use nudra_testkit::{Listener, Server, Value, encode, json};

use crate::nudra;
use crate::stand_in::Nrf;
use crate::subscriber::*;

const INFLUENCE: &str = "/nudr-dr/v2/application-data/influenceData";

fn start() -> Server {
    provisioned(nudra().args(["--compat", "free5gc"]))
}

#[test]
fn writes_get_the_statuses_that_every_version_takes() {
    for version in [v1, str::to_owned] {
        let server = start();
        let udm = server.sbi();
        for _ in ["created", "replaced"] {
            udm.put(version(AMF), &amf_registration()).expect(204);
            let answer = udm.put(version(SMF), &smf_registration()).expect(201);
            assert_eq!(answer.json(), smf_registration());
            udm.get(answer.location()).expect(200);
            udm.put(version(STATUS), &auth_event()).expect(204);
        }
        let subscription = json!({
            "nfInstanceId": crate::UDM_ID,
            "callbackReference": "http://amf.invalid/changes",
            "monitoredResourceUris": [format!("http://udm.invalid/nudm-sdm/v2/{SUPI}/am-data")],
        });
        let subscriptions = version(&format!("{UE}/context-data/sdm-subscriptions"));
        let created = udm.post(subscriptions, &subscription).expect(201);
        assert!(created.json()["subscriptionId"].is_string());
        for path in [created.location(), version(SMF), version(STATUS)] {
            udm.delete(path).expect(204);
        }
    }
}

#[test]
fn sm_data_is_an_object_or_an_array_by_the_setting() {
    let mut server = start();
    let path = format!("{PROVISIONED}/sm-data");
    assert_eq!(
        server.sbi().get(&path).json(),
        json!({"individualSmSubsData": sm_data()})
    );
    server.restart_with(["--compat", "free5gc-array"]);
    assert_eq!(server.sbi().get(&path).json(), sm_data());
}

#[test]
fn parameters_that_mean_nothing_are_ignored() {
    let server = start();
    for features in ["", &encode(r#"{"mcc":"001","mnc":"01"}"#)] {
        let target = format!("{PROVISIONED}/am-data?supported-features={features}");
        assert_eq!(server.sbi().get(target).expect(200).json(), am_data());
    }
    let slices = |slice| {
        server.sbi().get(format!(
            "{PROVISIONED}/sm-data?single-nssai={slice}&dnn=internet"
        ))
    };
    for slice in [r#"{"sst":0}"#, "{}", ""] {
        assert_eq!(
            slices(slice).expect(200).json()["individualSmSubsData"],
            sm_data()
        );
    }
    slices(r#"{"sst":2}"#).expect(404);
}

#[test]
fn the_udm_alone_advances_the_sqn() {
    let server = start();
    for (value, stored) in [
        (json!({"sqn": "000000000041"}), "000000000041"),
        (json!("000000000042"), "000000000042"),
    ] {
        server
            .sbi()
            .patch(AUTHENTICATION, &replace("/sequenceNumber", value))
            .expect(204);
        server.sbi().put(STATUS, &auth_event()).expect(204);
        assert_eq!(sqn(&server), stored);
    }
}

#[test]
fn replacing_an_absent_member_adds_it() {
    let mut server = start();
    server.sbi().put(AMF, &amf_registration()).expect(204);
    for (name, value) in [
        ("pei", json!("imeisv-1234567890123456")),
        ("purgeFlag", json!(true)),
    ] {
        server
            .sbi()
            .patch(AMF, &replace(&format!("/{name}"), value.clone()))
            .expect(204);
        assert_eq!(server.sbi().get(AMF).json()[name], value);
    }
    server.restart_with([""; 0]);
    assert!(
        !server
            .sbi()
            .patch(AMF, &replace("/drFlag", json!(true)))
            .is_success()
    );
}

#[test]
fn the_pcf_finds_no_influence_data() {
    let query = format!(r#"dnns=internet&snssais=[{{"sst":1}}]&supis={SUPI}"#);
    let answer = start().sbi().get(format!(
        "/nudr-dr/v2/application-data/influenceData?{query}"
    ));
    assert_eq!(answer.expect(200).json(), json!([]));
}

#[test]
fn the_profile_has_the_array_and_the_url_as_api_prefix() {
    let nrf = Nrf::start();
    let flags = [
        "--compat",
        "free5gc",
        "--nrf",
        &nrf.url(),
        "--advertise",
        "udr.example.org:8000",
    ];
    let _server = nudra().args(flags).start();
    let profile = nrf.profile("UDR");
    let service = &profile["nfServices"][0];
    assert_eq!(service["serviceName"], "nudr-dr");
    assert_eq!(service["apiPrefix"], "http://udr.example.org:8000");
    assert_eq!((profile.get("fqdn"), service.get("fqdn")), (None, None));
    // The NRF of free5GC 3.x takes this for a string, and refuses the whole profile.
    assert_eq!(service.get("oauth2Required"), None);
}

fn sdm_subscriptions() -> String {
    format!("{UE}/context-data/sdm-subscriptions")
}

fn instance_id(number: usize) -> String {
    format!("0c000000-0000-4000-8000-{number:012}")
}

#[test]
fn an_sdm_subscription_needs_no_callback_and_no_monitored_uris() {
    let mut server = start();
    let bodies = [
        json!({"callbackReference": "", "monitoredResourceUris": null}),
        json!({"callbackReference": null, "monitoredResourceUris": []}),
        json!({}),
    ];
    for mut body in bodies.clone() {
        body["nfInstanceId"] = instance_id(1).into();
        let created = server.sbi().post(sdm_subscriptions(), &body).expect(201);
        let id = created.json()["subscriptionId"]
            .as_str()
            .unwrap()
            .to_owned();
        body["subscriptionId"] = id.as_str().into();
        assert_eq!(created.json(), body);
        let path = format!("{}/{id}", sdm_subscriptions());
        server.sbi().put(&path, &body).expect(204);
        // What is stored fits 3GPP's schema, so that an export can be imported again.
        server
            .admin()
            .put(&path, &server.admin().get(&path).json())
            .expect_success();
        server.sbi().delete(&path).expect(204);
        server.sbi().get(&path).expect(404);
    }
    server
        .sbi()
        .post(sdm_subscriptions(), &json!({}))
        .expect(400);
    server.restart_with([""; 0]);
    for mut body in bodies {
        body["nfInstanceId"] = instance_id(1).into();
        server.sbi().post(sdm_subscriptions(), &body).expect(400);
    }
}

#[test]
fn sdm_subscriptions_without_a_callback_do_not_pile_up() {
    let server = start();
    let subscribe = |body| server.sbi().post(sdm_subscriptions(), &body).expect(201);
    let holders = || {
        let stored = server.sbi().get(sdm_subscriptions()).json();
        let stored = stored.as_array().unwrap().iter();
        let mut holders: Vec<_> = stored
            .map(|one| one["nfInstanceId"].as_str().unwrap().to_owned())
            .collect();
        holders.sort();
        holders
    };
    subscribe(json!({
        "nfInstanceId": instance_id(0),
        "callbackReference": "http://amf.invalid/changes",
        "monitoredResourceUris": ["/nudm-sdm/v2/am-data"],
    }));
    for number in [0, 1, 1, 2, 1] {
        subscribe(json!({"nfInstanceId": instance_id(number)}));
    }
    assert_eq!(holders(), [0, 0, 1, 2].map(instance_id));
    subscribe(json!({"nfInstanceId": instance_id(2).to_uppercase()}));
    assert_eq!(holders().len(), 4);
    for number in 3..=30 {
        subscribe(json!({"nfInstanceId": instance_id(number)}));
    }
    assert_eq!(
        holders(),
        [0, 23, 24, 25, 26, 27, 28, 29, 30].map(instance_id)
    );
}

#[test]
fn deleting_what_the_earlier_udr_held_succeeds() {
    let server = start();
    for path in [
        SMF.into(),
        format!("{}/7", sdm_subscriptions()),
        format!("{UE}/context-data/ee-subscriptions/7"),
        format!("{INFLUENCE}/subs-to-notify/6c567144"),
        "/nudr-dr/v2/policy-data/subs-to-notify/7".into(),
    ] {
        server.sbi().delete(&path).expect(204);
        server.admin().delete(&path).expect(404);
    }
    server
        .sbi()
        .delete("/nudr-dr/v2/application-data/pfds/absent")
        .expect(404);
}

fn influence(routes: Value) -> Value {
    json!({
        "dnn": "internet", "snssai": {"sst": 1}, "interGroupId": "AnyUE",
        "afAppId": "app", "trafficRoutes": routes,
    })
}

#[test]
fn the_pcf_hears_of_influence_data_by_its_uri_and_as_the_nef_wrote_it() {
    let server = start();
    let pcf = Listener::start();
    let subscription = json!({
        "dnns": ["internet"], "snssais": [{"sst": 1}], "supis": [SUPI],
        "notificationUri": pcf.uri("/influence"),
    });
    let created = server
        .sbi()
        .post(format!("{INFLUENCE}/subs-to-notify"), &subscription);
    assert_eq!(created.expect(201).json(), subscription);
    let nef = server.sbi().over_http1();
    let path = format!("{INFLUENCE}/1");
    let uri = format!("{}{path}", nef.origin());

    let mut data = influence(json!([{"dnai": "mec"}]));
    assert_eq!(nef.put(&path, &data).expect(201).json(), data);
    assert_eq!(
        pcf.next().json(),
        json!([{"resUri": uri, "trafficInfluData": data}])
    );
    server
        .admin()
        .put(&path, &server.admin().get(&path).json())
        .expect(200);
    data["resUri"] = uri.as_str().into();
    assert_eq!(
        nef.get(format!("{INFLUENCE}?dnns=internet")).json(),
        json!([data])
    );

    let routes = json!([{"dnai": "a"}, {"dnai": "b", "routeInfo": {"ipv4Addr": "192.0.2.1"}}]);
    nef.merge_patch(&path, &json!({"trafficRoutes": routes}))
        .expect_success();
    let mut data = influence(routes);
    data["trafficRoutes"][1]["routeInfo"]["portNumber"] = 0.into();
    assert_eq!(
        pcf.next().json(),
        json!([{"resUri": uri, "trafficInfluData": data}])
    );

    nef.delete(&path).expect(204);
    assert_eq!(pcf.next().json(), json!([{"resUri": uri}]));
    server
        .admin()
        .put(&path, &influence(json!([{"dnai": "mec"}])))
        .expect(400);
}

#[test]
fn a_required_member_that_go_leaves_out_gets_its_zero_value() {
    let server = start();
    let non_3gpp = format!("{UE}/context-data/amf-non-3gpp-access");
    server.sbi().put(&non_3gpp, &amf_registration()).expect(204);
    assert_eq!(server.sbi().get(&non_3gpp).json()["imsVoPs"], "");
    let mut failure = auth_event();
    failure.as_object_mut().unwrap().remove("success");
    server.sbi().put(STATUS, &failure).expect(204);
    assert_eq!(server.sbi().get(STATUS).json()["success"], false);
    server
        .admin()
        .put(&non_3gpp, &amf_registration())
        .expect(400);
}

#[test]
fn the_pcf_selects_a_bdt_policy_by_a_second_put() {
    let server = start();
    let path = "/nudr-dr/v2/policy-data/bdt-data/1";
    for id in [1, 2] {
        let window =
            json!({"startTime": "2040-01-01T00:00:00Z", "stopTime": "2040-01-01T01:00:00Z"});
        let policy = json!({"ratingGroup": 1, "recTimeInt": window, "transPolicyId": id});
        let data = json!({"aspId": "asp", "transPolicy": policy});
        let answer = server.sbi().put(path, &data).expect(201);
        assert_eq!(answer.json(), data);
        assert_eq!(server.sbi().get(answer.location()).json(), data);
    }
}

#[test]
fn slices_are_keyed_as_the_nfs_look_them_up() {
    let server = start();
    let keys = |path: &str, map: &str| {
        let document = server.sbi().get(path).expect(200).json();
        document[map]
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
    };
    let selection = format!("{PROVISIONED}/smf-selection-subscription-data");
    let info = json!({"dnnInfos": [{"dnn": "internet"}]});
    let infos =
        json!({"1-010203": info, "2": info, "128-00000a": info, "03abcdef": info, "0a": info});
    server
        .admin()
        .put(&selection, &json!({"subscribedSnssaiInfos": infos}))
        .expect_success();
    assert_eq!(
        keys(&selection, "subscribedSnssaiInfos"),
        ["01010203", "02", "8000000a", "03abcdef", "0a"]
    );

    let data_sets = server
        .sbi()
        .get(format!("{PROVISIONED}?dataset-names=AM,SMF_SEL"));
    assert_eq!(
        data_sets.json()["smfSelData"],
        server.sbi().get(&selection).json()
    );

    let policy = format!("{POLICY}/sm-data");
    let slices = json!({
        "1-010203": {"snssai": {"sst": 1, "sd": "010203"}},
        "10": {"snssai": {"sst": 10}},
    });
    server
        .admin()
        .put(&policy, &json!({"smPolicySnssaiData": slices}))
        .expect_success();
    assert_eq!(keys(&policy, "smPolicySnssaiData"), ["01010203", "0a"]);
    assert_eq!(
        server.admin().get(&policy).json()["smPolicySnssaiData"],
        slices
    );
}

#[test]
fn version_1_has_the_shapes_that_udm_1_2_and_its_amf_read() {
    for dialect in ["free5gc", "free5gc-array"] {
        let server = provisioned(nudra().args(["--compat", dialect]));
        let keys = server.sbi().get(v1(AUTHENTICATION)).expect(200).json();
        assert_eq!(
            keys["permanentKey"]["permanentKeyValue"],
            "000102030405060708090a0b0c0d0e0f"
        );
        assert_eq!(keys["opc"]["opcValue"], "101112131415161718191a1b1c1d1e1f");
        assert_eq!(keys["milenage"]["op"]["opValue"], "");
        assert_eq!(keys["sequenceNumber"], "000000000040");
        assert_eq!(keys["authenticationManagementField"], "8000");
        assert_eq!(sqn(&server), "000000000040");
        assert_eq!(
            server
                .sbi()
                .get(v1(&format!("{PROVISIONED}/sm-data")))
                .json(),
            sm_data()
        );

        let path = format!("{PROVISIONED}/am-data");
        assert_eq!(server.sbi().get(v1(&path)).json(), am_data());
        for stored in [json!({}), json!({"gpsis": []})] {
            server.admin().put(&path, &stored).expect_success();
            assert_eq!(
                server.sbi().get(v1(&path)).json(),
                json!({"gpsis": ["msisdn-"]})
            );
            assert_eq!(server.sbi().get(&path).json(), stored);
        }
    }
}

#[test]
fn the_slice_that_is_asked_for_comes_before_others_of_its_sst() {
    let server = start();
    let (mut with_sd, without_sd) = (sm_data()[0].take(), sm_data()[0].take());
    with_sd["singleNssai"]["sd"] = "010203".into();
    let path = format!("{PROVISIONED}/sm-data");
    server
        .admin()
        .put(&path, &json!([with_sd, without_sd]))
        .expect_success();
    let target = format!(r#"{path}?single-nssai={{"sst":1}}"#);
    let expected = json!([without_sd, with_sd]);
    assert_eq!(
        server.sbi().get(&target).json()["individualSmSubsData"],
        expected
    );
    assert_eq!(server.sbi().get(v1(&target)).json(), expected);
}
