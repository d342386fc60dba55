//! Other NFs' profiles, for their default notification URIs (TS 29.510 §5.3.2.2, §6.1.6.2.4).

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::Value;
use uuid::Uuid;

use crate::base::contract::NfType;
use crate::base::message::uri::without_userinfo;
use crate::base::node::{Node, Udm};
use crate::base::outbound::{Nrf, NrfError, instance_path};
use crate::base::settings::IdentityRange;

/// The search for a UDM is repeated at intervals that grow from the first to the second.
const SEARCH_MIN: Duration = Duration::from_millis(500);
const SEARCH_MAX: Duration = Duration::from_secs(15);

/// The profiles of one NF type; none if the NRF will not tell.
pub async fn discover(nrf: &Nrf, nf_type: &str) -> Result<Vec<Value>, NrfError> {
    nothing_if_refused(search(nrf, nf_type).await)
}

/// One instance's profile; null if the NRF will not tell.
pub async fn profile_of(nrf: &Nrf, id: Uuid) -> Result<Value, NrfError> {
    nothing_if_refused(ask(nrf, &instance_path(id)).await)
}

fn nothing_if_refused<T: Default>(outcome: Result<T, NrfError>) -> Result<T, NrfError> {
    match outcome {
        Err(error) if error.is_final() => {
            tracing::debug!("the NRF refused a search: {error}");
            Ok(T::default())
        }
        outcome => outcome,
    }
}

async fn search(nrf: &Nrf, nf_type: &str) -> Result<Vec<Value>, NrfError> {
    let query = format!("target-nf-type={nf_type}&requester-nf-type=UDR");
    let mut result = ask(nrf, &format!("/nnrf-disc/v1/nf-instances?{query}")).await?;
    Ok(match result.get_mut("nfInstances").map(Value::take) {
        Some(Value::Array(profiles)) => profiles,
        _ => Vec::new(),
    })
}

async fn ask(nrf: &Nrf, path: &str) -> Result<Value, NrfError> {
    // An NRF may refuse a stranger, and that must not be taken for an empty answer.
    let mut knows_udr = nrf.knows_udr.subscribe();
    knows_udr.wait_for(|is_known| *is_known).await.ok();
    nrf.call(NfType::Udr, Method::GET, path, None).await
}

/// The profile's own URI for a type of notification, or else that of one of its services.
pub fn default_callback<'p>(profile: &'p Value, notification_type: &str) -> Option<&'p str> {
    let listed = profile["nfServices"].as_array().into_iter().flatten();
    let mapped = profile["nfServiceList"].as_object().into_iter().flatten();
    let services = mapped.map(|(_, service)| service).chain(listed);
    [profile]
        .into_iter()
        .chain(services)
        .filter_map(|holder| holder["defaultNotificationSubscriptions"].as_array())
        .flatten()
        .find(|subscription| subscription["notificationType"] == notification_type)?["callbackUri"]
        .as_str()
}

/// Keeps the implicitly subscribed UDMs (TS 29.504 §5.2.2.6.1) current.
pub(super) async fn follow_udm(node: &'static Node, nrf: Arc<Nrf>) {
    let mut pause = SEARCH_MIN;
    let mut has_warned = false;
    loop {
        match search(&nrf, "UDM").await {
            Ok(profiles) => {
                has_warned = false;
                take_udms(node, &profiles);
            }
            // Some NRFs say so when they know no UDM.
            Err(error) if error.status() == Some(404) => take_udms(node, &[]),
            // The UDMs that were found last stay.
            Err(error) if !std::mem::replace(&mut has_warned, true) => {
                tracing::warn!("cannot search the NRF for UDMs to tell of provisioning: {error}");
            }
            Err(_) => {}
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(SEARCH_MAX);
    }
}

fn take_udms(node: &Node, profiles: &[Value]) {
    let udms: Vec<_> = profiles
        .iter()
        .filter_map(|profile| udm_of(node, profile))
        .collect();
    for udm in udms.iter().filter(|udm| !node.implicit_udms.lists(udm)) {
        let uri = without_userinfo(&udm.change_uri);
        tracing::info!("the UDM at {uri} hears of provisioning");
    }
    node.implicit_udms.set_listed(udms);
}

/// A UDM that names a URI for only one of the two types hears of both there.
fn udm_of(node: &Node, profile: &Value) -> Option<Udm> {
    let [change, removal] = ["DATA_CHANGE_NOTIFICATION", "DATA_REMOVAL_NOTIFICATION"].map(|name| {
        default_callback(profile, name).filter(|uri| node.callback_policy.check_uri(uri).is_ok())
    });
    let listed = profile["udmInfoList"].as_object().into_iter().flatten();
    let infos = listed.map(|(_, info)| info).chain([&profile["udmInfo"]]);
    let ranges: Vec<_> = infos
        .filter_map(|info| info["supiRanges"].as_array())
        .flatten()
        .collect();
    let readable = ranges.iter().copied().map(IdentityRange::of_supi_json);
    let udm = Udm {
        supi_ranges: readable.flatten().collect(),
        change_uri: change.or(removal)?.into(),
        removal_uri: removal.or(change)?.into(),
    };
    // Ranges that cannot be read must not be taken for all SUPIs.
    (ranges.is_empty() || !udm.supi_ranges.is_empty()).then_some(udm)
}
