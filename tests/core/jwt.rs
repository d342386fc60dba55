//! Makes tokens with ring alone, so that the JWT library is not its own witness.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nudra_testkit::{Value, json};
use ring::rand::SystemRandom;
use ring::signature::{self, RsaEncoding, RsaKeyPair};

/// The public half of the key that [`signed_with_rsa`] uses.
pub const RSA_PUBLIC_KEY: &str = "rsa-test-only.pub";

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/core/fixtures")
        .join(name)
}

pub fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

/// The header and the claims, which a signature covers.
pub fn message(algorithm: &str, claims: &Value) -> String {
    [&json!({"alg": algorithm, "typ": "JWT"}), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".")
}

pub fn signed_with_rsa(algorithm: &str, claims: &Value) -> String {
    let encoding: &dyn RsaEncoding = match algorithm {
        "RS256" => &signature::RSA_PKCS1_SHA256,
        "RS384" => &signature::RSA_PKCS1_SHA384,
        "PS256" => &signature::RSA_PSS_SHA256,
        _ => &signature::RSA_PKCS1_SHA512,
    };
    let pem = pem::parse(std::fs::read(fixture("rsa-test-only.key")).unwrap()).unwrap();
    let key = RsaKeyPair::from_pkcs8(pem.contents()).unwrap();
    let message = message(algorithm, claims);
    let mut signature = vec![0; key.public().modulus_len()];
    key.sign(
        encoding,
        &SystemRandom::new(),
        message.as_bytes(),
        &mut signature,
    )
    .unwrap();
    format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature))
}

/// Does not verify the signature.
pub fn claims_of(token: &str) -> Option<Value> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    serde_json::from_slice(&claims).ok()
}
