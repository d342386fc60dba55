//! Documents as free5GC writes and reads them. Each function returns `None` to change nothing.
//!
//! Go leaves out a member that has its zero value, also one that 3GPP requires. The functions
//! named `complete_…` put those back.

use ahash::AHashSet;

use crate::base::json::{Array, Json, Object, quote};

/// The path of the routes in influence data, where `*` is each item.
const ROUTES: [&str; 2] = ["trafficRoutes", "*"];

type Edit<'e> = &'e dyn Fn(Json<'_>) -> Option<String>;

/// Applies `edit` to what lies at `path`.
fn edit_at(value: Json<'_>, path: &[&str], edit: Edit<'_>) -> Option<String> {
    match path {
        [] => edit(value),
        ["*", rest @ ..] => {
            let items: Vec<_> = value
                .items()
                .map(|item| (item, edit_at(item, rest, edit)))
                .collect();
            items.iter().find(|(_, edited)| edited.is_some())?;
            let texts = items
                .iter()
                .map(|(item, edited)| edited.as_deref().unwrap_or(item.text()));
            Some(texts.collect::<Array>().finish())
        }
        [name, rest @ ..] => {
            let member = value.get(name)?;
            Some(value.replacing(member, &edit_at(member, rest, edit)?))
        }
    }
}

/// Applies each edit at its path, one after the other.
fn edit_all(value: Json<'_>, edits: &[(&[&str], Edit<'_>)]) -> Option<String> {
    edits
        .iter()
        .fold(None, |edited: Option<String>, (path, edit)| {
            edit_at(edited.as_deref().map_or(value, Json::new), path, edit).or(edited)
        })
}

/// Gives an object the member, if it lacks it or has only null or `[]` there.
fn fill(object: Json<'_>, name: &str, raw: &str) -> Option<String> {
    let is_unset = object
        .get(name)
        .is_none_or(|value| matches!(value.text(), "null" | "[]"));
    (object.is_object() && is_unset).then(|| object.with(name, raw))
}

pub fn complete_sdm_subscription(subscription: Json<'_>) -> Option<String> {
    edit_all(
        subscription,
        &[
            (&[], &|body| fill(body, "callbackReference", r#""""#)),
            (&[], &|body| fill(body, "monitoredResourceUris", r#"[""]"#)),
        ],
    )
}

pub fn complete_non_3gpp_registration(registration: Json<'_>) -> Option<String> {
    fill(registration, "imsVoPs", r#""""#)
}

pub fn complete_auth_event(event: Json<'_>) -> Option<String> {
    fill(event, "success", "false")
}

/// A route with only a DNAI gets a null `routeProfId`, which 3GPP's schema takes for a choice.
pub fn complete_influence(data: Json<'_>) -> Option<String> {
    let choose_nothing = |route: Json<'_>| match route.get("routeInfo") {
        Some(_) => None,
        None => fill(route, "routeProfId", "null"),
    };
    edit_all(
        data,
        &[
            (&ROUTES, &choose_nothing),
            (&["trafficRoutes", "*", "routeInfo"], &|route| {
                fill(route, "portNumber", "0")
            }),
            (&["trafficFilters", "*"], &|flow| fill(flow, "flowId", "0")),
        ],
    )
}

/// Influence data, or a list of it, without the null `routeProfId` that nudra has put in.
pub fn routes_as_written(data: Json<'_>) -> Option<String> {
    if data.is_array() {
        return edit_at(data, &["*"], &routes_as_written);
    }
    edit_at(data, &ROUTES, &|route| {
        route
            .get("routeProfId")?
            .is_null()
            .then(|| route.without("routeProfId"))
    })
}

/// In a JSON Patch, UDM 1.2 replaces `/sequenceNumber` with the SQN itself.
pub fn with_sqn_in_its_place(patch: Json<'_>) -> Option<String> {
    edit_at(patch, &["*"], &|operation| {
        let is_bare_sqn =
            operation.str_at("path")? == "/sequenceNumber" && operation.str_at("value").is_some();
        is_bare_sqn.then(|| operation.with("path", &quote("/sequenceNumber/sqn")))
    })
}

/// UDM 1.2 reads an authentication subscription only in the shape of early Release 15.
pub fn keys_for_udm_1_2(subscription: Json<'_>) -> Option<String> {
    const EMPTY: &str = r#""""#;
    let text_at = |pointer| subscription.pointer(pointer).map_or(EMPTY, Json::text);
    let in_the_clear = |name, value| {
        let mut key = Object::new();
        key.raw("encryptionAlgorithm", "0")
            .raw("encryptionKey", "0")
            .raw(name, value);
        key.finish()
    };
    let mut milenage = Object::new();
    milenage.raw("op", &in_the_clear("opValue", EMPTY));
    let mut keys = Object::new();
    keys.raw("authenticationMethod", text_at("/authenticationMethod"))
        .raw(
            "authenticationManagementField",
            text_at("/authenticationManagementField"),
        )
        .raw("sequenceNumber", text_at("/sequenceNumber/sqn"))
        .raw(
            "permanentKey",
            &in_the_clear("permanentKeyValue", text_at("/encPermanentKey")),
        )
        .raw("opc", &in_the_clear("opcValue", text_at("/encOpcKey")))
        .raw("milenage", &milenage.finish());
    Some(keys.finish())
}

/// AMF 1.2 crashes on am-data without a GPSI. This is what the console stores for none.
pub fn with_some_gpsi(am_data: Json<'_>) -> Option<String> {
    fill(am_data, "gpsis", r#"["msisdn-"]"#)
}

/// UDM 1.3 to 1.4.5 reads sm-data only as TS 29.503's ExtendedSmSubsData.
pub fn as_extended_sm_data(slices: Json<'_>) -> Option<String> {
    slices
        .is_array()
        .then(|| format!(r#"{{"individualSmSubsData":{}}}"#, slices.text()))
}

/// A `single-nssai` without an SD selects every slice of its SST, and the SMF takes the first.
pub fn slice_without_sd_first(slices: Json<'_>) -> Option<String> {
    let has_sd = |slice: &Json<'_>| {
        let sd = slice.pointer("/singleNssai/sd").and_then(Json::as_str);
        sd.is_some_and(|sd| !sd.eq_ignore_ascii_case("ffffff"))
    };
    let mut sorted: Vec<_> = slices.items().collect();
    sorted.sort_by_key(has_sd);
    (sorted.len() > 1).then(|| {
        sorted
            .iter()
            .map(|slice| slice.text())
            .collect::<Array>()
            .finish()
    })
}

pub fn rekey_data_sets(data_sets: Json<'_>) -> Option<String> {
    edit_at(data_sets, &["smfSelData"], &rekey_smf_selection)
}

/// The keys of TS 29.571, such as `1` and `1-010203`, become those that the AMF looks up.
pub fn rekey_smf_selection(data: Json<'_>) -> Option<String> {
    rekey_slices(data, "subscribedSnssaiInfos", |key, _| {
        let (sst, sd) = key.split_once('-').unwrap_or((key, ""));
        Some(slice_key(sst.parse().ok().filter(|_| sst.len() <= 3)?, sd))
    })
}

pub fn rekey_sm_policy(data: Json<'_>) -> Option<String> {
    rekey_slices(data, "smPolicySnssaiData", |_, slice| {
        let snssai = slice.get("snssai")?;
        let sst = snssai.get("sst")?.as_u64()?.try_into().ok()?;
        Some(slice_key(sst, &snssai.str_at("sd").unwrap_or_default()))
    })
}

/// free5GC's key of a slice: the SST as two hex digits, and then the SD.
fn slice_key(sst: u8, sd: &str) -> String {
    format!("{sst:02x}{sd}")
}

/// An entry keeps its key if `new_key` has none for it, or one that another entry has.
fn rekey_slices(
    data: Json<'_>,
    map: &str,
    new_key: impl Fn(&str, Json<'_>) -> Option<String>,
) -> Option<String> {
    edit_at(data, &[map], &|slices| {
        let mut taken: AHashSet<_> = slices.members().map(|(key, _)| key.into_owned()).collect();
        let mut rekeyed = Object::new();
        for (key, slice) in slices.members() {
            let new = new_key(&key, slice).filter(|new| taken.insert(new.clone()));
            rekeyed.raw(new.as_deref().unwrap_or(&key), slice.text());
        }
        Some(rekeyed.finish())
    })
}
