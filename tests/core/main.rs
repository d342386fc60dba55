//! nudra as a member of a core: TLS, tokens, overload, the NRF, partitions, restoration, and the
//! dialects of Open5GS and free5GC.

mod dialects;
mod free5gc;
mod free5gc_nrf;
mod http1;
mod implicit_udm;
mod jwt;
mod nrf;
mod nrf_client;
mod oauth;
mod open5gs;
mod overload;
mod partition;
mod restoration;
mod scp;
mod stand_in;
mod subscriber;
mod tls;

use std::ffi::OsStr;

use nudra_testkit::{Server, ServerBuilder};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");
const UDR_ID: &str = "5d1c0e6a-7b52-4c1e-9a40-0000000000d1";
const UDM_ID: &str = "0b000000-0000-4000-8000-00000000000b";

fn nudra() -> ServerBuilder {
    Server::builder(BINARY)
}

/// Demands that these flags stop the start, with all of `words` in the message.
#[track_caller]
fn refuses_to_start(flags: impl IntoIterator<Item = impl AsRef<OsStr>>, words: &[&str]) {
    let started = nudra().args(flags).try_start();
    let mut outcome = started.err().expect("the server started");
    for word in words {
        outcome = outcome.expect_failure(word);
    }
}
