//! Nudr_GroupIDmap (TS 29.504 §6.2), and the NF groups from which it answers.
//!
//! 3GPP leaves their provisioning open. Here a group is the document
//! `/nf-groups/{nfType}/{nfGroupId}` of the admin listener.

use super::model::{Address, Attribute, Document, Kind, Search, Term, Variables};
use super::read::missing;
use super::write;
use crate::base::contract::{Cause, Method};
use crate::base::data::Reader;
use crate::base::json::{Json, Object, normalize};
use crate::base::message::{Answer, Incoming, Preconditions, Problem, uri};
use crate::base::node::{Call, Node, Work};

const ROOT: &str = "/nf-groups";
/// Each list of ranges, the prefix of the identities in them, and their index attribute.
pub(super) const RANGES: [(&str, &str, Attribute); 2] = [
    ("supiRanges", "imsi-", Attribute::SupiBlock),
    ("gpsiRanges", "msisdn-", Attribute::GpsiBlock),
];
const DIGITS_MAX: usize = 18;

pub fn is_nf_group_path(path: &str) -> bool {
    path.strip_prefix(ROOT)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn variables_of(path: &str) -> Vec<std::borrow::Cow<'static, str>> {
    let segments = path[ROOT.len()..]
        .split('/')
        .filter(|segment| !segment.is_empty());
    segments
        .map(|segment| uri::decode_segment(segment).into_owned().into())
        .collect()
}

pub(super) fn address_of(path: &str) -> Result<Address<'static>, Problem> {
    let kind = Kind::NfGroup;
    let variables = variables_of(path);
    if variables.len() != kind.variable_count() {
        let detail = format!("an NF group's path is {}", kind.template());
        return Err(Problem::new(Cause::ResourceUriStructureNotFound, detail));
    }
    Ok(Address {
        kind,
        variables: variables.into_iter().collect(),
    })
}

/// `GET /nf-groups` and `GET /nf-groups/{nfType}` list the groups' paths.
pub fn serve_nf_groups<'s>(
    node: &'static Node,
    request: &Incoming<'_>,
    path: &str,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let method = Method::parse(request.method).filter(|method| *method != Method::Post);
    let method =
        method.ok_or_else(|| Problem::method_not_allowed(["GET", "PUT", "PATCH", "DELETE"]))?;
    let variables = variables_of(path);
    if method == Method::Get && variables.len() < 2 {
        let groups = Search::of(Kind::NfGroup).all(reader)?;
        let listed = groups
            .iter()
            .filter(|group| group.address.variables.starts_with(&variables));
        let paths: Vec<_> = listed.map(|group| group.address.path()).collect();
        return Ok(Answer::json(200, serde_json::json!(paths).to_string()).into());
    }
    let address = address_of(path)?;
    if method != Method::Get {
        let context = write::Context::of(node, request);
        return write::serve_method(context, request, method, request.body, address, reader);
    }
    let group = get(reader, &address)?;
    let answer = Answer::json(200, group.text).with_validators(group.version);
    Ok(Preconditions::of(&request.headers)
        .apply_to_read(answer)?
        .into())
}

fn get<'s>(reader: &'s Reader<'_>, address: &Address<'_>) -> Result<Document<'s>, Problem> {
    let shard = reader.shard_of(address.owner())?;
    Document::get(reader.data, shard, address)?.ok_or_else(|| missing(shard, address))
}

pub(super) fn number(digits: &str) -> Option<u64> {
    let is_number = digits.len() <= DIGITS_MAX && digits.bytes().all(|byte| byte.is_ascii_digit());
    digits.parse().ok().filter(|_| is_number)
}

pub(super) fn bounds(range: Json<'_>) -> Option<(u64, u64)> {
    let start = number(&range.str_at("start")?)?;
    let end = number(&range.str_at("end")?)?;
    (start <= end).then_some((start, end))
}

pub(super) fn check(body: &[u8], max_depth: usize) -> Result<String, Problem> {
    type Rule = (&'static str, fn(Json<'_>) -> bool, &'static str);
    const RANGE: &str = "must have a start and an end, as strings of 1 to 18 digits in order";
    const RULES: [Rule; 4] = [
        ("supiRanges", |range| bounds(range).is_some(), RANGE),
        ("gpsiRanges", |range| bounds(range).is_some(), RANGE),
        (
            "subscriberIds",
            |id| id.as_str().is_some_and(|id| !id.is_empty()),
            "must be a string",
        ),
        (
            "routingIndicators",
            |indicator| {
                indicator
                    .as_str()
                    .is_some_and(|digits| digits.len() <= 4 && number(&digits).is_some())
            },
            "must be a string of 1 to 4 digits",
        ),
    ];
    let text = normalize(body, max_depth)?;
    let group = Json::new(&text);
    if !group.is_object() {
        return Err(Problem::new(
            Cause::InvalidMsgFormat,
            "an NF group must be a JSON object",
        ));
    }
    let invalid =
        |pointer: String, reason| Problem::invalid(Cause::OptionalIeIncorrect, &pointer, reason);
    for (member, is_valid, reason) in RULES {
        if group.get(member).is_some_and(|list| !list.is_array()) {
            return Err(invalid(format!("/{member}"), "must be an array"));
        }
        if let Some(index) = group.items_at(member).position(|item| !is_valid(item)) {
            return Err(invalid(format!("/{member}/{index}"), reason));
        }
    }
    Ok(text)
}

/// The identities that a group lists one by one, as `subscriberId` spells them.
pub(super) fn listed_ids(group: Json<'_>) -> impl Iterator<Item = String> {
    let texts = move |member| group.items_at(member).filter_map(Json::as_str);
    let routing_indicators = texts("routingIndicators").map(|digits| format!("rid-{digits}"));
    texts("subscriberIds")
        .map(String::from)
        .chain(routing_indicators)
}

/// The numbers that share all but their last `zeros` digits with `number`.
fn block(attribute: Attribute, number: u64, zeros: u32) -> Term {
    Term::new(attribute, &format!("{}e{zeros}", number / 10u64.pow(zeros)))
}

/// A range is indexed as the few decimal blocks that tile it, so that ranges may overlap and a
/// look-up is still one seek for each block that holds the number.
pub(super) fn terms(group: Json<'_>) -> Vec<Term> {
    let mut terms: Vec<_> = listed_ids(group)
        .map(|id| Term::new(Attribute::Supi, &id))
        .collect();
    for (member, _, attribute) in RANGES {
        for (mut start, end) in group.items_at(member).filter_map(bounds) {
            while start <= end {
                let fits = |zeros: &u32| {
                    let size = 10u64.pow(*zeros);
                    start % size == 0 && size - 1 <= end - start
                };
                let zeros = (0..=DIGITS_MAX as u32).take_while(fits).last().unwrap_or(0);
                terms.push(block(attribute, start, zeros));
                start += 10u64.pow(zeros);
            }
        }
    }
    terms
}

fn blocks_holding(subscriber_id: &str) -> impl Iterator<Item = Term> {
    let numbers = RANGES
        .into_iter()
        .filter_map(move |(_, prefix, attribute)| {
            Some((attribute, number(subscriber_id.strip_prefix(prefix)?)?))
        });
    numbers.flat_map(|(attribute, number)| {
        (0..=DIGITS_MAX as u32).map(move |zeros| block(attribute, number, zeros))
    })
}

/// A group that lists the subscriber wins over one whose range holds it; then the lowest id does.
pub(super) fn group_ids<'s>(
    call: &Call<'_>,
    _: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let id = call.query.text("subscriberId").unwrap_or_default();
    let mut groups =
        Search::having(Kind::NfGroup, [Term::new(Attribute::Supi, &id)]).all(reader)?;
    groups.extend(Search::having(Kind::NfGroup, blocks_holding(&id)).all(reader)?);
    let mut nf_types = call.query.texts("nf-type");
    nf_types.sort_unstable();
    nf_types.dedup();
    let mut ids = Object::new();
    for nf_type in nf_types {
        if let Some(group) = groups.iter().find(|group| group.address.owner() == nf_type) {
            ids.string(&nf_type, group.address.id());
        }
    }
    if ids.is_empty() {
        let detail = "no group of these NF types holds the subscriber";
        return Err(Problem::new(Cause::UserNotFound, detail));
    }
    Ok(Answer::json(200, ids.finish()).into())
}

pub(super) fn routing_ids<'s>(
    call: &Call<'_>,
    _: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let [nf_type, id] =
        ["nf-type", "nf-group-id"].map(|name| call.query.text(name).unwrap_or_default());
    let group = get(reader, &Address::new(Kind::NfGroup, &[&nf_type, &id]))?;
    let indicators = group.json().get("routingIndicators");
    let indicators = indicators
        .filter(|list| list.items().next().is_some())
        .ok_or_else(|| Problem::new(Cause::DataNotFound, "the group has no routing indicators"))?;
    let mut result = Object::new();
    result.raw("routingIndicators", indicators.text());
    Ok(Answer::json(200, result.finish()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ranges_blocks_hold_exactly_its_numbers() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let start = random.u64(..1200);
            let end = start + random.u64(..1200);
            let group = format!(r#"{{"supiRanges":[{{"start":"00{start}","end":"00{end}"}}]}}"#);
            let terms = terms(Json::new(&group));
            for number in
                (0..2500)
                    .step_by(37)
                    .chain([start.saturating_sub(1), start, end, end + 1])
            {
                let held = blocks_holding(&format!("imsi-{number:08}"))
                    .any(|block| terms.contains(&block));
                assert_eq!(
                    held,
                    (start..=end).contains(&number),
                    "{number} in {start}..={end}"
                );
            }
        }
    }
}
