//! How calls leave: directly, or through an SCP (TS 29.500 §6.10.2.4).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response};
use nudra_net::client::{Client, ClientConfig, ClientError};

use super::Tls;
use crate::node::Node;
use crate::notify::{CallbackPolicy, Transport};

/// For URIs that consumers gave, which the callback policy must allow.
pub fn callback_transport(node: &'static Node, tls: &Tls) -> Arc<dyn Transport> {
    let timeout = Duration::from_secs(node.settings.notify.notify_timeout as u64);
    transport(node, tls, timeout, Some(&node.callback_policy))
}

pub(super) fn transport(
    node: &Node,
    tls: &Tls,
    request_timeout: Duration,
    policy: Option<&'static CallbackPolicy>,
) -> Arc<dyn Transport> {
    let mut config = ClientConfig {
        tls: tls.client.clone(),
        request_timeout,
        ..ClientConfig::default()
    };
    if let Some(api_root) = node.settings.nrf.scp.clone() {
        let client = Client::new(config);
        return Arc::new(Scp {
            api_root,
            client,
            policy,
        });
    }
    if let Some(policy) = policy {
        let admit = |host: &str, address: SocketAddr| policy.admit(host, address);
        config.admit = Some(Arc::new(admit));
    }
    Arc::new(Client::new(config))
}

struct Scp {
    api_root: String,
    client: Client,
    /// The SCP resolves the target's name, so this can judge only the URI.
    policy: Option<&'static CallbackPolicy>,
}

impl Scp {
    fn readdress(&self, request: &mut Request<Bytes>) -> Result<(), String> {
        let target = request.uri().clone();
        if let Some(policy) = self.policy {
            policy.check_uri(&target.to_string())?;
        }
        let (scheme, authority) =
            (target.scheme().zip(target.authority())).ok_or("is no absolute URI")?;
        let target_root = HeaderValue::try_from(format!("{scheme}://{authority}"));
        let target_root = target_root.map_err(|error| error.to_string())?;
        (request.headers_mut()).insert("3gpp-sbi-target-apiroot", target_root);
        let path = target.path_and_query().map_or("/", |path| path.as_str());
        let through_scp = format!("{}{path}", self.api_root).parse::<http::Uri>();
        *request.uri_mut() = through_scp.map_err(|error| error.to_string())?;
        Ok(())
    }
}

impl Transport for Scp {
    fn send(
        &self,
        mut request: Request<Bytes>,
    ) -> BoxFuture<'_, Result<Response<Bytes>, ClientError>> {
        Box::pin(async move {
            self.readdress(&mut request).map_err(ClientError::Refused)?;
            self.client.send(request).await
        })
    }
}
