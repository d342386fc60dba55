//! Groups of UEs: 5G VN groups, MBS groups and their identifiers (TS 29.505 §5.2.33, §5.2.34).

use super::collections::{Shape, answer_search};
use crate::base::contract::{Cause, Method, Query};
use crate::base::data::Reader;
use crate::base::json::{Array, Json, Object, quote};
use crate::base::message::{Answer, JSON, Origin, Problem, Validators};
use crate::base::node::{Call, Work, Write};
use crate::functions::nudr::change::{self, Author};
use crate::functions::nudr::draft::{Draft, INTERNAL_GROUP_ID};
use crate::functions::nudr::model::{
    Address, Attribute, Kind, Search, StoredDocument, Term, Variables, supis_of,
};
use crate::functions::nudr::write;

pub fn vn_groups<'s>(
    call: &Call<'_>,
    _: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    answer_search(
        call,
        reader,
        Search::by_query(Kind::VnGroup, &call.query),
        Shape::Map,
    )
}

pub fn mbs_groups<'s>(
    call: &Call<'_>,
    _: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    answer_search(
        call,
        reader,
        Search::by_query(Kind::MbsGroup, &call.query),
        Shape::Map,
    )
}

/// Provisioned group identifiers are kept under their external id, or else their internal one.
pub fn address_of(identifiers: Json<'_>) -> Result<Address<'static>, Problem> {
    let id = identifiers
        .str_at("extGroupId")
        .or_else(|| identifiers.str_at("intGroupId"));
    let id = id.ok_or_else(|| {
        Problem::invalid(
            Cause::MandatoryIeMissing,
            "/extGroupId",
            "or intGroupId must name the group",
        )
    })?;
    Ok(Address::new(Kind::GroupIdentifiers, &[&id]).into_owned())
}

pub fn identifiers<'s>(call: &Call<'_>, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    match call.method {
        Method::Get => Ok(get_identifiers(call, reader)?.into()),
        Method::Put => {
            call.request.media_type(&[JSON])?;
            let text = Draft::check_body(call.node, Kind::GroupIdentifiers, call.body)?;
            write::serve(call, address_of(Json::new(&text))?, reader)
        }
        _ => {
            let group = find(reader, &call.query, Kind::GroupIdentifiers)?;
            write::serve(call, group.ok_or_else(no_such_group)?.address, reader)
        }
    }
}

fn no_such_group() -> Problem {
    Problem::new(Cause::GroupIdentifierNotFound, "there is no such group")
}

pub fn require_group_id(query: &Query) -> Result<(), Problem> {
    if query.get("ext-group-id").is_none() && query.get("int-group-id").is_none() {
        let reason = "or int-group-id must name the group";
        return Err(Problem::invalid(
            Cause::MandatoryQueryParamMissing,
            "query ext-group-id",
            reason,
        ));
    }
    Ok(())
}

fn find<'s>(
    reader: &'s Reader<'_>,
    query: &Query,
    kind: Kind,
) -> Result<Option<StoredDocument<'s>>, Problem> {
    require_group_id(query)?;
    let mut search = Search::of(kind);
    match query.text("ext-group-id") {
        Some(id) if kind == Kind::GroupIdentifiers => {
            search
                .criteria
                .require([Term::new(Attribute::ExternalGroup, &id)]);
        }
        id => search.ids = id.map(|id| vec![id.into()]),
    }
    if let Some(id) = query.text("int-group-id") {
        search
            .criteria
            .require([Term::new(Attribute::InternalGroup, &id)]);
    }
    Ok(search.all(reader)?.into_iter().next())
}

fn get_identifiers(call: &Call<'_>, reader: &Reader<'_>) -> Result<Answer<'static>, Problem> {
    // The operator reads back the whole document unless asking otherwise.
    let asked = call.query.get("ue-id-ind").and_then(Json::as_bool);
    let lists_ues = asked.unwrap_or(call.origin() == Origin::Admin);
    if let Some(StoredDocument { document, .. }) =
        find(reader, &call.query, Kind::GroupIdentifiers)?
    {
        let text = match lists_ues {
            true => document.text.to_string(),
            false => document.json().without("ueIdList"),
        };
        return Ok(Answer::json(200, text).with_validators(document.version));
    }
    for (kind, members) in [
        (Kind::VnGroup, "members"),
        (Kind::MbsGroup, "multicastGroupMemb"),
    ] {
        let Some(StoredDocument { address, document }) = find(reader, &call.query, kind)? else {
            continue;
        };
        let mut identifiers = Object::new();
        identifiers.string("extGroupId", address.id());
        if let Some(id) = document.json().get(INTERNAL_GROUP_ID) {
            identifiers.raw("intGroupId", id.text());
        }
        let ues = ue_ids(
            reader,
            document.json().items_at(members).filter(|_| lists_ues),
        )?;
        if !ues.is_empty() {
            identifiers.raw("ueIdList", &ues.finish());
        }
        let mut answer = Answer::json(200, identifiers.finish());
        // Nothing dates the GPSI index, on which the list of UEs rests.
        answer.validators = (!lists_ues).then_some(Validators::from(document.version));
        return Ok(answer);
    }
    Err(no_such_group())
}

/// Members that no subscriber has are left out, since a UeId must have a SUPI.
fn ue_ids<'a>(
    reader: &Reader<'_>,
    gpsis: impl Iterator<Item = Json<'a>>,
) -> Result<Array, Problem> {
    let mut by_supi = std::collections::BTreeMap::<String, Array>::new();
    for gpsi in gpsis.filter_map(Json::as_str) {
        if let Some(supi) = supis_of(reader, &gpsi)?.into_iter().next() {
            by_supi.entry(supi).or_default().string(&gpsi);
        }
    }
    let ue_id = |(supi, gpsis): (String, Array)| {
        format!(
            r#"{{"supi":{},"gpsiList":{}}}"#,
            quote(&supi),
            gpsis.finish()
        )
    };
    Ok(by_supi.into_iter().map(ue_id).collect())
}

/// The writes that take a deleted subscriber out of the provisioned groups' `ueIdList`.
pub fn removals_of_member(author: &Author, supi: &str) -> Result<Vec<Write>, Problem> {
    const MEMBERS: &str = "ueIdList";
    let reader = author.node.data.reader();
    let quoted = quote(supi);
    let mut writes = Vec::new();
    for group in Search::of(Kind::GroupIdentifiers).all(&reader)? {
        if !group.document.text.contains(&quoted) {
            continue;
        }
        let address = group.address;
        let author = author.clone();
        let quoted = quoted.clone();
        writes.push(Write::new(address.shard(reader.data), move |commit| {
            if let Some(old) = change::current(commit, &address)? {
                let stays = |ue: &Json<'_>| ue.get("supi").is_none_or(|supi| supi.text() != quoted);
                let others: Array = old.json().items_at(MEMBERS).filter(stays).collect();
                let text = match others.is_empty() {
                    true => old.json().without(MEMBERS),
                    false => old.json().with(MEMBERS, &others.finish()),
                };
                change::store(commit, &author, &address, Some(&old), &text, &old.note)?;
            }
            Ok(Answer::empty(204))
        }));
    }
    Ok(writes)
}
