//! The databases of Open5GS and free5GC.

use nudra_testkit::{Value, json};

use crate::support::*;

fn open5gs_subscriber() -> Value {
    let rate = |value: u64, unit: u8| json!({"value": value, "unit": unit});
    let qos = json!({"index": 6, "arp": {"priority_level": 3, "pre_emption_capability": 2, "pre_emption_vulnerability": 1}});
    json!({
        "_id": {"$oid": "00"}, "imsi": imsi(1), "msisdn": ["15550101"],
        "security": {"k": "465B5CE8 B199B49F AA5F0A2E E238A6BC", "op": OP, "opc": null, "amf": "9001", "sqn": 255},
        "ambr": {"uplink": rate(1999, 0), "downlink": rate(2, 4)},
        "slice": [
            {"sst": 1, "sd": "ffffff", "session": []},
            {"sst": 12, "sd": "00AB01", "default_indicator": true, "session": [{
                "name": "Plant.Example", "type": 2, "qos": qos, "lbo_roaming_allowed": true,
                "ambr": {"uplink": rate(3, 2), "downlink": rate(4, 1)},
                "ue": {"ipv4": "", "ipv6": "2001:DB8::1"},
            }]},
        ],
    })
}

fn canonical(value: &Value) -> Value {
    match value {
        Value::Number(number) if number.as_u64() > Some(100) => {
            json!({"$numberLong": number.to_string()})
        }
        Value::Number(number) => json!({"$numberDouble": format!("{number}.0")}),
        Value::Array(items) => items.iter().map(canonical).collect(),
        Value::Object(members) => members
            .iter()
            .map(|(name, value)| (name.clone(), canonical(value)))
            .collect(),
        other => other.clone(),
    }
}

#[test]
fn open5gs_subscriber_is_mapped_from_every_form_of_export() {
    let subscriber = open5gs_subscriber();
    let stored = served(imported(subscriber.to_string()));
    assert_eq!(
        served(imported(format!("{:#}", json!([canonical(&subscriber)])))),
        stored
    );

    let snssai = json!({"sst": 12, "sd": "00ab01"});
    let policy = |name| format!("/nudr-dr/v2/policy-data/ues/imsi-{}/{name}", imsi(1));
    let expected = [
        (
            authentication(1),
            json!({
                "authenticationMethod": "5G_AKA", "encPermanentKey": K, "encOpcKey": OPC,
                "authenticationManagementField": "9001", "sequenceNumber": {"sqn": "0000000000ff"},
            }),
        ),
        (
            provisioned(1, "default", "am-data"),
            json!({
                "gpsis": ["msisdn-15550101"],
                "subscribedUeAmbr": {"uplink": "1 Kbps", "downlink": "2000000000 Kbps"},
                "nssai": {"defaultSingleNssais": [snssai], "singleNssais": [{"sst": 1}]},
            }),
        ),
        (
            provisioned(1, "default", "smf-selection-subscription-data"),
            json!({
                "subscribedSnssaiInfos": {"12-00ab01": {"dnnInfos": [
                    {"dnn": "Plant.Example", "defaultDnnIndicator": true, "lboRoamingAllowed": true},
                ]}},
            }),
        ),
        (
            provisioned(1, "default", "sm-data"),
            json!([{
                "singleNssai": snssai,
                "dnnConfigurations": {"Plant.Example": {
                    "pduSessionTypes": {"defaultSessionType": "IPV6", "allowedSessionTypes": ["IPV6"]},
                    "sscModes": {"defaultSscMode": "SSC_MODE_1", "allowedSscModes": ["SSC_MODE_2", "SSC_MODE_3"]},
                    "5gQosProfile": {
                        "5qi": 6, "priorityLevel": 3,
                        "arp": {"priorityLevel": 3, "preemptCap": "MAY_PREEMPT", "preemptVuln": "NOT_PREEMPTABLE"},
                    },
                    "sessionAmbr": {"uplink": "3000 Kbps", "downlink": "4 Kbps"},
                    "staticIpAddress": [{"ipv6Addr": "2001:db8::1"}],
                }},
            }]),
        ),
        (policy("am-data"), json!({})),
        (
            policy("sm-data"),
            json!({
                "smPolicySnssaiData": {"12-00ab01": {"snssai": snssai, "smPolicyDnnData": {"Plant.Example": {"dnn": "Plant.Example"}}}},
            }),
        ),
    ];
    assert_eq!(stored, Documents::from(expected));
}

#[test]
fn damaged_open5gs_subscriber_is_refused_by_its_member() {
    let site = Site::new();
    for (pointer, value, cause) in [
        (
            "/security/k",
            json!(&K[2..]),
            "security.k has 30 hex digits",
        ),
        ("/security/op", json!(null), "security.opc is missing"),
        ("/imsi", json!(1010000000001u64), "imsi must be a string"),
        (
            "/slice/1/session/0/type",
            json!(9),
            "slice[1].session[0].type must be 1 to 5",
        ),
    ] {
        let mut damaged = open5gs_subscriber();
        *damaged.pointer_mut(pointer).unwrap() = value;
        let outcome = site.import("", format!("{}\n{damaged}", open5gs_subscriber()));
        assert_shows_no_key(&outcome.expect_failure(&format!("line 2: {cause}")).stderr);
    }
    site.import("", format!("[{},", open5gs_subscriber()))
        .expect_failure("cut short");
    assert!(site.export().is_empty());
}

#[test]
fn free5gc_folder_is_mapped_offline_and_live() {
    let site = Site::new();
    let collection = |name: &str, documents: &[(u64, Value)]| site.collection(name, documents);
    let old_layout = json!({
        "authenticationMethod": "5G_AKA", "sequenceNumber": "16f3b3f70fc2", "permanentKey": {"permanentKeyValue": K},
        "opc": {"opcValue": ""}, "milenage": {"op": {"opValue": OP}}, "tenantId": "t",
    });
    collection(
        "subscriptionData.authenticationData.authenticationSubscription",
        &[(1, old_layout)],
    );
    let am_data = json!({"servingPlmnId": "20893", "gpsis": ["msisdn-"], "nssai": {"defaultSingleNssais": [{"sst": 1.0, "sd": ""}], "singleNssais": []}});
    collection("subscriptionData.provisionedData.amData", &[(1, am_data)]);
    let slice = |sst: f64| json!({"servingPlmnId": "20893", "singleNssai": {"sst": sst}, "dnnConfigurations": null});
    collection(
        "subscriptionData.provisionedData.smData",
        &[(1, slice(1.0)), (2, slice(5.0)), (1, slice(2.0))],
    );
    collection(
        "subscriptionData.identityData",
        &[(1, json!({"gpsi": "msisdn-15550101"}))],
    );
    let policy = |slice_key: &str, dnn_key: &str| json!({"smPolicySnssaiData": {slice_key: {"snssai": {"sst": 12, "sd": "0000aa"}, "smPolicyDnnData": {dnn_key: {"dnn": "a.b"}}}}});
    collection("policyData.ues.smData", &[(1, policy("120000aa", "a_b"))]);
    collection("policyData.ues.flowRule", &[(1, json!({}))]);

    let outcome = site
        .offline("import")
        .arg(site.path("dump"))
        .run()
        .expect_success();
    assert!(
        outcome
            .stderr
            .contains("policyData.ues.flowRule is not imported"),
        "{outcome}"
    );
    let supi = format!("imsi-{}", imsi(1));
    let expected = Documents::from([
        (
            authentication(1),
            json!({
                "authenticationMethod": "5G_AKA", "encPermanentKey": K, "encOpcKey": OPC, "sequenceNumber": {"sqn": "16f3b3f70fc2"},
            }),
        ),
        (
            provisioned(1, "20893", "am-data"),
            json!({"nssai": {"defaultSingleNssais": [{"sst": 1}]}}),
        ),
        (
            provisioned(1, "20893", "sm-data"),
            json!([{"singleNssai": {"sst": 1}}, {"singleNssai": {"sst": 2}}]),
        ),
        (
            provisioned(2, "20893", "sm-data"),
            json!([{"singleNssai": {"sst": 5}}]),
        ),
        (
            format!("{}/identity-data", ue(1)),
            json!({"supiList": [supi], "gpsiList": ["msisdn-15550101"]}),
        ),
        (
            format!("/nudr-dr/v2/policy-data/ues/{supi}/sm-data"),
            policy("0c0000aa", "a.b"),
        ),
    ]);
    assert_eq!(site.export(), expected);

    let server = serve().start();
    live(&server, "import")
        .arg(site.path("dump"))
        .run()
        .expect_success();
    assert_eq!(documents(live(&server, "export")), expected);
}

#[test]
fn what_open5gs_passes_over_is_left_out_with_a_note() {
    let internet = open5gs_session("internet");
    let clean = open5gs(1, std::slice::from_ref(&internet));
    let expected = served(imported(clean.to_string()));
    let session = |name: &str, pointer: &str, value: Value| {
        let mut session = open5gs_session(name);
        *session.pointer_mut(pointer).unwrap() = value;
        session
    };
    let with_second = |second: Value| open5gs(1, &[internet.clone(), second]);
    let with_slice = |slice: Value| {
        let mut subscriber = clean.clone();
        subscriber["slice"].as_array_mut().unwrap().push(slice);
        subscriber
    };
    let with = |object: &str, name: &str, value: Value| {
        let mut subscriber = clean.clone();
        subscriber.pointer_mut(object).unwrap()[name] = value;
        subscriber
    };
    let mut repeat = open5gs(1, &[open5gs_session("other")]);
    repeat["security"]["sqn"] = 4096.into();
    let first = "/slice/0/session/0";
    let other = [open5gs_session("other")];
    for (export, note) in [
        (
            with_second(session("Internet", "/type", json!(1))),
            "DNN is listed twice",
        ),
        (
            with_slice(json!({"sst": 1, "sd": "FFFFFF", "session": other})),
            "slice is listed twice",
        ),
        (json!([clean, repeat]), "IMSI is listed twice"),
        (
            json!([{"imsi": imsi(1)}, clean, {"imsi": imsi(2), "imeisv": "1"}]),
            "without `security`",
        ),
        (
            open5gs(1, &[json!({"name": "ims"}), internet.clone()]),
            "(ims)",
        ),
        (with_second(session("ims", "/qos/index", json!(0))), "(ims)"),
        (with_second(session("ims", "/qos/arp", json!({}))), "(ims)"),
        (
            with_second(session("ims", "/type", json!(9))),
            "session[1].type",
        ),
        (
            with_slice(json!({"session": other})),
            "slice[1].sst is missing",
        ),
        (with("/slice/0", "sd", json!(7)), "sd must be a string"),
        (
            with("/slice/0", "default_indicator", json!("yes")),
            "no slice is the default",
        ),
        (with("", "msisdn", json!(["none", 15550101])), "msisdn[1]"),
        (with(first, "ue", json!({"ipv4": "dynamic"})), "ue.ipv4"),
        (
            with(first, "ue", json!({"ipv6": "::ffff:10.0.0.1"})),
            "ue.ipv6",
        ),
        (
            with(
                "/slice/0/session/0/qos",
                "arp",
                json!({"priority_level": 8}),
            ),
            "pre-emption",
        ),
    ] {
        let site = Site::new();
        let outcome = site
            .import("--shards 1", export.to_string())
            .expect_success();
        assert_eq!(outcome.stdout, "imported 1 subscriber\n");
        assert!(
            outcome.stderr.contains(note) && outcome.stderr.contains(&imsi(1)),
            "{note}: {outcome}"
        );
        assert_eq!(served(site.export()), expected, "{note}");
    }

    repeat["security"]["k"] = OTHER_K.into();
    let site = Site::new();
    site.import("", json!([clean, repeat]).to_string())
        .expect_failure("other keys");
    site.import("", json!({"imsi": imsi(1), "Ki": K}).to_string())
        .expect_failure("security.k is missing");
}

#[test]
fn short_numbers_and_old_addresses_of_open5gs_are_kept_with_a_note() {
    let mut session = open5gs_session("internet");
    session["ue"] = json!({"addr": "10.45.0.9"});
    let subscribers = (1..=30).map(|number| {
        let mut subscriber = open5gs(number, std::slice::from_ref(&session));
        subscriber["msisdn"] = json!([format!("{}", 100 + number)]);
        subscriber
    });
    let site = Site::new();
    let outcome = site
        .import("", subscribers.collect::<Value>().to_string())
        .expect_success();
    assert_eq!(outcome.stderr.lines().count(), 3, "{outcome}");
    for note in [
        "(101)",
        "ue.addr",
        "and 20 more",
        "same static address: 10.45.0.9",
    ] {
        assert!(outcome.stderr.contains(note), "{outcome}");
    }
    let server = site.serve().start();
    let get = |path: &str| server.sbi().get(path).expect(200).json();
    let identities = get("/nudr-dr/v2/subscription-data/msisdn-101/identity-data");
    assert_eq!(identities["supiList"], json!([format!("imsi-{}", imsi(1))]));
    assert_eq!(
        get(&provisioned(1, "00101", "sm-data"))[0]["dnnConfigurations"]["internet"]["staticIpAddress"],
        json!([{"ipv4Addr": "10.45.0.9"}])
    );
}

#[test]
fn sessions_are_stored_as_3gpp_spells_them_and_served_to_open5gs_as_it_does() {
    let site = Site::new();
    site.import("", open5gs_with_addresses(1).to_string())
        .expect_success();
    let path = provisioned(1, "default", "sm-data");
    let stored = &site.export()[&path][0]["dnnConfigurations"]["internet"];
    assert_eq!(
        stored["staticIpAddress"],
        json!([{"ipv4Addr": "10.45.0.7"}, {"ipv6Addr": "2001:db8::7"}])
    );
    assert_eq!(
        stored["ipv4FrameRouteList"],
        json!([{"ipv4Mask": "192.0.2.1/32"}])
    );
    assert_eq!(
        stored["ipv6FrameRouteList"],
        json!([{"ipv6Prefix": "2001:db8:1::/48"}])
    );

    let server = site.serve().args(["--compat", "open5gs"]).start();
    let served = server
        .sbi()
        .get(provisioned(1, "00101", "sm-data"))
        .expect(200)
        .json();
    let served = &served[0]["dnnConfigurations"]["internet"];
    assert_eq!(
        served["staticIpAddress"],
        json!([{"ipv4Addr": "10.45.0.7", "ipv6Addr": "2001:db8::7"}])
    );
    assert_eq!(
        served["sscModes"]["allowedSscModes"],
        json!(["SSC_MODE_1", "SSC_MODE_2", "SSC_MODE_3"])
    );
}

#[test]
fn subscriber_stored_with_three_ssc_modes_keeps_its_profile_and_can_be_changed() {
    let generated = nudra("generate 1").run().stdout;
    let released = generated.replace(r#"["SSC_MODE_2""#, r#"["SSC_MODE_1","SSC_MODE_2""#);
    assert_ne!(released, generated);
    let site = Site::new();
    site.import("", released).expect_success();
    let server = site.serve().start();
    let admin = server.admin();
    let subscriber = format!("/subscribers/{}", imsi(1));
    assert_eq!(admin.get(&subscriber).json()["profile"], "default");

    let path = provisioned(1, "00101", "sm-data");
    let patch = json!([{"op": "replace", "path": "/0/dnnConfigurations/internet/5gQosProfile/5qi", "value": 7}]);
    admin.patch(&path, &patch).expect_success();
    admin
        .merge_patch(&subscriber, &json!({"profile": "default"}))
        .expect(200);
    assert_eq!(
        admin.get(&path).json(),
        documents(nudra("generate 1"))[&path]
    );
}

#[test]
fn context_data_of_free5gc_never_costs_the_subscriber() {
    let site = Site::new();
    let first = keys("000000000040");
    let second = keys("000000000020");
    site.collection(
        FREE5GC_KEYS,
        &[(1, first.clone()), (1, second.clone()), (2, second)],
    );
    let absent = amf_registration("");
    let mut empty = absent.clone();
    empty["imsVoPs"] = "".into();
    site.collection(
        "subscriptionData.contextData.amfNon3gppAccess",
        &[(1, empty.clone()), (2, absent.clone())],
    );
    site.collection(
        FREE5GC_AMF,
        &[(1, json!({"amfInstanceId": ""})), (3, absent)],
    );
    site.collection(
        "subscriptionData.contextData.smfRegistrations",
        &[(2, json!({"dnn": "internet"}))],
    );

    let outcome = site
        .offline("import")
        .arg(site.path("dump"))
        .run()
        .expect_success();
    assert_eq!(outcome.stdout, "imported 2 subscribers\n");
    for note in [
        "/amfInstanceId",
        "pduSessionId is missing",
        "listed twice",
        &imsi(3),
    ] {
        assert!(outcome.stderr.contains(note), "{note}: {outcome}");
    }
    let stored = site.export();
    assert_eq!(stored.len(), 4);
    assert_eq!(stored[&authentication(1)], first);
    for number in [1, 2] {
        assert_eq!(
            stored[&format!("{}/context-data/amf-non-3gpp-access", ue(number))],
            empty
        );
    }

    let mut other = first.clone();
    other["encPermanentKey"] = OTHER_K.into();
    site.collection(FREE5GC_KEYS, &[(1, first), (1, other)]);
    site.offline("import")
        .arg(site.path("dump"))
        .run()
        .expect_failure("line 2: imsi-001010000000001 is a duplicate");
}

#[test]
fn second_import_of_free5gc_leaves_what_network_functions_have_written() {
    let site = Site::new();
    site.collection(FREE5GC_KEYS, &[(1, keys("000000000020"))]);
    site.collection(FREE5GC_AMF, &[(1, amf_registration("http://old.example"))]);
    let session = json!({
        "smfInstanceId": "1b1c2d3e-4f50-4a61-8b72-9c8d7e6f5a4b", "pduSessionId": 5,
        "singleNssai": {"sst": 1}, "plmnId": {"mcc": "001", "mnc": "01"},
    });
    site.collection(
        "subscriptionData.contextData.smfRegistrations",
        &[(1, session)],
    );
    let pfds = |id: &str| json!({"applicationId": "app", "pfds": [{"pfdId": id}]});
    site.file("dump/applicationData.pfds.json", pfds("old").to_string());
    let routes = json!([{"dnai": "a"}, {"dnai": "b", "routeInfo": {"ipv4Addr": "192.0.2.1"}}]);
    let influence = json!([
        {"influenceId": "i", "afAppId": "app", "interGroupId": "AnyUE", "trafficRoutes": routes},
        {"influenceId": "aimless", "afAppId": "app"},
    ]);
    site.file(
        "dump/applicationData.influenceData.json",
        influence.to_string(),
    );
    let window = json!({"startTime": "2041-01-01T00:00:00Z", "stopTime": "2041-01-02T00:00:00Z"});
    let transfer = json!({"bdtReferenceId": "b", "aspId": "asp", "transPolicy": {"recTimeInt": window, "transPolicyId": 1}});
    site.file("dump/policyData.bdtData.json", transfer.to_string());

    let server = serve().start();
    let import = || {
        live(&server, "import")
            .arg(site.path("dump"))
            .run()
            .expect_success()
    };
    let outcome = import();
    assert_eq!(
        outcome.stdout,
        "imported 1 subscriber and 3 other documents\n"
    );
    assert!(
        outcome.stderr.contains("influenceData/aimless"),
        "{outcome}"
    );
    let sbi = server.sbi();
    let listed = sbi
        .get("/nudr-dr/v2/application-data/influenceData?influence-Ids=i")
        .expect(200)
        .json();
    assert_eq!(listed[0]["trafficRoutes"][1]["routeInfo"]["portNumber"], 0);
    assert_eq!(
        sbi.get("/nudr-dr/v2/policy-data/bdt-data/b")
            .expect(200)
            .json()["aspId"],
        "asp"
    );

    let context = format!("{}/context-data", ue(1));
    sbi.put(
        format!("{context}/amf-3gpp-access"),
        &amf_registration("http://new.example"),
    )
    .expect_success();
    sbi.delete(format!("{context}/smf-registrations/5"))
        .expect(204);
    sbi.put("/nudr-dr/v2/application-data/pfds/app", &pfds("new"))
        .expect_success();
    let before = documents(live(&server, "export"));
    assert!(import().stderr.contains("context data is left out"));
    assert_eq!(documents(live(&server, "export")), before);
}
