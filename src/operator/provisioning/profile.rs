//! A profile says which slices and data networks a subscriber may use, and at what quality.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The name of the built-in profile, which cannot be changed.
pub const DEFAULT_NAME: &str = "default";
const NAME_BYTES_MAX: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    #[serde(default = "Ambr::gigabit")]
    pub ambr: Option<Ambr>,
    pub slices: Vec<Slice>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Slice {
    pub sst: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sd: Option<String>,
    /// If no slice is marked, the first is the default.
    #[serde(default)]
    pub default: bool,
    /// The first is the slice's default DNN.
    pub dnns: Vec<Dnn>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Dnn {
    pub name: String,
    pub session_type: SessionType,
    #[serde(rename = "5qi")]
    pub five_qi: u8,
    pub arp: Arp,
    pub ambr: Option<Ambr>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lbo_roaming_allowed: bool,
    #[serde(skip)]
    pub addresses: Addresses,
}

/// What belongs to one subscriber alone, and so comes from an import but never from a named profile.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Addresses {
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
    pub ipv4_framed_routes: Vec<String>,
    pub ipv6_framed_routes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum SessionType {
    Ipv4,
    Ipv6,
    #[default]
    Ipv4v6,
    Unstructured,
    Ethernet,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Arp {
    pub priority_level: u8,
    pub preempt_cap: PreemptCap,
    pub preempt_vuln: PreemptVuln,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum PreemptCap {
    NotPreempt,
    MayPreempt,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum PreemptVuln {
    NotPreemptable,
    Preemptable,
}

/// Aggregate maximum bit rates, each such as `100 Mbps`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ambr {
    pub uplink: String,
    pub downlink: String,
}

impl Default for Profile {
    fn default() -> Self {
        let internet = Dnn {
            name: "internet".into(),
            ..Dnn::default()
        };
        Self {
            ambr: Ambr::gigabit(),
            slices: vec![Slice {
                sst: 1,
                sd: None,
                default: true,
                dnns: vec![internet],
            }],
        }
    }
}

impl Default for Dnn {
    fn default() -> Self {
        Self {
            name: String::new(),
            session_type: SessionType::default(),
            five_qi: 9,
            arp: Arp::default(),
            ambr: Ambr::gigabit(),
            lbo_roaming_allowed: false,
            addresses: Addresses::default(),
        }
    }
}

impl Default for Arp {
    fn default() -> Self {
        Self {
            priority_level: 8,
            preempt_cap: PreemptCap::NotPreempt,
            preempt_vuln: PreemptVuln::NotPreemptable,
        }
    }
}

impl Profile {
    /// Reads JSON or TOML, and checks it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut profile: Self = if text.trim_start().starts_with('{') {
            serde_json::from_str(text).map_err(|error| error.to_string())?
        } else {
            // The full message quotes the line, which holds a key if this is a card file by mistake.
            toml::from_str(text).map_err(|error| {
                let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
                let line = 1 + memchr::memchr_iter(b'\n', before).count();
                format!("{} at line {line}", error.message())
            })?
        };
        if profile.slices.is_empty() {
            return Err("slices is empty; a profile needs at least one".into());
        }
        if let Some(at) = profile
            .slices
            .iter()
            .position(|slice| slice.dnns.is_empty())
        {
            return Err(format!(
                "slices[{at}].dnns is empty; a slice needs at least one"
            ));
        }
        profile.normalize()?;
        Ok(profile)
    }

    /// Checks what the types cannot, and brings bit rates and SDs to 3GPP's spelling.
    pub fn normalize(&mut self) -> Result<(), String> {
        if let Some(ambr) = &mut self.ambr {
            ambr.normalize()?;
        }
        let mut seen = Vec::new();
        for slice in &mut self.slices {
            let key = slice.normalize().map(|()| slice.key());
            let key = key.map_err(|cause| format!("slice with SST {}: {cause}", slice.sst))?;
            if seen.contains(&key) {
                return Err(format!("slice {key} is listed twice"));
            }
            seen.push(key);
        }
        if !self.slices.iter().any(|slice| slice.default)
            && let Some(first) = self.slices.first_mut()
        {
            first.default = true;
        }
        Ok(())
    }
}

impl Slice {
    /// The S-NSSAI as a map key (TS 29.571 §5.4.4.2).
    pub fn key(&self) -> String {
        match &self.sd {
            Some(sd) => format!("{}-{sd}", self.sst),
            None => self.sst.to_string(),
        }
    }

    fn normalize(&mut self) -> Result<(), String> {
        if let Some(sd) = self.sd.take() {
            if sd.len() != 6 || !sd.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                return Err("sd must be 6 hex digits".into());
            }
            // TS 23.003 §28.4.2 reserves FFFFFF for "no SD".
            self.sd = Some(sd.to_ascii_lowercase()).filter(|sd| sd != "ffffff");
        }
        let mut seen = Vec::new();
        for dnn in &mut self.dnns {
            dnn.normalize()?;
            let name = dnn.name.to_ascii_lowercase();
            if seen.contains(&name) {
                return Err(format!("DNN {} is listed twice", dnn.name));
            }
            seen.push(name);
        }
        Ok(())
    }
}

impl Dnn {
    pub fn normalize(&mut self) -> Result<(), String> {
        let name = &self.name;
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("each DNN needs a name of ASCII characters without spaces".into());
        }
        if !(1..=15).contains(&self.arp.priority_level) {
            return Err(format!(
                "DNN {name}: the ARP priority level must be 1 to 15"
            ));
        }
        if let Some(ambr) = &mut self.ambr {
            ambr.normalize()
                .map_err(|cause| format!("DNN {name}: {cause}"))?;
        }
        Ok(())
    }
}

impl FromStr for SessionType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        serde_json::from_value(text.trim().to_ascii_uppercase().into())
            .map_err(|_| "must be IPV4, IPV6, IPV4V6, ETHERNET or UNSTRUCTURED".into())
    }
}

impl fmt::Display for SessionType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Ambr {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rates = text.split_once('/');
        let (uplink, downlink) = rates.ok_or("must be UP/DOWN, such as \"1 Mbps/2 Mbps\"")?;
        Self::new(uplink, downlink)
    }
}

impl fmt::Display for Ambr {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.uplink, self.downlink)
    }
}

impl Ambr {
    pub fn new(uplink: &str, downlink: &str) -> Result<Self, String> {
        let rate = |text| {
            bit_rate(text).ok_or("needs bit rates, each a number and bps, Kbps, Mbps, Gbps or Tbps")
        };
        Ok(Self {
            uplink: rate(uplink)?,
            downlink: rate(downlink)?,
        })
    }

    fn gigabit() -> Option<Self> {
        Some(Self {
            uplink: "1 Gbps".into(),
            downlink: "1 Gbps".into(),
        })
    }

    fn normalize(&mut self) -> Result<(), String> {
        for (direction, rate) in [
            ("uplink", &mut self.uplink),
            ("downlink", &mut self.downlink),
        ] {
            *rate = bit_rate(rate).ok_or_else(|| {
                format!("ambr.{direction} must be a number and bps, Kbps, Mbps, Gbps or Tbps")
            })?;
        }
        Ok(())
    }
}

/// Spells `100mbps` as `100 Mbps` (TS 29.571 §5.5.2).
fn bit_rate(text: &str) -> Option<String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    // A capital B means bytes.
    let unit = ["bps", "Kbps", "Mbps", "Gbps", "Tbps"]
        .into_iter()
        .find(|known| known.eq_ignore_ascii_case(unit.trim()) && !unit.ends_with("Bps"))?;
    let well_formed =
        number.split('.').count() <= 2 && number.split('.').all(|part| !part.is_empty());
    well_formed.then(|| format!("{number} {unit}"))
}

pub fn check_name(name: &str) -> Result<(), String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if (1..=NAME_BYTES_MAX).contains(&name.len()) && name.bytes().all(allowed) {
        Ok(())
    } else {
        Err(format!(
            "a profile's name is 1 to {NAME_BYTES_MAX} letters, digits, dashes or underscores"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shortest_profile_is_the_default() {
        let toml = "[[slices]]\nsst = 1\ndnns = [{ name = 'internet', ambr = { uplink = '1gbps', downlink = '1 Gbps' } }]";
        assert_eq!(Profile::parse(toml), Ok(Profile::default()));
        let json = serde_json::to_string(&Profile::default()).unwrap();
        assert_eq!(Profile::parse(&json), Ok(Profile::default()));
    }

    #[test]
    fn faults_are_named() {
        for (slices, cause) in [
            (
                r#"{"sst":1,"sd":"1","dnns":[{"name":"a"}]}"#,
                "sd must be 6 hex digits",
            ),
            (
                r#"{"sst":1,"dnns":[{"name":"a"},{"name":"A"}]}"#,
                "DNN A is listed twice",
            ),
            (
                r#"{"sst":1,"dnns":[{"name":"a","qci":9}]}"#,
                "unknown field `qci`",
            ),
            (
                r#"{"sst":1,"dnns":[{"name":"a","ambr":{"uplink":"1 MBps","downlink":"1 bps"}}]}"#,
                "ambr.uplink",
            ),
            ("", "slices is empty"),
        ] {
            let error = Profile::parse(&format!(r#"{{"slices":[{slices}]}}"#)).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
