use nudra_testkit::History;
use nudra_testkit::load::Step;

use super::*;

fn checkpointing_server() -> Server {
    server()
        .args(["--workers", "4", "--overlay-bytes", "1MiB"])
        .start()
}

#[test]
fn histories_across_workers_and_checkpoints_are_linearizable() {
    let server = checkpointing_server();
    let history = &History::prepare(&server.endpoints());
    let ledger = Ledger::prepare(&server.endpoints(), 1);
    let clients = (0..8).map(|_| -> Step {
        let sbi = server.sbi().another();
        Box::new(move || history.act(&sbi))
    });
    repeat_during(clients.chain(ledger.steps(&server.endpoints())), || {
        eventually("appends", || history.appends() >= 300);
        eventually("conflicts", || history.conflicts() >= 30);
        eventually("checkpoints", || server.metric(CHECKPOINTS) >= 4.0);
    });
    println!("{} operations", history.check(&server.sbi()));
}

#[test]
fn concurrent_conditional_increments_all_count() {
    const CLIENTS: u64 = 6;
    const INCREMENTS: u64 = 25;
    let server = server().args(["--workers", "3", "--demo", "1"]).start();
    set_sqn(&server.sbi(), 0).send().expect(204);
    let increment = |sbi: &Client| {
        let seen = sbi.get(path(1, AUTHENTICATION)).expect(200);
        let sqn: u64 = seen.json()["sequenceNumber"]["sqn"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        let answer = set_sqn(sbi, sqn + 1).header("if-match", seen.etag()).send();
        assert!(matches!(answer.status, 204 | 412), "{answer}");
        answer.status == 204
    };
    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            let sbi = server.sbi().another();
            scope.spawn(move || {
                (0..INCREMENTS).for_each(|_| eventually("an increment", || increment(&sbi)))
            });
        }
    });
    assert_eq!(sqn(&server.sbi()), CLIENTS * INCREMENTS);
}

#[test]
fn no_reader_sees_half_a_commit_or_goes_back_in_time() {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
    const UES: std::ops::Range<usize> = 1..9;
    let server = checkpointing_server();
    let import = |mark| load::import(&server.admin(), UES, mark).send().expect(200);
    import(0);
    // The newest mark of each subscriber that anyone has seen, or that was acknowledged.
    let floors = &Vec::from_iter((0..UES.end).map(|_| AtomicU64::new(0)));
    let readers = (0..4).map(|_| -> Step {
        let sbi = server.sbi().another();
        Box::new(move || {
            let ue = fastrand::usize(UES);
            let floor = floors[ue].load(SeqCst);
            let mark = load::imported_mark(&sbi, ue);
            assert!(mark >= floor, "saw {mark} after {floor}");
            floors[ue].fetch_max(mark, SeqCst);
        })
    });
    repeat_during(readers, || {
        for mark in 1..=60 {
            import(mark);
            floors
                .iter()
                .for_each(|floor| _ = floor.fetch_max(mark, SeqCst));
            put_record(&server.sbi(), mark % 8, vec![mark as u8; 100_000])
                .send()
                .expect_success();
        }
    });
    assert!(server.metric(CHECKPOINTS) >= 4.0);
}
