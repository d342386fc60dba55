//! SIGTERM and SIGINT stop the server; SIGHUP has it read its certificates and keys again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use crate::base::node::Node;
use crate::base::outbound::Tls;
use crate::interfaces::admission::Gate;
use crate::interfaces::cluster;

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

    pub async fn wait_for_stop(&mut self, node: &Node, gate: &Gate, tls: &Tls) {
        loop {
            tokio::select! {
                _ = self.is_stopping.changed() => return,
                _ = self.hangup.recv() => reload(node, gate, tls),
            }
        }
    }
}

fn reload(node: &Node, gate: &Gate, tls: &Tls) {
    let outcomes = [
        ("certificates", tls.client.as_ref().map(|_| tls.reload())),
        ("certificates for peers", cluster::reload_tls(node)),
        (
            "OAuth2 keys",
            gate.authorizer
                .as_ref()
                .map(|authorizer| authorizer.reload()),
        ),
    ];
    if outcomes.iter().all(|(_, outcome)| outcome.is_none()) {
        tracing::info!("SIGHUP: there is nothing to reload");
    }
    for (what, outcome) in outcomes {
        match outcome {
            Some(Ok(())) => tracing::info!("SIGHUP: reloaded the {what}"),
            Some(Err(error)) => tracing::error!("SIGHUP: keeping the old {what}: {error:#}"),
            None => {}
        }
    }
}
