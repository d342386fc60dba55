//! The dialects of cores that depart from 3GPP. They mend a Nudr request on its way in and its
//! answer on the way out, so that what is stored fits the standard.
//!
//! It may use `base` and `nudr`.

mod free5gc;
mod open5gs;

use std::borrow::Cow;

use crate::base::data::Reader;
use crate::base::dialect::Dialect;
use crate::base::json::normalize;
use crate::base::message::{Answer, Problem};
use crate::base::node::{Call, Pending, Work};

pub fn mend_query(dialect: Dialect, query: &str) -> Cow<'_, str> {
    match dialect {
        Dialect::Open5gs => open5gs::mend_query(query),
        Dialect::Free5gc | Dialect::Free5gcArray => free5gc::mend_query(query),
    }
}

pub fn serve<'s>(
    dialect: Dialect,
    call: Call<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    match dialect {
        Dialect::Open5gs => open5gs::serve(call, reader),
        Dialect::Free5gc | Dialect::Free5gcArray => free5gc::serve(dialect, call, reader),
    }
}

/// Adapts an NFProfile for the NRF. `api_root` is where its services are reached.
pub fn mend_profile(dialect: Dialect, profile: &mut serde_json::Value, api_root: &str) {
    // These NRFs know the four data sets of Release 15, and may refuse other names.
    let data_sets = profile.pointer_mut("/udrInfo/supportedDataSets");
    if let Some(serde_json::Value::Array(data_sets)) = data_sets {
        data_sets.truncate(4);
    }
    match dialect {
        Dialect::Open5gs => open5gs::mend_profile(profile),
        Dialect::Free5gc | Dialect::Free5gcArray => free5gc::mend_profile(profile, api_root),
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
        Work::Pending(Pending::Slow(job)) => {
            Work::slow_for(move |caller| Ok(apply(job(caller)?, rewrite)))
        }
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
    step: impl Fn(&mut crate::base::data::Commit<'_, '_>, Outcome) -> Outcome + Send + 'static,
) -> Work<'s> {
    match work {
        Work::Pending(Pending::Write(mut write)) => Work::write(write.shard, move |commit| {
            let outcome = (write.job)(commit);
            step(commit, outcome)
        }),
        work => work,
    }
}
