//! What a client's certificate says of the consumer (TS 33.310 §6.1.3c).

use http::Uri;
use nudra_net::{Certificate, Peer};
use uuid::Uuid;

use crate::base::message::uri::host_of;
use crate::base::settings::Settings;

/// The NFs that pass on the requests of others.
const PROXY_TYPES: [&str; 2] = ["SCP", "SEPP"];

/// The SCPs that the operator has named.
#[derive(Default)]
pub struct Proxies {
    instances: Vec<Uuid>,
    host: Option<String>,
}

impl Proxies {
    pub fn new(settings: &Settings) -> Self {
        let scp = settings.nrf.scp.as_deref();
        let scp = scp.and_then(|api_root| api_root.parse::<Uri>().ok());
        let host = scp.map(|uri| host_of(&uri).to_ascii_lowercase());
        Self {
            instances: settings.oauth.oauth_scp.clone(),
            // Any NF's certificate may have this name.
            host: host.filter(|host| host != "localhost"),
        }
    }

    /// The peer's certificate, unless that is a proxy's, which says nothing of the consumer.
    #[inline]
    pub fn consumer_certificate<'p>(&self, peer: &'p Peer) -> Option<&'p Certificate> {
        let certificate = peer.certificate.as_ref();
        certificate.filter(|certificate| !self.is_proxy(certificate))
    }

    fn is_proxy(&self, certificate: &Certificate) -> bool {
        let has_host = |host: &String| {
            let mut names = certificate.dns_names.iter();
            names.any(|name| name.eq_ignore_ascii_case(host))
        };
        let mut nf_types = certificate.nf_types.iter();
        nf_types.any(|nf_type| PROXY_TYPES.contains(&nf_type.as_str()))
            || self.host.as_ref().is_some_and(has_host)
            || instances_of(certificate).any(|id| self.instances.contains(&id))
    }
}

/// The NF instances that it names, as URIs of the form `urn:uuid:ID`.
pub fn instances_of(certificate: &Certificate) -> impl Iterator<Item = Uuid> {
    const SCHEME: &str = "urn:uuid:";
    certificate.uris.iter().filter_map(|uri| {
        let (scheme, id) = uri.split_at_checked(SCHEME.len())?;
        Uuid::try_parse(id)
            .ok()
            .filter(|_| scheme.eq_ignore_ascii_case(SCHEME))
    })
}
