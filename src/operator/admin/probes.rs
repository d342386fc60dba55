//! `/healthz`, `/readyz` and `/metrics`, which answer from the first moment of the start.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use http::request::Parts;
use tokio::task::spawn_blocking;

use super::metrics;
use crate::base::contract::Cause;
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;
use crate::interfaces::cluster;

/// How far the process has come.
pub struct Probes {
    pub(super) start_time: SystemTime,
    node: OnceLock<&'static Node>,
    is_serving: AtomicBool,
}

impl Probes {
    pub(super) const PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

    pub fn starting() -> Arc<Self> {
        Arc::new(Self {
            start_time: SystemTime::now(),
            node: OnceLock::new(),
            is_serving: AtomicBool::new(false),
        })
    }

    /// The shards' owners must be running.
    pub fn set_node(&self, node: &'static Node) {
        self.node.get_or_init(|| node);
    }

    pub fn set_serving(&self, is_serving: bool) {
        self.is_serving.store(is_serving, Ordering::Relaxed);
    }

    pub(super) fn node(&self) -> Result<&'static Node, Problem> {
        self.node.get().copied().ok_or_else(|| {
            Problem::new(Cause::Unavailable, "nudra is starting").with_header("retry-after", "1")
        })
    }

    /// After a failed sync only a restart brings writes back, so a supervisor must hear of it.
    /// A long start is no such case: a restart would only begin it again.
    pub fn check_health(&self) -> Result<(), Problem> {
        let health = self.node.get().map(|node| cluster::check_health(node));
        health.unwrap_or(Ok(())).map_err(unavailable)
    }

    pub(super) fn check_readiness(&self) -> Result<(), Problem> {
        self.check_health()?;
        if !self.is_serving.load(Ordering::Relaxed) {
            return Err(unavailable("nudra is starting or stopping".into()));
        }
        cluster::check_ready(self.node()?)
            .map_err(|reason| unavailable(format!("this node is not ready: {reason}")))
    }

    pub(super) async fn answer(
        self: Arc<Self>,
        request: &Parts,
    ) -> Result<Answer<'static>, Problem> {
        let text = |body: &'static str| Answer::bytes(200, "text/plain", body.as_bytes());
        match request.uri.path() {
            path if !Self::PATHS.contains(&path) => Err(Problem::new(
                Cause::ResourceUriStructureNotFound,
                "this listener serves only /healthz, /readyz and /metrics",
            )),
            _ if !matches!(request.method.as_str(), "GET" | "HEAD") => {
                Err(Problem::method_not_allowed(["GET"]))
            }
            "/healthz" => self.check_health().map(|()| text("ok\n")),
            "/readyz" => self.check_readiness().map(|()| text("ready\n")),
            _ => {
                let rendered = spawn_blocking(move || metrics::render(&self)).await;
                let body = rendered.map_err(|_| Problem::panicked())?.into_bytes();
                Ok(Answer::bytes(200, metrics::CONTENT_TYPE, body))
            }
        }
    }
}

fn unavailable(detail: String) -> Problem {
    Problem::new(Cause::Unavailable, detail)
}
