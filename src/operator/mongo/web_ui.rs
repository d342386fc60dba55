//! The WebUI's collections. Their indexes always hold: a username is unique, and a session expires.

use nudra_storage::Read;

use super::error::{Code, Error, Result};
use crate::base::data::{Commit, Data, DataError, Key, Timestamp};
use crate::base::json::Json;
use crate::operator::open5gs::{self, WebUi, WebUiEntry, extended};

/// In one collection. An expired session is never read, but counts until it makes room.
const DOCUMENTS_MAX: usize = 1000;

/// In milliseconds since the Unix epoch.
fn expiry(collection: WebUi, document: &str) -> Option<i64> {
    let expires = Json::new(document).get("expires");
    expires
        .filter(|_| collection == WebUi::Sessions)
        .and_then(extended::date)
}

fn has_expired(collection: WebUi, document: &str) -> bool {
    expiry(collection, document).is_some_and(|expiry| expiry <= (Timestamp::now().0 / 1000) as i64)
}

pub fn get(data: &Data, shard: &dyn Read, collection: WebUi, id: &str) -> Result<Option<String>> {
    let key = WebUiEntry::new(collection, id).key();
    let document = shard
        .get(&key)?
        .map(|stored| open5gs::text(data, &key, stored));
    let current = document
        .transpose()?
        .filter(|document| !has_expired(collection, document));
    Ok(current.map(String::from))
}

/// The ids, with their documents.
pub fn all(data: &Data, shard: &dyn Read, collection: WebUi) -> Result<Vec<(String, String)>> {
    let mut all = Vec::new();
    for entry in shard.prefix(&collection.prefix()) {
        let (key, stored) = entry?;
        let id = WebUiEntry::of_key(key).ok_or(DataError::Damaged("key"))?.id;
        all.push((id, open5gs::text(data, key, stored)?.into()));
    }
    Ok(all)
}

pub fn put(
    commit: &mut Commit<'_, '_>,
    collection: WebUi,
    id: &str,
    document: &str,
    is_new: bool,
) -> Result<()> {
    if !Key::holds_whole(id) {
        return Err(Code::BadValue.because("the _id is too long"));
    }
    if collection == WebUi::Accounts {
        check_username(commit, id, document)?;
    }
    if is_new && commit.read().prefix(&collection.prefix()).count() >= DOCUMENTS_MAX {
        if collection != WebUi::Sessions {
            let cause = format!("{} is full at {DOCUMENTS_MAX} documents", collection.name());
            return Err(Code::DocumentValidationFailure.because(cause));
        }
        drop_old_sessions(commit)?;
    }
    WebUiEntry::new(collection, id).put(commit, document);
    Ok(())
}

fn check_username(commit: &Commit<'_, '_>, id: &str, account: &str) -> Result<()> {
    fn username(account: &str) -> &str {
        Json::new(account)
            .get("username")
            .map_or("null", Json::text)
    }
    let own = username(account);
    let accounts = all(commit.data, commit.read(), WebUi::Accounts)?;
    match accounts
        .iter()
        .any(|(other, account)| other != id && username(account) == own)
    {
        true => Err(Error::duplicate(WebUi::Accounts.name(), "username", own)),
        false => Ok(()),
    }
}

/// Each visit without a cookie makes a session, so the tenth that expires first makes room.
fn drop_old_sessions(commit: &mut Commit<'_, '_>) -> Result<()> {
    let mut sessions = all(commit.data, commit.read(), WebUi::Sessions)?;
    sessions.sort_by_cached_key(|(_, session)| expiry(WebUi::Sessions, session));
    for (id, _) in sessions.iter().rev().skip(DOCUMENTS_MAX * 9 / 10) {
        commit.delete(&WebUiEntry::new(WebUi::Sessions, id).key());
    }
    Ok(())
}
