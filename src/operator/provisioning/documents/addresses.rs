//! The static addresses and framed routes in sm-data.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Documents;
use super::dnns::{DNNS, configurations, find_dnn, find_dnn_mut, slices_mut};
use super::tree::{array, items, members, object, take};
use crate::functions::nudr::model::Kind;
use crate::operator::provisioning::own::{Route, StaticIp};

pub const STATIC_IPS: &str = "staticIpAddress";
const ADDRESS_MEMBERS: [&str; 3] = [STATIC_IPS, "ipv4FrameRouteList", "ipv6FrameRouteList"];

/// What one DNN has that belongs to one subscriber alone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Addresses {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub static_ips: Vec<StaticIp>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub framed_routes: Vec<Route>,
}

impl Addresses {
    pub fn of(configuration: &Value) -> Self {
        let [ips, ipv4_routes, ipv6_routes] = ADDRESS_MEMBERS.map(|member| {
            let objects = items(&configuration[member]).flat_map(members);
            objects.filter_map(|(_, text)| text.as_str())
        });
        let routes = ipv4_routes.chain(ipv6_routes);
        Self {
            static_ips: ips.filter_map(|ip| ip.parse().ok()).collect(),
            framed_routes: routes.filter_map(|route| route.parse().ok()).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.static_ips.is_empty() && self.framed_routes.is_empty()
    }

    fn write(&self, configuration: &mut Value) {
        let [ips, ipv4_routes, ipv6_routes] = ADDRESS_MEMBERS;
        let static_ips = self.static_ips.iter().map(|ip| match ip {
            StaticIp::V4(_) => (ips, json!({"ipv4Addr": ip})),
            StaticIp::V6(_) => (ips, json!({"ipv6Addr": ip})),
            StaticIp::Prefix(_) => (ips, json!({"ipv6Prefix": ip})),
        });
        let routes = self
            .framed_routes
            .iter()
            .map(|route| match route.0.addr().is_ipv4() {
                true => (ipv4_routes, json!({"ipv4Mask": route})),
                false => (ipv6_routes, json!({"ipv6Prefix": route})),
            });
        let mut lists = json!({});
        for (list, item) in static_ips.chain(routes) {
            array(&mut lists[list]).push(item);
        }
        take(configuration, &lists, &ADDRESS_MEMBERS);
    }
}

impl Documents {
    /// The DNNs that have addresses or routes.
    pub fn addresses(&self) -> impl Iterator<Item = (&str, Addresses)> {
        addresses_in(self.get(Kind::SmData))
    }

    pub fn set_addresses(&mut self, name: &str, addresses: &Addresses) {
        for configuration in self.dnn_mut(name, None) {
            addresses.write(configuration);
        }
    }

    pub fn remove_addresses(&mut self) {
        for slice in self.each(Kind::SmData).flat_map(slices_mut) {
            for (_, configuration) in slice.get_mut(DNNS).into_iter().flat_map(object) {
                Addresses::default().write(configuration);
            }
        }
    }
}

/// The DNNs of sm-data that have addresses or routes.
pub fn addresses_in(sm_data: &Value) -> impl Iterator<Item = (&str, Addresses)> {
    let all = configurations(sm_data).map(|(_, name, dnn)| (name, Addresses::of(dnn)));
    all.filter(|(_, addresses)| !addresses.is_empty())
}

pub(super) fn carry_addresses(old: &Value, new: &mut Value) {
    for (slice, name, before) in configurations(old).filter(|dnn| !Addresses::of(dnn.2).is_empty())
    {
        let same = find_dnn(new, name, Some(&slice)).map(|(slice, _)| slice);
        if let Some(configuration) = find_dnn_mut(new, name, same.as_ref())
            && (same.is_some() || Addresses::of(configuration).is_empty())
        {
            take(configuration, before, &ADDRESS_MEMBERS);
        }
    }
}
