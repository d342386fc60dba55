//! A request's priority and deadline.

use std::time::{Duration, SystemTime};

use crate::base::contract::Cause;
use crate::base::message::Problem;
use crate::base::node::{Pending, Work};
use crate::base::settings::OverloadSettings;
use crate::interfaces::admission::gate::GateHeaders;

/// TS 29.500 §6.8.4.
const HIGHEST_PRIORITY: usize = 0;
const DEFAULT_PRIORITY: usize = 24;
const LOWEST_PRIORITY: usize = 31;

#[derive(Clone, Copy, Debug)]
pub struct Urgency {
    priority: usize,
    /// When the sender stops waiting.
    deadline: Option<SystemTime>,
}

impl Default for Urgency {
    fn default() -> Self {
        Self {
            priority: DEFAULT_PRIORITY,
            deadline: None,
        }
    }
}

impl Urgency {
    /// Fails if the request is late already. A malformed header counts as none.
    #[inline]
    pub fn of(headers: &GateHeaders<'_>, settings: &OverloadSettings) -> Result<Self, Problem> {
        let priority = headers
            .priority
            .and_then(number)
            .filter(|priority| *priority <= LOWEST_PRIORITY)
            .unwrap_or(DEFAULT_PRIORITY);
        let deadline = headers
            .max_response_time
            .and_then(number)
            .map(|millis| deadline(millis, headers.sender_timestamp, settings))
            .transpose()?;
        Ok(Self { priority, deadline })
    }

    pub fn is_highest(self) -> bool {
        self.priority == HIGHEST_PRIORITY
    }

    /// How much of a queue this priority may fill: all of it at 0, half at the default, and a
    /// quarter at 31.
    pub fn share_of(self, size: usize) -> usize {
        let withheld = match self.priority.checked_sub(DEFAULT_PRIORITY) {
            None => (size * self.priority).div_ceil(2 * DEFAULT_PRIORITY),
            Some(below) => {
                size.div_ceil(2) + size * below / (4 * (LOWEST_PRIORITY - DEFAULT_PRIORITY))
            }
        };
        size.saturating_sub(withheld).max(1)
    }

    /// Makes queued work give up, unstarted, if its turn comes after the deadline.
    pub fn bind(self, pending: Pending) -> Work<'static> {
        let Some(deadline) = self.deadline else {
            return Work::Pending(pending);
        };
        let check = move || match SystemTime::now() < deadline {
            true => Ok(()),
            false => Err(late("it waited in a queue")),
        };
        match pending {
            Pending::Write(mut write) => Work::write(write.shard, move |commit| {
                check().and_then(|()| (write.job)(commit))
            }),
            Pending::Slow(job) => Work::slow_for(move |caller| check().and_then(|()| job(caller))),
            starts_at_once => Work::Pending(starts_at_once),
        }
    }
}

pub fn has_highest_priority<'r>(mut headers: impl Iterator<Item = (&'r [u8], &'r [u8])>) -> bool {
    let priority = headers.find(|(name, _)| *name == b"3gpp-sbi-message-priority");
    priority.and_then(|(_, value)| number(value)) == Some(HIGHEST_PRIORITY)
}

/// Counts from the sender's timestamp if that is plausible, and otherwise from now.
fn deadline(
    millis: usize,
    timestamp: Option<&[u8]>,
    settings: &OverloadSettings,
) -> Result<SystemTime, Problem> {
    let now = SystemTime::now();
    let transit = timestamp
        .and_then(parse_timestamp)
        .and_then(|sent| now.duration_since(sent).ok())
        .filter(|age| age.as_secs() < settings.max_transit_time as u64);
    let left = Duration::from_millis(millis as u64).checked_sub(transit.unwrap_or_default());
    left.map(|left| now + left)
        .ok_or_else(|| late("it was on its way, going by 3gpp-Sbi-Sender-Timestamp"))
}

fn late(when: &str) -> Problem {
    let detail = format!("the request's 3gpp-Sbi-Max-Rsp-Time passed while {when}");
    Problem::new(Cause::TimedOutRequest, detail)
}

/// One to five digits.
fn number(text: &[u8]) -> Option<usize> {
    let is_number = (1..=5).contains(&text.len()) && text.iter().all(u8::is_ascii_digit);
    is_number.then(|| {
        text.iter()
            .fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0'))
    })
}

/// An HTTP date with milliseconds: `Sun, 04 Aug 2019 08:49:37.845 GMT`.
fn parse_timestamp(text: &[u8]) -> Option<SystemTime> {
    let (whole, fraction) = text.split_first_chunk::<25>()?;
    let millis = number(fraction.strip_prefix(b".")?.strip_suffix(b" GMT")?)?;
    let mut date = *b"Sun, 04 Aug 2019 08:49:37 GMT";
    date[..whole.len()].copy_from_slice(whole);
    let date = httpdate::parse_http_date(str::from_utf8(&date).ok()?).ok()?;
    Some(date + Duration::from_millis(millis as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(priority: usize, size: usize) -> usize {
        let deadline = None;
        Urgency { priority, deadline }.share_of(size)
    }

    #[test]
    fn each_priority_has_less_room_than_the_one_above() {
        assert_eq!([0, 24, 31].map(|at| share(at, 8192)), [8192, 4096, 2048]);
        assert!((0..31).all(|at| share(at, 8192) > share(at + 1, 8192)));
        assert_eq!([0, 1, 31].map(|at| share(at, 2)), [2, 1, 1]);
        assert_eq!(share(31, 1), 1);
    }

    #[test]
    fn only_a_valid_zero_is_the_highest_priority() {
        let is_highest = |name: &str, value: &str| {
            has_highest_priority([(name.as_bytes(), value.as_bytes())].into_iter())
        };
        let priorities =
            ["0", "00", "1", "", "-0"].map(|value| is_highest("3gpp-sbi-message-priority", value));
        assert_eq!(priorities, [true, true, false, false, false]);
        assert!(!is_highest("3gpp-sbi-max-rsp-time", "0"));
    }

    #[test]
    fn a_job_whose_turn_comes_late_is_not_run() {
        let status_by = |deadline| {
            let urgency = Urgency {
                deadline: Some(deadline),
                ..Urgency::default()
            };
            let job = Box::new(|_: &_| Ok(crate::base::message::Answer::empty(204)));
            let Work::Pending(Pending::Slow(job)) = urgency.bind(Pending::Slow(job)) else {
                panic!("the work changed its kind");
            };
            job(&crate::base::node::Caller::unlimited())
                .map_or_else(|problem| problem.status(), |answer| answer.status)
        };
        assert_eq!(status_by(SystemTime::now()), 504);
        assert_eq!(
            status_by(SystemTime::now() + Duration::from_secs(3600)),
            204
        );
    }
}
