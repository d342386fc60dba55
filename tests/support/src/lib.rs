//! Starts the built binary and talks to it over real sockets. Everything blocks, waits generously
//! and panics with what it saw, so that a test reads as a plain exchange.
//!
//! ```no_run
//! use nudra_testkit::{Listener, Reply, Server, json};
//!
//! # let binary = "";
//! // In a test, `binary` is env!("CARGO_BIN_EXE_nudra").
//! let mut server = Server::builder(binary).args(["--demo", "1"]).start();
//! let ue = "/nudr-dr/v2/subscription-data/imsi-001010000000001";
//! server.sbi().get(format!("{ue}/pp-data")).expect_problem(404, "DATA_NOT_FOUND");
//!
//! let consumer = Listener::start();
//! consumer.script([Reply::status(503)]); // and 204 from then on
//! let subscription = json!({"callbackReference": consumer.uri("/x"), "monitoredResourceUris": [ue]});
//! server.sbi().post("/nudr-dr/v2/subscription-data/subs-to-notify", &subscription).expect(201);
//! server.admin().put(format!("{ue}/pp-data"), &json!({})).expect(201);
//! server.kill();
//! server.restart();
//! assert_eq!(consumer.next().json()["ueId"], "imsi-001010000000001");
//! ```
//!
//! | To | Use |
//! |---|---|
//! | run `nudra serve`, signal and restart it, read its logs | [`Server`] |
//! | run another subcommand | [`Program`] |
//! | send requests, from any number of threads | [`Client`], [`Response`] |
//! | send frames, or what the `h2` crate refuses to | [`raw::RawClient`] |
//! | receive callbacks, or play an NRF | [`Listener`] |
//! | show that a callback does not come | [`Server::wait_for_deliveries`], [`Listener::expect_no_more`] |
//! | make certificates | [`Pki`] |
//! | write and read UDSF records | [`multipart`] |
//! | check against 3GPP's OpenAPI files, or make examples from them | [`openapi`] |
//! | put a server under load, and audit what it acknowledged | [`Ledger`], [`load`] |
//! | check that concurrent requests are linearizable | [`History`] |
//! | wait for something | [`eventually`] |

mod client;
mod history;
mod ledger;
mod listener;
pub mod load;
pub mod multipart;
pub mod openapi;
mod pki;
mod preload;
mod program;
pub mod raw;
mod response;
mod server;
mod transport;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

pub use client::{Client, Pending, Request, encode};
pub use history::History;
pub use ledger::Ledger;
pub use listener::{Listener, Received, Reply};
pub use loona_hpack::Decoder as HpackDecoder;
pub use pki::{Identity, Pki};
pub use preload::build_preload;
pub use program::{Outcome, Program};
pub use response::Response;
pub use rustix::process::Signal;
pub use serde_json::{Value, json};
pub use server::{Server, ServerBuilder};
pub use tempfile::TempDir;

/// How long anything may take, even on a loaded machine, before a test fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives something, and returns that. `what` names it if it never does.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        let waited = started.elapsed();
        assert!(waited < PATIENCE, "waited {PATIENCE:?} in vain for: {what}");
        std::thread::sleep(
            (waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(100)),
        );
    }
}

/// Polls until `condition` holds. `what` names it if it never does.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

pub fn rfc3339(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time)
        .expect("a time of our era")
        .to_string()
}

/// A directory that is removed when the value is dropped.
pub fn temp_dir() -> TempDir {
    TempDir::with_prefix("nudra-test-").expect("making a temporary directory")
}

/// The folder of 3GPP's OpenAPI files. A test that needs these and nothing else from outside is
/// `#[ignore = "needs 3GPP's OpenAPI files"]`.
pub fn openapi_dir() -> PathBuf {
    match std::env::var_os("NUDRA_OPENAPI_DIR") {
        Some(path) => repository().join(path),
        None => repository().join("../shared/openapi"),
    }
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// The reference material beside the repository. A test that calls this is
/// `#[ignore = "needs ../shared"]`.
#[track_caller]
pub fn shared_dir() -> PathBuf {
    let path = repository().join("../shared");
    path.canonicalize()
        .expect("this test needs the reference material in ../shared")
}
