//! The commands that change documents. Each document changes in one commit, and has an audit line.
//!
//! A command is read whole before its first write, so one that is refused changes nothing.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::Value;

use super::collection::{Collection, Selection};
use super::commands::{Arguments, Connection};
use super::error::{Code, Error, Result};
use super::fields::Fields;
use super::filter::Filter;
use super::subscribers::{self, SQN_PATH};
use super::update::{self, Update, tree};
use crate::base::contract::Cause;
use crate::base::data::Commit;
use crate::base::json::{Array, Json, Object};
use crate::base::message::hide_secrets;
use crate::base::node::Node;
use crate::functions::nudr::provision;
use crate::operator::open5gs::{DOCUMENT_BYTES_MAX, WebUiEntry, extended};
use crate::operator::provisioning::notes::Notes;

/// In one command.
pub const STATEMENTS_MAX: usize = 1000;
/// Commits that one command has in flight, and that share syncs.
const COMMITS_MAX: usize = 128;
/// A longer list of changed members is cut short in the audit line.
const MEMBERS_BYTES_MAX: usize = 1024;

/// One update or deletion.
struct Statement {
    collection: Collection,
    filter: Filter,
    /// `None` deletes.
    update: Option<Update>,
    is_multi: bool,
    is_upsert: bool,
    returns_document: bool,
}

/// What a write did to one document.
#[derive(Default)]
struct Written {
    /// `old` and `new` may be left out, unless the statement returns its document.
    old: Option<String>,
    new: Option<String>,
    is_modified: bool,
    members: String,
    notes: Notes,
}

/// What a command did, or one of its statements.
#[derive(Default)]
struct Tally {
    matched: u64,
    modified: u64,
    /// The `_id` of the document that the last statement inserted.
    upserted: Option<String>,
    last: Written,
}

fn statements<'c>(command: &Arguments<'c>, name: &str) -> Result<Vec<Json<'c>>> {
    command.allow(&[command.name(), name, "ordered"])?;
    let statements: Vec<_> = command.list(name)?.take(STATEMENTS_MAX + 1).collect();
    if statements.len() > STATEMENTS_MAX {
        let cause = format!("{name} may have at most {STATEMENTS_MAX} items");
        return Err(Code::BadValue.because(cause));
    } else if !statements.iter().copied().all(extended::is_document) {
        return Err(Code::TypeMismatch.because(format!("{name} must hold documents")));
    }
    Ok(statements)
}

fn is_ordered(command: &Arguments<'_>) -> bool {
    command.get("ordered").is_none() || command.flag("ordered")
}

fn add_error(errors: &mut Array, index: usize, error: &Error) {
    let mut described = Object::new();
    described.raw("index", &index.to_string());
    error.describe(&mut described);
    errors.raw(&described.finish());
}

fn reply(count: u64, errors: Array) -> Object {
    let mut reply = Object::new();
    reply.raw("n", itoa::Buffer::new().format(count));
    if !errors.is_empty() {
        reply.raw("writeErrors", &errors.finish());
    }
    reply
}

pub async fn insert(connection: &Connection, command: &Arguments<'_>) -> Result<Object> {
    let collection = command.collection()?;
    let documents: Vec<_> = statements(command, "documents")?
        .into_iter()
        .enumerate()
        .collect();
    let is_ordered = is_ordered(command);
    let mut count = 0;
    let mut errors = Array::new();
    for together in documents.chunks(if is_ordered { 1 } else { COMMITS_MAX }) {
        let inserts = together.iter().map(|&(index, document)| async move {
            let inserted = match document.text().len() {
                ..=DOCUMENT_BYTES_MAX => tree(document),
                _ => Err(Error::too_large()),
            };
            (
                index,
                insert_one(connection, collection, "insert", inserted).await,
            )
        });
        for (index, outcome) in join_all(inserts).await {
            match outcome {
                Ok(_) => count += 1,
                Err(error) => add_error(&mut errors, index, &error),
            }
        }
        if is_ordered && !errors.is_empty() {
            break;
        }
    }
    Ok(reply(count, errors))
}

pub async fn update(connection: &Connection, command: &Arguments<'_>) -> Result<Object> {
    let collection = command.collection()?;
    let parse = |statement| {
        let statement = Arguments::of(statement);
        statement.allow(&["q", "u", "multi", "upsert"])?;
        Ok(Statement {
            update: Some(Update::parse(statement.get("u"))?),
            is_multi: statement.flag("multi"),
            is_upsert: statement.flag("upsert"),
            ..Statement::new(collection, Some(required_filter(&statement)?))?
        })
    };
    let statements = statements(command, "updates")?.into_iter().map(parse);
    run_all(connection, command, statements.collect::<Result<_>>()?).await
}

pub async fn delete(connection: &Connection, command: &Arguments<'_>) -> Result<Object> {
    let collection = command.collection()?;
    let parse = |statement| {
        let statement = Arguments::of(statement);
        statement.allow(&["q", "limit"])?;
        Ok(Statement {
            is_multi: statement.count("limit")? == Some(0),
            ..Statement::new(collection, Some(required_filter(&statement)?))?
        })
    };
    let statements = statements(command, "deletes")?.into_iter().map(parse);
    run_all(connection, command, statements.collect::<Result<_>>()?).await
}

fn required_filter<'c>(statement: &Arguments<'c>) -> Result<Json<'c>> {
    (statement.get("q")).ok_or_else(|| Code::FailedToParse.because("the filter q is missing"))
}

pub async fn find_and_modify(connection: &Connection, command: &Arguments<'_>) -> Result<Object> {
    command.allow(&[
        "findAndModify",
        "query",
        "update",
        "remove",
        "new",
        "upsert",
        "fields",
    ])?;
    let fields = Fields::parse(command.get("fields"))?;
    let update = match (command.get("update"), command.flag("remove")) {
        (None, true) => None,
        (update @ Some(_), false) => Some(Update::parse(update)?),
        _ => return Err(Code::FailedToParse.because("give either update or remove")),
    };
    let is_update = update.is_some();
    let statement = Statement {
        update,
        is_upsert: command.flag("upsert"),
        returns_document: true,
        ..Statement::new(command.collection()?, command.get("query"))?
    };
    let mut tally = Tally::default();
    run(connection, Arc::new(statement), &mut tally).await?;

    let mut outcome = reply(tally.matched, Array::new());
    if is_update {
        outcome.raw("updatedExisting", &tally.last.old.is_some().to_string());
    }
    if let Some(id) = &tally.upserted {
        outcome.raw("upserted", id);
    }
    let document = match is_update && command.flag("new") {
        true => tally.last.new,
        false => tally.last.old,
    };
    let mut reply = Object::new();
    reply.raw("lastErrorObject", &outcome.finish());
    reply.raw(
        "value",
        &document
            .as_deref()
            .map_or("null".into(), |document| fields.select(document)),
    );
    Ok(reply)
}

async fn run_all(
    connection: &Connection,
    command: &Arguments<'_>,
    statements: Vec<Statement>,
) -> Result<Object> {
    let mut tally = Tally::default();
    let mut errors = Array::new();
    let mut upserts = Array::new();
    for (index, statement) in statements.into_iter().enumerate() {
        if let Err(error) = run(connection, Arc::new(statement), &mut tally).await {
            add_error(&mut errors, index, &error);
            if is_ordered(command) {
                break;
            }
        }
        if let Some(id) = tally.upserted.take() {
            upserts.raw(&format!(r#"{{"index":{index},"_id":{id}}}"#));
        }
    }
    let mut reply = reply(tally.matched, errors);
    if !upserts.is_empty() {
        reply.raw("upserted", &upserts.finish());
    }
    if command.name() == "update" {
        reply.raw("nModified", itoa::Buffer::new().format(tally.modified));
    }
    Ok(reply)
}

async fn run(connection: &Connection, statement: Arc<Statement>, tally: &mut Tally) -> Result<()> {
    let has_matched = run_on_matches(connection, &statement, tally).await?;
    let Some(update) = (statement.update.as_ref()).filter(|_| statement.is_upsert && !has_matched)
    else {
        return Ok(());
    };
    let document = update.insertion(&statement.filter);
    match insert_one(connection, statement.collection, "upsert", document).await {
        Ok(written) => {
            let new = Json::new(written.new.as_deref().unwrap_or_default());
            tally.upserted = new.get("_id").map(|id| id.text().into());
            tally.matched += 1;
            tally.last = written;
            Ok(())
        }
        // Another connection may have inserted it meanwhile.
        Err(error) if error.code == Code::DuplicateKey => {
            let has_matched = run_on_matches(connection, &statement, tally).await?;
            has_matched.then_some(()).ok_or(error)
        }
        Err(error) => Err(error),
    }
}

/// Returns whether any document matched.
async fn run_on_matches(
    connection: &Connection,
    statement: &Arc<Statement>,
    tally: &mut Tally,
) -> Result<bool> {
    let data = &connection.server.node.data;
    let mut selection = Selection::new(data, statement.collection, statement.filter.clone())?;
    let mut has_matched = false;
    while selection.may_have_more() && (statement.is_multi || !has_matched) {
        let count = if statement.is_multi { COMMITS_MAX } else { 1 };
        let is_slow = selection.is_slow();
        let job = move || Ok((selection.next_keys(data, count)?, selection));
        let (keys, rest) = connection.server.run(is_slow, job).await?;
        selection = rest;
        let writes = keys.iter().map(|key| write_one(connection, statement, key));
        let mut failure = None;
        for outcome in join_all(writes).await {
            match outcome {
                Ok(Some(written)) => {
                    has_matched = true;
                    tally.matched += 1;
                    tally.modified += u64::from(written.is_modified);
                    tally.last = written;
                }
                Ok(None) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(()), Err)?;
    }
    Ok(has_matched)
}

async fn insert_one(
    connection: &Connection,
    collection: Collection,
    action: &str,
    document: Result<Value>,
) -> Result<Written> {
    let node = connection.server.node;
    let mut document = document?;
    update::identify(&mut document);
    let key = collection.key_of(&document)?;
    let own = key.clone();
    let job = move |commit: &mut Commit<'_, '_>| {
        if collection.get(commit.data, commit.read(), &own)?.is_some() {
            let member = collection.key_member();
            let value = document[member].to_string();
            return Err(Error::duplicate(collection.name(), member, &value));
        }
        Ok(Written {
            notes: collection.put(node, commit, &Value::Null, document.clone(), None)?,
            new: collection.get(commit.data, commit.read(), &own)?,
            is_modified: true,
            ..Written::default()
        })
    };
    let shard = collection.shard(&node.data, &key);
    let outcome = node.data.write_async(shard, job).await;
    audit(connection, action, collection, &key, outcome.as_ref());
    outcome
}

/// `None` if the document is gone, or does not match.
async fn write_one(
    connection: &Connection,
    statement: &Arc<Statement>,
    key: &str,
) -> Result<Option<Written>> {
    let node = connection.server.node;
    let collection = statement.collection;
    let shared = statement.clone();
    let own = key.to_owned();
    let outcome = match (collection, &statement.update) {
        (Collection::Subscribers, None) => {
            let job = move || shared.delete_subscriber(node, &own);
            connection.server.run(true, job).await
        }
        _ => {
            let job = move |commit: &mut Commit<'_, '_>| shared.apply(node, commit, &own);
            node.data
                .write_async(collection.shard(&node.data, key), job)
                .await
        }
    };
    if let Some(outcome) = outcome.as_ref().map(Option::as_ref).transpose() {
        let action = statement.update.as_ref().map_or("delete", |_| "update");
        audit(connection, action, collection, key, outcome);
    }
    outcome
}

impl Statement {
    /// One that deletes the first match.
    fn new(collection: Collection, filter: Option<Json<'_>>) -> Result<Self> {
        Ok(Self {
            collection,
            filter: Filter::parse(filter)?,
            update: None,
            is_multi: false,
            is_upsert: false,
            returns_document: false,
        })
    }

    fn matching(&self, document: Option<String>) -> Option<String> {
        document.filter(|document| self.filter.matches(Json::new(document)))
    }

    /// It blocks, since subscriptions and groups on other shards go with the subscriber.
    fn delete_subscriber(&self, node: &'static Node, imsi: &str) -> Result<Option<Written>> {
        let supi = subscribers::supi(imsi);
        let old = (self.collection).get(&node.data, node.data.reader().shard_of(&supi)?, imsi)?;
        let Some(old) = self.matching(old) else {
            return Ok(None);
        };
        match provision::delete_subscriber(node, &supi) {
            Err(problem) if problem.cause() == Cause::UserNotFound => Ok(None),
            Err(problem) => Err(problem.into()),
            Ok(()) => Ok(Some(Written::deleted(old))),
        }
    }

    fn apply(
        &self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
        key: &str,
    ) -> Result<Option<Written>> {
        let collection = self.collection;
        let sqn_step = (self.update.as_ref())
            .and_then(|update| update.lone_step_at(SQN_PATH))
            .filter(|_| collection == Collection::Subscribers);
        let step_sqn = |commit: &mut Commit<'_, '_>| {
            sqn_step.map_or(Ok(None), |step| {
                subscribers::step_sqn(node, commit, key, step)
            })
        };
        // Each authentication over 4G comes this way, which needs only the authentication subscription.
        if matches!(&self.filter, Filter::Equals(path, _) if path == "imsi")
            && !self.returns_document
            && let Some(is_modified) = step_sqn(commit)?
        {
            return Ok(Some(Written {
                is_modified,
                members: SQN_PATH.into(),
                ..Written::default()
            }));
        }

        let Some(old) = self.matching(collection.get(commit.data, commit.read(), key)?) else {
            return Ok(None);
        };
        let Some(update) = &self.update else {
            if let Collection::WebUi(collection) = collection {
                commit.delete(&WebUiEntry::new(collection, key).key());
            }
            return Ok(Some(Written::deleted(old)));
        };
        let before = tree(Json::new(&old))?;
        let mut notes = Notes::default();
        if step_sqn(commit)?.is_none() {
            let mut after = update.apply(before.clone())?;
            update::identify(&mut after);
            notes = collection.put(node, commit, &before, after, Some(update))?;
        }
        let new = collection.get(commit.data, commit.read(), key)?;
        let after = tree(Json::new(new.as_deref().unwrap_or("null")))?;
        Ok(Some(Written {
            is_modified: new.as_ref() != Some(&old),
            old: Some(old),
            new,
            members: changed_members("", &before, &after).join(","),
            notes,
        }))
    }
}

impl Written {
    fn deleted(old: String) -> Self {
        Self {
            old: Some(old),
            is_modified: true,
            ..Self::default()
        }
    }
}

/// Those of the document, and those of its `security`.
fn changed_members(prefix: &str, old: &Value, new: &Value) -> Vec<String> {
    let [old_names, new_names] = [old, new].map(|value| value.as_object().into_iter().flatten());
    let removed = old_names.filter(|(name, _)| new.get(name).is_none());
    let changed = new_names
        .chain(removed)
        .filter(|(name, _)| old.get(name) != new.get(name));
    let named = changed.flat_map(|(name, _)| match &**name {
        "security" if prefix.is_empty() => changed_members("security.", &old[name], &new[name]),
        _ => vec![hide_secrets(&format!("{prefix}{name}"))],
    });
    named.collect()
}

/// It names members, and shows no value but an IMSI: a session's id is a credential.
fn audit(
    connection: &Connection,
    action: &str,
    collection: Collection,
    key: &str,
    outcome: Result<&Written, &Error>,
) {
    let peer = &connection.peer;
    let written = outcome.ok();
    let members = written.map_or("", |written| &written.members);
    let members = &members[..members.floor_char_boundary(MEMBERS_BYTES_MAX)];
    tracing::info!(
        target: "audit",
        %peer,
        who = peer.name().unwrap_or("anonymous"),
        action,
        collection = collection.name(),
        imsi = (collection == Collection::Subscribers).then_some(key),
        fields = (!members.is_empty()).then_some(members),
        error = outcome.err().map(|error| error.code as i32),
        "MongoDB write"
    );
    for note in written.iter().flat_map(|written| written.notes.lines()) {
        tracing::warn!("in Nudr's view of a MongoDB write, {note}");
    }
}
