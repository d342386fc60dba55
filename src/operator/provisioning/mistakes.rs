//! What 3GPP allows, but is seldom meant. It is stored, and gets a note.

use super::credentials::Amf;
use super::identity;
use super::notes::Notes;
use crate::base::data::{DataError, Reader};
use crate::base::node::Node;
use crate::functions::nudr::model::subscriber_entries::supis_of_iccid;
use crate::functions::nudr::model::supis_of;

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
