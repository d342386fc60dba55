//! The SDM subscriptions of free5GC's AMF and SMF, which have no callback and no expiry.
//!
//! Its own UDR forgets them when it stops, but nudra's are durable. An NF that restarts has a new
//! instance id, and never deletes those of its earlier life.

use std::cmp::Reverse;

use super::after_write;
use crate::base::data::{Commit, Reader};
use crate::base::json::Json;
use crate::base::message::Problem;
use crate::base::node::{Call, Work};
use crate::functions::nudr::model::{Address, Kind, StoredDocument, resolve_ue};
use crate::functions::nudr::{self, Author};

/// For each UE. It has two at a time, or a few with several AMFs and SMFs.
const KEPT_MAX: usize = 8;

/// Ends the POST of `sent`. The answer is that, with its id and without what nudra filled in.
pub(super) fn conclude<'s>(
    call: &Call<'_>,
    reader: &Reader<'_>,
    work: Work<'s>,
    sent: String,
) -> Result<Work<'s>, Problem> {
    let mut supi = call.route.variables[0].clone();
    resolve_ue(reader, &mut supi)?;
    let supi = supi.into_owned();
    let author = Author::of(call.node, call.request);
    Ok(after_write(work, move |commit, outcome| {
        let mut answer = outcome?;
        let stored = String::from_utf8_lossy(&answer.body).into_owned();
        let stored = Json::new(&stored);
        if has_no_callback(stored) {
            remove_superseded(commit, &author, &supi, stored)?;
        }
        if let Some(id) = stored.get("subscriptionId") {
            answer.body = Json::new(&sent)
                .with("subscriptionId", id.text())
                .into_bytes()
                .into();
        }
        Ok(answer)
    }))
}

fn has_no_callback(subscription: Json<'_>) -> bool {
    subscription
        .str_at("callbackReference")
        .is_some_and(|uri| uri.is_empty())
}

/// Removes the earlier ones of the same NF, and the oldest of the rest that pass the bound.
fn remove_superseded(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    supi: &str,
    new: Json<'_>,
) -> Result<(), Problem> {
    let shares = |old: &StoredDocument<'_>, member| {
        let ids = old.document.json().str_at(member).zip(new.str_at(member));
        ids.is_some_and(|(old, new)| old.eq_ignore_ascii_case(&new))
    };
    let prefix = Address::new(Kind::SdmSubscription, &[supi]).key();
    let (mut removed, mut of_others): (Vec<_>, Vec<_>) =
        StoredDocument::under(commit.data, commit.read(), &prefix)?
            .into_iter()
            .filter(|old| has_no_callback(old.document.json()) && !shares(old, "subscriptionId"))
            .map(StoredDocument::into_owned)
            .partition(|old| shares(old, "nfInstanceId"));
    of_others.sort_by_key(|old| Reverse(old.document.version));
    removed.extend(of_others.into_iter().skip(KEPT_MAX - 1));
    removed
        .iter()
        .try_for_each(|old| nudr::remove(commit, author, &old.address, &old.document))
}
