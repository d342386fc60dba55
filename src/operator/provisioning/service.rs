//! The 3GPP documents that a profile stands for.

use serde_json::{Map, Value, json};

use super::profile::{Dnn, Profile, SessionType, Slice};
use crate::functions::nudr::model::{Address, Kind};

/// A profile's documents, encoded once for any number of subscribers.
#[derive(Debug)]
pub struct Service {
    am_data: String,
    /// These three are absent where no slice has a data network.
    pub smf_selection: Option<String>,
    pub sm_data: Option<String>,
    pub sm_policy: Option<String>,
}

impl Service {
    pub fn of(profile: &Profile) -> Self {
        let slices: Vec<_> = profile
            .slices
            .iter()
            .filter(|slice| !slice.dnns.is_empty())
            .collect();
        let by_slice = |entry: fn(&Slice) -> Value| -> Map<_, _> {
            slices
                .iter()
                .map(|slice| (slice.key(), entry(slice)))
                .collect()
        };
        let encode = |document: Value| (!slices.is_empty()).then(|| document.to_string());
        Self {
            am_data: am_data(profile).to_string(),
            smf_selection: encode(json!({"subscribedSnssaiInfos": by_slice(snssai_info)})),
            sm_data: encode(slices.iter().map(|slice| sm_data(slice)).collect()),
            sm_policy: encode(json!({"smPolicySnssaiData": by_slice(sm_policy)})),
        }
    }

    /// `msisdns` hold digits only.
    pub fn am_data(&self, msisdns: &[String]) -> String {
        if msisdns.is_empty() {
            return self.am_data.clone();
        }
        let rest = &self.am_data[1..];
        let comma = if rest == "}" { "" } else { "," };
        format!(
            r#"{{"gpsis":["msisdn-{}"]{comma}{rest}"#,
            msisdns.join(r#"","msisdn-"#)
        )
    }

    /// All of a new subscriber's documents but its authentication subscription.
    pub fn documents<'a>(
        &self,
        supi: &'a str,
        plmn: &'a str,
        msisdns: &[String],
    ) -> impl Iterator<Item = (Address<'a>, String)> + use<'a> {
        [
            (Kind::AmData, Some(self.am_data(msisdns))),
            (Kind::SmfSelectionData, self.smf_selection.clone()),
            (Kind::SmData, self.sm_data.clone()),
            (Kind::AmPolicyData, Some("{}".into())),
            (Kind::SmPolicyData, self.sm_policy.clone()),
        ]
        .into_iter()
        .filter_map(move |(kind, body)| Some((address(kind, supi, plmn), body?)))
    }
}

/// Where a subscriber's document is. `plmn` counts only for the kinds that have one.
pub fn address<'a>(kind: Kind, supi: &'a str, plmn: &'a str) -> Address<'a> {
    Address::new(kind, &[supi, plmn][..1 + usize::from(kind.is_per_plmn())])
}

fn snssai(slice: &Slice) -> Value {
    match &slice.sd {
        Some(sd) => json!({"sst": slice.sst, "sd": sd}),
        None => json!({"sst": slice.sst}),
    }
}

fn am_data(profile: &Profile) -> Value {
    let mut data = json!({});
    if let Some(ambr) = &profile.ambr {
        data["subscribedUeAmbr"] = json!(ambr);
    }
    for (member, default) in [("defaultSingleNssais", true), ("singleNssais", false)] {
        let slices = profile
            .slices
            .iter()
            .filter(|slice| slice.default == default);
        let slices: Vec<_> = slices.map(snssai).collect();
        if !slices.is_empty() {
            data["nssai"][member] = slices.into();
        }
    }
    data
}

fn snssai_info(slice: &Slice) -> Value {
    let infos = slice.dnns.iter().enumerate().map(|(at, dnn)| {
        let mut info = json!({"dnn": dnn.name});
        if at == 0 {
            info["defaultDnnIndicator"] = true.into();
        }
        if dnn.lbo_roaming_allowed {
            info["lboRoamingAllowed"] = true.into();
        }
        info
    });
    json!({"dnnInfos": infos.collect::<Value>()})
}

fn by_dnn(slice: &Slice, entry: fn(&Dnn) -> Value) -> Map<String, Value> {
    slice
        .dnns
        .iter()
        .map(|dnn| (dnn.name.clone(), entry(dnn)))
        .collect()
}

fn sm_data(slice: &Slice) -> Value {
    json!({"singleNssai": snssai(slice), "dnnConfigurations": by_dnn(slice, dnn_configuration)})
}

fn sm_policy(slice: &Slice) -> Value {
    json!({"snssai": snssai(slice), "smPolicyDnnData": by_dnn(slice, |dnn| json!({"dnn": dnn.name}))})
}

pub(super) fn dnn_configuration(dnn: &Dnn) -> Value {
    let allowed = match dnn.session_type {
        SessionType::Ipv4v6 => vec![SessionType::Ipv4, SessionType::Ipv6, SessionType::Ipv4v6],
        only => vec![only],
    };
    let mut configuration = json!({
        "pduSessionTypes": {"defaultSessionType": dnn.session_type, "allowedSessionTypes": allowed},
        // TS 29.503 lists only the modes that are allowed besides the default.
        "sscModes": {"defaultSscMode": "SSC_MODE_1", "allowedSscModes": ["SSC_MODE_2", "SSC_MODE_3"]},
        "5gQosProfile": {"5qi": dnn.five_qi, "arp": dnn.arp, "priorityLevel": dnn.arp.priority_level},
    });
    if let Some(ambr) = &dnn.ambr {
        configuration["sessionAmbr"] = json!(ambr);
    }
    let addresses = &dnn.addresses;
    // An `IpAddress` holds exactly one address.
    let ipv4 = addresses.ipv4.map(|ipv4| json!({"ipv4Addr": ipv4}));
    let ipv6 = addresses.ipv6.map(|ipv6| json!({"ipv6Addr": ipv6}));
    if ipv4.is_some() || ipv6.is_some() {
        configuration["staticIpAddress"] = ipv4.into_iter().chain(ipv6).collect();
    }
    for (list, member, routes) in [
        (
            "ipv4FrameRouteList",
            "ipv4Mask",
            &addresses.ipv4_framed_routes,
        ),
        (
            "ipv6FrameRouteList",
            "ipv6Prefix",
            &addresses.ipv6_framed_routes,
        ),
    ] {
        if !routes.is_empty() {
            configuration[list] = routes.iter().map(|route| json!({member: route})).collect();
        }
    }
    configuration
}
