//! Other NFs' profiles, for their default notification URIs (TS 29.510 §5.3.2.2, §6.1.6.2.4).

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::Value;
use uuid::Uuid;

use crate::base::contract::NfType;
use crate::base::node::Node;
use crate::base::outbound::{Nrf, NrfError, instance_path};

/// The search for a UDM is repeated at intervals that grow from the first to the second.
const SEARCH_MIN: Duration = Duration::from_millis(500);
const SEARCH_MAX: Duration = Duration::from_secs(15);

/// The profiles of one NF type; none if the NRF will not tell.
pub async fn discover(nrf: &Nrf, nf_type: &str) -> Result<Vec<Value>, NrfError> {
    let query = format!("target-nf-type={nf_type}&requester-nf-type=UDR");
    let mut result = ask(nrf, &format!("/nnrf-disc/v1/nf-instances?{query}")).await?;
    Ok(match result.get_mut("nfInstances").map(Value::take) {
        Some(Value::Array(profiles)) => profiles,
        _ => Vec::new(),
    })
}

/// One instance's profile; null if the NRF will not tell.
pub async fn profile_of(nrf: &Nrf, id: Uuid) -> Result<Value, NrfError> {
    ask(nrf, &instance_path(id)).await
}

async fn ask(nrf: &Nrf, path: &str) -> Result<Value, NrfError> {
    // An NRF may refuse a stranger, and that must not be taken for an empty answer.
    nrf.knows_udr
        .subscribe()
        .wait_for(|is_known| *is_known)
        .await
        .ok();
    match nrf.call(NfType::Udr, Method::GET, path, None).await {
        Err(error) if error.is_final() => {
            tracing::debug!("the NRF refused GET {path}: {error}");
            Ok(Value::Null)
        }
        outcome => outcome,
    }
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

/// Keeps the implicitly subscribed UDM (TS 29.504 §5.2.2.6.1) current.
pub(super) async fn follow_udm(node: &'static Node, nrf: Arc<Nrf>) {
    let mut pause = SEARCH_MIN;
    loop {
        // While the NRF is away, the UDM that was found last stays.
        if let Ok(profiles) = discover(&nrf, "UDM").await {
            choose_udm(node, &profiles);
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(SEARCH_MAX);
    }
}

fn choose_udm(node: &Node, profiles: &[Value]) {
    let callbacks = profiles.iter().filter_map(|profile| {
        default_callback(profile, "DATA_CHANGE_NOTIFICATION")
            .or_else(|| default_callback(profile, "DATA_REMOVAL_NOTIFICATION"))
    });
    let is_allowed = |uri: &&str| node.callback_policy.check_uri(uri).is_ok();
    let callbacks: Vec<_> = callbacks.filter(is_allowed).collect();
    let current = node.implicit_udm.load_full();
    // A change would let later notifications overtake those that wait for the present UDM.
    if current.is_some_and(|uri| callbacks.contains(&uri.as_str())) {
        return;
    }
    if let Some(uri) = callbacks.first() {
        tracing::info!("the UDM at {uri} hears of provisioning");
        node.implicit_udm.store(Some(Arc::new((*uri).into())));
    }
}
