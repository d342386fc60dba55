//! Query parameters that narrow a UE's data.

use nudra_testkit::raw::RawClient;
use nudra_testkit::{Value, encode, json};

use crate::documents::*;
use crate::udr::*;

fn snssai(sst: u8, sd: &str) -> Value {
    json!({"sst": sst, "sd": sd})
}

fn with_slices() -> (Udr, Value) {
    let udr = Udr::start();
    let slices = json!([
        slice(json!({"sst": 1}), &["internet", "ims"]),
        slice(snssai(1, "00000a"), &["internet"]),
        slice(snssai(2, "00000b"), &["iot"]),
    ]);
    let slices = udr.provision(SM_DATA, slices);
    (udr, slices)
}

#[test]
fn a_slice_without_sd_selects_every_slice_of_its_sst() {
    let (udr, slices) = with_slices();
    assert_eq!(udr.read(SM_DATA), slices);
    assert_eq!(
        udr.read(&format!(r#"{SM_DATA}?single-nssai={{"sst":1}}"#)),
        json!([slices[0], slices[1]])
    );
    assert_eq!(
        udr.read(&format!(
            "{SM_DATA}?single-nssai={}",
            encode(snssai(1, "00000A"))
        )),
        json!([slices[1]])
    );
    udr.expect_no_data(&format!("{SM_DATA}?single-nssai={}", snssai(1, "00000b")));
}

#[test]
fn a_dnn_prunes_configurations_and_drops_the_slices_without_it() {
    let (udr, _) = with_slices();
    let ims = json!([slice(json!({"sst": 1}), &["ims"])]);
    assert_eq!(udr.read(&format!("{SM_DATA}?dnn=IMS")), ims);
    assert_eq!(
        udr.read("~/UE/00101/provisioned-data?dnn=ims")["smData"],
        ims
    );
    assert_eq!(
        udr.read(r#"~/UE?serving-plmn=00101&dnn=ims&single-nssai={"sst":1}"#)["smData"],
        ims
    );
    udr.expect_no_data(&format!(r#"{SM_DATA}?dnn=ims&single-nssai={{"sst":2}}"#));
}

#[test]
fn a_dnn_that_a_slice_lacks_falls_back_to_its_wildcard() {
    let udr = Udr::start();
    udr.provision(SM_DATA, json!([slice(json!({"sst": 1}), &["ims", "*"])]));
    for (asked, kept) in [("ims", "ims"), ("other", "*")] {
        assert_eq!(
            names(&udr.read(&format!("{SM_DATA}?dnn={asked}"))[0]["dnnConfigurations"]),
            [kept]
        );
    }
}

#[test]
fn sm_data_names_shared_data_only_with_feature_22() {
    let udr = Udr::start();
    let [shared, second, third] = [1, 2, 3].map(|sst| slice(json!({"sst": sst}), &["internet"]));
    udr.provision(
        "~/shared-data/00101-s",
        json!({"sharedDataId": "00101-s", "sharedSmSubsData": shared}),
    );
    let stored = udr.provision(
        SM_DATA,
        json!({"sharedSmSubsDataIds": ["00101-s"], "individualSmSubsData": [second, third]}),
    );
    assert_eq!(udr.read(SM_DATA), json!([shared, second, third]));
    assert_eq!(
        udr.read(&format!(r#"{SM_DATA}?single-nssai={{"sst":1}}"#)),
        json!([shared])
    );
    let offer = format!("{SM_DATA}?supported-features={}", features(&[22]));
    assert_eq!(udr.read(&offer), stored);
    assert_eq!(
        udr.read(&format!(r#"{offer}&single-nssai={{"sst":3}}"#)),
        with(stored, json!({"individualSmSubsData": [third]}))
    );
}

#[test]
fn json_in_a_query_may_come_unescaped() {
    let (udr, slices) = with_slices();
    let mut client = RawClient::connect(udr.server.sbi_address());
    let answer = client.get(&format!(
        "{}?single-nssai={}",
        full(SM_DATA),
        snssai(2, "00000b")
    ));
    assert_eq!(answer.expect(200).json(), json!([slices[2]]));
    let answer = client.get(&full(
        r#"/application-data/influenceData?snssais=[{"sst":1},{"sst":2}]"#,
    ));
    assert_eq!(answer.expect(200).json(), json!([]));
}

#[test]
fn unknown_parameters_are_ignored_and_names_are_case_sensitive() {
    let (udr, slices) = with_slices();
    assert_eq!(udr.read(&format!("{SM_DATA}?DNN=ims&future=1")), slices);
}

#[test]
fn policy_sm_data_is_pruned_by_each_entrys_exact_slice_and_dnn() {
    let udr = Udr::start();
    let path = "/policy-data/ues/UE/sm-data";
    let plain = json!({"sst": 1});
    let sliced = snssai(1, "00000a");
    let entry = |snssai: &Value, dnns| policy_slice(snssai.clone(), dnns);
    // The keys mislead on purpose.
    udr.provision(path, json!({"smPolicySnssaiData": {"x": entry(&plain, &["internet", "ims"]), "1": entry(&sliced, &["internet", "iot"])}}));
    let kept = |query: String| udr.read(&format!("{path}?{query}"))["smPolicySnssaiData"].clone();
    assert_eq!(
        kept(format!("snssai={plain}")),
        json!({"x": entry(&plain, &["internet", "ims"])})
    );
    assert_eq!(
        kept(format!("snssai={}&dnn=Internet", snssai(1, "00000A"))),
        json!({"1": entry(&sliced, &["internet"])})
    );
    assert_eq!(
        kept("dnn=ims".into()),
        json!({"x": entry(&plain, &["ims"])})
    );
    let sessions = json!([{"snssai": plain, "dnn": "internet"}, {"snssai": sliced, "dnn": "iot"}]);
    assert_eq!(
        kept(format!("multi-pdu-sess-info={sessions}")),
        json!({"x": entry(&plain, &["internet"]), "1": entry(&sliced, &["iot"])})
    );
    udr.expect_no_data(&format!("{path}?snssai={plain}&dnn=iot"));
}

#[test]
fn fields_keep_their_nesting_and_skip_what_is_missing() {
    let udr = Udr::start();
    let nssai = json!({"defaultSingleNssais": [{"sst": 1}]});
    udr.provision(AM_DATA, json!({"nssai": nssai, "rfspIndex": 3, "subscribedUeAmbr": {"uplink": "1 Mbps", "downlink": "2 Mbps"}}));
    assert_eq!(
        udr.read(&format!(
            "{AM_DATA}?fields=/rfspIndex,/subscribedUeAmbr/uplink,/absent"
        )),
        json!({"rfspIndex": 3, "subscribedUeAmbr": {"uplink": "1 Mbps"}})
    );
    assert_eq!(
        udr.read(&format!("{AM_DATA}?fields=nssai")),
        json!({"nssai": nssai})
    );
    assert_eq!(udr.read(&format!("{AM_DATA}?fields=/absent")), json!({}));
}

#[test]
fn fields_apply_last_to_each_item_and_reach_into_maps() {
    let (udr, _) = with_slices();
    let item =
        json!({"dnnConfigurations": {"internet": {"sscModes": {"defaultSscMode": "SSC_MODE_1"}}}});
    assert_eq!(
        udr.read(&format!(
            "{SM_DATA}?dnn=internet&fields=/dnnConfigurations/internet/sscModes"
        )),
        json!([item, item])
    );
}

#[test]
fn adjacent_plmns_keep_their_keys_of_both_maps() {
    let udr = Udr::start();
    udr.provision(
        AM_DATA,
        json!({
            "adjacentPlmnRestrictions": {"001-02": {}, "001-03": {}, "001-004": {}},
            "adjacentPlmnMdtUserConsents": {"001-02": "CONSENT_GIVEN", "001-03": "CONSENT_GIVEN"},
        }),
    );
    for plmns in [
        r#"[{"mcc":"001","mnc":"02"},{"mcc":"001","mnc":"004"}]"#,
        r#"{"mcc":"001","mnc":"02"},{"mcc":"001","mnc":"004"}"#,
        "001-02,001-004",
    ] {
        let am_data = udr.read(&format!("{AM_DATA}?adjacent-plmns={plmns}"));
        assert_eq!(
            names(&am_data["adjacentPlmnRestrictions"]),
            ["001-004", "001-02"]
        );
        assert_eq!(names(&am_data["adjacentPlmnMdtUserConsents"]), ["001-02"]);
        assert_eq!(
            udr.read(&format!(
                "~/UE/00101/provisioned-data?adjacent-plmns={plmns}"
            ))["amData"],
            am_data
        );
    }
}

#[test]
fn a_purpose_narrows_user_consent_and_views_ignore_group_ids() {
    let udr = Udr::start();
    let consents = json!({"ANALYTICS": "CONSENT_GIVEN", "MODEL_TRAINING": "CONSENT_NOT_GIVEN"});
    udr.provision(
        "~/UE/uc-data",
        json!({"userConsentPerPurposeList": consents}),
    );
    let profile = udr.provision(
        "~/UE/pp-profile-data",
        json!({"allowedMtcProviders": {"other": [{"afId": "af"}]}}),
    );
    let narrowed = json!({"userConsentPerPurposeList": {"ANALYTICS": "CONSENT_GIVEN"}});
    assert_eq!(udr.read("~/UE/uc-data?ucPurpose=ANALYTICS"), narrowed);
    assert_eq!(
        udr.read("~/UE?uc-purpose=ANALYTICS&ext-group-ids=extgroupid-a@example.org"),
        json!({"ucData": narrowed, "ppProfileData": profile})
    );
}

#[test]
fn ee_subscriptions_are_selected_by_event_type_and_by_the_nfs_of_their_children() {
    let udr = Udr::start();
    let collection = "~/UE/context-data/ee-subscriptions";
    let [roaming, location] = ["ROAMING_STATUS", "LOCATION_REPORTING"]
        .map(|event| udr.create(collection, &ee_subscription(event)));
    udr.put(
        &format!("{roaming}/amf-subscriptions"),
        &amf_subscriptions(NF_A),
    )
    .expect(201);
    udr.put(
        &format!("{location}/smf-subscriptions"),
        &smf_subscriptions(),
    )
    .expect(201);
    let found = |query: String| {
        each(
            &udr.read(&format!("{collection}?{query}")),
            "/subscriptionId",
        )
    };
    let nf = |nf_type, id| {
        format!(
            "nf-identifiers={}",
            json!([{"nfType": nf_type, "nfInstanceId": id}])
        )
    };
    assert_eq!(
        found("event-types=ROAMING_STATUS,CN_TYPE_CHANGE".into()),
        [id_of(&roaming)]
    );
    assert_eq!(found(nf("AMF", NF_A)), [id_of(&roaming)]);
    assert_eq!(found(nf("SMF", NF_B)), [id_of(&location)]);
    assert!(found(nf("AMF", NF_B)).is_empty());
    assert!(found(format!("{}&event-types=ROAMING_STATUS", nf("SMF", NF_B))).is_empty());
}

#[test]
fn authorization_data_is_404_where_a_stored_list_excludes_the_request() {
    let udr = Udr::start();
    for path in [
        "~/UE/nidd-authorization-data",
        "~/UE/service-specific-authorization-data/AF_GUIDANCE_FOR_URSP",
    ] {
        let ask = |sst, dnn, provider| {
            format!(
                r#"{path}?single-nssai={{"sst":{sst}}}&dnn={dnn}&mtc-provider-information={provider}"#
            )
        };
        udr.provision(path, authorization());
        assert_eq!(udr.read(&ask(9, "any", "any")), authorization());
        let lists = json!({"allowedSnssaiList": [snssai(1, "00000a")], "allowedDnnList": ["iot"], "allowedMtcProviders": [{"mtcProviderInformation": "p", "afId": "af"}]});
        let stored = udr.provision(path, with(authorization(), lists));
        assert_eq!(udr.read(&ask(1, "IOT", "p")), stored);
        for excluded in [
            ask(2, "iot", "p"),
            ask(1, "ims", "p"),
            ask(1, "iot", "q"),
            ask(1, "iot", "p&af-id=other"),
        ] {
            udr.expect_no_data(&excluded);
        }
    }
}

#[test]
fn a_session_that_does_not_match_the_query_is_404() {
    let udr = Udr::start();
    let path = "/exposure-data/UE/session-management-data/5";
    let session =
        json!({"ipv4Addr": "192.0.2.1", "ipv6Prefix": ["2001:db8::/64"], "dnn": "internet"});
    udr.put(path, &session).expect(201);
    assert_eq!(
        udr.read(&format!(
            "{path}?ipv4-addr=192.0.2.1&ipv6-prefix=2001:db8::/64&dnn=Internet"
        )),
        session
    );
    for mismatch in [
        "ipv4-addr=192.0.2.2",
        "ipv6-prefix=2001:db8:1::/64",
        "dnn=ims",
    ] {
        udr.expect_no_data(&format!("{path}?{mismatch}"));
    }
}

#[test]
fn features_are_negotiated_from_a_mask_wider_than_64_bits() {
    let udr = Udr::start();
    let path = "/policy-data/ues/UE/am-data";
    udr.provision(path, json!({}));
    let negotiated = udr.read(&format!("{path}?supp-feat={}", features(&[1, 14, 54, 120])));
    assert_eq!(
        negotiated["suppFeat"]
            .as_str()
            .unwrap()
            .trim_start_matches('0'),
        features(&[1, 54])
    );
    udr.get(&format!("{path}?supp-feat=xyz"))
        .expect_problem(400, "OPTIONAL_QUERY_PARAM_INCORRECT");
}

#[test]
fn a_filter_never_removes_the_map_that_limits_who_may_manage_groups() {
    let udr = Udr::start();
    for (groups, member) in [
        ("5g-vn-groups", "allowedMtcProviders"),
        ("mbs-group-membership", "allowedMbsInfos"),
    ] {
        let path = format!("~/group-data/{groups}/pp-profile-data");
        let profile = udr.provision(
            &path,
            json!({member: {"extgroupid-a@example.org": [{"afId": "af-a"}]}}),
        );
        assert_eq!(
            udr.read(&format!("{path}?ext-group-ids=extgroupid-b@example.org")),
            profile
        );
    }
}

#[test]
fn a_dnn_whose_configuration_is_shared_is_found() {
    let udr = Udr::start();
    let own = slice(json!({"sst": 1}), &["ims"]);
    let internet = slice(json!({"sst": 1}), &["internet"])["dnnConfigurations"].clone();
    udr.provision(
        "~/shared-data/00101-dnn",
        json!({"sharedDataId": "00101-dnn", "sharedDnnConfigurations": internet}),
    );
    for reference in [
        json!({"sharedDnnConfigurationsId": "00101-dnn"}),
        json!({"additionalSharedDnnConfigurationsIds": ["00101-none", "00101-dnn"]}),
    ] {
        udr.provision(SM_DATA, json!([with(own.clone(), reference.clone())]));
        let expected = json!([with(json!({"singleNssai": {"sst": 1}}), reference)]);
        assert_eq!(udr.read(&format!("{SM_DATA}?dnn=Internet")), expected);
        assert_eq!(
            udr.read("~/UE/00101/provisioned-data?dnn=internet")["smData"],
            expected
        );
        udr.expect_no_data(&format!("{SM_DATA}?dnn=iot"));
    }
}

#[test]
fn a_filter_that_is_repeated_follows_its_document_and_the_shared_data() {
    let udr = Udr::start();
    let dnns_are = |query: &str, expected: &[&str]| {
        for _ in 0..40 {
            let slices = udr.read(&format!("{SM_DATA}?{query}"));
            assert_eq!(names(&slices[0]["dnnConfigurations"]), expected);
        }
    };
    let of_slice = r#"single-nssai={"sst":1}"#;
    for dnn in ["one", "two"] {
        udr.provision(SM_DATA, json!([slice(json!({"sst": 1}), &["ims", dnn])]));
        dnns_are(of_slice, &["ims", dnn]);
        dnns_are("dnn=ims", &["ims"]);
        dnns_are(&format!("dnn={dnn}"), &[dnn]);
    }
    udr.provision(SM_DATA, json!({"sharedSmSubsDataIds": ["00101-s"]}));
    for dnn in ["one", "two"] {
        let shared = slice(json!({"sst": 1}), &[dnn]);
        udr.provision(
            "~/shared-data/00101-s",
            json!({"sharedDataId": "00101-s", "sharedSmSubsData": shared}),
        );
        dnns_are(of_slice, &[dnn]);
    }
}

#[test]
fn treatment_instructions_say_which_of_a_shared_and_an_individual_value_counts() {
    let udr = Udr::start();
    let with_rate = |rate: &str| {
        let mut slice = slice(json!({"sst": 1}), &["ims"]);
        slice["dnnConfigurations"]["ims"]["sessionAmbr"] =
            json!({"uplink": rate, "downlink": rate});
        slice
    };
    udr.provision(SM_DATA, json!({"sharedSmSubsDataIds": ["00101-s"], "individualSmSubsData": [with_rate("900 Kbps")]}));
    let uplink = "/dnnConfigurations/ims/sessionAmbr/uplink";
    for (instruction, expected) in [
        ("OVERWRITE", "1 Mbps"),
        ("USE_IF_NO_CLASH", "900 Kbps"),
        ("MAX", "1 Mbps"),
        ("MIN", "900 Kbps"),
    ] {
        let instructions = json!({format!("/sharedSmSubsData{uplink}"): instruction});
        udr.provision(
            "~/shared-data/00101-s",
            json!({"sharedDataId": "00101-s", "sharedSmSubsData": with_rate("1 Mbps"), "treatmentInstructions": instructions}),
        );
        assert_eq!(
            udr.read(SM_DATA)[0].pointer(uplink).unwrap(),
            expected,
            "{instruction}"
        );
    }
}

#[test]
fn a_field_may_start_with_the_index_of_an_item() {
    let udr = Udr::start();
    udr.provision(
        SM_DATA,
        json!([
            slice(json!({"sst": 1}), &["a"]),
            slice(json!({"sst": 2}), &["b"])
        ]),
    );
    assert_eq!(
        udr.read(&format!("{SM_DATA}?fields=/1/singleNssai")),
        json!([{"singleNssai": {"sst": 2}}])
    );
}
