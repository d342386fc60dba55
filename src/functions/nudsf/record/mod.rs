//! Records and their meta (TS 29.598 §6.1.3.3, §6.1.3.4). A record's meta and blocks share its
//! version, and so its ETag.

mod block;
mod body;
mod patch;

use std::borrow::Cow;

pub use block::{delete_block, get_block, get_blocks, put_block};
pub use body::{Block, Record, stored_meta};
pub use patch::{patch, patch_meta};

use super::document::{self, seconds_after, time};
use super::layout::{Address, Entry, Kind};
use super::multipart::mixed_type;
use super::request::{Request, Served};
use super::write::{Decision, call_back, extended};
use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Timestamp};
use crate::base::json::{Json, quote};
use crate::base::message::{Answer, JSON, Problem};
use crate::base::node::Node;

const KIND: Kind = Kind::Record;

fn represent<'a>(status: u16, body: impl Into<Cow<'a, [u8]>>) -> Answer<'a> {
    let body = body.into();
    Answer::bytes(status, mixed_type(&body), body)
}

/// Answers a GET of a part of a record; a 412 tells the record's meta (§6.1.6.4.2).
fn answer_read<'s>(request: &Request<'_, '_, 's>, entry: &Entry, answer: Answer<'s>) -> Served<'s> {
    Ok(match request.conditional(answer, entry.version) {
        Ok(answer) => answer,
        Err(problem) => {
            extended(problem, [("meta", entry.document(KIND)?)]).with_validators(entry.version)
        }
    }
    .into())
}

/// The 412 of the meta resource, which has the members of the meta as its own.
fn meta_refusal(problem: Problem, entry: &Entry) -> Result<Answer<'static>, Problem> {
    let meta = entry.document(KIND)?;
    let members = ["tags", "ttl", "callbackReference", "schemaId"];
    let members = members
        .into_iter()
        .filter_map(|name| Some((name, meta.get(name)?)));
    Ok(extended(problem, members).with_validators(entry.version))
}

pub fn get<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let entry = request.stored(KIND)?;
    answer_read(request, &entry, represent(200, entry.body.clone()))
}

pub fn get_meta<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let entry = request.stored(KIND)?;
    let answer = Answer::json(200, entry.document(KIND)?.text().to_owned());
    let answer = request.conditional(answer, entry.version);
    Ok(answer
        .or_else(|problem| meta_refusal(problem, &entry))?
        .into())
}

fn read_request<'c>(
    request: &Request<'c, '_, '_>,
    first_part: (&str, &[&str]),
) -> Result<(Cow<'c, [u8]>, Vec<Block<'c>>), Problem> {
    let call = request.call;
    let settings = &request.node.settings.udsf;
    call.request.media_type(&["multipart/mixed"])?;
    let content_type = call.request.headers.get("content-type").unwrap_or_default();
    body::read_request(content_type, call.body, first_part, settings)
}

pub fn put<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let (meta, blocks) = read_request(request, ("meta", &[JSON]))?;
    // The OpenAPI file lets the meta part be empty.
    let meta = if meta.trim_ascii().is_empty() {
        b"{}"
    } else {
        &*meta
    };
    let mut meta = document::read(request.node, KIND, meta)?;
    let shortened = exceeded_ttl(request.node, Json::new(&meta), Timestamp::now());
    if let Some(latest) = shortened {
        meta = Json::new(&meta).with("ttl", &quote(&latest.to_rfc3339()));
    }
    let record = Record {
        meta: meta.into(),
        blocks,
    };
    let new = entry_of(request.node, &record, || request.call.request.api_root())?;
    request.write(KIND, move |edit, terms| {
        let current = edit.old.map(|old| represent(200, &*old.body));
        if let Some(refusal) = terms.refusal(edit, current.as_ref()) {
            return Ok(refusal);
        }
        let answer = match (current, shortened) {
            (None, _) => represent(201, new.body.clone())
                .with_header("location", edit.address.uri(&terms.api_root)),
            // One body cannot show both the previous record and the ttl that was applied.
            (Some(_), Some(_)) if terms.get_previous => return Err(ttl_not_allowed(edit.node)),
            (Some(_), Some(_)) => represent(200, new.body.clone()),
            (Some(current), None) => terms.replaced(current),
        };
        Ok(Decision::Put(new.clone(), answer))
    })
}

pub fn delete<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    request.write(KIND, |edit, terms| {
        let current = represent(200, &*edit.existing()?.body);
        let refusal = terms.refusal(edit, Some(&current));
        Ok(refusal.unwrap_or_else(|| Decision::Delete(terms.replaced(current))))
    })
}

/// The record as it is stored. Only an expiry notification needs the API root later.
pub fn entry_of(
    node: &Node,
    record: &Record,
    api_root: impl FnOnce() -> String,
) -> Result<Entry<'static>, Problem> {
    let mut entry = Entry::new(record.checked_body(&node.settings.udsf)?);
    if Json::new(&record.meta).get("callbackReference").is_some() {
        entry.api_root = api_root().into();
    }
    Ok(entry)
}

/// The latest ttl that is allowed, if that of `meta` is later.
fn exceeded_ttl(node: &Node, meta: Json, now: Timestamp) -> Option<Timestamp> {
    let latest = seconds_after(now, node.settings.udsf.udsf_max_ttl? as u64);
    (time(meta, "ttl")? > latest).then_some(latest)
}

fn ttl_not_allowed(node: &Node) -> Problem {
    let seconds = node.settings.udsf.udsf_max_ttl.unwrap_or_default();
    let detail = format!("the ttl lies more than {seconds} seconds ahead (--udsf-max-ttl)");
    Problem::new(Cause::TtlValueNotAllowed, detail)
}

/// Notifies of a record whose ttl has come (§6.1.5.2). Nothing remains of it.
pub fn expire(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    address: &Address,
    entry: &Entry,
) -> Result<Option<Entry<'static>>, DataError> {
    if let Some(uri) = entry.document(KIND)?.str_at("callbackReference") {
        let content_type = mixed_type(&entry.body);
        let location = address.notified_uri(node, &entry.api_root);
        let headers = [
            ("content-type", &*content_type),
            ("content-location", &location),
        ];
        call_back(commit, address, false, &uri, &headers, &entry.body);
    }
    Ok(None)
}
