//! Several processes as one cluster, joined by relays that the tests can cut.

mod damage;
mod failures;
mod membership;
mod mongo;
mod monitored;
mod nodes;
mod nrf;
mod relay;
mod sickness;
mod strangers;
mod suspension;

use std::time::{Duration, Instant};

use nudra_testkit::load::{self, AMF, AUTHENTICATION, path, repeat_during};
use nudra_testkit::{History, Ledger, Program, eventually, json, temp_dir};

use self::nodes::{Cluster, THREE};

fn nudra() -> Program {
    Program::new(binary())
}

fn binary() -> String {
    load::binary(env!("CARGO_BIN_EXE_nudra"))
}
