//! Which hosts nudra calls back. A subscriber chooses the URI, so without a rule it could aim
//! nudra at a cloud's metadata service or at nudra's own admin listener.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::str::FromStr;
use std::sync::OnceLock;

use http::Uri;
use nudra_net::client::host_and_port;

use crate::base::settings::{HostPattern, NotifySettings};

pub struct CallbackPolicy {
    /// Empty allows every host that is not refused by default.
    allowed: Vec<HostPattern>,
    admin: OnceLock<SocketAddr>,
}

impl CallbackPolicy {
    pub fn new(settings: &NotifySettings) -> Self {
        Self {
            allowed: settings.callback_allow.clone(),
            admin: OnceLock::new(),
        }
    }

    pub fn protect_admin_listener(&self, address: SocketAddr) {
        self.admin.get_or_init(|| address);
    }

    /// Checks a callback URI as far as that can be done without resolving its host.
    pub fn check_uri(&self, uri: &str) -> Result<(), String> {
        let uri = Uri::from_str(uri).ok();
        let (host, port) = uri
            .as_ref()
            .and_then(|uri| host_and_port(uri).ok())
            .ok_or("must be an absolute http or https URI")?;
        if let Ok(address) = host.parse() {
            return self.admit(host, SocketAddr::new(address, port));
        }
        let has_networks = self
            .allowed
            .iter()
            .any(|pattern| matches!(pattern, HostPattern::Network(_)));
        if self.allowed.is_empty() || has_networks || self.lists_name(host) {
            return Ok(());
        }
        Err(NOT_LISTED.into())
    }

    /// Checks an address that `host` resolved to, just before connecting.
    pub fn admit(&self, host: &str, address: SocketAddr) -> Result<(), String> {
        let ip = address.ip().to_canonical();
        let lists_address = self.allowed.iter().any(
            |pattern| matches!(pattern, HostPattern::Network(network) if network.contains(&ip)),
        );
        if self.is_admin_listener(ip, address.port()) {
            Err("names nudra's own admin listener".into())
        } else if is_link_local(ip) && !lists_address {
            Err("names a link-local address".into())
        } else if self.allowed.is_empty() || lists_address || self.lists_name(host) {
            Ok(())
        } else {
            Err(NOT_LISTED.into())
        }
    }

    fn lists_name(&self, host: &str) -> bool {
        let host = host.trim_end_matches('.').to_ascii_lowercase();
        self.allowed.iter().any(|pattern| match pattern {
            HostPattern::Name(name) => host == *name,
            HostPattern::Suffix(suffix) => host.ends_with(suffix),
            HostPattern::Network(_) => false,
        })
    }

    fn is_admin_listener(&self, ip: IpAddr, port: u16) -> bool {
        let Some(admin) = self.admin.get().filter(|admin| admin.port() == port) else {
            return false;
        };
        // Only an address of this machine can be bound; nothing is sent.
        let is_ours = || UdpSocket::bind((ip, 0)).is_ok();
        ip.is_unspecified()
            || ip == admin.ip().to_canonical()
            || admin.ip().is_unspecified() && is_ours()
    }
}

const NOT_LISTED: &str = "names a host that --callback-allow does not list";

fn is_link_local(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

/// These tests ask the policy only; they open no connection.
#[cfg(test)]
mod tests {
    use super::*;

    fn policy(allowed: &[&str]) -> CallbackPolicy {
        CallbackPolicy {
            allowed: allowed
                .iter()
                .map(|pattern| pattern.parse().unwrap())
                .collect(),
            admin: OnceLock::from("127.0.0.1:7778".parse::<SocketAddr>().unwrap()),
        }
    }

    #[test]
    fn link_local_addresses_and_the_admin_listener_are_refused_by_default() {
        let policy = policy(&[]);
        for uri in [
            "http://169.254.7.7/x",
            "http://[fe80::1]:8080/x",
            "http://[::ffff:169.254.7.7]/x",
            "http://127.0.0.1:7778/x",
            "http://0.0.0.0:7778/x",
            "ftp://udm.example/x",
            "http://udm.example:99999/x",
            "http://[2001:db8::1]:x/x",
            "/callback",
        ] {
            assert!(policy.check_uri(uri).is_err(), "{uri}");
        }
        assert_eq!(policy.check_uri("http://127.0.0.1:7777/x"), Ok(()));
        for uri in [
            "https://udm.example/x",
            "http://[2001:db8::1]/x",
            "http://a:b@udm.example:/x",
        ] {
            assert_eq!(policy.check_uri(uri), Ok(()), "{uri}");
        }
    }

    #[test]
    fn a_listed_name_cannot_lead_to_a_refused_address() {
        let policy = policy(&["*.core.example"]);
        let admit = |address: &str| policy.admit("udm.core.example", address.parse().unwrap());
        assert_eq!(admit("192.0.2.1:80"), Ok(()));
        assert!(admit("169.254.7.7:80").is_err());
        assert!(admit("127.0.0.1:7778").is_err());
    }

    #[test]
    fn an_allow_list_admits_only_what_it_lists() {
        let by_name = policy(&["*.core.example", "PCF.example"]);
        assert_eq!(by_name.check_uri("http://udm.core.example/x"), Ok(()));
        assert_eq!(by_name.check_uri("http://pcf.example:81/x"), Ok(()));
        assert!(by_name.check_uri("http://notcore.example/x").is_err());
        let by_network = policy(&["192.0.2.0/24", "169.254.7.7"]);
        assert_eq!(by_network.check_uri("http://192.0.2.9/x"), Ok(()));
        assert_eq!(by_network.check_uri("http://169.254.7.7/x"), Ok(()));
        assert!(by_network.check_uri("http://198.51.100.1/x").is_err());
    }

    #[test]
    fn an_admin_listener_on_every_address_is_refused_on_each_of_ours() {
        let mut policy = policy(&[]);
        policy.admin = OnceLock::from("0.0.0.0:7778".parse::<SocketAddr>().unwrap());
        assert!(policy.check_uri("http://127.0.0.9:7778/x").is_err());
    }
}
