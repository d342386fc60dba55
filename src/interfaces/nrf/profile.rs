//! The NFProfile of the UDR and that of the UDSF (TS 29.510 §6.1.6.2.2).

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::{Map, Value, json};

use super::address::Address;
use super::allowed_operations;
use crate::base::contract::{Api, NfType};
use crate::base::dialect::Dialect;
use crate::base::node::Node;
use crate::functions::features::features_of;
use crate::interfaces::compat;

/// What is proposed, and used if the NRF names no interval of its own.
pub(super) const HEARTBEAT_SECONDS: u64 = 10;
pub(super) const REGISTERED: &str = "REGISTERED";
/// The data sets and their subsets (§6.1.6.3.8).
const DATA_SETS: &str = "SUBSCRIPTION POLICY EXPOSURE APPLICATION AIOT A_PFD A_AFTI A_AFQOS A_IPTV \
    A_BDT A_SPD A_EASD A_EACI A_AMI A_DEM A_ALIM P_UE P_SCD P_BDT P_PLMNUE P_NSSCD P_PDTQ P_MBSCD \
    P_GROUP";

/// A node that cannot answer stays registered, but is not offered to consumers (§6.1.6.3.7).
pub(super) fn status(node: &Node) -> &'static str {
    match crate::interfaces::cluster::check_ready(node) {
        Ok(()) => REGISTERED,
        Err(_) => "UNDISCOVERABLE",
    }
}

pub(super) fn profile(
    node: &Node,
    load_percent: u8,
    nf_type: NfType,
    status: &str,
    address: &Address,
) -> Value {
    let identity = &node.identity;
    let mut profile = json!({
        "nfInstanceId": identity.instance_id(nf_type),
        "nfType": nf_type.as_str(),
        "nfStatus": status,
        "heartBeatTimer": HEARTBEAT_SECONDS,
        "priority": 0,
        "capacity": 100,
        "load": load_percent,
    });
    match address.ip() {
        Some(IpAddr::V4(ip)) => profile["ipv4Addresses"] = json!([ip]),
        Some(IpAddr::V6(ip)) => profile["ipv6Addresses"] = json!([ip]),
        None => {}
    }
    if let Some(fqdn) = address.fqdn() {
        profile["fqdn"] = fqdn.into();
    }
    if let Some(set) = identity.set_id(nf_type) {
        profile["nfSetIdList"] = json!([set]);
    }
    if !node.settings.overload.no_load_headers {
        profile["lcHSupportInd"] = true.into();
        profile["olcHSupportInd"] = true.into();
    }
    let mut info = node.settings.partition.describe("groupId");
    match nf_type {
        NfType::Udr => {
            info.insert("supportedDataSets".into(), DATA_SETS.split(' ').collect());
            profile["udrInfo"] = info.into();
        }
        NfType::Udsf => {
            info.remove("gpsiRanges");
            info.insert("storageIdRanges".into(), storage_ranges(node));
            profile["udsfInfo"] = info.into();
        }
    }
    let apis = Api::ALL.into_iter();
    let services: Map<_, _> = apis
        .filter(|api| NfType::serving(*api) == nf_type)
        .map(|api| (api.service_name().into(), service(node, api, address)))
        .collect();
    // The array is deprecated, but it is all that an NRF of Release 15 reads.
    profile["nfServices"] = services.values().cloned().collect();
    profile["nfServiceList"] = services.into();
    if let Some(dialect) = node.settings.compat {
        compat::mend_profile(dialect, &mut profile, &address.api_root());
    }
    profile
}

/// Each realm's storages, as patterns that match one name.
fn storage_ranges(node: &Node) -> Value {
    let mut realms = BTreeMap::<_, Vec<_>>::new();
    for name in &node.settings.udsf.udsf_storage {
        let pattern = format!("^{}$", regex::escape(&name.storage));
        realms
            .entry(&name.realm)
            .or_default()
            .push(json!({"pattern": pattern}));
    }
    json!(realms)
}

fn service(node: &Node, api: Api, address: &Address) -> Value {
    let versions: &[_] = match api {
        Api::DataRepository => &[("v2", "2.4.1"), ("v1", "1.0.0")],
        Api::GroupIdMap => &[("v1", "1.2.1")],
        Api::UdsfRecords => &[("v1", "1.3.0")],
        Api::UdsfTimers => &[("v1", "1.2.0")],
    };
    let versions = versions
        .iter()
        .map(|(in_uri, full)| json!({"apiVersionInUri": in_uri, "apiFullVersion": full}));
    let mut service = json!({
        "serviceInstanceId": api.service_name(),
        "serviceName": api.service_name(),
        "versions": versions.collect::<Value>(),
        "scheme": address.scheme,
        "nfServiceStatus": "REGISTERED",
        "ipEndPoints": [{"transport": "TCP", "port": address.port}],
        "supportedFeatures": features_of(api).to_string(),
        "oauth2Required": !node.settings.oauth.oauth_key.is_empty(),
    });
    match address.ip() {
        Some(IpAddr::V4(ip)) => service["ipEndPoints"][0]["ipv4Address"] = json!(ip),
        Some(IpAddr::V6(ip)) => service["ipEndPoints"][0]["ipv6Address"] = json!(ip),
        None => {}
    }
    if let Some(fqdn) = address.fqdn() {
        service["fqdn"] = fqdn.into();
    }
    let oauth = &node.settings.oauth;
    // Open5GS's NRF cannot parse a map of arrays, and would refuse the whole profile.
    if oauth.oauth_strict_scopes && node.settings.compat != Some(Dialect::Open5gs) {
        allowed_operations::describe(&mut service, api, &oauth.allow_nf);
    }
    service
}
