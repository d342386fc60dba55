//! The dialects of cores that depart from 3GPP. They mend a request on its way in and an answer
//! on its way out, so the handlers know only the standard.

mod free5gc;
mod open5gs;

use std::borrow::Cow;

use clap::ValueEnum;

use crate::data::Reader;
use crate::nudr::model::Kind;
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
            Self::Open5gs => query.into(),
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

    /// free5GC's PCF takes the id of influence data from the `resUri` of each listed item.
    pub fn needs_res_uri(self, kind: Kind) -> bool {
        self != Self::Open5gs && kind == Kind::Influence
    }
}

/// Rewrites the answer of a read.
fn map_body<'s>(work: Work<'s>, rewrite: impl FnOnce(&str) -> Option<String>) -> Work<'s> {
    match work {
        Work::Done(mut answer) if answer.status == 200 => {
            if let Some(text) = str::from_utf8(&answer.body).ok().and_then(rewrite) {
                answer.body = text.into_bytes().into();
            }
            answer.into()
        }
        work => work,
    }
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
