//! SIGTERM and SIGINT stop the server; SIGHUP has it read its certificates and keys again.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::node::Node;
use crate::sbi::Tls;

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

    pub async fn wait_for_stop(&mut self, node: &Node, tls: &Tls) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return,
                _ = self.interrupt.recv() => return,
                _ = self.hangup.recv() => reload(node, tls),
            }
        }
    }
}

fn reload(node: &Node, tls: &Tls) {
    let report = |what, outcome: anyhow::Result<()>| match outcome {
        Ok(()) => tracing::info!("SIGHUP: reloaded the {what}"),
        Err(error) => tracing::error!("SIGHUP: keeping the old {what}: {error:#}"),
    };
    if tls.client.is_some() {
        report("certificates", tls.reload());
    }
    match &node.gate.authorizer {
        Some(authorizer) => report("OAuth2 keys", authorizer.reload()),
        None if tls.client.is_none() => tracing::info!("SIGHUP: there is nothing to reload"),
        None => {}
    }
}
