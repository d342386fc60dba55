//! Reads each file when it is first needed, and mends it.

use std::sync::{LazyLock, OnceLock};

use serde_json::{Value, json};

use crate::openapi_dir;

/// Every `$ref` is made absolute under this. The validator asks this module for such files.
pub const BASE: &str = "file:///";

const SUBSCRIPTION_DATA: &str = "TS29505_Subscription_Data.yaml";
const RECORDS: &str = "TS29598_Nudsf_DataRepository.yaml";
const COMMON_DATA: &str = "TS29571_CommonData.yaml";

/// The files that define operations, with their API roots.
pub const SERVED: [(&str, &str); 8] = [
    (SUBSCRIPTION_DATA, "/nudr-dr/v2"),
    ("TS29519_Policy_Data.yaml", "/nudr-dr/v2"),
    ("TS29519_Application_Data.yaml", "/nudr-dr/v2"),
    ("TS29519_Exposure_Data.yaml", "/nudr-dr/v2"),
    ("TS29506_Aiot_Data.yaml", "/nudr-dr/v2"),
    ("TS29504_Nudr_GroupIDmap.yaml", "/nudr-group-id-map/v1"),
    (RECORDS, "/nudsf-dr/v1"),
    ("TS29598_Nudsf_Timer.yaml", "/nudsf-timer/v1"),
];

static FILES: LazyLock<Vec<(String, OnceLock<Value>)>> = LazyLock::new(|| {
    let entries = openapi_dir()
        .read_dir()
        .expect("this test needs 3GPP's OpenAPI files: see CONTRIBUTING.md");
    let mut names: Vec<String> = entries
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
        .filter(|name| name.ends_with(".yaml"))
        .collect();
    names.sort();
    names.sort_by_key(|name| {
        (
            SERVED.iter().all(|(served, _)| served != name),
            name != COMMON_DATA,
        )
    });
    names
        .into_iter()
        .map(|name| (name, OnceLock::new()))
        .collect()
});

/// The served files first, then the common data.
pub fn names() -> impl Iterator<Item = &'static str> {
    FILES.iter().map(|(name, _)| name.as_str())
}

pub fn get(name: &str) -> &'static Value {
    let found = FILES.iter().find(|(present, _)| present == name);
    found
        .unwrap_or_else(|| panic!("{name} is missing"))
        .1
        .get_or_init(|| {
            let text = std::fs::read_to_string(openapi_dir().join(name)).unwrap();
            // Some files hold tabs, and in RatType two lines are joined.
            let text = text
                .replace('\t', " ")
                .replace("HSPA_EVOLUTION  ", "HSPA_EVOLUTION\n  ");
            let mut document = serde_yaml_ng::from_str(&text).expect(name);
            mend_everywhere(&mut document, name);
            mend_answers(&mut document, name);
            document
        })
}

/// What `value` refers to, or itself.
pub fn follow(value: &Value) -> &Value {
    let Some(target) = value["$ref"].as_str() else {
        return value;
    };
    let (file, pointer) = target[BASE.len()..].split_once('#').expect(target);
    follow(get(file).pointer(pointer).expect(target))
}

fn mend_everywhere(value: &mut Value, file: &str) {
    if let Some(Value::String(target)) = value.get_mut("$ref") {
        *target = format!(
            "{BASE}{}{target}",
            if target.starts_with('#') { file } else { "" }
        );
    }
    // The MDT enumerations of strings list bare numbers and `true`.
    if value["type"] == "string"
        && let Some(Value::Array(constants)) = value.get_mut("enum")
    {
        constants
            .iter_mut()
            .filter(|c| !c.is_string())
            .for_each(|c| *c = c.to_string().into());
    }
    match value {
        Value::Object(members) => members.values_mut().for_each(|v| mend_everywhere(v, file)),
        Value::Array(items) => items.iter_mut().for_each(|v| mend_everywhere(v, file)),
        _ => {}
    }
}

/// Some answers name another type than the one that is stored there, or give only `items`.
fn mend_answers(document: &mut Value, file: &str) {
    let mut answer_with = |path: &str, method: &str, status: &str, name: &str| {
        let schema = json!({"$ref": format!("{BASE}{file}#/components/schemas/{name}")});
        let answer = document["paths"][path][method]["responses"]
            .get_mut(status)
            .expect(path);
        *answer = json!({"content": {"application/json": {"schema": schema}}});
    };
    if file == SUBSCRIPTION_DATA {
        let ue = |path: &str| format!("/subscription-data/{{ueId}}/context-data/{path}");
        let group = "/subscription-data/group-data/{ueGroupId}/ee-subscriptions/{subsId}";
        for (path, name) in [
            (group.into(), "EeSubscription"),
            (ue("ee-subscriptions/{subsId}"), "EeSubscription"),
            (ue("sdm-subscriptions/{subsId}"), "SdmSubscription"),
            (
                ue("ee-subscriptions/{subsId}/hss-subscriptions"),
                "HssSubscriptionInfo",
            ),
            (
                ue("sdm-subscriptions/{subsId}/hss-sdm-subscriptions"),
                "HssSubscriptionInfo",
            ),
        ] {
            answer_with(&path, "get", "200", name);
        }
        answer_with(
            &ue("amf-non-3gpp-access"),
            "put",
            "201",
            "AmfNon3GppAccessRegistration",
        );
    } else if file == RECORDS {
        answer_with(
            "/{realmId}/{storageId}/meta-schemas/{schemaId}",
            "get",
            "200",
            "MetaSchema",
        );
    }
}
