//! The one way in which an entry changes: with its index entries and its notifications, and
//! within the rules of its meta schema.

use std::sync::Arc;

use nudra_storage::ShardId;

use super::layout::{Address, Entry, Kind};
use super::request::cacheable;
use super::schema::{self, Claim, Uniqueness};
use super::{index, record, subscription, timer};
use crate::base::data::outbox::{Callback, Notification, Subscriber};
use crate::base::data::{Commit, DataError, Timestamp};
use crate::base::json::Json;
use crate::base::message::{Answer, Problem};
use crate::base::node::{Caller, Node};

/// How often a write starts over because a rival took its reservation.
const ATTEMPTS_MAX: usize = 16;

/// What a handler decides on.
pub struct Edit<'e> {
    pub node: &'static Node,
    pub address: &'e Address<'e>,
    pub old: Option<&'e Entry<'e>>,
    pub now: Timestamp,
}

pub enum Decision {
    Put(Entry<'static>, Answer<'static>),
    Delete(Answer<'static>),
    /// Nothing changes, and the answer is more than a [`Problem`] can say.
    Refuse(Answer<'static>),
}

impl Decision {
    /// The same, if its answer can be sent.
    pub fn with_room(self, caller: &Caller) -> Result<Self, Problem> {
        let (Self::Put(_, answer) | Self::Delete(answer) | Self::Refuse(answer)) = &self;
        caller.check_room(answer.body.len())?;
        Ok(self)
    }
}

impl<'e> Edit<'e> {
    pub fn existing(&self) -> Result<&'e Entry<'e>, Problem> {
        self.old.ok_or_else(|| self.address.kind.not_found())
    }

    /// Adds the meta of the stored record, if there is one, to a problem (§6.1.6.4.2).
    pub fn extend(&self, problem: Problem) -> Answer<'static> {
        let record = self.old.filter(|_| self.address.kind == Kind::Record);
        match record.and_then(|record| record.document(Kind::Record).ok()) {
            Some(meta) => extended(problem, [("meta", meta)]),
            None => problem.into_answer(),
        }
    }
}

/// An `ExtendedProblemDetails`.
pub fn extended<'j>(
    problem: Problem,
    members: impl IntoIterator<Item = (&'j str, Json<'j>)>,
) -> Answer<'static> {
    let mut answer = problem.into_answer();
    let mut details = String::from_utf8_lossy(&answer.body).into_owned();
    for (name, value) in members {
        details = Json::new(&details).with(name, value.text());
    }
    answer.body = details.into_bytes().into();
    answer
}

enum Step {
    Answered(Answer<'static>),
    /// Unique keys are reserved here, and the other shards have yet to be asked about them.
    Reserved(Claim),
}

/// Commits what `decide` makes of the entry at `address`, and calls `done` with the answer.
///
/// That takes one commit, unless the entry gains a unique key. A task then asks the other shards
/// about the key, and `decide` is asked again once it is known to be free.
pub fn start(
    node: &'static Node,
    address: Address<'static>,
    decide: impl Fn(&Edit) -> Result<Decision, Problem> + Send + Sync + 'static,
    done: impl FnOnce(Result<Answer<'static>, Problem>) + Send + 'static,
) {
    let write = Arc::new(EntryWrite {
        node,
        shard: address.shard(&node.data),
        address,
        decide,
    });
    node.data
        .submit(write.shard, write.job(None), move |step| match step {
            Ok(Step::Answered(answer)) => done(Ok(answer)),
            Ok(Step::Reserved(claim)) => {
                node.tasks
                    .spawn(async move { done(write.finish(claim).await) });
            }
            Err(problem) => done(Err(problem)),
        });
}

struct EntryWrite<Decide> {
    node: &'static Node,
    shard: ShardId,
    address: Address<'static>,
    decide: Decide,
}

impl<Decide> EntryWrite<Decide>
where
    Decide: Fn(&Edit) -> Result<Decision, Problem> + Send + Sync + 'static,
{
    fn job(
        self: &Arc<Self>,
        claim: Option<Claim>,
    ) -> impl FnMut(&mut Commit<'_, '_>) -> Result<Step, Problem> + use<Decide> {
        let write = Arc::clone(self);
        move |commit| {
            attempt(
                write.node,
                commit,
                &write.address,
                &write.decide,
                claim.as_ref(),
            )
        }
    }

    async fn finish(self: Arc<Self>, mut claim: Claim) -> Result<Answer<'static>, Problem> {
        let outcome = self.commit_claimed(&mut claim).await;
        if outcome.is_err() {
            // If this fails too, the next write of the same key removes the reservation.
            let release = move |commit: &mut Commit<'_, '_>| {
                claim.release(commit);
                Ok::<_, Problem>(())
            };
            self.node.data.write_async(self.shard, release).await.ok();
        }
        outcome
    }

    async fn commit_claimed(
        self: &Arc<Self>,
        claim: &mut Claim,
    ) -> Result<Answer<'static>, Problem> {
        for _ in 1..ATTEMPTS_MAX {
            claim.ask_other_shards(self.node, self.shard).await?;
            let job = self.job(Some(claim.clone()));
            match self.node.data.write_async(self.shard, job).await? {
                Step::Answered(answer) => return Ok(answer),
                Step::Reserved(renewed) => *claim = renewed,
            }
        }
        Err(Problem::congestion("other writes contend for a unique key"))
    }
}

fn attempt(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    address: &Address,
    decide: &impl Fn(&Edit) -> Result<Decision, Problem>,
    held: Option<&Claim>,
) -> Result<Step, Problem> {
    let old = read_unexpired(node, commit, address)?;
    let edit = Edit {
        node,
        address,
        old: old.as_ref(),
        now: commit.now(),
    };
    let mut decision = decide(&edit)?;
    if let Decision::Put(new, _) = &decision {
        match schema::enforce(commit, &edit, new, held)? {
            Uniqueness::Allowed => {}
            Uniqueness::Taken(problem) => decision = Decision::Refuse(edit.extend(problem)),
            Uniqueness::Reserved(claim) => return Ok(Step::Reserved(claim)),
        }
    }
    if let Some(held) = held {
        held.release(commit);
    }
    Ok(Step::Answered(carry_out(commit, &edit, decision)?))
}

/// Reads an entry for a write. One that is past its end expires first, as if that had been on time.
pub fn read_unexpired(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    address: &Address,
) -> Result<Option<Entry<'static>>, DataError> {
    let Some(entry) = address
        .read(commit.data, commit.read())?
        .map(Entry::into_owned)
    else {
        return Ok(None);
    };
    if !index::has_expired(address.kind, &entry, || commit.now())? {
        return Ok(Some(entry));
    }
    expire(node, commit, address, &entry)?;
    Ok(None)
}

/// Acts on an entry whose deadline has come.
pub fn expire(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    address: &Address,
    entry: &Entry,
) -> Result<(), DataError> {
    let next = match address.kind {
        Kind::Record => record::expire(node, commit, address, entry)?,
        Kind::Timer => timer::fire(commit, address, entry)?,
        Kind::Subscription => subscription::expire(commit, address, entry)?,
        Kind::Schema => return Ok(()),
    };
    replace(node, commit, address, Some(entry), next).map(drop)
}

/// Writes what was decided, and gives the answer its validators.
pub fn carry_out(
    commit: &mut Commit<'_, '_>,
    edit: &Edit,
    decision: Decision,
) -> Result<Answer<'static>, DataError> {
    Ok(match decision {
        Decision::Put(new, answer) => {
            let version = replace(edit.node, commit, edit.address, edit.old, Some(new))?;
            cacheable(edit.node, answer, version)
        }
        Decision::Delete(answer) => {
            answer.with_validators(replace(edit.node, commit, edit.address, edit.old, None)?)
        }
        Decision::Refuse(answer) => answer,
    })
}

/// Puts `new` in the place of `old`. Returns the version of what was written, or else deleted.
pub fn replace(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    address: &Address,
    old: Option<&Entry>,
    mut new: Option<Entry>,
) -> Result<Timestamp, DataError> {
    let old_version = old.map(|old| old.version);
    match &mut new {
        Some(new) => {
            new.version = commit.next_version(old_version);
            commit.put(&address.key(), &new.encode(&address.id));
        }
        None => commit.delete(&address.key()),
    }
    let new = new.as_ref();
    let data = commit.data;
    let entries = |entry: Option<&Entry>| {
        entry.map_or(Ok(Vec::new()), |entry| index::entries(data, address, entry))
    };
    commit.reindex(entries(old)?, entries(new)?);
    if address.kind == Kind::Record {
        subscription::notify_watchers(node, commit, address, old, new)?;
    }
    Ok(new
        .map(|new| new.version)
        .or(old_version)
        .unwrap_or_default())
}

/// Stores the notification of an expiry. If what has expired is a timer that lives on, the
/// notification follows a change of its callback.
pub fn call_back(
    commit: &mut Commit<'_, '_>,
    expired: &Address,
    lives_on: bool,
    uri: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) {
    let key = expired.key();
    commit.notify(&Notification {
        callback: match expired.kind {
            Kind::Record => Callback::RecordExpiry,
            Kind::Timer => Callback::TimerExpiry,
            _ => Callback::RecordSubscriptionExpiry,
        },
        uri,
        subscriber: match lives_on {
            true => Subscriber::Stored(&key),
            false => Subscriber::Uri,
        },
        owner: &expired.id,
        resources: &[&key],
        headers,
        body,
    });
}
