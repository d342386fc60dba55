//! `/subscribers` and `/profiles`. The handlers block, and `nudra subscriber --data` calls them too.

use serde::Serialize;
use serde_json::json;

use super::query::Query;
use super::subscribers;
use crate::base::contract::Cause;
use crate::base::message::uri::{decode_segment, split_query};
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;
use crate::operator::provisioning::subscribers::Expect;
use crate::operator::provisioning::{identity, profiles};

pub(super) type Outcome = Result<Answer<'static>, Problem>;

pub fn serve(node: &'static Node, method: &str, target: &str, body: &[u8]) -> Outcome {
    let (path, query) = split_query(target);
    let segments: Vec<_> = path
        .trim_end_matches('/')
        .split('/')
        .skip(1)
        .map(decode_segment)
        .collect();
    let segments: Vec<&str> = segments.iter().map(|segment| &**segment).collect();
    let write = |expect, supi: Option<&str>| subscribers::write(node, expect, supi, query, body);
    match (&segments[..], method) {
        (["subscribers"], "GET") => subscribers::list(node, query),
        (["subscribers"], "POST") => write(Expect::New, None),
        (["subscribers"], "PATCH") => write(Expect::Existing, None),
        (["subscribers"], "DELETE") => subscribers::delete(node, None, query),
        (["subscribers"], _) => Err(Problem::method_not_allowed([
            "GET", "POST", "PATCH", "DELETE",
        ])),
        (["subscribers", id], "GET") => subscribers::show(node, id),
        (["subscribers", supi], "PUT") => write(Expect::Either, Some(supi)),
        (["subscribers", supi], "PATCH") => write(Expect::Existing, Some(supi)),
        (["subscribers", supi], "DELETE") => subscribers::delete(node, Some(supi), query),
        (["subscribers", _], _) => Err(Problem::method_not_allowed([
            "GET", "PUT", "PATCH", "DELETE",
        ])),
        (["subscribers", supi, "swap"], "POST") => subscribers::swap(node, supi, query, body),
        (["subscribers", _, "swap"], _) => Err(Problem::method_not_allowed(["POST"])),
        (["subscribers", id, "export"], "GET") => subscribers::export(node, id),
        (["subscribers", _, "export"], _) => Err(Problem::method_not_allowed(["GET"])),
        (["profiles"], "GET") => Ok(answer(200, &profiles::list(&node.data)?)),
        (["profiles"], _) => Err(Problem::method_not_allowed(["GET"])),
        (["profiles", name], "GET") => {
            let profile = profiles::get(&node.data, name)?;
            Ok(answer(
                200,
                &profile.ok_or_else(|| profiles::not_found(name))?,
            ))
        }
        (["profiles", name], "PUT") => put_profile(node, name, query, body),
        (["profiles", name], "DELETE") => profiles::delete(node, name).map(|()| Answer::empty(204)),
        (["profiles", _], _) => Err(Problem::method_not_allowed(["GET", "PUT", "DELETE"])),
        _ => Err(super::no_such_path()),
    }
}

/// Whether the answer has permanent keys, however the path is spelt.
pub(super) fn is_export(path: &str) -> bool {
    let last = path.trim_end_matches('/').rsplit('/').next();
    last.is_some_and(|last| decode_segment(last) == "export") && !path.starts_with("/profiles")
}

pub fn answer(status: u16, body: &impl Serialize) -> Answer<'static> {
    Answer::json(
        status,
        serde_json::to_string(body).expect("it has only strings as keys"),
    )
}

pub(super) fn read_supi(text: &str) -> Result<String, Problem> {
    identity::supi(text)
        .map_err(|cause| Problem::new(Cause::MandatoryIeIncorrect, format!("the SUPI {cause}")))
}

fn put_profile(node: &'static Node, name: &str, query: &str, body: &[u8]) -> Outcome {
    let apply = Query::parse(query, &["apply"])?.flag("apply")?;
    let is_new = profiles::put(node, name, body)?;
    let rewritten = if apply {
        profiles::reapply(node, name)?
    } else {
        0
    };
    Ok(answer(
        if is_new { 201 } else { 200 },
        &json!({"name": name, "subscribers": rewritten}),
    ))
}
