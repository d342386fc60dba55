//! A subscriber's slices and DNNs, each of which shows in four kinds of document.

use serde_json::{Value, json};

use super::tree::{array, drop_if_empty, items, members, object};
use super::{Addresses, Documents};
use crate::functions::nudr::model::Kind;
use crate::operator::provisioning::own::Snssai;

pub(super) const NSSAI: &str = "nssai";
const DEFAULT_SLICES: &str = "defaultSingleNssais";
const OTHER_SLICES: &str = "singleNssais";
pub(super) const SLICE_INFOS: &str = "subscribedSnssaiInfos";
const DNN_INFOS: &str = "dnnInfos";
const IS_DEFAULT_DNN: &str = "defaultDnnIndicator";
const OWN_SLICES: &str = "individualSmSubsData";
const SLICE: &str = "singleNssai";
pub(super) const DNNS: &str = "dnnConfigurations";
pub(super) const SLICE_POLICIES: &str = "smPolicySnssaiData";
const DNN_POLICIES: &str = "smPolicyDnnData";

impl Documents {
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
            .filter(|(key, info)| slice_of(key, info).as_ref() == Some(&slice))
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
                object(&mut body[map]).retain(|key, entry| stays(slice_of(key, entry)));
                drop_if_empty(body, map);
            }
        }
    }
}

/// Each DNN of sm-data, with its slice and its name.
pub(super) fn configurations(sm_data: &Value) -> impl Iterator<Item = (Snssai, &str, &Value)> {
    items(sm_data.get(OWN_SLICES).unwrap_or(sm_data)).flat_map(|slice| {
        members(&slice[DNNS])
            .filter_map(|(name, dnn)| Some((Snssai::of(&slice[SLICE])?, &**name, dnn)))
    })
}

pub(super) fn slices_mut(sm_data: &mut Value) -> impl Iterator<Item = &mut Value> {
    let slices = if sm_data.is_object() {
        sm_data.get_mut(OWN_SLICES)
    } else {
        Some(sm_data)
    };
    slices.into_iter().flat_map(array)
}

/// Of a DNN that is in several slices, the one with addresses counts, or else the first.
pub(super) fn find_dnn<'v>(
    sm_data: &'v Value,
    name: &str,
    slice: Option<&Snssai>,
) -> Option<(Snssai, &'v Value)> {
    configurations(sm_data)
        .filter(|dnn| dnn.1.eq_ignore_ascii_case(name) && slice.is_none_or(|slice| *slice == dnn.0))
        .min_by_key(|dnn| Addresses::of(dnn.2).is_empty())
        .map(|(slice, _, configuration)| (slice, configuration))
}

pub(super) fn find_dnn_mut<'v>(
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

pub(super) fn carry_policies(old: &Value, new: &mut Value) {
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

/// The slice that an entry of a map by slices is for. An import keeps free5GC's keys, which have
/// the SST as two hex digits and then the SD.
fn slice_of(key: &str, entry: &Value) -> Option<Snssai> {
    let of_free5gc = || {
        let (sst, sd) = key.split_at_checked(2)?;
        let sst = u8::from_str_radix(sst, 16).ok()?;
        Snssai::of(&json!({"sst": sst, "sd": (!sd.is_empty()).then_some(sd)}))
    };
    Snssai::of(&entry["snssai"])
        .or_else(|| key.parse().ok())
        .or_else(of_free5gc)
}

/// A slice's entry in a map by slices. It is made if it is missing.
fn by_slice<'v>(map: &'v mut Value, slice: &Snssai) -> &'v mut Value {
    let known = members(map).find(|(key, entry)| slice_of(key, entry).as_ref() == Some(slice));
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
    object(&mut body[map])
        .retain(|key, entry| slice_of(key, entry).as_ref() != Some(slice) || change(entry));
    drop_if_empty(body, map);
}

fn is_named(dnn: &Value, name: &str) -> bool {
    dnn.as_str()
        .is_some_and(|dnn| dnn.eq_ignore_ascii_case(name))
}
