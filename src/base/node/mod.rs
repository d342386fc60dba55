//! What every thread of one nudra process shares, and how a handler is called and answers.
//!
//! It may use `contract`, `data`, `message` and `settings`.

mod call;
mod callback_policy;
mod consumer_overload;
mod identity;
mod implicit_udms;
pub mod metrics;
mod pool;
mod refusals;
pub mod trace;
mod work;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;

use tokio::runtime::Runtime;

pub use self::call::Call;
pub use self::callback_policy::CallbackPolicy;
pub use self::consumer_overload::{ConsumerOverload, Reduction};
pub use self::identity::Identity;
pub use self::implicit_udms::{ImplicitUdms, Udm};
use self::metrics::Metrics;
pub use self::pool::{Pool, contain_panic};
pub use self::refusals::Refusals;
use self::trace::Traces;
pub use self::work::{Caller, Finish, Outcome, Pending, Work, Write};
use crate::base::data::Data;
use crate::base::settings::Settings;

pub struct Node {
    pub data: Data,
    pub settings: Settings,
    pub identity: Identity,
    /// The thread for what waits on timers or on other NFs.
    pub tasks: Runtime,
    pub metrics: Metrics,
    pub refusals: Refusals,
    pub traces: Traces,
    pub pool: Pool,
    pub callback_policy: CallbackPolicy,
    /// The Cache-Control header of Nudr's cacheable resources.
    pub cache_control: String,
    pub implicit_udms: ImplicitUdms,
    pub consumer_overload: ConsumerOverload,
    /// Set while a node of a cluster catches up after its start.
    pub is_preparing: AtomicBool,
    api_root: OnceLock<String>,
}

impl Node {
    /// A node without an SBI, for the commands that work on a data directory.
    pub fn start(data: Data, settings: Settings) -> std::io::Result<&'static Self> {
        Self::start_as(Identity::default(), task_runtime()?, data, settings)
    }

    /// The node lives as long as the process, so that requests share no reference count.
    pub fn start_as(
        identity: Identity,
        tasks: Runtime,
        data: Data,
        settings: Settings,
    ) -> std::io::Result<&'static Self> {
        Ok(Box::leak(Box::new(Self {
            data,
            identity,
            tasks,
            metrics: Metrics::new(!settings.no_metrics),
            refusals: Refusals::default(),
            traces: Traces::default(),
            pool: Pool::start()?,
            callback_policy: CallbackPolicy::new(&settings.notify),
            cache_control: format!("max-age={}", settings.nudr.cache_max_age),
            implicit_udms: ImplicitUdms::new(settings.nudr.implicit_udm.as_deref()),
            consumer_overload: ConsumerOverload::default(),
            is_preparing: AtomicBool::new(false),
            api_root: OnceLock::new(),
            settings,
        })))
    }

    /// The `{apiRoot}` for URIs that are made outside a request; empty while nothing is served.
    pub fn api_root(&self) -> &str {
        self.api_root.get().map_or("", |root| root)
    }

    pub fn set_api_root(&self, api_root: String) {
        self.api_root.get_or_init(|| api_root);
    }
}

/// The runtime for [`Node::tasks`].
pub fn task_runtime() -> std::io::Result<Runtime> {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("tasks")
        .enable_all()
        .build()
}

/// Starts a thread without which the process must not live on: half alive, it would pass its
/// health checks.
pub fn spawn_vital(
    name: &str,
    run: impl FnOnce() + Send + 'static,
) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(|| {
        if catch_unwind(AssertUnwindSafe(run)).is_err() {
            std::process::abort();
        }
    })
}
