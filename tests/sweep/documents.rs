//! What a schema cannot say: the ids that tie Nudr's documents together, and which members the
//! UDR sets itself.

use nudra_testkit::openapi::{Operation, Schema};
use nudra_testkit::{Value, json};

use crate::session::Session;

pub const SUPI: &str = "imsi-001010000000001";
pub const GPSI: &str = "msisdn-15550001";
pub const EXTERNAL_GROUP: &str = "extgroupid-sweep@example.test";
pub const INTERNAL_GROUP: &str = "0000abcd-001-01-ab";
pub const DEVICE: &str = "c3dlZXAx";
pub const SHARED_DATA: &str = "00101-sweep";
pub const ID: &str = "sweep";

/// The UDR may change or add these: it negotiates features, grants expiry, allocates ids, reports
/// at once, and merges in other documents.
const SET_BY_THE_UDR: [&str; 13] = [
    "supportedFeatures",
    "suppFeat",
    "expiry",
    "subscriptionId",
    "subsId",
    "resUri",
    "report",
    "immReports",
    "amInfluEntries",
    "internalGroupIdentifier",
    "supiList",
    "gpsiList",
    "umData",
];

/// Random values of these would name nothing, or shut the sweep's own queries out.
const LEFT_OUT: [&str; 11] = [
    "monResItems",
    "excludedResItems",
    "additionalDataRefs",
    "report",
    "immReports",
    "umData",
    "amInfluEntries",
    "allowedDnnList",
    "allowedSnssaiList",
    "subsId",
    "subscriptionId",
];

pub fn variable(name: &str) -> &'static str {
    match name {
        "ueId" => SUPI,
        "servingPlmnId" | "plmnId" => "00101",
        "servingNetworkName" => "5G:mnc001.mcc001.3gppnetwork.org",
        "pduSessionId" => "5",
        "ueGroupId" | "externalGroupId" => EXTERNAL_GROUP,
        "intGroupId" => INTERNAL_GROUP,
        "sharedDataId" => SHARED_DATA,
        "serviceType" => "AF_GUIDANCE_FOR_URSP",
        "snssai" => r#"{"sst":1,"sd":"00000a"}"#,
        "polSessionId" => r#"{"afAppId":"sweep"}"#,
        "aiotDevPermId" => DEVICE,
        "realmId" | "storageId" => "default",
        _ => ID,
    }
}

/// The value that a member must have to agree with the paths and queries of the sweep.
fn tied(template: &str, member: &str) -> Option<Value> {
    let monitored = match template.split('/').nth(3) {
        Some("policy-data") => format!("/nudr-dr/v2/policy-data/ues/{SUPI}/am-data"),
        Some("exposure-data") => {
            format!("/nudr-dr/v2/exposure-data/{SUPI}/access-and-mobility-data")
        }
        _ => format!("/nudr-dr/v2/subscription-data/{SUPI}/context-data/amf-3gpp-access"),
    };
    Some(match member {
        "ueId" | "supi" => SUPI.into(),
        "supiList" | "supis" => json!([SUPI]),
        "gpsis" | "gpsiList" | "members" | "multicastGroupMemb" => json!([GPSI]),
        "extGroupId" => EXTERNAL_GROUP.into(),
        "intGroupId" => INTERNAL_GROUP.into(),
        "internalGroupIdentifier" if template.contains("mbs") => "0000abcd-001-01-02".into(),
        "internalGroupIdentifier" => "0000abcd-001-01-01".into(),
        "pduSessionId" => 5.into(),
        // A purged registration has no location.
        "purgeFlag" => false.into(),
        "sharedDataId" | "aiotDevPermId" => variable(member).into(),
        "bdtRefId" if template.contains("/policy-data/") => ID.into(),
        "limitId" | "applicationId" | "pdtqRefId" | "nfGroupId" => ID.into(),
        "nfType" => "UDM".into(),
        "monitoredResourceUris" => json!([monitored]),
        _ => return None,
    })
}

/// A valid document for `operation` to store.
pub fn make(session: &mut Session, operation: &Operation, schema: &Schema) -> Value {
    let template = &operation.template;
    let guess = || {
        let mut document = session.example(operation, schema);
        let Some(members) = document.as_object_mut() else {
            // A reference to shared data in place of the data would be resolved on reading.
            return document.is_array().then_some(document);
        };
        members.retain(|name, _| !LEFT_OUT.contains(&name.as_str()));
        if members.contains_key("authorizationData") {
            members.shift_remove("allowedMtcProviders");
        }
        for name in schema.keywords()["properties"]
            .as_object()
            .into_iter()
            .flat_map(|p| p.keys())
        {
            // Queries and subscriptions find a document by these, so it must have them.
            let is_sought = match name.as_str() {
                "ueId" | "extGroupId" | "intGroupId" | "internalGroupIdentifier" | "gpsiList" => {
                    true
                }
                "supi" | "supis" => template.contains("influenceData"),
                _ => false,
            };
            if is_sought || members.contains_key(name) {
                members.extend(tied(template, name).map(|value| (name.clone(), value)));
            }
        }
        let is_direct = !members.contains_key("sharedSmSubsDataIds");
        (is_direct && schema.check(&document).is_ok()).then_some(document)
    };
    let found = std::iter::repeat_with(guess).take(200).flatten().next();
    found.unwrap_or_else(|| panic!("found no document for {template}"))
}

/// A change of one member that leaves the document valid: the patch, and its result.
pub fn change(
    session: &mut Session,
    creator: &Operation,
    patch: &Operation,
    schema: &Schema,
    document: &Value,
) -> (Value, Value) {
    let patch_schema = &patch.body.as_ref().expect("a PATCH has a body").1;
    let is_json_patch = patch_schema.name().is_none_or(|name| name == "PatchItem");
    let guess = || {
        let source = if is_json_patch { schema } else { patch_schema };
        let other = session.example_with(0.5, creator, source);
        let mut result = document.clone();
        if let Value::Array(items) = &mut result {
            items.push(other[0].clone());
            return Some((
                json!([{"op": "add", "path": "/-", "value": other[0]}]),
                result,
            ));
        }
        let is_free = |name: &str| {
            let is_keys = patch.template.ends_with("/authentication-subscription");
            (!is_keys || name == "sequenceNumber")
                && !SET_BY_THE_UDR
                    .iter()
                    .chain(&LEFT_OUT)
                    .any(|fixed| *fixed == name)
                && tied(&patch.template, name).is_none()
                && (is_json_patch || schema.at(&format!("/properties/{name}")).is_some())
        };
        let (name, value) = other.as_object()?.iter().rfind(|(name, _)| is_free(name))?;
        let body = if is_json_patch {
            result[name] = value.clone();
            json!([{"op": "add", "path": format!("/{name}"), "value": value}])
        } else {
            merge(&mut result[name], value);
            json!({name: value})
        };
        (result != *document && schema.check(&result).is_ok()).then_some((body, result))
    };
    let found = std::iter::repeat_with(guess).take(200).flatten().next();
    found.unwrap_or_else(|| panic!("found no patch for {}", patch.template))
}

/// RFC 7396, for a patch without nulls.
fn merge(target: &mut Value, patch: &Value) {
    match patch {
        Value::Object(members) if target.is_object() => {
            members
                .iter()
                .for_each(|(name, value)| merge(&mut target[name], value));
        }
        _ => *target = patch.clone(),
    }
}

/// Whether `read` is the document that was `written`.
pub fn is_same(read: &Value, written: &Value) -> bool {
    let clients_part = |document: &Value| {
        let mut document = document.clone();
        if let Some(members) = document.as_object_mut() {
            members.retain(|name, _| !SET_BY_THE_UDR.contains(&name.as_str()));
        }
        document
    };
    clients_part(read) == clients_part(written)
}

/// Whether `written` stands anywhere inside `view`.
pub fn holds(view: &Value, written: &Value) -> bool {
    let members = view
        .as_object()
        .into_iter()
        .flat_map(|members| members.values());
    let mut children = members.chain(view.as_array().into_iter().flatten());
    children.any(|child| is_same(child, written) || holds(child, written))
}
