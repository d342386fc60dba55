//! PUT, POST, PATCH and DELETE of one stored document.
//!
//! The body is checked on the worker that read it. The rest runs as a job on the shard's owner,
//! where the stored document cannot change under it.

use super::change::{self, Author};
use super::draft::Draft;
use super::model::{Address, DataSet, Document, Kind};
use super::patch::{Discarded, Patch, SqnStep, patch_result};
use super::read::{missing, require_user};
use super::views::{collections, identity};
use super::{features, subscriptions};
use crate::base::contract::{Cause, Method};
use crate::base::data::{Commit, Reader, Space, Timestamp};
use crate::base::json::Json;
use crate::base::message::{
    Answer, Incoming, JSON, JSON_PATCH, Origin, Preconditions, Problem, uri,
};
use crate::base::node::{Call, Node, Work, Write};

type Outcome = Result<Answer<'static>, Problem>;

/// What a write's job needs of its request.
pub(super) struct Context {
    pub author: Author,
    preconditions: Preconditions,
    api_root: String,
    /// The request's path and query, for a method that may create something.
    target: String,
    /// Whether the consumer takes a PatchResult.
    reports_discarded: bool,
}

impl Context {
    pub fn of(node: &'static Node, request: &Incoming<'_>) -> Self {
        let mut context = Self {
            author: Author::of(node, request),
            preconditions: Preconditions::of(&request.headers),
            api_root: String::new(),
            target: String::new(),
            reports_discarded: false,
        };
        if matches!(request.method, "PUT" | "POST") {
            context.api_root = request.api_root();
            context.target = request.target_text().into();
        }
        context
    }

    pub fn of_call(call: &Call<'_>) -> Self {
        Self {
            reports_discarded: call.method == Method::Patch
                && features::query_has(&call.query, features::PATCH_REPORT),
            ..Self::of(call.node, call.request)
        }
    }

    fn is_consumer(&self) -> bool {
        self.author.origin == Origin::Sbi
    }

    /// A consumer writes only below a user, or a subscription, that exists.
    fn require_parent(
        &self,
        commit: &Commit<'_, '_>,
        address: &Address<'_>,
    ) -> Result<(), Problem> {
        if !self.is_consumer() || address.kind.space() == Space::EXPOSURE {
            return Ok(());
        }
        match address
            .kind
            .parent()
            .map(|parent| address.with_kind(parent))
        {
            Some(parent) if commit.read().get(&parent.key())?.is_none() => {
                Err(missing(commit.read(), &parent))
            }
            _ => require_user(commit.read(), address),
        }
    }

    pub fn check_preconditions(
        &self,
        commit: &Commit<'_, '_>,
        address: &Address<'_>,
        old: Option<&Document<'_>>,
    ) -> Result<(), Problem> {
        if self.preconditions.is_empty() {
            return Ok(());
        }
        self.preconditions.check_write(match address.kind {
            Kind::IdentityData => identity::validators(commit, address.owner())?,
            _ => old.map(|old| old.version.into()),
        })
    }

    /// TS 29.505 §5.2.2.3.2.
    pub fn patched(&self, discarded: &[Discarded]) -> Answer<'static> {
        match self.reports_discarded && !discarded.is_empty() {
            true => Answer::json(200, patch_result(discarded)),
            false => Answer::empty(204),
        }
    }

    /// The Location is the request's URI, with `id` if the UDR allocated one
    /// (TS 29.504 §5.2.2.3).
    pub fn created(&self, id: Option<&str>, body: String) -> Answer<'static> {
        let mut location = self.api_root.clone();
        for segment in uri::split_query(&self.target)
            .0
            .split('/')
            .skip(1)
            .chain(id)
        {
            location.push('/');
            location.push_str(&uri::encode_segment(&uri::decode_segment(segment)));
        }
        Answer::json(201, body).with_header("location", location)
    }
}

pub(super) fn serve<'s>(
    call: &Call<'_>,
    address: Address<'static>,
    reader: &Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let context = Context::of_call(call);
    serve_method(
        context,
        call.request,
        call.method,
        call.body,
        address,
        reader,
    )
}

pub(super) fn serve_method<'s>(
    context: Context,
    request: &Incoming<'_>,
    method: Method,
    body: &[u8],
    address: Address<'static>,
    reader: &Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let node = context.author.node;
    let shard = address.shard(&node.data);
    Ok(match method {
        Method::Patch if let Some(step) = sqn_step(&context, request, body, address.kind) => {
            Work::write(shard, move |commit| match step.apply(commit, &address)? {
                Some(version) => Ok(Answer::empty(204).with_validators(version)),
                None => apply_patch(
                    commit,
                    &context,
                    &address,
                    &step.to_patch(),
                    &mut Vec::new(),
                ),
            })
        }
        Method::Patch => {
            let patch = Patch::read(node, request, body, address.kind)?;
            Work::write(shard, move |commit| {
                apply_patch(commit, &context, &address, &patch, &mut Vec::new())
            })
        }
        Method::Delete => Work::write(shard, move |commit| delete(commit, &context, &address)),
        _ => {
            request.media_type(&[JSON])?;
            let text = Draft::check_body(node, address.kind, body)?;
            let draft = Draft::new(&context.author, reader, address, text, &context.api_root)?;
            let report = subscriptions::ImmediateReport::asked_for(&draft);
            let write = Write::new(shard, move |commit| put(commit, &context, &draft));
            subscriptions::conclude(node, write, Vec::new(), report)
        }
    })
}

fn sqn_step(context: &Context, request: &Incoming<'_>, body: &[u8], kind: Kind) -> Option<SqnStep> {
    const STEP_DEPTH: usize = 3;
    let is_usual = kind == Kind::AuthenticationSubscription
        && context.is_consumer()
        && context.preconditions.is_empty()
        && context.author.node.settings.limits.max_json_depth > STEP_DEPTH
        && request.media_type(&[JSON_PATCH]).is_ok();
    is_usual.then(|| SqnStep::read(body))?
}

/// What a consumer's PUT does when the document exists, or does not (TS 29.504 §5.2.2.3).
#[derive(Clone, Copy, PartialEq)]
enum PutRule {
    CreateOrReplace,
    /// Both are answered with 204.
    NeverSaysCreated,
    /// Both are answered with 201.
    AlwaysSaysCreated,
    ReplaceOnly,
    CreateOnly(Cause),
}

fn put_rule(kind: Kind) -> PutRule {
    use Kind::*;
    match kind {
        AuthenticationStatus
        | NetworkAuthenticationStatus
        | SorData
        | UpuData
        | NssaiAckData
        | CagAckData
        | IpSmGw
        | SdmHssSubscriptions => PutRule::NeverSaysCreated,
        BdtPolicy => PutRule::AlwaysSaysCreated,
        SdmSubscription | EeSubscription | GroupEeSubscription => PutRule::ReplaceOnly,
        kind if kind.is_subscription() => PutRule::ReplaceOnly,
        // TS 29.505 §5.2.35.3.1 and TS 29.519 §5.2.9.3.2.
        VnGroup | MbsGroup => PutRule::CreateOnly(Cause::ModificationNotAllowed),
        BdtData | PdtqData => PutRule::CreateOnly(Cause::UpdateNotAllowed),
        _ => PutRule::CreateOrReplace,
    }
}

fn put(commit: &mut Commit<'_, '_>, context: &Context, draft: &Draft) -> Outcome {
    let address = &draft.address;
    let kind = draft.address.kind;
    let rule = if context.is_consumer() {
        put_rule(kind)
    } else {
        PutRule::CreateOrReplace
    };
    let old = change::current(commit, address)?;
    match (rule, &old) {
        (PutRule::ReplaceOnly, None) => return Err(missing(commit.read(), address)),
        (_, None) => context.require_parent(commit, address)?,
        (_, Some(_)) => {}
    }
    context.check_preconditions(commit, address, old.as_ref())?;
    if let (PutRule::CreateOnly(cause), Some(_)) = (rule, &old) {
        return Err(Problem::new(
            cause,
            "the resource exists; change it with PATCH",
        ));
    }
    let (version, text) = draft.replace(commit, &context.author, old.as_ref())?;
    let body =
        || features::answer_offer(kind, Json::new(&text)).unwrap_or_else(|| text.to_string());
    let answer = match rule {
        PutRule::NeverSaysCreated => Answer::empty(204),
        _ if old.is_none() || rule == PutRule::AlwaysSaysCreated => context.created(None, body()),
        _ => match kind.data_set() {
            DataSet::Policy | DataSet::Application | DataSet::Exposure => Answer::json(200, body()),
            _ => Answer::empty(204),
        },
    };
    with_validators(commit, address, version, answer)
}

/// POST to a collection, whose address lacks the id that the UDR allocates.
pub(super) fn post<'s>(
    call: &Call<'_>,
    mut address: Address<'static>,
    reader: &Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let node = call.node;
    let kind = address.kind;
    call.request.media_type(&[JSON])?;
    let text = Draft::check_body(node, kind, call.body)?;
    let context = Context::of(node, call.request);
    address
        .variables
        .push(subscriptions::allocate_id(reader, kind, Json::new(&text))?.into());
    let draft = Draft::new(&context.author, reader, address, text, &context.api_root)?;
    let rivals_elsewhere = subscriptions::remove_distant_rivals(&context.author, reader, &draft)?;
    let report = subscriptions::ImmediateReport::asked_for(&draft);
    let write = Write::new(draft.address.shard(&node.data), move |commit| {
        context.require_parent(commit, &draft.address)?;
        if !context.preconditions.is_empty() {
            let collection = collections::validators_before_post(&commit.reader(), &draft)?;
            context.preconditions.check_write(Some(collection))?;
        }
        subscriptions::remove_rivals(commit, &context.author, &draft)?;
        let (version, text) = draft.replace(commit, &context.author, None)?;
        Ok(context
            .created(Some(draft.address.id()), text.into_owned())
            .with_validators(version))
    });
    Ok(subscriptions::conclude(
        node,
        write,
        rivals_elsewhere,
        report,
    ))
}

/// Documents that a PATCH may create, since a consumer has no other way or need not know.
fn starts_empty(kind: Kind) -> bool {
    use Kind::*;
    matches!(
        kind,
        PpData
            | IdentityData
            | OperatorSpecificData
            | OperatorPolicyData
            | UePolicySet
            | AccessAndMobilityExposure
    )
}

/// A patch applies wholly or not at all, but for operations on unknown attributes, which are put
/// into `discarded`.
pub(super) fn apply_patch(
    commit: &mut Commit<'_, '_>,
    context: &Context,
    address: &Address<'static>,
    patch: &Patch,
    discarded: &mut Vec<Discarded>,
) -> Outcome {
    let old = change::current(commit, address)?;
    match &old {
        None if starts_empty(address.kind) => context.require_parent(commit, address)?,
        None => return Err(missing(commit.read(), address)),
        Some(_) => {}
    }
    context.check_preconditions(commit, address, old.as_ref())?;
    // The operator patches what was written, as the admin listener reads it back.
    if address.kind == Kind::IdentityData && (context.is_consumer() || old.is_none()) {
        identity::patch(commit, &context.author, address, patch, discarded)?;
        let answer = context.patched(discarded);
        return with_validators(commit, address, commit.now(), answer);
    }
    let base = old.as_ref().map_or(Json::new("{}"), Document::json);
    let text = patch.apply(&context.author, address.kind, base, discarded)?;
    let api_root = old
        .as_ref()
        .map(Document::note)
        .transpose()?
        .unwrap_or_default()
        .api_root;
    let draft = Draft::new(
        &context.author,
        &commit.reader(),
        address.clone(),
        text,
        &api_root,
    )?;
    let (version, stored) = draft.replace(commit, &context.author, old.as_ref())?;
    // The consumer must learn of an expiry that is not the one it asked for.
    let answer = match address.kind.is_subscription() && stored != draft.text {
        true => Answer::json(200, stored.into_owned()),
        false => context.patched(discarded),
    };
    with_validators(commit, address, version, answer)
}

fn delete(commit: &mut Commit<'_, '_>, context: &Context, address: &Address<'_>) -> Outcome {
    let old = change::current(commit, address)?.ok_or_else(|| missing(commit.read(), address))?;
    context.check_preconditions(commit, address, Some(&old))?;
    change::remove(commit, &context.author, address, &old)?;
    Ok(Answer::empty(204))
}

/// The validators that a GET would now give.
fn with_validators(
    commit: &Commit<'_, '_>,
    address: &Address<'_>,
    version: Timestamp,
    mut answer: Answer<'static>,
) -> Outcome {
    answer.validators = match address.kind {
        Kind::IdentityData => identity::validators(commit, address.owner())?,
        _ => Some(version.into()),
    };
    Ok(answer)
}
