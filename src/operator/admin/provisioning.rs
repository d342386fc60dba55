//! `/subscribers` and `/profiles`. The handlers block, and `nudra subscriber --data` calls them too.

use serde::Serialize;
use serde_json::json;

use super::query::{self, Query};
use crate::base::contract::Cause;
use crate::base::message::uri::{decode_segment, encode_segment, split_query};
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;
use crate::functions::nudr::model::user_exists;
use crate::operator::provisioning::edit::Rules;
use crate::operator::provisioning::identity;
use crate::operator::provisioning::notes::Notes;
use crate::operator::provisioning::profiles::{self, Chosen};
use crate::operator::provisioning::subscribers::{self, Expect, RANGE_MAX, Range, Request};
use crate::operator::provisioning::summary::{self, PAGE_MAX};

const PAGE_DEFAULT: u64 = 100;

type Outcome = Result<Answer<'static>, Problem>;

pub fn serve(node: &'static Node, method: &str, target: &str, body: &[u8]) -> Outcome {
    let (path, query) = split_query(target);
    let segments: Vec<_> = path
        .trim_end_matches('/')
        .split('/')
        .skip(1)
        .map(decode_segment)
        .collect();
    let segments: Vec<&str> = segments.iter().map(|segment| &**segment).collect();
    match (&segments[..], method) {
        (["subscribers"], "GET") => list(node, query),
        (["subscribers"], "POST") => write(node, Expect::New, None, query, body),
        (["subscribers"], _) => Err(Problem::method_not_allowed(["GET", "POST"])),
        (["subscribers", supi], "GET") => Ok(answer(200, &show(node, &read_supi(supi)?)?)),
        (["subscribers", supi], "PUT") => write(node, Expect::Either, Some(supi), query, body),
        (["subscribers", supi], "PATCH") => write(node, Expect::Existing, Some(supi), query, body),
        (["subscribers", supi], "DELETE") => delete(node, read_supi(supi)?, query),
        (["subscribers", _], _) => Err(Problem::method_not_allowed([
            "GET", "PUT", "PATCH", "DELETE",
        ])),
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

fn show(node: &'static Node, supi: &str) -> Result<summary::Summary, Problem> {
    summary::get(&node.data, node.data.reader().shard_of(supi)?, supi)?
        .ok_or_else(|| subscribers::not_found(supi))
}

fn list(node: &'static Node, query: &str) -> Outcome {
    let query = Query::parse(query, &["prefix", "after", "limit"])?;
    let prefix = match query.get("prefix").unwrap_or_default() {
        digits if digits.starts_with(|c: char| c.is_ascii_digit()) => format!("imsi-{digits}"),
        prefix if prefix.is_empty() || identity::is_supi(prefix) => prefix.to_owned(),
        _ => {
            return Err(query::invalid(
                "prefix",
                "must begin with a digit, imsi-, nai-, gci- or gli-",
            ));
        }
    };
    let after = query.get("after").map(read_supi).transpose()?;
    let limit = query
        .number("limit", 1..=PAGE_MAX as u64)?
        .unwrap_or(PAGE_DEFAULT);
    Ok(answer(
        200,
        &summary::list(&node.data, &prefix, after.as_deref(), limit as usize)?,
    ))
}

fn write(
    node: &'static Node,
    expect: Expect,
    in_path: Option<&str>,
    query: &str,
    body: &[u8],
) -> Outcome {
    let query = Query::parse(query, &["count", "lower-sqn"])?;
    let request = Request::parse(body)?;
    let in_body = request.supi.as_deref();
    let given = in_path
        .or(in_body)
        .ok_or_else(|| Problem::invalid(Cause::MandatoryIeMissing, "/supi", "is missing"))?;
    let supi = read_supi(given)?;
    if in_body
        .map(read_supi)
        .transpose()?
        .is_some_and(|in_body| in_body != supi)
    {
        return Err(Problem::invalid(
            Cause::MandatoryIeIncorrect,
            "/supi",
            "differs from the path's",
        ));
    }
    let count = query.number("count", 1..=RANGE_MAX)?;
    let range = Range::new(supi, count.unwrap_or(1))?;
    let rules = Rules {
        profile: request
            .profile
            .map(|name| Chosen::named(&node.data, &name))
            .transpose()?,
        lower_sqn: query.flag("lower-sqn")?,
    };
    let existed = user_exists(node.data.reader().shard_of(&range.first)?, &range.first)?;
    range.check_read_only(node, &request.read_only, rules.profile.as_deref())?;
    let sqns_kept = range.edit(node, expect, request.edit.clone(), rules)?;
    let mut notes = Notes::default();
    if !existed {
        notes.check_length(given);
    }
    range.review(node, &request.edit, &mut notes)?;
    let mut body = match count {
        Some(_) => extent(&range),
        None => json!(show(node, &range.first)?),
    };
    if sqns_kept > 0 {
        body["sqnsKept"] = sqns_kept.into();
    }
    if let lines @ [_, ..] = &notes.lines()[..] {
        body["notes"] = lines.into();
    }
    Ok(match existed {
        true => answer(200, &body),
        false => answer(201, &body).with_header(
            "location",
            format!("/subscribers/{}", encode_segment(&range.first)),
        ),
    })
}

fn delete(node: &'static Node, supi: String, query: &str) -> Outcome {
    let count = Query::parse(query, &["count"])?.number("count", 1..=RANGE_MAX)?;
    let range = Range::new(supi, count.unwrap_or(1))?;
    range.delete(node)?;
    Ok(count.map_or(Answer::empty(204), |_| answer(200, &extent(&range))))
}

fn extent(range: &Range) -> serde_json::Value {
    json!({"count": range.count, "first": range.first, "last": range.last})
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
