//! What 3GPP allows, but is seldom meant. It is stored, and gets a note.

use super::credentials::Amf;
use super::identity;
use super::notes::Notes;
use crate::base::data::{DataError, Reader};
use crate::base::node::Node;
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
        let mut holders = supis_of(reader, gpsi)?;
        holders.extend(supis.into_iter().map(str::to_owned));
        holders.sort_unstable();
        holders.dedup();
        if let [lowest, next, ..] = &holders[..] {
            self.add(
                "several subscribers have the same MSISDN, and a request by it finds only the first",
                format_args!("{gpsi} ({lowest}, {next})"),
            );
        }
        Ok(())
    }
}
