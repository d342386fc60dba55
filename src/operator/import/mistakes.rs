//! Notes an import's likely mistakes. Those between subscribers are found by sorting, in bounded memory.

use std::io;

use memchr::memmem;
use serde_json::Value;

use super::Error;
use super::item::Item;
use super::spool::{Group, Spool};
use crate::base::data::{DataError, Key, Space};
use crate::base::json::Json;
use crate::base::node::Node;
use crate::functions::nudr::model::{Kind, StoredDocument, gpsis_of};
use crate::operator::provisioning::edit;
use crate::operator::provisioning::notes::Notes;
use crate::operator::provisioning::own::OwnChange;

const STATIC_ADDRESSES: &str = "staticIpAddress";
/// The first byte of a value in the spool of addresses. The SUPI follows.
const IN_INPUT: u8 = 0;
const IN_STORE: u8 = 1;

pub struct Mistakes {
    node: &'static Node,
    /// SUPIs by their MSISDNs.
    msisdns: Spool,
    /// SUPIs by their ICCIDs.
    iccids: Spool,
    /// SUPIs by their static addresses.
    addresses: Spool,
}

impl Mistakes {
    pub fn new(node: &'static Node) -> Self {
        let spool = || Spool::for_short_records(node.data.store.dir());
        Self {
            node,
            msisdns: spool(),
            iccids: spool(),
            addresses: spool(),
        }
    }

    pub fn check_subscriber(&mut self, group: &Group, notes: &mut Notes) -> Result<(), Error> {
        let supi = group.name();
        notes.check_partition(self.node, supi);
        let mut last_card = None;
        for value in &group.values {
            let mut amf = None;
            let mut gpsis = Vec::new();
            match Item::decode(supi, value).1 {
                Item::Card(card) => {
                    amf = card.amf;
                    let msisdns = card.msisdns.iter().flatten();
                    gpsis.extend(msisdns.map(|msisdn| format!("msisdn-{msisdn}").into()));
                    self.check_settings(supi, &card.own, notes)?;
                    if last_card.is_some_and(|last| last != card) {
                        notes.add(
                            "a card is listed twice, and the later values are kept",
                            supi,
                        );
                    }
                    last_card = Some(card);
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

    fn check_settings(
        &mut self,
        supi: &str,
        change: &OwnChange,
        notes: &mut Notes,
    ) -> Result<(), Error> {
        if let Some(iccid) = change.iccid.value() {
            self.iccids.push(iccid.as_bytes(), supi.as_bytes())?;
        }
        for address in change.dnns.iter().flat_map(|dnn| &dnn.static_ips).flatten() {
            self.add_address(IN_INPUT, supi, &address.to_string())?;
        }
        if change.touches_documents() {
            let data = &self.node.data;
            for setting in edit::removals(data, data.reader().shard_of(supi)?, supi, change)? {
                notes.add(
                    "the table removes a setting that a stored subscriber has",
                    format_args!("{supi} ({setting})"),
                );
            }
        }
        Ok(())
    }

    /// Call it after writing, when a number that has moved is with its new subscriber alone.
    pub fn finish(mut self, notes: &mut Notes) -> Result<(), Error> {
        let reader = self.node.data.reader();
        let mut msisdns = self.msisdns.groups()?;
        while let Some(group) = msisdns.next()? {
            notes.check_gpsi(&reader, group.name(), supis(&group))?;
        }
        let mut iccids = self.iccids.groups()?;
        while let Some(group) = iccids.next()? {
            notes.check_iccid(&reader, group.name(), supis(&group))?;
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
            self.add_address(origin, supi, address)?;
        }
        Ok(())
    }

    fn add_address(&mut self, origin: u8, supi: &str, address: &str) -> io::Result<()> {
        let value = [&[origin], supi.as_bytes()].concat();
        self.addresses.push(address.as_bytes(), &value)
    }
}

fn supis(group: &Group) -> impl Iterator<Item = &str> {
    let values = group.values.iter();
    values.filter_map(|supi| str::from_utf8(supi).ok())
}
