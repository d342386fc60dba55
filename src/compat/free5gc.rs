//! What the UDM and the PCF of free5GC expect of their UDR.

use std::borrow::Cow;

use serde_json::Value;

use super::{Dialect, after_write, map_body};
use crate::contract::Method;
use crate::data::Reader;
use crate::json::{Array, Json, normalize, quote};
use crate::nudr::model::Kind;
use crate::nudr::{self};
use crate::sbi::{Call, Problem, Work, uri};

/// Drops what the UDM sends for "none": a slice of zeros, and features that are no mask.
pub(super) fn mend_query(query: &str) -> Cow<'_, str> {
    let means_none = |pair: &str| match pair.split_once('=') {
        Some(("supported-features", mask)) => !mask.bytes().all(|digit| digit.is_ascii_hexdigit()),
        Some(("single-nssai", slice)) => normalize(uri::decode_segment(slice).as_bytes(), 2)
            .is_ok_and(|slice| {
                let slice = Json::new(&slice);
                slice.get("sst").is_none_or(|sst| sst.as_u64() == Some(0))
                    && slice.str_at("sd").is_none_or(|sd| sd.is_empty())
            }),
        _ => false,
    };
    if !query.split('&').any(means_none) {
        return query.into();
    }
    query
        .split('&')
        .filter(|pair| !means_none(pair))
        .collect::<Vec<_>>()
        .join("&")
        .into()
}

/// The NFs read only `nfServices`, and take an `fqdn`, or else `apiPrefix`, for the whole URL.
pub(super) fn mend_profile(profile: &mut Value, api_root: &str) {
    let Some(profile) = profile.as_object_mut() else {
        return;
    };
    profile.remove("nfServiceList");
    profile.remove("fqdn");
    let services = profile.get_mut("nfServices").and_then(Value::as_array_mut);
    for service in services
        .into_iter()
        .flatten()
        .filter_map(Value::as_object_mut)
    {
        service.remove("fqdn");
        service.insert("apiPrefix".into(), api_root.into());
    }
}

pub(super) fn serve<'s>(
    dialect: Dialect,
    call: Call<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let serve = |call: &Call<'_>| nudr::serve(call, reader);
    match (nudr::kind_of(call.route.resource), call.method) {
        (Some(Kind::SmData), Method::Get) if dialect == Dialect::Free5gc => {
            Ok(map_body(serve(&call)?, |slices| {
                Json::new(slices)
                    .is_array()
                    .then(|| format!(r#"{{"individualSmSubsData":{slices}}}"#))
            }))
        }
        (Some(Kind::AuthenticationSubscription), Method::Patch) => {
            let mended = mend_sequence_number(&call);
            let body = mended.as_ref().map_or(call.body, String::as_bytes);
            serve(&call.with_body(body))
        }
        // Every version of the UDM takes 204 here, and 1.2 nothing else.
        (Some(Kind::Amf3gppAccess | Kind::AmfNon3gppAccess), Method::Put) => {
            Ok(after_write(serve(&call)?, |_, outcome| {
                Ok(outcome?.without_body(204))
            }))
        }
        // Every version takes 201 here, and 1.2 nothing else.
        (Some(Kind::SmfRegistration), Method::Put) => {
            let work = serve(&call)?;
            let registration = call.body.to_vec();
            let (path, _) =
                uri::split_query(str::from_utf8(call.request.target).unwrap_or_default());
            let location = format!("{}{path}", call.request.api_root());
            Ok(after_write(work, move |_, outcome| {
                let mut answer = outcome?;
                if answer.status == 204 {
                    answer = answer.with_header("location", &location);
                    (answer.status, answer.content_type) = (201, crate::sbi::JSON.into());
                    answer.body = registration.clone().into();
                }
                Ok(answer)
            }))
        }
        _ => serve(&call),
    }
}

/// UDM 1.2 replaces `/sequenceNumber` with the SQN itself.
fn mend_sequence_number(call: &Call<'_>) -> Option<String> {
    let patch = normalize(call.body, call.node.settings.limits.max_json_depth).ok()?;
    let is_bare_sqn = |operation: Json<'_>| {
        operation
            .str_at("path")
            .is_some_and(|path| path == "/sequenceNumber")
            && operation.str_at("value").is_some()
    };
    Json::new(&patch)
        .items()
        .find(|operation| is_bare_sqn(*operation))?;
    let operations = Json::new(&patch)
        .items()
        .map(|operation| match is_bare_sqn(operation) {
            true => operation.with("path", &quote("/sequenceNumber/sqn")),
            false => operation.text().into(),
        });
    Some(operations.collect::<Array>().finish())
}
