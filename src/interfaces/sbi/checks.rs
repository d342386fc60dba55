//! What TS 29.500 has every API refuse: a method, or a query parameter, that it does not have.

use crate::base::contract::{Api, Cause, Method, Route, contract, query_names};
use crate::base::message::{Incoming, Origin, Problem};
use crate::base::node::Call;
use crate::functions::features::features_of;
use crate::functions::nudr;
use crate::functions::nudr::model::Kind;

/// How many unknown parameters an answer names, and how much of each name.
const NAMED_MAX: usize = 16;
const NAME_BYTES_MAX: usize = 64;
/// An offer of features is understood wherever it comes, and selects nothing.
const FEATURE_OFFERS: [&str; 2] = ["supported-features", "supp-feat"];

/// §5.2.7.2.
pub(super) fn permitted_method(
    request: &Incoming<'_>,
    route: &Route<'_>,
) -> Result<Method, Problem> {
    let permits = |method: &Method| {
        route.resource.operation(*method).is_some()
            || request.origin == Origin::Admin && nudr::admin_may(*method, route.resource)
    };
    let method = Method::parse(request.method);
    if let Some(method) = method.filter(permits) {
        return Ok(method);
    }
    let is_in_api = |method| {
        let mut resources = contract().resources().iter();
        resources.any(|other| other.api == route.resource.api && other.operation(method).is_some())
    };
    if request.origin == Origin::Sbi && !method.is_some_and(is_in_api) {
        let detail = "no resource of this API takes the method";
        return Err(Problem::new(Cause::NotImplemented, detail));
    }
    let allowed = Method::ALL.into_iter().filter(permits);
    Err(Problem::method_not_allowed(allowed.map(Method::as_str)))
}

/// A write must not be carried out without a parameter that might have narrowed it (§5.2.9).
#[inline]
pub(super) fn refuse_unknown_parameters(call: &Call<'_>, query: &str) -> Result<(), Problem> {
    if call.method == Method::Get || query.is_empty() {
        return Ok(());
    }
    let resource = call.route.resource;
    let is_nudr = matches!(resource.api, Api::DataRepository | Api::GroupIdMap);
    // The operator names a group in the query, whatever the method.
    let operation = match is_nudr && nudr::kind_of(resource) == Some(Kind::GroupIdentifiers) {
        true => resource.operation(Method::Get),
        false => call.operation,
    };
    let is_known = |name: &str| {
        FEATURE_OFFERS.contains(&name) || operation.is_some_and(|known| known.has_parameter(name))
    };
    let mut unknown = query_names(query).filter(|name| !is_known(name)).peekable();
    if unknown.peek().is_none() {
        return Ok(());
    }
    let detail = "the query has a parameter that this operation does not know";
    let mut problem = Problem::new(Cause::InvalidQueryParam, detail);
    for name in unknown.take(NAMED_MAX) {
        let name = &name[..name.floor_char_boundary(NAME_BYTES_MAX)];
        problem = problem.with_param(format!("query {name}"), "is not supported");
    }
    Err(problem.with_features(features_of(resource.api)))
}
