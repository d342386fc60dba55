//! One subscriber's documents.

use nudra_testkit::{Server, ServerBuilder, Value, json};

pub const SUPI: &str = "imsi-001010000000001";
pub const K: &str = "000102030405060708090a0b0c0d0e0f";
pub const OPC: &str = "101112131415161718191a1b1c1d1e1f";
pub const SUBSCRIPTIONS: &str = "/nudr-dr/v2/subscription-data/subs-to-notify";
pub const UE: &str = "/nudr-dr/v2/subscription-data/imsi-001010000000001";
pub const POLICY: &str = "/nudr-dr/v2/policy-data/ues/imsi-001010000000001";
pub const AUTHENTICATION: &str = "/nudr-dr/v2/subscription-data/imsi-001010000000001/authentication-data/authentication-subscription";
pub const STATUS: &str =
    "/nudr-dr/v2/subscription-data/imsi-001010000000001/authentication-data/authentication-status";
pub const AMF: &str =
    "/nudr-dr/v2/subscription-data/imsi-001010000000001/context-data/amf-3gpp-access";
pub const SMF: &str =
    "/nudr-dr/v2/subscription-data/imsi-001010000000001/context-data/smf-registrations/5";
pub const PROVISIONED: &str =
    "/nudr-dr/v2/subscription-data/imsi-001010000000001/00101/provisioned-data";

/// Starts a server that holds the subscriber.
pub fn provisioned(builder: ServerBuilder) -> Server {
    let server = builder.start();
    let keys = json!({
        "authenticationMethod": "5G_AKA",
        "encPermanentKey": K,
        "encOpcKey": OPC,
        "authenticationManagementField": "8000",
        "sequenceNumber": {"sqn": "000000000040", "sqnScheme": "NON_TIME_BASED"},
    });
    let selection = json!({"subscribedSnssaiInfos": {"1": {"dnnInfos": [{"dnn": "Internet"}]}}});
    let policy = json!({"smPolicySnssaiData": {"01": {
        "snssai": {"sst": 1},
        "smPolicyDnnData": {"Internet": {"dnn": "Internet"}},
    }}});
    for (path, document) in [
        (AUTHENTICATION.into(), keys),
        (format!("{PROVISIONED}/am-data"), am_data()),
        (
            format!("{PROVISIONED}/smf-selection-subscription-data"),
            selection,
        ),
        (format!("{PROVISIONED}/sm-data"), sm_data()),
        (format!("{POLICY}/sm-data"), policy),
    ] {
        server.admin().put(path, &document).expect_success();
    }
    server
}

#[track_caller]
pub fn assert_shows_no_key(text: &str) {
    assert!(!text.contains(K) && !text.contains(OPC), "{text}");
}

pub fn sqn(server: &Server) -> Value {
    server.sbi().get(AUTHENTICATION).expect(200).json()["sequenceNumber"]["sqn"].take()
}

pub fn am_data() -> Value {
    json!({"gpsis": ["msisdn-15550001"], "nssai": {"defaultSingleNssais": [{"sst": 1}]}})
}

pub fn sm_data() -> Value {
    json!([{"singleNssai": {"sst": 1}, "dnnConfigurations": {"Internet": {
        "pduSessionTypes": {"defaultSessionType": "IPV4"},
        "sscModes": {"defaultSscMode": "SSC_MODE_1"},
    }}}])
}

pub fn auth_event() -> Value {
    json!({
        "nfInstanceId": crate::UDM_ID,
        "success": true,
        "timeStamp": "2026-01-02T03:04:05Z",
        "authType": "5G_AKA",
        "servingNetworkName": "5G:mnc001.mcc001.3gppnetwork.org",
    })
}

pub fn amf_registration() -> Value {
    json!({
        "amfInstanceId": "0c000000-0000-4000-8000-00000000000c",
        "deregCallbackUri": "http://amf.invalid/deregistered",
        "guami": {"plmnId": {"mcc": "001", "mnc": "01"}, "amfId": "cafe00"},
        "ratType": "NR",
    })
}

pub fn smf_registration() -> Value {
    json!({
        "smfInstanceId": "0d000000-0000-4000-8000-00000000000d",
        "pduSessionId": 5,
        "singleNssai": {"sst": 1},
        "dnn": "Internet",
        "plmnId": {"mcc": "001", "mnc": "01"},
    })
}

pub fn replace(path: &str, value: Value) -> Value {
    json!([{"op": "replace", "path": path, "value": value}])
}

/// The same resource in version 1 of the API.
pub fn v1(path: &str) -> String {
    path.replacen("/v2/", "/v1/", 1)
}
