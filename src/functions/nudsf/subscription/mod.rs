//! Subscriptions to changes of records (TS 29.598 §6.1.3.7, §6.1.3.8).

mod watch;

use ahash::AHashSet;

pub use watch::{notify_watchers, watches};

use super::FEATURES;
use super::document::{Patched, microseconds, time};
use super::index::has_expired;
use super::layout::{Address, Entry, Kind, scan_prefix};
use super::request::{Request, Served};
use super::search::answer_too_large;
use super::write::{Decision, Edit, call_back};
use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Timestamp};
use crate::base::json::{Array, Json, quote};
use crate::base::message::{Answer, JSON, Problem};
use crate::base::node::Work;

const KIND: Kind = Kind::Subscription;

pub fn list<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let node = request.node;
    let prefix = request.storage.prefix(KIND.space());
    let limit = request.call.query.get("limit-range").and_then(Json::as_u64);
    Ok(Work::slow_for(move |caller| {
        let mut left = limit.unwrap_or(u64::MAX);
        let mut room_bytes = node.settings.limits.max_answer_bytes;
        let mut list = Array::new();
        let reader = node.data.reader();
        for shard in node.data.store.shards() {
            scan_prefix::<Problem>(reader.shard(shard)?, &prefix, |key, stored| {
                if left == 0 {
                    return Ok(false);
                }
                caller.check_wanted()?;
                let (entry, _) = Entry::decode(&node.data, key, stored)?;
                if has_expired(KIND, &entry, Timestamp::now)? {
                    return Ok(true);
                }
                left -= 1;
                let rest = room_bytes.checked_sub(entry.body.len() + 1);
                room_bytes = rest.ok_or_else(|| answer_too_large(node, "limit-range"))?;
                list.raw(entry.document(KIND)?.text());
                Ok(true)
            })?;
        }
        Ok(Answer::json(200, list.finish()))
    }))
}

pub fn put<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let mut text = request.document(KIND)?;
    check(Json::new(&text))?;
    if let Some(offered) = request.call.query.get("supported-features")
        && Json::new(&text).get("supportedFeatures").is_none()
    {
        text = Json::new(&text).with("supportedFeatures", offered.text());
    }
    let missing = check_monitored(request, Json::new(&text), Json::NULL)?;
    request.write(KIND, move |edit, terms| {
        if let Some(old) = edit.old {
            check_owner(old, client_id(Json::new(&text)))?;
        }
        terms
            .preconditions
            .check_write(edit.old.map(|old| old.version.into()))?;
        if let Some(conflict) = &missing {
            return Ok(Decision::Refuse(conflict.clone()));
        }
        let new = granted(edit, Json::new(&text), &terms.api_root)?;
        let body = new.body.clone();
        let answer = match edit.old {
            Some(_) => Answer::bytes(200, JSON, body),
            None => Answer::bytes(201, JSON, body)
                .with_header("location", edit.address.uri(&terms.api_root)),
        };
        Ok(Decision::Put(new, answer))
    })
}

pub fn patch<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let patch = request.json_patch()?;
    // A commit sees only its own shard, so added URIs are looked up on a trial run. The real
    // run reports whatever else is wrong.
    let stored = request.stored(KIND)?;
    let before = stored.document(KIND)?;
    let missing = match Patched::new(request.node, KIND, before, &patch) {
        Ok(trial) => check_monitored(request, Json::new(&trial.text), before)?,
        Err(_) => None,
    };
    request.write(KIND, move |edit, terms| {
        let old = edit.existing()?;
        terms.preconditions.check_write(Some(old.version.into()))?;
        let patched = Patched::new(edit.node, KIND, old.document(KIND)?, &patch)?;
        if let Some(unchanged) = patched.without_effect(old) {
            return Ok(unchanged);
        }
        let subscription = Json::new(&patched.text);
        check(subscription)?;
        check_owner(old, client_id(subscription))?;
        if let Some(conflict) = &missing {
            return Ok(Decision::Refuse(conflict.clone()));
        }
        Ok(Decision::Put(
            granted(edit, subscription, &terms.api_root)?,
            patched.answer(),
        ))
    })
}

pub fn delete<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let client = request
        .call
        .query
        .get("client-id")
        .unwrap_or(Json::NULL)
        .text()
        .to_owned();
    request.write(KIND, move |edit, terms| {
        let old = edit.existing()?;
        check_owner(old, Json::new(&client))?;
        let subscription = old.document(KIND)?.text();
        if let Some(refusal) = terms.refusal(edit, Some(&Answer::json(200, subscription))) {
            return Ok(refusal);
        }
        // The OpenAPI file makes this one answer an array.
        Ok(Decision::Delete(
            terms.replaced(Answer::json(200, format!("[{subscription}]"))),
        ))
    })
}

fn client_id(subscription: Json<'_>) -> Json<'_> {
    subscription.get("clientId").unwrap_or(Json::NULL)
}

/// The conditions of §6.1.6.2.10 and §6.1.6.2.14, which the OpenAPI file leaves out.
pub fn check(subscription: Json) -> Result<(), Problem> {
    let missing =
        |pointer, reason| Err(Problem::invalid(Cause::MandatoryIeMissing, pointer, reason));
    let client = client_id(subscription);
    if client.get("nfId").or(client.get("nfSetId")).is_none() {
        return missing("/clientId", "needs nfId or nfSetId");
    }
    if subscription.get("expiryNotification").is_some()
        && subscription.get("expiryCallbackReference").is_none()
    {
        return missing(
            "/expiryCallbackReference",
            "is needed with expiryNotification",
        );
    }
    Ok(())
}

/// A subscription belongs to its NF, and to every NF of its set.
fn check_owner(stored: &Entry, client: Json) -> Result<(), Problem> {
    let owner = client_id(stored.document(KIND)?);
    let shares = |name| {
        let ids = owner.str_at(name).zip(client.str_at(name));
        ids.is_some_and(|(ours, theirs)| ours.eq_ignore_ascii_case(&theirs))
    };
    if shares("nfId") || shares("nfSetId") {
        return Ok(());
    }
    Err(Problem::new(
        Cause::SubscriptionExists,
        "the subscription belongs to another client",
    ))
}

/// The 409 that lists the monitored URIs, beyond those of `before`, that name no record.
fn check_monitored(
    request: &Request,
    subscription: Json,
    before: Json,
) -> Result<Option<Answer<'static>>, Problem> {
    let address = request.address(KIND);
    let most = request.node.settings.udsf.udsf_max_watchers;
    let check_room = |record_id: Option<&str>| {
        let shard = request.reader.shard_of(record_id.unwrap_or(&address.id))?;
        if watch::is_crowded(shard, &address, record_id, most)? {
            let detail =
                format!("{most} subscriptions watch the same data already (--udsf-max-watchers)");
            return Err(Problem::new(Cause::TooManyWatchers, detail));
        }
        Ok(())
    };
    if watch::monitored_uris(subscription).next().is_none() {
        check_room(None)?;
    }
    let mut known: AHashSet<_> = watch::monitored_uris(before).map(Json::text).collect();
    let mut missing = Array::new();
    for uri in watch::monitored_uris(subscription).filter(|uri| known.insert(uri.text())) {
        match watch::monitored_record(&request.storage, uri) {
            Some(record) if request.find(&record)?.is_some() => check_room(Some(&record.id))?,
            _ => drop(missing.raw(uri.text())),
        }
    }
    Ok((!missing.is_empty()).then(|| Answer::json(409, missing.finish())))
}

/// The subscription as it is stored and answered.
fn granted(edit: &Edit, asked: Json, api_root: &str) -> Result<Entry<'static>, Problem> {
    let mut text = asked.text().to_owned();
    if let Some(offered) = asked.str_at("supportedFeatures") {
        text = asked.with(
            "supportedFeatures",
            &quote(&FEATURES.negotiate(&offered).to_string()),
        );
    }
    let schedule = |subscription| (time(subscription, "expiry"), notice_seconds(subscription));
    let mut fired = false;
    match edit.old {
        Some(old) if schedule(old.document(KIND)?) == schedule(asked) => fired = old.fired,
        _ if time(asked, "expiry").is_some_and(|expiry| expiry <= edit.now) => {
            return Err(Problem::invalid(
                Cause::OptionalIeIncorrect,
                "/expiry",
                "lies in the past",
            ));
        }
        // §6.1.6.2.10: a notice that would lie in the past is given at expiry.
        _ if deadline(asked, false).is_some_and(|notice| notice <= edit.now) => {
            text = Json::new(&text).with("expiryNotification", "0");
        }
        _ => {}
    }
    Ok(Entry {
        fired,
        api_root: api_root.to_owned().into(),
        ..Entry::new(text)
    })
}

fn notice_seconds(subscription: Json) -> u64 {
    subscription
        .get("expiryNotification")
        .and_then(Json::as_u64)
        .unwrap_or(0)
}

/// The notice of expiry, and after it the expiry itself.
pub fn deadline(subscription: Json, fired: bool) -> Option<Timestamp> {
    let ahead = if fired {
        0
    } else {
        microseconds(notice_seconds(subscription))
    };
    Some(Timestamp(
        time(subscription, "expiry")?.0.saturating_sub(ahead),
    ))
}

/// Gives the notice of expiry (§6.1.5.4), once, and returns what remains of the subscription.
pub fn expire(
    commit: &mut Commit<'_, '_>,
    address: &Address,
    entry: &Entry,
) -> Result<Option<Entry<'static>>, DataError> {
    if entry.fired {
        return Ok(None);
    }
    let subscription = entry.document(KIND)?;
    if let Some(uri) = subscription.str_at("expiryCallbackReference") {
        let info = format!(r#"{{"expiredSubscriptions":[{}]}}"#, subscription.text());
        call_back(
            commit,
            address,
            false,
            &uri,
            &[("content-type", JSON)],
            info.as_bytes(),
        );
    }
    let lasts = time(subscription, "expiry") > Some(commit.now());
    Ok(lasts.then(|| Entry {
        fired: true,
        ..entry.clone().into_owned()
    }))
}
