//! A call to a storage that is served, and the steps that its handlers share.

use std::borrow::Cow;

use super::index::has_expired;
use super::layout::{Address, Entry, Kind, Storage};
use super::write::{self, Decision, Edit};
use super::{document, timer};
use crate::base::contract::Cause;
use crate::base::data::{Reader, Timestamp};
use crate::base::json::Json;
use crate::base::message::{Answer, JSON, JSON_PATCH, Preconditions, Problem};
use crate::base::node::{Call, Caller, Node, Pending, Work};

pub type Served<'s> = Result<Work<'s>, Problem>;

pub struct Request<'c, 'r, 's> {
    pub call: &'c Call<'r>,
    pub node: &'static Node,
    pub reader: &'s Reader<'s>,
    pub storage: Storage,
}

impl<'c, 'r, 's> Request<'c, 'r, 's> {
    pub fn new(call: &'c Call<'r>, reader: &'s Reader<'s>) -> Result<Self, Problem> {
        let realm = &call.route.variables[0];
        let storage = &call.route.variables[1];
        let served = call.node.settings.udsf.udsf_storage.iter();
        let mut in_realm = served.filter(|name| name.realm == *realm).peekable();
        if in_realm.peek().is_none() {
            return Err(Problem::new(
                Cause::RealmNotFound,
                "no such realm is served",
            ));
        }
        if !in_realm.any(|name| name.storage == *storage) {
            return Err(Problem::new(
                Cause::StorageNotFound,
                "the realm has no such storage",
            ));
        }
        Ok(Self {
            call,
            node: call.node,
            reader,
            storage: Storage::new(realm, storage),
        })
    }

    /// What the id in the path names.
    pub fn address(&self, kind: Kind) -> Address<'c> {
        self.storage.address(kind, &*self.call.route.variables[2])
    }

    pub fn find(&self, address: &Address) -> Result<Option<Entry<'s>>, Problem> {
        match address.read(&self.node.data, self.reader.shard_of(&address.id)?)? {
            Some(entry) if has_expired(address.kind, &entry, Timestamp::now)? => Ok(None),
            entry => Ok(entry),
        }
    }

    pub fn stored(&self, kind: Kind) -> Result<Entry<'s>, Problem> {
        self.find(&self.address(kind))?
            .ok_or_else(|| kind.not_found())
    }

    pub fn get_document(&self, kind: Kind) -> Served<'s> {
        let entry = self.stored(kind)?;
        let answer = match kind {
            Kind::Timer => Answer::json(200, timer::as_written(entry.document(kind)?)),
            _ => Answer::bytes(200, JSON, entry.body),
        };
        Ok(self.conditional(answer, entry.version)?.into())
    }

    /// Gives the answer to a GET its validators, and turns it into 304 or 412 if they say so.
    pub fn conditional(
        &self,
        answer: Answer<'s>,
        version: Timestamp,
    ) -> Result<Answer<'s>, Problem> {
        let answer = cacheable(self.node, answer, version);
        self.call.preconditions().apply_to_read(answer)
    }

    pub fn document(&self, kind: Kind) -> Result<String, Problem> {
        self.call.request.media_type(&[JSON])?;
        document::read(self.node, kind, self.call.body)
    }

    pub fn json_patch(&self) -> Result<String, Problem> {
        self.call.request.media_type(&[JSON_PATCH])?;
        read_json_patch(self.node, self.call.body)
    }

    /// What a write takes from the request beside its body.
    pub fn terms(&self) -> Terms {
        Terms {
            preconditions: self.call.preconditions(),
            get_previous: self.call.query.flag("get-previous"),
            api_root: self.call.request.api_root(),
        }
    }

    /// Has `decide` say what becomes of the entry that the path names, and commits that.
    pub fn write(
        &self,
        kind: Kind,
        decide: impl Fn(&Edit, &Terms) -> Result<Decision, Problem> + Send + Sync + 'static,
    ) -> Served<'s> {
        let address = self.address(kind).into_owned();
        let terms = self.terms();
        let node = self.node;
        let begin = move |caller: Caller, done| {
            let decide = move |edit: &Edit| decide(edit, &terms)?.with_room(&caller);
            write::start(node, address, decide, done);
        };
        Ok(Work::Pending(Pending::Chain(Box::new(begin))))
    }
}

pub fn read_json_patch(node: &Node, text: &[u8]) -> Result<String, Problem> {
    node.settings.limits.check_json_leaves(text)?;
    let patch = crate::base::json::normalize(text, node.settings.limits.max_json_depth)?;
    if Json::new(&patch).items().next().is_none() {
        let detail = "a JSON Patch is an array of one operation or more";
        return Err(Problem::new(Cause::InvalidMsgFormat, detail));
    }
    Ok(patch)
}

pub fn cacheable<'a>(node: &'static Node, answer: Answer<'a>, version: Timestamp) -> Answer<'a> {
    Answer {
        cache_control: Some(&node.settings.udsf.udsf_max_age),
        ..answer.with_validators(version)
    }
}

/// The same answer, no longer borrowing from the store.
pub fn owned(answer: Answer) -> Answer<'static> {
    Answer {
        content_type: Cow::Owned(answer.content_type.into_owned()),
        body: Cow::Owned(answer.body.into_owned()),
        ..answer
    }
}

#[derive(Default)]
pub struct Terms {
    pub preconditions: Preconditions,
    pub get_previous: bool,
    pub api_root: String,
}

impl Terms {
    /// The answer to a change or deletion of something that `previous` represents.
    pub fn replaced(&self, previous: Answer) -> Answer<'static> {
        match self.get_previous {
            true => owned(previous),
            false => Answer::empty(204),
        }
    }

    /// The 412 of a write, unless its preconditions hold. With `get-previous` it carries
    /// `current`, the representation of the target.
    pub fn refusal(&self, edit: &Edit, current: Option<&Answer>) -> Option<Decision> {
        let version = current.and(edit.old).map(|old| old.version);
        let problem = self
            .preconditions
            .check_write(version.map(Into::into))
            .err()?;
        let mut answer = match current {
            Some(current) if self.get_previous => owned(current.clone()),
            _ => edit.extend(problem),
        };
        answer.status = 412;
        answer.validators = version.map(Into::into);
        Some(Decision::Refuse(answer))
    }
}
