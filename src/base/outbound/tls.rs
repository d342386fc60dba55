//! The certificates of the SBI, the admin listener and outbound calls.

use crate::base::settings::TlsSettings;
use std::sync::Arc;

use anyhow::bail;
use nudra_net::tls::{ClientTls, ServerTls};

pub struct Tls {
    pub server: Option<Arc<ServerTls>>,
    pub client: Option<Arc<ClientTls>>,
}

impl Tls {
    pub fn load(settings: &TlsSettings) -> anyhow::Result<Self> {
        let client_ca = settings.tls_client_ca.as_deref();
        // Not left to clap, which does not count the values of the configuration file.
        let identity = match (&settings.tls_cert, &settings.tls_key) {
            (Some(cert), Some(key)) => Some((cert.as_path(), key.as_path())),
            (Some(_), None) => bail!("--tls-cert needs --tls-key"),
            (None, Some(_)) => bail!("--tls-key needs --tls-cert"),
            _ if client_ca.is_some() => bail!("--tls-client-ca needs --tls-cert and --tls-key"),
            _ => None,
        };
        let server = identity.map(|(cert, key)| ServerTls::load(cert, key, client_ca));
        let server = server.transpose()?.map(Arc::new);
        let ca = settings.tls_ca.as_deref().or(client_ca);
        let client = (ca.is_some() || identity.is_some()).then(|| ClientTls::load(ca, identity));
        let client = client.transpose()?.map(Arc::new);
        Ok(Self { server, client })
    }

    /// Reads the files again, for new connections.
    pub fn reload(&self) -> anyhow::Result<()> {
        self.server.as_ref().map_or(Ok(()), |tls| tls.reload())?;
        Ok(self.client.as_ref().map_or(Ok(()), |tls| tls.reload())?)
    }

    pub fn scheme(&self) -> &'static str {
        if self.server.is_some() {
            "https"
        } else {
            "http"
        }
    }
}
