//! Calls to the NRF, with access tokens once it demands them (TS 29.500 §6.7.3).

use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{HeaderValue, Method, Request, Response};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::tokens::{Demands, Scope, Tokens, challenge_of, lock};
use super::transport::Transport;
use super::{Target, Tls, retry_after};
use crate::base::contract::NfType;
use crate::base::message::{JSON, JSON_PATCH};
use crate::base::node::Node;

const TIMEOUT: Duration = Duration::from_secs(5);
const REDIRECTS_MAX: usize = 3;

#[derive(Clone, Debug, thiserror::Error)]
pub enum NrfError {
    #[error("it answered {status}{detail}")]
    Answered { status: u16, detail: String },
    #[error("{0}")]
    Unreachable(String),
    #[error("its Retry-After has not passed")]
    Paused,
    #[error("no access token for {scope}: {cause}")]
    NoToken { scope: String, cause: Box<Self> },
}

impl NrfError {
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Answered { status, .. } => Some(*status),
            _ => None,
        }
    }

    /// The status of the call, or of the request for its token.
    pub fn last_status(&self) -> Option<u16> {
        match self {
            Self::NoToken { cause, .. } => cause.status(),
            _ => self.status(),
        }
    }

    /// Whether the NRF has no profile of the caller. One that demands tokens never gets to say
    /// 404: it refuses the token instead (RFC 6749 §5.2).
    pub fn is_not_registered(&self) -> bool {
        match self {
            Self::NoToken { cause, .. } => cause.to_string().contains("invalid_client"),
            _ => self.status() == Some(404),
        }
    }

    /// Whether the same call would get the same answer again.
    pub fn is_final(&self) -> bool {
        match self {
            Self::Answered { status, .. } => !matches!(status, 408 | 429 | 500 | 502..),
            Self::NoToken { cause, .. } => cause.is_final() && !self.is_not_registered(),
            Self::Unreachable(_) | Self::Paused => false,
        }
    }
}

pub fn unreachable(cause: impl ToString) -> NrfError {
    NrfError::Unreachable(cause.to_string())
}

/// What the NRF has demanded a token for. It may let a stranger register and demand one for all
/// else, since only a registered NF gets a token.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Guarded {
    Registration(NfType),
    OtherCalls,
}

/// How it is known that the NRF demands a token.
#[derive(Clone, Copy, PartialEq)]
pub enum Evidence {
    /// A call shall not be repeated without a token after this (TS 29.500 §6.7.3).
    Challenge,
    /// A bare 401, or a word in the answer to the registration.
    Hint,
}

pub struct Nrf {
    pub node: &'static Node,
    pub api_root: &'static str,
    transport: Transport,
    pub tokens: Tokens,
    pub demands: Demands<Guarded, Evidence>,
    /// The end of the last Retry-After. It binds all callers, as it is about the NRF as a whole.
    paused_until: Mutex<Instant>,
    /// Whether the NRF holds the UDR's profile, as far as is known.
    pub knows_udr: watch::Sender<bool>,
}

/// One request, before it has a token.
pub struct NrfRequest<'r> {
    pub caller: NfType,
    pub method: Method,
    pub path: &'r str,
    /// The media type and the bytes.
    pub content: Option<(&'static str, Bytes)>,
}

impl Nrf {
    /// `None` without `--nrf`.
    pub fn new(node: &'static Node, tls: &Tls) -> Option<Self> {
        Some(Self {
            node,
            api_root: node.settings.nrf.nrf.as_ref()?,
            transport: Transport::new(node, tls, TIMEOUT, None),
            tokens: Tokens::default(),
            demands: Demands::default(),
            paused_until: Mutex::new(Instant::now()),
            knows_udr: watch::Sender::new(false),
        })
    }

    /// Returns the body of a 2xx answer, which is null if there is none.
    pub async fn call(
        &self,
        caller: NfType,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, NrfError> {
        let media_type = if method == Method::PATCH {
            JSON_PATCH
        } else {
            JSON
        };
        let guarded = match method {
            Method::PUT => Guarded::Registration(caller),
            _ => Guarded::OtherCalls,
        };
        let request = NrfRequest {
            caller,
            method,
            path,
            content: body.map(|body| (media_type, body.to_string().into())),
        };
        let scope = Scope::of_nrf(caller, path);
        let token = self.token_if_demanded(guarded, &scope).await?;
        let mut response = self.send(&request, token.as_ref()).await?;
        if let Some(challenge) = challenge_of(&response) {
            let evidence = match challenge {
                "" => Evidence::Hint,
                _ => Evidence::Challenge,
            };
            self.demands.insert(guarded, evidence);
            let token = self.token(&scope, token.as_ref()).await?;
            response = self.send(&request, Some(&token)).await?;
        }
        outcome_of(&response)
    }

    async fn token_if_demanded(
        &self,
        guarded: Guarded,
        scope: &Scope,
    ) -> Result<Option<HeaderValue>, NrfError> {
        let Some(evidence) = self.demands.get(&guarded) else {
            return Ok(None);
        };
        let obtained = self.token(scope, None).await;
        self.demands.note_outcome(&guarded, obtained.is_ok());
        match obtained {
            // An NRF that refuses to issue tokens may have been restarted with OAuth2 off.
            Err(error) if evidence == Evidence::Hint && error.is_final() => Ok(None),
            obtained => obtained.map(Some),
        }
    }

    /// Follows redirections, and takes note of a Retry-After.
    pub async fn send(
        &self,
        call: &NrfRequest<'_>,
        token: Option<&HeaderValue>,
    ) -> Result<Response<Bytes>, NrfError> {
        if Instant::now() < *lock(&self.paused_until) {
            return Err(NrfError::Paused);
        }
        let id = self.node.identity.instance_id(call.caller);
        let mut target = Target::new(format!("{}{}", self.api_root, call.path));
        for _ in 0..=REDIRECTS_MAX {
            let mut request = Request::builder()
                .method(&call.method)
                .header(USER_AGENT, format!("{}-{id}", call.caller.as_str()))
                .header(ACCEPT, "application/json,application/problem+json");
            if let Some(token) = token {
                request = request.header(AUTHORIZATION, token);
            }
            let request = match &call.content {
                Some((media_type, bytes)) => request
                    .header(CONTENT_TYPE, *media_type)
                    .body(bytes.clone()),
                None => request.body(Bytes::new()),
            };
            let request = request.map_err(unreachable)?;
            let response = self.transport.send(call.caller, &target, request).await;
            let response = response.map_err(unreachable)?;
            if !target.follow(&response).map_err(unreachable)? {
                self.heed_retry_after(&response);
                return Ok(response);
            }
        }
        Err(unreachable("it redirects without end"))
    }

    fn heed_retry_after(&self, response: &Response<Bytes>) {
        if let Some(pause) = retry_after(response).filter(|_| !response.status().is_success()) {
            let mut paused_until = lock(&self.paused_until);
            *paused_until = (Instant::now() + pause).max(*paused_until);
        }
    }

    /// Waits until no Retry-After forbids a call.
    pub async fn await_end_of_pause(&self) {
        loop {
            let paused_until = *lock(&self.paused_until);
            if paused_until <= Instant::now() {
                return;
            }
            sleep_until(paused_until).await;
        }
    }

    pub async fn close(&self) {
        self.transport.close().await;
    }

    /// A deregistration cannot wait, and spares the NRF a profile that is dead.
    pub fn end_pause(&self) {
        *lock(&self.paused_until) = Instant::now();
    }
}

pub fn outcome_of(response: &Response<Bytes>) -> Result<Value, NrfError> {
    let answer: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    if response.status().is_success() {
        return Ok(answer);
    }
    let text = ["error", "detail", "title"]
        .iter()
        .find_map(|name| answer[name].as_str());
    Err(NrfError::Answered {
        status: response.status().as_u16(),
        detail: text.map_or(String::new(), |text| {
            format!(" {:?}", &text[..text.floor_char_boundary(200)])
        }),
    })
}

pub fn instance_path(id: uuid::Uuid) -> String {
    format!("/nnrf-nfm/v1/nf-instances/{id}")
}
