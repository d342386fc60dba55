//! TLS settings from PEM files, for the server and the outbound client.
//!
//! A reload reads the same files again. It affects new connections only, and one that fails
//! leaves the settings as they were.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys, RootCertStore, ServerConfig};

use crate::Certificate;

pub(crate) const ALPN_H2: &[u8] = b"h2";

/// TLS settings that cannot be used. The text names the file and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

impl TlsError {
    fn new(role: &str, path: &Path, cause: impl Display) -> Self {
        Self(format!("TLS {role} {}: {cause}", path.display()))
    }
}

/// The server's certificate, and optionally the CA that clients' certificates must come from.
#[derive(Debug)]
pub struct ServerTls {
    identity: Identity,
    client_ca: Option<PathBuf>,
    configs: ArcSwap<ServerConfigs>,
}

#[derive(Debug)]
struct ServerConfigs {
    h2: Arc<ServerConfig>,
    with_http1: Arc<ServerConfig>,
}

impl ServerTls {
    /// `cert` holds the chain, the server's own certificate first.
    pub fn load(cert: &Path, key: &Path, client_ca: Option<&Path>) -> Result<Self, TlsError> {
        let identity = Identity::new(cert, key);
        let configs = ArcSwap::from_pointee(server_configs(&identity, client_ca)?);
        Ok(Self {
            identity,
            client_ca: client_ca.map(Into::into),
            configs,
        })
    }

    pub fn reload(&self) -> Result<(), TlsError> {
        self.configs.store(Arc::new(server_configs(
            &self.identity,
            self.client_ca.as_deref(),
        )?));
        Ok(())
    }

    /// The current settings, offering h2. Ask again for each connection to follow reloads.
    pub fn config(&self) -> Arc<ServerConfig> {
        self.configs.load().h2.clone()
    }

    /// Like [`config`](Self::config), offering h2 and http/1.1.
    pub fn config_with_http1(&self) -> Arc<ServerConfig> {
        self.configs.load().with_http1.clone()
    }
}

fn server_configs(
    identity: &Identity,
    client_ca: Option<&Path>,
) -> Result<ServerConfigs, TlsError> {
    let verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            WebPkiClientVerifier::builder_with_provider(Arc::new(read_roots(path)?), provider())
                .build()
                .map_err(|error| TlsError::new("CA", path, error))?
        }
    };
    let mut h2 = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identity.read()?);
    h2.alpn_protocols = vec![ALPN_H2.into()];
    let mut with_http1 = h2.clone();
    with_http1.alpn_protocols.push(b"http/1.1".into());
    Ok(ServerConfigs {
        h2: Arc::new(h2),
        with_http1: Arc::new(with_http1),
    })
}

/// Whom the outbound client trusts, and optionally the certificate that it presents.
#[derive(Debug)]
pub struct ClientTls {
    ca: Option<PathBuf>,
    identity: Option<Identity>,
    config: ArcSwap<ClientConfig>,
}

impl ClientTls {
    /// Without `ca`, the system's roots are trusted. `identity` is a certificate and its key.
    pub fn load(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<Self, TlsError> {
        let identity = identity.map(|(cert, key)| Identity::new(cert, key));
        let config = ArcSwap::from_pointee(client_config(ca, identity.as_ref())?);
        Ok(Self {
            ca: ca.map(Into::into),
            identity,
            config,
        })
    }

    pub fn reload(&self) -> Result<(), TlsError> {
        self.config.store(Arc::new(client_config(
            self.ca.as_deref(),
            self.identity.as_ref(),
        )?));
        Ok(())
    }

    /// The current settings, offering h2.
    pub fn config(&self) -> Arc<ClientConfig> {
        self.config.load_full()
    }
}

fn client_config(ca: Option<&Path>, identity: Option<&Identity>) -> Result<ClientConfig, TlsError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .with_root_certificates(ca.map_or_else(|| Ok(system_roots()), read_roots)?);
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(identity.read()?),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![ALPN_H2.into()];
    Ok(config)
}

#[derive(Debug)]
struct Identity {
    cert: PathBuf,
    key: PathBuf,
}

impl Identity {
    fn new(cert: &Path, key: &Path) -> Self {
        Self {
            cert: cert.into(),
            key: key.into(),
        }
    }

    fn read(&self) -> Result<Arc<SingleCertAndKey>, TlsError> {
        let chain = read_certificates("certificate", &self.cert)?;
        if let Some(flaw) = date_flaw(&chain[0]) {
            return Err(TlsError::new("certificate", &self.cert, flaw));
        }
        let key_error = |cause: String| TlsError::new("key", &self.key, cause);
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .map_err(|error| key_error(pem_cause(error, "unencrypted private key")))?;
        let key = provider().key_provider.load_private_key(key).map_err(|_| {
            key_error(
                "not a usable RSA (2048 bits or more), ECDSA (P-256, P-384) or Ed25519 key".into(),
            )
        })?;
        let certified = CertifiedKey::new(chain, key);
        match certified.keys_match() {
            Ok(()) => Ok(Arc::new(certified.into())),
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => Err(key_error(
                format!("does not match the certificate {}", self.cert.display()),
            )),
            Err(error) => Err(unusable_certificate("certificate", &self.cert, &error)),
        }
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but needs only a C compiler"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn read_certificates(role: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| {
            if chain.is_empty() {
                Err(pem::Error::NoItemsFound)
            } else {
                Ok(chain)
            }
        })
        .map_err(|error| TlsError::new(role, path, pem_cause(error, "certificate")))
}

fn date_flaw(der: &CertificateDer<'_>) -> Option<&'static str> {
    Certificate::from_der(der)?.date_flaw()
}

fn read_roots(path: &Path) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    let certificates = read_certificates("CA", path)?;
    // A bundle may well hold some that are out of date.
    let flaws: Option<Vec<_>> = certificates.iter().map(date_flaw).collect();
    if let Some(flaws) = flaws {
        return Err(TlsError::new("CA", path, flaws[0]));
    }
    for certificate in certificates {
        roots
            .add(certificate)
            .map_err(|error| unusable_certificate("CA", path, &error))?;
    }
    Ok(roots)
}

/// May be empty: a host without roots can still make plain calls.
fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

fn unusable_certificate(role: &str, path: &Path, error: &rustls::Error) -> TlsError {
    let cause = match error {
        rustls::Error::InvalidCertificate(cause) => cause.to_string(),
        other => other.to_string(),
    };
    TlsError::new(
        role,
        path,
        format_args!("not a usable X.509 v3 certificate ({cause})"),
    )
}

/// Never quotes the file, which may hold a key.
fn pem_cause(error: pem::Error, wanted: &str) -> String {
    match error {
        pem::Error::Io(error) => format!("cannot be read: {error}"),
        pem::Error::NoItemsFound => format!("holds no {wanted} in PEM form"),
        _ => "its PEM is damaged".into(),
    }
}
