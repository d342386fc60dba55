//! What TLS and OAuth2 add to a read.

use std::fs;

use anyhow::{Result, anyhow};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nudra_load::{Header, Step};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use serde_json::json;

use super::Lines;
use super::reads::{serve, start_and_get};
use crate::Rig;
use crate::results::Bound::AtMost;
use crate::results::{Line, Series};

const TOKEN_LIFE_SECONDS: i64 = 24 * 3600;

pub fn tls(rig: &Rig) -> Lines {
    let folder = rig.scratch()?;
    let [certificate, key, nrf_key] =
        ["udr.pem", "udr.key", "nrf.pem"].map(|name| folder.path().join(name));
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()])?;
    let nrf = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    fs::write(&certificate, identity.cert.pem())?;
    fs::write(&key, identity.signing_key.serialize_pem())?;
    fs::write(&nrf_key, nrf.public_key_pem())?;
    let bearer = format!("Bearer {}", token(&nrf)?);

    let plain = serve(rig)?;
    let secure = plain
        .clone()
        .tls(&certificate, &key)
        .with(["--oauth-key".as_ref(), nrf_key.as_path()]);
    let nudra = secure.start()?;
    // Else the row could pass with tokens that nobody checks.
    nudra.fetch(&Step::new(
        "no token",
        "GET",
        rig.population.auth_path(),
        &[401],
    ))?;
    nudra.stop()?;

    // Go's client puts a token in the HPACK table. nghttp2 sends all of it every time.
    let sides = [
        (&secure, vec![Header::new("authorization", &bearer)]),
        (
            &secure,
            vec![Header::never_indexed("authorization", &bearer)],
        ),
        (&plain, vec![]),
    ];
    let [indexed, literal, plain] =
        rig.alternate(|side| start_and_get(rig, sides[side].0, &sides[side].1))?;
    let line = |what, samples| {
        Line::ratio(
            what,
            Series::cpu("TLS and token", samples),
            Series::cpu("plain", &plain),
        )
        .must(AtMost(1.5))
    };
    Ok(vec![
        line("GET with the token in the HPACK table, CPU", &indexed),
        line("GET with the whole token in each request, CPU", &literal),
    ])
}

/// An access token as an NRF grants it to a UDM (TS 29.510 §6.3.5.2.4), signed with ES256.
fn token(nrf: &rcgen::KeyPair) -> Result<String> {
    let claims = json!({
        "iss": "00000000-0000-4000-8000-000000000010",
        "sub": "00000000-0000-4000-8000-000000000001",
        "aud": "UDR",
        "scope": "nudr-dr",
        "exp": jiff::Timestamp::now().as_second() + TOKEN_LIFE_SECONDS,
    });
    let parts = [json!({"alg": "ES256", "typ": "JWT"}), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = parts.join(".");
    let random = SystemRandom::new();
    let key = EcdsaKeyPair::from_pkcs8(
        &ECDSA_P256_SHA256_FIXED_SIGNING,
        nrf.serialized_der(),
        &random,
    )
    .map_err(|error| anyhow!("unusable key: {error}"))?;
    let signature = key
        .sign(&random, signed.as_bytes())
        .map_err(|_| anyhow!("cannot sign the token"))?;
    Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
}
