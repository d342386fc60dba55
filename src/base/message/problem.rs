//! Errors as `application/problem+json` (TS 29.571 §5.2.4.1), and the cause that each
//! internal error has.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nudra_net::Refusal;
use nudra_storage::{ReadError, WriteError};

use super::{Answer, Features, PROBLEM_JSON, uri};
use crate::base::contract::{Cause, Invalid, RouteError};
use crate::base::data::{DataError, Timestamp};
use crate::base::json::{Array, JsonError, Object, PatchError, PatchErrorKind};

const RETRY_AFTER_SECONDS: &str = "1";

/// A refusal. Its texts name attributes and never repeat their values, which may be keys.
#[derive(Clone, Debug)]
pub struct Problem(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    cause: Cause,
    detail: String,
    invalid_params: Vec<(String, String)>,
    features: Features,
    headers: Vec<(&'static str, String)>,
    needed_room_bytes: Option<usize>,
}

impl Problem {
    pub fn new(cause: Cause, detail: impl Into<String>) -> Self {
        Self(Box::new(Details {
            cause,
            detail: detail.into(),
            invalid_params: Vec::new(),
            features: Features::default(),
            headers: Vec::new(),
            needed_room_bytes: None,
        }))
    }

    /// A refusal of one attribute (a JSON Pointer) or one parameter (`query NAME`).
    pub fn invalid(cause: Cause, param: &str, reason: &str) -> Self {
        Self::new(cause, format!("{param}: {reason}")).with_param(param, reason)
    }

    /// Nothing was done, and the request may be sent again.
    pub fn congestion(detail: impl Into<String>) -> Self {
        Self::new(Cause::NfCongestion, detail).with_header("retry-after", RETRY_AFTER_SECONDS)
    }

    /// Nothing was done, and the request is to be served again once its answer has room.
    pub fn needs_room(answer_bytes: usize) -> Self {
        let mut problem = Self::of_refusal(Refusal::BuffersFull, b"");
        problem.0.needed_room_bytes = Some(answer_bytes);
        problem
    }

    pub fn needed_room_bytes(&self) -> Option<usize> {
        self.0.needed_room_bytes
    }

    pub fn system_failure(detail: impl Into<String>) -> Self {
        Self::new(Cause::SystemFailure, detail)
    }

    pub fn panicked() -> Self {
        Self::system_failure("the request hit a fault in nudra")
    }

    pub fn method_not_allowed<'m>(allowed: impl IntoIterator<Item = &'m str>) -> Self {
        let allowed = allowed.into_iter().collect::<Vec<_>>().join(", ");
        Self::new(
            Cause::MethodNotAllowed,
            format!("this resource takes {allowed}"),
        )
        .with_header("allow", allowed)
    }

    pub fn with_param(mut self, param: impl Into<String>, reason: impl Into<String>) -> Self {
        self.0.invalid_params.push((param.into(), reason.into()));
        self
    }

    pub fn with_header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.0.headers.push((name, value.into()));
        self
    }

    /// Tells the consumer what the API supports (TS 29.500 §5.2.9).
    pub fn with_features(mut self, features: Features) -> Self {
        self.0.features = features;
        self
    }

    /// The same details under another cause.
    pub fn with_cause(mut self, cause: Cause) -> Self {
        self.0.cause = cause;
        self
    }

    /// The first of its `invalidParams`.
    pub fn param(&self) -> Option<&str> {
        self.0
            .invalid_params
            .first()
            .map(|(param, _)| param.as_str())
    }

    pub fn status(&self) -> u16 {
        self.0.cause.status()
    }

    pub fn cause(&self) -> Cause {
        self.0.cause
    }

    pub fn into_answer(self) -> Answer<'static> {
        let mut details = *self.0;
        if details.invalid_params.is_empty()
            && let Some(whole) = whole_param(details.cause)
        {
            let reason = details.detail.clone();
            details.invalid_params.push((whole.into(), reason));
        }
        let mut body = Object::new();
        let status = details.cause.status();
        let code = http::StatusCode::from_u16(status).ok();
        if let Some(title) = code.and_then(|code| code.canonical_reason()) {
            body.string("title", title);
        }
        body.raw("status", itoa::Buffer::new().format(status));
        body.string("detail", &details.detail);
        if !details.cause.name().is_empty() {
            body.string("cause", details.cause.name());
        }
        if !details.invalid_params.is_empty() {
            let params = details.invalid_params.iter().map(|(param, reason)| {
                let mut entry = Object::new();
                entry.string("param", param).string("reason", reason);
                entry.finish()
            });
            body.raw("invalidParams", &params.collect::<Array>().finish());
        }
        if details.features != Features::default() {
            body.string("supportedFeatures", &details.features.to_string());
        }
        let mut answer = Answer::bytes(status, PROBLEM_JSON, body.finish().into_bytes());
        answer.cause = Some(details.cause);
        answer.headers = details.headers;
        answer
    }
}

/// These causes must come with `invalidParams` (TS 29.500 table 5.2.7.2-1, NOTE 1). Where no one
/// part is at fault, the whole query is named, or the whole body by the empty JSON Pointer.
fn whole_param(cause: Cause) -> Option<&'static str> {
    match cause {
        Cause::InvalidQueryParam
        | Cause::MandatoryQueryParamIncorrect
        | Cause::OptionalQueryParamIncorrect
        | Cause::MandatoryQueryParamMissing => Some("query"),
        Cause::MandatoryIeIncorrect | Cause::OptionalIeIncorrect | Cause::MandatoryIeMissing => {
            Some("")
        }
        _ => None,
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.detail)
    }
}

impl std::error::Error for Problem {}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        let mut problem = Self::new(invalid.cause, invalid.detail);
        problem.0.invalid_params = invalid.params;
        problem
    }
}

impl From<JsonError> for Problem {
    fn from(error: JsonError) -> Self {
        Self::new(Cause::InvalidMsgFormat, error.to_string())
    }
}

impl From<PatchError> for Problem {
    fn from(error: PatchError) -> Self {
        let cause = match error.kind {
            PatchErrorKind::Malformed => Cause::MandatoryIeIncorrect,
            PatchErrorKind::Unprocessable => Cause::UnprocessableRequest,
            PatchErrorKind::TooLarge => Cause::MaxJsonSizeExceeded,
        };
        Self::new(cause, error.to_string()).with_param(error.pointer, error.reason)
    }
}

impl From<DataError> for Problem {
    fn from(error: DataError) -> Self {
        // A client that repeats its request must not flood the log. The line of its refusal, which
        // has a limit of its own, names the subscriber.
        static LOGGED_AT_SECOND: AtomicU64 = AtomicU64::new(0);
        let now = Timestamp::now().seconds();
        if LOGGED_AT_SECOND.swap(now, Relaxed) != now {
            tracing::error!(%error, "a request failed on stored data");
        }
        Self::system_failure(error.to_string())
    }
}

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        DataError::from(error).into()
    }
}

impl From<WriteError> for Problem {
    fn from(error: WriteError) -> Self {
        let detail = error.to_string();
        match error {
            WriteError::Busy | WriteError::Closed | WriteError::Unavailable => {
                Self::congestion(detail)
            }
            WriteError::OutcomeUnknown => Self::new(Cause::TimedOutRequest, detail),
            WriteError::DiskFull => Self::new(Cause::InsufficientResources, detail),
            WriteError::KeyTooLong { .. } => Self::new(Cause::UriTooLong, detail),
            _ => Self::system_failure(detail),
        }
    }
}

impl From<RouteError> for Problem {
    fn from(error: RouteError) -> Self {
        match error {
            RouteError::UnknownApi => Self::new(
                Cause::InvalidApi,
                "the APIs here are /nudr-dr/v2, /nudr-group-id-map/v1, /nudsf-dr/v1 and /nudsf-timer/v1",
            ),
            RouteError::UnknownResource => Self::new(
                Cause::ResourceUriStructureNotFound,
                "the API has no resource with such a path",
            ),
            RouteError::BadEncoding => Self::new(
                Cause::InvalidMsgFormat,
                "the URI is not percent-encoded UTF-8",
            ),
        }
    }
}

impl Problem {
    /// Why the request for `target` could not be read. Its headers may be gone, but only a record
    /// and a block are no JSON.
    pub fn of_refusal(refusal: Refusal, target: &[u8]) -> Self {
        let target = String::from_utf8_lossy(target);
        let path = uri::split_query(&target).0;
        let is_record = path.starts_with("/nudsf-dr/") && path.contains("/records/");
        let is_json = !is_record || path.ends_with("/meta");
        let (cause, what, limit_bytes) = match refusal {
            Refusal::BodyTooLarge { limit_bytes } if is_json => {
                (Cause::MaxJsonSizeExceeded, "body", limit_bytes)
            }
            Refusal::BodyTooLarge { limit_bytes } => (Cause::PayloadTooLarge, "body", limit_bytes),
            Refusal::UriTooLong { limit_bytes } => (Cause::UriTooLong, "URI", limit_bytes),
            Refusal::HeadersTooLarge { limit_bytes } => (
                Cause::RequestHeaderFieldsTooLarge,
                "header list",
                limit_bytes,
            ),
            Refusal::BuffersFull => {
                return Self::congestion("the buffers have no room for the request or its answer");
            }
        };
        let detail = format!("the {what} is longer than the limit of {limit_bytes} bytes");
        Self::new(cause, detail)
    }
}
