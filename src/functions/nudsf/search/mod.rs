//! Searching, counting and deleting by filter (TS 29.598 §6.1.3.2, §6.2.3.2).

mod bulk;
mod candidate;
mod count;
mod expression;
mod plan;
mod results;
mod scan;
mod summary;
mod tally;

pub use count::Counts;
pub use expression::{Expression, Field, Filter, FilterError, FilterLimits, Interval};
pub use scan::Search;

use self::bulk::BulkDelete;
use self::expression::Subject;
use self::results::{Listing, Retrieve, descriptor};
use self::scan::Halt;
use super::layout::Kind;
use super::request::{Request, Served};
use super::schema::tag_rules;
use super::{FEATURES, TIMER_FEATURES};
use crate::base::contract::Cause;
use crate::base::data::Timestamp;
use crate::base::json::{Array, Json, Object};
use crate::base::message::{Answer, Problem};
use crate::base::node::{Node, Work};

const KILO_OCTET_BYTES: usize = 1000;
const RECORD_DELETE_PARTIAL_SUCCESS: u32 = 7;
const TIMER_DELETE_PARTIAL_SUCCESS: u32 = 3;

pub fn records<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let query = &request.call.query;
    let is_given = |name| query.get(name).is_some_and(|value| value.text() != "false");
    for (one, other) in [
        ("tag-count-filter", "filter"),
        ("tag-count-filter", "count-indicator"),
        ("tag-count-filter", "retrieve-records"),
        ("countType", "tag-count-filter"),
        ("countType", "count-indicator"),
        ("countType", "retrieve-records"),
        ("count-indicator", "retrieve-records"),
    ] {
        if is_given(one) && is_given(other) {
            let reason = format!("cannot be combined with {other}");
            return Err(Problem::invalid(
                Cause::InvalidQueryParam,
                &format!("query {one}"),
                &reason,
            ));
        }
    }
    let features = query.text("supported-features");
    let features = features.map(|offered| FEATURES.negotiate(&offered).to_string());
    if let Some(counts) = query.get("tag-count-filter") {
        return count_tags(request, counts, features);
    }
    if is_given("countType") || is_given("tag") {
        // The OpenAPI file makes each member of a lone count expression a parameter of its own.
        let mut count = Object::new();
        count.string("countType", &query.text("countType").unwrap_or_default());
        for name in ["tag", "filter"] {
            if let Some(value) = query.get(name) {
                count.raw(name, value.text());
            }
        }
        return count_tags(request, Json::new(&count.finish()), features);
    }
    let filter = filter(request)?.unwrap_or(Expression::All);
    let sort_tag = consult_schema(request, "filter", &filter, None)?;
    let number = |name| Some(usize::try_from(query.get(name)?.as_u64()?).unwrap_or(usize::MAX));
    let payload_bytes =
        number("max-payload-size").map(|size| size.saturating_mul(KILO_OCTET_BYTES));
    let listing = Listing {
        order_tag: filter.range_tag().map(String::from).or(sort_tag),
        filter,
        references_max: match query.flag("count-indicator") {
            true => 0,
            false => number("limit-range").unwrap_or(usize::MAX),
        },
        payload_bytes_max: payload_bytes
            .unwrap_or(usize::MAX)
            .min(request.node.settings.limits.max_answer_bytes),
        retrieve: match query.text("retrieve-records").as_deref() {
            None => None,
            Some("ONLY_META") => Some(Retrieve::OnlyMeta),
            Some("META_AND_BLOCKS") => Some(Retrieve::MetaAndBlocks),
            Some(_) => {
                return Err(incorrect(
                    request,
                    "retrieve-records",
                    "must be ONLY_META or META_AND_BLOCKS",
                ));
            }
        },
        collection_uri: request
            .storage
            .collection_uri(&request.call.request.api_root(), Kind::Record),
        features,
    };
    run(request, Kind::Record, move |search| listing.answer(search))
}

fn count_tags<'s>(
    request: &Request<'_, '_, 's>,
    counts: Json,
    features: Option<String>,
) -> Served<'s> {
    let counts = Counts::parse(counts.text(), FilterLimits::of(&request.node.settings.udsf));
    let counts =
        counts.map_err(|error| incorrect(request, "tag-count-filter", &error.to_string()))?;
    for count in &counts.0 {
        consult_schema(request, "tag-count-filter", &count.filter, count.tag())?;
    }
    run(request, Kind::Record, move |search| {
        let mut descriptor = descriptor(0, features.as_deref());
        descriptor.raw("tagCountResult", &counts.evaluate(search)?);
        Ok(Answer::json(200, descriptor.finish()))
    })
}

pub fn timers<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let filter = selection(request)?;
    run(request, Kind::Timer, move |search| {
        let mut ids = search.ids(&filter)?;
        if ids.is_empty() {
            return Ok(Answer::empty(204));
        }
        ids.sort_unstable();
        let mut list = Array::new();
        for id in &ids {
            list.string(id);
        }
        let mut result = Object::new();
        result.raw("timerIds", &list.finish());
        Ok(Answer::json(200, result.finish()))
    })
}

pub fn delete<'s>(request: &Request<'_, '_, 's>, kind: Kind) -> Served<'s> {
    let node = request.node;
    let storage = request.storage.clone();
    let filter = selection(request)?;
    // A collection always exists, and has no validators that a condition could name.
    request
        .call
        .preconditions()
        .check_write(Some(Timestamp(0).into()))?;
    let offered = request
        .call
        .query
        .text("supported-features")
        .unwrap_or_default();
    let reports_failures = match kind {
        Kind::Timer => TIMER_FEATURES
            .negotiate(&offered)
            .has(TIMER_DELETE_PARTIAL_SUCCESS),
        _ => FEATURES
            .negotiate(&offered)
            .has(RECORD_DELETE_PARTIAL_SUCCESS),
    };
    let delete = BulkDelete {
        kind,
        storage,
        filter,
        reports_failures,
    };
    Ok(Work::slow_for(move |caller| delete.run(node, caller)))
}

/// Answers at once if the search is short, and else starts it over on a thread of its own.
fn run<'s>(
    request: &Request<'_, '_, 's>,
    kind: Kind,
    answer: impl Fn(&Search) -> Result<Answer<'static>, Halt> + Send + 'static,
) -> Served<'s> {
    let node = request.node;
    match answer(&Search::unbounded(node, request.reader, kind, &request.storage).on_a_worker()) {
        Err(Halt::OutOfSteps) => {
            let storage = request.storage.clone();
            Ok(Work::slow_for(move |caller| {
                let reader = node.data.reader();
                Ok(answer(
                    &Search::unbounded(node, &reader, kind, &storage).for_caller(caller),
                )?)
            }))
        }
        outcome => Ok(outcome?.into()),
    }
}

fn incorrect(request: &Request, name: &str, reason: &str) -> Problem {
    let mut parameters = request
        .call
        .operation
        .iter()
        .flat_map(|operation| &operation.query);
    let cause = match parameters.any(|parameter| parameter.name == name && parameter.required) {
        true => Cause::MandatoryQueryParamIncorrect,
        false => Cause::OptionalQueryParamIncorrect,
    };
    Problem::invalid(cause, &format!("query {name}"), reason)
}

fn filter(request: &Request) -> Result<Option<Expression>, Problem> {
    let Some(filter) = request.call.query.get("filter") else {
        return Ok(None);
    };
    match Filter::parse(filter.text(), FilterLimits::of(&request.node.settings.udsf)) {
        Ok(Filter(expression)) => Ok(Some(expression)),
        Err(error) => Err(incorrect(request, "filter", &error.to_string())),
    }
}

/// What `filter` and `expired-filter` select together. One of them must be given.
fn selection(request: &Request) -> Result<Expression, Problem> {
    let expired = request
        .call
        .query
        .flag("expired-filter")
        .then_some(Expression::Expired);
    let filter = filter(request)?;
    if filter.is_none() && expired.is_none() {
        let reason = "is needed unless expired-filter is given";
        return Err(Problem::invalid(
            Cause::MandatoryQueryParamMissing,
            "query filter",
            reason,
        ));
    }
    let selection = Expression::all_of(filter.into_iter().chain(expired));
    consult_schema(request, "filter", &selection, None)?;
    Ok(selection)
}

/// Where a filter names a meta schema, refuses its tags of type OTHER_TAG (§6.1.6.3.6), and
/// returns the first tag that it has sorted.
fn consult_schema(
    request: &Request,
    parameter: &str,
    filter: &Expression,
    counted: Option<&str>,
) -> Result<Option<String>, Problem> {
    let address = filter
        .schema_id()
        .map(|id| request.storage.address(Kind::Schema, id));
    let Some(schema) = address
        .map(|address| request.find(&address))
        .transpose()?
        .flatten()
    else {
        return Ok(None);
    };
    let mut used = Vec::from_iter(counted);
    filter.walk(&mut |unit| {
        if let Expression::Compare { tag, .. } = unit {
            used.push(tag);
        }
    });
    let schema = schema.document(Kind::Schema)?;
    if let Some(rule) =
        tag_rules(schema).find(|rule| !rule.is_searchable() && used.contains(&&*rule.name))
    {
        let detail = format!(
            "the meta schema bars the tag {:?} from searching and counting",
            rule.name
        );
        return Err(Problem::invalid(
            Cause::InvalidQueryParam,
            &format!("query {parameter}"),
            &detail,
        ));
    }
    Ok(tag_rules(schema)
        .find(|rule| rule.sorts)
        .map(|rule| rule.name.into()))
}

pub fn answer_too_large(node: &Node, parameter: &str) -> Problem {
    let limit = node.settings.limits.max_answer_bytes;
    let detail = format!(
        "the answer would pass the limit of {limit} bytes (--max-answer-bytes); ask for less"
    );
    Problem::invalid(
        Cause::InvalidQueryParam,
        &format!("query {parameter}"),
        &detail,
    )
}

impl Search<'_> {
    /// The ids of all matches, if one answer can list them.
    fn ids(&self, filter: &Expression) -> Result<Vec<Box<str>>, Halt> {
        let mut room_bytes = self.node.settings.limits.max_answer_bytes;
        let mut ids = Vec::new();
        self.each_match(filter, &mut |candidate| {
            let rest = room_bytes.checked_sub(candidate.id().len() + r#""","#.len());
            room_bytes = rest.ok_or_else(|| answer_too_large(self.node, "filter"))?;
            ids.push(candidate.id().into());
            Ok(())
        })?;
        Ok(ids)
    }
}
