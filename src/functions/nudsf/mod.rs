//! The UDSF (TS 29.598): records, timers, subscriptions and meta schemas.
//!
//! Each of the four is one stored [entry](layout::Entry), placed by its id. A handler decides what
//! becomes of the entry; [`write`] commits that together with its [`index`] entries and its
//! notifications. A [`search`] asks the index of every shard.
//!
//! It may use `base`.

mod callback;
mod document;
mod index;
mod layout;
pub mod multipart;
mod prefetch;
mod record;
mod request;
mod schema;
mod search;
mod subscription;
mod timer;
mod transfer;
mod write;

pub use callback::{callback_of, end_subscription};
pub use index::place;
pub use layout::{is_derived, is_transient};
pub use prefetch::likely_key;
pub use search::{Counts, Filter, FilterError, FilterLimits};
pub use transfer::{Import, export, exported_spaces, import};

use self::layout::{Entry, Kind};
use self::request::Request;
use crate::base::contract::Cause;
use crate::base::contract::Method::{Delete, Get, Patch, Put};
use crate::base::data::{Commit, DataError, Reader, Timestamp};
use crate::base::message::{Features, Problem};
use crate::base::node::{Call, Node, Work};

/// All of table 6.1.8-1: AdvancedQuery, Meta Schema, CombinedSearchRetrieve, BulkOperations,
/// AdvancedCounting, PartialRecordUpdate and RecordDeletePartialSuccess.
pub const FEATURES: Features = Features::of(&[1, 2, 3, 4, 5, 6, 7]);
/// All of table 6.2.8-1: PeriodicTimer, Meta Schema and TimerDeletePartialSuccess.
pub const TIMER_FEATURES: Features = Features::of(&[1, 2, 3]);

pub fn serve<'s>(call: &Call<'_>, reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    handle(&Request::new(call, reader)?).map_err(|problem| match (call.method, problem.status()) {
        // A read has nothing to fail on but what is stored.
        (Get, 500) => Problem::new(Cause::DatabaseInconsistency, problem.to_string()),
        _ => problem,
    })
}

fn handle<'s>(request: &Request<'_, '_, 's>) -> Result<Work<'s>, Problem> {
    let call = request.call;
    let template = call.route.resource.template.as_str();
    let resource = template.strip_prefix("/{realmId}/{storageId}/");
    match (resource.unwrap_or_default(), call.method) {
        ("records/{recordId}", Get) => record::get(request),
        ("records/{recordId}", Put) => record::put(request),
        ("records/{recordId}", Patch) => record::patch(request),
        ("records/{recordId}", Delete) => record::delete(request),
        ("records/{recordId}/meta", Get) => record::get_meta(request),
        ("records/{recordId}/meta", Patch) => record::patch_meta(request),
        ("records/{recordId}/blocks", Get) => record::get_blocks(request),
        ("records/{recordId}/blocks/{blockId}", Get) => record::get_block(request),
        ("records/{recordId}/blocks/{blockId}", Put) => record::put_block(request),
        ("records/{recordId}/blocks/{blockId}", Delete) => record::delete_block(request),
        ("records", Get) => search::records(request),
        ("records", Delete) => search::delete(request, Kind::Record),
        ("timers/{timerId}", Get) => request.get_document(Kind::Timer),
        ("timers/{timerId}", Put) => timer::put(request),
        ("timers/{timerId}", Patch) => timer::patch(request),
        ("timers/{timerId}", Delete) => timer::delete(request),
        ("timers", Get) => search::timers(request),
        ("timers", Delete) => search::delete(request, Kind::Timer),
        ("subs-to-notify/{subscriptionId}", Get) => request.get_document(Kind::Subscription),
        ("subs-to-notify/{subscriptionId}", Put) => subscription::put(request),
        ("subs-to-notify/{subscriptionId}", Patch) => subscription::patch(request),
        ("subs-to-notify/{subscriptionId}", Delete) => subscription::delete(request),
        ("subs-to-notify", Get) => subscription::list(request),
        ("meta-schemas/{schemaId}", Get) => request.get_document(Kind::Schema),
        ("meta-schemas/{schemaId}", Put) => schema::put(request),
        ("meta-schemas/{schemaId}", Delete) => schema::delete(request),
        _ => Err(Problem::system_failure("the operation has no handler")),
    }
}

/// Acts on the value under `target`, whose deadline entry has come due and has been removed.
pub fn on_deadline(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    target: &[u8],
    due: Timestamp,
) -> Result<(), Problem> {
    match expire(node, commit, target, due) {
        // Failing would hold back every later deadline of the shard.
        Err(error @ DataError::Damaged(_)) => {
            tracing::error!(%error, "a deadline was passed over");
            Ok(())
        }
        outcome => Ok(outcome?),
    }
}

fn expire(
    node: &Node,
    commit: &mut Commit<'_, '_>,
    target: &[u8],
    due: Timestamp,
) -> Result<(), DataError> {
    let Some(stored) = commit.read().get(target)? else {
        return Ok(());
    };
    let (address, entry) = Entry::decode_addressed(commit.data, target, stored)?;
    let address = address.into_owned();
    let entry = entry.into_owned();
    if index::deadline(address.kind, &entry)? != Some(due) {
        return Ok(());
    }
    write::expire(node, commit, &address, &entry)
}
