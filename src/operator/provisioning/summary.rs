//! A subscriber as an operator sees it: read from its documents, and without its keys.

use nudra_storage::Read;
use serde::Serialize;
use serde_json::{Value, json};

use super::edit::{BUILT_IN, parse};
use super::profile::DEFAULT_NAME;
use super::profiles;
use super::service::Service;
use crate::base::data::{Data, DataError, Key, Space};
use crate::functions::nudr::model::{DEFAULT_PLMN, Kind, StoredDocument, gpsis_of, user_exists};

/// The most subscribers on one page of a list.
pub const PAGE_MAX: usize = 1000;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    supi: String,
    msisdns: Vec<String>,
    /// `None` if the documents came from elsewhere.
    profile: Option<String>,
    authentication_method: Value,
    amf: Value,
    sqn: Value,
    ambr: Value,
    slices: Vec<Value>,
}

#[derive(Serialize)]
pub struct Page {
    subscribers: Vec<Summary>,
    /// The `after` of the next page, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

pub fn get(data: &Data, shard: &dyn Read, supi: &str) -> Result<Option<Summary>, DataError> {
    if !user_exists(shard, supi)? {
        return Ok(None);
    }
    let stored = StoredDocument::of_ue(data, shard, supi)?;
    let text = |kind| {
        let of_kind = stored.iter().filter(|stored| stored.address.kind == kind);
        let preferred = of_kind.min_by_key(|stored| stored.address.id() != DEFAULT_PLMN);
        preferred.map(|stored| &*stored.document.text)
    };
    let document = |kind| text(kind).map_or(Ok(Value::Null), parse);
    let authentication = document(Kind::AuthenticationSubscription)?;
    let am_data = document(Kind::AmData)?;

    let mut msisdns = Vec::new();
    for gpsi in stored
        .iter()
        .flat_map(|stored| gpsis_of(stored.address.kind, stored.document.json()))
    {
        if let Some(msisdn) = gpsi.strip_prefix("msisdn-")
            && !msisdns.iter().any(|known| known == msisdn)
        {
            msisdns.push(msisdn.to_owned());
        }
    }
    let built_in = parse(&BUILT_IN.service.am_data(&[]))?;
    // Earlier releases listed the default SSC mode among the allowed ones.
    let sm_data = text(Kind::SmData).map(|text| text.replace(r#"["SSC_MODE_1","#, "["));
    let is_built_in = sm_data == BUILT_IN.service.sm_data
        && ["subscribedUeAmbr", "nssai"]
            .iter()
            .all(|member| am_data[member] == built_in[member]);
    Ok(Some(Summary {
        supi: supi.to_owned(),
        msisdns,
        profile: profiles::chosen_by(data, shard, supi)?
            .or(is_built_in.then(|| DEFAULT_NAME.into())),
        authentication_method: authentication["authenticationMethod"].clone(),
        amf: authentication["authenticationManagementField"].clone(),
        sqn: authentication["sequenceNumber"]["sqn"].clone(),
        ambr: am_data["subscribedUeAmbr"].clone(),
        slices: slices(&am_data["nssai"], &document(Kind::SmData)?),
    }))
}

/// The members that a new subscriber with this service has.
pub fn of_service(service: &Service) -> Result<Value, DataError> {
    let am_data = parse(&service.am_data(&[]))?;
    let sm_data = service.sm_data.as_deref().map_or(Ok(Value::Null), parse)?;
    Ok(json!({
        "authenticationMethod": "5G_AKA",
        "ambr": am_data["subscribedUeAmbr"],
        "slices": slices(&am_data["nssai"], &sm_data),
    }))
}

fn slices(nssai: &Value, sm_data: &Value) -> Vec<Value> {
    let sessions = sm_data
        .get("individualSmSubsData")
        .unwrap_or(sm_data)
        .as_array();
    let mut slices = Vec::new();
    for (member, default) in [("defaultSingleNssais", true), ("singleNssais", false)] {
        for snssai in nssai[member].as_array().into_iter().flatten() {
            let session = sessions
                .into_iter()
                .flatten()
                .find(|session| session["singleNssai"] == *snssai);
            let dnns = session.and_then(|session| session["dnnConfigurations"].as_object());
            let mut slice = snssai.clone();
            slice["default"] = default.into();
            slice["dnns"] = json!(
                dnns.into_iter()
                    .flat_map(|dnns| dnns.keys())
                    .collect::<Vec<_>>()
            );
            slices.push(slice);
        }
    }
    slices
}

/// Lists the subscribers that have an authentication subscription.
pub fn list(
    data: &'static Data,
    prefix: &str,
    after: Option<&str>,
    limit: usize,
) -> Result<Page, DataError> {
    let space = Key::new(Space::AUTHENTICATION);
    let first = if prefix.is_empty() {
        space.clone()
    } else {
        space.clone().identity(prefix)
    };
    let from = first.max(
        after
            .map(|supi| space.clone().identity(supi).byte(0))
            .unwrap_or_default(),
    );
    let to = space.end_of_prefix();

    // One more than a page tells whether another follows.
    let reader = data.reader();
    let mut found = Vec::new();
    for shard in data.store.shards() {
        for entry in reader.shard(shard)?.range(&from, &to).take(limit + 1) {
            let (key, stored) = entry?;
            let supi = StoredDocument::address(key, stored)?.owner().to_owned();
            if !supi.starts_with(prefix) {
                break;
            }
            found.push((key, supi));
        }
        found.sort_unstable();
        found.truncate(limit + 1);
    }
    let next = (found.len() > limit).then(|| found[limit - 1].1.clone());
    let mut subscribers = Vec::new();
    for (_, supi) in found.iter().take(limit) {
        subscribers.extend(get(data, reader.shard_of(supi)?, supi)?);
    }
    Ok(Page { subscribers, next })
}
