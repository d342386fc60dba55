//! Export and import of the UDSF's data as pairs of a path and a JSON body.
//!
//! A record is `{"meta": …, "blocks": [{"Content-Id", "Content-Type", "content"}]}` with base64
//! content, as in the examples of the OpenAPI file. The other kinds are their own JSON.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::layout::{Address, Entry, Kind, Storage};
use super::multipart::decode_base64;
use super::record::{self, Block, Record};
use super::request::Terms;
use super::write::{self, Decision};
use super::{document, schema, subscription, timer};
use crate::base::contract::Cause;
use crate::base::data::{Data, DataError, Space};
use crate::base::json::{self, Array, Json, Object};
use crate::base::message::uri::decode_segment;
use crate::base::message::{Answer, Problem};
use crate::base::node::{Caller, Node};
use crate::base::settings::StorageName;

/// Marks a timer or subscription whose expiry has been notified, so that it is not again.
const NOTIFIED: &str = "nudraNotified";
/// Enough to share syncs, and far below what a shard's queue holds.
const WRITES_IN_FLIGHT_MAX: usize = 256;

/// The spaces of everything that is exported, in the order that [`import`] needs.
pub fn exported_spaces() -> impl Iterator<Item = Space> {
    Kind::ALL.into_iter().map(Kind::space)
}

/// The path and the body of one stored entry.
pub fn export(data: &Data, key: &[u8], stored: &[u8]) -> Result<(String, String), DataError> {
    let (address, entry) = Entry::decode_addressed(data, key, stored)?;
    Ok((address.uri(""), exported(address.kind, &entry)?))
}

fn exported(kind: Kind, entry: &Entry) -> Result<String, DataError> {
    let document = entry.document(kind)?;
    if kind != Kind::Record {
        return Ok(match entry.fired {
            true => document.with(NOTIFIED, "true"),
            false => document.text().into(),
        });
    }
    let blocks = Record::from_stored(&entry.body)?
        .blocks
        .into_iter()
        .map(|block| {
            let mut item = Object::new();
            item.string("Content-Id", &block.id)
                .string("Content-Type", &block.media_type);
            item.string("content", &STANDARD.encode(&block.content));
            item.finish()
        });
    let blocks: Array = blocks.collect();
    let mut record = Object::new();
    record.raw("meta", document.text());
    if !blocks.is_empty() {
        record.raw("blocks", &blocks.finish());
    }
    Ok(record.finish())
}

/// A checked line of an import.
pub struct Import {
    address: Address<'static>,
    entry: Entry<'static>,
}

impl Import {
    /// Takes what a request could not write: times in the past, which come due at once, and
    /// storages that this node does not serve.
    pub fn parse(node: &Node, path: &str, body: &str) -> Result<Self, Problem> {
        let address = address_of(path).ok_or_else(|| {
            let detail = "the path names no record, timer, subscription or meta schema";
            Problem::new(Cause::ResourceUriStructureNotFound, detail)
        })?;
        let kind = address.kind;
        // A record's meta lies one level down.
        let body = json::normalize(body.as_bytes(), node.settings.limits.max_json_depth + 1)?;
        let body = Json::new(&body);
        let read = || document::read(node, kind, body.without(NOTIFIED).as_bytes());
        let mut entry = match kind {
            Kind::Record => imported_record(node, body)?,
            Kind::Timer => Entry::new(timer::checked(&read()?)?),
            Kind::Schema | Kind::Subscription => Entry::new(read()?),
        };
        match kind {
            Kind::Schema => schema::check(body, &address.id)?,
            Kind::Subscription => subscription::check(body)?,
            Kind::Record | Kind::Timer => {}
        }
        entry.fired = matches!(kind, Kind::Timer | Kind::Subscription) && body.is_true(NOTIFIED);
        Ok(Self { address, entry })
    }

    fn write(self, node: &'static Node, done: impl FnOnce(Result<(), Problem>) + Send + 'static) {
        let Self { address, entry } = self;
        let decide = move |_: &write::Edit| Ok(Decision::Put(entry.clone(), Answer::empty(204)));
        write::start(node, address, decide, |outcome| {
            done(outcome.and_then(refusal_in))
        });
    }
}

/// A write that a meta schema forbids is answered, with the details in its body.
fn refusal_in(answer: Answer<'_>) -> Result<(), Problem> {
    if answer.status == 204 {
        return Ok(());
    }
    let details = String::from_utf8_lossy(&answer.body);
    let detail = Json::new(&details).str_at("detail").unwrap_or_default();
    Err(Problem::new(Cause::Conflict, detail))
}

fn address_of(path: &str) -> Option<Address<'static>> {
    Kind::ALL.into_iter().find_map(|kind| {
        let rest = path.strip_prefix(kind.api().root())?.strip_prefix('/')?;
        let segments: Vec<_> = rest.split('/').map(decode_segment).collect();
        let [realm, storage, collection, id] = &segments[..] else {
            return None;
        };
        StorageName::new(realm, storage)?;
        (collection == kind.collection() && !id.is_empty())
            .then(|| Storage::new(realm, storage).address(kind, id.to_string()))
    })
}

fn imported_record(node: &Node, body: Json) -> Result<Entry<'static>, Problem> {
    let incorrect =
        |pointer: &str, reason| Problem::invalid(Cause::MandatoryIeIncorrect, pointer, reason);
    let meta = body
        .get("meta")
        .ok_or_else(|| incorrect("/meta", "is missing"))?;
    if body.get("blocks").is_some_and(|blocks| !blocks.is_array()) {
        return Err(incorrect("/blocks", "must be an array"));
    }
    let blocks = body.items_at("blocks").enumerate().map(|(index, block)| {
        let read = || {
            Some(Block {
                id: block.str_at("Content-Id")?,
                media_type: block.str_at("Content-Type")?,
                content: decode_base64(block.str_at("content")?.as_bytes())?.into(),
            })
        };
        let reason = "needs Content-Id, Content-Type and content in base64";
        read().ok_or_else(|| incorrect(&format!("/blocks/{index}"), reason))
    });
    let record = Record {
        meta: document::read(node, Kind::Record, meta.text().as_bytes())?.into(),
        blocks: blocks.collect::<Result<_, _>>()?,
    };
    record::entry_of(node, &record, String::new)
}

/// Writes a batch, meta schemas first, and returns the outcomes in the order of the batch. It blocks.
pub fn import(node: &'static Node, batch: Vec<Import>) -> Vec<Result<(), Problem>> {
    let mut outcomes = vec![Err(Problem::system_failure("the write was dropped")); batch.len()];
    let (schemas, others): (Vec<_>, Vec<_>) = batch
        .into_iter()
        .enumerate()
        .partition(|(_, line)| line.address.kind == Kind::Schema);
    for (index, Import { address, entry }) in schemas {
        let schema = String::from_utf8_lossy(&entry.body).into_owned();
        outcomes[index] = schema::change(
            node,
            address,
            Some(schema),
            Terms::default(),
            Caller::unlimited(),
        )
        .map(drop);
    }
    let mut others = others.into_iter().peekable();
    while others.peek().is_some() {
        let (sender, results) = crossbeam_channel::bounded(WRITES_IN_FLIGHT_MAX);
        // Of two lines with one path the later must win, so it waits for the next round.
        let mut keys = ahash::AHashSet::new();
        let mut fits =
            |line: &Import| keys.len() < WRITES_IN_FLIGHT_MAX && keys.insert(line.address.key());
        while let Some((index, line)) = others.next_if(|(_, line)| fits(line)) {
            let sender = sender.clone();
            line.write(node, move |outcome| drop(sender.send((index, outcome))));
        }
        drop(sender);
        for (index, outcome) in results {
            outcomes[index] = outcome;
        }
    }
    outcomes
}
