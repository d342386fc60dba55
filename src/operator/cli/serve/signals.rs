//! SIGTERM and SIGINT stop the server; SIGHUP has it read its certificates and keys again.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::base::node::Node;
use crate::base::outbound::Tls;
use crate::interfaces::admission::Gate;
use crate::interfaces::cluster;

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    /// From now on none of them kills the process. Needs a tokio runtime.
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    pub async fn wait_for_stop(&mut self, node: &Node, gate: &Gate, tls: &Tls) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return,
                _ = self.interrupt.recv() => return,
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
