//! `nudra serve` as a process: its configuration, its start and stop, and the clients it takes.

mod clients;
mod configuration;
mod lifecycle;
mod metrics;
mod start;

use nudra_testkit::{Server, ServerBuilder};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");
const UE: &str = "/nudr-dr/v2/subscription-data/imsi-001010000000001";

fn demo() -> ServerBuilder {
    Server::builder(BINARY).args(["--demo", "3"])
}

fn authentication() -> String {
    format!("{UE}/authentication-data/authentication-subscription")
}
