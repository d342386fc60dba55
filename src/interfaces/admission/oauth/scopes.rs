//! Which operations a token's scopes permit (TS 33.501 §13.4.1.1.2).
//!
//! A scope is a service's, such as `nudr-dr`, a data set's, or that of an action on a resource.

use crate::base::contract::{Api, Operation, Resource, contract};
use crate::interfaces::admission::nf_types::data_set_of;

pub struct Scopes<'t> {
    held: Vec<&'t str>,
    /// Those that open all that lies below them, as the token has no narrower one in their place.
    whole: Vec<&'t str>,
}

impl<'t> Scopes<'t> {
    pub fn parse(claim: &'t str) -> Self {
        let held: Vec<_> = claim.split(' ').collect();
        let is_whole = |wide: &&str| !held.iter().any(|narrow| narrows(narrow, wide));
        let whole = held.iter().copied().filter(is_whole).collect();
        Self { held, whole }
    }

    pub fn permit(&self, resource: &Resource, operation: &Operation, is_strict: bool) -> bool {
        let service = resource.api.service_name();
        let narrowest = narrowest_scopes(resource.api, operation);
        let data_set = format!("{service}:{}", data_set_of(resource));
        let covers = |scope: &&str| {
            let mut listed = operation.scopes.iter().flatten();
            *scope == service || *scope == data_set || listed.any(|listed| listed == scope)
        };
        let is_covered = self.whole.iter().any(covers);
        let has_narrowest = narrowest.iter().all(|scope| self.held.contains(scope));
        let is_permitted = match narrowest.len() {
            1 => is_covered,
            _ => has_narrowest || is_covered && !is_strict,
        };
        is_permitted && self.held.contains(&service)
    }
}

/// The service's scope, and then the narrowest of the contract's alternatives.
pub fn narrowest_scopes(api: Api, operation: &Operation) -> Vec<&str> {
    let service = api.service_name();
    let narrowest = operation.scopes.iter().max_by_key(|scopes| scopes.len());
    let narrower = narrowest.into_iter().flatten().map(String::as_str);
    let narrower = narrower.filter(|name| *name != service);
    [service].into_iter().chain(narrower).collect()
}

/// Whether a token must have `wide` merely in order to use `narrow`. A service's scope is always
/// needed so, and a data set's where the contract lists the two together.
fn narrows(narrow: &str, wide: &str) -> bool {
    let is_below = narrow
        .strip_prefix(wide)
        .is_some_and(|rest| rest.starts_with(':'));
    let has_both = |set: &Vec<String>| {
        [narrow, wide]
            .iter()
            .all(|scope| set.iter().any(|listed| listed == scope))
    };
    let mut sets = contract()
        .operations()
        .flat_map(|operation| &operation.scopes);
    is_below && (!wide.contains(':') || sets.any(has_both))
}
