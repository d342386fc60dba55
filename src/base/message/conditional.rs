//! Validators and conditional requests (RFC 9110 §8.8, §13; TS 29.504 §6.1.2.2).

use std::cell::Cell;
use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use super::{Answer, Headers, Problem};
use crate::base::contract::Cause;
use crate::base::data::Timestamp;

/// A header value of fixed length, built without allocating.
#[derive(Clone, Copy)]
pub struct Ascii<const BYTES: usize>([u8; BYTES]);

impl<const BYTES: usize> Ascii<BYTES> {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("built from ASCII")
    }
}

const ENTITY_TAG_BYTES: usize = 18;
const HTTP_DATE_BYTES: usize = 29;
/// The last second of the year 9999, past which an HTTP date cannot be written.
const HTTP_DATE_SECONDS_MAX: u64 = 253_402_300_799;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validators {
    tag: u64,
    modified: Timestamp,
    /// Removing one of several sources moves no date, so only the entity tag can vouch for them.
    composite: bool,
}

impl From<Timestamp> for Validators {
    fn from(version: Timestamp) -> Self {
        Self {
            tag: version.0,
            modified: version,
            composite: false,
        }
    }
}

impl Validators {
    /// For a representation assembled from the values that are then given to [`Self::cover`].
    pub const COMPOSITE: Self = Self {
        tag: 0,
        modified: Timestamp(0),
        composite: true,
    };

    /// Makes the validators depend on one more source.
    pub fn cover(&mut self, source: impl Into<Self>) {
        let source = source.into();
        self.tag = xxhash_rust::xxh3::xxh3_64_with_seed(&source.tag.to_le_bytes(), self.tag);
        self.modified = self.modified.max(source.modified);
        self.composite = true;
    }

    pub fn entity_tag(&self) -> Ascii<ENTITY_TAG_BYTES> {
        let mut text = [b'"'; ENTITY_TAG_BYTES];
        text[1..9].copy_from_slice(&hex_digits((self.tag >> 32) as u32));
        text[9..17].copy_from_slice(&hex_digits(self.tag as u32));
        Ascii(text)
    }

    pub fn last_modified(&self) -> Ascii<HTTP_DATE_BYTES> {
        http_date(self.modified.seconds())
    }
}

/// In lower case, and all eight at once.
fn hex_digits(number: u32) -> [u8; 8] {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let number = u64::from(number);
    let fours = (number | number << 16) & 0x0000_FFFF_0000_FFFF;
    let pairs = (fours | fours << 8) & 0x00FF_00FF_00FF_00FF;
    let nibbles = (pairs | pairs << 4) & (0x0F * EACH);
    let letters = (nibbles + 6 * EACH) >> 4 & EACH;
    (nibbles + u64::from(b'0') * EACH + letters * u64::from(b'a' - b'9' - 1)).to_be_bytes()
}

/// The calendar part is worked out only when the day differs from the last one asked for.
/// Formatting a whole date takes 90 ns, which is over 4% of a plain GET.
fn http_date(seconds: u64) -> Ascii<HTTP_DATE_BYTES> {
    const DAY_SECONDS: u64 = 86_400;
    thread_local! {
        static LAST_DAY: Cell<(u64, [u8; HTTP_DATE_BYTES])> =
            const { Cell::new((u64::MAX, [0; HTTP_DATE_BYTES])) };
    }
    let seconds = seconds.min(HTTP_DATE_SECONDS_MAX);
    let (day, mut text) = LAST_DAY.get();
    if day != seconds / DAY_SECONDS {
        let date = httpdate::HttpDate::from(UNIX_EPOCH + Duration::from_secs(seconds));
        write!(&mut text[..], "{date}").expect("an HTTP date has a fixed length");
        LAST_DAY.set((seconds / DAY_SECONDS, text));
    }
    let time = [seconds / 3600 % 24, seconds / 60 % 60, seconds % 60];
    for (offset, field) in [17, 20, 23].into_iter().zip(time) {
        text[offset] = b'0' + (field / 10) as u8;
        text[offset + 1] = b'0' + (field % 10) as u8;
    }
    Ascii(text)
}

/// A request's conditional headers; most requests have none.
#[derive(Clone, Debug, Default)]
pub struct Preconditions(Option<Box<Conditions>>);

#[derive(Clone, Debug)]
struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
    if_modified_since: Option<u64>,
    if_unmodified_since: Option<u64>,
}

impl Preconditions {
    pub fn of(headers: &Headers<'_>) -> Self {
        if !headers.names().any(|name| name.starts_with(b"if-")) {
            return Self(None);
        }
        // RFC 9110 §13.1.3: a date that cannot be read is ignored.
        let date = |name| {
            let time = httpdate::parse_http_date(headers.get(name)?).ok()?;
            Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
        };
        Self(Some(Box::new(Conditions {
            if_match: headers.joined("if-match"),
            if_none_match: headers.joined("if-none-match"),
            if_modified_since: date("if-modified-since"),
            if_unmodified_since: date("if-unmodified-since"),
        })))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Refuses a write with 412 unless the resource, `None` if absent, is as the client expects.
    pub fn check_write(&self, current: Option<Validators>) -> Result<(), Problem> {
        let Some(conditions) = &self.0 else {
            return Ok(());
        };
        conditions.check_unchanged(current)?;
        match &conditions.if_none_match {
            Some(tags) if any_matches(tags, current, Comparison::Weak) => {
                Err(failed("If-None-Match"))
            }
            _ => Ok(()),
        }
    }

    /// Turns the 200 of a GET into 304 or 412 where the conditions say so.
    pub fn apply_to_read<'a>(&self, answer: Answer<'a>) -> Result<Answer<'a>, Problem> {
        let (Some(conditions), Some(current), 200) = (&self.0, answer.validators, answer.status)
        else {
            return Ok(answer);
        };
        conditions.check_unchanged(Some(current))?;
        let unchanged = match (&conditions.if_none_match, conditions.if_modified_since) {
            (Some(tags), _) => any_matches(tags, Some(current), Comparison::Weak),
            (None, Some(since)) => !current.composite && current.modified.seconds() <= since,
            (None, None) => false,
        };
        Ok(if unchanged {
            answer.without_body(304)
        } else {
            answer
        })
    }
}

impl Conditions {
    fn check_unchanged(&self, current: Option<Validators>) -> Result<(), Problem> {
        match (&self.if_match, self.if_unmodified_since, current) {
            (Some(tags), ..) if !any_matches(tags, current, Comparison::Strong) => {
                Err(failed("If-Match"))
            }
            (None, Some(since), Some(current)) if current.modified.seconds() > since => {
                Err(failed("If-Unmodified-Since"))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Strong,
    Weak,
}

fn any_matches(tags: &str, current: Option<Validators>, comparison: Comparison) -> bool {
    let Some(current) = current.map(|current| current.entity_tag()) else {
        return false;
    };
    tags.split(',').map(str::trim).any(|tag| {
        let tag = match tag.strip_prefix("W/") {
            Some(opaque) if comparison == Comparison::Weak => opaque,
            _ => tag,
        };
        tag == "*" || tag == current.as_str()
    })
}

fn failed(header: &str) -> Problem {
    let detail = format!("the condition in {header} does not hold");
    Problem::new(Cause::IncorrectConditionalGetRequest, detail)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entity_tag_is_its_version_in_hex() {
        for tag in [0, 0x0123_4567_89ab_cdef, 0xfedc_ba98_7654_3210, u64::MAX] {
            let validators = Validators::from(Timestamp(tag));
            assert_eq!(validators.entity_tag().as_str(), format!("\"{tag:016x}\""));
        }
    }

    #[test]
    fn dates_agree_with_httpdate_within_a_day_and_across_days() {
        for seconds in [0, 59, 86_399, 86_400, 1_797_989_496, 1_797_989_497, 3_600] {
            let expected = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds));
            assert_eq!(http_date(seconds).as_str(), expected);
        }
    }
}
