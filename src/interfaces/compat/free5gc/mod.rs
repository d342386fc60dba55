//! What the UDM, the PCF and the NEF of free5GC expect of their UDR.

mod sdm_subscriptions;

use std::borrow::Cow;

use serde_json::Value;

use super::{after_write, map_body, normalized_body};
use crate::base::contract::{Cause, Method};
use crate::base::data::Reader;
use crate::base::dialect::Dialect;
use crate::base::dialect::free5gc::{self as documents, routes_as_written};
use crate::base::json::{Json, normalize};
use crate::base::message::{Answer, JSON, Problem, uri};
use crate::base::node::{Call, Work};
use crate::functions::nudr::model::{Address, Kind};
use crate::functions::nudr::{self, Author, Draft};

/// Drops what the UDM sends for "none": a slice of zeros, and features that are no mask.
pub(super) fn mend_query(query: &str) -> Cow<'_, str> {
    let means_none = |pair: &str| match pair.split_once('=') {
        Some(("supported-features", mask)) => !mask.bytes().all(|digit| digit.is_ascii_hexdigit()),
        Some(("single-nssai", slice)) => normalize(uri::decode_segment(slice).as_bytes(), 2)
            .is_ok_and(|slice| {
                let slice = Json::new(&slice);
                (slice.is_object() || slice.is_null())
                    && slice.get("sst").is_none_or(|sst| sst.as_u64() == Some(0))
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
/// The NRF of 3.x takes `oauth2Required` for a string, and would refuse the whole profile.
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
        service.remove("oauth2Required");
        service.insert("apiPrefix".into(), api_root.into());
    }
}

pub(super) fn serve<'s>(
    dialect: Dialect,
    call: Call<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let resource = call.route.resource;
    let Some(kind) = nudr::kind_of(resource).or_else(|| nudr::collection_of(resource)) else {
        let work = nudr::serve(&call, reader)?;
        return Ok(match resource.template.ends_with("/provisioned-data") {
            true => rewriting(work, Some(documents::rekey_data_sets)),
            false => work,
        });
    };
    match call.method {
        Method::Get => {
            let asks_for_slice = kind == Kind::SmData && call.query.get("single-nssai").is_some();
            let order = asks_for_slice.then_some(documents::slice_without_sd_first as Rewrite);
            let work = rewriting(nudr::serve(&call, reader)?, order);
            Ok(rewriting(work, rewrite_of_read(dialect, &call, kind)))
        }
        Method::Delete => delete(&call, kind, reader),
        _ => write(&call, kind, reader),
    }
}

type Rewrite = fn(Json<'_>) -> Option<String>;

fn rewriting(work: Work<'_>, rewrite: Option<Rewrite>) -> Work<'_> {
    match rewrite {
        Some(rewrite) => map_body(work, move |text| rewrite(Json::new(text))),
        None => work,
    }
}

fn rewrite_of_read(dialect: Dialect, call: &Call<'_>, kind: Kind) -> Option<Rewrite> {
    // Only free5GC 3.x, whose UDM is 1.2, calls this version of the API.
    let is_version_1 = call.request.target.starts_with(b"/nudr-dr/v1/");
    Some(match kind {
        Kind::AuthenticationSubscription if is_version_1 => documents::keys_for_udm_1_2,
        Kind::AmData if is_version_1 => documents::with_some_gpsi,
        Kind::SmData if dialect == Dialect::Free5gc && !is_version_1 => {
            documents::as_extended_sm_data
        }
        Kind::SmfSelectionData => documents::rekey_smf_selection,
        Kind::SmPolicyData => documents::rekey_sm_policy,
        Kind::Influence => routes_as_written,
        _ => return None,
    })
}

/// After a change of UDR, the NFs delete subscriptions and registrations that nudra never saw.
fn delete<'s>(call: &Call<'_>, kind: Kind, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    use Kind::{EeSubscription, GroupEeSubscription, SdmSubscription, SmfRegistration};
    let work = nudr::serve(call, reader)?;
    let may_be_unknown = kind.is_subscription()
        || matches!(
            kind,
            SdmSubscription | EeSubscription | GroupEeSubscription | SmfRegistration
        );
    if !may_be_unknown {
        return Ok(work);
    }
    Ok(after_write(work, |_, outcome| match outcome {
        Err(problem) if problem.status() == 404 => Ok(Answer::empty(204)),
        outcome => outcome,
    }))
}

fn write<'s>(call: &Call<'_>, kind: Kind, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    let is_patch = call.method == Method::Patch;
    let mend: Option<Rewrite> = match kind {
        Kind::AuthenticationSubscription => Some(documents::with_sqn_in_its_place),
        // The routes are an array, which a merge patch gives whole.
        Kind::Influence => Some(documents::complete_influence),
        _ if is_patch => None,
        Kind::SdmSubscription => Some(documents::complete_sdm_subscription),
        Kind::AmfNon3gppAccess => Some(documents::complete_non_3gpp_registration),
        Kind::AuthenticationStatus => Some(documents::complete_auth_event),
        _ => None,
    };
    let sent = mend.and_then(|_| normalized_body(call));
    let mended = mend
        .zip(sent.as_deref())
        .and_then(|(mend, sent)| mend(Json::new(sent)));
    let work = match &mended {
        Some(body) => nudr::serve(&call.with_body(body.as_bytes()), reader)?,
        None => nudr::serve(call, reader)?,
    };
    Ok(match (kind, call.method) {
        // Every version of the UDM takes 204 here, and 1.2 nothing else.
        (Kind::Amf3gppAccess | Kind::AmfNon3gppAccess, Method::Put) => {
            after_write(work, |_, outcome| Ok(outcome?.without_body(204)))
        }
        (Kind::SmfRegistration, Method::Put) => always_created(call, work),
        (Kind::BdtData, Method::Put) => replace_bdt_data(call, work),
        (Kind::SdmSubscription, Method::Post) => {
            sdm_subscriptions::conclude(call, reader, work, sent.unwrap_or_default())?
        }
        (Kind::Influence, _) => rewriting(work, Some(routes_as_written)),
        _ => work,
    })
}

/// The 201 for a PUT of what the request has sent.
fn created(call: &Call<'_>) -> Answer<'static> {
    let (path, _) = uri::split_query(str::from_utf8(call.request.target).unwrap_or_default());
    let location = format!("{}{path}", call.request.api_root());
    Answer::bytes(201, JSON, call.body.to_vec()).with_header("location", location)
}

/// Every version of the UDM takes 201 for an SMF registration, and 1.2 nothing else.
fn always_created<'s>(call: &Call<'_>, work: Work<'s>) -> Work<'s> {
    let created = created(call);
    after_write(work, move |_, outcome| match outcome? {
        Answer {
            status: 204,
            validators,
            ..
        } => Ok(Answer {
            validators,
            ..created.clone()
        }),
        answer => Ok(answer),
    })
}

/// The PCF selects a transfer policy by a second PUT, where TS 29.519 §5.2.9.3.2 wants a PATCH.
fn replace_bdt_data<'s>(call: &Call<'_>, work: Work<'s>) -> Work<'s> {
    let created = created(call);
    let author = Author::of(call.node, call.request);
    let address = Address::new(Kind::BdtData, &[&call.route.variables[0]]).into_owned();
    after_write(work, move |commit, outcome| match outcome {
        Err(problem) if problem.cause() == Cause::UpdateNotAllowed => {
            let text = Draft::check_body(author.node, Kind::BdtData, &created.body)?;
            let draft = Draft::new(&author, &commit.reader(), address.clone(), text, "")?;
            Ok(created
                .clone()
                .with_validators(draft.write(commit, &author)?))
        }
        outcome => outcome,
    })
}
