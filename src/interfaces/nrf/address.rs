//! The address at which others reach the SBI.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use http::Uri;
use nudra_net::Certificate;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::net::lookup_host;

use crate::base::message::uri::{host_of, port_of};
use crate::base::settings::{Advertised, NrfSettings, TlsSettings};

#[derive(Clone, Debug)]
pub(super) struct Address {
    pub scheme: String,
    /// A name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// The FQDN in the certificate, for when the host is none.
    certified_name: Option<String>,
}

impl Address {
    pub fn new(settings: &NrfSettings, scheme: &str, bound: SocketAddr) -> Self {
        let advertised = settings.advertise.clone().unwrap_or(Advertised {
            scheme: None,
            host: bound.ip().to_string(),
            port: None,
        });
        Self {
            scheme: advertised.scheme.unwrap_or(scheme.into()),
            host: advertised.host,
            port: advertised.port.unwrap_or(bound.port()),
            certified_name: None,
        }
    }

    /// With https a profile must have an FQDN (TS 29.510 table 6.1.6.2.2-1, NOTE 1), against which
    /// consumers verify the certificate.
    pub fn with_certified_name(mut self, tls: &TlsSettings) -> Self {
        if self.scheme != "https" || self.fqdn().is_some() {
            return self;
        }
        let own = tls.tls_cert.as_ref();
        let own = own.and_then(|path| CertificateDer::from_pem_file(path).ok());
        let own = own.and_then(|der| Certificate::from_der(&der));
        let mut names = own.into_iter().flat_map(|own| own.dns_names);
        self.certified_name = names.find(|name| name.contains('.') && !name.starts_with('*'));
        match &self.certified_name {
            Some(name) => tracing::info!("registering the certificate's name {name} as the FQDN"),
            None => tracing::warn!(
                "with https the NF profiles need an FQDN, and have only an address: give \
                 --advertise a name with a dot that the certificate holds"
            ),
        }
        self
    }

    pub fn fqdn(&self) -> Option<&str> {
        let is_fqdn = self.ip().is_none() && self.host.contains('.');
        let advertised = is_fqdn.then_some(&*self.host);
        advertised.or(self.certified_name.as_deref())
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    pub fn is_wildcard(&self) -> bool {
        self.ip().is_some_and(|ip| ip.is_unspecified())
    }

    pub fn api_root(&self) -> String {
        let Self {
            scheme, host, port, ..
        } = self;
        match self.ip() {
            Some(ip) => format!("{scheme}://{}", SocketAddr::new(ip, *port)),
            None => format!("{scheme}://{host}:{port}"),
        }
    }

    /// What a profile can hold: an IP address or an FQDN. A wildcard becomes the address from
    /// which `next_hop` is reached, and a bare name, such as a container's, is resolved.
    pub async fn resolve_for_profile(&self, next_hop: &str) -> io::Result<Self> {
        let ip = if self.is_wildcard() {
            let hop = next_hop.parse::<Uri>().map_err(io::Error::other)?;
            source_address(resolve(host_of(&hop), port_of(&hop)).await?)?
        } else if self.ip().is_none() && !self.host.contains('.') {
            resolve(&self.host, self.port).await?.ip()
        } else {
            return Ok(self.clone());
        };
        Ok(Self {
            host: ip.to_string(),
            ..self.clone()
        })
    }
}

/// Prefers IPv4, which a listener on either wildcard serves.
async fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let found = lookup_host((host, port)).await?;
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| io::Error::other(format!("{host} has no address")))
}

/// Connecting a UDP socket picks the route and sends nothing.
fn source_address(destination: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr = match destination {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(destination)?;
    Ok(socket.local_addr()?.ip())
}
