//! Which code serves each resource of the contract.

use std::borrow::Cow;
use std::sync::LazyLock;

use super::model::{Address, DEFAULT_PLMN, DataSet, Kind, Variables, resolve_ue, respell};
use super::views::{aiot, collections, data_sets, groups, identity, usage_monitoring};
use super::{nf_groups, provision, read, subscriptions, suspension, write};
use crate::base::contract::{Api, Cause, Method, Query, Resource, Route, contract};
use crate::base::data::Reader;
use crate::base::message::{Answer, Origin, Problem, uri};
use crate::base::node::{Call, Work};

/// Is given the path variables, with a GPSI already resolved.
type View = for<'s> fn(&Call<'_>, &Variables<'_>, &'s Reader<'_>) -> Result<Work<'s>, Problem>;

#[derive(Clone, Copy)]
enum Handler {
    Document(Kind),
    /// The parent of documents of this kind: GET lists them, and POST adds one.
    Collection(Kind),
    View(View),
}

const UE_DATA_SETS: &str = "/subscription-data/{ueId}";

fn view(template: &str) -> Option<View> {
    Some(match template {
        UE_DATA_SETS => data_sets::of_ue,
        "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data" => data_sets::provisioned,
        "/subscription-data/{ueId}/context-data" => data_sets::context,
        "/subscription-data/{ueId}/ue-update-confirmation-data" => data_sets::confirmations,
        "/policy-data/ues/{ueId}" => data_sets::policy,
        "/subscription-data/{ueId}/context-data/location" => identity::location,
        "/subscription-data/group-data/5g-vn-groups/internal" => groups::vn_groups,
        "/subscription-data/group-data/5g-vn-groups" => groups::vn_groups,
        "/subscription-data/group-data/mbs-group-membership/internal" => groups::mbs_groups,
        "/subscription-data/group-data/mbs-group-membership" => groups::mbs_groups,
        "/policy-data/ues/{ueId}/sm-data/{usageMonId}" => usage_monitoring::serve,
        "/aiot-data/aiot-device-profile-data" => aiot::profiles,
        "/nf-group-ids" => nf_groups::group_ids,
        "/routing-ids" => nf_groups::routing_ids,
        _ => return None,
    })
}

fn find_handler(resource: &Resource) -> Option<Handler> {
    let template = &*resource.template;
    let kinds = || {
        Kind::ALL
            .iter()
            .copied()
            .filter(|kind| kind.api() == Some(resource.api))
    };
    let is_parent = |kind: &Kind| {
        let last = kind.template().rsplit_once('/');
        last.is_some_and(|(parent, id)| parent == template && id.starts_with('{'))
    };
    kinds()
        .find(|kind| kind.template() == template)
        .map(Handler::Document)
        .or_else(|| view(template).map(Handler::View))
        .or_else(|| kinds().find(is_parent).map(Handler::Collection))
}

/// `None` for the UDSF's resources.
fn handler(resource: &Resource) -> Option<Handler> {
    static HANDLERS: LazyLock<Vec<Option<Handler>>> =
        LazyLock::new(|| contract().resources().iter().map(find_handler).collect());
    HANDLERS[resource.index]
}

/// The kind of document that a resource is, if it is one.
pub fn kind_of(resource: &Resource) -> Option<Kind> {
    match handler(resource)? {
        Handler::Document(kind) => Some(kind),
        _ => None,
    }
}

/// The kind of document that a resource is the collection of, if it is one.
pub fn collection_of(resource: &Resource) -> Option<Kind> {
    match handler(resource)? {
        Handler::Collection(kind) => Some(kind),
        _ => None,
    }
}

/// Whether the admin listener takes a method that the resource does not have on the SBI.
pub fn admin_may(method: Method, resource: &Resource) -> bool {
    match kind_of(resource) {
        Some(_) => method != Method::Post,
        None => method == Method::Delete && is_ue(resource),
    }
}

pub(super) fn is_ue(resource: &Resource) -> bool {
    resource.api == Api::DataRepository && resource.template == UE_DATA_SETS
}

/// Only the operator may name the default serving PLMN.
pub fn check_variables(route: &Route<'_>, origin: Origin) -> Result<(), Problem> {
    if origin == Origin::Admin && route.variable("servingPlmnId") == Some(DEFAULT_PLMN) {
        return Ok(route.check_variable(0)?);
    }
    Ok(route.check_variables()?)
}

pub fn parse_query(call: &Call<'_>, query: &str) -> Result<Query, Problem> {
    let resource = call.route.resource;
    let operation = match call.origin() {
        Origin::Sbi => call.operation,
        Origin::Admin => match kind_of(resource) {
            // A group is named in the query, whatever the method.
            Some(Kind::GroupIdentifiers) => resource.operation(Method::Get),
            // The operator reads a document back without the filters that the SBI demands.
            Some(_) if query.is_empty() => None,
            _ => call.operation,
        },
    };
    let Some(operation) = operation else {
        return Ok(Query::default());
    };
    Ok(operation.parse_query(query, call.node.settings.limits.max_json_depth)?)
}

/// Whether the query lacks a parameter that the contract calls optional, but without which a GET
/// of a resource that can be monitored is refused.
pub(super) fn lacks_parameter(resource: &Resource, query: &Query) -> bool {
    match kind_of(resource) {
        Some(Kind::GroupIdentifiers) => groups::require_group_id(query).is_err(),
        _ => is_ue(resource) && data_sets::require_serving_plmn(query).is_err(),
    }
}

pub fn serve<'s>(call: &Call<'_>, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    let resource = call.route.resource;
    let handler = handler(resource).expect("every Nudr resource has a handler");
    let mut variables =
        Variables::from_iter(call.route.variables.iter().map(|text| (&**text).into()));
    if let Some(supi) = call.resolved_supi {
        variables[0] = supi.into();
    } else if resource
        .variables
        .first()
        .is_some_and(|first| first.name == "ueId")
    {
        resolve_owner(reader, &resource.template, &mut variables[0])?;
    }
    let unchecked = suspension::refuse(call, kind_of(resource), &variables, reader)?;
    let mut work = match (handler, call.method) {
        (Handler::Document(Kind::GroupIdentifiers), _) => groups::identifiers(call, reader)?,
        (Handler::Document(Kind::IdentityData), Method::Get) => {
            identity::identity_data(call, &variables, reader)?
        }
        (Handler::Document(kind), method) => {
            let mut address = Address::canonical(kind, variables);
            respell(reader, &mut address)?;
            match method {
                // The commonest request of all is spared the moves of its answer below.
                Method::Get => return read::get(call, &address, reader),
                _ => write::serve(call, address.into_owned(), reader)?,
            }
        }
        (Handler::Collection(kind), Method::Post) => {
            write::post(call, Address { kind, variables }.into_owned(), reader)?
        }
        (Handler::Collection(_), Method::Delete) => subscriptions::delete_by_query(call, reader)?,
        (Handler::Collection(kind), _) => {
            collections::list(call, &Address { kind, variables }, reader)?
        }
        (Handler::View(_), Method::Delete) if is_ue(resource) => {
            delete_subscriber(call, &variables, reader)?
        }
        (Handler::View(view), _) => view(call, &variables, reader)?,
    };
    if let (Work::Done(answer), Method::Get) = (&mut work, call.method) {
        read::finish(call, answer)?;
    }
    Ok(suspension::refuse_in_job(work, unchecked))
}

/// The conditions are those of the subscriber's GET, as it stands when the request arrives.
fn delete_subscriber<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let target = String::from_utf8_lossy(call.request.target);
    if !uri::split_query(&target).1.is_empty() {
        let detail = "this removes the whole subscriber, and takes no query";
        return Err(Problem::new(Cause::InvalidQueryParam, detail));
    }
    let preconditions = call.preconditions();
    if !preconditions.is_empty()
        && let Work::Done(current) = data_sets::of_ue(call, variables, reader)?
    {
        preconditions.check_write(current.validators)?;
    }
    let node = call.node;
    let supi = variables[0].to_string();
    Ok(Work::slow(move || {
        provision::delete_subscriber(node, &supi).map(|()| Answer::empty(204))
    }))
}

/// A GPSI is resolved before a shard is chosen, since all of a UE's data lies with its SUPI.
/// Only exposure data is kept under a GPSI that nobody has.
#[inline]
pub(super) fn resolve_owner(
    reader: &Reader<'_>,
    template: &str,
    ue_id: &mut Cow<'_, str>,
) -> Result<(), Problem> {
    if resolve_ue(reader, ue_id)? || DataSet::of(template) == DataSet::Exposure {
        return Ok(());
    }
    Err(read::unknown_gpsi())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_nudr_resources_have_handlers() {
        for resource in contract().resources() {
            let is_nudr = matches!(resource.api, Api::DataRepository | Api::GroupIdMap);
            assert_eq!(
                handler(resource).is_some(),
                is_nudr,
                "{}",
                resource.template
            );
        }
    }
}
