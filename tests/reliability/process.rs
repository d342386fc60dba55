//! Descriptors, clocks and panics.

use std::collections::HashSet;
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;

use nudra_testkit::{Listener, Signal};

use super::shim::Faults;
use super::*;

#[test]
fn connections_leave_storage_its_descriptors() {
    const DESCRIPTORS: usize = 96;
    let mut server = server_under(&format!("-n {DESCRIPTORS}"))
        .args(["--overlay-bytes", "1MiB"])
        .start();
    let connected = server.endpoints();
    let ledger = Ledger::prepare(&connected, 1);
    let crowd: Vec<_> = (0..DESCRIPTORS)
        .map(|_| TcpStream::connect(server.sbi_address()).unwrap())
        .collect();
    server.wait_for_log("--max-connections is lowered from 2048");
    server.wait_for_log("closing new connections");
    // Enough to need new log files.
    for id in 0..30 {
        put_record(&connected.sbi, id, vec![7; 200_000])
            .send()
            .expect(201);
    }
    assert!((0..300).all(|_| ledger.write(0, &connected)));
    ledger.audit(&connected.sbi);

    drop(crowd);
    eventually("every kind of write to work again", || {
        (0..10).all(|_| ledger.write(0, &connected.another()))
    });
    ledger.audit_callbacks();
    server.kill();
    verify(server.data_dir());
    server.restart();
    ledger.audit(&server.sbi());
}

#[test]
fn etags_never_repeat_when_the_clock_steps() {
    let faults = Faults::new();
    let mut server = faults.server().args(["--demo", "1"]).start();
    let mut etags = HashSet::new();
    for (step, offset_seconds) in (100..).zip([0, 86_400, -86_400, 0, -1_000_000_000]) {
        faults.offset_clock(offset_seconds);
        let stale = server.sbi().get(path(1, AUTHENTICATION)).etag();
        assert!(etags.insert(set_sqn(&server.sbi(), step).send().expect(204).etag()));
        set_sqn(&server.sbi(), 0)
            .header("if-match", stale)
            .send()
            .expect(412);
        server.kill();
        server.restart();
        assert_eq!(sqn(&server.sbi()), step);
    }
}

#[test]
fn timers_follow_the_wall_clock_when_it_steps() {
    let faults = Faults::new();
    let consumer = Listener::start();
    let server = faults.server().start();
    let start_timer = |id: &str, due: SystemTime| {
        let timer = json!({"expires": rfc3339(due), "callbackReference": consumer.uri(id)});
        server
            .sbi()
            .put(format!("{TIMERS}{id}"), &timer)
            .expect(201);
    };
    let now = SystemTime::now();
    let hour = Duration::from_secs(3600);
    start_timer("/in-one-hour", now + hour);
    start_timer("/in-three-hours", now + 3 * hour);
    faults.offset_clock(2 * 3600);
    assert_eq!(consumer.next().path, "/in-one-hour");

    // A timer from before the latest that has fired must not be passed over.
    faults.offset_clock(-2 * 3600);
    start_timer("/an-hour-ago", now - hour);
    server.wait_for_deliveries();
    consumer.expect_no_more();
    faults.offset_clock(0);
    assert_eq!(consumer.next().path, "/an-hour-ago");
    server
        .sbi()
        .get(format!("{TIMERS}/in-three-hours"))
        .expect(200);
}

#[test]
fn panic_in_a_request_costs_that_request_only() {
    let faults = Faults::new();
    let server = faults.server().args(["--demo", "1"]).start();
    let sbi = server.sbi();
    set_sqn(&sbi, 100).send().expect(204);
    faults.panic_at_clock("wall", "worker-");
    set_sqn(&sbi, 101)
        .send()
        .expect_problem(500, "SYSTEM_FAILURE");
    server.wait_for_log("panicked");
    assert_eq!(sqn(&sbi), 100);
    set_sqn(&sbi, 102).send().expect(204);
}

#[test]
fn dead_worker_ends_the_process() {
    let faults = Faults::new();
    let mut server = faults
        .server()
        .launcher(["sh", "-c", "ulimit -c 0 && exec \"$@\"", "sh"])
        .start();
    // An idle worker reads this clock outside any request, to check its connections' deadlines.
    faults.panic_at_clock("steady", "worker-");
    assert_eq!(server.wait().signal(), Some(Signal::ABORT.as_raw()));
}
