//! What a token allows, worked out once when its signature is verified.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Validation, get_current_timestamp};
use serde::Deserialize;
use uuid::Uuid;

use super::keys::VerifyingKey;
use crate::base::contract::{Api, NfType, Operation, contract};
use crate::base::node::Identity;

const TOKEN_BYTES_MAX: usize = 8192;
/// An NRF whose clock is ahead issues tokens that are not valid here yet.
const NOT_BEFORE_LEEWAY_SECONDS: u64 = 60;

/// Completes the sentence "the access token …".
pub type Flaw = &'static str;

/// AccessTokenClaims of TS 29.510.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claims {
    #[serde(default)]
    sub: String,
    aud: Audience,
    #[serde(default)]
    scope: String,
    exp: f64,
    producer_nf_set_id: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Audience {
    One(String),
    Several(Vec<String>),
}

/// What a token is held against, besides the keys.
pub struct Rules {
    pub identity: Identity,
    pub is_strict: bool,
    /// free5GC's NRF leaves `aud` empty when a token is asked for by NF type.
    pub takes_empty_audience: bool,
}

pub struct Grant {
    pub subject: Option<Uuid>,
    expires_at_seconds: u64,
    /// By [`NfType`].
    is_addressed_to: [bool; 2],
    /// By [`Operation::index`].
    permitted: Box<[bool]>,
}

impl Grant {
    pub fn verify(token: &[u8], keys: &[VerifyingKey], rules: &Rules) -> Result<Self, Flaw> {
        let claims = verified_claims(token, keys)?;
        let held: Vec<_> = claims.scope.split(' ').collect();
        let permitted = contract().resources().iter().flat_map(|resource| {
            resource.operations.iter().map(|operation| {
                let required = required_scopes(resource.api, operation, rules.is_strict);
                required.iter().all(|scope| held.contains(scope))
            })
        });
        Ok(Self {
            subject: claims.sub.parse().ok(),
            expires_at_seconds: claims.exp as u64,
            is_addressed_to: NfType::ALL.map(|nf_type| claims.addresses(rules, nf_type)),
            permitted: permitted.collect(),
        })
    }

    pub fn has_expired(&self) -> bool {
        get_current_timestamp() >= self.expires_at_seconds
    }

    pub fn check_validity(&self, producer: NfType) -> Result<(), Flaw> {
        if self.has_expired() {
            Err("has expired")
        } else if !self.is_addressed_to[producer as usize] {
            Err("is for another audience")
        } else {
            Ok(())
        }
    }

    pub fn permits(&self, operation: &Operation) -> bool {
        self.permitted[operation.index]
    }
}

impl Claims {
    fn addresses(&self, rules: &Rules, nf_type: NfType) -> bool {
        let identity = &rules.identity;
        let audience = match &self.aud {
            Audience::One(name) => std::slice::from_ref(name),
            Audience::Several(names) => names,
        };
        let instance = identity.instance_id(nf_type);
        let is_ours = |name: &String| match name.as_str() {
            "" => rules.takes_empty_audience && nf_type == NfType::Udr,
            name => name == nf_type.as_str() || name.parse() == Ok(instance),
        };
        let is_our_set = |named: &String| {
            identity
                .set_id(nf_type)
                .is_some_and(|own| own.eq_ignore_ascii_case(named))
        };
        audience.iter().any(is_ours) && self.producer_nf_set_id.as_ref().is_none_or(is_our_set)
    }
}

/// The service's scope; if strict, also the narrowest of the contract's alternatives.
pub fn required_scopes(api: Api, operation: &Operation, is_strict: bool) -> Vec<&str> {
    let service = api.service_name();
    let narrowest = operation.scopes.iter().max_by_key(|scopes| scopes.len());
    let narrower = narrowest.filter(|_| is_strict).into_iter().flatten();
    let narrower = narrower.map(String::as_str).filter(|name| *name != service);
    [service].into_iter().chain(narrower).collect()
}

fn verified_claims(token: &[u8], keys: &[VerifyingKey]) -> Result<Claims, Flaw> {
    if token.len() > TOKEN_BYTES_MAX {
        return Err("is too long");
    }
    jsonwebtoken::decode_header(token).map_err(|_| "is no signed JWT")?;
    for key in keys {
        // The key decides the family of algorithms, whatever the token's header names.
        let mut validation = Validation::new(key.algorithms[0]);
        validation.algorithms = key.algorithms.into();
        // Expiry and audience are checked for each request, cached or not.
        validation.validate_exp = false;
        validation.validate_aud = false;
        validation.validate_nbf = true;
        validation.leeway = NOT_BEFORE_LEEWAY_SECONDS;
        let error = match jsonwebtoken::decode(token, &key.key, &validation) {
            Ok(decoded) => return Ok(decoded.claims),
            Err(error) => error,
        };
        match error.kind() {
            ErrorKind::InvalidAlgorithm | ErrorKind::InvalidSignature => {}
            ErrorKind::ImmatureSignature => return Err("is not valid yet"),
            _ => return Err("is malformed, or lacks aud or exp"),
        }
    }
    Err("is not signed with a key of the NRF")
}
