//! JSON Patch and Merge Patch.

use nudra_testkit::{Value, json};

use crate::documents::*;
use crate::udr::*;

const FORBIDDEN: &str = "MODIFICATION_NOT_ALLOWED";
const UNPROCESSABLE: &str = "UNPROCESSABLE_REQUEST";
const POLICY_SET: &str = "/policy-data/ues/UE/ue-policy-set";

#[test]
fn each_resource_takes_only_its_own_patch_format() {
    let udr = Udr::start();
    for path in [
        "~/UE/operator-specific-data",
        "/policy-data/ues/UE/operator-specific-data",
    ] {
        udr.merge(path, json!({"x": container(1)})).expect(415);
        udr.request("PATCH", path)
            .json(&op("add", "/x", container(1)))
            .send()
            .expect(415);
        udr.patch(path, op("add", "/x", container(1))).expect(204);
        assert_eq!(udr.read(path), json!({"x": container(1)}));
    }
    for (path, member) in [
        (POLICY_SET, "andspInd"),
        (
            "/exposure-data/UE/access-and-mobility-data",
            "roamingStatus",
        ),
    ] {
        udr.patch(path, op("add", &format!("/{member}"), json!(true)))
            .expect(415);
        udr.merge(path, json!({member: true})).expect(204);
        assert_eq!(udr.read(path), json!({member: true}));
    }
}

#[test]
fn only_the_sequence_number_of_an_authentication_subscription_may_change() {
    let udr = Udr::start();
    let step = json!({"op": "replace", "path": "/sequenceNumber/sqn", "value": "000000000040"});
    for (operation, pointer) in [
        (
            json!({"op": "replace", "path": "/encPermanentKey", "value": "00"}),
            "/encPermanentKey",
        ),
        (
            json!({"op": "copy", "from": "/encPermanentKey", "path": "/sequenceNumber/x"}),
            "/encPermanentKey",
        ),
        (
            json!({"op": "add", "path": "/sequenceNumberX", "value": 1}),
            "/sequenceNumberX",
        ),
        (
            json!({"op": "replace", "path": "", "value": authentication()}),
            "",
        ),
    ] {
        udr.patch(AUTHENTICATION, json!([step, operation]))
            .expect_problem(403, FORBIDDEN)
            .expect_invalid_param(pointer);
    }
    assert_eq!(udr.read(AUTHENTICATION), authentication());
    let offer = format!("{AUTHENTICATION}?supported-features={}", features(&[7]));
    udr.patch(&offer, json!([step])).expect(204);
    assert_eq!(
        udr.read(AUTHENTICATION)["sequenceNumber"]["sqn"],
        "000000000040"
    );
    udr.patch(
        AUTHENTICATION,
        op("replace", "/sequenceNumber", json!({"sqn": "000000000060"})),
    )
    .expect(204);
}

#[test]
fn allocated_ids_and_what_a_patch_type_leaves_out_are_protected() {
    let udr = Udr::start();
    let sdm = udr.create(
        "~/UE/context-data/sdm-subscriptions",
        &sdm_subscription(NF_A),
    );
    udr.patch(&sdm, op("replace", "/subscriptionId", json!("mine")))
        .expect_problem(403, FORBIDDEN)
        .expect_invalid_param("/subscriptionId");
    udr.put("/policy-data/bdt-data/b", &bdt("a")).expect(201);
    udr.merge("/policy-data/bdt-data/b", json!({"aspId": "b"}))
        .expect_problem(403, FORBIDDEN)
        .expect_invalid_param("/aspId");

    let path = "/policy-data/ues/UE/sm-data";
    udr.provision(path, sm_policy());
    let of_dnn = |members| json!({"smPolicySnssaiData": {"1": {"snssai": {"sst": 1}, "smPolicyDnnData": {"internet": with(json!({"dnn": "internet"}), members)}}}});
    udr.merge(path, of_dnn(json!({"online": true})))
        .expect_problem(403, FORBIDDEN)
        .expect_invalid_param("/smPolicySnssaiData/1/smPolicyDnnData/internet/online");
    let allowed = of_dnn(json!({"bdtRefIds": {"a": "b"}}));
    udr.merge(path, allowed.clone()).expect(204);
    assert_eq!(udr.read(path), allowed);
}

#[test]
fn a_patch_that_fails_anywhere_changes_nothing() {
    let udr = Udr::start();
    let etag = udr.put(AMF, &amf(NF_A)).expect(201).etag();
    let first = json!({"op": "add", "path": "/purgeFlag", "value": true});
    for failing in [
        json!({"op": "test", "path": "/ratType", "value": "EUTRA"}),
        json!({"op": "remove", "path": "/pei"}),
        json!({"op": "replace", "path": "/pei", "value": "imei-123456789012345"}),
        json!({"op": "remove", "path": "/guami"}),
        json!({"op": "replace", "path": "/ratType", "value": 5}),
    ] {
        udr.patch(AMF, json!([first, failing]))
            .expect_problem(422, UNPROCESSABLE);
    }
    for malformed in [
        json!({}),
        json!([{"path": "/x"}]),
        json!([{"op": "add", "path": "x", "value": 1}]),
    ] {
        udr.patch(AMF, malformed).expect(400);
    }
    let stored = udr.get(AMF);
    assert_eq!((stored.json(), stored.etag()), (amf(NF_A), etag));
}

#[test]
fn a_merge_patch_is_checked_by_its_result_and_null_deletes() {
    let udr = Udr::start();
    udr.put(POLICY_SET, &json!({"andspInd": true, "subscCats": ["a"]}))
        .expect(201);
    udr.merge(POLICY_SET, json!({"andspInd": "yes"}))
        .expect_problem(422, UNPROCESSABLE)
        .expect_invalid_param("/andspInd");
    udr.merge(POLICY_SET, json!({"andspInd": null, "epsUrspInd": true}))
        .expect(204);
    assert_eq!(
        udr.read(POLICY_SET),
        json!({"subscCats": ["a"], "epsUrspInd": true})
    );
}

#[test]
fn replace_adds_an_absent_member_under_either_dialect() {
    for dialect in ["open5gs", "free5gc"] {
        let udr = Udr::start_with(&["--compat", dialect]);
        udr.put(AMF, &amf(NF_A)).expect_success();
        udr.patch(AMF, op("replace", "/pei", json!("imei-123456789012345")))
            .expect(204);
        assert_eq!(udr.read(AMF)["pei"], "imei-123456789012345");
    }
}

#[test]
fn a_missing_document_is_404_unless_it_starts_empty() {
    let udr = Udr::start();
    let patch = || op("add", "/allowedAfIds", json!(["af"]));
    udr.patch(AMF, patch())
        .expect_problem(404, "DATA_NOT_FOUND");
    udr.merge("/policy-data/ues/UE/am-data", json!({}))
        .expect_problem(404, "DATA_NOT_FOUND");
    for resource in ["pp-data", "identity-data"] {
        udr.patch(&format!("~/{OTHER_UE}/{resource}"), patch())
            .expect_problem(404, "USER_NOT_FOUND");
        udr.patch(&format!("~/UE/{resource}"), patch()).expect(204);
        assert_eq!(
            udr.read(&format!("~/UE/{resource}"))["allowedAfIds"],
            json!(["af"])
        );
    }
}

#[test]
fn a_document_cannot_be_grown_past_the_limit_for_a_body() {
    let udr = Udr::start_with(&["--max-body-bytes", "4KiB"]);
    let padding = json!("x".repeat(3000));
    udr.patch("~/UE/pp-data", op("add", "/a", padding.clone()))
        .expect(204);
    udr.patch("~/UE/pp-data", op("add", "/b", padding.clone()))
        .expect(413);
    udr.provision("/policy-data/ues/UE/sm-data", sm_policy());
    udr.put(
        "/policy-data/ues/UE/sm-data/a",
        &json!({"limitId": padding}),
    )
    .expect(201);
    udr.put(
        "/policy-data/ues/UE/sm-data/b",
        &json!({"limitId": padding}),
    )
    .expect(413);
}

#[test]
fn two_resources_take_a_merge_patch_under_either_media_type() {
    let udr = Udr::start();
    for (path, old, patch) in [
        (
            "/application-data/ecs-address-roaming/a",
            ecs_address(),
            json!({"ecsServerAddr": {"ecsProviderId": "other"}}),
        ),
        (
            "/application-data/non3gpp-device-Id/a",
            non3gpp_device(UE, "internet"),
            json!({"non3gppDevInfos": non3gpp_device(UE, "ims")["non3gppDevInfos"]}),
        ),
    ] {
        for media_type in ["application/json", "application/merge-patch+json"] {
            udr.put(path, &old).expect_success();
            udr.request("PATCH", path)
                .body(media_type, patch.to_string())
                .send()
                .expect_success();
            assert_eq!(udr.read(path), with(old.clone(), patch.clone()));
        }
    }
}

#[test]
fn aiot_profiles_take_one_operation_an_array_or_an_atomic_bulk_patch() {
    let udr = Udr::start();
    let profiles = "/aiot-data/aiot-device-profile-data";
    let [a, b] = ["AAAA", "BBBB"].map(|id| format!("{profiles}/{id}"));
    udr.provision(&a, aiot_profile("AAAA"));
    udr.provision(&b, aiot_profile("BBBB"));
    let mark =
        |path: &str, value| json!({"op": "add", "path": format!("{path}/marker"), "value": value});
    let markers = || [&a, &b].map(|path| udr.read(path)["marker"].clone());
    udr.patch(&a, mark("", 1)).expect(204);
    udr.patch(&b, json!([mark("", 2)])).expect(204);
    let bulk = format!("{profiles}?supported-features=0");
    udr.merge(&bulk, json!([mark("/AAAA", 3), mark("/CCCC", 3)]))
        .expect(404);
    assert_eq!(markers(), [1, 2]);
    udr.merge(&bulk, json!([mark("/AAAA", 4), mark("/BBBB", 5)]))
        .expect(204);
    assert_eq!(markers(), [4, 5]);
}

#[test]
fn the_defects_of_two_patch_types_are_mended() {
    let udr = Udr::start();
    let slice = "/policy-data/slice-control-data/1";
    let rates = json!({"remainMbrUl": "1 Mbps", "remainMbrDl": "2 Mbps"});
    udr.provision(slice, json!({}));
    udr.merge(slice, rates.clone()).expect_success();
    assert_eq!(udr.read(slice), rates);

    let parameters = "/application-data/serviceParamData";
    let rules = json!([{"relatPrecedence": 1}]);
    udr.put(&format!("{parameters}/a"), &json!({"supi": UE}))
        .expect(201);
    udr.merge(
        &format!("{parameters}/a"),
        json!({"paramForProSeU2URelUE": "p", "urspInfluence": rules}),
    )
    .expect_success();
    let uri = udr.server.sbi().origin() + &full(&format!("{parameters}/a"));
    assert_eq!(
        udr.read(parameters),
        json!([{"supi": UE, "paramForProSeU2URelUe": "p", "urspGuidance": rules, "resUri": uri}])
    );
}

#[test]
fn an_operation_that_fails_on_an_unknown_attribute_is_discarded() {
    let udr = Udr::start();
    let patch = json!([
        {"op": "replace", "path": "/laterRelease", "value": 1},
        {"op": "add", "path": "/purgeFlag", "value": true},
        {"op": "remove", "path": "/guami/laterRelease"},
        {"op": "move", "from": "/ratType", "path": "/laterRelease/x"},
        {"op": "add", "path": "/stored", "value": 1},
    ]);
    let patched = with(amf(NF_A), json!({"purgeFlag": true, "stored": 1}));
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.admin("PATCH", AMF)
        .json_patch(&patch)
        .send()
        .expect(422);
    udr.patch(AMF, patch.clone()).expect(204);
    assert_eq!(udr.read(AMF), patched);

    udr.put(AMF, &amf(NF_A)).expect(204);
    let reporting = format!("{AMF}?supported-features={}", features(&[7]));
    let result = udr.patch(&reporting, patch).expect(200).json();
    assert_eq!(
        each(&result["report"], "/path"),
        ["/guami/laterRelease", "/laterRelease", "/laterRelease/x"]
    );
    assert_eq!(udr.read(AMF), patched);
    udr.patch(&reporting, op("replace", "/stored", json!(2)))
        .expect(204);
    udr.patch(AMF, op("replace", "/pei", json!("imei-000000000000001")))
        .expect(422);
    udr.patch(AMF, op("test", "/stored", json!(3))).expect(422);
}

#[test]
fn a_merge_patch_adds_a_policy_counter_by_its_key_and_may_remove_a_maps_last_entry() {
    let udr = Udr::start();
    let am_data = "/policy-data/ues/UE/am-data";
    udr.provision(am_data, json!({}));
    udr.merge(
        am_data,
        json!({"spendLimInfo": {"one": {"currentStatus": "valid"}}}),
    )
    .expect_success();
    assert_eq!(
        udr.read(am_data)["spendLimInfo"],
        json!({"one": {"currentStatus": "valid", "policyCounterId": "one"}})
    );
    udr.merge(am_data, json!({"spendLimInfo": {"one": null}}))
        .expect_success();
    assert_eq!(udr.read(am_data), json!({}));
}

#[test]
fn a_merge_patch_finds_a_slice_and_a_dnn_whatever_the_case_of_their_keys() {
    let udr = Udr::start();
    let sm_data = "/policy-data/ues/UE/sm-data";
    let snssai = json!({"sst": 1, "sd": "00000a"});
    let stored = udr.provision(
        sm_data,
        json!({"smPolicySnssaiData": {"1-00000a": policy_slice(snssai.clone(), &["ims"])}}),
    );
    let references = |value: Value| {
        let dnns = json!({"IMS": {"dnn": "ims", "bdtRefIds": {"a": value}}});
        json!({"smPolicySnssaiData": {"1-00000A": {"snssai": snssai, "smPolicyDnnData": dnns}}})
    };
    udr.merge(sm_data, references(json!("x"))).expect_success();
    assert_eq!(
        udr.read(sm_data)["smPolicySnssaiData"]["1-00000a"]["smPolicyDnnData"]["ims"]["bdtRefIds"],
        json!({"a": "x"})
    );
    udr.merge(sm_data, references(Value::Null)).expect_success();
    assert_eq!(udr.read(sm_data), stored);
}

#[test]
fn a_bulk_patch_reports_what_it_discards_by_its_own_paths_and_indexes() {
    let udr = Udr::start();
    let profiles = "/aiot-data/aiot-device-profile-data";
    for id in ["AAAA", "BBBB"] {
        udr.provision(&format!("{profiles}/{id}"), aiot_profile(id));
    }
    let patch = json!([
        {"op": "add", "path": "/AAAA/stored", "value": 1},
        {"op": "remove", "path": "/BBBB/laterRelease"},
    ]);
    let reporting = format!("{profiles}?supported-features={}", features(&[7]));
    let reason = "the attribute is unknown (failed operation index= 1)";
    assert_eq!(
        udr.patch(&reporting, patch).expect(200).json(),
        json!({"report": [{"path": "/BBBB/laterRelease", "reason": reason}]})
    );
    assert_eq!(udr.read(&format!("{profiles}/AAAA"))["stored"], 1);
}
