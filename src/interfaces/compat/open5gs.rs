//! What the UDM and the PCF of Open5GS expect of their UDR.

use std::borrow::Cow;

use super::{Outcome, after_write, map_body, normalized_body};
use crate::base::contract::{Cause, Method};
use crate::base::data::{Commit, Reader};
use crate::base::json::{Array, Json, merge_patch, normalize, quote};
use crate::base::message::{Answer, Problem, uri};
use crate::base::node::{Call, Work};
use crate::functions::nudr::model::slice::NO_SD;
use crate::functions::nudr::model::{
    Address, DEFAULT_PLMN, Document, Kind, StoredDocument, resolve_ue,
};
use crate::functions::nudr::{self, Author};

/// One step of SEQ above a five-bit IND (TS 33.102 annex C).
const SQN_STEP: u64 = 32;
const SQN_MODULUS: u64 = 1 << 48;
const SQN_POINTER: &str = "/sequenceNumber/sqn";

/// The NRF cannot parse the arrays in `storageIdRanges`, and would refuse the whole profile.
pub(super) fn mend_profile(profile: &mut serde_json::Value) {
    if let Some(serde_json::Value::Object(info)) = profile.get_mut("udsfInfo") {
        info.remove("storageIdRanges");
    }
}

/// By TS 29.505 a `single-nssai` without an SD selects every slice of its SST, and the SMF would
/// take the first of them. The reserved SD selects only the slice that has none.
pub(super) fn mend_query(query: &str) -> Cow<'_, str> {
    let with_reserved_sd = |pair: &str| {
        let slice = uri::decode_segment(pair.strip_prefix("single-nssai=")?).replace('+', " ");
        let slice = normalize(slice.as_bytes(), 2).ok()?;
        let slice = Json::new(&slice);
        let sst = slice.get("sst").unwrap_or(slice).as_u64()?;
        slice
            .get("sd")
            .is_none()
            .then(|| format!("single-nssai={sst}-{NO_SD}"))
    };
    if !query.contains("single-nssai=") {
        return query.into();
    }
    let pairs = query.split('&');
    let pairs = pairs.map(|pair| with_reserved_sd(pair).map_or(Cow::Borrowed(pair), Cow::Owned));
    pairs.collect::<Vec<_>>().join("&").into()
}

pub(super) fn serve<'s>(mut call: Call<'_>, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    use Method::{Delete, Get, Patch, Put};
    if call.route.variable("servingPlmnId").is_some() {
        fall_back_to_home_plmn(&mut call, reader)?;
    }
    let serve = |call: &Call<'_>| nudr::serve(call, reader);
    match (nudr::kind_of(call.route.resource), call.method) {
        (Some(Kind::AuthenticationStatus), Put | Delete) => advancing_sqn(&call, reader),
        (Some(Kind::AuthenticationSubscription), Patch) if resynchronises(&call) => {
            advancing_sqn(&call, reader)
        }
        (Some(Kind::Amf3gppAccess), Patch) => {
            let mended = mend_pointers(&call);
            let body = mended.as_ref().map_or(call.body, String::as_bytes);
            Ok(after_write(serve(&call.with_body(body))?, |_, outcome| {
                no_content(outcome)
            }))
        }
        (Some(Kind::Amf3gppAccess | Kind::SmfRegistration), Put | Delete) => {
            Ok(after_write(serve(&call)?, |_, outcome| no_content(outcome)))
        }
        // The PCF needs an answer, and ignores what is in it.
        (Some(Kind::AmPolicyData), Get) => match serve(&call) {
            Err(problem) if problem.cause() == Cause::DataNotFound => {
                Ok(Answer::json(200, "{}").into())
            }
            outcome => outcome,
        },
        (None, Get) if call.route.resource.template.ends_with("/provisioned-data") => {
            let work = map_body(serve(&call)?, respell_sessions);
            Ok(map_body(work, wrap_sm_data))
        }
        (Some(Kind::SmData), Get) => Ok(map_body(serve(&call)?, respell_sessions)),
        _ => serve(&call),
    }
}

/// The UDM takes 201 for an error. Open5GS's own UDR stores no context, so after a change of UDR
/// the UDM also patches and deletes some that nudra never saw.
fn no_content(outcome: Outcome) -> Outcome {
    match outcome {
        Ok(answer) => Ok(Answer {
            headers: Vec::new(),
            ..answer.without_body(204)
        }),
        Err(problem) if problem.cause() == Cause::DataNotFound => Ok(Answer::empty(204)),
        refused => refused,
    }
}

/// The UDM asks under `000000` before the AMF has registered, and under a visited PLMN.
fn fall_back_to_home_plmn(call: &mut Call<'_>, reader: &Reader<'_>) -> Result<(), Problem> {
    let mut supi = call.route.variables[0].clone();
    resolve_ue(reader, &mut supi)?;
    let prefix = Address::new(Kind::AmData, &[&supi]).key();
    let stored = StoredDocument::under(reader.data, reader.shard_of(&supi)?, &prefix)?;
    let plmns = || stored.iter().map(|stored| stored.address.id());
    if plmns().any(|plmn| plmn == DEFAULT_PLMN || plmn == call.route.variables[1]) {
        return Ok(());
    }
    let digits = supi.strip_prefix("imsi-").unwrap_or_default();
    if let Some(home) = plmns()
        .find(|plmn| digits.starts_with(plmn))
        .or(plmns().next())
    {
        call.route.variables[1] = home.to_owned().into();
    }
    Ok(())
}

fn resynchronises(call: &Call<'_>) -> bool {
    let sets_sqn = |operation: Json<'_>| {
        operation
            .str_at("path")
            .is_some_and(|path| path == SQN_POINTER)
            && operation
                .str_at("op")
                .is_some_and(|op| op == "replace" || op == "add")
    };
    normalized_body(call).is_some_and(|patch| Json::new(&patch).items().any(sets_sqn))
}

/// The UDM writes `PurgeFlag` where it means `/purgeFlag`.
fn mend_pointers(call: &Call<'_>) -> Option<String> {
    let patch = normalized_body(call).filter(|patch| Json::new(patch).is_array())?;
    let operations = Json::new(&patch)
        .items()
        .map(|operation| match operation.str_at("path") {
            Some(path) if path == "PurgeFlag" => operation.with("path", &quote("/purgeFlag")),
            _ => operation.text().into(),
        });
    Some(operations.collect::<Array>().finish())
}

/// The UDM leaves the SQN to the UDR, which advances it in the commit of the request.
fn advancing_sqn<'s>(call: &Call<'_>, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    let work = nudr::serve(call, reader)?;
    let mut supi = call.route.variables[0].clone();
    resolve_ue(reader, &mut supi)?;
    let address = Address::new(Kind::AuthenticationSubscription, &[&supi]).into_owned();
    let author = Author::of(call.node, call.request);
    let is_patch = call.method == Method::Patch;
    Ok(after_write(work, move |commit, outcome| {
        let mut answer = if is_patch {
            outcome?
        } else {
            no_content(outcome)?
        };
        let version = advance_sqn(commit, &author, &address)?;
        if is_patch {
            answer.validators = version.map(Into::into);
        }
        Ok(answer)
    }))
}

fn advance_sqn(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
) -> Result<Option<crate::base::data::Timestamp>, Problem> {
    let Some(old) = Document::get(commit.data, commit.read(), address)?.map(Document::into_owned)
    else {
        return Ok(None);
    };
    let sqn = old.json().pointer(SQN_POINTER).and_then(Json::as_str);
    let sqn = sqn
        .and_then(|sqn| u64::from_str_radix(&sqn, 16).ok())
        .unwrap_or(0);
    let step = format!(
        r#"{{"sequenceNumber":{{"sqn":"{:012x}"}}}}"#,
        (sqn + SQN_STEP) % SQN_MODULUS
    );
    let text = merge_patch(old.json(), Json::new(&step));
    nudr::store(commit, author, address, Some(&old), &text, &old.note).map(Some)
}

/// Spells a profile's DNN configurations as Open5GS's UDR does, with both static addresses in one
/// item. An SMF before 2.7.5 refuses the default SSC mode unless that is also an allowed one.
fn respell_sessions(sm_data: &str) -> Option<String> {
    const MODES: &str = r#""SSC_MODE_1","allowedSscModes":["SSC_MODE_2","SSC_MODE_3"]"#;
    const ALL_MODES: &str =
        r#""SSC_MODE_1","allowedSscModes":["SSC_MODE_1","SSC_MODE_2","SSC_MODE_3"]"#;
    let sm_data = sm_data.replace(MODES, ALL_MODES);
    let mut pieces = sm_data.split_inclusive(r#""staticIpAddress":[{"ipv4Addr":""#);
    let mut respelled = pieces.next()?.to_owned();
    for piece in pieces {
        let (ipv4, rest) = piece.split_at(piece.find('"')?);
        respelled.extend(match rest.strip_prefix(r#""},{"ipv6Addr":"#) {
            Some(rest) => [ipv4, r#"","ipv6Addr":"#, rest],
            None => [ipv4, "", rest],
        });
    }
    Some(respelled)
}

/// In this view, the UDM drops an `smData` that is an array.
fn wrap_sm_data(data_sets: &str) -> Option<String> {
    let data_sets = Json::new(data_sets);
    let slices = data_sets.get("smData").filter(|slices| slices.is_array())?;
    let wrapped = format!(
        r#"{{"SessionManagementSubscriptionDataList":{}}}"#,
        slices.text()
    );
    Some(data_sets.replacing(slices, &wrapped))
}
