//! The other end of a connection.

use std::fmt;
use std::net::SocketAddr;

use rustls::ServerConnection;

use crate::Certificate;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Peer {
    pub address: Option<SocketAddr>,
    /// The client certificate, which the handshake has verified.
    pub certificate: Option<Certificate>,
}

impl Peer {
    /// For a request that came over no connection.
    pub const UNKNOWN: &Self = &Self {
        address: None,
        certificate: None,
    };

    /// The handshake of `tls` must be complete.
    pub fn new(address: Option<SocketAddr>, tls: Option<&ServerConnection>) -> Self {
        let own = tls.and_then(|tls| tls.peer_certificates()?.first());
        Self {
            address,
            certificate: own.and_then(|der| Certificate::from_der(der)),
        }
    }

    /// The first name that its certificate has: the subject, a DNS name or a URI.
    pub fn name(&self) -> Option<&str> {
        let certificate = self.certificate.as_ref()?;
        let others = certificate.dns_names.iter().chain(&certificate.uris);
        let mut names = [&certificate.subject].into_iter().chain(others);
        names.find(|name| !name.is_empty()).map(String::as_str)
    }
}

/// Its address.
impl fmt::Display for Peer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            Some(address) => address.fmt(formatter),
            None => formatter.write_str("unknown"),
        }
    }
}
