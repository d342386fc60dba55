//! How calls leave: directly, or through an SCP (TS 29.500 §6.10.2.4).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use nudra_net::client::{Client, ClientConfig, ClientError};

use super::Tls;
use crate::base::node::{CallbackPolicy, Node};

type Outcome = Result<Response<Bytes>, ClientError>;

pub struct Transport {
    client: Client,
    scp: Option<Scp>,
}

impl Transport {
    /// For URIs that consumers gave, which the callback policy must allow.
    pub fn for_callbacks(node: &'static Node, tls: &Tls) -> Self {
        let timeout = Duration::from_secs(node.settings.notify.notify_timeout as u64);
        Self::new(node, tls, timeout, Some(&node.callback_policy))
    }

    pub fn new(
        node: &Node,
        tls: &Tls,
        request_timeout: Duration,
        policy: Option<&'static CallbackPolicy>,
    ) -> Self {
        let mut config = ClientConfig {
            tls: tls.client.clone(),
            request_timeout,
            ..ClientConfig::default()
        };
        let scp = node
            .settings
            .nrf
            .scp
            .clone()
            .map(|api_root| Scp { api_root, policy });
        if let (Some(policy), None) = (policy, &scp) {
            let admit = |host: &str, address: SocketAddr| policy.admit(host, address);
            config.admit = Some(Arc::new(admit));
        }
        let client = Client::new(config);
        Self { client, scp }
    }

    pub async fn send(&self, mut request: Request<Bytes>) -> Outcome {
        self.route(&mut request).map_err(ClientError::Refused)?;
        self.client.send(request).await
    }

    /// See [`Client::try_send`]. An error tells why the URI is refused.
    pub fn try_send(
        &self,
        mut request: Request<Bytes>,
    ) -> Result<impl Future<Output = Outcome>, String> {
        self.route(&mut request)?;
        Ok(self.client.try_send(request))
    }

    fn route(&self, request: &mut Request<Bytes>) -> Result<(), String> {
        self.scp
            .as_ref()
            .map_or(Ok(()), |scp| scp.readdress(request))
    }
}

struct Scp {
    api_root: String,
    /// The SCP resolves the target's name, so this can judge only the URI.
    policy: Option<&'static CallbackPolicy>,
}

impl Scp {
    fn readdress(&self, request: &mut Request<Bytes>) -> Result<(), String> {
        let target = request.uri().clone();
        if let Some(policy) = self.policy {
            policy.check_uri(&target.to_string())?;
        }
        let (scheme, authority) = target
            .scheme()
            .zip(target.authority())
            .ok_or("is no absolute URI")?;
        let target_root = HeaderValue::try_from(format!("{scheme}://{authority}"));
        let target_root = target_root.map_err(|error| error.to_string())?;
        request
            .headers_mut()
            .insert("3gpp-sbi-target-apiroot", target_root);
        let path = target.path_and_query().map_or("/", |path| path.as_str());
        let through_scp = format!("{}{path}", self.api_root).parse::<http::Uri>();
        *request.uri_mut() = through_scp.map_err(|error| error.to_string())?;
        Ok(())
    }
}
