//! Route, admit, check, hand to the API. The admin listener skips only the admission.

use std::borrow::Cow;

use super::checks::{permitted_method, refuse_unknown_parameters};
use super::known_targets::Known;
use crate::base::contract::{Api, Operation, RouteError, contract};
use crate::base::data::Reader;
use crate::base::message::{Incoming, Origin, Problem, uri};
use crate::base::node::{Call, Node, Work, contain_panic};
use crate::functions::{nudr, nudsf};
use crate::interfaces::admission::{Admission, Gate};
use crate::interfaces::compat;
use crate::interfaces::nrf::restoration;

/// Returns the operation that the request named, if any, and what answers it. A request on the
/// SBI comes with the `gate` that it must pass.
pub fn dispatch<'s>(
    node: &'static Node,
    gate: Option<&Gate>,
    request: &Incoming<'_>,
    reader: &'s Reader<'_>,
) -> (Option<&'static Operation>, Work<'s>) {
    debug_assert_eq!(gate.is_some(), request.origin == Origin::Sbi);
    let mut operation = None;
    let outcome = contain_panic(|| {
        let (path, query) = split_target(request)?;
        if request.origin == Origin::Admin && nudr::is_nf_group_path(path) {
            return nudr::serve_nf_groups(node, request, path, reader);
        }
        if request.origin == Origin::Admin && path == restoration::ADMIN_PATH {
            return restoration::announce(node, request);
        }
        let call = route(node, request, path)?;
        operation = call.operation;
        serve_if_admitted(gate, call, reader, |call| check(call, query))
    });
    let work = outcome.unwrap_or_else(|problem| problem.into_answer().into());
    (operation, work)
}

/// [`dispatch`] for a request whose target has passed [`check_target`] with another UE.
#[inline]
pub(super) fn dispatch_known<'s>(
    node: &'static Node,
    gate: &Gate,
    request: &Incoming<'_>,
    known: &Known<'_>,
    reader: &'s Reader<'_>,
) -> (Option<&'static Operation>, Work<'s>) {
    let outcome = contain_panic(|| {
        serve_if_admitted(Some(gate), known.call(node, request), reader, |call| {
            call.route.check_variable(0)?;
            node.settings.limits.check_json_leaves(call.body)
        })
    });
    let work = outcome.unwrap_or_else(|problem| problem.into_answer().into());
    (Some(known.target.operation), work)
}

/// Routes a request and checks it, without admitting it.
pub(super) fn check_target<'r>(
    node: &'static Node,
    request: &'r Incoming<'r>,
) -> Result<Call<'r>, Problem> {
    contain_panic(|| {
        let (path, query) = split_target(request)?;
        let mut call = route(node, request, path)?;
        check(&mut call, query)?;
        Ok(call)
    })
}

fn split_target<'r>(request: &Incoming<'r>) -> Result<(&'r str, &'r str), RouteError> {
    let target = simdutf8::basic::from_utf8(request.target).map_err(|_| RouteError::BadEncoding)?;
    Ok(uri::split_query(target))
}

#[inline]
fn route<'r>(
    node: &'static Node,
    request: &'r Incoming<'r>,
    path: &'r str,
) -> Result<Call<'r>, Problem> {
    let route = contract().route(path)?;
    let method = permitted_method(request, &route)?;
    Ok(Call {
        node,
        request,
        method,
        operation: route.resource.operation(method),
        route,
        resolved_supi: None,
        query: Cow::default(),
        body: request.body,
    })
}

/// A request that the gate refuses is told nothing of what `check` would find.
#[inline]
fn serve_if_admitted<'c, 's>(
    gate: Option<&Gate>,
    mut call: Call<'c>,
    reader: &'s Reader<'_>,
    check: impl FnOnce(&mut Call<'c>) -> Result<(), Problem>,
) -> Result<Work<'s>, Problem> {
    let node = call.node;
    let admitted = match gate.zip(call.operation) {
        Some((gate, operation)) => match gate.admit(&call, operation)? {
            Admission::Admitted(urgency) => Some((gate, urgency)),
            Admission::TurnedAway(answer) => return Ok(answer.into()),
        },
        None => None,
    };
    check(&mut call)?;
    let outcome = match node.settings.dialect(call.origin()) {
        _ if !is_nudr(&call) => nudsf::serve(&call, reader),
        Some(dialect) => compat::serve(dialect, call, reader),
        None => nudr::serve(&call, reader),
    };
    match (outcome, admitted) {
        (Ok(Work::Pending(pending)), Some((gate, urgency))) => {
            Ok(gate.overload.admit(node, pending, urgency))
        }
        (outcome, _) => outcome,
    }
}

fn is_nudr(call: &Call<'_>) -> bool {
    matches!(
        call.route.resource.api,
        Api::DataRepository | Api::GroupIdMap
    )
}

/// Checks the path's variables, and gives the call its query.
fn check(call: &mut Call<'_>, query: &str) -> Result<(), Problem> {
    let settings = &call.node.settings;
    if !is_nudr(call) {
        call.route.check_variables()?;
        refuse_unknown_parameters(call, query)?;
        if let Some(operation) = call.operation {
            call.query = Cow::Owned(operation.parse_query(query, settings.limits.max_json_depth)?);
        }
        return Ok(());
    }
    nudr::check_variables(&call.route, call.origin())?;
    let dialect = settings.dialect(call.origin());
    if dialect.is_none() {
        refuse_unknown_parameters(call, query)?;
    }
    settings.limits.check_json_leaves(call.body)?;
    let query = dialect.map_or(query.into(), |dialect| compat::mend_query(dialect, query));
    call.query = Cow::Owned(nudr::parse_query(call, &query)?);
    Ok(())
}
