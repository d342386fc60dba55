//! The documents that say what a subscriber may use, changed in memory and then written once.
//!
//! A kind may have one document for each serving PLMN. A change goes into them all, since a PLMN's
//! own would hide the default's, and a read prefers the default's.

use nudra_storage::Read;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::edit::{parse, put};
use super::own::{Route, Snssai, StaticIp};
use super::profile::Ambr;
use super::service::{self, Service};
use crate::base::data::{Commit, Data, DataError, Key, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::Draft;
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Kind, StoredDocument};

const AMBR: &str = "subscribedUeAmbr";
const NSSAI: &str = "nssai";
const DEFAULT_SLICES: &str = "defaultSingleNssais";
const OTHER_SLICES: &str = "singleNssais";
const SLICE_INFOS: &str = "subscribedSnssaiInfos";
const DNN_INFOS: &str = "dnnInfos";
const IS_DEFAULT_DNN: &str = "defaultDnnIndicator";
const OWN_SLICES: &str = "individualSmSubsData";
const SLICE: &str = "singleNssai";
const DNNS: &str = "dnnConfigurations";
const SLICE_POLICIES: &str = "smPolicySnssaiData";
const DNN_POLICIES: &str = "smPolicyDnnData";
pub const STATIC_IPS: &str = "staticIpAddress";
const ADDRESS_MEMBERS: [&str; 3] = [STATIC_IPS, "ipv4FrameRouteList", "ipv6FrameRouteList"];

#[derive(Clone)]
pub struct Documents {
    pub supi: String,
    all: Vec<Held>,
}

#[derive(Clone)]
struct Held {
    address: Address<'static>,
    /// The text of `body` while that is as stored.
    unchanged: String,
    body: Value,
}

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
    pub fn holds(kind: Kind) -> bool {
        use Kind::*;
        matches!(
            kind,
            AmData | SmfSelectionData | SmData | IdentityData | AmPolicyData | SmPolicyData
        )
    }

    pub fn read(data: &Data, shard: &dyn Read, supi: &str) -> Result<Self, DataError> {
        let mut all = Vec::new();
        let prefix = Key::new(Space::PROVISIONED).identity(supi);
        for StoredDocument { address, document } in StoredDocument::under(data, shard, &prefix)? {
            if Self::holds(address.kind) {
                let body = parse(&document.text)?;
                let unchanged = body.to_string();
                all.push(Held {
                    address,
                    unchanged,
                    body,
                });
            }
        }
        all.sort_by_key(|held| held.address.id() != DEFAULT_PLMN);
        let supi = supi.into();
        Ok(Self { supi, all })
    }

    /// Stores those that have changed.
    pub fn write(&self, node: &'static Node, commit: &mut Commit<'_, '_>) -> Result<(), Problem> {
        for held in &self.all {
            let text = held.body.to_string();
            if text != held.unchanged {
                let text = Draft::check_body(node, held.address.kind, text.as_bytes())?;
                put(node, commit, &held.address, &text)?;
            }
        }
        Ok(())
    }

    /// The same documents, for another subscriber that has none of them.
    pub fn moved_to(mut self, supi: &str) -> Self {
        for held in &mut self.all {
            held.address = held.address.with_owner(supi).into_owned();
            held.unchanged.clear();
            let listed = held.body.get_mut("supiList").into_iter().flat_map(array);
            listed
                .filter(|listed| **listed == self.supi)
                .for_each(|old| *old = supi.into());
        }
        self.supi = supi.into();
        self
    }

    /// Takes a document in place of the one at its address.
    pub fn replace(&mut self, address: &Address<'_>, body: Value) {
        match self.all.iter_mut().find(|held| held.address == *address) {
            Some(held) => held.body = body,
            None => self.all.push(Held {
                address: address.clone().into_owned(),
                unchanged: String::new(),
                body,
            }),
        }
    }

    /// `Null` if there is none of this kind.
    pub fn get(&self, kind: Kind) -> &Value {
        let found = self.all.iter().find(|held| held.address.kind == kind);
        found.map_or(&Value::Null, |held| &held.body)
    }

    fn each(&mut self, kind: Kind) -> impl Iterator<Item = &mut Value> {
        let of_kind = self
            .all
            .iter_mut()
            .filter(move |held| held.address.kind == kind);
        of_kind.map(|held| &mut held.body)
    }

    /// Like [`Self::each`], but makes an empty document if there is none.
    fn each_made(&mut self, kind: Kind) -> impl Iterator<Item = &mut Value> {
        if self.get(kind).is_null() {
            let address = service::address(kind, &self.supi, DEFAULT_PLMN).into_owned();
            let empty = if kind == Kind::SmData {
                json!([])
            } else {
                json!({})
            };
            self.replace(&address, empty);
        }
        self.each(kind)
    }

    /// Replaces the slices, the DNNs and the AMBR.
    pub fn give(&mut self, service: &Service) -> Result<(), DataError> {
        for (address, text) in service.documents("", DEFAULT_PLMN, &[]) {
            let new = parse(&text)?;
            for body in self.each_made(address.kind) {
                match address.kind {
                    Kind::SmData => *body = new.clone(),
                    Kind::AmData => take(body, &new, &[AMBR, NSSAI]),
                    Kind::SmfSelectionData => take(body, &new, &[SLICE_INFOS]),
                    Kind::SmPolicyData => take(body, &new, &[SLICE_POLICIES]),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Whether the slices, the DNNs and the AMBR are just those of `service`.
    pub fn are_those_of(mut self, service: &Service) -> Result<bool, DataError> {
        self.remove_addresses();
        let am_data = parse(&service.am_data(&[]))?;
        let own_am_data = self.get(Kind::AmData);
        // Earlier releases listed the default SSC mode among the allowed ones.
        let sm_data = self
            .get(Kind::SmData)
            .to_string()
            .replace(r#"["SSC_MODE_1","#, "[");
        Ok([AMBR, NSSAI]
            .iter()
            .all(|member| own_am_data[member] == am_data[member])
            && Some(parse(&sm_data)?) == service.sm_data.as_deref().map(parse).transpose()?)
    }

    /// Brings along what no profile describes: each DNN's addresses and policy, and each slice's
    /// policy. A DNN that is no longer in its slice is looked for in the others.
    pub fn carry_over(&mut self, earlier: &Self) {
        for held in &mut self.all {
            let same = earlier.all.iter().find(|old| old.address == held.address);
            match (held.address.kind, same) {
                (Kind::SmData, Some(old)) => carry_addresses(&old.body, &mut held.body),
                (Kind::SmPolicyData, Some(old)) => carry_policies(&old.body, &mut held.body),
                _ => {}
            }
        }
    }

    /// All the GPSIs, each once.
    pub fn gpsis(&self) -> Vec<String> {
        let mut gpsis = Vec::new();
        for (kind, member) in GPSI_LISTS {
            let bodies = self.all.iter().filter(|held| held.address.kind == kind);
            for gpsi in bodies
                .flat_map(|held| items(&held.body[member]))
                .filter_map(Value::as_str)
            {
                if !gpsis.iter().any(|known| known == gpsi) {
                    gpsis.push(gpsi.to_owned());
                }
            }
        }
        gpsis
    }

    /// Lists `gpsis` wherever GPSIs stand, before those that `stays` keeps.
    pub fn set_gpsis(&mut self, gpsis: &[String], stays: impl Fn(&str) -> bool) {
        if !gpsis.is_empty() {
            drop(self.each_made(Kind::AmData));
        }
        for (kind, member) in GPSI_LISTS {
            for body in self.each(kind) {
                let kept = items(&body[member])
                    .filter_map(Value::as_str)
                    .filter(|gpsi| stays(gpsi));
                let list: Vec<_> = gpsis.iter().map(String::as_str).chain(kept).collect();
                let new = json!({member: (!list.is_empty()).then_some(list)});
                take(body, &new, &[member]);
            }
        }
    }

    pub fn ambr(&self) -> Option<Ambr> {
        let ambr = &self.get(Kind::AmData)[AMBR];
        Some(Ambr {
            uplink: ambr["uplink"].as_str()?.into(),
            downlink: ambr["downlink"].as_str()?.into(),
        })
    }

    pub fn set_ambr(&mut self, ambr: Option<&Ambr>) {
        if ambr.is_some() {
            drop(self.each_made(Kind::AmData));
        }
        for body in self.each(Kind::AmData) {
            take(body, &json!({AMBR: ambr}), &[AMBR]);
        }
    }

    /// The subscribed slices, whether each is a default one, and the names of its DNNs.
    pub fn slices(&self) -> impl Iterator<Item = (&Value, bool, Vec<&str>)> {
        let nssai = &self.get(Kind::AmData)[NSSAI];
        let lists = [(DEFAULT_SLICES, true), (OTHER_SLICES, false)].into_iter();
        lists.flat_map(move |(list, is_default)| {
            items(&nssai[list]).map(move |snssai| {
                let dnns = configurations(self.get(Kind::SmData)).filter(|dnn| dnn.0.is(snssai));
                (snssai, is_default, dnns.map(|dnn| dnn.1).collect())
            })
        })
    }

    pub fn default_slice(&self) -> Snssai {
        let first = Snssai::of(&self.get(Kind::AmData)[NSSAI][DEFAULT_SLICES][0]);
        first.unwrap_or(Snssai { sst: 1, sd: None })
    }

    pub fn default_dnn(&self) -> Option<String> {
        let slice = self.default_slice();
        let infos = members(&self.get(Kind::SmfSelectionData)[SLICE_INFOS])
            .filter(|(key, _)| key.parse().as_ref() == Ok(&slice))
            .flat_map(|(_, info)| items(&info[DNN_INFOS]));
        let mut marked = infos.filter(|info| info[IS_DEFAULT_DNN] == true);
        let marked = marked.find_map(|info| info["dnn"].as_str());
        let dnns = configurations(self.get(Kind::SmData));
        let first = dnns.min_by_key(|dnn| (Some(dnn.1) != marked, dnn.0 != slice));
        first.map(|dnn| dnn.1.to_owned())
    }

    pub fn dnn_names(&self) -> Vec<&str> {
        configurations(self.get(Kind::SmData))
            .map(|dnn| dnn.1)
            .collect()
    }

    /// A DNN's slice and configuration.
    pub fn dnn(&self, name: &str, slice: Option<&Snssai>) -> Option<(Snssai, &Value)> {
        find_dnn(self.get(Kind::SmData), name, slice)
    }

    /// What [`Self::dnn`] finds, under each serving PLMN.
    pub fn dnn_mut(&mut self, name: &str, slice: Option<&Snssai>) -> Vec<&mut Value> {
        let bodies = self.each(Kind::SmData);
        bodies
            .filter_map(|body| find_dnn_mut(body, name, slice))
            .collect()
    }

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

    pub fn add_dnn(&mut self, slice: &Snssai, name: &str, configuration: &Value) {
        for body in self.each_made(Kind::AmData) {
            let nssai = &mut body[NSSAI];
            let listed = [DEFAULT_SLICES, OTHER_SLICES].map(|list| items(&nssai[list]));
            if !listed.into_iter().flatten().any(|listed| slice.is(listed)) {
                let list = if nssai.is_null() {
                    DEFAULT_SLICES
                } else {
                    OTHER_SLICES
                };
                array(&mut nssai[list]).push(slice.to_object());
            }
        }
        for body in self.each_made(Kind::SmfSelectionData) {
            let infos = array(&mut by_slice(&mut body[SLICE_INFOS], slice)[DNN_INFOS]);
            if infos.is_empty() {
                infos.push(json!({"dnn": name, IS_DEFAULT_DNN: true}));
            } else if !infos.iter().any(|info| is_named(&info["dnn"], name)) {
                infos.push(json!({"dnn": name}));
            }
        }
        for body in self.each_made(Kind::SmData) {
            let slices = array(if body.is_object() {
                &mut body[OWN_SLICES]
            } else {
                body
            });
            let at = slices.iter().position(|listed| slice.is(&listed[SLICE]));
            let at = at.unwrap_or_else(|| {
                slices.push(json!({SLICE: slice.to_object()}));
                slices.len() - 1
            });
            slices[at][DNNS][name] = configuration.clone();
        }
        for body in self.each_made(Kind::SmPolicyData) {
            let policy = by_slice(&mut body[SLICE_POLICIES], slice);
            policy["snssai"] = slice.to_object();
            policy[DNN_POLICIES][name]["dnn"] = name.into();
        }
    }

    /// Removes a DNN, and with the last one its slice.
    pub fn remove_dnn(&mut self, slice: &Snssai, name: &str) {
        let is_other = |known: &String, _: &mut Value| !known.eq_ignore_ascii_case(name);
        for body in self.each(Kind::SmData) {
            for listed in slices_mut(body).filter(|listed| slice.is(&listed[SLICE])) {
                object(&mut listed[DNNS]).retain(is_other);
            }
        }
        if !configurations(self.get(Kind::SmData)).any(|dnn| dnn.0 == *slice) {
            return self.retain_slices(|known| known.as_ref() != Some(slice));
        }
        for body in self.each(Kind::SmfSelectionData) {
            retain_in_slice(body, SLICE_INFOS, slice, |info| {
                let infos = array(&mut info[DNN_INFOS]);
                infos.retain(|info| !is_named(&info["dnn"], name));
                !infos.is_empty()
            });
        }
        for body in self.each(Kind::SmPolicyData) {
            retain_in_slice(body, SLICE_POLICIES, slice, |policy| {
                object(&mut policy[DNN_POLICIES]).retain(is_other);
                drop_if_empty(policy, DNN_POLICIES);
                true
            });
        }
    }

    pub fn remove_slices(&mut self) {
        self.retain_slices(|_| false);
    }

    fn retain_slices(&mut self, stays: impl Fn(Option<Snssai>) -> bool) {
        for body in self.each(Kind::AmData) {
            let [mut defaults, mut others] = [DEFAULT_SLICES, OTHER_SLICES].map(|list| {
                let kept = items(&body[NSSAI][list]).filter(|slice| stays(Snssai::of(slice)));
                kept.cloned().collect::<Vec<_>>()
            });
            if defaults.is_empty() && others.is_empty() {
                object(body).shift_remove(NSSAI);
                continue;
            } else if defaults.is_empty() {
                defaults.push(others.remove(0));
            }
            body[NSSAI][DEFAULT_SLICES] = defaults.into();
            body[NSSAI][OTHER_SLICES] = others.into();
            drop_if_empty(&mut body[NSSAI], OTHER_SLICES);
        }
        for body in self.each(Kind::SmData) {
            let slices = array(if body.is_object() {
                &mut body[OWN_SLICES]
            } else {
                body
            });
            slices.retain(|listed| stays(Snssai::of(&listed[SLICE])));
            drop_if_empty(body, OWN_SLICES);
        }
        for (kind, map) in [
            (Kind::SmfSelectionData, SLICE_INFOS),
            (Kind::SmPolicyData, SLICE_POLICIES),
        ] {
            for body in self.each(kind) {
                object(&mut body[map]).retain(|key, _| stays(key.parse().ok()));
                drop_if_empty(body, map);
            }
        }
    }
}

const GPSI_LISTS: [(Kind, &str); 2] = [(Kind::AmData, "gpsis"), (Kind::IdentityData, "gpsiList")];

/// Each DNN of sm-data, with its slice and its name.
fn configurations(sm_data: &Value) -> impl Iterator<Item = (Snssai, &str, &Value)> {
    items(sm_data.get(OWN_SLICES).unwrap_or(sm_data)).flat_map(|slice| {
        members(&slice[DNNS])
            .filter_map(|(name, dnn)| Some((Snssai::of(&slice[SLICE])?, &**name, dnn)))
    })
}

fn slices_mut(sm_data: &mut Value) -> impl Iterator<Item = &mut Value> {
    let slices = if sm_data.is_object() {
        sm_data.get_mut(OWN_SLICES)
    } else {
        Some(sm_data)
    };
    slices.into_iter().flat_map(array)
}

/// The DNNs of sm-data that have addresses or routes.
pub fn addresses_in(sm_data: &Value) -> impl Iterator<Item = (&str, Addresses)> {
    let all = configurations(sm_data).map(|(_, name, dnn)| (name, Addresses::of(dnn)));
    all.filter(|(_, addresses)| !addresses.is_empty())
}

/// Of a DNN that is in several slices, the one with addresses counts, or else the first.
fn find_dnn<'v>(
    sm_data: &'v Value,
    name: &str,
    slice: Option<&Snssai>,
) -> Option<(Snssai, &'v Value)> {
    configurations(sm_data)
        .filter(|dnn| dnn.1.eq_ignore_ascii_case(name) && slice.is_none_or(|slice| *slice == dnn.0))
        .min_by_key(|dnn| Addresses::of(dnn.2).is_empty())
        .map(|(slice, _, configuration)| (slice, configuration))
}

fn find_dnn_mut<'v>(
    sm_data: &'v mut Value,
    name: &str,
    slice: Option<&Snssai>,
) -> Option<&'v mut Value> {
    let (slice, _) = find_dnn(sm_data, name, slice)?;
    slices_mut(sm_data)
        .filter(|listed| slice.is(&listed[SLICE]))
        .filter_map(|listed| listed.get_mut(DNNS))
        .flat_map(object)
        .find_map(|(known, configuration)| {
            known.eq_ignore_ascii_case(name).then_some(configuration)
        })
}

fn carry_addresses(old: &Value, new: &mut Value) {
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

fn carry_policies(old: &Value, new: &mut Value) {
    let add_missing = |to: &mut Value, from: &Value| {
        for (name, value) in members(from).filter(|(name, _)| *name != DNN_POLICIES) {
            object(to).entry(name).or_insert_with(|| value.clone());
        }
    };
    for (_, policy) in new.get_mut(SLICE_POLICIES).into_iter().flat_map(object) {
        let slice = Snssai::of(&policy["snssai"]);
        let is_same = |old: &Value| Snssai::of(&old["snssai"]) == slice;
        let mut before: Vec<_> = members(&old[SLICE_POLICIES]).map(|(_, old)| old).collect();
        before.sort_by_key(|old| !is_same(old));
        if let Some(same) = before.first().filter(|old| is_same(old)) {
            add_missing(policy, same);
        }
        for (name, dnn) in policy.get_mut(DNN_POLICIES).into_iter().flat_map(object) {
            let mut dnns = before.iter().flat_map(|old| members(&old[DNN_POLICIES]));
            if let Some((_, old)) = dnns.find(|(known, _)| known.eq_ignore_ascii_case(name)) {
                add_missing(dnn, old);
            }
        }
    }
}

/// A slice's entry in a map whose keys may spell it in either case. It is made if it is missing.
fn by_slice<'v>(map: &'v mut Value, slice: &Snssai) -> &'v mut Value {
    let known = members(map).find(|(key, _)| key.parse().as_ref() == Ok(slice));
    let key = known.map_or_else(|| slice.to_string(), |(key, _)| key.clone());
    &mut map[key]
}

/// Changes a slice's entry in the member `map`, and removes it if `change` returns false.
fn retain_in_slice(
    body: &mut Value,
    map: &str,
    slice: &Snssai,
    change: impl Fn(&mut Value) -> bool,
) {
    object(&mut body[map]).retain(|key, entry| key.parse().as_ref() != Ok(slice) || change(entry));
    drop_if_empty(body, map);
}

fn is_named(dnn: &Value, name: &str) -> bool {
    dnn.as_str()
        .is_some_and(|dnn| dnn.eq_ignore_ascii_case(name))
}

/// Makes these members of `old` what they are in `new`, be that absent or null.
pub fn take(old: &mut Value, new: &Value, names: &[&str]) {
    for &name in names {
        match &new[name] {
            Value::Null => object(old).shift_remove(name),
            value => object(old).insert(name.into(), value.clone()),
        };
    }
}

/// 3GPP's lists and maps may be absent, but seldom empty.
fn drop_if_empty(parent: &mut Value, name: &str) {
    if parent[name] == json!([]) || parent[name] == json!({}) {
        object(parent).shift_remove(name);
    }
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// Any other value becomes an empty array first.
fn array(value: &mut Value) -> &mut Vec<Value> {
    if !value.is_array() {
        *value = json!([]);
    }
    value.as_array_mut().expect("it is an array")
}

/// Any other value becomes an empty object first.
fn object(value: &mut Value) -> &mut Map<String, Value> {
    if !value.is_object() {
        *value = json!({});
    }
    value.as_object_mut().expect("it is an object")
}
