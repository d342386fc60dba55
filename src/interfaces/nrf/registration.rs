//! Keeps one NF instance registered (TS 29.510 §5.2.2.2 to §5.2.2.4).

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};

use super::address::Address;
use super::profile::{HEARTBEAT_SECONDS, REGISTERED, profile, status};
use crate::base::contract::NfType;
use crate::base::node::Node;
use crate::base::outbound::{Evidence, Guarded, Nrf, NrfError, instance_path, unreachable};
use crate::interfaces::admission::overload::Overload;

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(4);
const HEARTBEAT_SECONDS_MAX: u64 = 86_400;
/// A heartbeat leaves a little early, so that it arrives in time.
const HEARTBEAT_SHARE: f64 = 0.9;
/// How soon a change of status brings the next heartbeat forward.
const STATUS_INTERVAL: Duration = Duration::from_millis(250);
/// No node is ready during an election, which must not hide them all.
const UNREADY_GRACE: Duration = Duration::from_secs(3);

struct Registration {
    node: &'static Node,
    overload: &'static Overload,
    nrf: Arc<Nrf>,
    nf_type: NfType,
    path: String,
    /// TS 29.510 §5.2.2.3.2 has a heartbeat replace the load, but an NRF that did not store a
    /// load of 0 finds nothing to replace.
    adds_load: bool,
    /// What has been logged since the last heartbeat that succeeded, and is not logged again.
    logged: Vec<Event>,
}

#[derive(PartialEq)]
enum Event {
    Registered,
    /// With the NRF's status, if it answered.
    RegistrationFailed(Option<u16>),
    HeartbeatFailed(Option<u16>),
}

pub(super) async fn run(
    node: &'static Node,
    overload: &'static Overload,
    nrf: Arc<Nrf>,
    nf_type: NfType,
    address: Address,
) {
    let mut registration = Registration {
        node,
        overload,
        nrf,
        nf_type,
        path: instance_path(node.identity.instance_id(nf_type)),
        adds_load: false,
        logged: Vec::new(),
    };
    loop {
        let (status, answer) = registration.register(&address).await;
        registration.set_known(true);
        registration.keep_alive(status, answer).await;
        registration.set_known(false);
    }
}

impl Registration {
    fn is_news(&mut self, event: Event) -> bool {
        let is_news = !self.logged.contains(&event);
        self.logged.extend(is_news.then_some(event));
        is_news
    }

    fn set_known(&self, is_known: bool) {
        self.node.metrics.set_registered(self.nf_type, is_known);
        if self.nf_type == NfType::Udr {
            self.nrf.knows_udr.send_replace(is_known);
        }
    }

    /// Tries until it succeeds. Returns the status that was registered, and the NRF's answer.
    async fn register(&mut self, address: &Address) -> (&'static str, Value) {
        let name = self.nf_type.as_str();
        let mut retry = RETRY_MIN;
        loop {
            self.nrf.await_end_of_pause().await;
            let status = status(self.node);
            match self.put_profile(status, address).await {
                Ok(answer) => {
                    if self.is_news(Event::Registered) {
                        let id = self.node.identity.instance_id(self.nf_type);
                        tracing::info!("registered the {name} at the NRF as {id}");
                        self.warn_if_unguarded(&answer);
                    }
                    self.note_demand(&answer);
                    self.adds_load |= has_dropped_load(&answer);
                    return (status, answer);
                }
                Err(error) if self.is_news(Event::RegistrationFailed(error.last_status())) => {
                    let at = self.nrf.api_root;
                    tracing::warn!("cannot register the {name} at the NRF {at} yet: {error}");
                }
                Err(_) => {}
            }
            sleep(retry).await;
            retry = (retry * 2).min(RETRY_MAX);
        }
    }

    async fn put_profile(&self, status: &str, address: &Address) -> Result<Value, NrfError> {
        let scp = self.node.settings.nrf.scp.as_deref();
        let address = address
            .resolve_for_profile(scp.unwrap_or(self.nrf.api_root))
            .await;
        let address =
            address.map_err(|error| unreachable(format!("no address to advertise: {error}")))?;
        self.node.set_api_root(address.api_root());
        let load = self.overload.report().load_percent;
        let profile = profile(self.node, load, self.nf_type, status, &address);
        self.nrf
            .call(self.nf_type, Method::PUT, &self.path, Some(&profile))
            .await
    }

    fn note_demand(&self, answer: &Value) {
        match demands_tokens(answer) {
            Some(true) => self.nrf.demands.insert(Guarded::OtherCalls, Evidence::Hint),
            Some(false) => self.nrf.demands.remove(&Guarded::OtherCalls),
            None => {}
        }
    }

    fn warn_if_unguarded(&self, answer: &Value) {
        let is_open = self.node.settings.oauth.oauth_key.is_empty();
        if is_open && self.nf_type == NfType::Udr && demands_tokens(answer) == Some(true) {
            tracing::warn!(
                "this core uses OAuth2, but nudra demands no token: give --oauth-key the NRF's \
                 certificate, or anyone who reaches the SBI can read every permanent key"
            );
        }
    }

    /// Returns when the NRF has lost the profile. After any other failure a new registration
    /// would only add to its load (TS 29.500 §6.4.2.2).
    async fn keep_alive(&mut self, mut reported: &'static str, answer: Value) {
        let name = self.nf_type.as_str();
        let mut granted = granted_seconds(&answer).unwrap_or(HEARTBEAT_SECONDS);
        let mut seconds = granted;
        let mut sent_at = Instant::now();
        let mut ready_at = sent_at;
        loop {
            let due = sent_at + Duration::from_secs(seconds).mul_f64(HEARTBEAT_SHARE);
            reported = tokio::select! {
                () = sleep_until(due) => reported,
                status = next_status(self.node, reported, &mut ready_at) => status,
            };
            self.nrf.await_end_of_pause().await;
            sent_at = Instant::now();
            let outcome = self.heartbeat(reported).await;
            self.node
                .metrics
                .set_registered(self.nf_type, outcome.is_ok());
            match outcome {
                Ok(answer) => {
                    granted = granted_seconds(&answer).unwrap_or(granted);
                    seconds = granted;
                    if matches!(self.logged.last(), Some(Event::HeartbeatFailed(_))) {
                        tracing::info!("the {name}'s heartbeats succeed again");
                    }
                    self.logged.clear();
                }
                Err(error) => {
                    if self.is_news(Event::HeartbeatFailed(error.last_status())) {
                        tracing::warn!("the {name}'s heartbeat to the NRF failed: {error}");
                    }
                    if error.is_not_registered() {
                        return;
                    }
                    seconds = granted.min(HEARTBEAT_SECONDS);
                }
            }
        }
    }

    async fn heartbeat(&mut self, status: &str) -> Result<Value, NrfError> {
        let outcome = self.patch_profile(status).await;
        let refusal = outcome.as_ref().err().and_then(NrfError::status);
        if self.adds_load || !matches!(refusal, Some(400 | 409 | 422)) {
            return outcome;
        }
        self.adds_load = true;
        self.patch_profile(status).await
    }

    async fn patch_profile(&self, status: &str) -> Result<Value, NrfError> {
        let load = self.overload.report().load_percent;
        let patch = json!([
            {"op": "replace", "path": "/nfStatus", "value": status},
            {"op": if self.adds_load { "add" } else { "replace" }, "path": "/load", "value": load},
        ]);
        self.nrf
            .call(self.nf_type, Method::PATCH, &self.path, Some(&patch))
            .await
    }
}

fn granted_seconds(answer: &Value) -> Option<u64> {
    let seconds = answer["heartBeatTimer"].as_u64()?;
    (seconds > 0).then_some(seconds.min(HEARTBEAT_SECONDS_MAX))
}

/// The answer to a registration is the profile as it is stored, unless it lists only the changes.
fn has_dropped_load(answer: &Value) -> bool {
    let is_whole_profile =
        answer["nfInstanceId"].is_string() && answer["nfProfileChangesInd"] != true;
    is_whole_profile && answer["load"].is_null()
}

/// free5GC's NRF says so in its answer to a registration.
fn demands_tokens(answer: &Value) -> Option<bool> {
    answer["customInfo"]["oauth2"].as_bool()
}

/// Waits for a status other than the one `reported`. `ready_at` is when the node was last ready.
async fn next_status(node: &Node, reported: &str, ready_at: &mut Instant) -> &'static str {
    loop {
        let status = status(node);
        if status == REGISTERED {
            *ready_at = Instant::now();
        }
        if status != reported && (status == REGISTERED || ready_at.elapsed() >= UNREADY_GRACE) {
            if let Err(reason) = crate::interfaces::cluster::check_ready(node) {
                tracing::info!("the NRF is told the status {status}: {reason}");
            }
            return status;
        }
        sleep(STATUS_INTERVAL).await;
    }
}

pub(super) async fn deregister(node: &Node, nrf: &Nrf, nf_type: NfType) {
    let path = instance_path(node.identity.instance_id(nf_type));
    if let Err(error) = nrf.call(nf_type, Method::DELETE, &path, None).await
        && !error.is_not_registered()
    {
        tracing::warn!("cannot deregister the {}: {error}", nf_type.as_str());
    }
}
