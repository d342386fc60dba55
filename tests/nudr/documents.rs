//! Small valid documents.

use nudra_testkit::{Value, json};

use crate::udr::{UE, with};

pub const NF_A: &str = "0a000000-0000-4000-8000-00000000000a";
pub const NF_B: &str = "0b000000-0000-4000-8000-00000000000b";
pub const GROUP_A: &str = "0000000a-001-01-0a";
pub const GROUP_B: &str = "0000000b-001-01-0b";
pub const TIME: &str = "2026-01-01T00:00:00Z";
pub const NETWORK: &str = "5G:mnc001.mcc001.3gppnetwork.org";
/// For the callbacks that the UDR stores and never calls.
pub const UNCALLED: &str = "http://nf.invalid/callback";

pub fn plmn() -> Value {
    json!({"mcc": "001", "mnc": "01"})
}

pub fn authentication() -> Value {
    json!({
        "authenticationMethod": "5G_AKA",
        "encPermanentKey": "000102030405060708090a0b0c0d0e0f",
        "sequenceNumber": {"sqnScheme": "NON_TIME_BASED", "sqn": "000000000020"},
    })
}

pub fn auth_event() -> Value {
    json!({"nfInstanceId": NF_A, "success": true, "timeStamp": TIME, "authType": "5G_AKA", "servingNetworkName": NETWORK})
}

pub fn confirmation() -> Value {
    json!({"provisioningTime": TIME, "ueUpdateStatus": "ACK_RECEIVED"})
}

/// It fits both access types.
pub fn amf(instance: &str) -> Value {
    json!({
        "amfInstanceId": instance, "deregCallbackUri": UNCALLED, "ratType": "NR",
        "imsVoPs": "HOMOGENEOUS_SUPPORT", "guami": {"plmnId": plmn(), "amfId": "cafe00"},
    })
}

pub fn smf(session: u8) -> Value {
    json!({"smfInstanceId": NF_A, "pduSessionId": session, "singleNssai": {"sst": 1}, "plmnId": plmn()})
}

pub fn sdm_subscription(instance: &str) -> Value {
    json!({"nfInstanceId": instance, "callbackReference": UNCALLED, "monitoredResourceUris": ["/nudm-sdm/v2/x/am-data"]})
}

pub fn ee_subscription(event: &str) -> Value {
    json!({"callbackReference": UNCALLED, "monitoringConfigurations": {"1": {"eventType": event}}})
}

pub fn amf_subscriptions(instance: &str) -> Value {
    json!([{"amfInstanceId": instance, "subscriptionId": UNCALLED}])
}

pub fn smf_subscriptions() -> Value {
    json!({"smfSubscriptionList": [{"smfInstanceId": NF_B, "subscriptionId": UNCALLED}]})
}

pub fn hss_subscriptions() -> Value {
    json!({"hssSubscriptionList": [{"hssInstanceId": NF_B, "subscriptionId": UNCALLED}]})
}

/// One item of subscription sm-data.
pub fn slice(snssai: Value, dnns: &[&str]) -> Value {
    let configuration = json!({"pduSessionTypes": {"defaultSessionType": "IPV4"}, "sscModes": {"defaultSscMode": "SSC_MODE_1"}});
    let configurations: Value = dnns
        .iter()
        .map(|dnn| (*dnn, configuration.clone()))
        .collect();
    json!({"singleNssai": snssai, "dnnConfigurations": configurations})
}

/// One entry of policy sm-data.
pub fn policy_slice(snssai: Value, dnns: &[&str]) -> Value {
    let data: Value = dnns.iter().map(|dnn| (*dnn, json!({"dnn": dnn}))).collect();
    json!({"snssai": snssai, "smPolicyDnnData": data})
}

pub fn sm_policy() -> Value {
    json!({"smPolicySnssaiData": {"1": policy_slice(json!({"sst": 1}), &["internet"])}})
}

pub fn trace() -> Value {
    json!({"traceRef": "00101-00000a", "traceDepth": "MINIMUM", "neTypeList": "1", "eventList": "1"})
}

pub fn authorization() -> Value {
    json!({"authorizationData": [{"supi": UE}]})
}

pub fn container(value: u32) -> Value {
    json!({"dataType": "string", "value": value.to_string()})
}

fn window() -> Value {
    json!({"startTime": TIME, "stopTime": TIME})
}

pub fn bdt(provider: &str) -> Value {
    json!({"aspId": provider, "transPolicy": {"ratingGroup": 1, "recTimeInt": window(), "transPolicyId": 1}})
}

pub fn pdtq(provider: &str) -> Value {
    json!({"aspId": provider, "qosReference": "q", "pdtqPolicy": {"pdtqPolicyId": 1, "recTimeInt": window()}})
}

pub fn pfd(application: &str) -> Value {
    json!({"applicationId": application, "pfds": [{"pfdId": "1", "domainNames": ["app.example"]}]})
}

/// Influence data whose `afAppId` is `name`.
pub fn influence(name: &str, target: Value) -> Value {
    with(json!({"afAppId": name}), target)
}

pub fn iptv(target: Value) -> Value {
    with(
        json!({"afAppId": "tv", "multiAccCtrls": {"1": {"accStatus": "FULLY_ALLOWED"}}}),
        target,
    )
}

pub fn af_qos(target: Value) -> Value {
    with(
        json!({"flowInfo": [{"flowId": 1}], "qosReference": "q"}),
        target,
    )
}

pub fn eas_deployment(scope: Value) -> Value {
    with(json!({"fqdnPatternList": [{"regex": "eas"}]}), scope)
}

pub fn dnai_mapping(dnai: &str) -> Value {
    json!({"dnaiEasInfos": [{"dnn": "internet", "dnais": [dnai], "fqdns": [{"regex": "eas"}]}]})
}

pub fn ecs_address() -> Value {
    json!({"ecsServerAddr": {"ecsProviderId": "provider"}})
}

pub fn non3gpp_device(supi: &str, dnn: &str) -> Value {
    json!({"supi": supi, "non3gppDevInfos": [{"non3gppDevId": "d", "qosReference": "q", "dnnSnssaiInfo": {"dnn": dnn}}]})
}

pub fn aiot_profile(id: &str) -> Value {
    json!({"aiotDevPermId": id, "lastKnownAiotfInfo": {"lastKnownAiotfInfoInd": false}})
}

/// The name, the member, the path and a document of each provisioned data set.
pub fn provisioned_data_sets() -> Vec<(&'static str, &'static str, String, Value)> {
    let per_plmn = [
        ("AM", "amData", "am-data", json!({"rfspIndex": 1})),
        (
            "SMF_SEL",
            "smfSelData",
            "smf-selection-subscription-data",
            json!({}),
        ),
        (
            "SM",
            "smData",
            "sm-data",
            json!([slice(json!({"sst": 1}), &["internet"])]),
        ),
        (
            "SMS_SUB",
            "smsSubsData",
            "sms-data",
            json!({"smsSubscribed": true}),
        ),
        (
            "SMS_MNG",
            "smsMngData",
            "sms-mng-data",
            json!({"mtSmsSubscribed": true}),
        ),
        ("TRACE", "traceData", "trace-data", trace()),
        (
            "LCS_BCA",
            "lcsBcaData",
            "lcs-bca-data",
            json!({"locationAssistanceType": "AAAA"}),
        ),
    ];
    let per_ue = [
        ("LCS_PRIVACY", "lcsPrivacyData", "lcs-privacy-data"),
        ("LCS_MO", "lcsMoData", "lcs-mo-data"),
        ("LCS_SUB", "lcsSubscriptionData", "lcs-subscription-data"),
        ("V2X", "v2xData", "v2x-data"),
        ("PROSE", "proseData", "prose-data"),
        ("ODB", "odbData", "operator-determined-barring-data"),
        ("EE_PROF", "eeProfileData", "ee-profile-data"),
        ("PP_PROF", "ppProfileData", "pp-profile-data"),
        ("NIDD_AUTH", "niddAuthData", "nidd-authorization-data"),
        ("USER_CONSENT", "ucData", "uc-data"),
        ("MBS", "mbsSubscriptionData", "5mbs-data"),
        ("PP_DATA", "ppData", "pp-data"),
        ("A2X", "a2xData", "a2x-data"),
        (
            "RANGINGSL_PRIVACY",
            "rangingSlPrivacyData",
            "rangingsl-privacy-data",
        ),
    ];
    let per_plmn = per_plmn.map(|(name, member, resource, document)| {
        (
            name,
            member,
            format!("~/UE/00101/provisioned-data/{resource}"),
            document,
        )
    });
    let per_ue = per_ue.map(|(name, member, resource)| {
        let required = match name {
            "LCS_MO" => json!({"allowedServiceClasses": ["BASIC_SELF_LOCATION"]}),
            "NIDD_AUTH" => authorization(),
            _ => json!({}),
        };
        // An attribute that the schema does not know tells them apart.
        (
            name,
            member,
            format!("~/UE/{resource}"),
            with(required, json!({"marker": name})),
        )
    });
    per_plmn.into_iter().chain(per_ue).collect()
}

/// The `dataInd`, the member in a notification, the path and a document of each collection
/// besides PFDs that an application data subscription can cover.
pub fn application_data_sets() -> [(&'static str, &'static str, &'static str, Value); 8] {
    let target = || json!({"supi": UE});
    [
        (
            "IPTV",
            "iptvConfigData",
            "/application-data/iptvConfigData/a",
            iptv(target()),
        ),
        (
            "BDT",
            "bdtPolicyData",
            "/application-data/bdtPolicyData/a",
            json!({"bdtRefId": "a", "supi": UE}),
        ),
        (
            "SVC_PARAM",
            "serParamData",
            "/application-data/serviceParamData/a",
            target(),
        ),
        (
            "AM",
            "amInfluData",
            "/application-data/am-influence-data/a",
            json!({"supi": UE, "thruReq": true}),
        ),
        (
            "DNAI_EAS",
            "dnaiEasData",
            "/application-data/dnai-eas-mappings/a",
            dnai_mapping("a"),
        ),
        (
            "REQ_QOS",
            "afReqQosData",
            "/application-data/af-qos-data-sets/a",
            af_qos(target()),
        ),
        (
            "ECS",
            "ecsAddrData",
            "/application-data/ecs-address-roaming/a",
            ecs_address(),
        ),
        (
            "N3GDEV",
            "n3gDevData",
            "/application-data/non3gpp-device-Id/a",
            non3gpp_device(UE, "internet"),
        ),
    ]
}

/// The path, a document, its member in a notification and the key there, of each policy resource.
pub fn policy_data_sets() -> [(&'static str, Value, &'static str, Value); 9] {
    let ue = || json!({"ueId": UE});
    let categories = || json!({"subscCats": ["gold"]});
    [
        (
            "/policy-data/ues/UE/am-data",
            categories(),
            "amPolicyData",
            ue(),
        ),
        (
            "/policy-data/ues/UE/sm-data",
            sm_policy(),
            "smPolicyData",
            ue(),
        ),
        (
            "/policy-data/ues/UE/ue-policy-set",
            categories(),
            "uePolicySet",
            ue(),
        ),
        (
            "/policy-data/plmns/00101/ue-policy-set",
            categories(),
            "plmnUePolicySet",
            json!({"plmnId": plmn()}),
        ),
        (
            "/policy-data/sponsor-connectivity-data/s",
            json!({"aspIds": ["a"]}),
            "SponsorConnectivityData",
            json!({"sponsorId": "s"}),
        ),
        (
            "/policy-data/bdt-data/b",
            bdt("a"),
            "bdtData",
            json!({"bdtRefId": "b"}),
        ),
        (
            "/policy-data/pdtq-data/p",
            pdtq("a"),
            "pdtqData",
            json!({"pdtqRefId": "p"}),
        ),
        (
            "/policy-data/slice-control-data/1-00000a",
            json!({"mbrUl": "1 Mbps"}),
            "slicePolicyData",
            json!({"snssai": {"sst": 1, "sd": "00000a"}}),
        ),
        (
            "/policy-data/group-control-data/0000000a-001-01-0a",
            json!({"maxGroupMbrUl": "1 Mbps"}),
            "groupPolicyData",
            json!({"intGroupId": GROUP_A}),
        ),
    ]
}
