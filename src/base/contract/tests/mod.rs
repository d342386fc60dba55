mod interop;
mod second_opinion;

use serde_json::{Value, json};

use super::*;

const UE: &str = "/nudr-dr/v2/subscription-data/imsi-001010000000001";

fn query(method: Method, target: &str) -> Result<Query, Invalid> {
    let (path, query) = target.split_once('?').unwrap();
    contract()
        .route(path)
        .unwrap()
        .resource
        .operation(method)
        .unwrap()
        .parse_query(query, 64)
}

fn parameter(target: &str, name: &str) -> Option<String> {
    query(Method::Get, target)
        .unwrap()
        .get(name)
        .map(|value| value.text().into())
}

fn check(name: &str, value: Value) -> Result<String, Invalid> {
    contract()
        .schema(name)
        .unwrap()
        .check(value.to_string().as_bytes(), 64)
}

fn blame(invalid: Invalid) -> String {
    let params: Vec<_> = invalid.params.into_iter().map(|(param, _)| param).collect();
    format!("{} {}", invalid.cause.name(), params.join(" "))
}

#[test]
fn all_306_operations_are_numbered_and_every_template_routes_to_itself() {
    assert!(
        contract()
            .operations()
            .map(|operation| operation.index)
            .eq(0..306)
    );
    for resource in contract().resources() {
        let path = format!("{}{}", resource.api.root(), resource.template);
        let route = contract().route(&path).unwrap();
        assert_eq!(route.resource.index, resource.index);
        let names = resource
            .variables
            .iter()
            .map(|variable| format!("{{{}}}", variable.name));
        assert!(
            names.eq(route.variables.iter().map(|value| value.to_string())),
            "{path}"
        );
    }
}

#[test]
fn literals_win_and_segments_are_decoded_after_splitting() {
    let route = |path: &str| {
        let route = contract().route(path)?;
        Ok(format!(
            "{} {}",
            route.resource.template,
            route.variables.join(" ")
        ))
    };
    for (path, expected) in [
        ("shared-data/pp-data", "shared-data/{sharedDataId} pp-data"),
        (
            "shared-data/context-data/mwd",
            "{ueId}/context-data/mwd shared-data",
        ),
        ("nai-a%2Fb%40c+/pp%2Ddata", "{ueId}/pp-data nai-a/b@c+"),
    ] {
        let found = route(&format!("/nudr-dr/v1/subscription-data/{path}"));
        assert_eq!(found, Ok(format!("/subscription-data/{expected}")));
    }
    for (path, error) in [
        ("/nudr-dr/v22/subscription-data/x", RouteError::UnknownApi),
        ("", RouteError::UnknownApi),
        ("/nudr-dr/v2", RouteError::UnknownResource),
        (
            "/nudr-dr/v2/subscription-data//pp-data",
            RouteError::UnknownResource,
        ),
        (
            "/nudr-dr/v2/subscription-data/x/pp-data/",
            RouteError::UnknownResource,
        ),
        ("/nudr-dr/v2/subscription-data/%ff", RouteError::BadEncoding),
        (
            "/nudr-dr/v2/subscription-data/%4/pp-data",
            RouteError::BadEncoding,
        ),
    ] {
        assert_eq!(route(path), Err(error), "{path}");
    }
}

#[test]
fn variables_are_checked_by_their_types() {
    let check = |path: String| {
        contract()
            .route(&path)
            .unwrap()
            .check_variables()
            .map_err(blame)
    };
    assert_eq!(
        check(format!("{UE}/00101-000000000ab/provisioned-data")),
        Ok(())
    );
    let wrong = |name| Err(format!("MANDATORY_IE_INCORRECT {{{name}}}"));
    assert_eq!(
        check(format!("{UE}/0010/provisioned-data")),
        wrong("servingPlmnId")
    );
    for id in ["256", "05", "+5", "-1", "1.0", "x"] {
        assert_eq!(
            check(format!("{UE}/context-data/smf-registrations/{id}")),
            wrong("pduSessionId")
        );
    }
    for slice in [
        "1-00000a",
        "sst,1,sd,00000a",
        r#"{"sst":1,%20"sd":"00000a"}"#,
    ] {
        let path = format!("/nudr-dr/v2/policy-data/slice-control-data/{slice}");
        let json = contract().route(&path).unwrap().variable_json(0);
        assert_eq!(json.unwrap(), r#"{"sst":1,"sd":"00000a"}"#);
    }
}

#[test]
fn parameters_become_json_of_their_types() {
    let sets = format!("{UE}/00101/provisioned-data");
    let influence = "/nudr-dr/v2/application-data/influenceData";
    let records = "/nudsf-dr/v1/a/b/records";
    let plmns = r#"[{"mcc":"001","mnc":"01"},{"mcc":"310","mnc":"260"}]"#;
    let slices = r#"[{"sst":1},{"sst":2,"sd":"00000a"}]"#;
    let count = r#"{"countType":"TOTAL_COUNT","filter":null}"#;
    let counts = format!(r#"{{"tag":{count},"b":{count}}}"#);
    for (path, name, value, expected) in [
        (
            &*sets,
            "dataset-names",
            "AM%2CSM&x=%&dataset-names=V2X",
            r#"["AM","SM","V2X"]"#,
        ),
        (&sets, "dnn", "a+b%2B%22", r#""a b+\"""#),
        (&sets, "single-nssai", "%7B%22sst%22:+1%7D", r#"{"sst":1}"#),
        (&sets, "adjacent-plmns", "001-01,310260", plmns),
        (
            &sets,
            "adjacent-plmns",
            "mcc,001,mnc,01,mcc,310,mnc,260",
            plmns,
        ),
        (
            &sets,
            "adjacent-plmns",
            plmns.trim_matches(['[', ']']),
            plmns,
        ),
        (influence, "snssais", slices, slices),
        (
            influence,
            "snssais",
            r#"{"sst":1}&snssais=2-00000a"#,
            slices,
        ),
        (influence, "internal-Group-Ids", "AnyUE", r#"["AnyUE"]"#),
        (
            &format!("{sets}/am-data"),
            "fields",
            "nssai,%20/gpsis",
            r#"["nssai","/gpsis"]"#,
        ),
        (
            &format!("{UE}/context-data"),
            "context-dataset-names",
            "EE",
            r#"["EE"]"#,
        ),
        (records, "limit-range", "7", "7"),
        (records, "count-indicator", "false", "false"),
        (records, "tag-count-filter", count, count),
        (records, "tag-count-filter", &counts, &counts),
        ("/nudsf-timer/v1/a/b/timers", "expired-filter", "", "null"),
    ] {
        assert_eq!(
            parameter(&format!("{path}?{name}={value}"), name).as_deref(),
            Some(expected)
        );
    }
    let exploded = "/nudr-dr/v2/application-data/eas-deploy-data?sst=1&sd=000001";
    assert_eq!(
        parameter(exploded, "snssai").unwrap(),
        r#"{"sd":"000001","sst":1}"#
    );
}

#[test]
fn what_free5gc_sends_for_nothing_counts_as_nothing() {
    for target in [
        "sm-data?supported-features=&single-nssai={}&fields=",
        "sm-data?single-nssai=",
        r#"am-data?supported-features={"mcc":"001","mnc":"01"}"#,
    ] {
        let parsed = query(
            Method::Get,
            &format!("{UE}/00101/provisioned-data/{target}"),
        );
        assert!(parsed.unwrap().is_empty(), "{target}");
    }
}

#[test]
fn wrong_parameters_are_named_with_their_cause() {
    let sm_data = format!("{UE}/00101/provisioned-data/sm-data");
    let shared = "/nudr-dr/v2/subscription-data/shared-data";
    let optional = "OPTIONAL_QUERY_PARAM_INCORRECT";
    for (path, name, value, cause) in [
        (&*sm_data, "single-nssai", r#"{"sst":256}"#, optional),
        (&sm_data, "single-nssai", r#"{"sst":1"#, optional),
        (&sm_data, "dnn", "a&dnn=b", optional),
        (&sm_data, "dnn", "%c3", optional),
        ("/nudsf-dr/v1/a/b/records", "filter", "{}", optional),
        (
            "/nudsf-dr/v1/a/b/records",
            "count-indicator",
            "yes",
            optional,
        ),
        (
            shared,
            "shared-data-ids",
            "",
            "MANDATORY_QUERY_PARAM_MISSING",
        ),
        (
            shared,
            "shared-data-ids",
            "00101-a,b",
            "MANDATORY_QUERY_PARAM_INCORRECT",
        ),
    ] {
        let invalid = query(Method::Get, &format!("{path}?{name}={value}")).unwrap_err();
        assert_eq!(blame(invalid), format!("{cause} query {name}"));
    }
}

#[test]
fn faults_in_a_body_are_named_but_not_quoted() {
    let keys = "AuthenticationSubscription";
    let dnn = json!({"a/b": {"pduSessionTypes": {}}});
    for (name, value, expected) in [
        (keys, json!(["secret"]), "INVALID_MSG_FORMAT "),
        (
            keys,
            json!({"authenticationMethod": 1}),
            "MANDATORY_IE_INCORRECT /authenticationMethod",
        ),
        (
            keys,
            json!({"authenticationMethod": "5G_AKA", "sequenceNumber": {"sqn": "secret"}}),
            "OPTIONAL_IE_INCORRECT /sequenceNumber/sqn",
        ),
        (
            "PlmnId",
            json!({"x": "secret"}),
            "MANDATORY_IE_MISSING /mcc /mnc",
        ),
        (
            "SmSubsData",
            json!([{"singleNssai": {"sst": 1}, "dnnConfigurations": dnn}]),
            "MANDATORY_IE_MISSING /0/dnnConfigurations/a~1b/sscModes",
        ),
        (
            "SearchExpression",
            json!({"op": "EQ", "tag": "secret"}),
            "MANDATORY_IE_MISSING /value",
        ),
        (
            "RecordMeta",
            json!({"tags": {"a": ["secret", "secret"]}}),
            "OPTIONAL_IE_INCORRECT /tags/a",
        ),
    ] {
        let invalid = check(name, value).unwrap_err();
        assert!(!format!("{invalid:?}").contains("secret"));
        assert_eq!(blame(invalid), expected);
    }
    let neither = check("Area", json!({})).unwrap_err();
    assert_eq!(neither.detail, "the value must have one of tacs, areaCode");
}

#[test]
fn older_releases_and_peers_are_admitted() {
    let routing_area = json!({"plmnId": {"mcc": "001", "mnc": "01"}, "lac": "0001", "rac": "01"});
    for (name, value) in [
        ("RatType", json!("HSPA_EVOLUTION")),
        ("AmfName", json!("amf_1")),
        ("ServingNetworkName", json!("5G:NSWO")),
        ("Upsi", json!("not base64!")),
        ("GeraLocation", json!({"rai": routing_area})),
        (
            "ServiceSpecificAuthorizationInfo",
            json!({"serviceSpecificAuthorizationList": []}),
        ),
        (
            "SlicePolicyDataPatch",
            json!({"remainMbrUl": "1 bps", "remainMbrDl": "1.5 Mbps"}),
        ),
        (
            "TrafficInfluData",
            json!({"afAppId": "a", "interGroupId": "AnyUE"}),
        ),
        ("TS29571.Snssai", json!({"sst": 1.0, "unknown": [null]})),
    ] {
        assert_eq!(check(name, value.clone()), Ok(value.to_string()), "{name}");
    }
}

/// Trying a branch twice at each level would take 2^100 steps.
#[test]
fn a_fault_deep_in_a_recursive_type_is_found() {
    let nest = |inner, _| json!({"cond": "NOT", "units": [inner]});
    let text = (0..100)
        .fold(json!({"op": "EQ", "tag": "a", "value": 1}), nest)
        .to_string();
    let invalid = contract()
        .schema("SearchExpression")
        .unwrap()
        .validate(&text)
        .unwrap_err();
    assert_eq!(invalid.params[0].1, "must be of type string");
}

#[test]
fn members_are_found_through_composed_types() {
    let sets = contract().schema("UeSubscribedDataSets").unwrap();
    assert_eq!(
        sets.member("amData"),
        contract().schema("AccessAndMobilitySubscriptionData")
    );
    assert!(sets.member_names().contains(&"sorData") && sets.member("other").is_none());
}
