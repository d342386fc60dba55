//! Hands each command to its handler, and answers those about the server itself.

use std::borrow::Cow;
use std::sync::Arc;

use nudra_net::Peer;
use smallvec::SmallVec;
use tokio::sync::Semaphore;

use super::collection::Collection;
use super::cursors::Cursors;
use super::error::{Code, Result};
use super::filter::{Filter, is_true};
use super::wire::{BSON_BYTES_MAX, MESSAGE_BYTES_MAX};
use super::{reads, writes};
use crate::base::data::ShardSet;
use crate::base::json::{Array, Json, Object};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::interfaces::cluster;
use crate::operator::open5gs::{WebUi, extended};

/// How many of the admin listener's handler threads listings and deletions may hold.
const SLOW_JOBS_MAX: usize = 8;
/// Options of any command that change nothing here: each write is durable, and each read current.
const IGNORED: [&str; 14] = [
    "$db",
    "$readPreference",
    "$clusterTime",
    "lsid",
    "writeConcern",
    "readConcern",
    "maxTimeMS",
    "comment",
    "hint",
    "apiVersion",
    "allowDiskUse",
    "noCursorTimeout",
    "bypassDocumentValidation",
    "bypassEmptyTsReplacement",
];

/// What all connections share.
pub struct Server {
    pub node: &'static Node,
    pub cursors: Cursors,
    slow_jobs: Semaphore,
}

pub struct Connection {
    pub server: Arc<Server>,
    pub peer: Peer,
}

impl Server {
    pub fn new(node: &'static Node) -> Self {
        Self {
            node,
            cursors: Cursors::default(),
            slow_jobs: Semaphore::new(SLOW_JOBS_MAX),
        }
    }

    /// Runs a slow job on a thread of its own, and any other at once.
    pub async fn run<T: Send + 'static>(
        &self,
        is_slow: bool,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if !is_slow {
            return job();
        }
        let _permit = self.slow_jobs.acquire().await;
        let outcome = tokio::task::spawn_blocking(job).await;
        outcome.map_err(|_| Problem::panicked())?
    }
}

/// The members of a command, or of one of its statements.
pub struct Arguments<'c>(SmallVec<[(Cow<'c, str>, Json<'c>); 8]>);

impl<'c> Arguments<'c> {
    pub fn of(document: Json<'c>) -> Self {
        Self(document.members().collect())
    }

    /// The first member, which names a command.
    pub fn name(&self) -> &str {
        self.0.first().map_or("", |(name, _)| name)
    }

    /// Refuses any other option, unless it is empty.
    pub fn allow(&self, known: &[&str]) -> Result<()> {
        let unknown = self.0.iter().find(|(name, value)| {
            let is_empty = matches!(value.text(), "{}" | "[]" | "null" | "false");
            !known.contains(&&**name) && !IGNORED.contains(&&**name) && !is_empty
        });
        unknown.map_or(Ok(()), |(name, _)| {
            Err(Code::CommandNotSupported.unsupported(format_args!("the option {name}")))
        })
    }

    pub fn get(&self, name: &str) -> Option<Json<'c>> {
        let found = self.0.iter().find(|(own, _)| own == name);
        found
            .map(|(_, value)| *value)
            .filter(|value| !value.is_null())
    }

    pub fn flag(&self, name: &str) -> bool {
        self.get(name).is_some_and(is_true)
    }

    pub fn count(&self, name: &str) -> Result<Option<u64>> {
        let count = |value| match extended::number(value) {
            Some(count @ 0.0..) => Ok(count as u64),
            _ => {
                Err(Code::BadValue.because(format!("{name} must be a number that is not negative")))
            }
        };
        self.get(name).map(count).transpose()
    }

    pub fn list(&self, name: &str) -> Result<impl Iterator<Item = Json<'c>> + use<'c>> {
        let list = self.get(name).filter(|list| list.is_array());
        let missing = || Code::TypeMismatch.because(format!("{name} must be an array"));
        Ok(list.ok_or_else(missing)?.items())
    }

    fn text(&self, name: &str) -> Cow<'c, str> {
        self.get(name).and_then(Json::as_str).unwrap_or_default()
    }

    /// `database.collection`, where the member `name` has the collection.
    pub fn namespace(&self, name: &str) -> String {
        [self.text("$db"), self.text(name)].join(".")
    }

    /// `db_uri` may name any database, so all but MongoDB's own have the same collections.
    fn has_collections(&self) -> bool {
        !matches!(&*self.text("$db"), "admin" | "config" | "local")
    }

    pub fn collection(&self) -> Result<Collection> {
        let name = self.text(self.name());
        let found = Collection::all().find(|known| known.name() == name);
        found.filter(|_| self.has_collections()).ok_or_else(|| {
            let namespace = self.namespace(self.name());
            Code::InvalidNamespace.unsupported(format_args!("the collection {namespace}"))
        })
    }
}

pub async fn execute(connection: &Connection, command: &str) -> String {
    match dispatch(connection, &Arguments::of(Json::new(command))).await {
        Ok(mut reply) => {
            reply.raw("ok", r#"{"$numberDouble":"1.0"}"#);
            reply.finish()
        }
        Err(error) => error.reply(),
    }
}

async fn dispatch(connection: &Connection, command: &Arguments<'_>) -> Result<Object> {
    let name = command.name();
    let node = connection.server.node;
    let is_read = matches!(name, "find" | "getMore" | "count" | "aggregate");
    let is_write = matches!(name, "insert" | "update" | "delete" | "findAndModify");
    if node.data.store.is_clustered() && (is_write || is_read && !cluster::may_read_locally(node)) {
        cluster::catch_up(node, ShardSet::ALL).await?;
    }
    match name {
        "find" => reads::find(connection, command).await,
        "getMore" => reads::get_more(&connection.server, command).await,
        "killCursors" => reads::kill_cursors(&connection.server, command),
        "count" => reads::count(&connection.server, command).await,
        "aggregate" => reads::aggregate(&connection.server, command).await,
        "insert" => writes::insert(connection, command).await,
        "update" => writes::update(connection, command).await,
        "delete" => writes::delete(connection, command).await,
        "findAndModify" => writes::find_and_modify(connection, command).await,
        "hello" => Ok(hello("isWritablePrimary")),
        "isMaster" | "ismaster" => Ok(hello("ismaster")),
        "ping" | "endSessions" => Ok(Object::new()),
        "buildInfo" | "buildinfo" => Ok(build_info()),
        "listCollections" => list_collections(command),
        "listIndexes" => list_indexes(command),
        "createIndexes" => create_indexes(command),
        "saslStart" | "authenticate" => Err(Code::CommandNotFound.because(format!(
            "{name} is not supported: take the user and the password out of the URI; nudra admits \
             by --mongo-allow and --mongo-client-ca"
        ))),
        _ => Err(Code::CommandNotFound.unsupported(format_args!("the command '{name}'"))),
    }
}

/// A standalone server of wire version 9, which each of Open5GS's drivers knows. It offers neither
/// sessions nor streamed heartbeats, so no driver uses them.
fn hello(is_primary: &str) -> Object {
    let mut reply = Object::new();
    reply.raw(is_primary, "true");
    reply.raw("maxBsonObjectSize", &BSON_BYTES_MAX.to_string());
    reply.raw("maxMessageSizeBytes", &MESSAGE_BYTES_MAX.to_string());
    reply.raw("maxWriteBatchSize", &writes::STATEMENTS_MAX.to_string());
    reply.raw("minWireVersion", "0").raw("maxWireVersion", "9");
    reply
}

/// The release of MongoDB that has that wire version.
fn build_info() -> Object {
    let mut reply = Object::new();
    reply.string("version", "4.4.0");
    reply.raw("versionArray", "[4,4,0,0]");
    reply.string("nudra", env!("CARGO_PKG_VERSION"));
    reply
}

fn list_collections(command: &Arguments<'_>) -> Result<Object> {
    let filter = Filter::parse(command.get("filter"))?;
    let described = Collection::all().map(|collection| {
        let name = collection.name();
        format!(
            r#"{{"name":"{name}","type":"collection","options":{{}},"info":{{"readOnly":false}}}}"#
        )
    });
    let listed =
        described.filter(|text| command.has_collections() && filter.matches(Json::new(text)));
    let namespace = format!("{}.$cmd.listCollections", command.text("$db"));
    Ok(reads::whole(
        &namespace,
        &listed.collect::<Array>().finish(),
    ))
}

/// They always hold, whether or not a client creates them.
fn indexes(collection: Collection) -> impl Iterator<Item = Json<'static>> {
    let own = match collection {
        Collection::Subscribers => {
            Some(r#"{"v":2,"key":{"imsi":1},"name":"imsi_1","unique":true}"#)
        }
        Collection::WebUi(WebUi::Accounts) => {
            Some(r#"{"v":2,"key":{"username":1},"name":"username_1","unique":true}"#)
        }
        Collection::WebUi(WebUi::Sessions) => {
            Some(r#"{"v":2,"key":{"expires":1},"name":"expires_1","expireAfterSeconds":0}"#)
        }
        Collection::WebUi(WebUi::Profiles) => None,
    };
    let all = std::iter::once(r#"{"v":2,"key":{"_id":1},"name":"_id_"}"#).chain(own);
    all.map(Json::new)
}

fn list_indexes(command: &Arguments<'_>) -> Result<Object> {
    let indexes: Array = indexes(command.collection()?).collect();
    Ok(reads::whole(
        &command.namespace("listIndexes"),
        &indexes.finish(),
    ))
}

fn create_indexes(command: &Arguments<'_>) -> Result<Object> {
    let collection = command.collection()?;
    for wanted in command.list("indexes")? {
        let wanted = Arguments::of(wanted);
        wanted.allow(&[
            "key",
            "name",
            "v",
            "background",
            "unique",
            "expireAfterSeconds",
        ])?;
        let key = wanted.get("key").unwrap_or(Json::NULL);
        let is_it = |index: Json<'_>| {
            let members =
                |key: Json<'_>| Vec::from_iter(key.members().map(|(name, _)| name.to_string()));
            let lifetime = |seconds: Option<Json<'_>>| seconds.map(extended::number);
            index.get("key").map(members) == Some(members(key))
                && (index.is_true("unique") || !wanted.flag("unique"))
                && lifetime(index.get("expireAfterSeconds"))
                    == lifetime(wanted.get("expireAfterSeconds"))
        };
        if !indexes(collection).any(is_it) {
            let what = format!("this index on {} of {}", key.text(), collection.name());
            return Err(Code::CannotCreateIndex.unsupported(what));
        }
    }
    let count = indexes(collection).count().to_string();
    let mut reply = Object::new();
    reply.raw("numIndexesBefore", &count);
    reply.raw("numIndexesAfter", &count);
    Ok(reply)
}
