//! The UDMs that hear of provisioning without subscribing (TS 29.504 §5.2.2.6.1).

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::base::settings::IdentityRange;

/// How many UDMs are remembered after the NRF has dropped them.
const UNLISTED_MAX: usize = 64;

pub struct Udm {
    /// Empty if it serves every SUPI.
    pub supi_ranges: Vec<IdentityRange>,
    pub change_uri: String,
    /// Where it hears that a subscriber is withdrawn (TS 29.505 §5.3.3).
    pub removal_uri: String,
}

#[derive(Clone)]
struct Known {
    udm: Arc<Udm>,
    /// One that the NRF has dropped is the last resort, so that its notifications are stored
    /// and wait for its replacement.
    is_listed: bool,
}

/// In the order of preference.
pub struct ImplicitUdms(ArcSwap<Vec<Known>>);

impl ImplicitUdms {
    pub fn new(configured: Option<&str>) -> Self {
        let udms = Self(ArcSwap::default());
        udms.set_listed(Vec::from_iter(configured.map(|uri| Udm {
            supi_ranges: Vec::new(),
            change_uri: uri.into(),
            removal_uri: uri.into(),
        })));
        udms
    }

    pub fn is_empty(&self) -> bool {
        self.0.load().is_empty()
    }

    pub fn callback_for(&self, supi: &str, is_removal: bool) -> Option<String> {
        let known = self.0.load();
        let udm = known.iter().map(|known| &known.udm).find(|udm| {
            udm.supi_ranges.is_empty() || udm.supi_ranges.iter().any(|range| range.contains(supi))
        })?;
        Some(match is_removal {
            true => udm.removal_uri.clone(),
            false => udm.change_uri.clone(),
        })
    }

    pub fn lists(&self, udm: &Udm) -> bool {
        let is_same = |known: &Known| known.is_listed && known.udm.change_uri == udm.change_uri;
        self.0.load().iter().any(is_same)
    }

    /// Takes the NRF's list. A UDM that was listed before keeps its place, and of the new ones
    /// those that name their SUPIs come first.
    pub fn set_listed(&self, udms: Vec<Udm>) {
        let before = self.0.load();
        let place_before = |udm: &Udm| {
            let is_same = |known: &Known| known.is_listed && known.udm.change_uri == udm.change_uri;
            before.iter().position(is_same).unwrap_or(usize::MAX)
        };
        let is_gone = |known: &&Known| {
            udms.iter()
                .all(|udm| known.udm.change_uri != udm.change_uri)
        };
        let unlisted = before.iter().filter(is_gone).take(UNLISTED_MAX);
        let unlisted: Vec<_> = unlisted.map(|known| (known.udm.clone(), false)).collect();
        let mut listed: Vec<_> = udms.into_iter().map(|udm| (Arc::new(udm), true)).collect();
        listed.sort_by_key(|(udm, _)| (place_before(udm), udm.supi_ranges.is_empty()));
        let all = listed.into_iter().chain(unlisted);
        let all = all.map(|(udm, is_listed)| Known { udm, is_listed });
        self.0.store(Arc::new(all.collect()));
    }

    /// Prefers the other listed UDMs to the one at `uri`, which cannot be reached
    /// (TS 29.500 §6.5.3.2).
    pub fn pass_over(&self, uri: &str) {
        self.0.rcu(|known| {
            let mut known = Vec::clone(known);
            known.sort_by_key(|Known { udm, is_listed }| {
                (!is_listed, udm.change_uri == uri || udm.removal_uri == uri)
            });
            known
        });
    }
}
