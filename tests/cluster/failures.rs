use nudra_testkit::Signal;

use super::*;

const FAULTS: [&str; 8] = [
    "kill",
    "partition",
    "pause",
    "restart",
    "one link cut",
    "flipped bit",
    "wipe",
    "kill all",
];

/// Inflicts a fault on `victim`, calls `carry_on` while it lasts, and ends it.
fn inflict(cluster: &Cluster, fault: &str, victim: u64, carry_on: impl FnOnce()) {
    match fault {
        "kill" | "kill all" => cluster.kill(victim),
        "restart" => cluster.terminate(victim),
        "wipe" => cluster.wipe(victim),
        "flipped bit" => _ = damage::flip_until_repaired(cluster, victim),
        "partition" => cluster.isolate(victim),
        "pause" => cluster.signal(victim, Signal::STOP),
        _ => cluster.cut(|from, to| {
            (from, to) == (victim, victim % 3 + 1) || (to, from) == (victim, victim % 3 + 1)
        }),
    }
    carry_on();
    match fault {
        "kill" | "restart" | "wipe" => cluster.start(victim),
        "kill all" => {
            THREE
                .iter()
                .filter(|&&id| id != victim)
                .for_each(|&id| cluster.kill(id));
            THREE.iter().for_each(|&id| cluster.start(id));
        }
        "pause" => cluster.signal(victim, Signal::CONT),
        _ => cluster.mend(),
    }
}

#[test]
fn histories_are_linearizable_and_nothing_is_lost_through_faults_of_leaders() {
    let rounds = load::size("NUDRA_CLUSTER_FAULTS", FAULTS.len() as u64) as usize;
    let cluster = Cluster::of_three();
    damage::import_victims(&cluster);
    with_history(&cluster, |make_progress| {
        for fault in FAULTS.into_iter().cycle().take(rounds) {
            let victim = cluster.some_leader();
            let began = Instant::now();
            println!("{fault}: node {victim}");
            inflict(&cluster, fault, victim, make_progress);
            cluster.wait_until_settled(THREE);
            make_progress();
            println!("  over after {:.1?}", began.elapsed());
        }
    });
}

/// Runs `disturb` while clients use all three nodes, and checks what they were told. It is given a
/// function that waits until they have had more acknowledged.
pub fn with_history(cluster: &Cluster, disturb: impl FnOnce(&dyn Fn())) {
    let ledger = cluster.prepare_ledger();
    let history = History::prepare(&cluster.node(2));
    let make_progress = || {
        let goal = history.appends() + 15;
        eventually("appends", || history.appends() >= goal);
        ledger.wait_for_writes(20);
    };
    repeat_during(cluster.clients(6, |_, node| history.act(&node.sbi)), || {
        cluster.under_load(&ledger, || disturb(&make_progress));
    });
    // The check also demands that all nodes give the same ETags.
    let operations = THREE
        .iter()
        .map(|&id| history.check(&cluster.node(id).sbi))
        .fold(0, usize::max);
    let callbacks = cluster.audit_and_stop(&ledger, THREE);
    println!(
        "{operations} operations checked with {} conflicts, {} acknowledged writes, {callbacks} callbacks",
        history.conflicts(),
        ledger.acknowledged()
    );
}

#[test]
fn five_voters_outlive_a_rolling_restart_and_the_loss_of_two() {
    const FIVE: &[u64] = &[1, 2, 3, 4, 5];
    let cluster = Cluster::new();
    let start = |id| cluster.start_as(id, cluster.member(id, FIVE));
    FIVE.iter().copied().for_each(start);
    cluster.wait_until_settled(FIVE);
    let ledger = cluster.prepare_ledger();
    let mut lost = [0; 2];
    cluster.under_load(&ledger, || {
        for &id in FIVE {
            cluster.terminate(id);
            ledger.wait_for_writes(10);
            start(id);
            cluster.wait_until_settled(FIVE);
        }
        let leader = cluster.some_leader();
        lost = [leader, leader % 5 + 1];
        lost.into_iter().for_each(|id| cluster.kill(id));
    });
    let survivors = FIVE.iter().copied().filter(|id| !lost.contains(id));
    cluster.audit_and_stop(&ledger, &Vec::from_iter(survivors));
}

#[test]
fn a_leader_that_is_stopped_hands_over_first_and_the_metrics_show_it() {
    let cluster = Cluster::of_three();
    let sample = |id, name: String| -> u64 {
        let metrics = cluster.node(id).admin.get("/metrics").expect(200);
        let text = metrics.text();
        let mut lines = text.lines();
        let value = lines.find_map(|line| line.strip_prefix(&format!("nudra_raft_{name} ")));
        value.unwrap().parse().unwrap()
    };
    let leads = |id, shard| sample(id, format!(r#"role{{shard="{shard}",role="leader"}}"#)) == 1;
    let term = |id, shard| sample(id, format!(r#"term{{shard="{shard}"}}"#));
    let (leaver, shard) = nudra_testkit::wait_for("one shard for each leader", || {
        let led = |&id: &u64| (0..3).find(|&shard| leads(id, shard));
        let shards: Option<Vec<_>> = THREE.iter().map(led).collect();
        Some((1, shards?[0]))
    });
    let term_before = term(leaver, shard);
    // Without node 3, node 2 can win an election only while node 1 is still there to vote.
    cluster.kill(3);
    eventually("node 3's shard to find a leader", || cluster.is_ready(2));
    cluster.terminate(leaver);
    assert_eq!(cluster.status(2)["shards"][shard]["leader"], 2);
    assert!(term(2, shard) > term_before);
    assert_eq!(sample(2, format!(r#"lag{{shard="{shard}"}}"#)), 0);
}

pub fn register(cluster: &Cluster, id: u64, mark: u64) -> nudra_testkit::Request {
    cluster
        .node(id)
        .sbi
        .request("PUT", path(1, AMF))
        .json(&load::registration("mark", json!(mark)))
}

#[test]
fn node_that_is_cut_off_answers_503_unless_it_may_read_locally() {
    let cluster = Cluster::new();
    for &id in THREE {
        let local_reads = (id == 3).then_some("--local-reads");
        cluster.start_as(
            id,
            cluster
                .member(id, THREE)
                .args(["--demo", "1"])
                .args(local_reads),
        );
    }
    cluster.wait_until_settled(THREE);
    let mark =
        |id| load::insist(cluster.node(id).sbi.request("GET", path(1, AMF))).json()["mark"].clone();

    for (victim, old, new) in [(1, 10, 11), (3, 30, 31)] {
        load::insist(register(&cluster, victim, old)).expect_success();
        cluster.isolate(victim);
        // Losing one leader makes it not ready. Until it misses both peers, it may start a write.
        eventually("it to reach only itself, and be not ready", || {
            let reachable = cluster.status(victim)["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|node| node["reachable"] == true)
                .count();
            reachable == 1 && !cluster.is_ready(victim)
        });
        load::insist(register(&cluster, 2, new)).expect_success();

        let node = cluster.node(victim);
        let began = Instant::now();
        let refusal = register(&cluster, victim, 0)
            .send()
            .expect_problem(503, "NF_CONGESTION");
        println!("a write was refused in {:.0?}", began.elapsed());
        assert!(refusal.header("retry-after").is_some());
        node.admin.get("/healthz").expect(200);
        if victim == 3 {
            assert_eq!(mark(victim), old);
            node.admin.get("/backup").expect(503);
            node.admin.get("/export").expect(503);
        } else {
            node.sbi.get(path(1, AMF)).expect(503);
            node.admin.get(path(1, AMF)).expect(503);
        }
        cluster.mend();
        cluster.wait_until_settled(THREE);
        eventually("it to catch up", || mark(victim) == new);
    }
}

#[test]
fn leader_that_wakes_from_a_pause_serves_no_stale_read() {
    let cluster = Cluster::of_three();
    load::insist(load::import(&cluster.node(1).admin, [1], 0)).expect_success();
    let mut mark = 0;
    // Each node in turn, so that one of them leads the subscriber's shard.
    for &sleeper in THREE {
        // A woken node may refuse the read. That shows nothing, so the round is then repeated.
        eventually("a read that was sent during a pause to be served", || {
            let read = cluster.node(sleeper).sbi.request("GET", path(1, AMF));
            load::insist(read.clone());
            cluster.signal(sleeper, Signal::STOP);
            mark += 1;
            let etag = load::insist(register(&cluster, sleeper % 3 + 1, mark))
                .expect_success()
                .etag();
            let waiting = read.start();
            std::thread::sleep(Duration::from_millis(50));
            cluster.signal(sleeper, Signal::CONT);
            let answer = waiting.wait();
            assert!(answer.status == 503 || answer.etag() == etag, "{answer}");
            cluster.wait_until_settled(THREE);
            answer.status == 200
        });
    }
}
