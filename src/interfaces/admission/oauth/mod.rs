//! Access tokens from the NRF (TS 33.501 §13.4.1, TS 29.500 §6.7.3).

mod cache;
mod grant;
mod keys;
mod scopes;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use nudra_net::Certificate;
use uuid::Uuid;

use self::grant::{Grant, Rules};
use self::keys::VerifyingKey;
use self::scopes::narrowest_scopes;
use crate::base::contract::{Api, Cause, NfType, Operation};
use crate::base::dialect::Dialect;
use crate::base::message::Problem;
use crate::base::node::{Call, Identity};
use crate::base::settings::OAuthSettings;

pub struct Authorizer {
    keys: ArcSwap<Vec<VerifyingKey>>,
    /// Counts reloads. What was verified before one must be verified again.
    generation: AtomicU64,
    rules: Rules,
}

impl Authorizer {
    pub fn load(
        settings: &OAuthSettings,
        identity: &Identity,
        dialect: Option<Dialect>,
    ) -> anyhow::Result<Option<Self>> {
        if settings.oauth_key.is_empty() {
            for (flag, is_given) in [
                ("--oauth-strict-scopes", settings.oauth_strict_scopes),
                ("--oauth-issuer", !settings.oauth_issuer.is_empty()),
                ("--oauth-plmn", !settings.oauth_plmn.is_empty()),
            ] {
                anyhow::ensure!(!is_given, "{flag} needs --oauth-key");
            }
            return Ok(None);
        }
        Ok(Some(Self {
            keys: ArcSwap::from_pointee(keys::read(&settings.oauth_key)?),
            generation: AtomicU64::new(0),
            rules: Rules {
                identity: identity.clone(),
                settings: settings.clone(),
                takes_empty_claims: dialect.is_some_and(Dialect::is_free5gc),
            },
        }))
    }

    /// Reads the key files again. If that fails, the keys stay as they were.
    pub fn reload(&self) -> anyhow::Result<()> {
        self.keys
            .store(Arc::new(keys::read(&self.rules.settings.oauth_key)?));
        self.generation.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Returns the consumer's instance id, if its token names one. `certificate` is the consumer's
    /// own, and no proxy's.
    #[inline(never)]
    pub fn check(
        &self,
        authorization: Option<&[u8]>,
        certificate: Option<&Certificate>,
        call: &Call<'_>,
        operation: &Operation,
    ) -> Result<Option<Uuid>, Problem> {
        let api = call.route.resource.api;
        let Some(token) = authorization.and_then(bearer_token) else {
            let problem = Problem::new(Cause::TokenMissing, "the request has no access token");
            return Err(challenge(problem, call, ""));
        };
        let verify = || Grant::verify(token, &self.keys.load(), &self.rules);
        let judge = |grant: &Grant| {
            grant.check_validity(NfType::serving(api))?;
            certificate.map_or(Ok(()), |certificate| grant.check_holder(certificate))?;
            Ok(match grant.permits(operation) {
                true => Ok(grant.subject),
                false => Err(self.scopes_to_ask_for(grant, api, operation)),
            })
        };
        let generation = self.generation.load(Ordering::Acquire);
        match cache::with_grant(token, generation, verify, judge) {
            Ok(Ok(subject)) => Ok(subject),
            Ok(Err(scopes)) => {
                let detail = format!("the access token needs the scope {scopes}");
                let error = format!(r#", error="insufficient_scope", scope="{scopes}""#);
                let problem = Problem::new(Cause::InsufficientScope, detail);
                Err(challenge(problem, call, &error))
            }
            Err(reason) => {
                let detail = format!("the access token {reason}");
                let error = format!(r#", error="invalid_token", error_description="{detail}""#);
                let problem = Problem::new(Cause::TokenInvalid, detail);
                Err(challenge(problem, call, &error))
            }
        }
    }

    fn scopes_to_ask_for(&self, grant: &Grant, api: Api, operation: &Operation) -> String {
        let has_service = grant
            .scope
            .split(' ')
            .any(|held| held == api.service_name());
        match has_service || self.rules.settings.oauth_strict_scopes {
            true => narrowest_scopes(api, operation).join(" "),
            false => api.service_name().into(),
        }
    }
}

fn bearer_token(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = authorization.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| token.trim_ascii())
}

/// The realm is the URI of the API (TS 29.500 §6.7.3).
fn challenge(problem: Problem, call: &Call<'_>, error: &str) -> Problem {
    let api_root = call.request.api_root().replace(['"', '\\'], "");
    let root = call.route.resource.api.root();
    let value = format!(r#"Bearer realm="{api_root}{root}"{error}"#);
    problem.with_header("www-authenticate", value)
}
