//! One call to the NRF.

use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, LOCATION, USER_AGENT};
use http::{Method, Request};
use serde_json::Value;
use tokio::sync::watch;

use crate::node::Node;
use crate::sbi::Transport;
use crate::sbi::identity::NfType;
use crate::sbi::{JSON, JSON_PATCH, Tls};

const TIMEOUT: Duration = Duration::from_secs(5);
const REDIRECTS_MAX: usize = 3;

#[derive(Debug, thiserror::Error)]
pub enum NrfError {
    #[error("it answered {status}{detail}")]
    Answered { status: u16, detail: String },
    #[error("{0}")]
    Unreachable(String),
}

impl NrfError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Answered { status: 404, .. })
    }

    /// Whether the same call would get the same answer again.
    pub fn is_final(&self) -> bool {
        match self {
            Self::Answered {
                status: 408 | 429, ..
            }
            | Self::Unreachable(_) => false,
            Self::Answered { status, .. } => *status < 500 || *status == 501,
        }
    }
}

fn unreachable(cause: impl ToString) -> NrfError {
    NrfError::Unreachable(cause.to_string())
}

pub struct Nrf {
    node: &'static Node,
    pub(super) api_root: &'static str,
    transport: Transport,
    /// Whether the NRF holds the UDR's profile, as far as is known.
    pub(super) knows_udr: watch::Sender<bool>,
}

impl Nrf {
    pub(super) fn new(node: &'static Node, tls: &Tls) -> Option<Self> {
        Some(Self {
            node,
            api_root: node.settings.nrf.nrf.as_ref()?,
            transport: Transport::new(node, tls, TIMEOUT, None),
            knows_udr: watch::Sender::new(false),
        })
    }

    /// Returns the body of a 2xx answer, which is null if there is none.
    pub(super) async fn call(
        &self,
        caller: NfType,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, NrfError> {
        let id = self.node.gate.identity.instance_id(caller);
        let content = body.map_or(Bytes::new(), |body| body.to_string().into());
        let mut uri = format!("{}{path}", self.api_root);
        for _ in 0..=REDIRECTS_MAX {
            let mut request = (Request::builder().method(&method).uri(&uri))
                .header(USER_AGENT, format!("{}-{id}", caller.as_str()))
                .header(ACCEPT, "application/json,application/problem+json");
            if body.is_some() {
                let is_patch = method == Method::PATCH;
                request = request.header(CONTENT_TYPE, if is_patch { JSON_PATCH } else { JSON });
            }
            let request = request.body(content.clone()).map_err(unreachable)?;
            let response = self.transport.send(request).await.map_err(unreachable)?;
            let answer: Value = serde_json::from_slice(response.body()).unwrap_or_default();
            let location = response.headers().get(LOCATION);
            match (response.status().as_u16(), location) {
                (200..300, _) => return Ok(answer),
                (307 | 308, Some(location)) => uri = location.to_str().map_err(unreachable)?.into(),
                (status, _) => {
                    let text = answer["detail"].as_str().or(answer["title"].as_str());
                    let detail = text.map_or(String::new(), |text| format!(" {text:.200?}"));
                    return Err(NrfError::Answered { status, detail });
                }
            }
        }
        Err(unreachable("it redirects without end"))
    }
}

pub(super) fn instance_path(id: uuid::Uuid) -> String {
    format!("/nnrf-nfm/v1/nf-instances/{id}")
}
