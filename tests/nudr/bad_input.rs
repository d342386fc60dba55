//! Refusals: their status, their cause and what they name.

use nudra_testkit::json;

use crate::documents::*;
use crate::udr::*;

#[test]
fn a_404_names_the_user_then_the_plmn_then_the_data() {
    let udr = Udr::start();
    for path in [
        AUTHENTICATION,
        AM_DATA,
        AMF,
        "~/UE",
        "~/UE/00101/provisioned-data",
        "~/UE/context-data/smf-registrations",
        "~/UE/identity-data",
        "/policy-data/ues/UE",
        "/policy-data/ues/UE/sm-data/m",
    ] {
        udr.expect_missing(&path.replace("UE", OTHER_UE), "USER_NOT_FOUND");
    }
    udr.provision(AM_DATA, json!({}));
    udr.expect_missing("~/UE/99970/provisioned-data/am-data", "PLMN_NOT_FOUND");
    udr.expect_missing("~/UE/99970/provisioned-data", "PLMN_NOT_FOUND");
    for path in [
        SM_DATA,
        AMF,
        "/policy-data/ues/UE/am-data",
        "/policy-data/bdt-data/a",
    ] {
        udr.expect_no_data(path);
    }
}

#[test]
fn consumers_write_only_exposure_data_for_an_unknown_user() {
    let udr = Udr::start();
    let refused = || {
        udr.put(&AMF.replace("UE", OTHER_UE), &amf(NF_A))
            .expect_problem(404, "USER_NOT_FOUND");
        udr.post(
            &format!("~/{OTHER_UE}/context-data/sdm-subscriptions"),
            &sdm_subscription(NF_A),
        )
        .expect_problem(404, "USER_NOT_FOUND");
        udr.put(
            &format!("/policy-data/ues/{OTHER_UE}/ue-policy-set"),
            &json!({}),
        )
        .expect_problem(404, "USER_NOT_FOUND");
    };
    refused();
    for ue in [OTHER_UE, GPSI] {
        let path = format!("/exposure-data/{ue}/access-and-mobility-data");
        udr.put(&path, &json!({"roamingStatus": true})).expect(201);
        assert_eq!(udr.read(&path), json!({"roamingStatus": true}));
    }
    refused();
    udr.provision(&format!("/policy-data/ues/{OTHER_UE}/am-data"), json!({}));
    udr.put(&AMF.replace("UE", OTHER_UE), &amf(NF_A))
        .expect(201);
}

#[test]
fn a_wrong_body_is_refused_with_its_cause_and_changes_nothing() {
    let udr = Udr::start();
    udr.put(AMF, &amf(NF_A)).expect(201);
    let too_deep = "[".repeat(5000);
    for malformed in [
        &b""[..],
        b"{",
        b"{} x",
        b"{\"a\":1,\"a\":2}",
        b"{\"a\":\"\xff\"}",
        too_deep.as_bytes(),
    ] {
        udr.request("PUT", AMF)
            .body("application/json", malformed)
            .send()
            .expect_problem(400, "INVALID_MSG_FORMAT");
    }
    udr.put(AMF, &json!([])).expect(400);
    for (wrong, cause, pointer) in [
        (
            json!({"guami": {"plmnId": plmn()}}),
            "MANDATORY_IE_MISSING",
            "/guami/amfId",
        ),
        (
            json!({"amfInstanceId": 5}),
            "MANDATORY_IE_INCORRECT",
            "/amfInstanceId",
        ),
        (
            json!({"purgeFlag": "yes"}),
            "OPTIONAL_IE_INCORRECT",
            "/purgeFlag",
        ),
    ] {
        udr.put(AMF, &with(amf(NF_B), wrong))
            .expect_problem(400, cause)
            .expect_invalid_param(pointer);
    }
    udr.request("PUT", AMF)
        .body("text/plain", amf(NF_B).to_string())
        .send()
        .expect_problem(415, "UNSUPPORTED_MEDIA_TYPE");
    udr.request("PUT", AMF)
        .bytes(amf(NF_B).to_string())
        .send()
        .expect(415);
    assert_eq!(udr.read(AMF), amf(NF_A));
}

#[test]
fn a_wrong_query_is_refused_with_its_cause_and_parameter() {
    let udr = Udr::start();
    for (path, cause, parameter) in [
        (
            "~/shared-data",
            "MANDATORY_QUERY_PARAM_MISSING",
            "shared-data-ids",
        ),
        (SUBSCRIPTIONS, "MANDATORY_QUERY_PARAM_MISSING", "ue-id"),
        (
            "~/shared-data?shared-data-ids=x",
            "MANDATORY_QUERY_PARAM_INCORRECT",
            "shared-data-ids",
        ),
        (
            &format!("{SM_DATA}?single-nssai={{"),
            "OPTIONAL_QUERY_PARAM_INCORRECT",
            "single-nssai",
        ),
        (
            &format!(r#"{SM_DATA}?single-nssai={{"sst":256}}"#),
            "OPTIONAL_QUERY_PARAM_INCORRECT",
            "single-nssai",
        ),
    ] {
        udr.get(path)
            .expect_problem(400, cause)
            .expect_invalid_param(&format!("query {parameter}"));
    }
}

#[test]
fn a_wrong_path_or_method_is_refused_with_its_cause() {
    let udr = Udr::start();
    udr.get("/nudr-dr/v9/subscription-data/shared-data")
        .expect_problem(400, "INVALID_API");
    for unknown in ["~/UE/no-such-data", "/nudr-dr/v2/data-restoration-events"] {
        udr.expect_missing(unknown, "RESOURCE_URI_STRUCTURE_NOT_FOUND");
    }
    for wrong in [
        "~/UE/1/provisioned-data/am-data",
        "~/UE/context-data/smf-registrations/256",
        "~/%ff/pp-data",
    ] {
        assert_eq!(
            udr.get(wrong).expect(400).media_type(),
            Some("application/problem+json")
        );
    }
    assert_eq!(
        udr.delete(AMF).expect(405).header("allow"),
        Some("GET, PUT, PATCH")
    );
}
