//! Timers (TS 29.598 §6.2).
//!
//! A periodic timer is stored with its next expiry and the repetitions that are left. Consumers see
//! it as they wrote it, since `expires` is the first expiry (table 6.2.6.2.2-1).

use super::document::{Patched, microseconds, seconds_after, time};
use super::layout::{Address, Entry, Kind};
use super::request::{Request, Served};
use super::write::{Decision, call_back};
use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Timestamp};
use crate::base::json::{Json, Object, quote};
use crate::base::message::{Answer, JSON, Problem};

/// Holds the [`SCHEDULE`] as it was written, once a periodic timer has expired.
const WRITTEN: &str = "nudraWritten";
const SCHEDULE: [&str; 2] = ["expires", "repetitionCount"];

pub fn put<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let timer = checked(&Json::new(&request.document(Kind::Timer)?).without(WRITTEN))?;
    check_count(Json::new(&timer))?;
    check_not_past(Json::new(&timer), Timestamp::now())?;
    request.write(Kind::Timer, move |edit, terms| {
        terms
            .preconditions
            .check_write(edit.old.map(|old| old.version.into()))?;
        let answer = match edit.old {
            Some(_) => Answer::empty(204),
            None => Answer::empty(201).with_header("location", edit.address.uri(&terms.api_root)),
        };
        Ok(Decision::Put(Entry::new(timer.as_str()), answer))
    })
}

pub fn patch<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let patch = request.json_patch()?;
    request.write(Kind::Timer, move |edit, terms| {
        let old = edit.existing()?;
        terms.preconditions.check_write(Some(old.version.into()))?;
        let stored = old.document(Kind::Timer)?;
        let before = as_written(stored);
        let before = Json::new(&before);
        let patched = Patched::new(edit.node, Kind::Timer, before, &patch)?;
        if let Some(unchanged) = patched.without_effect(old) {
            return Ok(unchanged);
        }
        let mut timer = checked(&Json::new(&patched.text).without(WRITTEN))?;
        let after = Json::new(&timer);
        if count(after) != count(before) {
            check_count(after)?;
        }
        let restarts = time(after, "expires") != time(before, "expires");
        if restarts {
            check_not_past(after, edit.now)?;
        } else if stored.get(WRITTEN).is_some() {
            let done = count(before).zip(count(stored));
            let done = done.map_or(0, |(all, left)| all.saturating_sub(left));
            let left = count(after).map(|all| all.saturating_sub(done));
            let next = stored.get("expires").unwrap_or(Json::NULL);
            timer = rescheduled(after, next.text(), left);
        }
        let new = Entry {
            fired: old.fired && !restarts,
            ..Entry::new(timer)
        };
        Ok(Decision::Put(new, patched.answer()))
    })
}

pub fn delete<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    request.write(Kind::Timer, |edit, terms| {
        terms
            .preconditions
            .check_write(Some(edit.existing()?.version.into()))?;
        Ok(Decision::Delete(Answer::empty(204)))
    })
}

/// The timer as it is stored: `timerId` belongs in notifications only (§6.2.6.2.2).
pub fn checked(timer: &str) -> Result<String, Problem> {
    let timer = Json::new(timer);
    if timer.get("periodicRepetition").is_some() && period_seconds(timer).is_none() {
        let reason = "must be one second or more";
        return Err(Problem::invalid(
            Cause::OptionalIeIncorrect,
            "/periodicRepetition",
            reason,
        ));
    }
    Ok(timer.without("timerId"))
}

fn check_count(timer: Json) -> Result<(), Problem> {
    if count(timer) == Some(0) {
        let reason = "must be 1 or more";
        return Err(Problem::invalid(
            Cause::OptionalIeIncorrect,
            "/repetitionCount",
            reason,
        ));
    }
    Ok(())
}

fn count(timer: Json) -> Option<u64> {
    timer.get("repetitionCount")?.as_u64()
}

/// A stored timer as consumers see it.
pub fn as_written(stored: Json) -> String {
    let mut timer = stored.without(WRITTEN);
    for name in SCHEDULE {
        if let Some(value) = stored.get(WRITTEN).and_then(|written| written.get(name)) {
            timer = Json::new(&timer).with(name, value.text());
        }
    }
    timer
}

/// What to store of the timer `written`, given its next expiry as JSON and the repetitions left.
fn rescheduled(written: Json, expires: &str, left: Option<u64>) -> String {
    let mut schedule = Object::new();
    for name in SCHEDULE {
        if let Some(value) = written.get(name) {
            schedule.raw(name, value.text());
        }
    }
    let mut stored = written.with("expires", expires);
    if let Some(left) = left {
        stored = Json::new(&stored).with("repetitionCount", &left.to_string());
    }
    Json::new(&stored).with(WRITTEN, &schedule.finish())
}

fn check_not_past(timer: Json, now: Timestamp) -> Result<(), Problem> {
    if time(timer, "expires") < Some(now) {
        return Err(Problem::new(
            Cause::ExpiresValueNotAllowed,
            "expires lies in the past",
        ));
    }
    Ok(())
}

fn period_seconds(timer: Json) -> Option<u64> {
    timer
        .get("periodicRepetition")?
        .as_u64()
        .filter(|seconds| *seconds > 0)
}

fn linger_seconds(timer: Json) -> u64 {
    timer.get("deleteAfter").and_then(Json::as_u64).unwrap_or(0)
}

pub fn deadline(timer: Json, fired: bool) -> Option<Timestamp> {
    let linger_seconds = if fired { linger_seconds(timer) } else { 0 };
    Some(seconds_after(time(timer, "expires")?, linger_seconds))
}

/// Notifies of a timer that has come due, and returns what remains of it.
pub fn fire(
    commit: &mut Commit<'_, '_>,
    address: &Address,
    entry: &Entry,
) -> Result<Option<Entry<'static>>, DataError> {
    if entry.fired {
        return Ok(None);
    }
    let timer = entry.document(Kind::Timer)?;
    if let Some(uri) = timer.str_at("callbackReference") {
        let body = Json::new(&as_written(timer)).without("callbackReference");
        let body = Json::new(&body).with("timerId", &quote(&address.id));
        call_back(
            commit,
            address,
            period_seconds(timer).is_some() || linger_seconds(timer) > 0,
            &uri,
            &[("content-type", JSON)],
            body.as_bytes(),
        );
    }
    Ok(match next_repetition(timer, commit.now()) {
        Some(next) => Some(Entry::new(next)),
        None if linger_seconds(timer) == 0 => None,
        None => Some(Entry {
            fired: true,
            ..Entry::new(timer.text())
        }),
    })
}

/// A periodic timer keeps its phase. Periods that passed while nudra was down are skipped, not
/// made up for in a burst, and use up no repetition.
fn next_repetition(timer: Json, now: Timestamp) -> Option<String> {
    let period_seconds = period_seconds(timer)?;
    let expires = time(timer, "expires")?;
    let periods = now.0.saturating_sub(expires.0) / microseconds(period_seconds) + 1;
    let next = seconds_after(expires, period_seconds.saturating_mul(periods));
    let left = match count(timer) {
        Some(count) => Some(count.checked_sub(1)?),
        None => None,
    };
    Some(rescheduled(
        Json::new(&as_written(timer)),
        &quote(&next.to_rfc3339()),
        left,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repetition_keeps_the_phase_and_skips_missed_periods() {
        let timer = |at: &str, count: u8| {
            format!(
                r#"{{"expires":"2030-01-01T00:{at}Z","periodicRepetition":10,"repetitionCount":{count}}}"#
            )
        };
        let now = Timestamp::from_rfc3339("2030-01-01T00:01:07Z").unwrap();
        let next = |timer: String| {
            let next = next_repetition(Json::new(&timer), now)?;
            assert_eq!(as_written(Json::new(&next)), timer);
            Some(Json::new(&next).without(WRITTEN))
        };
        assert_eq!(next(timer("01:05", 2)), Some(timer("01:15", 1)));
        assert_eq!(next(timer("00:05", 1)), Some(timer("01:15", 0)));
        assert_eq!(next(timer("01:05", 0)), None);
    }
}
