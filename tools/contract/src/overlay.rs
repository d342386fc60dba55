//! Where nudra departs from the OpenAPI files. An edit whose target has gone is an error, so a
//! new release of the files cannot drop one unseen.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::files::{
    AIOT, APPLICATION, COMMON, Files, POLICY, RECORDS, SUBSCRIPTION, edit_references,
};

const JSON: &str = "application/json";

pub fn apply(files: &mut Files) -> Result<()> {
    mend_types(files)?;
    mend_operations(files)?;
    name_text_forms(files)?;
    admit_older_releases(files)?;
    admit_peers(files)
}

fn mend_types(files: &mut Files) -> Result<()> {
    // Two of its lines are joined, which loses a value and the open alternative.
    *schema(files, COMMON, "RatType")? = json!({"type": "string"});
    // As written, it forbids changing both rates at once.
    admit_several(schema(files, POLICY, "SlicePolicyDataPatch")?)?;
    // The patch type misspells this member of the document.
    let patch = schema(files, APPLICATION, "ServiceParameterDataPatch/properties")?;
    patch["paramForProSeU2URelUe"] = patch["paramForProSeU2URelUE"].clone();
    // One data set is a reasonable thing to ask for.
    *schema(files, SUBSCRIPTION, "ContextDatasetNames/minItems")? = 1.into();
    Ok(())
}

fn mend_operations(files: &mut Files) -> Result<()> {
    // These answers give `items` without a type, and mean the item.
    for path in [
        "/subscription-data/{ueId}/context-data/ee-subscriptions/{subsId}",
        "/subscription-data/{ueId}/context-data/sdm-subscriptions/{subsId}",
        "/subscription-data/group-data/{ueGroupId}/ee-subscriptions/{subsId}",
    ] {
        let content = &mut operation(files, SUBSCRIPTION, path, "get")?["responses"]["200"];
        let answer = &mut content["content"][JSON]["schema"];
        *answer = answer.get("items").context(path)?.clone();
    }
    parameter(
        files,
        POLICY,
        "/policy-data/ues/{ueId}",
        "data-subset-names",
    )?["schema"]["minItems"] = 1.into();

    // Their bodies are merge patches, under the wrong media type.
    let device = "/application-data/non3gpp-device-Id/{non3gppDevId}";
    for path in [
        "/application-data/ecs-address-roaming/{ecsAddrInfoId}",
        device,
    ] {
        let content = &mut operation(files, APPLICATION, path, "patch")?["requestBody"]["content"];
        let body = content.get(JSON).context(path)?.clone();
        *content = json!({"application/merge-patch+json": body, JSON: body});
    }
    // The filters of the collection were put on its item.
    let mut filters = operation(files, APPLICATION, device, "get")?["parameters"].clone();
    filters
        .as_array_mut()
        .context(device)?
        .retain(|parameter| parameter["in"] == "query");
    operation(
        files,
        APPLICATION,
        "/application-data/non3gpp-device-Id",
        "get",
    )?["parameters"] = filters;

    // One takes a lone PatchItem, the other a list of them labelled as a merge patch.
    let item = reference(COMMON, "PatchItem");
    let body = json!({"schema": {"anyOf": [{"type": "array", "items": item}, item]}});
    for path in ["", "/{aiotDevPermId}"] {
        let path = format!("/aiot-data/aiot-device-profile-data{path}");
        operation(files, AIOT, &path, "patch")?["requestBody"]["content"] =
            json!({"application/json-patch+json": body, "application/merge-patch+json": body});
    }

    // TS 29.598 Annex B.2 sends a map of named expressions, some with a null filter.
    let filter = schema(files, RECORDS, "CountExpression/properties/filter")?;
    *filter = json!({"nullable": true, "allOf": [filter]});
    let one = reference(RECORDS, "CountExpression");
    let map = json!({"type": "object", "additionalProperties": one, "minProperties": 1});
    parameter(
        files,
        RECORDS,
        "/{realmId}/{storageId}/records",
        "tag-count-filter",
    )?["schema"] = json!({"anyOf": [one, map]});
    // By the file's own encoding, the members of a lone expression are parameters of their own.
    let search = operation(files, RECORDS, "/{realmId}/{storageId}/records", "get")?;
    let parameters = search["parameters"]
        .as_array_mut()
        .context("no parameters")?;
    for name in ["tag", "countType"] {
        parameters.push(json!({"name": name, "in": "query", "schema": {"type": "string"}}));
    }
    Ok(())
}

/// Objects stand in paths and comma lists, where JSON is unwieldy. A text form lists the members
/// that hyphens separate, as in the map keys of TS 29.571.
fn name_text_forms(files: &mut Files) -> Result<()> {
    for (file, name, form) in [
        (COMMON, "Snssai", "sst-sd"),
        (COMMON, "PlmnId", "mcc-mnc"),
        (SUBSCRIPTION, "NfIdentifier", "nfType-nfInstanceId"),
        (POLICY, "MbsSessPolDataId", "afAppId"),
    ] {
        schema(files, file, name)?["textForm"] = form.into();
    }
    // Without `content`, OpenAPI makes each member of an object a parameter of its own.
    let subscription = "/{realmId}/{storageId}/subs-to-notify/{subscriptionId}";
    let delete = operation(files, RECORDS, subscription, "delete")?;
    parameter_of(delete, "client-id")?["exploded"] = true.into();
    Ok(())
}

/// Requests that were right in Release 16 or 17.
fn admit_older_releases(files: &mut Files) -> Result<()> {
    for (file, name) in [
        (COMMON, "Fqdn"),
        (POLICY, "Upsi"),
        (APPLICATION, "IptvConfigData/properties/interGroupId"),
    ] {
        *schema(files, file, name)? = json!({"type": "string"});
    }
    let patch = schema(files, APPLICATION, "TrafficInfluDataPatch/properties")?;
    for (member, name) in [
        ("dnn", "Dnn"),
        ("snssai", "Snssai"),
        ("supi", "Supi"),
        ("internalGroupId", "GroupId"),
    ] {
        patch[member] = reference(COMMON, name);
    }
    let network = schema(files, "TS29503_Nudm_UEAU", "ServingNetworkName")?;
    also_admit(network, json!({"type": "string", "enum": ["5G:NSWO"]}));

    let list = "ServiceSpecificAuthorizationInfo/properties/serviceSpecificAuthorizationList";
    let list = schema(files, SUBSCRIPTION, list)?;
    let array = json!({"type": "array", "items": list["additionalProperties"]});
    also_admit(list, array);

    let areas = schema(files, COMMON, "GeraLocation/oneOf")?;
    let only_routing_area = json!({"required": ["rai"], "not": {"anyOf": areas}});
    areas
        .as_array_mut()
        .context("GeraLocation")?
        .push(only_routing_area);

    parameter(
        files,
        APPLICATION,
        "/application-data/eas-deploy-data",
        "snssai",
    )?["exploded"] = true.into();
    Ok(())
}

/// What Open5GS and free5GC send and store.
fn admit_peers(files: &mut Files) -> Result<()> {
    let group = reference(COMMON, "GroupId");
    let widened = reference(APPLICATION, "GroupIdOrAnyUe");
    edit_references(files.get_mut(APPLICATION, "")?, &|target| {
        if group["$ref"] == *target {
            *target = widened["$ref"].as_str().unwrap_or_default().into();
        }
    });
    files.get_mut(APPLICATION, "/components/schemas")?["GroupIdOrAnyUe"] =
        json!({"anyOf": [group, {"type": "string", "enum": ["AnyUE"]}]});

    // Open5GS puts a dual-stack UE's two static addresses into one item.
    admit_several(schema(files, "TS29503_Nudm_SDM", "IpAddress")?)?;

    // It also lists the default SSC mode among the further ones.
    let modes = "SscModes/properties/allowedSscModes/maxItems";
    *schema(files, "TS29503_Nudm_SDM", modes)? = 3.into();

    // free5GC up to 1.3.2 sends the PLMN in this parameter.
    let am_data = "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/am-data";
    parameter(files, SUBSCRIPTION, am_data, "supported-features")?["lenient"] = true.into();
    Ok(())
}

fn reference(file: &str, name: &str) -> Value {
    json!({"$ref": format!("{file}#/components/schemas/{name}")})
}

fn schema<'a>(files: &'a mut Files, file: &str, name: &str) -> Result<&'a mut Value> {
    files.get_mut(file, &format!("/components/schemas/{name}"))
}

fn operation<'a>(
    files: &'a mut Files,
    file: &str,
    path: &str,
    method: &str,
) -> Result<&'a mut Value> {
    files.get_mut(
        file,
        &format!("/paths/{}/{method}", path.replace('/', "~1")),
    )
}

/// A parameter of the GET on `path`.
fn parameter<'a>(
    files: &'a mut Files,
    file: &str,
    path: &str,
    name: &str,
) -> Result<&'a mut Value> {
    parameter_of(operation(files, file, path, "get")?, name)
}

fn parameter_of<'a>(operation: &'a mut Value, name: &str) -> Result<&'a mut Value> {
    let mut parameters = operation["parameters"].as_array_mut().into_iter().flatten();
    parameters
        .find(|parameter| parameter["name"] == name)
        .context(format!("no parameter {name}"))
}

fn also_admit(schema: &mut Value, alternative: Value) {
    *schema = json!({"anyOf": [schema, alternative]});
}

/// Turns `oneOf` into `anyOf`.
fn admit_several(schema: &mut Value) -> Result<()> {
    let branches = schema
        .as_object_mut()
        .and_then(|keywords| keywords.shift_remove("oneOf"));
    schema["anyOf"] = branches.context("a oneOf has gone")?;
    Ok(())
}
