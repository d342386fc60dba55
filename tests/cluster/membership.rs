use nudra_testkit::wait_for;

use super::*;

const FOUR: &[u64] = &[1, 2, 3, 4];

/// Changes of membership are safe to repeat, and may meet an election.
fn change(cluster: &Cluster, through: u64, words: &[&str]) {
    eventually("the change", || {
        cluster.command(through, words).run().status.success()
    });
}

fn role_of_fourth(cluster: &Cluster) -> nudra_testkit::Value {
    let status = cluster
        .command(1, &["cluster", "status", "--json"])
        .run()
        .expect_success();
    serde_json::from_str::<nudra_testkit::Value>(&status.stdout).unwrap()["nodes"][3]["role"]
        .clone()
}

#[test]
fn learner_joins_is_promoted_and_replaces_a_node_while_the_others_serve() {
    let cluster = Cluster::of_three();
    let ledger = cluster.prepare_ledger();
    let address = cluster.peer_address(4).to_string();
    cluster.under_load(&ledger, || {
        cluster.start_as(4, cluster.member(4, FOUR));
        assert!(!cluster.is_ready(4));
        eventually("it to say that it must be added", || {
            cluster.status(4)["problem"]
                .to_string()
                .contains("is added")
        });
        change(&cluster, 2, &["cluster", "add", "4", &address, "--learner"]);
        cluster.wait_until_settled(FOUR);
        assert_eq!(role_of_fourth(&cluster), "learner");

        // Two of four nodes are a majority only if the learner does not count.
        cluster.kill(4);
        cluster.kill(3);
        ledger.wait_for_writes(30);
        cluster.start(3);
        cluster.start_as(4, cluster.member(4, FOUR));
        cluster.wait_until_settled(FOUR);

        change(&cluster, 3, &["cluster", "add", "4", &address]);
        eventually("the promotion", || role_of_fourth(&cluster) == "voter");
        cluster.wait_until_settled(FOUR);
        change(&cluster, 2, &["cluster", "remove", "1"]);
        cluster.wait_until_settled(&[2, 3, 4]);
        eventually("the removed node to be not ready", || !cluster.is_ready(1));
        cluster.kill(1);
        cluster.kill(2);
    });
    cluster.audit_and_stop(&ledger, &[3, 4]);
}

#[test]
fn a_node_moves_by_the_peers_flags_and_add_says_so() {
    let cluster = Cluster::of_three();
    let ledger = cluster.prepare_ledger();
    let moved = cluster.peer_address(4).to_string();
    eventually("the refusal", || {
        let add = cluster.command(1, &["cluster", "add", "3", &moved]).run();
        assert!(!add.status.success());
        add.stderr.contains("change it there")
    });
    let peers = format!(
        "1={},2={},3={moved}",
        cluster.peer_address(1),
        cluster.peer_address(2)
    );
    cluster.under_load(&ledger, || {
        for id in [3, 2, 1] {
            cluster.terminate(id);
            let flags = ["--node-id", &id.to_string(), "--peers", &peers];
            cluster.start_as(id, cluster.single(id).args(flags));
        }
        cluster.wait_until_settled(THREE);
    });
    cluster.audit_and_stop(&ledger, THREE);
}

#[test]
fn single_node_becomes_the_first_member_with_its_data() {
    let cluster = Cluster::new();
    cluster.start_as(1, cluster.single(1));
    let ledger = cluster.prepare_ledger();
    cluster.under_load(&ledger, || {});
    let etag = cluster.node(1).sbi.get(path(1, AUTHENTICATION)).etag();
    cluster.kill(1);

    cluster.start_three();
    cluster.kill(1);
    assert_eq!(
        load::insist(cluster.node(3).sbi.request("GET", path(1, AUTHENTICATION))).etag(),
        etag
    );
    ledger.audit(&cluster.node(2).sbi);
    cluster.under_load(&ledger, || {});
    cluster.audit_and_stop(&ledger, &[2, 3]);
}

#[test]
fn backup_of_a_cluster_restores_into_a_new_one() {
    let cluster = Cluster::of_three();
    let scratch = temp_dir();
    let ledger = cluster.prepare_ledger();
    let file = scratch.path().join("backup");
    cluster.under_load(&ledger, || {});
    wait_for("a backup", || {
        cluster
            .command(3, &["backup"])
            .arg(&file)
            .run()
            .status
            .success()
            .then_some(())
    });
    THREE.iter().for_each(|&id| cluster.wipe(id));

    let restore = nudra()
        .arg("restore")
        .arg(&file)
        .args(["--shards", "3", "--data"]);
    restore.arg(cluster.data_dir(2)).run().expect_success();
    cluster.start_three();
    ledger.audit(&cluster.node(1).sbi);
    cluster.under_load(&ledger, || {});
    cluster.audit_and_stop(&ledger, THREE);
}
