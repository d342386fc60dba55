//! Nodes that are half broken: neither sound nor dead.

use nudra_testkit::multipart::Part;
use nudra_testkit::{Value, wait_for};

use super::failures::{register, with_history};
use super::*;

/// Each with the symptom that its victim must show.
const SICKNESSES: [(&str, &str); 8] = [
    ("slow link", "slow_links"),
    ("closed port", "missing_links"),
    ("hung disk", "failing_disk"),
    ("one-way loss", "no_majority"),
    ("slow disk", "slow_disk"),
    ("one cut link", "missing_links"),
    ("full disk", "failing_disk"),
    ("flipped bit", "damaged"),
];
/// The history's subscribers, among whom every shard has one.
const UES: std::ops::Range<usize> = 500..508;

fn leaders(cluster: &Cluster, id: u64) -> Vec<Option<u64>> {
    let status = cluster.status(id);
    let shards = status["shards"].as_array().unwrap().iter();
    shards.map(|shard| shard["leader"].as_u64()).collect()
}

#[track_caller]
fn wait_for_leaders(cluster: &Cluster, asked: u64, is_wanted: impl Fn(u64) -> bool) {
    eventually("the shards to have the expected leaders", || {
        let mut leaders = leaders(cluster, asked).into_iter();
        leaders.all(|leader| leader.is_some_and(&is_wanted))
    });
}

fn has_symptom(cluster: &Cluster, id: u64, symptom: &str) -> bool {
    let metrics = cluster.node(id).admin.get("/metrics").expect(200);
    let sample = format!("nudra_cluster_symptom{{symptom=\"{symptom}\"}} 1");
    metrics.text().contains(&sample)
}

#[track_caller]
fn wait_until_unready(cluster: &Cluster, id: u64, reason: &str) {
    eventually(&format!("node {id} not to be ready: {reason}"), || {
        let answer = cluster.node(id).admin.get("/readyz");
        let status = cluster.status(id);
        let is_told = |problem: &Value| problem.as_str().is_some_and(|text| text.contains(reason));
        answer.status == 503 && is_told(&answer.json()["detail"]) && is_told(&status["problem"])
    });
}

/// Returns whether the others can tell, also on a busy machine.
fn inflict(cluster: &Cluster, sickness: &str, victim: u64) -> bool {
    let neighbour = victim % 3 + 1;
    match sickness {
        "slow link" => {
            let round_trip = Duration::from_millis(fastrand::u64(20..=300));
            println!("  a round trip takes {round_trip:?}");
            cluster.delay(victim, round_trip);
            return round_trip > Duration::from_millis(200);
        }
        "closed port" => cluster.cut(|_, to| to == victim),
        "one-way loss" => cluster.silence(victim),
        "one cut link" => cluster.cut(|from, to| from + to == victim + neighbour),
        disk => cluster.set_disk(victim, disk.strip_suffix(" disk").unwrap()),
    }
    if sickness == "full disk" {
        // Larger than the room that the log has set aside, and on every shard.
        let block = Part::new("filling", "application/octet-stream", vec![1; 200 << 10]);
        for number in 0..8 {
            let record = format!("{}/filling-{number}", load::RECORDS);
            let put = cluster.node(neighbour).sbi.request("PUT", record);
            let answer = put.parts(&[Part::meta(&json!({})), block.clone()]).send();
            assert_ne!(answer.status, 500, "{answer}");
        }
    }
    true
}

/// `NUDRA_RECOVERY_SECONDS=5` holds a release build on a quiet machine to the promised time.
#[test]
fn histories_are_linearizable_and_the_sound_nodes_serve_beside_a_sick_one() {
    let rounds = load::size("NUDRA_CLUSTER_FAULTS", SICKNESSES.len() as u64) as usize;
    let time_max = Duration::from_secs(load::size("NUDRA_RECOVERY_SECONDS", u64::MAX));
    let cluster = Cluster::with_faulty_disks();
    damage::import_victims(&cluster);
    with_history(&cluster, |make_progress| {
        for (sickness, symptom) in SICKNESSES.into_iter().cycle().take(rounds) {
            let victim = cluster.some_leader();
            println!("{sickness}: node {victim}");
            let (began, is_plain) = match sickness {
                // It may be over before the others can tell.
                "flipped bit" => (damage::flip_until_repaired(&cluster, victim), false),
                _ => (Instant::now(), inflict(&cluster, sickness, victim)),
            };
            for &id in THREE.iter().filter(|&&id| id != victim) {
                wait_for_leaders(&cluster, id, |leader| leader != victim || !is_plain);
                let sbi = cluster.node(id).sbi;
                let patch = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "000000000020"}]);
                for target in UES.map(|ue| path(ue, AUTHENTICATION)) {
                    load::insist(sbi.request("PATCH", &target).json_patch(&patch)).expect(204);
                    load::insist(sbi.request("GET", &target)).expect(200);
                }
                eventually("a sound node to be ready", || cluster.is_ready(id));
            }
            println!("  the others serve after {:.1?}", began.elapsed());
            assert!(began.elapsed() < time_max);
            eventually(symptom, || {
                !is_plain || has_symptom(&cluster, victim, symptom)
            });
            match sickness {
                "closed port" => wait_until_unready(&cluster, victim, "cannot connect to it"),
                "one-way loss" => wait_until_unready(&cluster, victim, "no majority"),
                "hung disk" => wait_until_unready(&cluster, victim, "a write to its disk takes"),
                "full disk" => wait_until_unready(&cluster, victim, "the disk is full"),
                _ => {}
            }
            cluster.node(victim).admin.get("/healthz").expect(200);
            make_progress();
            cluster.mend();
            cluster.set_disk(victim, "");
            cluster.wait_until_settled(THREE);
            make_progress();
        }
    });
}

#[test]
fn preferred_leaders_lead_while_sound_and_a_sick_one_says_why_it_does_not() {
    let cluster = Cluster::new();
    for &id in THREE {
        let member = cluster.member(id, THREE);
        cluster.start_as(id, member.args(["--preferred-leaders", "2"]));
    }
    cluster.wait_until_settled(THREE);
    wait_for_leaders(&cluster, 1, |leader| leader == 2);
    assert_eq!(cluster.status(3)["nodes"][1]["preferred"], true);

    cluster.delay(2, Duration::from_millis(120));
    wait_for_leaders(&cluster, 1, |leader| leader != 2);
    let seen = cluster.status(1)["nodes"][1].clone();
    assert_eq!(seen["symptom"], "slow_links");
    let problem = seen["problem"].as_str().unwrap();
    assert!(problem.contains("a round trip to node"), "{problem}");
    assert!(
        cluster
            .logs(2)
            .contains("this node should not lead: a round trip")
    );

    cluster.mend();
    wait_for_leaders(&cluster, 1, |leader| leader == 2);

    let stranger = cluster
        .member(4, &[1, 4])
        .args(["--preferred-leaders", "7"]);
    let refusal = stranger.try_start().err().unwrap();
    refusal.expect_failure("names node 7, which is not in --peers");
}

#[test]
fn read_waits_for_the_shards_that_it_reads_and_for_no_other() {
    let cluster = Cluster::with_faulty_disks();
    let sound = cluster.node(1);
    let gpsi = |ue: usize| format!("msisdn-1555000{ue}");
    let write = |ue: usize, mark: u64| {
        let data = json!({"gpsis": [gpsi(ue)], "mark": mark});
        let put = sound
            .admin
            .request("PUT", path(ue, "00101/provisioned-data/am-data"));
        load::insist(put.json(&data)).expect_success();
        let put = sound.sbi.request("PUT", path(ue, AMF));
        load::insist(put.json(&load::registration("mark", json!(mark)))).expect_success();
    };
    load::insist(load::import(&sound.admin, UES, 0)).expect_success();
    UES.for_each(|ue| write(ue, 1));
    let sick = cluster.node(3);
    load::insist(sick.admin.request("GET", path(UES.start, AMF))).expect(200);
    cluster.set_disk(3, "hung shard-001");
    UES.for_each(|ue| write(ue, 2));
    wait_for_leaders(&cluster, 1, |leader| leader != 3);

    let read = |target: String| {
        let answer = sick.sbi.get(target);
        assert!(
            answer.status == 503 || answer.json()["mark"] == 2,
            "{answer}"
        );
        answer.status
    };
    let by_supi = Vec::from_iter(UES.map(|ue| read(path(ue, AMF))));
    assert!(by_supi.contains(&200) && by_supi.contains(&503));
    let by_gpsi = UES.map(|ue| read(path(ue, AMF).replace(&load::supi(ue), &gpsi(ue))));
    assert!(Vec::from_iter(by_gpsi).contains(&200));
    cluster.set_disk(3, "");
}

#[test]
fn replaced_node_is_ready_only_once_the_next_may_be_replaced() {
    let cluster = Cluster::of_three();
    load::insist(load::import(&cluster.node(1).admin, [1], 7)).expect_success();
    for &id in THREE {
        cluster.wipe(id);
        cluster.mend();
        cluster.delay(id, Duration::from_millis(80));
        cluster.start(id);
        eventually("the new node to be ready", || cluster.is_ready(id));
    }
    assert_eq!(load::imported_mark(&cluster.node(3).sbi, 1), 7);
}

#[test]
fn replaced_node_says_when_its_disk_has_no_room_for_the_data() {
    let cluster = Cluster::with_faulty_disks();
    load::insist(load::import(&cluster.node(1).admin, [1], 7)).expect_success();
    cluster.wipe(3);
    cluster.set_disk(3, "full incoming-");
    cluster.start_with_faulty_disk(3);
    eventually("its symptom", || has_symptom(&cluster, 3, "failing_disk"));
    let answer = cluster.node(3).admin.get("/readyz").expect(503);
    assert!(answer.text().contains("cannot store"), "{answer}");
    eventually("the others to know", || {
        cluster.status(1)["nodes"][2]["symptom"] == "failing_disk"
    });
    eventually("its warning", || cluster.logs(3).contains("(failing_disk)"));
    cluster.set_disk(3, "");
    cluster.wait_until_settled(THREE);
    assert_eq!(load::imported_mark(&cluster.node(3).sbi, 1), 7);
}

#[test]
fn distant_node_gets_to_write_what_the_others_write_all_the_time() {
    let cluster = Cluster::of_three();
    load::insist(load::import(&cluster.node(1).admin, [1], 0)).expect_success();
    cluster.delay(3, Duration::from_millis(150));
    wait_for_leaders(&cluster, 3, |leader| leader != 3);
    let cluster = &cluster;
    let rivals = [1, 2].map(|id| -> load::Step<'_> {
        Box::new(move || _ = register(cluster, id, fastrand::u64(..1 << 30)).try_send())
    });
    repeat_during(rivals, || {
        wait_for("three writes in a row", || {
            let mut statuses = (0..3).map(|mark| register(cluster, 3, mark).send().status);
            statuses.all(|status| status < 300).then_some(())
        });
    });
}
