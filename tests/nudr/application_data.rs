//! Queries over the collections of application data.

use nudra_testkit::{Listener, Value, json};

use crate::documents::*;
use crate::udr::*;

const INFLUENCE: &str = "/application-data/influenceData";

/// Stores each document with its id as a marker, and gives the markers that a query finds.
fn collection<'u>(
    udr: &'u Udr,
    name: &str,
    documents: &[(&str, Value)],
) -> impl Fn(&str) -> String + use<'u> {
    let path = format!("/application-data/{name}");
    for (id, document) in documents {
        udr.put(
            &format!("{path}/{id}"),
            &with(document.clone(), json!({"marker": id})),
        )
        .expect(201);
    }
    move |query| match udr.get(&format!("{path}?{query}")) {
        answer if answer.status == 404 => "404".into(),
        answer => each(&answer.expect(200).json(), "/marker").concat(),
    }
}

#[test]
fn an_empty_collection_is_an_empty_array_unless_its_schema_forbids_that() {
    let udr = Udr::start();
    for name in [
        "pfds",
        "influenceData?dnns=a",
        "bdtPolicyData",
        "iptvConfigData",
        "serviceParamData",
        "am-influence-data",
        "af-qos-data-sets",
        "ueid-mappings",
        "subs-to-notify",
    ] {
        assert_eq!(udr.read(&format!("/application-data/{name}")), json!([]));
    }
    for name in [
        "eas-deploy-data",
        "ecs-address-roaming",
        "non3gpp-device-Id",
    ] {
        udr.expect_no_data(&format!("/application-data/{name}"));
    }
}

#[test]
fn influence_data_needs_a_filter_and_never_lists_subscriptions() {
    let udr = Udr::start();
    let consumer = Listener::start();
    udr.create(
        &format!("{INFLUENCE}/subs-to-notify"),
        &json!({"notificationUri": consumer.uri("/"), "dnns": ["internet"]}),
    );
    assert_eq!(udr.read(&format!("{INFLUENCE}?dnns=internet")), json!([]));
    for unfiltered in ["", "?supp-feat=1", "?influence-ids=a"] {
        udr.get(&format!("{INFLUENCE}{unfiltered}"))
            .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");
    }
}

#[test]
fn influence_filters_are_anded_and_their_values_ored() {
    let udr = Udr::start();
    let found = collection(
        &udr,
        "influenceData",
        &[
            (
                "a",
                influence(
                    "app",
                    json!({"supi": UE, "dnn": "internet", "snssai": {"sst": 1, "sd": "00000a"}}),
                ),
            ),
            (
                "b",
                influence(
                    "app",
                    json!({"interGroupId": GROUP_A, "dnn": "ims", "snssai": {"sst": 2}, "subscriberCatList": ["gold"]}),
                ),
            ),
            (
                "c",
                influence(
                    "app",
                    json!({"interGroupId": "AnyUE", "dnn": "iot", "snssai": {"sst": 2}}),
                ),
            ),
            ("d", influence("app", json!({"supi": OTHER_UE}))),
            (
                "e",
                influence(
                    "app",
                    json!({"interGroupIdList": [GROUP_A, GROUP_B], "dnn": "iot", "snssai": {"sst": 3}}),
                ),
            ),
        ],
    );
    assert_eq!(found("influence-Ids=a,c,x"), "ac");
    assert_eq!(found("influence-Ids=a,b,c&dnns=ims"), "b");
    assert_eq!(found("dnns=INTERNET,ims"), "abd");
    assert_eq!(found("dnns=internet&dnns=ims"), "abd");
    assert_eq!(
        found(r#"snssais=[{"sst":1,"sd":"00000A"},{"sst":3}]"#),
        "ade"
    );
    assert_eq!(found(r#"snssais=[{"sst":2}]&dnns=iot"#), "cd");
    assert_eq!(found(&format!("supis={UE}")), "ac");
    assert_eq!(found(&format!("internal-Group-Ids={GROUP_A}")), "bce");
    assert_eq!(found(&format!("internal-group-ids-Add={GROUP_B}")), "ce");
    assert_eq!(found("internal-Group-Ids=AnyUE"), "c");
    assert_eq!(
        found(&format!("supis={UE}&internal-Group-Ids={GROUP_A}")),
        "c"
    );
    assert_eq!(found("subscriber-categories=gold"), "b");

    udr.put(
        &format!("{INFLUENCE}/a"),
        &influence("app", json!({"supi": OTHER_UE, "marker": "a"})),
    )
    .expect(200);
    udr.delete(&format!("{INFLUENCE}/c")).expect(204);
    assert_eq!(found(&format!("supis={UE}")), "");
}

#[test]
fn pfds_are_selected_by_the_id_in_their_path() {
    let udr = Udr::start();
    let found = collection(
        &udr,
        "pfds",
        &[("a", pfd("b")), ("b", pfd("x")), ("c", pfd("c"))],
    );
    assert_eq!(
        [found(""), found("appId=b,c"), found("appId=x")],
        ["abc", "bc", ""]
    );
}

#[test]
fn service_parameters_are_selected_by_each_of_their_filters() {
    let udr = Udr::start();
    let found = collection(
        &udr,
        "serviceParamData",
        &[
            (
                "a",
                json!({"supi": UE, "dnn": "internet", "snssai": {"sst": 1}}),
            ),
            (
                "b",
                json!({"interGroupId": GROUP_A, "dnn": "ims", "snssai": {"sst": 2}}),
            ),
            ("c", json!({"anyUeInd": true, "dnn": "ims"})),
            (
                "d",
                json!({"ueIpv4": "192.0.2.1", "ueIpv6": "2001:db8::1", "ueMac": "0a-00-00-00-00-01", "dnn": "x", "snssai": {"sst": 3}}),
            ),
            (
                "e",
                json!({"roamUeNetDescs": [{"mcc": "001", "mncs": ["02"]}], "dnn": "x", "snssai": {"sst": 3}}),
            ),
        ],
    );
    for (query, expected) in [
        ("", "abcde"),
        ("service-param-ids=b,e", "be"),
        ("dnns=ims", "bc"),
        (r#"snssais=[{"sst":1}]"#, "ac"),
        (&format!("supis={UE}"), "a"),
        (&format!("internal-group-ids={GROUP_A}"), "b"),
        ("any-ue=true", "c"),
        ("ue-ipv4s=192.0.2.1", "d"),
        ("ue-ipv6s=2001:db8:0:0:0:0:0:1", "d"),
        ("ue-macs=0A-00-00-00-00-01", "d"),
        (
            r#"roam-ue-net-descs=[{"plmnId":{"mcc":"001","mnc":"02"}}]"#,
            "e",
        ),
        (r#"roam-ue-net-descs=[{"mcc":"002"}]"#, ""),
    ] {
        assert_eq!(found(query), expected, "{query}");
    }
}

#[test]
fn am_influence_is_matched_by_its_pairs_of_dnn_and_slice() {
    let udr = Udr::start();
    let pairs =
        json!([{"dnn": "internet", "snssai": {"sst": 1}}, {"dnn": "ims", "snssai": {"sst": 2}}]);
    let other = json!([{"dnn": "iot", "snssai": {"sst": 3}}]);
    let found = collection(
        &udr,
        "am-influence-data",
        &[
            (
                "a",
                json!({"thruReq": true, "supi": UE, "dnnSnssaiInfos": pairs}),
            ),
            (
                "b",
                json!({"thruReq": true, "anyUeInd": true, "dnnSnssaiInfos": other}),
            ),
            (
                "c",
                json!({"thruReq": true, "roamUePlmnIds": [plmn()], "dnnSnssaiInfos": other}),
            ),
        ],
    );
    assert_eq!(
        [
            found("dnns=ims"),
            found(r#"snssais=[{"sst":3}]"#),
            found("any-ue=true"),
            found("am-influence-ids=c")
        ],
        ["a", "bc", "b", "c"]
    );
    assert_eq!(
        found(r#"dnn-snssai-infos=[{"dnn":"ims","snssai":{"sst":2}}]"#),
        "a"
    );
    assert_eq!(
        found(r#"dnn-snssai-infos=[{"dnn":"ims","snssai":{"sst":1}}]"#),
        ""
    );
    assert_eq!(found(&format!("roam-ue-plmn-ids=[{}]", plmn())), "c");
}

#[test]
fn collections_that_spell_their_members_differently_match_alike() {
    let udr = Udr::start();
    let of_ue = json!({"supi": UE, "dnn": "internet"});
    let of_group = json!({"interGroupId": GROUP_A, "dnn": "ims"});
    let bdt_policy = |target| with(json!({"bdtRefId": "r"}), target);
    for (name, ids, groups, document) in [
        (
            "bdtPolicyData",
            "bdt-policy-ids",
            "internal-group-ids",
            bdt_policy as fn(Value) -> Value,
        ),
        ("iptvConfigData", "config-ids", "inter-group-ids", iptv),
        ("af-qos-data-sets", "data-set-ids", "int-group-ids", af_qos),
    ] {
        let found = collection(
            &udr,
            name,
            &[
                ("a", document(of_ue.clone())),
                ("b", document(of_group.clone())),
            ],
        );
        let queries = [
            String::new(),
            format!("supis={UE}"),
            format!("{groups}={GROUP_A}"),
            format!("{ids}=b"),
        ];
        assert_eq!(
            queries.map(|query| found(&query)),
            ["ab", "a", "b", "b"],
            "{name}"
        );
    }
    let found = collection(
        &udr,
        "af-qos-data-sets",
        &[("c", af_qos(json!({"supi": UE, "sliceInfo": {"sst": 1}})))],
    );
    assert_eq!(
        [
            found(r#"snssais=[{"sst":1}]"#),
            found(r#"snssais=[{"sst":2}]"#)
        ],
        ["abc", "ab"]
    );

    let mapping = |id, gpsi| json!({"rsUeIdMappingInfo": {"appLayerId": id, "gpsi": gpsi}});
    let found = collection(
        &udr,
        "ueid-mappings",
        &[
            ("a", mapping("x", GPSI)),
            ("b", mapping("y", "msisdn-15550101")),
        ],
    );
    assert_eq!(
        [found(&format!("gpsis={GPSI}")), found("app-layer-ids=y")],
        ["a", "b"]
    );
}

#[test]
fn eas_deployments_are_selected_also_by_an_exploded_slice() {
    let udr = Udr::start();
    let found = collection(
        &udr,
        "eas-deploy-data",
        &[
            (
                "a",
                eas_deployment(
                    json!({"dnn": "internet", "snssai": {"sst": 1, "sd": "00000a"}, "appId": "x"}),
                ),
            ),
            (
                "b",
                eas_deployment(
                    json!({"dnn": "ims", "snssai": {"sst": 2}, "internalGroupId": GROUP_A}),
                ),
            ),
        ],
    );
    assert_eq!(
        [
            found("appId=x"),
            found("sst=1&sd=00000a"),
            found(r#"snssai={"sst":2}"#),
            found("dnn=iot")
        ],
        ["a", "a", "b", "404"]
    );
    assert_eq!(found(&format!("internal-group-id={GROUP_A}")), "b");
}

#[test]
fn the_filters_of_non_3gpp_devices_apply_to_the_collection() {
    let udr = Udr::start();
    let found = collection(
        &udr,
        "non3gpp-device-Id",
        &[
            ("a", non3gpp_device(UE, "internet")),
            ("b", non3gpp_device(OTHER_UE, "ims")),
        ],
    );
    assert_eq!(
        [
            found(""),
            found(&format!("supis={UE}")),
            found("dnns=ims"),
            found("dnns=iot")
        ],
        ["ab", "a", "b", "404"]
    );
}

#[test]
fn a_query_over_many_documents_agrees_with_filtering_them_one_by_one() {
    let udr = Udr::start();
    let supi = |number: u32| format!("imsi-0010100000{:05}", number % 7);
    let writes: Vec<_> = (0..700u32)
        .map(|number| {
            let target = json!({"supi": supi(number), "dnn": format!("dnn{}", number % 5)});
            udr.request("PUT", &format!("{INFLUENCE}/{number}"))
                .json(&influence(&format!("{number:03}"), target))
                .start()
        })
        .collect();
    writes
        .into_iter()
        .for_each(|write| drop(write.wait().expect(201)));
    for (supis, dnns) in [(1, 1), (2, 3), (7, 5)] {
        let supi_list: Vec<_> = (0..supis).map(supi).collect();
        let dnn_list: Vec<_> = (0..dnns).map(|number| format!("dnn{number}")).collect();
        let found = udr.read(&format!(
            "{INFLUENCE}?supis={}&dnns={}",
            supi_list.join(","),
            dnn_list.join(",")
        ));
        let expected = (0..700).filter(|number| number % 7 < supis && number % 5 < dnns);
        assert_eq!(
            each(&found, "/afAppId"),
            expected
                .map(|number| format!("{number:03}"))
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn an_answer_past_the_limit_is_refused_and_a_narrower_query_is_not() {
    let udr = Udr::start_with(&["--max-answer-bytes", "512KiB"]);
    for id in ["a", "b", "c"] {
        udr.put(
            &format!("/application-data/pfds/{id}"),
            &with(pfd(id), json!({"padding": "x".repeat(200_000)})),
        )
        .expect(201);
    }
    udr.get("/application-data/pfds")
        .expect_problem(400, "INVALID_QUERY_PARAM");
    assert_eq!(
        each(
            &udr.read("/application-data/pfds?appId=a,c"),
            "/applicationId"
        ),
        ["a", "c"]
    );
}

#[test]
fn a_listed_item_has_the_uri_by_which_its_removal_is_told() {
    let udr = Udr::start();
    for (collection, query) in [("influenceData", "?dnns=ims"), ("serviceParamData", "")] {
        let collection = format!("/application-data/{collection}");
        let path = format!("{collection}/a");
        udr.provision(&path, influence("app", json!({"supi": UE, "dnn": "ims"})));
        let listed = udr.read(&format!("{collection}{query}"));
        assert_eq!(
            each(&listed, "/resUri"),
            [udr.server.sbi().origin() + &full(&path)]
        );
    }
}
