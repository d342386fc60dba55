//! What consumers report of their own overload in `3gpp-Sbi-Oci` (TS 29.500 §6.4.3).

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use jiff::fmt::rfc2822::DateTimeParser;

use crate::base::data::outbox::origin_of;

const REPORTS_MAX: usize = 256;
const HEADER_BYTES_MAX: usize = 4096;
/// A longer period is cut to this, so that one wrong report cannot silence nudra for good.
const VALIDITY_MAX: Duration = Duration::from_secs(3600);
/// A report is kept this long after its end, so that a repeat of it is known as one.
const KEPT_AFTER_END: Duration = Duration::from_secs(60);

/// The share of notifications that a consumer asks to be spared, and until when.
#[derive(Clone, Copy)]
pub struct Reduction {
    pub percent: u8,
    pub until: Instant,
}

struct Report {
    /// The start of the callback URIs that it is about.
    prefix: String,
    /// The scope, unless that is the prefix. Each scope has reports of its own.
    scope: String,
    made_at: jiff::Timestamp,
    reduction: Reduction,
}

#[derive(Default)]
pub struct ConsumerOverload {
    has_reports: AtomicBool,
    reports: Mutex<Vec<Report>>,
}

impl ConsumerOverload {
    /// Takes note of a header in a request, or in the answer to a call to `callback`. An answer
    /// speaks for its own consumer only. A request must name callback URIs, since nothing tells
    /// which of them belong to an NF instance or set.
    #[inline(never)]
    pub fn note(&self, header: &[u8], callback: Option<&str>) {
        let header = str::from_utf8(header).ok();
        let header = header.filter(|header| header.len() <= HEADER_BYTES_MAX);
        let consumer = callback.map(origin_of);
        // A date holds a comma, so the elements are told apart by their first parameter.
        for element in header.unwrap_or_default().split("Timestamp:").skip(1) {
            let reports = parse(element, consumer).into_iter().flatten();
            reports.for_each(|report| self.keep(report));
        }
    }

    fn keep(&self, new: Report) {
        let mut reports = self.reports.lock().unwrap_or_else(PoisonError::into_inner);
        let same_scope = |old: &&mut Report| old.prefix == new.prefix && old.scope == new.scope;
        if let Some(old) = reports.iter_mut().find(same_scope) {
            if old.made_at < new.made_at {
                *old = new;
            }
            return;
        }
        if reports.len() == REPORTS_MAX {
            reports.sort_by_key(|report| report.reduction.until);
            reports.remove(0);
        }
        reports.push(new);
        self.has_reports.store(true, Relaxed);
    }

    /// Of several reports about `callback`, that with the finest scope holds (§6.4.3.4.1).
    pub fn reduction_for(&self, callback: &str, now: Instant) -> Option<Reduction> {
        if !self.has_reports.load(Relaxed) {
            return None;
        }
        let mut reports = self.reports.lock().unwrap_or_else(PoisonError::into_inner);
        reports.retain(|report| now < report.reduction.until + KEPT_AFTER_END);
        self.has_reports.store(!reports.is_empty(), Relaxed);
        let covers = |report: &&Report| {
            let rest = callback.strip_prefix(&report.prefix);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
                && now < report.reduction.until
        };
        let valid = reports.iter().filter(covers);
        let finest = valid.max_by_key(|report| (report.prefix.len(), report.reduction.percent))?;
        Some(finest.reduction).filter(|reduction| reduction.percent > 0)
    }
}

/// One element of the header (§5.2.3.2.9), from its date on.
fn parse(element: &str, consumer: Option<&str>) -> Option<Vec<Report>> {
    let mut parts = element.splitn(4, ';').map(str::trim);
    let date = parts.next()?.trim_matches('"');
    let made_at = DateTimeParser::new().parse_timestamp(date).ok()?;
    let mut number = |name: &str, unit: char| -> Option<u64> {
        let value = parts.next()?.strip_prefix(name)?.strip_suffix(unit)?;
        value.trim().parse().ok()
    };
    let validity = Duration::from_secs(number("Period-of-Validity:", 's')?);
    let reduction = Reduction {
        percent: number("Overload-Reduction-Metric:", '%')?.min(100) as u8,
        until: Instant::now() + validity.min(VALIDITY_MAX),
    };
    let report = |prefix: &str, scope: &str| Report {
        prefix: prefix.trim_end_matches('/').into(),
        scope: scope.into(),
        made_at,
        reduction,
    };
    let scope = parts.next()?.trim_end_matches([',', ' ']);
    let Some(uris) = scope.strip_prefix("Callback-Uri:") else {
        return Some(vec![report(consumer?, scope)]);
    };
    let quoted = uris.split('"').skip(1).step_by(2);
    let own = quoted.filter(|uri| match consumer {
        Some(consumer) => origin_of(uri) == consumer,
        None => uri.contains("://"),
    });
    Some(own.map(|uri| report(uri, "")).collect())
}
