//! The NRF's public keys, and ring as the JWT library's backend: TLS already needs it.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, signature};
use nudra_net::Certificate;
use ring::signature::{self as schemes, UnparsedPublicKey, VerificationAlgorithm};
use rustls::pki_types::CertificateDer;
use rustls::server::ParsedCertificate;
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
/// The lengths in DER of RSA public keys from 2,048 to 8,192 bits.
const RSA_KEY_BYTES: std::ops::RangeInclusive<usize> = 268..=1044;
/// Both coordinates after one byte of format.
const P256_KEY_BYTES: usize = 65;

pub struct VerifyingKey {
    /// Those of the key's own family.
    pub algorithms: &'static [Algorithm],
    pub key: DecodingKey,
}

pub fn read(files: &[PathBuf]) -> anyhow::Result<Vec<VerifyingKey>> {
    // This fails only if it is installed already.
    PROVIDER.install_default().ok();
    let mut keys = Vec::new();
    for path in files {
        keys.extend(read_file(path).with_context(|| format!("OAuth2 key {}", path.display()))?);
    }
    Ok(keys)
}

fn read_file(path: &Path) -> anyhow::Result<Vec<VerifyingKey>> {
    let text = std::fs::read(path).context("cannot be read")?;
    let sections = pem::parse_many(text).map_err(|_| anyhow!("its PEM is damaged"))?;
    let mut keys = Vec::new();
    let mut has_certificate = false;
    for section in &sections {
        match section.tag() {
            "PUBLIC KEY" => keys.push(from_key_info(section.contents())?),
            "RSA PUBLIC KEY" => keys.push(from_rsa(section.contents())?),
            // Those after the first are its issuers, whose keys must not sign tokens.
            "CERTIFICATE" if !has_certificate => {
                has_certificate = true;
                let der = CertificateDer::from(section.contents());
                let certificate = ParsedCertificate::try_from(&der)
                    .map_err(|_| anyhow!("holds no usable X.509 v3 certificate"))?;
                if let Some(flaw) = Certificate::from_der(&der).and_then(|read| read.date_flaw()) {
                    bail!("its certificate {flaw}");
                }
                keys.push(from_key_info(&certificate.subject_public_key_info())?);
            }
            _ => {}
        }
    }
    let is_private = |section: &pem::Pem| section.tag().ends_with("PRIVATE KEY");
    if keys.is_empty() && sections.iter().any(is_private) {
        bail!("holds a private key; give the NRF's public key or its certificate");
    }
    ensure!(
        !keys.is_empty(),
        "holds no public key or certificate in PEM form"
    );
    Ok(keys)
}

fn from_key_info(der: &[u8]) -> anyhow::Result<VerifyingKey> {
    let info =
        SubjectPublicKeyInfoRef::try_from(der).map_err(|_| anyhow!("its public key is damaged"))?;
    let key = info.subject_public_key.raw_bytes();
    if info.algorithm.oid == RSA {
        return from_rsa(key);
    }
    ensure!(
        info.algorithm.parameters_oid() == Ok(P256) && key.len() == P256_KEY_BYTES,
        "holds neither an RSA key (for RS256) nor an uncompressed P-256 key (for ES256)"
    );
    Ok(VerifyingKey {
        algorithms: &[Algorithm::ES256],
        key: DecodingKey::from_ec_der(key),
    })
}

fn from_rsa(der: &[u8]) -> anyhow::Result<VerifyingKey> {
    let is_usable = RSA_KEY_BYTES.contains(&der.len());
    ensure!(is_usable, "an RSA key must have 2048 to 8192 bits");
    Ok(VerifyingKey {
        algorithms: &[
            Algorithm::RS256,
            Algorithm::RS384,
            Algorithm::RS512,
            Algorithm::PS256,
        ],
        key: DecodingKey::from_rsa_der(der),
    })
}

static PROVIDER: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
    verifier_factory: |algorithm, key| {
        let bytes = key.try_get_as_bytes()?.to_vec();
        let scheme: &dyn VerificationAlgorithm = match algorithm {
            Algorithm::RS256 => &schemes::RSA_PKCS1_2048_8192_SHA256,
            Algorithm::RS384 => &schemes::RSA_PKCS1_2048_8192_SHA384,
            Algorithm::RS512 => &schemes::RSA_PKCS1_2048_8192_SHA512,
            Algorithm::PS256 => &schemes::RSA_PSS_2048_8192_SHA256,
            Algorithm::ES256 => &schemes::ECDSA_P256_SHA256_FIXED,
            _ => return Err(ErrorKind::InvalidAlgorithm.into()),
        };
        let key = UnparsedPublicKey::new(scheme, bytes);
        let algorithm = *algorithm;
        Ok(Box::new(RingVerifier { algorithm, key }))
    },
    key_utils: KeyUtils::new_unimplemented(),
};

struct RingVerifier {
    algorithm: Algorithm,
    key: UnparsedPublicKey<Vec<u8>>,
}

impl signature::Verifier<Vec<u8>> for RingVerifier {
    fn verify(&self, message: &[u8], signed: &Vec<u8>) -> Result<(), signature::Error> {
        self.key
            .verify(message, signed)
            .map_err(|_| signature::Error::new())
    }
}

impl JwtVerifier for RingVerifier {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}
