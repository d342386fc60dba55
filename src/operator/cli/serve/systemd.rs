//! What systemd hears of the server. Without its `NOTIFY_SOCKET`, nothing is sent.

use std::sync::Arc;

use sd_notify::NotifyState;

use crate::operator::admin::Probes;

/// So that one late report does not cost a restart.
const REPORTS_PER_TIMEOUT: u32 = 4;

/// Ends the start of a unit with `Type=notify`, and reports to its watchdog for as long as
/// `/healthz` would answer 200. Needs a tokio runtime.
pub fn report_ready(probes: Arc<Probes>) {
    send(NotifyState::Ready);
    let Some(timeout) = sd_notify::watchdog_enabled() else {
        return;
    };
    tokio::spawn(async move {
        while probes.check_health().is_ok() {
            send(NotifyState::Watchdog);
            tokio::time::sleep(timeout / REPORTS_PER_TIMEOUT).await;
        }
        tracing::error!("writes need a restart, so systemd is asked for one");
        send(NotifyState::WatchdogTrigger);
    });
}

fn send(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot report to systemd: {error}");
    }
}
