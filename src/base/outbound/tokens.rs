//! The access tokens that nudra itself needs (Nnrf_AccessToken, TS 29.510 §5.4.2.2).

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ahash::AHashMap;
use bytes::Bytes;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method, Response};
use tokio::time::Instant;

use super::nrf::{NrfRequest, outcome_of};
use super::{Nrf, NrfError, unreachable};
use crate::base::contract::NfType;
use crate::base::message::uri;

/// A token is renewed after this share of its lifetime, so that a failure leaves time to retry.
const RENEWAL_SHARE: f64 = 0.75;
const LIFETIME_SECONDS_MAX: u64 = 366 * 86_400;
/// All who need a token share one failure for this long, instead of each asking the NRF.
const FAILURE_SHARED_FOR: Duration = Duration::from_millis(200);
/// After this long without a token, a peer is asked again whether it needs one at all.
const UNMET_DEMAND_KEPT_FOR: Duration = Duration::from_secs(60);
/// Consumers choose the keys of both maps here. A full one starts afresh.
const ENTRIES_MAX: usize = 1024;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Who needs a token, and for what.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Scope {
    pub caller: NfType,
    pub target_nf_type: String,
    /// Service names, with spaces between them.
    pub services: String,
}

impl Scope {
    /// A path starts with the name of its service.
    pub fn of_nrf(caller: NfType, path: &str) -> Self {
        Self {
            caller,
            target_nf_type: "NRF".into(),
            services: path.split('/').nth(1).unwrap_or_default().into(),
        }
    }
}

/// The Bearer challenge of an answer that demands a token. It is empty for a 401 without any
/// challenge, as free5GC's NFs send it.
pub fn challenge_of(response: &Response<Bytes>) -> Option<&str> {
    let status = response.status().as_u16();
    if !matches!(status, 401 | 403) {
        return None;
    }
    let mut challenges = response
        .headers()
        .get_all(WWW_AUTHENTICATE)
        .iter()
        .peekable();
    if challenges.peek().is_none() {
        return (status == 401).then_some("");
    }
    challenges
        .filter_map(|challenge| challenge.to_str().ok())
        .find(|challenge| challenge.to_ascii_lowercase().contains("bearer"))
}

#[derive(Default)]
pub struct Tokens(Mutex<AHashMap<Scope, Arc<tokio::sync::Mutex<Slot>>>>);

/// Its lock is held while the NRF is asked, so that one request serves all who wait.
#[derive(Default)]
struct Slot {
    token: Option<Token>,
    last_failure: Option<(Instant, NrfError)>,
}

struct Token {
    authorization: HeaderValue,
    asked_at: Instant,
    lifetime: Duration,
}

impl Slot {
    /// The token, if it has lived less than `share` of its lifetime.
    fn token_within(&self, share: f64) -> Option<HeaderValue> {
        let token = self.token.as_ref()?;
        let is_young = token.asked_at.elapsed() < token.lifetime.mul_f64(share);
        is_young.then(|| token.authorization.clone())
    }
}

impl Nrf {
    /// The value of an Authorization header. It is never the one that was just `refused`.
    pub async fn token(
        &self,
        scope: &Scope,
        refused: Option<&HeaderValue>,
    ) -> Result<HeaderValue, NrfError> {
        let slot = bounded(&self.tokens.0)
            .entry(scope.clone())
            .or_default()
            .clone();
        let mut slot = slot.lock().await;
        slot.token
            .take_if(|token| Some(&token.authorization) == refused);
        if let Some(token) = slot.token_within(RENEWAL_SHARE) {
            return Ok(token);
        }
        let cause = match &slot.last_failure {
            Some((at, error)) if at.elapsed() < FAILURE_SHARED_FOR => error.clone(),
            _ => match self.request_token(scope).await {
                Ok(token) => return Ok(slot.token.insert(token).authorization.clone()),
                Err(error) => slot.last_failure.insert((Instant::now(), error)).1.clone(),
            },
        };
        slot.token_within(1.0).ok_or_else(|| NrfError::NoToken {
            scope: scope.services.clone(),
            cause: cause.into(),
        })
    }

    async fn request_token(&self, scope: &Scope) -> Result<Token, NrfError> {
        let form = format!(
            "grant_type=client_credentials&nfInstanceId={}&nfType={}&targetNfType={}&scope={}",
            self.node.identity.instance_id(scope.caller),
            scope.caller.as_str(),
            uri::encode_segment(&scope.target_nf_type),
            uri::encode_segment(&scope.services),
        );
        let request = NrfRequest {
            caller: scope.caller,
            method: Method::POST,
            path: "/oauth2/token",
            content: Some(("application/x-www-form-urlencoded", form.into())),
        };
        let asked_at = Instant::now();
        let answer = outcome_of(&self.send(&request, None).await?)?;
        let mut authorization = answer["access_token"]
            .as_str()
            .and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok())
            .ok_or_else(|| unreachable("its answer has no access_token"))?;
        authorization.set_sensitive(true);
        // A token without a stated lifetime serves until it is refused.
        let seconds = answer["expires_in"].as_u64().unwrap_or(u64::MAX);
        Ok(Token {
            authorization,
            asked_at,
            lifetime: Duration::from_secs(seconds.min(LIFETIME_SECONDS_MAX)),
        })
    }
}

/// Who has demanded a token, so that later calls carry one from the start.
pub struct Demands<Peer, Need>(Mutex<AHashMap<Peer, Demand<Need>>>);

struct Demand<Need> {
    need: Need,
    unmet_since: Option<Instant>,
}

impl<Peer, Need> Default for Demands<Peer, Need> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Peer: Eq + Hash, Need: Clone> Demands<Peer, Need> {
    pub fn get<Key: Eq + Hash + ?Sized>(&self, peer: &Key) -> Option<Need>
    where
        Peer: Borrow<Key>,
    {
        Some(lock(&self.0).get(peer)?.need.clone())
    }

    pub fn insert(&self, peer: Peer, need: Need) {
        let unmet_since = None;
        bounded(&self.0).insert(peer, Demand { need, unmet_since });
    }

    pub fn remove(&self, peer: &Peer) {
        lock(&self.0).remove(peer);
    }

    /// Forgets a demand that cannot be met for long, since the core may have switched OAuth2 off.
    pub fn note_outcome<Key: Eq + Hash + ?Sized>(&self, peer: &Key, has_token: bool)
    where
        Peer: Borrow<Key>,
    {
        let mut demands = lock(&self.0);
        let Some(Demand { unmet_since, .. }) = demands.get_mut(peer) else {
            return;
        };
        if has_token {
            *unmet_since = None;
        } else if unmet_since.get_or_insert_with(Instant::now).elapsed() > UNMET_DEMAND_KEPT_FOR {
            demands.remove(peer);
        }
    }
}

/// Locks a map, and makes sure that it has room for another entry.
fn bounded<K, V>(map: &Mutex<AHashMap<K, V>>) -> MutexGuard<'_, AHashMap<K, V>> {
    let mut map = lock(map);
    if map.len() >= ENTRIES_MAX {
        map.clear();
    }
    map
}
