//! SIGTERM and SIGINT stop the server; SIGHUP has it read its certificates and keys again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

pub struct Signals {
    stops_in_order: Arc<AtomicBool>,
    is_stopping: watch::Receiver<bool>,
    hangup: Signal,
}

impl Signals {
    /// Until [`Self::stop_in_order`], a stop ends the process at once: recovery and sealing may
    /// take minutes, and both bear a crash at any point. Needs a tokio runtime.
    pub fn catch() -> io::Result<Self> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let (stop, is_stopping) = watch::channel(false);
        let signals = Self {
            stops_in_order: Arc::default(),
            is_stopping,
            hangup: signal(SignalKind::hangup())?,
        };
        let stops_in_order = signals.stops_in_order.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if !stops_in_order.load(SeqCst) {
                tracing::info!("stopped while the data directory was being opened");
                std::process::exit(0);
            }
            stop.send_replace(true);
        });
        Ok(signals)
    }

    /// Call it before the first request is taken.
    pub fn stop_in_order(&self) {
        self.stops_in_order.store(true, SeqCst);
    }

    /// Returns a test of whether a stop has been asked for.
    pub fn stop_test(&self) -> impl Fn() -> bool + Clone + Send + use<> {
        let is_stopping = self.is_stopping.clone();
        move || *is_stopping.borrow()
    }

    pub async fn wait_for_stop(&mut self, reload: impl Fn()) {
        loop {
            tokio::select! {
                _ = self.is_stopping.changed() => return,
                _ = self.hangup.recv() => reload(),
            }
        }
    }
}
