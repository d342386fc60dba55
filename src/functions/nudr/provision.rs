//! The UDR as the operator's tools use it: documents by path, and whole subscribers.

use std::collections::BTreeMap;

use nudra_storage::ShardId;

use super::change::{self, Author};
use super::draft::Draft;
use super::model::{Address, Kind, StoredDocument, respell, subscriber_entries, user_exists};
use super::routes::{check_variables, kind_of, resolve_owner};
use super::views::groups;
use super::{nf_groups, subscriptions};
use crate::base::contract::{Cause, contract};
use crate::base::data::{Reader, Space};
use crate::base::json::Json;
use crate::base::message::{Answer, Origin, Problem, uri};
use crate::base::node::{Node, Write};

/// Checks a document as a PUT of it on the admin listener would. Store it with [`Draft::write`]
/// in a commit on `draft.address.shard(..)`.
///
/// A GPSI in the path that `reader` does not know gives 404 USER_NOT_FOUND.
pub fn draft(
    node: &'static Node,
    reader: &Reader<'_>,
    path: &str,
    body: &[u8],
) -> Result<Draft, Problem> {
    let address = locate(path)?;
    let text = Draft::check_body(node, address.kind, body)?;
    draft_checked(node, reader, address, text)
}

/// The address of the stored document that a path names. A GPSI in it is not yet resolved.
pub fn locate(path: &str) -> Result<Address<'static>, Problem> {
    let (path, _) = uri::split_query(path);
    if nf_groups::is_nf_group_path(path) {
        return nf_groups::address_of(path);
    }
    let route = contract().route(path)?;
    let kind = kind_of(route.resource).ok_or_else(|| {
        let detail = "the path names a view or a collection, not a stored document";
        Problem::new(Cause::InvalidApi, detail)
    })?;
    check_variables(&route, Origin::Admin)?;
    Ok(Address::canonical(kind, route.variables.into_iter().collect()).into_owned())
}

/// The rest of [`draft`], for a `text` that [`Draft::check_body`] has passed.
pub fn draft_checked(
    node: &'static Node,
    reader: &Reader<'_>,
    mut address: Address<'static>,
    text: String,
) -> Result<Draft, Problem> {
    if address.kind == Kind::GroupIdentifiers {
        address = groups::address_of(Json::new(&text))?;
    } else if address.kind.belongs_to_ue() {
        resolve_owner(reader, address.kind.template(), &mut address.variables[0])?;
    }
    respell(reader, &mut address)?;
    Draft::new(&Author::operator(node), reader, address, text, "")
}

/// Removes a subscriber with its policy and exposure data and its subscriptions, and takes it
/// out of the provisioned groups. It blocks.
///
/// The documents go in one commit, of which the subscriptions still hear.
pub fn delete_subscriber(node: &'static Node, supi: &str) -> Result<(), Problem> {
    let mut author = Author::operator(node);
    author.deletes_subscriber = true;
    let home = node.data.shard_of(supi);
    let mut subscriptions = by_shard(node, subscriptions::only_for(&node.data.reader(), supi)?);
    let local = subscriptions.remove(&home).unwrap_or_default();
    let has_subscriptions = !local.is_empty() || !subscriptions.is_empty();
    let memberships = groups::removals_of_member(&author, supi)?;
    let supi = supi.to_owned();
    let operator = author.clone();
    node.data.write(home, move |commit| {
        let documents = StoredDocument::of_ue(commit.data, commit.read(), &supi)?;
        let addresses: Vec<_> = documents.into_iter().map(|stored| stored.address).collect();
        // Open5GS may store a UE of which Nudr has nothing.
        let remainder = subscriber_entries::key(Space::OPEN5GS_REMAINDER, &supi);
        if addresses.is_empty() && !has_subscriptions && commit.read().get(&remainder)?.is_none() {
            return Err(Problem::new(Cause::UserNotFound, "there is no such user"));
        }
        if user_exists(commit.read(), &supi)? {
            subscriptions::notify_subscriber_deleted(commit, &operator, &supi)?;
        }
        // Backwards, so that a PLMN's own document does not first fall back to the default one.
        let mut in_order = addresses.iter().rev().chain(&local);
        in_order.try_for_each(|address| change::remove_if_stored(commit, &operator, address))?;
        // Last, so that nobody is sent what a suspension withheld.
        Ok(subscriber_entries::delete_all(commit, &supi)?)
    })?;
    removals(&author, subscriptions)
        .into_iter()
        .chain(memberships)
        .try_for_each(|write| write.wait(node).map(drop))
}

pub(super) fn by_shard(
    node: &Node,
    addresses: impl IntoIterator<Item = Address<'static>>,
) -> BTreeMap<ShardId, Vec<Address<'static>>> {
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    for address in addresses {
        shards
            .entry(address.shard(&node.data))
            .or_default()
            .push(address);
    }
    shards
}

/// One write for each shard, which removes those of its documents that are still there.
pub(super) fn removals(
    author: &Author,
    shards: BTreeMap<ShardId, Vec<Address<'static>>>,
) -> Vec<Write> {
    let write = |(shard, addresses): (ShardId, Vec<Address<'static>>)| {
        let author = author.clone();
        Write::new(shard, move |commit| {
            for address in &addresses {
                change::remove_if_stored(commit, &author, address)?;
            }
            Ok(Answer::empty(204))
        })
    };
    shards.into_iter().map(write).collect()
}
