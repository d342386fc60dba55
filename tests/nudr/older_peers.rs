//! What Release 16 and 17 allowed, and what the OpenAPI files forbid only by mistake.

use nudra_testkit::json;

use crate::documents::*;
use crate::udr::*;

#[test]
fn version_1_is_an_alias() {
    let udr = Udr::start();
    udr.put(&full(AMF).replace("/v2/", "/v1/"), &amf(NF_A))
        .expect(201);
    assert_eq!(udr.read(AMF), amf(NF_A));
}

#[test]
fn documents_of_older_releases_are_stored() {
    let udr = Udr::start();
    let backup = json!({"ratType": "FUTURE_RAT", "backupAmfInfo": [{"backupAmf": "amf"}]});
    let area = json!({"location": {"geraLocation": {"rai": {"plmnId": plmn(), "lac": "0001", "rac": "01"}}}});
    let authorized = json!([{"snssai": {"sst": 1}, "dnn": "ims", "mtcProviderInformation": "p", "authUpdateCallbackUri": UNCALLED}]);
    for (path, document) in [
        (AMF, with(amf(NF_A), backup)),
        (AMF, with(amf(NF_A), json!({"ratType": "HSPA_EVOLUTION"}))),
        (
            "~/UE/context-data/smf-registrations/5",
            with(smf(5), json!({"pgwFqdn": "pgw_1"})),
        ),
        (
            "~/UE/authentication-data/authentication-status/5G:NSWO",
            with(auth_event(), json!({"servingNetworkName": "5G:NSWO"})),
        ),
        (
            "~/UE/context-data/service-specific-authorizations/AF_GUIDANCE_FOR_URSP",
            json!({"serviceSpecificAuthorizationList": authorized}),
        ),
        (
            "/application-data/iptvConfigData/a",
            iptv(json!({"interGroupId": "any group"})),
        ),
        (
            "/policy-data/ues/UE/ue-policy-set",
            json!({"upsis": ["no base64!"]}),
        ),
        ("/exposure-data/UE/access-and-mobility-data", area),
    ] {
        udr.put(path, &document).expect_success();
        assert_eq!(udr.admin("GET", path).send().json(), document);
    }
}

#[test]
fn mdt_enumerations_are_strings() {
    let udr = Udr::start();
    let am_data = |interval| json!({"mdtConfiguration": {"jobType": "LOGGED_MDT_ONLY", "loggingInterval": interval}});
    udr.admin("PUT", AM_DATA)
        .json(&am_data(json!(128)))
        .send()
        .expect(400);
    udr.admin("PUT", AM_DATA)
        .json(&am_data(json!("128")))
        .send()
        .expect(201);
}

#[test]
fn an_influence_patch_may_change_its_target() {
    let udr = Udr::start();
    let collection = "/application-data/influenceData";
    udr.put(
        &format!("{collection}/a"),
        &influence("app", json!({"supi": UE, "dnn": "internet"})),
    )
    .expect(201);
    let target = json!({"supi": OTHER_UE, "dnn": "ims", "snssai": {"sst": 1}});
    udr.merge(&format!("{collection}/a"), target.clone())
        .expect_success();
    let uri = udr.server.sbi().origin() + &full(&format!("{collection}/a"));
    assert_eq!(
        udr.read(&format!("{collection}?dnns=ims")),
        json!([with(influence("app", target), json!({"resUri": uri}))])
    );
    udr.merge(
        &format!("{collection}/a"),
        json!({"internalGroupId": GROUP_A}),
    )
    .expect_success();
}

#[test]
fn fields_may_come_as_repeated_keys() {
    let udr = Udr::start();
    let path = "/exposure-data/UE/session-management-data/5";
    udr.put(
        path,
        &json!({"dnn": "ims", "dnai": "edge", "ipv4Addr": "192.0.2.1"}),
    )
    .expect(201);
    assert_eq!(
        names(&udr.read(&format!("{path}?fields=/dnn&fields=/dnai"))),
        ["dnai", "dnn"]
    );
}
