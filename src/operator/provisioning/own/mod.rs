//! A subscriber's own settings, which lie over its profile and outlive a change of that.
//!
//! They are written into its documents, which are all that consumers read. [`Own`] remembers them
//! and what they cover, so that they can be laid over new documents, or lifted off again.

mod change;
mod values;

use nudra_storage::Read;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

pub use self::change::{DnnChange, OwnChange, Removed, Setting};
pub use self::values::{Route, Snssai, StaticIp, check_static_ips};
use super::documents::{Addresses, Documents, take};
use super::profile::{Ambr, Dnn, SessionType};
use super::{identity, profiles, service};
use crate::base::data::{Commit, Data, DataError, Space};
use crate::functions::nudr::model::subscriber_entries;

/// The most DNNs for which one subscriber has settings of its own.
const DNNS_MAX: usize = 64;
const QOS: &str = "5gQosProfile";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Own {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iccid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ambr: Option<Ambr>,
    /// The AMBR that `ambr` covers.
    #[serde(skip_serializing_if = "Option::is_none")]
    covered_ambr: Option<Ambr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dnns: Vec<OwnDnn>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct OwnDnn {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<DnnService>,
    /// Whether it is added to a profile that lacks it. Otherwise it waits for one that has it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_further: bool,
    #[serde(skip_serializing_if = "Addresses::is_empty")]
    pub addresses: Addresses,
    /// Present while `service` is in the documents.
    #[serde(skip_serializing_if = "Option::is_none")]
    covered: Option<Covered>,
}

/// What is not given is as in the profile, or else as in a profile's defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct DnnService {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slice: Option<Snssai>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_type: Option<SessionType>,
    #[serde(rename = "5qi", skip_serializing_if = "Option::is_none")]
    pub five_qi: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ambr: Option<Ambr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Covered {
    slice: Snssai,
    /// The profile's values of the members that were replaced; `None` if the DNN was added.
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<Map<String, Value>>,
}

impl Own {
    /// Reads the body of an export's line.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut own: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        let iccid = own.iccid.as_deref().map(identity::iccid).transpose();
        own.iccid = iccid.map_err(|cause| format!("the ICCID {cause}"))?;
        own.check()?;
        Ok(own)
    }

    /// Checks what the types cannot, and brings bit rates to 3GPP's spelling.
    fn check(&mut self) -> Result<(), String> {
        if self.dnns.len() > DNNS_MAX {
            return Err(format!(
                "a subscriber has settings for at most {DNNS_MAX} DNNs"
            ));
        }
        for dnn in &self.dnns {
            dnn.defaults().normalize()?;
        }
        let services = self.dnns.iter_mut().filter_map(|dnn| dnn.service.as_mut());
        let rates = services.filter_map(|service| service.ambr.as_mut());
        for ambr in rates.chain(&mut self.ambr).chain(&mut self.covered_ambr) {
            *ambr = Ambr::new(&ambr.uplink, &ambr.downlink)
                .map_err(|cause| format!("an AMBR {cause}"))?;
        }
        Ok(())
    }

    pub fn load(data: &Data, shard: &dyn Read, supi: &str) -> Result<Self, DataError> {
        let key = subscriber_entries::key(Space::SUBSCRIBER_SETTINGS, supi);
        Ok(profiles::load(data, shard, &key)?.unwrap_or_default())
    }

    /// A subscriber that has none has no entry.
    pub(super) fn store(
        mut self,
        commit: &mut Commit<'_, '_>,
        supi: &str,
    ) -> Result<(), DataError> {
        self.drop_unused_dnns();
        let body = (self != Self::default()).then(|| json!(self).to_string());
        subscriber_entries::write(commit, Space::SUBSCRIBER_SETTINGS, supi, body.as_deref())
    }

    fn drop_unused_dnns(&mut self) {
        self.dnns
            .retain(|dnn| dnn.service.is_some() || !dnn.addresses.is_empty());
    }

    pub(super) fn only_iccid(self) -> Self {
        Self {
            iccid: self.iccid,
            ..Self::default()
        }
    }

    /// Whether any of it belongs in the documents.
    pub fn shows_in_documents(&self) -> bool {
        self.ambr.is_some() || !self.dnns.is_empty()
    }

    fn dnn(&mut self, name: &str) -> &mut OwnDnn {
        let is_named = |dnn: &OwnDnn| dnn.name.eq_ignore_ascii_case(name);
        let at = self.dnns.iter().position(is_named).unwrap_or_else(|| {
            self.dnns.push(OwnDnn {
                name: name.into(),
                ..OwnDnn::default()
            });
            self.dnns.len() - 1
        });
        &mut self.dnns[at]
    }

    /// Takes over an own AMBR, address or route that has since been changed under `/nudr-dr`.
    pub(super) fn follow(&mut self, documents: &Documents) {
        if self.ambr.is_some() {
            self.ambr = documents.ambr();
            self.covered_ambr.take_if(|_| self.ambr.is_none());
        }
        for dnn in &mut self.dnns {
            if let Some((_, configuration)) = documents.dnn(&dnn.name, None)
                && !dnn.addresses.is_empty()
            {
                dnn.addresses = Addresses::of(configuration);
            }
        }
    }

    /// Lays the settings over documents that show none of them.
    pub(super) fn lay(&mut self, documents: &mut Documents) {
        if let Some(ambr) = &self.ambr {
            self.covered_ambr = documents.ambr();
            documents.set_ambr(Some(ambr));
        }
        for dnn in &mut self.dnns {
            dnn.lay_service(documents);
            if !dnn.addresses.is_empty() {
                documents.set_addresses(&dnn.name, &dnn.addresses);
            }
        }
    }

    /// Puts back what the AMBR and the DNNs cover.
    pub(super) fn lift(&mut self, documents: &mut Documents) {
        if self.ambr.is_some() {
            documents.set_ambr(self.covered_ambr.take().as_ref());
        }
        for dnn in &mut self.dnns {
            dnn.lift_service(documents);
        }
    }

    /// The DNNs that have addresses or routes, but that the subscriber lacks.
    pub(super) fn waiting_addresses(&self, documents: &Documents) -> impl Iterator<Item = &OwnDnn> {
        let dnns = self.dnns.iter().filter(|dnn| !dnn.addresses.is_empty());
        dnns.filter(|dnn| documents.dnn(&dnn.name, None).is_none())
    }

    /// Keeps the addresses of `earlier` whose DNN is gone, for a profile that has it again.
    pub(super) fn keep_addresses(&mut self, earlier: &Documents, documents: &Documents) {
        for (name, addresses) in earlier.addresses() {
            if documents.dnn(name, None).is_none() {
                self.dnn(name).addresses = addresses;
            }
        }
    }
}

impl OwnDnn {
    /// The DNN as a profile would have it that gives only its name and `service`.
    fn defaults(&self) -> Dnn {
        let service = self.service.clone().unwrap_or_default();
        let defaults = Dnn::default();
        Dnn {
            name: self.name.clone(),
            session_type: service.session_type.unwrap_or(defaults.session_type),
            five_qi: service.five_qi.unwrap_or(defaults.five_qi),
            ambr: service.ambr.or(defaults.ambr),
            ..defaults
        }
    }

    fn lay_service(&mut self, documents: &mut Documents) {
        self.covered = None;
        let Some(service) = &self.service else {
            return;
        };
        let mut own = service::dnn_configuration(&self.defaults());
        let Some((slice, stored)) = documents.dnn(&self.name, service.slice.as_ref()) else {
            if self.is_further {
                let slice = service.slice.clone();
                let slice = slice.unwrap_or_else(|| documents.default_slice());
                documents.add_dnn(&slice, &self.name, &own);
                let members = None;
                self.covered = Some(Covered { slice, members });
            }
            return;
        };
        if let Some(mut qos) = stored.get(QOS).cloned() {
            qos["5qi"] = own[QOS]["5qi"].take();
            own[QOS] = qos;
        }
        let given = [
            service.session_type.map(|_| "pduSessionTypes"),
            service.five_qi.map(|_| QOS),
            service.ambr.as_ref().map(|_| "sessionAmbr"),
        ];
        let given: Vec<_> = given.into_iter().flatten().collect();
        let members = given
            .iter()
            .map(|&name| (name.into(), stored[name].clone()));
        let members = Some(members.collect());
        for configuration in documents.dnn_mut(&self.name, Some(&slice)) {
            take(configuration, &own, &given);
        }
        self.covered = Some(Covered { slice, members });
    }

    fn lift_service(&mut self, documents: &mut Documents) {
        let Some(Covered { slice, members }) = self.covered.take() else {
            return;
        };
        let Some(members) = members else {
            return documents.remove_dnn(&slice, &self.name);
        };
        let covered = Value::Object(members.clone());
        let names: Vec<_> = members.keys().map(String::as_str).collect();
        for configuration in documents.dnn_mut(&self.name, Some(&slice)) {
            take(configuration, &covered, &names);
        }
    }
}
