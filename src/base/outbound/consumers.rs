//! Calls to consumers' callbacks, with an access token for those that demand one.

use std::sync::Arc;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Request, Response};
use nudra_net::client::ClientError;

use super::tokens::{Demands, Scope, challenge_of};
use super::transport::Transport;
use super::{Nrf, NrfError, Target, Tls};
use crate::base::contract::NfType;
use crate::base::data::outbox::origin_of;
use crate::base::node::Node;

/// A consumer names the scope, and could use the token itself. These would open the NRF's
/// profiles, the data layer or authentication vectors to it.
const WITHHELD_SERVICES: [&str; 5] = ["nnrf-", "nudr-", "nudsf-", "nausf-", "nudm-ueau"];
const SCOPE_BYTES_MAX: usize = 256;

pub enum CallbackError {
    Client(ClientError),
    /// The consumer needs a token that the NRF does not give now.
    NoToken(NrfError),
}

pub struct Consumers {
    transport: Transport,
    nrf: Option<Arc<Nrf>>,
    /// By [`api_of`] the callback.
    demands: Demands<String, Scope>,
}

impl Consumers {
    pub fn new(node: &'static Node, tls: &Tls, nrf: Option<Arc<Nrf>>) -> Self {
        Self {
            transport: Transport::for_callbacks(node, tls),
            nrf,
            demands: Demands::default(),
        }
    }

    /// Sends what `request` makes to `target`, and once more with a new token if the consumer
    /// demands one. `caller` is the NF in whose name the token is asked for.
    pub async fn call(
        &self,
        caller: NfType,
        target: &Target<'_>,
        request: impl Fn() -> Request<Bytes>,
    ) -> Result<Response<Bytes>, CallbackError> {
        let send = |token| self.send(caller, target, request(), token);
        let Some(nrf) = &self.nrf else {
            return send(None).await;
        };
        let uri = &*target.uri;
        let consumer = api_of(uri);
        let mut token = None;
        if let Some(scope) = self.demands.get(consumer) {
            let scope = Scope { caller, ..scope };
            // The futures that reach the NRF are boxed, as thousands of calls may wait at once.
            let obtained = Box::pin(nrf.token(&scope, None)).await;
            self.demands.note_outcome(consumer, obtained.is_ok());
            token = Some(obtained.map_err(CallbackError::NoToken)?);
        }
        let response = send(token.clone()).await?;
        let challenge = challenge_of(&response);
        let Some(scope) = challenge.and_then(|challenge| demanded_scope(caller, challenge, uri))
        else {
            return Ok(response);
        };
        self.demands.insert(consumer.into(), scope.clone());
        let token = Box::pin(nrf.token(&scope, token.as_ref())).await;
        send(Some(token.map_err(CallbackError::NoToken)?)).await
    }

    pub async fn close(&self) {
        self.transport.close().await;
    }

    async fn send(
        &self,
        caller: NfType,
        target: &Target<'_>,
        mut request: Request<Bytes>,
        token: Option<HeaderValue>,
    ) -> Result<Response<Bytes>, CallbackError> {
        let headers = request.headers_mut();
        headers.extend(token.map(|token| (AUTHORIZATION, token)));
        let sending = self.transport.try_send(caller, target, request);
        let sending =
            sending.map_err(|reason| CallbackError::Client(ClientError::Refused(reason)))?;
        sending.await.map_err(CallbackError::Client)
    }
}

/// A URI up to the end of its first segment, which names a service if the consumer has several.
fn api_of(uri: &str) -> &str {
    let segment = (origin_of(uri).len() + 1).min(uri.len());
    let rest = uri.get(segment..).unwrap_or_default();
    rest.find(['/', '?'])
        .map_or(uri, |end| &uri[..segment + end])
}

/// The scope that the challenge names; or else the service in its realm, which is the URI of an
/// API (TS 29.500 §6.7.3), or in the callback's URI.
fn demanded_scope(caller: NfType, challenge: &str, uri: &str) -> Option<Scope> {
    let in_uri = || {
        let uris = parameter(challenge, "realm").into_iter().chain([uri]);
        let mut segments = uris.flat_map(|uri| uri[origin_of(uri).len()..].split('/'));
        segments.find(|segment| nf_type_of(segment).is_some())
    };
    let services = parameter(challenge, "scope").or_else(in_uri)?;
    let is_withheld = |service: &str| {
        let service = service.to_ascii_lowercase();
        WITHHELD_SERVICES
            .iter()
            .any(|start| service.contains(start))
    };
    if services.len() > SCOPE_BYTES_MAX || is_withheld(services) {
        return None;
    }
    let nf_type = nf_type_of(services).or_else(|| nf_type_of(in_uri()?));
    Some(Scope {
        caller,
        target_nf_type: nf_type.filter(|nf_type| !is_withheld(&format!("n{nf_type}-")))?,
        services: services.into(),
    })
}

/// A service's name starts with its NF type: `npcf-callback` is a PCF's (TS 29.510 §6.1.6.3.11).
fn nf_type_of(service: &str) -> Option<String> {
    let (nf_type, _) = service.strip_prefix('n')?.split_once('-')?;
    // The shape tells a service from a segment such as `notify-me`.
    let is_nf_type =
        (3..=6).contains(&nf_type.len()) && (nf_type.ends_with('f') || nf_type == "udm");
    is_nf_type.then(|| nf_type.to_ascii_uppercase())
}

/// A parameter of a challenge, with or without quotes (RFC 9110 §11.2).
fn parameter<'c>(challenge: &'c str, name: &str) -> Option<&'c str> {
    let mut parameters = challenge.split(',').filter_map(|part| part.split_once('='));
    let (_, value) = parameters.find(|(before, _)| {
        let last_word = before.split_whitespace().next_back();
        last_word.is_some_and(|word| word.eq_ignore_ascii_case(name))
    })?;
    Some(value.trim().trim_matches('"')).filter(|value| !value.is_empty())
}
