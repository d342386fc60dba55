//! Hands each admin request to its handler, and writes the audit line.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Either, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use nudra_net::Peer;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;

use super::audit::Entry;
use super::guard::Guard;
use super::stream::{self, BodyReader, StreamedBody};
use super::transfer::{self, Download};
use super::{Probes, provisioning, trace};
use crate::base::contract::Cause;
use crate::base::data::ShardSet;
use crate::base::message::{self, Answer, Origin, Problem};
use crate::interfaces::nrf::restoration;
use crate::interfaces::{cluster, sbi};

/// The one operation whose answer has permanent keys.
const KEY_READ: &str = "QueryAuthSubsData";
const OPENAPI: &str = include_str!("openapi.json");
/// Imports, exports and backups at one time. Each holds a thread and some tens of megabytes.
const TRANSFERS_MAX: usize = 4;

pub type Body = Either<Full<Bytes>, StreamedBody>;
type Outcome = Result<Answer<'static>, Problem>;

pub struct Routes {
    probes: Arc<Probes>,
    guard: Arc<Guard>,
    transfers: Arc<Semaphore>,
}

impl Routes {
    pub fn new(probes: Arc<Probes>, guard: Arc<Guard>) -> Self {
        let transfers = Arc::new(Semaphore::new(TRANSFERS_MAX));
        Self {
            probes,
            guard,
            transfers,
        }
    }

    pub async fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: Arc<Peer>,
    ) -> Response<Body> {
        // A task of its own outlives a client that hangs up, so its change is still audited.
        let answered = tokio::spawn(async move {
            let (request, body) = request.into_parts();
            let mut entry = Entry::default();
            let response = self
                .route(&peer, &request, body, &mut entry)
                .await
                .unwrap_or_else(|problem| respond(problem.into_answer()));
            entry.log(&peer, &request, &response);
            response
        });
        answered
            .await
            .unwrap_or_else(|_| respond(Problem::panicked().into_answer()))
    }

    async fn route(
        &self,
        peer: &Peer,
        request: &Parts,
        body: Incoming,
        entry: &mut Entry,
    ) -> Result<Response<Body>, Problem> {
        entry.has_token = self.guard.admit(request)?;
        let path = request.uri.path();
        if Probes::PATHS.contains(&path) {
            return self.probes.clone().answer(request).await.map(respond);
        }
        let node = self.probes.node()?;
        let only = |method| match request.method.as_str() {
            "HEAD" if method == "GET" => Ok(()),
            given if given == method => Ok(()),
            _ => Err(Problem::method_not_allowed([method])),
        };
        if let Some(supi) = trace::traced_supi(path) {
            entry.is_sensitive = true;
            only("GET")?;
            let body = trace::start(node, supi, request.uri.query().unwrap_or_default())?;
            return streamed(trace::CONTENT_TYPE, body);
        }
        entry.is_sensitive = path == "/backup" || provisioning::is_export(path);
        let is_cluster_path = path.split('/').nth(1) == cluster::PATH.strip_prefix('/');
        // A backup or an export holds every acknowledged write, also with `--local-reads`.
        let is_download = matches!(path, "/export" | "/backup");
        let is_local = request.method.is_safe() && !is_download && cluster::may_read_locally(node);
        if !is_cluster_path && path != "/openapi.json" && !is_local {
            cluster::catch_up(node, ShardSet::ALL).await?;
        }
        let answer = match path {
            "/openapi.json" => only("GET").map(|()| Answer::json(200, OPENAPI))?,
            "/export" => {
                return only("GET").and_then(|()| self.download(Download::Export, request));
            }
            "/backup" => {
                return only("GET").and_then(|()| self.download(Download::Backup, request));
            }
            "/import" => {
                only("POST")?;
                self.import(request.clone(), body).await?
            }
            _ if is_cluster_path => {
                let request = request.clone();
                let body = self.collect(body).await?;
                blocking(move || {
                    cluster::serve(node, request.method.as_str(), request.uri.path(), &body)
                })
                .await?
            }
            _ if matches!(path.split('/').nth(1), Some("subscribers" | "profiles")) => {
                let request = request.clone();
                let body = self.collect(body).await?;
                entry.note_provisioning(node, &request, &body);
                blocking(move || {
                    provisioning::serve(node, request.method.as_str(), target(&request), &body)
                })
                .await?
            }
            _ if ["/nud", "/nf-groups", restoration::ADMIN_PATH]
                .iter()
                .any(|api| path.starts_with(api)) =>
            {
                self.document(peer, request, &self.collect(body).await?, entry)
                    .await?
            }
            _ => return Err(super::no_such_path()),
        };
        Ok(respond(answer))
    }

    /// The 3GPP paths, served as on the SBI but with the operator's rights.
    async fn document(
        &self,
        peer: &Peer,
        request: &Parts,
        body: &[u8],
        entry: &mut Entry,
    ) -> Outcome {
        let node = self.probes.node()?;
        let is_tls = self.guard.tls.is_some();
        let incoming = message::Incoming::of_parts(Origin::Admin, peer, request, is_tls, body);
        entry.note_document(node, &incoming).await;
        let (operation, answer) = sbi::dispatch_and_wait(node, &incoming).await;
        entry.is_sensitive = operation.is_some_and(|operation| operation.name == KEY_READ);
        Ok(answer)
    }

    async fn import(&self, request: Parts, body: Incoming) -> Outcome {
        let node = self.probes.node()?;
        let permit = self.transfer_permit()?;
        let mut body = BodyReader::new(Handle::current(), body);
        blocking(move || {
            let _permit = permit;
            // A client that is still sending would get a reset, and not the refusal.
            transfer::import(node, &request, &mut body)
                .inspect_err(|_| drop(io::copy(&mut body, &mut io::sink())))
        })
        .await
    }

    fn download(&self, download: Download, request: &Parts) -> Result<Response<Body>, Problem> {
        let on_damage = transfer::on_damage(request)?;
        let node = self.probes.node()?;
        let permit = self.transfer_permit()?;
        let (writer, body) = stream::channel(Handle::current());
        spawn_blocking(move || {
            let _permit = permit;
            download.send(node, on_damage, writer);
        });
        streamed(download.content_type(), body)
    }

    fn transfer_permit(&self) -> Result<OwnedSemaphorePermit, Problem> {
        let permit = self.transfers.clone().try_acquire_owned();
        permit.map_err(|_| {
            Problem::congestion(format!(
                "{TRANSFERS_MAX} imports, exports or backups are running already"
            ))
        })
    }

    async fn collect(&self, body: Incoming) -> Result<Bytes, Problem> {
        let limit = self.probes.node()?.settings.limits.max_body_bytes;
        match Limited::new(body, limit).collect().await {
            Ok(collected) => Ok(collected.to_bytes()),
            Err(error) if error.is::<LengthLimitError>() => Err(Problem::new(
                Cause::PayloadTooLarge,
                format!("the body is larger than {limit} bytes"),
            )),
            Err(_) => Err(Problem::new(
                Cause::InvalidMsgFormat,
                "the body is cut short",
            )),
        }
    }
}

fn streamed(content_type: &str, body: StreamedBody) -> Result<Response<Body>, Problem> {
    let response = Response::builder().header(CONTENT_TYPE, content_type);
    response
        .body(Either::Right(body))
        .map_err(|_| Problem::panicked())
}

async fn blocking(handler: impl FnOnce() -> Outcome + Send + 'static) -> Outcome {
    spawn_blocking(handler)
        .await
        .map_err(|_| Problem::panicked())?
}

pub fn respond(answer: Answer<'_>) -> Response<Body> {
    let answer = answer.into_response();
    let head = Response::builder().status(answer.status);
    let head = answer
        .headers
        .into_iter()
        .fold(head, |head, (name, value)| head.header(name, value));
    head.body(Either::Left(answer.body.into()))
        .unwrap_or_else(|_| respond(Problem::panicked().into_answer()))
}

pub fn target(request: &Parts) -> &str {
    request
        .uri
        .path_and_query()
        .map_or("/", |target| target.as_str())
}
