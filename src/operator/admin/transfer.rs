//! `/import`, `/export` and `/backup`, whose bodies are streamed and may have any size.

use std::io::{self, Read, Write};

use clap::ValueEnum;
use http::request::Parts;
use serde_json::json;

use super::provisioning::answer;
use super::query::{self, Query};
use super::stream::BodyWriter;
use crate::base::contract::Cause;
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;
use crate::operator::backup;
use crate::operator::import::{
    self, Cipher, Error, Import, OnDamage, Options, ProfileSource, Transport,
};
use crate::operator::provisioning::profile::Profile;

/// Carries the operator's OP, which must stay out of URIs and so of proxies' logs.
pub const OP_HEADER: &str = "nudra-op";
pub const TRANSPORT_KEY_HEADER: &str = "nudra-transport-key";

/// The body is one file. With `file=NAME:BYTES` parameters it is those files, one after another,
/// of which the last may have `-` for its size.
pub fn import(
    node: &'static Node,
    request: &Parts,
    mut body: impl Read,
) -> Result<Answer<'static>, Problem> {
    let known = [
        "file",
        "profile",
        "dry-run",
        "skip-errors",
        "lower-sqn",
        "replace-keys",
        "prune",
        "transport-cipher",
        "transport-iv",
    ];
    let query = Query::parse(request.uri.query().unwrap_or_default(), &known)?;
    let options = options(&query, request)?;
    let skips_errors = options.skip_errors;
    let mut import = Import::new(node, options)?;
    for file in query
        .all("file")
        .chain(query.get("file").is_none().then_some("body:-"))
    {
        let sized = file.rsplit_once(':').and_then(|(name, size)| match size {
            "-" => Some((name, None)),
            _ => Some((name, Some(size.parse::<u64>().ok()?))),
        });
        let (name, size) = sized.ok_or_else(|| query::invalid("file", "must be NAME:BYTES"))?;
        let mut part = body.by_ref().take(size.unwrap_or(u64::MAX));
        import.read(name, &mut part)?;
        if size.is_some() && part.limit() > 0 {
            return Err(query::invalid("file", "gives more bytes than the body has"));
        }
    }
    if body.read(&mut [0]).map_err(Error::from)? > 0 {
        return Err(query::invalid(
            "file",
            "gives fewer bytes than the body has",
        ));
    }
    let report = import.finish(|_, _| {})?;
    if report.imported {
        tracing::info!(target: "audit", subscribers = report.subscribers, other_documents = report.other_documents, "imported");
    }
    if report.pruned {
        tracing::info!(target: "audit", subscribers = report.lacking_subscribers, "pruned");
    }
    Ok(match report.faults.first().filter(|_| !skips_errors) {
        None => answer(200, &report),
        Some(first) => {
            let problem = json!({"title": "Unprocessable Content", "status": 422, "detail": first.to_string(), "report": report});
            Answer::bytes(
                422,
                "application/problem+json",
                problem.to_string().into_bytes(),
            )
        }
    })
}

fn options(query: &Query, request: &Parts) -> Result<Options, Problem> {
    let profile = |text: &str| match text.starts_with('{') {
        true => Profile::parse(text)
            .map(ProfileSource::Given)
            .map_err(|cause| query::invalid("profile", &cause)),
        false => Ok(ProfileSource::StoredDocument(text.to_owned())),
    };
    let op = |op: &http::HeaderValue| {
        let parsed = op.to_str().unwrap_or_default().parse();
        parsed.map_err(|cause: String| {
            Problem::invalid(
                Cause::OptionalIeIncorrect,
                &format!("header {OP_HEADER}"),
                &cause,
            )
        })
    };
    Ok(Options {
        profile: query.get("profile").map(profile).transpose()?,
        op: request.headers.get(OP_HEADER).map(op).transpose()?,
        transport: transport(query, request)?,
        dry_run: query.flag("dry-run")?,
        skip_errors: query.flag("skip-errors")?,
        lower_sqn: query.flag("lower-sqn")?,
        replace_keys: query.flag("replace-keys")?,
        prune: query.flag("prune")?,
    })
}

fn transport(query: &Query, request: &Parts) -> Result<Option<Transport>, Problem> {
    let key = request.headers.get(TRANSPORT_KEY_HEADER);
    let iv = query.get("transport-iv");
    let transport = match (query.get("transport-cipher"), key) {
        (None, None) if iv.is_none() => return Ok(None),
        (Some(cipher), Some(key)) => Cipher::from_str(cipher, true)
            .map_err(|_| "must be aes-ecb, aes-cbc, 3des-ecb or 3des-cbc".to_owned())
            .and_then(|cipher| Transport::new(cipher, key.to_str().unwrap_or_default(), iv)),
        _ => Err(format!("and the header {TRANSPORT_KEY_HEADER} go together")),
    };
    transport
        .map(Some)
        .map_err(|cause| query::invalid("transport-cipher", &cause))
}

#[derive(Clone, Copy)]
pub enum Download {
    Export,
    Backup,
}

impl Download {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Export => "application/jsonl",
            Self::Backup => "application/octet-stream",
        }
    }

    /// The status is sent by now, so an error can only break the transfer off.
    pub fn send(self, node: &'static Node, on_damage: OnDamage, mut out: BodyWriter) {
        let mut is_complete = true;
        let written = match self {
            Self::Export => import::export(&node.data, &mut out, on_damage, |out, what| {
                writeln!(out, "{}", json!({"lost": what}))
            }),
            Self::Backup => backup::write(&node.data, &mut out, on_damage, |_| is_complete = false),
        };
        match (written.and_then(|()| Ok(out.finish()?)), self) {
            (Err(error), _) => tracing::warn!(%error, "an export or a backup was broken off"),
            (Ok(()), Self::Backup) if is_complete => backup::record_time(node.data.store.dir()),
            (Ok(()), _) => {}
        }
    }
}

pub fn on_damage(request: &Parts) -> Result<OnDamage, Problem> {
    let query = Query::parse(request.uri.query().unwrap_or_default(), &["skip-errors"])?;
    Ok(OnDamage::skip_if(query.flag("skip-errors")?))
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(problem) => problem,
            Error::Input { ref cause, .. } if cause.kind() == io::ErrorKind::InvalidData => {
                Self::new(Cause::InvalidMsgFormat, error.to_string())
            }
            Error::Empty(_) => Self::new(Cause::InvalidMsgFormat, error.to_string()),
            _ => Self::system_failure(error.to_string()),
        }
    }
}
