//! Route, admit, check, hand to the API. The admin listener skips only the admission.

use super::checks::{permitted_method, refuse_unknown_parameters};
use crate::base::contract::{Api, Operation, Query, RouteError, contract};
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
        let target = str::from_utf8(request.target).map_err(|_| RouteError::BadEncoding)?;
        let (path, query) = uri::split_query(target);
        if request.origin == Origin::Admin && nudr::is_nf_group_path(path) {
            return nudr::serve_nf_groups(node, request, path, reader);
        }
        if request.origin == Origin::Admin && path == restoration::ADMIN_PATH {
            return restoration::announce(node, request);
        }
        let route = contract().route(path)?;
        let method = permitted_method(request, &route)?;
        operation = route.resource.operation(method);
        let call = Call {
            node,
            request,
            method,
            route,
            operation,
            query: Query::default(),
            body: request.body,
        };
        match gate.zip(operation) {
            Some((gate, operation)) => serve_if_admitted(gate, call, operation, query, reader),
            None => serve(call, query, reader),
        }
    });
    let work = outcome.unwrap_or_else(|problem| problem.into_answer().into());
    (operation, work)
}

#[inline]
fn serve_if_admitted<'s>(
    gate: &Gate,
    call: Call<'_>,
    operation: &Operation,
    query: &str,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let node = call.node;
    let urgency = match gate.admit(&call, operation)? {
        Admission::Admitted(urgency) => urgency,
        Admission::TurnedAway(answer) => return Ok(answer.into()),
    };
    match serve(call, query, reader) {
        Ok(Work::Pending(pending)) => Ok(gate.overload.admit(node, pending, urgency)),
        outcome => outcome,
    }
}

fn serve<'s>(mut call: Call<'_>, query: &str, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    let settings = &call.node.settings;
    match call.route.resource.api {
        Api::DataRepository | Api::GroupIdMap => {
            nudr::check_variables(&call.route, call.origin())?;
            let dialect = settings.dialect(call.origin());
            if dialect.is_none() {
                refuse_unknown_parameters(&call, query)?;
            }
            settings.limits.check_json_leaves(call.body)?;
            let query = dialect.map_or(query.into(), |dialect| compat::mend_query(dialect, query));
            call.query = nudr::parse_query(&call, &query)?;
            match dialect {
                Some(dialect) => compat::serve(dialect, call, reader),
                None => nudr::serve(&call, reader),
            }
        }
        Api::UdsfRecords | Api::UdsfTimers => {
            call.route.check_variables()?;
            refuse_unknown_parameters(&call, query)?;
            if let Some(operation) = call.operation {
                call.query = operation.parse_query(query, settings.limits.max_json_depth)?;
            }
            nudsf::serve(&call, reader)
        }
    }
}
