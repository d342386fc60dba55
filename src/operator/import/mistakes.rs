//! Notes an import's likely mistakes. Those between subscribers are found by sorting, in bounded memory.

use memchr::memmem;
use serde_json::Value;

use super::Error;
use super::item::Item;
use super::spool::{Group, Spool};
use crate::base::data::{DataError, Key, Space};
use crate::base::json::Json;
use crate::base::node::Node;
use crate::functions::nudr::model::{Kind, StoredDocument, gpsis_of};
use crate::operator::provisioning::notes::Notes;

const STATIC_ADDRESSES: &str = "staticIpAddress";
/// The first byte of a value in the spool of addresses. The SUPI follows.
const IN_INPUT: u8 = 0;
const IN_STORE: u8 = 1;

pub struct Mistakes {
    node: &'static Node,
    /// SUPIs by their MSISDNs.
    msisdns: Spool,
    /// SUPIs by their static addresses.
    addresses: Spool,
}

impl Mistakes {
    pub fn new(node: &'static Node) -> Self {
        let spool = || Spool::new(node.data.store.dir());
        Self {
            node,
            msisdns: spool(),
            addresses: spool(),
        }
    }

    pub fn check_subscriber(&mut self, group: &Group, notes: &mut Notes) -> Result<(), Error> {
        let supi = group.name();
        notes.check_partition(self.node, supi);
        for value in &group.values {
            let mut amf = None;
            let mut gpsis = Vec::new();
            match Item::decode(supi, value).1 {
                Item::Card(card) => {
                    amf = card.amf;
                    let msisdns = card.msisdns.into_iter().flatten();
                    gpsis.extend(msisdns.map(|msisdn| format!("msisdn-{msisdn}").into()));
                }
                Item::Document(address, text) => match address.kind {
                    Kind::AuthenticationSubscription => {
                        let field = Json::new(text).get("authenticationManagementField");
                        amf = field.and_then(|field| field.as_str()?.parse().ok());
                    }
                    Kind::SmData => self.add_addresses(IN_INPUT, supi, text)?,
                    kind => gpsis.extend(gpsis_of(kind, Json::new(text))),
                },
                _ => {}
            }
            if let Some(amf) = amf {
                notes.check_amf(supi, amf);
            }
            for gpsi in gpsis.iter().filter(|gpsi| gpsi.starts_with("msisdn-")) {
                self.msisdns.push(gpsi.as_bytes(), supi.as_bytes())?;
            }
        }
        Ok(())
    }

    /// Call it after writing, when a number that has moved is with its new subscriber alone.
    pub fn finish(mut self, notes: &mut Notes) -> Result<(), Error> {
        let reader = self.node.data.reader();
        let mut msisdns = self.msisdns.groups()?;
        while let Some(group) = msisdns.next()? {
            let supis = group
                .values
                .iter()
                .filter_map(|supi| str::from_utf8(supi).ok());
            notes.check_gpsi(&reader, group.name(), supis)?;
        }
        if self.addresses.is_empty() {
            return Ok(());
        }
        // Addresses have no index.
        for shard in self.node.data.store.shards() {
            for entry in reader.shard(shard)?.prefix(&Key::new(Space::PROVISIONED)) {
                let (key, stored) = entry.map_err(DataError::from)?;
                let StoredDocument { address, document } =
                    StoredDocument::decode(&self.node.data, key, stored)?;
                if address.kind == Kind::SmData {
                    self.add_addresses(IN_STORE, address.owner(), &document.text)?;
                }
            }
        }
        let mut addresses = self.addresses.groups()?;
        while let Some(group) = addresses.next()? {
            let first = &group.values[0];
            if first[0] == IN_INPUT && group.values.iter().any(|other| other[1..] != first[1..]) {
                notes.add(
                    "several subscribers have the same static address",
                    group.name(),
                );
            }
        }
        Ok(())
    }

    fn add_addresses(&mut self, origin: u8, supi: &str, sm_data: &str) -> Result<(), Error> {
        if memmem::find(sm_data.as_bytes(), STATIC_ADDRESSES.as_bytes()).is_none() {
            return Ok(());
        }
        let sm_data: Value = serde_json::from_str(sm_data).unwrap_or_default();
        let slices = sm_data.get("individualSmSubsData").unwrap_or(&sm_data);
        let addresses = slices
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|slice| slice["dnnConfigurations"].as_object())
            .flat_map(|dnns| dnns.values())
            .filter_map(|dnn| dnn[STATIC_ADDRESSES].as_array())
            .flatten()
            .filter_map(Value::as_object)
            .flat_map(|address| address.values().filter_map(Value::as_str));
        for address in addresses {
            self.addresses
                .push(address.as_bytes(), &[&[origin], supi.as_bytes()].concat())?;
        }
        Ok(())
    }
}
