//! GET of one stored document, and what to say when it is not there.

use std::borrow::Cow;

use nudra_storage::Read;

use super::filters::Narrowing;
use super::model::{Address, DEFAULT_PLMN, Document, Kind, user_exists};
use super::{features, routes};
use crate::base::contract::{Cause, Method, Query, Route, contract};
use crate::base::data::{DataError, Key, Reader, Space};
use crate::base::json::{Json, select_fields};
use crate::base::message::{Answer, Features, Headers, Incoming, Origin, Problem};
use crate::base::node::{Call, Node, Work};

/// Without a query, the answer borrows from the reader and nothing is allocated.
pub(super) fn get<'s>(
    call: &Call<'_>,
    address: &Address<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let shard = reader.shard_of(address.owner())?;
    let arena = Some(reader.arena());
    let Some(document) = Document::get_served_into(reader.data, shard, address, arena)? else {
        return Err(missing(shard, address));
    };
    let mut validators = document.version.into();
    let narrowing = Narrowing::of(call, reader);
    let mut text = narrowing
        .apply(address, document.text, &mut validators)?
        .ok_or_else(|| Problem::new(Cause::DataNotFound, "no data matches the query"))?;
    if !call.query.is_empty() {
        let negotiated = features::of_query(&call.query);
        let reported =
            negotiated.and_then(|ours| features::report(address.kind, Json::new(&text), ours));
        text = reported.map_or(text, Into::into);
        let fields = call.query.texts("fields");
        if !fields.is_empty() {
            text = select_fields(Json::new(&text), &fields).into();
        }
    }
    let mut answer = Answer::json(200, text).with_validators(validators);
    finish(call, &mut answer)?;
    Ok(answer.into())
}

/// The last step of every GET: caching and the conditional headers.
#[inline]
pub(super) fn finish(call: &Call<'_>, answer: &mut Answer<'_>) -> Result<(), Problem> {
    if call.operation.is_some_and(|operation| operation.cacheable) {
        answer.cache_control = Some(&call.node.cache_control);
    }
    let preconditions = call.preconditions();
    if !preconditions.is_empty() {
        *answer = preconditions.apply_to_read(std::mem::replace(answer, Answer::empty(200)))?;
    }
    Ok(())
}

/// A GET that the UDR makes of itself, to learn what a consumer would be answered.
pub(super) struct Get {
    pub route: Route<'static>,
    pub query: Query,
}

impl Get {
    /// `None` if the SBI would refuse the request. `features` count unless the query has its own.
    pub fn new(node: &Node, path: &str, query: &str, features: Features) -> Option<Self> {
        let route = contract().route(path).ok()?;
        let operation = route.resource.operation(Method::Get)?;
        route.check_variables().ok()?;
        let parse = |query: &str| {
            let parsed = operation.parse_query(query, node.settings.limits.max_json_depth);
            parsed.ok()
        };
        let mut parsed = parse(query)?;
        if routes::lacks_parameter(route.resource, &parsed) {
            return None;
        }
        if features::change_answer_of(route.resource, features)
            && features::of_query(&parsed).is_none()
        {
            parsed = parse(&format!("{query}&supported-features={features}"))?;
        }
        Some(Self {
            route: route.into_owned(),
            query: parsed,
        })
    }

    /// The body of a 200, or `None` for any other answer and for a search that takes long.
    pub fn answer(
        &self,
        node: &'static Node,
        reader: &Reader<'_>,
    ) -> Result<Option<String>, Problem> {
        let request = Incoming {
            origin: Origin::Sbi,
            peer: nudra_net::Peer::UNKNOWN,
            method: Method::Get.as_str(),
            target: &[],
            authority: &[],
            is_tls: false,
            headers: Headers::default(),
            body: &[],
            unread_writes: 0,
        };
        let variables = self.route.variables.iter();
        let call = Call {
            node,
            request: &request,
            method: Method::Get,
            route: Route {
                resource: self.route.resource,
                variables: variables.map(|text| (&**text).into()).collect(),
            },
            resolved_supi: None,
            operation: self.route.resource.operation(Method::Get),
            query: Cow::Borrowed(&self.query),
            body: &[],
        };
        match routes::serve(&call, reader) {
            Ok(Work::Done(answer)) if answer.status == 200 => {
                Ok(String::from_utf8(answer.body.into()).ok())
            }
            Err(problem) if problem.status() >= 500 => Err(problem),
            _ => Ok(None),
        }
    }
}

/// The 404 for a document that is not stored, with the cause that TS 29.504 §6.1.6 puts first.
pub fn missing(shard: &dyn Read, address: &Address<'_>) -> Problem {
    if let Err(problem) = require_user(shard, address) {
        return problem;
    }
    let (cause, detail) = match address.kind {
        kind if kind.is_subscription() => {
            (Cause::SubscriptionNotFound, "there is no such subscription")
        }
        Kind::VnGroup | Kind::MbsGroup | Kind::GroupIdentifiers => {
            (Cause::GroupIdentifierNotFound, "there is no such group")
        }
        kind if kind.is_per_plmn() => match serves_plmn(shard, address.owner(), address.id()) {
            Ok(true) => (Cause::DataNotFound, "no such data is stored"),
            Ok(false) => (
                Cause::PlmnNotFound,
                "the user has no data for this serving PLMN",
            ),
            Err(error) => return error.into(),
        },
        _ => (Cause::DataNotFound, "no such data is stored"),
    };
    Problem::new(cause, detail)
}

/// USER_NOT_FOUND if the address is that of a UE about which nothing is stored.
pub(super) fn require_user(shard: &dyn Read, address: &Address<'_>) -> Result<(), Problem> {
    let owner = address.owner();
    let may_be_a_groups = matches!(
        address.kind,
        Kind::PpDataEntry | Kind::NiddAuthorizationData | Kind::ServiceAuthorizationData
    );
    let is_a_groups = may_be_a_groups && (owner.starts_with("extgroupid-") || owner == "anyUE");
    if !address.kind.belongs_to_ue() || is_a_groups || user_exists(shard, owner)? {
        return Ok(());
    }
    let exposure = Key::of_ue(Space::EXPOSURE, owner);
    if address.kind.space() == Space::EXPOSURE && shard.prefix(&exposure).next().is_some() {
        return Ok(());
    }
    Err(Problem::new(Cause::UserNotFound, "there is no such user"))
}

pub(super) fn unknown_gpsi() -> Problem {
    let detail = "no user has this GPSI in am-data's gpsis or identity-data's gpsiList";
    Problem::new(Cause::UserNotFound, detail)
}

fn serves_plmn(shard: &dyn Read, supi: &str, plmn: &str) -> Result<bool, DataError> {
    for kind in Kind::ALL.iter().filter(|kind| kind.is_per_plmn()) {
        for plmn in [plmn, DEFAULT_PLMN] {
            if shard
                .get(&Address::new(*kind, &[supi, plmn]).key())?
                .is_some()
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
