//! The documents that say what a subscriber may use, changed in memory and then written once.
//!
//! A kind may have one document for each serving PLMN. A change goes into them all, since a PLMN's
//! own would hide the default's, and a read prefers the default's.

mod addresses;
mod dnns;
mod tree;

use nudra_storage::Read;
use serde_json::{Value, json};

use self::addresses::carry_addresses;
pub use self::addresses::{Addresses, STATIC_IPS, addresses_in};
use self::dnns::{NSSAI, SLICE_INFOS, SLICE_POLICIES, carry_policies};
pub use self::tree::take;
use self::tree::{array, items};
use super::edit::{parse, put};
use super::profile::Ambr;
use super::service::{self, Service};
use crate::base::data::{Commit, Data, DataError, Key, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::Draft;
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Kind, StoredDocument};

const AMBR: &str = "subscribedUeAmbr";
const GPSI_LISTS: [(Kind, &str); 2] = [(Kind::AmData, "gpsis"), (Kind::IdentityData, "gpsiList")];

#[derive(Clone, Default)]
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
        let prefix = Key::of_ue(Space::PROVISIONED, supi);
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

    pub fn has(&self, address: &Address<'_>) -> bool {
        self.all.iter().any(|held| held.address == *address)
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
}
