//! Keeps one NF instance registered (TS 29.510 §5.2.2.2 to §5.2.2.4).

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};

use super::address::Address;
use super::client::{Nrf, NrfError, instance_path};
use super::profile::{HEARTBEAT_SECONDS, REGISTERED, profile, status};
use crate::node::Node;
use crate::sbi::identity::NfType;

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(4);
const HEARTBEAT_SECONDS_MAX: u64 = 86_400;
/// A heartbeat leaves a little early, so that it arrives in time.
const HEARTBEAT_SHARE: f64 = 0.9;
/// How soon a change of status brings the next heartbeat forward.
const STATUS_INTERVAL: Duration = Duration::from_millis(250);
/// No node is ready during an election, which must not hide them all.
const UNREADY_GRACE: Duration = Duration::from_secs(3);

pub(super) async fn run(node: &'static Node, nrf: Arc<Nrf>, nf_type: NfType, address: Address) {
    let (name, id) = (nf_type.as_str(), node.gate.identity.instance_id(nf_type));
    let (mut retry, mut last_failure) = (RETRY_MIN, String::new());
    let set_known = |is_known| {
        if nf_type == NfType::Udr {
            nrf.knows_udr.send_replace(is_known);
        }
    };
    loop {
        let status = status(node);
        match register(node, &nrf, nf_type, status, &address).await {
            Ok(granted) => {
                tracing::info!("registered the {name} at the NRF as {id}");
                set_known(true);
                let error = keep_alive(node, &nrf, nf_type, status, granted).await;
                set_known(false);
                tracing::warn!("the {name}'s heartbeat to the NRF failed: {error}");
                (retry, last_failure) = (RETRY_MIN, String::new());
            }
            Err(error) => {
                let failure = format!("{error:#}");
                if failure != last_failure {
                    let at = nrf.api_root;
                    tracing::warn!("cannot register the {name} at the NRF {at} yet: {failure}");
                    last_failure = failure;
                }
                sleep(retry).await;
                retry = (retry * 2).min(RETRY_MAX);
            }
        }
    }
}

/// Returns the NRF's answer.
async fn register(
    node: &Node,
    nrf: &Nrf,
    nf_type: NfType,
    status: &str,
    address: &Address,
) -> anyhow::Result<Value> {
    let next_hop = node.settings.nrf.scp.as_deref().unwrap_or(nrf.api_root);
    let address = (address.settle(next_hop).await).context("no address to advertise")?;
    node.set_api_root(address.api_root());
    let path = instance_path(node.gate.identity.instance_id(nf_type));
    let profile = profile(node, nf_type, status, &address);
    Ok(nrf
        .call(nf_type, Method::PUT, &path, Some(&profile))
        .await?)
}

/// Returns when a heartbeat fails. Registering again mends a 404 and a restarted NRF alike.
async fn keep_alive(
    node: &Node,
    nrf: &Nrf,
    nf_type: NfType,
    mut reported: &'static str,
    mut answer: Value,
) -> NrfError {
    let path = instance_path(node.gate.identity.instance_id(nf_type));
    let (mut seconds, mut sent_at) = (HEARTBEAT_SECONDS, Instant::now());
    let mut ready_at = sent_at;
    loop {
        if let Some(granted @ 1..) = answer["heartBeatTimer"].as_u64() {
            seconds = granted.min(HEARTBEAT_SECONDS_MAX);
        }
        let due = sent_at + Duration::from_secs(seconds).mul_f64(HEARTBEAT_SHARE);
        let status = tokio::select! {
            () = sleep_until(due) => reported,
            status = next_status(node, reported, &mut ready_at) => status,
        };
        (sent_at, reported) = (Instant::now(), status);
        let load = node.gate.overload.report().load_percent;
        let patch = json!([
            {"op": "replace", "path": "/nfStatus", "value": reported},
            {"op": "replace", "path": "/load", "value": load},
        ]);
        match nrf.call(nf_type, Method::PATCH, &path, Some(&patch)).await {
            Ok(next) => answer = next,
            Err(error) => return error,
        }
    }
}

/// Waits for a status other than the one `reported`. `ready_at` is when the node was last ready.
async fn next_status(node: &Node, reported: &str, ready_at: &mut Instant) -> &'static str {
    loop {
        let status = status(node);
        if status == REGISTERED {
            *ready_at = Instant::now();
        }
        if status != reported && (status == REGISTERED || ready_at.elapsed() >= UNREADY_GRACE) {
            return status;
        }
        sleep(STATUS_INTERVAL).await;
    }
}

pub(super) async fn deregister(node: &Node, nrf: &Nrf, nf_type: NfType) {
    let path = instance_path(node.gate.identity.instance_id(nf_type));
    if let Err(error) = nrf.call(nf_type, Method::DELETE, &path, None).await
        && !error.is_not_found()
    {
        tracing::warn!("cannot deregister the {}: {error}", nf_type.as_str());
    }
}
