//! The metrics of refusals, failed handshakes and certificates.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use nudra_net::Certificate;

use super::metrics::{Family, unix_seconds};
use crate::base::node::Node;

/// The admin listener runs before there is a node, so these two are the process's.
pub static FAILED_ADMIN_HANDSHAKES: AtomicUsize = AtomicUsize::new(0);
static EXPIRIES: Mutex<BTreeMap<PathBuf, SystemTime>> = Mutex::new(BTreeMap::new());

fn expiries() -> MutexGuard<'static, BTreeMap<PathBuf, SystemTime>> {
    EXPIRIES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Call it when `files` have been loaded: a renewed file that nudra has not read is of no use.
/// A certificate that is out of date already is warned of, and left out.
pub fn note_certificates<'f>(files: impl IntoIterator<Item = &'f PathBuf>) {
    for file in files {
        let mut certificates = Certificate::all_in(file);
        certificates.retain(|certificate| {
            let flaw = certificate.date_flaw();
            if let Some(flaw) = flaw {
                tracing::warn!(
                    "{}: the certificate of {} {flaw}",
                    file.display(),
                    certificate.subject
                );
            }
            flaw.is_none()
        });
        match certificates
            .iter()
            .map(|certificate| certificate.not_after)
            .min()
        {
            Some(earliest) => expiries().insert(file.clone(), earliest),
            None => expiries().remove(file),
        };
    }
}

pub fn render(text: &mut String, node: &Node) {
    let help = "SBI requests that were refused, by the cause in the answer.";
    let mut family = Family::new(text, "refusals_total", "counter", help);
    for (cause, count) in node.refusals.totals() {
        family.sample(&format!(r#"cause="{cause}""#), count);
    }

    let help = "TLS handshakes that either side has refused.";
    let mut family = Family::new(text, "tls_handshake_failures_total", "counter", help);
    let network = node.metrics.network.get();
    family.sample(
        r#"listener="sbi""#,
        network.map_or(0, |stats| stats.failed_handshakes()),
    );
    family.sample(r#"listener="admin""#, FAILED_ADMIN_HANDSHAKES.load(Relaxed));

    let help = "When the first of the certificates that were loaded from the file expires.";
    let mut family = Family::new(text, "certificate_expiry_timestamp_seconds", "gauge", help);
    for (file, expiry) in expiries().iter() {
        let file = file.to_string_lossy().replace('\\', r"\\");
        let file = file.replace('"', r#"\""#).replace('\n', r"\n");
        family.sample(&format!(r#"file="{file}""#), unix_seconds(*expiry));
    }
}
