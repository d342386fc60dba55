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
    let stored = imported(subscriber.to_string());
    assert_eq!(
        imported(format!("{:#}", json!([canonical(&subscriber)]))),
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
    let collection = |name: &str, documents: &[(u64, Value)]| {
        let lines = documents.iter().map(|(number, document)| {
            let mut document = document.clone();
            document["ueId"] = format!("imsi-{}", imsi(*number)).into();
            document["_id"] = json!({"$oid": "00"});
            format!("{document}\n")
        });
        site.file(&format!("dump/{name}.json"), lines.collect::<String>());
    };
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
