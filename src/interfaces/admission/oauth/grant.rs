//! What a token allows, worked out once when its signature is verified.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Validation, get_current_timestamp};
use nudra_net::Certificate;
use serde::Deserialize;
use serde_json::Value;
use uuid::Uuid;

use super::keys::VerifyingKey;
use super::scopes::Scopes;
use crate::base::contract::{NfType, Operation, contract};
use crate::base::node::Identity;
use crate::base::settings::OAuthSettings;
use crate::interfaces::admission::certificate::instances_of;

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
    iss: String,
    #[serde(default)]
    sub: String,
    aud: Audience,
    #[serde(default)]
    scope: String,
    exp: f64,
    producer_nf_set_id: Option<String>,
    producer_nf_service_set_id: Option<String>,
    consumer_plmn_id: Option<Value>,
    producer_plmn_id: Option<Value>,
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
    pub settings: OAuthSettings,
    /// free5GC's NRF leaves `iss` empty, and `aud` too when a token is asked for by NF type.
    pub takes_empty_claims: bool,
}

pub struct Grant {
    pub subject: Option<Uuid>,
    pub scope: String,
    expires_at_seconds: u64,
    /// By [`NfType`].
    is_addressed_to: [bool; 2],
    /// By [`Operation::index`].
    permitted: Box<[bool]>,
}

impl Grant {
    pub fn verify(token: &[u8], keys: &[VerifyingKey], rules: &Rules) -> Result<Self, Flaw> {
        let claims = verified_claims(token, keys)?;
        claims.check_parties(rules)?;
        let scopes = Scopes::parse(&claims.scope);
        let is_strict = rules.settings.oauth_strict_scopes;
        let permitted = contract().resources().iter().flat_map(|resource| {
            let operations = resource.operations.iter();
            operations.map(|operation| scopes.permit(resource, operation, is_strict))
        });
        Ok(Self {
            subject: claims.sub.parse().ok(),
            expires_at_seconds: claims.exp as u64,
            is_addressed_to: NfType::ALL.map(|nf_type| claims.addresses(rules, nf_type)),
            permitted: permitted.collect(),
            scope: claims.scope,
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

    /// A certificate that names no NF instance ties no token to its holder.
    pub fn check_holder(&self, certificate: &Certificate) -> Result<(), Flaw> {
        let mut instances = instances_of(certificate).peekable();
        match instances.peek().is_none() || instances.any(|id| Some(id) == self.subject) {
            true => Ok(()),
            false => Err("is for another NF instance than the client certificate names"),
        }
    }

    pub fn permits(&self, operation: &Operation) -> bool {
        self.permitted[operation.index]
    }
}

impl Claims {
    fn check_parties(&self, rules: &Rules) -> Result<(), Flaw> {
        let issuers = &rules.settings.oauth_issuer;
        let is_from_our_nrf = self.iss.parse().is_ok_and(|id| issuers.contains(&id));
        if self.iss.is_empty() && !rules.takes_empty_claims {
            Err("lacks iss")
        } else if self.sub.is_empty() {
            Err("lacks sub")
        } else if !issuers.is_empty() && !is_from_our_nrf {
            Err("is from another issuer")
        } else if self.producer_nf_service_set_id.is_some() {
            Err("is for an NF service set, and nudra's services are in none")
        } else if !self.is_for_one_of(&rules.settings.oauth_plmn) {
            Err("is for another PLMN")
        } else {
            Ok(())
        }
    }

    /// A token that names no producer's PLMN is for use within its consumer's (TS 33.117
    /// §4.2.2.2.3.2).
    fn is_for_one_of(&self, plmns: &[String]) -> bool {
        let named = self
            .producer_plmn_id
            .as_ref()
            .or(self.consumer_plmn_id.as_ref());
        named.filter(|_| !plmns.is_empty()).is_none_or(|named| {
            let mut ours = plmns.iter().filter_map(|plmn| plmn.split_once('-'));
            ours.any(|(mcc, mnc)| named["mcc"] == mcc && named["mnc"] == mnc)
        })
    }

    fn addresses(&self, rules: &Rules, nf_type: NfType) -> bool {
        let identity = &rules.identity;
        let audience = match &self.aud {
            Audience::One(name) => std::slice::from_ref(name),
            Audience::Several(names) => names,
        };
        let instance = identity.instance_id(nf_type);
        let is_ours = |name: &String| match name.as_str() {
            "" => rules.takes_empty_claims && nf_type == NfType::Udr,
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
