//! The commands that read documents.

use super::collection::{Collection, Selection};
use super::commands::{Arguments, Connection, Server};
use super::cursors::Cursor;
use super::error::{Code, Result};
use super::fields::Fields;
use super::filter::Filter;
use crate::base::json::{Array, Json, Object};
use crate::operator::open5gs::extended;

/// As in MongoDB, unless the client asks for another size.
const FIRST_BATCH_DOCUMENTS: u64 = 101;

fn reply(namespace: &str, batch_name: &str, batch: &str, id: i64) -> Object {
    let mut cursor = Object::with_capacity(batch.len() + 128);
    cursor.raw(batch_name, batch);
    cursor.raw("id", &format!(r#"{{"$numberLong":"{id}"}}"#));
    cursor.string("ns", namespace);
    let mut reply = Object::with_capacity(batch.len() + 192);
    reply.raw("cursor", &cursor.finish());
    reply
}

/// A cursor whose first batch is all.
pub fn whole(namespace: &str, documents: &str) -> Object {
    reply(namespace, "firstBatch", documents, 0)
}

pub async fn find(connection: &Connection, command: &Arguments<'_>) -> Result<Object> {
    let Connection { server, peer } = connection;
    let collection = command.collection()?;
    command.allow(&[
        "find",
        "filter",
        "projection",
        "skip",
        "limit",
        "batchSize",
        "singleBatch",
    ])?;
    let filter = Filter::parse(command.get("filter"))?;
    let mut cursor = Cursor {
        selection: Selection::new(&server.node.data, collection, filter)?,
        fields: Fields::parse(command.get("projection"))?,
        skip: command.count("skip")?.unwrap_or(0),
        limit: (command.count("limit")?.filter(|limit| *limit > 0)).unwrap_or(u64::MAX),
    };
    cursor.selection.withhold_keys_from_nfs();
    if collection == Collection::Subscribers && cursor.selection.is_listing() {
        let who = peer.name().unwrap_or("anonymous");
        tracing::info!(target: "audit", %peer, who, "MongoDB listing of subscribers");
    }
    let size = command.count("batchSize")?.unwrap_or(FIRST_BATCH_DOCUMENTS);
    let id = match command.flag("singleBatch") {
        true => 0,
        false => fastrand::i64(1..),
    };
    let (batch, id) = advance(server, cursor, id, size).await?;
    Ok(reply(&command.namespace("find"), "firstBatch", &batch, id))
}

pub async fn get_more(server: &Server, command: &Arguments<'_>) -> Result<Object> {
    let id = command
        .get("getMore")
        .and_then(extended::integer)
        .unwrap_or(0);
    let size = command.count("batchSize")?.filter(|size| *size > 0);
    let missing = || Code::CursorNotFound.because("the cursor is not open");
    let cursor = server.cursors.take(id).ok_or_else(missing)?;
    let (batch, id) = advance(server, cursor, id, size.unwrap_or(u64::MAX)).await?;
    Ok(reply(
        &command.namespace("collection"),
        "nextBatch",
        &batch,
        id,
    ))
}

/// Gives the next batch, and `id` if the cursor stays open under it, or else 0.
async fn advance(server: &Server, mut cursor: Cursor, id: i64, size: u64) -> Result<(String, i64)> {
    let data = &server.node.data;
    let is_slow = cursor.selection.is_slow();
    let job = move || Ok((cursor.batch(data, size)?, cursor));
    let (batch, cursor) = server.run(is_slow, job).await?;
    if id == 0 || !cursor.may_have_more() {
        return Ok((batch, 0));
    }
    server.cursors.keep(id, cursor);
    Ok((batch, id))
}

pub fn kill_cursors(server: &Server, command: &Arguments<'_>) -> Result<Object> {
    let mut killed = Array::new();
    let mut missing = Array::new();
    for id in command.list("cursors")? {
        match extended::integer(id).and_then(|id| server.cursors.take(id)) {
            Some(_) => killed.raw(id.text()),
            None => missing.raw(id.text()),
        };
    }
    let mut reply = Object::new();
    reply.raw("cursorsKilled", &killed.finish());
    reply.raw("cursorsNotFound", &missing.finish());
    reply.raw("cursorsAlive", "[]").raw("cursorsUnknown", "[]");
    Ok(reply)
}

async fn matches(server: &Server, collection: Collection, filter: Option<Json<'_>>) -> Result<u64> {
    let data = &server.node.data;
    let selection = Selection::new(data, collection, Filter::parse(filter)?)?;
    server
        .run(selection.is_slow(), || selection.count(data))
        .await
}

pub async fn count(server: &Server, command: &Arguments<'_>) -> Result<Object> {
    command.allow(&["count", "query"])?;
    let count = matches(server, command.collection()?, command.get("query")).await?;
    let mut reply = Object::new();
    reply.raw("n", &count.to_string());
    Ok(reply)
}

/// Only the pipeline by which drivers count: `$match`, then `$group` with `$sum: 1`.
pub async fn aggregate(server: &Server, command: &Arguments<'_>) -> Result<Object> {
    let namespace = command.namespace("aggregate");
    // By this, mongosh asks whether the server is a local Atlas.
    if namespace == "admin.atlascli" {
        return Ok(whole(&namespace, "[]"));
    }
    let stages = command.list("pipeline")?;
    let stages: Vec<_> = stages.flat_map(Json::members).collect();
    if stages.iter().any(|(name, _)| name == "$changeStream") {
        let cause = "the $changeStream stage is supported only on replica sets";
        return Err(Code::Location40573.because(cause));
    }
    let collection = command.collection()?;
    command.allow(&["aggregate", "pipeline", "cursor"])?;
    let (filter, rest) = match &stages[..] {
        [(name, filter), rest @ ..] if name == "$match" => (Some(*filter), rest),
        rest => (None, rest),
    };
    let Some((id, total)) = counting(rest) else {
        let names: Vec<_> = stages.iter().map(|(name, _)| &**name).collect();
        let what = format!("the pipeline [{}], other than to count,", names.join(", "));
        return Err(Code::CommandNotSupported.unsupported(what));
    };
    let mut groups = Array::new();
    if let count @ 1.. = matches(server, collection, filter).await? {
        let mut group = Object::new();
        group.raw("_id", id.text()).raw(&total, &count.to_string());
        groups.raw(&group.finish());
    }
    Ok(whole(&namespace, &groups.finish()))
}

/// The constant `_id` of a `$group` that counts all documents, and the name of its total.
fn counting<'c>(stages: &[(impl AsRef<str>, Json<'c>)]) -> Option<(Json<'c>, String)> {
    let [(name, group)] = stages else {
        return None;
    };
    let id = group.get("_id")?;
    let (total, sum) = group.members().find(|(name, _)| name != "_id")?;
    let is_count = name.as_ref() == "$group"
        && group.members().count() == 2
        && (id.is_null() || extended::number(id).is_some())
        && extended::number(sum.get("$sum")?) == Some(1.0);
    is_count.then(|| (id, total.into_owned()))
}
