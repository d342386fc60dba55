//! The one way in which a document changes: with its index entries and its notifications, in
//! one commit.

use nudra_storage::ShardId;

use super::model::{
    Address, DEFAULT_PLMN, Document, Kind, Search, StoredDocument, gpsi_entries, terms_of,
};
use super::nf_groups;
use super::subscriptions::{self, Subscription};
use crate::base::data::{Commit, Data, DataError, IndexEntry, Timestamp, Value};
use crate::base::json::Json;
use crate::base::message::{Incoming, Origin, Problem};
use crate::base::node::Node;

/// Who makes a change.
#[derive(Clone)]
pub struct Author {
    pub node: &'static Node,
    pub origin: Origin,
    /// The subscriptions that are not to hear of it (TS 29.504 §6.1.2.3.3).
    muted: Option<String>,
    /// A subscriber's deletion tells the implicitly subscribed UDM once, not for each document.
    pub(super) deletes_subscriber: bool,
}

impl Author {
    pub fn of(node: &'static Node, request: &Incoming<'_>) -> Self {
        Self {
            origin: request.origin,
            muted: request.headers.joined("3gpp-sbi-notification-correlation"),
            ..Self::operator(node)
        }
    }

    pub fn operator(node: &'static Node) -> Self {
        Self {
            node,
            origin: Origin::Admin,
            muted: None,
            deletes_subscriber: false,
        }
    }

    pub(super) fn mutes(&self, subscription_id: &str) -> bool {
        let mut muted = self.muted.iter().flat_map(|ids| ids.split(','));
        muted.any(|id| id.trim() == subscription_id)
    }
}

/// A document before and after a commit; `None` where it does not exist.
#[derive(Clone, Copy)]
pub(super) struct Change<'c> {
    pub address: &'c Address<'c>,
    pub old: Option<Json<'c>>,
    pub new: Option<Json<'c>>,
}

/// The document as the commit sees it, copied so that the commit can go on to change it.
pub(super) fn current(
    commit: &Commit<'_, '_>,
    address: &Address<'_>,
) -> Result<Option<Document<'static>>, DataError> {
    Ok(Document::get(commit.data, commit.read(), address)?.map(Document::into_owned))
}

/// Replaces `old`, the stored document, with `text`, which must fit the schema. Returns the
/// version, which stays the same if nothing changes.
pub fn store(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
    old: Option<&Document<'_>>,
    text: &str,
    note: &[u8],
) -> Result<Timestamp, Problem> {
    if let Some(old) = old.filter(|old| old.text == text && *old.note == *note) {
        return Ok(old.version);
    }
    let new = Document {
        version: commit.next_version(old.map(|old| old.version)),
        text: text.into(),
        note: note.into(),
    };
    apply(commit, author, address, old, Some(&new), |commit| {
        commit.put_value(&address.key(), &value_of(&new))
    })?;
    Ok(new.version)
}

/// Removes `old`, the stored document, and those below it.
pub fn remove(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
    old: &Document<'_>,
) -> Result<(), Problem> {
    for child in address.kind.children() {
        remove_if_stored(commit, author, &address.with_kind(*child))?;
    }
    apply(commit, author, address, Some(old), None, |commit| {
        commit.delete(&address.key());
        Ok(())
    })?;
    if address.kind.is_per_plmn() {
        redate(commit, &address.with_plmn(DEFAULT_PLMN))?;
    }
    Ok(())
}

/// The default PLMN's document takes the place of a newer one, so its date must not be older.
fn redate(commit: &mut Commit<'_, '_>, address: &Address<'_>) -> Result<(), DataError> {
    if let Some(mut document) = current(commit, address)? {
        document.version = commit.next_version(Some(document.version));
        commit.put_value(&address.key(), &value_of(&document))?;
    }
    Ok(())
}

pub(super) fn remove_if_stored(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
) -> Result<(), Problem> {
    current(commit, address)?.map_or(Ok(()), |old| remove(commit, author, address, &old))
}

pub(super) fn value_of<'d>(document: &'d Document<'_>) -> Value<'d> {
    Value {
        note: &document.note,
        ..Value::new(document.version, document.text.as_bytes())
    }
}

fn apply(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
    old: Option<&Document<'_>>,
    new: Option<&Document<'_>>,
    write_value: impl FnOnce(&mut Commit<'_, '_>) -> Result<(), DataError>,
) -> Result<(), Problem> {
    let entries = |document: Option<&Document<'_>>| {
        document.map_or(Ok(Vec::new()), |document| {
            index_entries(commit.data, address, document)
        })
    };
    let old_entries = entries(old)?;
    let new_entries = entries(new)?;
    let write = |commit: &mut Commit<'_, '_>| {
        write_value(commit)?;
        commit.reindex(old_entries, new_entries);
        Ok(())
    };
    if address.kind.is_subscription() {
        return Ok(write(commit)?);
    }
    let old = old.map(Document::json);
    let new = new.map(Document::json);
    subscriptions::write_and_notify(commit, author, Change { address, old, new }, write)
}

pub(super) fn index_entries(
    data: &Data,
    address: &Address<'_>,
    document: &Document<'_>,
) -> Result<Vec<IndexEntry>, DataError> {
    let mut entries: Vec<_> = gpsi_entries(data, address, document.json()).collect();
    let terms = match address.kind {
        Kind::NfGroup => nf_groups::terms(document.json()),
        kind if kind.is_subscription() => {
            let subscription = Subscription::new(address, document)?;
            entries.extend(subscription.index_entries(data));
            subscription.terms()
        }
        _ => terms_of(address, document.json()),
    };
    entries.extend(
        terms
            .iter()
            .map(|term| Search::index_entry(address.kind, term, &address.key())),
    );
    Ok(entries)
}

/// The shard on which a stored document belongs, and the index entries that follow from it.
/// It needs no sealing key: nothing is indexed by what is sealed.
pub fn place(
    data: &Data,
    key: &[u8],
    stored: &[u8],
) -> Result<(ShardId, Vec<IndexEntry>), DataError> {
    let address = StoredDocument::address(key, stored)?;
    let entries = match address.kind {
        Kind::AuthenticationSubscription => Vec::new(),
        _ => index_entries(data, &address, &Document::decode(data, key, stored)?)?,
    };
    Ok((address.shard(data), entries))
}
