//! A worker's monoio runtime and the descriptors that wake it.
//!
//! monoio's own timers and cross-thread wakes fire only when it is idle. Descriptors are heard
//! under load too, so a worker uses an eventfd and a timerfd instead.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use io_uring::IoUring;
use monoio::net::UnixStream;
use monoio::{IoUringDriver, LegacyDriver, RuntimeBuilder};
use rustix::event::{EventfdFlags, eventfd};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::Shared;
use super::event_loop::EventLoop;
use crate::{Service, Worker};

/// Rings count against the locked-memory limit, and a full one is merely submitted early.
const RING_ENTRIES: u32 = 256;

pub(super) enum Runtime {
    Uring(monoio::Runtime<IoUringDriver>),
    Epoll(monoio::Runtime<LegacyDriver>),
}

impl Runtime {
    pub fn new() -> io::Result<Self> {
        // monoio's probe also honours MONOIO_FORCE_LEGACY_DRIVER.
        if monoio::utils::detect_uring() {
            // From Linux 5.19 on, completions can wait for the next system call and need not interrupt.
            let mut cooperative = IoUring::builder();
            cooperative.setup_coop_taskrun();
            for ring in [cooperative, IoUring::builder()] {
                let builder = RuntimeBuilder::<IoUringDriver>::new().with_entries(RING_ENTRIES);
                match builder.uring_builder(ring).build() {
                    Ok(runtime) => return Ok(Self::Uring(runtime)),
                    Err(error) => tracing::debug!("cannot set up io_uring: {error}"),
                }
            }
        }
        RuntimeBuilder::<LegacyDriver>::new()
            .build()
            .map(Self::Epoll)
    }

    /// Runs the worker until the server stops.
    pub fn run(
        self,
        shared: Arc<Shared>,
        worker: Worker,
        service: impl Service,
        descriptors: Descriptors,
        report: mpsc::Sender<io::Result<&'static str>>,
    ) {
        let uses_epoll = matches!(self, Self::Epoll(_));
        let main = async move {
            let counters = Counter::new(descriptors.event_fd)
                .and_then(|event_fd| Ok((event_fd, Counter::new(descriptors.timer)?)));
            let (event_fd, timer) = match counters {
                Ok(counters) => counters,
                Err(error) => return drop(report.send(Err(error))),
            };
            let _ = report.send(Ok(if uses_epoll { "epoll" } else { "io_uring" }));
            drop(report);
            EventLoop::new(shared, worker, service, timer, uses_epoll)
                .run(event_fd)
                .await;
        };
        match self {
            Self::Uring(mut runtime) => runtime.block_on(main),
            Self::Epoll(mut runtime) => runtime.block_on(main),
        }
    }
}

pub(super) struct Descriptors {
    pub event_fd: OwnedFd,
    timer: OwnedFd,
}

impl Descriptors {
    pub fn new() -> io::Result<Self> {
        let timer_flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Self {
            event_fd: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            timer: rustix::time::timerfd_create(TimerfdClockId::Monotonic, timer_flags)?,
        })
    }
}

/// An eventfd or a timerfd.
pub(super) struct Counter {
    descriptor: OwnedFd,
    /// monoio can wait only on its socket types; for that, any descriptor will do.
    readiness: UnixStream,
}

impl Counter {
    fn new(descriptor: OwnedFd) -> io::Result<Self> {
        let readiness = UnixStream::from_std(descriptor.try_clone()?.into())?;
        Ok(Self {
            descriptor,
            readiness,
        })
    }

    /// Waits until it has counted, and resets it. May also return early.
    pub async fn wait(&self) {
        let _ = self.readiness.readable(false).await;
        let _ = rustix::io::read(&self.descriptor, &mut [0; 8]);
    }

    /// Makes a timerfd count once every `period`.
    pub fn set_period(&self, period: Duration) {
        let period = Timespec {
            tv_sec: period.as_secs() as _,
            tv_nsec: period.subsec_nanos().into(),
        };
        let setting = Itimerspec {
            it_interval: period,
            it_value: period,
        };
        rustix::time::timerfd_settime(&self.descriptor, TimerfdTimerFlags::empty(), &setting)
            .expect("a timerfd accepts any positive period");
    }
}
