//! Guesses, from a request's path alone, the keys that it will read. A wrong guess costs only time.

use std::borrow::Cow;

use nudra_storage::ShardId;

use super::model::{Address, Kind, is_gpsi, resolve_ue};
use super::subscriptions::{has_watches, owner_topic};
use crate::base::data::{Data, Key, Reader, Space};

/// A path below one UE.
pub struct UePath<'p> {
    ue: &'p str,
    is_policy: bool,
    /// What follows the UE, with the query.
    resource: &'p [u8],
}

impl<'p> UePath<'p> {
    pub fn of(target: &'p [u8]) -> Option<Self> {
        let data_set = target.strip_prefix(b"/nudr-dr/v")?.get(2..)?;
        let (is_policy, below) = match data_set.strip_prefix(b"subscription-data/") {
            Some(below) => (false, below),
            None => (true, data_set.strip_prefix(b"policy-data/ues/")?),
        };
        let (ue, resource) = split_segment(below)?;
        Some(Self {
            ue,
            is_policy,
            resource,
        })
    }

    pub fn imsi(&self) -> Option<&'p str> {
        self.ue.starts_with("imsi-").then_some(self.ue)
    }

    /// Where the SUPI is found, if the path has a GPSI.
    pub fn gpsi_key(&self, data: &Data) -> Option<(ShardId, Key)> {
        is_gpsi(self.ue).then(|| {
            (
                data.shard_of(self.ue),
                Key::new(Space::GPSI).identity(self.ue),
            )
        })
    }

    /// The key of the document comes last.
    pub fn likely_keys(
        &self,
        reader: &Reader<'_>,
        is_write: bool,
        mut add: impl FnMut(ShardId, Key),
    ) {
        let mut supi = Cow::Borrowed(self.ue);
        if !resolve_ue(reader, &mut supi).is_ok_and(|is_known| is_known) {
            return;
        }
        let shard = reader.data.shard_of(&supi);
        if is_write && reader.shard(shard).is_ok_and(has_watches) {
            add(shard, owner_topic(&supi));
        }
        let address = match is_write {
            true => self.written(&supi),
            false => self.read(&supi),
        };
        if let Some(address) = address {
            add(shard, address.key());
        }
    }

    /// The writes of an attach. Any other checks first that the UE exists.
    fn written<'a>(&'a self, supi: &'a str) -> Option<Address<'a>> {
        Some(match self.resource {
            b"authentication-data/authentication-status" => {
                Address::new(Kind::AuthenticationStatus, &[supi])
            }
            b"context-data/amf-3gpp-access" => Address::new(Kind::Amf3gppAccess, &[supi]),
            other => match other.strip_prefix(b"context-data/smf-registrations/") {
                Some(id) => Address::new(Kind::SmfRegistration, &[supi, str::from_utf8(id).ok()?]),
                None => Address::new(Kind::AuthenticationSubscription, &[supi]),
            },
        })
    }

    /// The reads of an attach. A UE's others lie beside these.
    fn read<'a>(&'a self, supi: &'a str) -> Option<Address<'a>> {
        if self.resource.starts_with(b"authentication-data") {
            return Some(Address::new(Kind::AuthenticationSubscription, &[supi]));
        }
        if self.is_policy {
            let is_sm = self.resource.starts_with(b"sm-data");
            return Some(Address::new(
                if is_sm {
                    Kind::SmPolicyData
                } else {
                    Kind::AmPolicyData
                },
                &[supi],
            ));
        }
        let (plmn, below) = split_segment(self.resource)?;
        let kind = match below.strip_prefix(b"provisioned-data")? {
            [b'/', b's', b'm', b'-', ..] => Kind::SmData,
            [b'/', b's', b'm', b'f', ..] => Kind::SmfSelectionData,
            _ => Kind::AmData,
        };
        Some(Address::new(kind, &[supi, plmn]))
    }
}

fn split_segment(path: &[u8]) -> Option<(&str, &[u8])> {
    let end = memchr::memchr(b'/', path)?;
    Some((str::from_utf8(&path[..end]).ok()?, &path[end + 1..]))
}
