//! What a request or a table's row changes of a subscriber's own settings.

use serde::{Deserialize, Serialize};

use super::{DnnService, Own, Route, StaticIp, check_static_ips};
use crate::base::contract::Cause;
use crate::base::message::Problem;
use crate::operator::provisioning::documents::{Addresses, Documents};
use crate::operator::provisioning::profile::Ambr;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Setting<T> {
    #[default]
    Keep,
    Remove,
    Set(T),
}

impl<T: Clone> Setting<T> {
    pub fn is_kept(&self) -> bool {
        matches!(self, Self::Keep)
    }

    pub fn value(&self) -> Option<&T> {
        match self {
            Self::Set(value) => Some(value),
            _ => None,
        }
    }

    pub fn apply(&self, to: &mut Option<T>) {
        if !self.is_kept() {
            *to = self.value().cloned();
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OwnChange {
    pub iccid: Setting<String>,
    pub ambr: Setting<Ambr>,
    pub dnns: Vec<DnnChange>,
    /// `dnns` replace the own DNNs, and also the others unless a named profile gives those.
    pub only_these_dnns: bool,
    /// Which settings of the DNNs that `dnns` leave out are removed.
    pub removed: Removed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Removed {
    pub services: bool,
    pub static_ips: bool,
    pub framed_routes: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DnnChange {
    /// `None` for the subscriber's default DNN.
    pub name: Option<String>,
    /// With a name or a slice, it adds the DNN to a profile that lacks it.
    pub service: Setting<DnnService>,
    pub static_ips: Option<Vec<StaticIp>>,
    /// Whether the stored address of that version stays beside `static_ips`.
    pub keeps_ipv4: bool,
    pub keeps_ipv6: bool,
    pub framed_routes: Option<Vec<Route>>,
}

fn refusal(member: &str, reason: &str) -> Problem {
    Problem::invalid(Cause::OptionalIeIncorrect, member, reason)
}

impl OwnChange {
    pub fn is_empty(&self) -> bool {
        self.iccid.is_kept() && !self.touches_documents()
    }

    pub fn touches_documents(&self) -> bool {
        !self.ambr.is_kept() || self.touches_dnns()
    }

    pub fn touches_dnns(&self) -> bool {
        !self.dnns.is_empty() || self.removed != Removed::default()
    }

    /// `drops_profile` removes every DNN that this change does not name.
    pub(in super::super) fn apply(
        &self,
        own: &mut Own,
        documents: &mut Documents,
        drops_profile: bool,
    ) -> Result<(), Problem> {
        if !self.ambr.is_kept() {
            let covered = own.ambr.take().map(|_| own.covered_ambr.take());
            let covered = covered.unwrap_or_else(|| documents.ambr());
            self.ambr.apply(&mut own.ambr);
            documents.set_ambr(own.ambr.as_ref().or(covered.as_ref()));
            own.covered_ambr = covered.filter(|_| own.ambr.is_some());
        }
        if self.touches_dnns() {
            let changes = self.named(own, documents)?;
            self.change_services(&changes, own, documents, drops_profile)?;
            for (name, change) in &changes {
                change.change_addresses(name, own, documents)?;
            }
        }
        own.drop_unused_dnns();
        own.check().map_err(|cause| refusal("/dnns", &cause))
    }

    /// Each change with the name of its DNN, after those that remove what is left out.
    fn named(&self, own: &Own, documents: &Documents) -> Result<Vec<(String, DnnChange)>, Problem> {
        let mut changes = Vec::new();
        for change in &self.dnns {
            let name = change.name.clone().or_else(|| documents.default_dnn());
            let missing = || refusal("/dnns", &format!("{} has no DNN", documents.supi));
            changes.push((name.ok_or_else(missing)?, change.clone()));
        }
        let is_left_out = |name: &str, gives: fn(&DnnChange) -> bool| {
            !changes
                .iter()
                .any(|(named, change)| named.eq_ignore_ascii_case(name) && gives(change))
        };
        let stored = documents.addresses().map(|(name, _)| name);
        let own_names = own.dnns.iter().map(|dnn| &*dnn.name);
        let mut removals = Vec::new();
        for name in own_names.chain(stored) {
            let is_own = own
                .dnns
                .iter()
                .any(|dnn| dnn.name == name && dnn.service.is_some());
            let is_repeat = removals.iter().any(|(known, _)| known == name);
            let removed = self.removed;
            let drops_service = (removed.services || self.only_these_dnns)
                && is_own
                && is_left_out(name, |change| !change.service.is_kept());
            let drops_ips =
                removed.static_ips && is_left_out(name, |change| change.static_ips.is_some());
            let drops_routes =
                removed.framed_routes && is_left_out(name, |change| change.framed_routes.is_some());
            let removal = DnnChange {
                service: if drops_service {
                    Setting::Remove
                } else {
                    Setting::Keep
                },
                static_ips: drops_ips.then(Vec::new),
                framed_routes: drops_routes.then(Vec::new),
                ..DnnChange::default()
            };
            if !is_repeat {
                removals.push((name.to_owned(), removal));
            }
        }
        removals.extend(changes);
        Ok(removals)
    }

    fn change_services(
        &self,
        changes: &[(String, DnnChange)],
        own: &mut Own,
        documents: &mut Documents,
        drops_profile: bool,
    ) -> Result<(), Problem> {
        let earlier = documents.clone();
        let supi = &earlier.supi;
        let changes = changes
            .iter()
            .filter(|(_, change)| !change.service.is_kept());
        for (name, change) in changes.clone() {
            let dnn = own.dnn(name);
            if dnn.service.is_none()
                && change.service == Setting::Remove
                && earlier.dnn(name, None).is_some()
            {
                let reason =
                    format!("{supi} has the DNN {name} from its profile; give it another profile");
                return Err(refusal("/dnns", &reason));
            }
            dnn.lift_service(documents);
            change.service.apply(&mut dnn.service);
            let has_slice = change
                .service
                .value()
                .is_some_and(|service| service.slice.is_some());
            dnn.is_further |= change.name.is_some() || has_slice || self.only_these_dnns;
            dnn.is_further &= dnn.service.is_some();
            if let Some(service) = dnn.service.as_mut().filter(|_| drops_profile) {
                let stored = || earlier.dnn(name, None).map(|(slice, _)| slice);
                service.slice = service
                    .slice
                    .take()
                    .or_else(stored)
                    .or(Some(earlier.default_slice()));
            }
        }
        if drops_profile {
            documents.remove_slices();
        }
        for (name, _) in changes {
            let dnn = own.dnn(name);
            // A change may name a DNN twice.
            dnn.lift_service(documents);
            dnn.lay_service(documents);
            if documents.dnn(name, None).is_none() && dnn.service.is_none() {
                dnn.addresses = Addresses::default();
            } else if !dnn.addresses.is_empty() {
                documents.set_addresses(name, &dnn.addresses);
            }
        }
        documents.carry_over(&earlier);
        if documents.default_dnn().is_none() && earlier.default_dnn().is_some() {
            return Err(refusal(
                "/dnns",
                &format!("{supi} would be left without a DNN"),
            ));
        }
        Ok(())
    }
}

impl DnnChange {
    fn change_addresses(
        &self,
        name: &str,
        own: &mut Own,
        documents: &mut Documents,
    ) -> Result<(), Problem> {
        if self.static_ips.is_none() && self.framed_routes.is_none() {
            return Ok(());
        }
        let dnn = own.dnn(name);
        let stored = documents.dnn(name, None);
        let old = stored
            .as_ref()
            .map_or(dnn.addresses.clone(), |(_, stored)| Addresses::of(stored));
        let mut new = old.clone();
        if let Some(given) = &self.static_ips {
            check_static_ips(given).map_err(|cause| refusal("/staticIps", &cause))?;
            new.static_ips.retain(|ip| {
                if ip.is_ipv4() {
                    self.keeps_ipv4
                } else {
                    self.keeps_ipv6
                }
            });
            new.static_ips.extend(given);
            new.static_ips.sort_unstable();
        }
        if let Some(given) = &self.framed_routes {
            new.framed_routes = given.clone();
        }
        let gains = [
            (
                "/staticIps",
                new.static_ips.iter().any(|ip| !old.static_ips.contains(ip)),
            ),
            (
                "/framedRoutes",
                new.framed_routes
                    .iter()
                    .any(|route| !old.framed_routes.contains(route)),
            ),
        ];
        if let Some((member, _)) = gains
            .into_iter()
            .find(|(_, gains)| *gains && stored.is_none())
        {
            let names = documents.dnn_names().join(", ");
            let reason = format!(
                "{} has no DNN {name}; its DNNs are: {names}",
                documents.supi
            );
            return Err(refusal(member, &reason));
        }
        documents.set_addresses(name, &new);
        dnn.addresses = new;
        Ok(())
    }
}
