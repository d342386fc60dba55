//! A suspended subscriber's keys and provisioned data stay stored, but no consumer gets them.
//!
//! Context and policy data are still served, so that its registrations and sessions can end.

use nudra_storage::Read;

use super::change::{Author, Change};
use super::model::{Address, Kind, StoredDocument, Variables, is_suspended, subscriber_entries};
use super::routes::is_ue;
use super::subscriptions;
use super::views::data_sets::{PROVISIONED, is_named};
use crate::base::contract::{Cause, Method};
use crate::base::data::{Commit, DataError, Key, Reader, Space};
use crate::base::message::{Origin, Problem};
use crate::base::node::{Call, Node, Pending, Work};

fn is_withheld(kind: Kind) -> bool {
    kind == Kind::AuthenticationSubscription || PROVISIONED.iter().any(|row| row.2 == kind)
}

/// Whether a suspension keeps this document from consumers now.
pub(super) fn withholds(shard: &dyn Read, address: &Address<'_>) -> Result<bool, DataError> {
    Ok(is_withheld(address.kind) && is_suspended(shard, address.owner())?)
}

/// Every request of Nudr passes here. `kind` is that of the document which it names, if it does.
///
/// A cluster's node may take a write before it has seen the latest ones. There this gives the key
/// that [`refuse_in_job`] must find absent.
#[inline]
pub(super) fn refuse(
    call: &Call<'_>,
    kind: Option<Kind>,
    variables: &Variables<'_>,
    reader: &Reader<'_>,
) -> Result<Option<Box<Key>>, Problem> {
    let resource = call.route.resource;
    let asks_for_withheld = match kind {
        Some(kind) => is_withheld(kind),
        None if is_ue(resource) => {
            let names = call.query.texts("dataset-names");
            PROVISIONED.iter().any(|row| is_named(&names, row))
        }
        None => resource.template.ends_with("/provisioned-data"),
    };
    if !asks_for_withheld || call.origin() != Origin::Sbi {
        return Ok(None);
    }
    let supi = &variables[0];
    if call.method != Method::Get && reader.data.store.is_clustered() {
        return Ok(Some(subscriber_entries::key(Space::SUSPENDED, supi).into()));
    }
    match is_suspended(reader.shard_of(supi)?, supi)? {
        true => Err(refusal()),
        false => Ok(None),
    }
}

pub(super) fn refuse_in_job(work: Work<'_>, suspension: Option<Box<Key>>) -> Work<'_> {
    match (work, suspension) {
        (Work::Pending(Pending::Write(mut write)), Some(key)) => {
            Work::write(write.shard, move |commit| {
                match commit.read().get(&key)? {
                    Some(_) => Err(refusal()),
                    None => (write.job)(commit),
                }
            })
        }
        (work, _) => work,
    }
}

fn refusal() -> Problem {
    Problem::new(
        Cause::SubscriberSuspended,
        "the operator has suspended this subscriber",
    )
}

/// Suspends or resumes a subscriber with `write`. Subscriptions hear that the documents are
/// removed or added, and the implicitly subscribed UDM that the subscription is withdrawn.
pub fn change(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    supi: &str,
    write: impl FnOnce(&mut Commit<'_, '_>),
) -> Result<(), Problem> {
    let was_suspended = is_suspended(commit.read(), supi)?;
    let withheld: Vec<_> = StoredDocument::of_ue(commit.data, commit.read(), supi)?
        .into_iter()
        .filter(|stored| is_withheld(stored.address.kind))
        .map(StoredDocument::into_owned)
        .collect();
    let documents = withheld.iter().map(|stored| Change {
        address: &stored.address,
        old: Some(stored.document.json()),
        new: Some(stored.document.json()),
    });
    let mut author = Author::operator(node);
    subscriptions::write_and_compare(commit, &author, supi, &Vec::from_iter(documents), write)?;
    if !was_suspended && is_suspended(commit.read(), supi)? {
        author.deletes_subscriber = true;
        subscriptions::notify_subscriber_deleted(commit, &author, supi)?;
    }
    Ok(())
}
