//! nudra as a member of a core: TLS, tokens, overload, the NRF, partitions, restoration, and the
//! dialects of Open5GS and free5GC.

mod admin_rights;
mod certificates;
mod diagnosis;
mod dialects;
mod free5gc;
mod free5gc_nrf;
mod http1;
mod implicit_udm;
mod jwt;
mod keys;
mod nrf;
mod nrf_client;
mod oauth;
mod open5gs;
mod overload;
mod partition;
mod requests;
mod restoration;
mod scp;
mod stand_in;
mod subscriber;
mod tls;

use std::ffi::OsStr;

use nudra_testkit::{Server, ServerBuilder, Value};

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

/// The value of one series, which is a metric's name with its labels.
#[track_caller]
fn sample(server: &Server, series: &str) -> u64 {
    let metrics = server.admin().get("/metrics").expect(200);
    let text = metrics.text();
    let value = text.lines().find_map(|line| line.strip_prefix(series));
    value.expect(series).trim().parse().unwrap()
}

/// The lines so far with this target, of a server that logs JSON.
fn logged(server: &Server, target: &str) -> Vec<Value> {
    let logs = server.logs();
    let lines = logs
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok());
    lines
        .filter(|line: &Value| line["target"] == target)
        .collect()
}
