//! The dialects of cores that depart from 3GPP. They mend a Nudr request on its way in and its
//! answer on the way out, so that what is stored fits the standard.

mod free5gc;
mod open5gs;

use std::borrow::Cow;

use clap::ValueEnum;

pub use self::free5gc::routes_as_written;
use crate::data::Reader;
use crate::json::normalize;
use crate::sbi::{Answer, Call, Pending, Problem, Work};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Dialect {
    Open5gs,
    /// free5GC with a UDM from 1.3 to 1.4.5, which reads sm-data only as an object
    Free5gc,
    /// free5GC with a UDM up to 1.2 or after 1.4.5, which reads sm-data only as an array
    Free5gcArray,
}

impl Dialect {
    pub fn mend_query(self, query: &str) -> Cow<'_, str> {
        match self {
            Self::Open5gs => open5gs::mend_query(query),
            Self::Free5gc | Self::Free5gcArray => free5gc::mend_query(query),
        }
    }

    pub fn serve<'s>(self, call: Call<'_>, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
        match self {
            Self::Open5gs => open5gs::serve(call, reader),
            Self::Free5gc | Self::Free5gcArray => free5gc::serve(self, call, reader),
        }
    }

    /// Adapts an NFProfile for the NRF. `api_root` is where its services are reached.
    pub fn mend_profile(self, profile: &mut serde_json::Value, api_root: &str) {
        match self {
            Self::Open5gs => open5gs::mend_profile(profile),
            Self::Free5gc | Self::Free5gcArray => free5gc::mend_profile(profile, api_root),
        }
    }

    /// Open5GS's NRF shows a UDR no UDM, and logs an error for each search.
    pub fn hides_udms(self) -> bool {
        self == Self::Open5gs
    }

    pub fn is_free5gc(self) -> bool {
        matches!(self, Self::Free5gc | Self::Free5gcArray)
    }
}

/// Rewrites the body of a successful answer, whenever that comes.
fn map_body<'s>(
    work: Work<'s>,
    rewrite: impl Fn(&str) -> Option<String> + Send + 'static,
) -> Work<'s> {
    fn apply<'a>(mut answer: Answer<'a>, rewrite: impl Fn(&str) -> Option<String>) -> Answer<'a> {
        if matches!(answer.status, 200 | 201)
            && let Some(text) = str::from_utf8(&answer.body).ok().and_then(rewrite)
        {
            answer.body = text.into_bytes().into();
        }
        answer
    }
    match work {
        Work::Done(answer) => apply(answer, rewrite).into(),
        Work::Pending(Pending::Slow(job)) => Work::slow(move || Ok(apply(job()?, rewrite))),
        work => after_write(work, move |_, outcome| Ok(apply(outcome?, &rewrite))),
    }
}

/// The body as normalized text. One that is no JSON is left for the handler to refuse.
fn normalized_body(call: &Call<'_>) -> Option<String> {
    normalize(call.body, call.node.settings.limits.max_json_depth).ok()
}

type Outcome = Result<Answer<'static>, Problem>;

/// Adds a step to a write, within the same commit.
fn after_write<'s>(
    work: Work<'s>,
    step: impl Fn(&mut crate::data::Commit<'_, '_>, Outcome) -> Outcome + Send + 'static,
) -> Work<'s> {
    match work {
        Work::Pending(Pending::Write(mut write)) => Work::write(write.shard, move |commit| {
            let outcome = (write.job)(commit);
            step(commit, outcome)
        }),
        work => work,
    }
}
