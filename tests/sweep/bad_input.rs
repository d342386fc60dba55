//! What each operation must refuse, with the status and cause of TS 29.500 §5.2.7.2.

use std::collections::BTreeSet;

use nudra_testkit::openapi::{self, Operation, Schema};
use nudra_testkit::{Request, Response, Value, json};

use crate::session::{self, Session, body};

/// `target` is one on which `operation` succeeds.
pub fn sweep(session: &mut Session, operation: &Operation, target: &str) {
    other_methods(session, operation, target);
    wrong_parameters(session, operation, target);
    let Some((media_type, schema)) = operation.body.as_ref().filter(|(kind, _)| *kind != "*/*")
    else {
        return;
    };
    let request = session.request(operation, target);
    refuse(
        session,
        request.clone().body("text/plain", "{}"),
        415,
        "",
        "",
    );
    let with_body = |text: &str| request.clone().body(media_type, text);
    if !media_type.ends_with("json") {
        refuse(session, with_body("no parts"), 400, "", "");
        return;
    }
    for text in ["", r#"{"a":"#, r#"{"a":1,"a":2}"#, "42"] {
        refuse(session, with_body(text), 400, "INVALID_MSG_FORMAT", "");
    }
    // A merge patch is judged by its result.
    if operation.method != "PATCH" {
        for (document, cause, param) in wrong_documents(session, operation, schema) {
            refuse(
                session,
                with_body(&document.to_string()),
                400,
                cause,
                &param,
            );
        }
    }
}

/// Demands a problem with this status, and with the cause and the invalid parameter if given.
fn refuse(
    session: &mut Session,
    request: Request,
    status: u16,
    cause: &str,
    param: &str,
) -> Response {
    let response = request.send();
    let problem = body(&response);
    let mut named = problem["invalidParams"].as_array().into_iter().flatten();
    let is_right = response.status == status
        && response.media_type() == Some("application/problem+json")
        && openapi::schema("TS29571.ProblemDetails")
            .check(&problem)
            .is_ok()
        && problem["status"] == status
        && (cause.is_empty() || problem["cause"] == cause)
        && (param.is_empty() || named.any(|invalid| invalid["param"] == param));
    session.demand(
        is_right,
        format!("not the problem {status} {cause} {param}"),
        &response,
    );
    response
}

fn other_methods(session: &mut Session, operation: &Operation, target: &str) {
    let (defined, others): (BTreeSet<_>, BTreeSet<_>) = ["GET", "PUT", "POST", "PATCH", "DELETE"]
        .into_iter()
        .partition(|method| session::operation(method, &operation.template).is_some());
    // Once a resource is enough.
    for method in others
        .iter()
        .filter(|_| defined.first() == Some(&&*operation.method))
    {
        let api = operation.template.split('/').nth(1).unwrap_or_default();
        let is_in_api = match *method {
            "POST" => !api.starts_with("nudsf-"),
            "PUT" => api != "nudr-group-id-map",
            _ => true,
        };
        if !is_in_api {
            let request = session.server.sbi().request(method, target);
            refuse(session, request, 501, "", "");
            continue;
        }
        let response = refuse(
            session,
            session.server.sbi().request(method, target),
            405,
            "",
            "",
        );
        let allowed = response
            .header("allow")
            .unwrap_or("")
            .split(',')
            .map(str::trim);
        session.demand(
            allowed.collect::<BTreeSet<_>>() == defined,
            "a wrong Allow",
            &response,
        );
    }
}

fn wrong_parameters(session: &mut Session, operation: &Operation, target: &str) {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    for parameter in &operation.query {
        let others = query
            .split('&')
            .filter(|pair| pair.split('=').next() != Some(parameter.name));
        let target = format!("{path}?{}", others.collect::<Vec<_>>().join("&"));
        let mut request = session.request(operation, &target);
        if let Some((media_type, _)) = &operation.body {
            request = request.header("content-type", media_type);
        }
        let param = format!("query {}", parameter.name);
        if parameter.required {
            refuse(
                session,
                request.clone(),
                400,
                "MANDATORY_QUERY_PARAM_MISSING",
                &param,
            );
        }
        let is_junk_valid = parameter
            .schema
            .at("/items")
            .unwrap_or(parameter.schema.clone())
            .check(&json!("{"))
            .is_ok();
        // free5GC sends other things in this one, so it is let through.
        let is_lenient =
            parameter.name == "supported-features" && path.ends_with("/provisioned-data/am-data");
        if !is_junk_valid && !is_lenient {
            let kind = if parameter.required {
                "MANDATORY"
            } else {
                "OPTIONAL"
            };
            let cause = format!("{kind}_QUERY_PARAM_INCORRECT");
            refuse(
                session,
                request.query(parameter.name, "{"),
                400,
                &cause,
                &param,
            );
        }
    }
}

/// Valid documents with one member left out or of the wrong type, and the cause and the invalid
/// parameter of each.
fn wrong_documents(
    session: &mut Session,
    operation: &Operation,
    schema: &Schema,
) -> Vec<(Value, &'static str, String)> {
    let valid = session.example(operation, schema);
    let required = schema.keywords()["required"]
        .as_array()
        .cloned()
        .unwrap_or_default();
    let mut wrong = Vec::new();
    for (name, value) in valid.as_object().into_iter().flatten() {
        let is_required = required.contains(&name.as_str().into());
        let mut document = valid.clone();
        document[name] = if value.is_boolean() {
            json!("yes")
        } else {
            json!(true)
        };
        if schema.at(&format!("/properties/{name}")).is_some() && schema.check(&document).is_err() {
            let cause = if is_required {
                "MANDATORY_IE_INCORRECT"
            } else {
                "OPTIONAL_IE_INCORRECT"
            };
            wrong.push((document.clone(), cause, format!("/{name}")));
        }
        if is_required {
            document.as_object_mut().unwrap().shift_remove(name);
            wrong.push((document, "MANDATORY_IE_MISSING", format!("/{name}")));
        }
    }
    wrong
}
