//! How calls leave: directly, or through an SCP (TS 29.500 §6.10.2.4).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri};
use nudra_net::client::{Client, ClientConfig, ClientError, Connections};

use super::observed::Observed;
use super::{Target, Tls};
use crate::base::contract::NfType;
use crate::base::data::outbox::origin_of;
use crate::base::message::uri::without_userinfo;
use crate::base::node::{CallbackPolicy, Node};

type Outcome = Result<Response<Bytes>, ClientError>;

pub struct Transport {
    node: &'static Node,
    /// For the hosts that peers name, which the policy must allow.
    client: Client,
    /// For the SCP that the operator has named.
    scp_client: Client,
    policy: Option<&'static CallbackPolicy>,
    /// `3gpp-Sbi-NF-Peer-Info` (§6.13.3.2), by [`NfType`].
    peer_info: [Option<HeaderValue>; 2],
}

impl Transport {
    /// For URIs that consumers gave, which the callback policy must allow.
    pub fn for_callbacks(node: &'static Node, tls: &Tls) -> Self {
        let timeout = Duration::from_secs(node.settings.notify.notify_timeout as u64);
        Self::new(node, tls, timeout, Some(&node.callback_policy))
    }

    pub fn new(
        node: &'static Node,
        tls: &Tls,
        request_timeout: Duration,
        policy: Option<&'static CallbackPolicy>,
    ) -> Self {
        let settings = &node.settings.nrf;
        let connections = Connections {
            per_origin: settings.connections_per_peer,
            ping_interval: Some(Duration::from_secs(settings.ping_interval as u64)),
        };
        let mut config = ClientConfig {
            tls: tls.client.clone(),
            request_timeout,
            ..ClientConfig::default()
        };
        let scp_client = Client::with_connections(config.clone(), connections);
        if let Some(policy) = policy {
            let admit = |host: &str, address: SocketAddr| policy.admit(host, address);
            config.admit = Some(Arc::new(admit));
        }
        let peer_info = |nf_type| format!("srcinst={}", node.identity.instance_id(nf_type));
        Self {
            node,
            client: Client::with_connections(config, connections),
            scp_client,
            policy,
            peer_info: NfType::ALL.map(|nf_type| peer_info(nf_type).try_into().ok()),
        }
    }

    pub async fn send(
        &self,
        caller: NfType,
        target: &Target<'_>,
        mut request: Request<Bytes>,
    ) -> Outcome {
        let client = self.address(caller, target, &mut request);
        let client = client.map_err(ClientError::Refused)?;
        let observed = self.observe(target, &request);
        observed.run(client.send(request)).await
    }

    /// See [`Client::try_send`]. An error tells why the URI is refused.
    pub fn try_send<'s>(
        &'s self,
        caller: NfType,
        target: &Target<'_>,
        mut request: Request<Bytes>,
    ) -> Result<impl Future<Output = Outcome> + use<'s>, String> {
        let client = self.address(caller, target, &mut request)?;
        let observed = self.observe(target, &request);
        Ok(observed.run(client.try_send(request)))
    }

    fn observe(&self, target: &Target<'_>, request: &Request<Bytes>) -> Observed {
        // Only callbacks have a policy, and only they are about subscribers.
        let traces = self.policy.map(|_| &self.node.traces);
        Observed::new(&target.uri, request, traces)
    }

    /// Says GOAWAY on each connection (§5.2.6).
    pub async fn close(&self) {
        tokio::join!(self.client.close(), self.scp_client.close());
    }

    /// Gives `request` its URI, and returns the client that is to send it.
    fn address(
        &self,
        caller: NfType,
        target: &Target<'_>,
        request: &mut Request<Bytes>,
    ) -> Result<&Client, String> {
        let unusable = |error: http::uri::InvalidUri| format!("its URI cannot be used: {error}");
        if let Some(peer_info) = self.peer_info[caller as usize].clone() {
            let headers = request.headers_mut();
            headers.insert("3gpp-sbi-nf-peer-info", peer_info);
        }
        let uri = without_userinfo(&target.uri);
        let settings = &self.node.settings.nrf;
        let (scp, client) = match (&target.scp, &settings.scp) {
            (Some(named), _) => (named, &self.client),
            (None, Some(configured)) => (configured, &self.scp_client),
            (None, None) => {
                *request.uri_mut() = Uri::try_from(&*uri).map_err(unusable)?;
                return Ok(&self.client);
            }
        };
        // The SCP resolves the target's name, so only the URI can be judged.
        if let Some(policy) = self.policy {
            policy.check_uri(&uri)?;
        }
        // The prefix of an API root belongs in the header. Only the NRF's is known.
        let nrf = settings.nrf.as_deref().filter(|nrf| {
            let path = uri.strip_prefix(nrf);
            self.policy.is_none() && path.is_some_and(|path| path.starts_with('/'))
        });
        let (api_root, path) = uri.split_at(nrf.unwrap_or(origin_of(&uri)).len());
        let api_root = HeaderValue::try_from(api_root).map_err(|error| error.to_string())?;
        let headers = request.headers_mut();
        headers.insert("3gpp-sbi-target-apiroot", api_root);
        *request.uri_mut() = Uri::try_from(format!("{scp}{path}")).map_err(unusable)?;
        Ok(client)
    }
}
