//! Timers (TS 29.598 §6.2).

use super::document::{Patched, microseconds, seconds_after, time};
use super::layout::{Address, Entry, Kind};
use super::request::{Request, Served};
use super::write::{Decision, call_back};
use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Timestamp};
use crate::base::json::{Json, quote};
use crate::base::message::{Answer, JSON, Problem};

pub fn put<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let timer = checked(&request.document(Kind::Timer)?)?;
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
        let before = old.document(Kind::Timer)?;
        let patched = Patched::new(edit.node, Kind::Timer, before, &patch)?;
        let timer = checked(&patched.text)?;
        let restarts = time(Json::new(&timer), "expires") != time(before, "expires");
        if restarts {
            check_not_past(Json::new(&timer), edit.now)?;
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
        let body =
            Json::new(&timer.without("callbackReference")).with("timerId", &quote(&address.id));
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
    let repeated = timer.with("expires", &quote(&next.to_rfc3339()));
    match timer.get("repetitionCount").and_then(Json::as_u64) {
        None => Some(repeated),
        Some(count) => {
            let left = count.checked_sub(1)?;
            Some(Json::new(&repeated).with("repetitionCount", &left.to_string()))
        }
    }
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
        let next = |timer: String| next_repetition(Json::new(&timer), now);
        assert_eq!(next(timer("01:05", 2)), Some(timer("01:15", 1)));
        assert_eq!(next(timer("00:05", 1)), Some(timer("01:15", 0)));
        assert_eq!(next(timer("01:05", 0)), None);
    }
}
