//! What 3GPP allows, but is seldom meant. It is stored, and gets a note.

use std::collections::BTreeMap;

use super::credentials::Amf;
use super::documents::{Documents, STATIC_IPS, addresses_in};
use super::edit::parse;
use super::identity;
use super::notes::Notes;
use super::own::{Own, StaticIp};
use crate::base::data::{DataError, Key, Reader, Space};
use crate::base::node::Node;
use crate::functions::nudr::model::subscriber_entries::supis_of_iccid;
use crate::functions::nudr::model::{Document, Kind, StoredDocument, supis_of};

impl Notes {
    /// `given` is the SUPI as it was written.
    pub fn check_length(&mut self, given: &str) {
        if identity::supi_of_card(given).is_err() {
            self.add(
                "an IMSI has fewer than 15 digits, and may have lost its leading zeros",
                given,
            );
        }
    }

    pub fn check_partition(&mut self, node: &Node, supi: &str) {
        if node.settings.partition.peer_of(supi).is_some() {
            self.add("a SUPI is in the range of a --partition-peer, so the SBI only redirects its requests", supi);
        }
    }

    /// For a change that stores what the first release does not know.
    pub fn check_upgrade(&mut self, node: &Node, supi: &str) {
        let store = &node.data.store;
        if store.is_clustered() && !store.is_format_2_allowed() {
            self.add("the cluster's upgrade is not finished, and an old node ignores suspensions and own settings", supi);
        }
    }

    pub fn check_amf(&mut self, supi: &str, amf: Amf) {
        if !amf.has_separation_bit() {
            self.add(
                "an AMF lacks the separation bit (8000), so no 5G UE accepts its challenges",
                supi,
            );
        }
    }

    /// `supis` have the GPSI, or are about to.
    pub fn check_gpsi<'s>(
        &mut self,
        reader: &Reader<'_>,
        gpsi: &str,
        supis: impl IntoIterator<Item = &'s str>,
    ) -> Result<(), DataError> {
        let what =
            "several subscribers have the same MSISDN, and a request by it finds only the first";
        self.check_holders(what, gpsi, supis_of(reader, gpsi)?, supis);
        Ok(())
    }

    /// `supis` have the ICCID, or are about to.
    pub fn check_iccid<'s>(
        &mut self,
        reader: &Reader<'_>,
        iccid: &str,
        supis: impl IntoIterator<Item = &'s str>,
    ) -> Result<(), DataError> {
        let what = "several subscribers have the same ICCID";
        self.check_holders(what, iccid, supis_of_iccid(reader, iccid)?, supis);
        Ok(())
    }

    /// Each address comes with the SUPI that has it, or is about to. They have no index.
    pub fn check_static_ips(
        &mut self,
        reader: &Reader<'_>,
        given: &BTreeMap<StaticIp, &str>,
    ) -> Result<(), DataError> {
        let mut others = BTreeMap::new();
        for shard in reader.data.store.shards().filter(|_| !given.is_empty()) {
            for entry in reader.shard(shard)?.prefix(&Key::new(Space::PROVISIONED)) {
                let (key, stored) = entry?;
                let address = StoredDocument::address(key, stored)?;
                if address.kind != Kind::SmData {
                    continue;
                }
                let text = Document::decode(reader.data, key, stored)?.text;
                if !text.contains(STATIC_IPS) {
                    continue;
                }
                for ip in addresses_in(&parse(&text)?).flat_map(|(_, found)| found.static_ips) {
                    if given.get(&ip).is_some_and(|supi| *supi != address.owner()) {
                        others.insert(ip, address.owner().to_owned());
                    }
                }
            }
        }
        for (ip, other) in others {
            let what = "several subscribers have the same static address";
            self.check_holders(what, &ip.to_string(), vec![other], [given[&ip]]);
        }
        Ok(())
    }

    pub fn check_waiting_addresses(
        &mut self,
        reader: &Reader<'_>,
        supi: &str,
    ) -> Result<(), DataError> {
        let shard = reader.shard_of(supi)?;
        let own = Own::load(reader.data, shard, supi)?;
        if own.dnns.is_empty() {
            return Ok(());
        }
        for dnn in own.waiting_addresses(&Documents::read(reader.data, shard, supi)?) {
            self.add(
                "the profile lacks a DNN, whose addresses are kept until a profile has it again",
                format_args!("{supi} ({})", dnn.name),
            );
        }
        Ok(())
    }

    fn check_holders<'s>(
        &mut self,
        what: &'static str,
        held: &str,
        mut holders: Vec<String>,
        more: impl IntoIterator<Item = &'s str>,
    ) {
        holders.extend(more.into_iter().map(str::to_owned));
        holders.sort_unstable();
        holders.dedup();
        if let [lowest, next, ..] = &holders[..] {
            self.add(what, format_args!("{held} ({lowest}, {next})"));
        }
    }
}
