//! Resources that are assembled from stored documents as they are read.

use nudra_testkit::{Listener, Value, json};

use crate::documents::*;
use crate::udr::*;

const PROVISIONED: &str = "~/UE/00101/provisioned-data";

#[test]
fn provisioned_data_has_one_member_for_each_name_and_all_without_names() {
    let udr = Udr::start();
    let mut all = json!({});
    for (_, member, path, document) in provisioned_data_sets() {
        all[member] = udr.provision(&path, document);
    }
    for (name, member, _, document) in provisioned_data_sets() {
        assert_eq!(
            udr.read(&format!("{PROVISIONED}?dataset-names={name}")),
            json!({member: document})
        );
    }
    assert_eq!(udr.read(PROVISIONED), all);
}

#[test]
fn provisioned_data_skips_unknown_and_absent_sets_and_is_404_when_empty() {
    let udr = Udr::start();
    udr.provision(AM_DATA, json!({"rfspIndex": 1}));
    assert_eq!(
        names(&udr.read(&format!("{PROVISIONED}?dataset-names=AM,FUTURE,SM"))),
        ["amData"]
    );
    udr.expect_no_data(&format!("{PROVISIONED}?dataset-names=SM,TRACE"));
}

#[test]
fn provisioned_data_replaces_a_shared_trace_id_by_its_data() {
    let udr = Udr::start();
    udr.provision(
        "~/shared-data/00101-t",
        json!({"sharedDataId": "00101-t", "sharedTraceData": trace()}),
    );
    let stored = udr.provision(&format!("{PROVISIONED}/trace-data"), json!("00101-t"));
    assert_eq!(udr.read(&format!("{PROVISIONED}/trace-data")), stored);
    assert_eq!(udr.read(PROVISIONED), json!({"traceData": trace()}));
}

#[test]
fn context_data_has_one_member_for_each_name() {
    let udr = Udr::start();
    let view = |names: &str| udr.read(&format!("~/UE/context-data?context-dataset-names={names}"));
    assert_eq!(
        view("AMF_3GPP,SMF_REG,SDM_SUBSCRIPTIONS,SUBS_TO_NOTIFY"),
        json!({})
    );
    let smsf = |instance| json!({"smsfInstanceId": instance, "plmnId": plmn()});
    for (name, member, resource, document) in [
        ("AMF_3GPP", "amf3Gpp", "amf-3gpp-access", amf(NF_A)),
        (
            "AMF_NON_3GPP",
            "amfNon3Gpp",
            "amf-non-3gpp-access",
            amf(NF_B),
        ),
        (
            "SMSF_3GPP",
            "smsf3GppAccess",
            "smsf-3gpp-access",
            smsf(NF_A),
        ),
        (
            "SMSF_NON_3GPP",
            "smsfNon3GppAccess",
            "smsf-non-3gpp-access",
            smsf(NF_B),
        ),
        (
            "IP_SM_GW",
            "ipSmGw",
            "ip-sm-gw",
            json!({"ipsmgwIpv4": "192.0.2.1"}),
        ),
        (
            "ROAMING_INFO",
            "roamingInfo",
            "roaming-information",
            json!({"servingPlmn": plmn()}),
        ),
        (
            "PEI_INFO",
            "peiInfo",
            "pei-info",
            json!({"pei": "imei-123456789012345"}),
        ),
    ] {
        udr.put(&format!("~/UE/context-data/{resource}"), &document)
            .expect_success();
        assert_eq!(view(name), json!({member: document}));
    }
    udr.put("~/UE/context-data/smf-registrations/5", &smf(5))
        .expect(201);
    let sdm = udr
        .post(
            "~/UE/context-data/sdm-subscriptions",
            &sdm_subscription(NF_A),
        )
        .json();
    let ee = udr
        .post(
            "~/UE/context-data/ee-subscriptions",
            &ee_subscription("ROAMING_STATUS"),
        )
        .json();
    let consumer = Listener::start();
    let subscribe = |ue| {
        let subscription = with(
            data_subscription(&consumer, &["~/shared-data"]),
            json!({"ueId": ue}),
        );
        udr.post(SUBSCRIPTIONS, &subscription).expect(201).json()
    };
    let [own, _] = [UE, OTHER_UE].map(subscribe);
    assert_eq!(
        view("SMF_REG,SDM_SUBSCRIPTIONS,EE_SUBSCRIPTIONS,SUBS_TO_NOTIFY"),
        json!({"smfRegistrations": [smf(5)], "sdmSubscriptions": [sdm], "eeSubscriptions": [ee], "subscriptionDataSubscriptions": [own]})
    );
}

#[test]
fn a_ues_data_sets_are_merged_flat_and_per_plmn_only_with_a_serving_plmn() {
    let udr = Udr::start();
    assert_eq!(udr.read("~/UE"), json!({}));
    udr.provision(AM_DATA, json!({"rfspIndex": 1}));
    udr.provision("~/UE/v2x-data", json!({"marker": 1}));
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.put("~/UE/ue-update-confirmation-data/sor-data", &confirmation())
        .expect(204);
    assert_eq!(names(&udr.read("~/UE")), ["amf3Gpp", "sorData", "v2xData"]);
    assert_eq!(
        names(&udr.read("~/UE?serving-plmn=00101")),
        ["amData", "amf3Gpp", "sorData", "v2xData"]
    );
    assert_eq!(
        names(&udr.read("~/UE?serving-plmn=00101&dataset-names=AM,UE_UPD_CONF")),
        ["amData", "sorData"]
    );
}

#[test]
fn update_confirmations_are_gathered_under_their_members() {
    let udr = Udr::start();
    let view = "~/UE/ue-update-confirmation-data";
    udr.expect_no_data(view);
    let mut expected = json!({});
    for (resource, member) in [
        ("sor-data", "sorData"),
        ("upu-data", "upuData"),
        ("subscribed-snssais", "nssaiAckData"),
        ("subscribed-cag", "cagAckData"),
    ] {
        expected[member] = with(confirmation(), json!({"marker": resource}));
        udr.put(&format!("{view}/{resource}"), &expected[member])
            .expect(204);
        assert_eq!(udr.read(view), expected);
    }
}

#[test]
fn a_ues_collections_list_only_their_direct_children() {
    let udr = Udr::start();
    let [smfs, sdms, ees] = ["smf-registrations", "sdm-subscriptions", "ee-subscriptions"]
        .map(|name| format!("~/UE/context-data/{name}"));
    for collection in [&smfs, &sdms, &ees] {
        assert_eq!(udr.read(collection), json!([]));
    }
    for session in [10, 2, 1] {
        udr.put(&format!("{smfs}/{session}"), &smf(session))
            .expect(201);
    }
    assert_eq!(udr.read(&smfs), json!([smf(1), smf(2), smf(10)]));
    let sdm = udr.create(&sdms, &sdm_subscription(NF_A));
    udr.put(
        &format!("{sdm}/hss-sdm-subscriptions"),
        &hss_subscriptions(),
    )
    .expect(204);
    assert_eq!(udr.read(&sdms), json!([udr.read(&sdm)]));
}

#[test]
fn ee_subscriptions_embed_their_children_only_with_feature_29() {
    let udr = Udr::start();
    let collection = "~/UE/context-data/ee-subscriptions";
    let ee = udr.create(collection, &ee_subscription("ROAMING_STATUS"));
    let plain = udr.read(&ee);
    let mut extended = plain.clone();
    for (resource, member, child) in [
        ("amf", "amfSubscriptionInfoList", amf_subscriptions(NF_A)),
        ("smf", "smfSubscriptionInfo", smf_subscriptions()),
        ("hss", "hssSubscriptionInfo", hss_subscriptions()),
    ] {
        udr.put(&format!("{ee}/{resource}-subscriptions"), &child)
            .expect(201);
        extended[member] = child;
    }
    assert_eq!(udr.read(collection), json!([plain]));
    assert_eq!(
        udr.read(&format!(
            "{collection}?supported-features={}",
            features(&[29])
        )),
        json!([extended])
    );
}

#[test]
fn location_lists_each_distinct_amf_that_has_not_purged_the_ue() {
    let udr = Udr::start();
    let view = "~/UE/context-data/location";
    let non_3gpp = "~/UE/context-data/amf-non-3gpp-access";
    let amfs = || -> Value {
        let location = udr.read(view);
        let entries = location["registrationLocationInfoList"]
            .as_array()
            .unwrap()
            .iter();
        entries
            .map(|entry| json!([entry["amfInstanceId"], entry["accessTypeList"]]))
            .collect()
    };
    udr.expect_no_data(view);
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.put(non_3gpp, &amf(NF_A)).expect(201);
    assert_eq!(amfs(), json!([[NF_A, ["3GPP_ACCESS", "NON_3GPP_ACCESS"]]]));
    udr.put(non_3gpp, &amf(NF_B)).expect(204);
    assert_eq!(
        amfs(),
        json!([[NF_A, ["3GPP_ACCESS"]], [NF_B, ["NON_3GPP_ACCESS"]]])
    );
    udr.patch(AMF, op("add", "/purgeFlag", json!(true)))
        .expect(204);
    assert_eq!(amfs(), json!([[NF_B, ["NON_3GPP_ACCESS"]]]));
    udr.patch(non_3gpp, op("add", "/purgeFlag", json!(true)))
        .expect(204);
    udr.expect_no_data(view);
}

#[test]
fn the_pp_data_store_wraps_its_entries_in_a_list() {
    let udr = Udr::start();
    assert_eq!(
        udr.read("~/UE/pp-data-store"),
        json!({"ppDataEntryList": []})
    );
    udr.put("~/UE/pp-data-store/af", &json!({"referenceId": 7}))
        .expect(201);
    assert_eq!(
        udr.read("~/UE/pp-data-store"),
        json!({"ppDataEntryList": [{"referenceId": 7}]})
    );
}

#[test]
fn shared_data_comes_as_asked_without_unknown_ids() {
    let udr = Udr::start();
    let [a, b, _] = ["00101-a", "00101-b", "00101-c"]
        .map(|id| udr.provision(&format!("~/shared-data/{id}"), json!({"sharedDataId": id})));
    assert_eq!(
        udr.read("~/shared-data?shared-data-ids=00101-b,00101-x,00101-a"),
        json!([b, a])
    );
    udr.expect_no_data("~/shared-data?shared-data-ids=00101-x");
}

#[test]
fn a_ues_policy_data_is_chosen_by_subset_names() {
    let udr = Udr::start();
    let view = "/policy-data/ues/UE";
    udr.expect_no_data(view);
    let usage = json!({"m": {"limitId": "m"}});
    let all = json!({
        "amPolicyDataSet": udr.provision(&format!("{view}/am-data"), json!({"subscCats": ["a"]})),
        "smPolicyDataSet": udr.provision(&format!("{view}/sm-data"), with(sm_policy(), json!({"umData": usage}))),
        "uePolicyDataSet": udr.provision(&format!("{view}/ue-policy-set"), json!({"subscCats": ["b"]})),
        "operatorSpecificDataSet": udr.provision(&format!("{view}/operator-specific-data"), json!({"x": container(1)})),
        "umData": usage,
    });
    assert_eq!(udr.read(view), all);
    let subset = |subsets: &str| udr.read(&format!("{view}?data-subset-names={subsets}"));
    assert_eq!(
        names(&subset("AM_POLICY_DATA,UM_DATA")),
        ["amPolicyDataSet", "umData"]
    );
    assert_eq!(
        names(&subset(
            "SM_POLICY_DATA,UE_POLICY_DATA,OPERATOR_SPECIFIC_DATA"
        )),
        [
            "operatorSpecificDataSet",
            "smPolicyDataSet",
            "uePolicyDataSet"
        ]
    );
}

#[test]
fn usage_monitoring_data_is_an_entry_of_policy_sm_data() {
    let udr = Udr::start();
    let sm_data = "/policy-data/ues/UE/sm-data";
    let entry = "/policy-data/ues/UE/sm-data/m";
    let stored = udr.provision(
        sm_data,
        with(
            sm_policy(),
            json!({"umDataLimits": {"m": {"limitId": "m"}}}),
        ),
    );
    udr.get(entry).expect(204);
    udr.expect_no_data(&format!("{sm_data}/unlimited"));
    udr.put(entry, &json!({"limitId": "m"})).expect(201);
    assert_eq!(udr.read(sm_data)["umData"], json!({"m": {"limitId": "m"}}));
    udr.merge(
        sm_data,
        json!({"umData": {"m": {"limitId": "m", "resetTime": TIME}}}),
    )
    .expect(204);
    assert_eq!(udr.read(entry)["resetTime"], TIME);
    udr.delete(entry).expect(204);
    assert_eq!(udr.read(sm_data), stored);
    udr.delete(entry).expect(404);
}

#[test]
fn policy_collections_list_their_children_and_select_by_id() {
    let udr = Udr::start();
    for (name, document) in [("bdt", bdt as fn(&str) -> Value), ("pdtq", pdtq)] {
        let collection = format!("/policy-data/{name}-data");
        assert_eq!(udr.read(&collection), json!([]));
        for id in ["a", "b", "c"] {
            udr.put(&format!("{collection}/{id}"), &document(id))
                .expect(201);
        }
        assert_eq!(each(&udr.read(&collection), "/aspId"), ["a", "b", "c"]);
        assert_eq!(
            each(
                &udr.read(&format!("{collection}?{name}-ref-ids=a,c,x")),
                "/aspId"
            ),
            ["a", "c"]
        );
    }
}

#[test]
fn aiot_profiles_are_listed_by_id_and_af_authorizations_narrowed_by_af() {
    let udr = Udr::start();
    let profiles = "/aiot-data/aiot-device-profile-data";
    let [profile, _] =
        ["AAAA", "BBBB"].map(|id| udr.provision(&format!("{profiles}/{id}"), aiot_profile(id)));
    assert_eq!(
        udr.read(&format!("{profiles}?requester-aiot-devices-id=AAAA,CCCC")),
        json!({"aiotDevProfileDataList": [profile]})
    );
    udr.expect_no_data(&format!("{profiles}?requester-aiot-devices-id=CCCC"));

    let authorizations = "/aiot-data/af-authorization-data";
    udr.expect_no_data(authorizations);
    let all = udr.provision(
        authorizations,
        json!({"afAuthData": {"a": {"afId": "a"}, "b": {"afId": "b"}}}),
    );
    assert_eq!(udr.read(authorizations), all);
    assert_eq!(
        udr.read(&format!("{authorizations}?af-id=b")),
        json!({"afAuthData": {"b": {"afId": "b"}}})
    );
    udr.expect_no_data(&format!("{authorizations}?af-id=c"));
}

#[test]
fn data_sets_that_differ_by_plmn_are_not_asked_for_without_one() {
    let udr = Udr::start();
    udr.get("~/UE?dataset-names=PP_DATA,SM")
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING")
        .expect_invalid_param("query serving-plmn");
    assert_eq!(udr.read("~/UE?dataset-names=PP_DATA,ODB"), json!({}));
}
