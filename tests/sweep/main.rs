//! Drives all 306 operations of 3GPP's OpenAPI files on the built binary. The files, not nudra's
//! table, say what to send and what must come back.

mod bad_input;
mod documents;
mod nudr;
mod nudsf;
mod session;

use nudra_testkit::openapi;

use crate::session::Session;

/// The first round sends required members only. The others send ever different optional ones.
fn rounds() -> u64 {
    std::env::var("NUDRA_TEST_SEEDS").map_or(3, |rounds| rounds.parse().unwrap())
}

fn is_nudr(operation: &openapi::Operation) -> bool {
    operation.template.starts_with("/nudr-")
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn every_nudr_operation_answers_as_its_definition_says() {
    for round in 0..rounds() {
        let mut session = Session::start(round);
        nudr::sweep(&mut session);
        assert_eq!(session.finish(is_nudr), 280);
    }
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn every_nudsf_operation_answers_as_its_definition_says() {
    for round in 0..rounds() {
        let mut session = Session::start(round);
        nudsf::sweep(&mut session);
        assert_eq!(session.finish(|operation| !is_nudr(operation)), 26);
    }
}
