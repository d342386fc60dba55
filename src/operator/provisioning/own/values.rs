//! The values of own settings, read as people write them. An error is a phrase that follows the
//! field's name.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

use crate::functions::nudr::model::slice::NO_SD;

/// One `IpAddress` of TS 29.503.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StaticIp {
    V4(Ipv4Addr),
    V6(Ipv6Addr),
    Prefix(Ipv6Net),
}

/// A network behind the UE (TS 23.501 §5.6.14).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route(pub IpNet);

#[derive(Clone, Debug, PartialEq)]
pub struct Snssai {
    pub sst: u8,
    pub sd: Option<String>,
}

impl StaticIp {
    pub fn is_ipv4(self) -> bool {
        matches!(self, Self::V4(_))
    }

    /// The address, or the prefix of the same length, that comes `steps` after this one.
    pub fn advance(self, steps: u64) -> Option<Self> {
        Some(match self {
            _ if steps == 0 => self,
            Self::V4(ip) => Self::V4(ip.to_bits().checked_add(steps.try_into().ok()?)?.into()),
            Self::V6(ip) => Self::V6(ip.to_bits().checked_add(steps.into())?.into()),
            Self::Prefix(net) => {
                let size = net.hostmask().to_bits().checked_add(1)?;
                let first = net
                    .addr()
                    .to_bits()
                    .checked_add(size.checked_mul(steps.into())?)?;
                Self::Prefix(Ipv6Net::new(first.into(), net.prefix_len()).ok()?)
            }
        })
    }
}

pub fn check_static_ips(addresses: &[StaticIp]) -> Result<(), String> {
    let ipv4 = addresses.iter().filter(|ip| ip.is_ipv4()).count();
    match ipv4 <= 1 && addresses.len() - ipv4 <= 1 {
        true => Ok(()),
        false => Err("may have one IPv4 and one IPv6 address for a DNN".into()),
    }
}

/// TS 29.571 has no spelling for an IPv4 address within an IPv6 one.
fn is_mapped(ip: IpAddr) -> bool {
    ip.to_canonical() != ip
}

impl FromStr for StaticIp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let is_for_ue = |ip: IpAddr| !ip.is_unspecified() && !ip.is_multicast() && !is_mapped(ip);
        match (text.parse(), text.parse::<Ipv6Net>()) {
            (Ok(ip @ IpAddr::V4(v4)), _) if is_for_ue(ip) => Ok(Self::V4(v4)),
            (Ok(ip @ IpAddr::V6(v6)), _) if is_for_ue(ip) => Ok(Self::V6(v6)),
            (_, Ok(net)) if is_for_ue(net.addr().into()) => Ok(Self::Prefix(net)),
            _ => Err("must be a UE's IPv4 address, IPv6 address or IPv6 prefix".into()),
        }
    }
}

impl fmt::Display for StaticIp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::V4(ip) => ip.fmt(f),
            Self::V6(ip) => ip.fmt(f),
            Self::Prefix(net) => net.fmt(f),
        }
    }
}

impl FromStr for Route {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let host = || text.parse::<IpAddr>().ok().map(IpNet::from);
        let net = text.parse::<IpNet>().ok().or_else(host);
        net.filter(|net| !is_mapped(net.addr()))
            .map(Self)
            .ok_or_else(|| "must be a network such as 192.0.2.0/24 or 2001:db8::/48".into())
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Snssai {
    /// Reads the object of TS 29.571.
    pub fn of(object: &Value) -> Option<Self> {
        Self::new(
            object["sst"].as_u64()?.try_into().ok()?,
            object["sd"].as_str(),
        )
    }

    fn new(sst: u8, sd: Option<&str>) -> Option<Self> {
        let is_sd = |sd: &str| sd.len() == 6 && sd.bytes().all(|byte| byte.is_ascii_hexdigit());
        sd.is_none_or(is_sd).then(|| Self {
            sst,
            sd: sd.map(str::to_ascii_lowercase).filter(|sd| sd != NO_SD),
        })
    }

    pub fn is(&self, object: &Value) -> bool {
        Self::of(object).as_ref() == Some(self)
    }

    pub fn to_object(&self) -> Value {
        match &self.sd {
            Some(sd) => serde_json::json!({"sst": self.sst, "sd": sd}),
            None => serde_json::json!({"sst": self.sst}),
        }
    }
}

impl FromStr for Snssai {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.trim().splitn(2, '-');
        let sst = parts.next().and_then(|sst| sst.parse().ok());
        sst.and_then(|sst| Self::new(sst, parts.next()))
            .ok_or_else(|| "must be an SST, or an SST and an SD such as 2-0000a1".into())
    }
}

/// As a map key (TS 29.571 §5.4.4.2).
impl fmt::Display for Snssai {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.sd {
            Some(sd) => write!(f, "{}-{sd}", self.sst),
            None => self.sst.fmt(f),
        }
    }
}

macro_rules! serialized_as_text {
    ($($type:ident: $name:literal),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let parsed = String::deserialize(deserializer)?.parse();
                parsed.map_err(|cause| de::Error::custom(format_args!("{} {cause}", $name)))
            }
        }
    )*};
}

serialized_as_text!(StaticIp: "an address", Route: "a route", Snssai: "a slice");
