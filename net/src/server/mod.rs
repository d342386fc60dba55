//! The threads of a server: one acceptor, and one worker a core.

mod acceptor;
mod affinity;
mod event_loop;
mod http1;
mod http1_room;
mod link;
mod runtime;
mod signal;
mod socket;
mod throttle;
mod tls_session;

use std::io;
use std::net::TcpListener;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use acceptor::Acceptor;
pub use affinity::unpin_current_thread;
pub use http1::Http1Request;
use http1::{Answering, Http1Server};
pub use http1_room::Http1Room;
use runtime::{Descriptors, Runtime};
use throttle::Throttle;

use crate::tls::ServerTls;
use crate::{Limits, Response, Service, Stats, Worker};

const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Clone, Debug)]
pub struct ServerConfig {
    /// By default one for each core that the process may use.
    pub workers: usize,
    /// Keeps each worker on one core.
    pub pin: bool,
    /// The cores to pin to, in turn. Empty means those of the process's affinity mask.
    pub cores: Vec<usize>,
    /// How long a worker keeps polling after its last work before it sleeps.
    pub busy_poll: Duration,
    pub limits: Limits,
    pub tls: Option<Arc<ServerTls>>,
}

impl Default for ServerConfig {
    fn default() -> Self {
        Self {
            workers: thread::available_parallelism().map_or(1, usize::from),
            pin: true,
            cores: Vec::new(),
            busy_poll: Duration::ZERO,
            limits: Limits::default(),
            tls: None,
        }
    }
}

/// The steps of a server's life, in order.
#[derive(Clone, Copy)]
enum Stage {
    Draining = 1,
    /// The grace period is over.
    Disconnecting,
    Stopping,
}

/// What all threads of a server share.
struct Shared {
    limits: Arc<Limits>,
    stats: Arc<Stats>,
    tls: Option<Arc<ServerTls>>,
    http1: Option<Http1Server>,
    busy_poll: Duration,
    stage: AtomicU8,
    /// Connections closed at the limit, for which no idle one has yet given way.
    turned_away: AtomicUsize,
    handshake_warnings: Throttle,
    http1_warnings: Throttle,
}

impl Shared {
    fn has_reached(&self, stage: Stage) -> bool {
        self.stage.load(Ordering::Acquire) >= stage as u8
    }
}

/// A running HTTP/2 server. Dropping it stops it.
pub struct Server {
    shared: Arc<Shared>,
    acceptor: Mutex<Option<Acceptor>>,
    workers: Vec<Worker>,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Serves `listener`. `make` runs once on each worker's thread, before that thread is pinned.
    /// Returns when all workers run.
    pub fn start<S: Service>(
        listener: TcpListener,
        config: ServerConfig,
        make: impl Fn(Worker) -> S + Send + Sync + 'static,
    ) -> io::Result<Self> {
        Self::launch(listener, config, make, None)
    }

    /// Like [`start`](Self::start), but a client that opens with HTTP/1.1 is served too: `answer`
    /// gets its requests, on a tokio thread that all such clients share.
    pub fn start_with_http1<S: Service, F: Future<Output = Response> + Send + 'static>(
        listener: TcpListener,
        config: ServerConfig,
        make: impl Fn(Worker) -> S + Send + Sync + 'static,
        answer: impl Fn(Http1Request) -> F + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let handler = Arc::new(move |request| Box::pin(answer(request)) as Answering);
        let http1 = Http1Server::start(handler)?;
        Self::launch(listener, config, make, Some(http1))
    }

    fn launch<S: Service>(
        listener: TcpListener,
        config: ServerConfig,
        make: impl Fn(Worker) -> S + Send + Sync + 'static,
        http1: Option<Http1Server>,
    ) -> io::Result<Self> {
        if config.workers == 0 {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "a server needs at least one worker",
            ));
        }
        let cores = if config.pin {
            affinity::choose_cores(config.cores)?
        } else {
            Vec::new()
        };
        let shared = Arc::new(Shared {
            limits: Arc::new(config.limits),
            stats: Arc::default(),
            tls: config.tls,
            http1,
            busy_poll: config.busy_poll,
            stage: AtomicU8::new(0),
            turned_away: AtomicUsize::new(0),
            handshake_warnings: Throttle::default(),
            http1_warnings: Throttle::default(),
        });
        let mut server = Self {
            shared,
            acceptor: Mutex::new(None),
            workers: Vec::new(),
            threads: Vec::new(),
        };
        let make = Arc::new(make);
        let (report, reports) = mpsc::channel();
        for index in 0..config.workers {
            let core = index.checked_rem(cores.len()).map(|turn| cores[turn]);
            server.spawn_worker(index, core, make.clone(), report.clone())?;
        }
        drop(report);
        let mut drivers = reports.iter().collect::<io::Result<Vec<_>>>()?;
        drivers.sort_unstable();
        drivers.dedup();
        tracing::info!(
            workers = config.workers,
            "HTTP/2 workers use {}",
            drivers.join(" and ")
        );

        let acceptor = Acceptor::start(listener, server.shared.clone(), server.workers.clone())?;
        server.acceptor = Mutex::new(Some(acceptor));
        Ok(server)
    }

    /// The thread reports its driver's name, or why it cannot run.
    fn spawn_worker<S: Service>(
        &mut self,
        index: usize,
        core: Option<usize>,
        make: Arc<impl Fn(Worker) -> S + Send + Sync + 'static>,
        report: mpsc::Sender<io::Result<&'static str>>,
    ) -> io::Result<()> {
        let descriptors = Descriptors::new()?;
        let worker = Worker::new(index, Some(descriptors.event_fd.try_clone()?));
        self.workers.push(worker.clone());
        let shared = self.shared.clone();
        self.threads
            .push(spawn_vital(format!("worker-{index}"), move || {
                let runtime = match Runtime::new() {
                    Ok(runtime) => runtime,
                    Err(error) => return drop(report.send(Err(error))),
                };
                worker.mailbox.claim_thread();
                let service = make(worker.clone());
                drop(make);
                if let Some(core) = core {
                    affinity::pin_current_thread(core);
                }
                runtime.run(shared, worker, service, descriptors, report);
            })?);
        Ok(())
    }

    pub fn stats(&self) -> Arc<Stats> {
        self.shared.stats.clone()
    }

    /// Stops accepting, sends GOAWAY and blocks until the requests in flight are finished.
    /// Connections that are left after `grace` are cut. Workers still run `woken` afterwards.
    pub fn drain(&self, grace: Duration) {
        let began = Instant::now();
        self.enter(Stage::Draining);
        while self.shared.stats.connections() > 0 && began.elapsed() < grace {
            thread::sleep(DRAIN_POLL_INTERVAL);
        }
        self.enter(Stage::Disconnecting);
    }

    /// Ends the workers, dropping each service on its thread.
    pub fn stop(self) {}

    fn enter(&self, stage: Stage) {
        drop(
            self.acceptor
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .take(),
        );
        self.shared.stage.fetch_max(stage as u8, Ordering::AcqRel);
        self.workers
            .iter()
            .for_each(|worker| worker.mailbox.signal());
        match (&self.shared.http1, stage) {
            (Some(http1), Stage::Draining) => http1.drain(),
            (Some(http1), _) => http1.disconnect(),
            (None, _) => {}
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.enter(Stage::Stopping);
        for thread in self.threads.drain(..) {
            // A panic there has already aborted the process.
            let _ = thread.join();
        }
    }
}

/// Spawns a thread whose death aborts the process: a server without it would be half alive.
fn spawn_vital(name: String, body: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.clone()).spawn(move || {
        if panic::catch_unwind(AssertUnwindSafe(body)).is_err() {
            tracing::error!("thread {name} died; aborting");
            std::process::abort();
        }
    })
}
