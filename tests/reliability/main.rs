//! Kills, failing disks, races, floods and old formats, on the built binary.
//! `docs/reliability.md` says what each shows, and how to make the long runs.

#[path = "../../fuzz/src/checks/mod.rs"]
mod checks;
mod concurrency;
mod damage;
mod disk;
mod flips;
mod floods;
mod format;
mod kills;
mod layers;
mod limits;
mod parsers;
mod process;
mod shim;
mod soak;
mod unsafe_code;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, thread};

use nudra_testkit::HpackDecoder as OtherDecoder;
use nudra_testkit::load::{self, AMF, AUTHENTICATION, RECORDS, TIMERS, path, repeat_during};
use nudra_testkit::multipart::Part;
use nudra_testkit::{
    Client, Ledger, Program, Request, Response, Server, ServerBuilder, Value, eventually, json,
    rfc3339, temp_dir,
};

const CHECKPOINTS: &str = "nudra_checkpoint_duration_seconds_count";

fn binary() -> String {
    load::binary(env!("CARGO_BIN_EXE_nudra"))
}

fn server() -> ServerBuilder {
    let address = format!("{}:0", load::private_loopback());
    Server::builder(binary())
        .env("NUDRA_LISTEN", &address)
        .env("NUDRA_ADMIN", &address)
        .env("NUDRA_NO_PIN", "true")
}

/// A server under a resource limit, in the words of the shell's `ulimit`.
fn server_under(limit: &str) -> ServerBuilder {
    server().launcher(["sh", "-c", &format!("ulimit {limit} && exec \"$@\""), "sh"])
}

fn offline(command: &str, data_dir: &Path) -> Program {
    Program::new(binary())
        .args([command, "--data"])
        .arg(data_dir)
}

#[track_caller]
fn verify(data_dir: &Path) {
    offline("verify", data_dir).run().expect_success();
}

fn set_sqn(sbi: &Client, sqn: u64) -> Request {
    let patch =
        json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": format!("{sqn:012}")}]);
    sbi.request("PATCH", path(1, AUTHENTICATION))
        .json_patch(&patch)
}

#[track_caller]
fn sqn(sbi: &Client) -> u64 {
    let keys = sbi.get(path(1, AUTHENTICATION)).expect(200).json();
    keys["sequenceNumber"]["sqn"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap()
}

fn put_record(sbi: &Client, id: impl std::fmt::Display, block: impl Into<Vec<u8>>) -> Request {
    let parts = [
        Part::meta(&json!({})),
        Part::new("block", "application/octet-stream", block),
    ];
    sbi.request("PUT", format!("{RECORDS}/{id}")).parts(&parts)
}

/// A size in `/proc/PID/status`, such as `RssAnon`.
fn memory_mib(server: &Server, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1024.0
}

fn descriptors(server: &Server) -> usize {
    fs::read_dir(format!("/proc/{}/fd", server.pid()))
        .unwrap()
        .count()
}

/// Every file below `directory`, sorted, leaving out build output and hidden folders.
fn files_below(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let name = entry.file_name();
        if !entry.file_type().unwrap().is_dir() {
            files.push(entry.path());
        } else if name != "target" && !name.as_encoded_bytes().starts_with(b".") {
            files.extend(files_below(&entry.path()));
        }
    }
    files.sort();
    files
}

fn run(words: &[&dyn AsRef<OsStr>]) {
    Program::new(words[0])
        .args(&words[1..])
        .run()
        .expect_success();
}
