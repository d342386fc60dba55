//! The handlers of `/subscribers`.

use serde_json::{Value, json};

use super::provisioning::{Outcome, answer, read_supi};
use super::query::{self, Query};
use crate::base::contract::Cause;
use crate::base::message::uri::encode_segment;
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;
use crate::functions::nudr::model::subscriber_entries::supis_of_iccid;
use crate::functions::nudr::model::{is_gpsi, supis_of, user_exists};
use crate::operator::import;
use crate::operator::provisioning::edit::{BUILT_IN, Rules};
use crate::operator::provisioning::notes::Notes;
use crate::operator::provisioning::own::Setting;
use crate::operator::provisioning::profiles::{self, Chosen};
use crate::operator::provisioning::request::{self, Request};
use crate::operator::provisioning::selection::{
    Filter, PAGE_MAX, SELECTED_MAX, Selected, Selection,
};
use crate::operator::provisioning::subscribers::{Expect, not_found};
use crate::operator::provisioning::{identity, summary, swap};

const PAGE_DEFAULT: u64 = 100;
const FILTERS: [&str; 4] = ["prefix", "profile", "registered", "suspended"];

/// Null if there is no such subscriber.
fn summary_of(node: &'static Node, supi: &str) -> Result<Value, Problem> {
    Ok(json!(summary::get(
        &node.data,
        node.data.reader().shard_of(supi)?,
        supi
    )?))
}

fn require_summary(node: &'static Node, supi: &str) -> Result<Value, Problem> {
    Some(summary_of(node, supi)?)
        .filter(Value::is_object)
        .ok_or_else(|| not_found(supi))
}

fn with_notes(status: u16, mut body: Value, notes: &Notes) -> Answer<'static> {
    if let lines @ [_, ..] = &notes.lines()[..] {
        body["notes"] = lines.into();
    }
    answer(status, &body)
}

/// The SUPI that `id` is, or else the lowest that has this GPSI or ICCID.
fn find(node: &'static Node, id: &str, notes: &mut Notes) -> Result<String, Problem> {
    let reader = node.data.reader();
    let malformed =
        |what, cause| Problem::new(Cause::MandatoryIeIncorrect, format!("the {what} {cause}"));
    let mut holders = if id.starts_with("iccid-") {
        let iccid = identity::iccid(id).map_err(|cause| malformed("ICCID", cause))?;
        notes.check_iccid(&reader, &iccid, [])?;
        supis_of_iccid(&reader, &iccid)?
    } else if is_gpsi(id) {
        let gpsi = match identity::msisdn_or_extension(id) {
            Ok(digits) => format!("msisdn-{digits}"),
            Err(cause) if id.starts_with("msisdn-") => return Err(malformed("MSISDN", cause)),
            Err(_) => id.to_owned(),
        };
        notes.check_gpsi(&reader, &gpsi, [])?;
        supis_of(&reader, &gpsi)?
    } else {
        return read_supi(id);
    };
    holders.retain(|supi| {
        let exists = reader
            .shard_of(supi)
            .and_then(|shard| user_exists(shard, supi));
        exists.unwrap_or(true)
    });
    holders.into_iter().next().ok_or_else(|| {
        Problem::new(
            Cause::UserNotFound,
            format!("there is no subscriber with {id}"),
        )
    })
}

/// Says what else digits may mean that are no subscriber's IMSI.
fn with_hint(node: &'static Node, id: &str, problem: Problem) -> Problem {
    let is_known = |other: &String| {
        let supi = find(node, other, &mut Notes::default());
        supi.and_then(|supi| require_summary(node, &supi)).is_ok()
    };
    let meanings = [
        format!("msisdn-{id}"),
        format!("iccid-{id}"),
        format!("imsi-{id:0>15}"),
    ];
    match meanings.into_iter().find(is_known) {
        Some(other) if problem.status() < 500 => {
            Problem::new(problem.cause(), format!("{problem}; did you mean {other}?"))
        }
        _ => problem,
    }
}

pub fn show(node: &'static Node, id: &str) -> Outcome {
    let mut notes = Notes::default();
    let found = find(node, id, &mut notes).and_then(|supi| require_summary(node, &supi));
    let summary = found.map_err(|problem| with_hint(node, id, problem))?;
    Ok(with_notes(200, summary, &notes))
}

pub fn export(node: &'static Node, id: &str) -> Outcome {
    let supi = find(node, id, &mut Notes::default())?;
    let mut lines = Vec::new();
    import::export_subscriber(&node.data, &supi, &mut lines)?;
    Ok(Answer::bytes(200, "application/jsonl", lines))
}

fn filter(node: &'static Node, query: &Query) -> Result<Filter, Problem> {
    let prefix = match query.get("prefix").unwrap_or_default() {
        digits if digits.starts_with(|c: char| c.is_ascii_digit()) => format!("imsi-{digits}"),
        prefix if prefix.is_empty() || identity::is_supi(prefix) => prefix.to_owned(),
        _ => {
            return Err(query::invalid(
                "prefix",
                "must begin with a digit, imsi-, nai-, gci- or gli-",
            ));
        }
    };
    let profile = query.get("profile");
    if let Some(name) = profile
        && profiles::get(&node.data, name)?.is_none()
    {
        return Err(profiles::not_found(name));
    }
    let flag = |name| query.get(name).map(|_| query.flag(name)).transpose();
    Ok(Filter {
        prefix,
        profile: profile.map(str::to_owned),
        registered: flag("registered")?,
        suspended: flag("suspended")?,
    })
}

pub fn list(node: &'static Node, query: &str) -> Outcome {
    let query = Query::parse(query, &[&FILTERS[..], &["after", "limit"]].concat())?;
    let after = query.get("after").map(read_supi).transpose()?;
    let limit = query
        .number("limit", 1..=PAGE_MAX as u64)?
        .unwrap_or(PAGE_DEFAULT);
    let page = filter(node, &query)?.page(&node.data, after.as_deref(), limit as usize)?;
    let mut subscribers = Vec::new();
    for (supi, _) in &page.supis {
        subscribers.extend(Some(summary_of(node, supi)?).filter(Value::is_object));
    }
    let mut body = json!({"subscribers": subscribers});
    if let Some(next) = page.next {
        body["next"] = next.into();
    }
    Ok(answer(200, &body))
}

/// Whom a change is for, by its path and its query.
struct Scope {
    query: Query,
    selection: Selection,
    selected: Selected,
    /// The SUPI, if the request names just one, and so is answered with that subscriber.
    single: Option<String>,
    dry_run: bool,
}

impl Scope {
    fn new(
        node: &'static Node,
        expect: Expect,
        supi: Option<&str>,
        query: &str,
        more: &[&str],
    ) -> Result<Self, Problem> {
        let selectors = match supi {
            Some(_) => vec!["count"],
            None => [&FILTERS[..], &["supi"]].concat(),
        };
        let query = Query::parse(
            query,
            &[&selectors, more, &["after", "limit", "dry-run"]].concat(),
        )?;
        let count = query.number("count", 1..=SELECTED_MAX)?;
        let first = supi.map(read_supi).transpose()?;
        let filter = Some(filter(node, &query)?).filter(|filter| *filter != Filter::default());
        let listed = query
            .all("supi")
            .map(read_supi)
            .collect::<Result<Vec<_>, _>>()?;
        let selection = match (first.clone(), filter, listed.is_empty()) {
            (Some(first), ..) => Selection::Range {
                first,
                count: count.unwrap_or(1),
            },
            (_, Some(filter), true) => Selection::Matching(filter),
            (_, None, false) => Selection::Listed(listed),
            _ => {
                let detail = "select subscribers either by supi, or by prefix, profile, registered and suspended";
                return Err(Problem::new(Cause::MandatoryQueryParamMissing, detail));
            }
        };
        let after = query.get("after").map(read_supi).transpose()?;
        let limit = query
            .number("limit", 1..=SELECTED_MAX)?
            .unwrap_or(SELECTED_MAX);
        let selected = selection.page(
            &node.data,
            after.as_deref(),
            limit as usize,
            expect == Expect::Existing,
        )?;
        if let (Some(first), None, []) = (&first, &after, &selected.supis[..]) {
            return Err(with_hint(node, supi.unwrap_or_default(), not_found(first)));
        }
        let dry_run = query.flag("dry-run")?;
        Ok(Self {
            single: first.filter(|_| count.is_none() && after.is_none()),
            query,
            selection,
            selected,
            dry_run,
        })
    }

    fn extent(&self, notes: &mut Notes) -> Value {
        let Selected {
            supis,
            missing,
            next,
        } = &self.selected;
        let [first, last] = [supis.first(), supis.last()].map(|end| end.map(|(supi, _)| supi));
        let mut extent = json!({"count": supis.len(), "first": first, "last": last});
        if missing.count > 0 {
            extent["missing"] = missing.count.into();
            notes.add("a SUPI that no subscriber has is passed over", missing);
        }
        if let Some(next) = next {
            extent["next"] = next.clone().into();
        }
        extent
    }
}

pub fn write(
    node: &'static Node,
    expect: Expect,
    in_path: Option<&str>,
    query: &str,
    body: &[u8],
) -> Outcome {
    let members = request::members(body)?;
    let in_body = request::supi_in(&members, "supi")?;
    let given = in_path.or(in_body.filter(|_| expect == Expect::New));
    if given.is_none() && expect == Expect::New {
        return Err(Problem::invalid(
            Cause::MandatoryIeMissing,
            "/supi",
            "is missing",
        ));
    }
    let supi = given.map(read_supi).transpose()?;
    if in_body.is_some() && in_body.map(read_supi).transpose()? != supi {
        return Err(Problem::invalid(
            Cause::MandatoryIeIncorrect,
            "/supi",
            "differs from the path's",
        ));
    }
    let mut scope = Scope::new(node, expect, given, query, &["lower-sqn", "apply"])?;
    let existed = match &supi {
        Some(supi) if expect != Expect::Existing => {
            user_exists(node.data.reader().shard_of(supi)?, supi)?
        }
        _ => true,
    };
    let applies_all = scope.query.flag("apply")?;
    let stored = match &scope.single {
        Some(supi) if !applies_all => summary_of(node, supi)?,
        _ => Value::Null,
    };
    let Request {
        profile,
        mut edit,
        read_only,
    } = Request::parse(&members, &stored, expect == Expect::Either)?;
    let rules = Rules {
        profile: profile
            .map(|name| Chosen::named(&node.data, &name))
            .transpose()?,
        lower_sqn: scope.query.flag("lower-sqn")?,
    };
    // A copy of another subscriber's answer has its profile's AMBR, which is nobody's own.
    if let Some(profile) = rules.profile.as_ref().or((!existed).then(|| &*BUILT_IN))
        && let Some(ambr) = edit.own.ambr.value().filter(|_| !applies_all)
        && json!(ambr) == summary::of_service(&profile.service)?["ambr"]
    {
        edit.own.ambr = Setting::Remove;
    }
    let mut notes = Notes::default();
    if edit.suspended == Some(false) && scope.single.is_none() {
        scope.selected.pass_over_replaced(&node.data, &mut notes)?;
    }
    let selected = &scope.selected;
    scope.selection.check_shareable(&edit)?;
    selected.check_read_only(node, &read_only, rules.profile.as_deref())?;
    selected.check(node, expect, &edit, &rules)?;
    let sqns_kept = match scope.dry_run {
        true => 0,
        false => selected.edit(node, expect, edit.clone(), rules.clone())?,
    };
    if let Some(given) = given.filter(|_| !existed) {
        notes.check_length(given);
    }
    selected.review(node, &edit, &rules, &mut notes)?;
    let mut body = match &scope.single {
        Some(supi) if !scope.dry_run => require_summary(node, supi)?,
        _ => scope.extent(&mut notes),
    };
    if sqns_kept > 0 {
        body["sqnsKept"] = sqns_kept.into();
    }
    Ok(match supi.filter(|_| !existed && !scope.dry_run) {
        None => with_notes(200, body, &notes),
        Some(supi) => with_notes(201, body, &notes).with_header(
            "location",
            format!("/subscribers/{}", encode_segment(&supi)),
        ),
    })
}

pub fn delete(node: &'static Node, supi: Option<&str>, query: &str) -> Outcome {
    let scope = Scope::new(node, Expect::Existing, supi, query, &[])?;
    if !scope.dry_run {
        scope.selected.delete(node)?;
    }
    let mut notes = Notes::default();
    Ok(match scope.single {
        Some(_) if !scope.dry_run => Answer::empty(204),
        _ => with_notes(200, scope.extent(&mut notes), &notes),
    })
}

pub fn swap(node: &'static Node, old: &str, query: &str, body: &[u8]) -> Outcome {
    Query::parse(query, &[])?;
    let members = request::members(body)?;
    if let Some(other) = members.keys().find(|name| *name != "to") {
        return Err(Problem::invalid(
            Cause::OptionalIeIncorrect,
            &format!("/{other}"),
            "is not `to`",
        ));
    }
    let missing = || Problem::invalid(Cause::MandatoryIeMissing, "/to", "is missing");
    let new = read_supi(request::supi_in(&members, "to")?.ok_or_else(missing)?)?;
    let mut notes = Notes::default();
    swap::swap(node, &read_supi(old)?, &new, &mut notes)?;
    Ok(with_notes(200, require_summary(node, &new)?, &notes))
}
