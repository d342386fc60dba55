//! Nodes whose files are damaged, or put back to an older copy.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::*;

/// The subscribers whose keys are damaged, and that no client changes.
const UES: std::ops::Range<usize> = 700..712;
const REPAIRED: &str = "is repaired from node";

pub fn import_victims(cluster: &Cluster) {
    load::insist(load::import(&cluster.node(1).admin, UES, 0)).expect_success();
}

fn tables(cluster: &Cluster, id: u64) -> impl Iterator<Item = PathBuf> {
    (0..3).map(move |shard| {
        cluster
            .data_dir(id)
            .join(format!("shard-00{shard}/data.mdb"))
    })
}

/// Flips a bit of a subscriber's value, in place, if a checkpoint has written it.
fn flip(cluster: &Cluster, id: u64, ue: usize) -> bool {
    let mut has_flipped = false;
    for table in tables(cluster, id) {
        let file = fs::OpenOptions::new().write(true).open(&table).unwrap();
        let bytes = fs::read(table).unwrap();
        for key in memchr::memmem::find_iter(&bytes, &load::stored_key(ue)) {
            // The same bytes in a branch are followed by no value.
            if bytes[key - key % 4096 + 10] == 2 {
                file.write_all_at(&[bytes[key + 20] ^ 1], key as u64 + 20)
                    .unwrap();
                has_flipped = true;
            }
        }
    }
    has_flipped
}

fn repairs(cluster: &Cluster, id: u64) -> usize {
    cluster.logs(id).matches(REPAIRED).count()
}

#[track_caller]
fn expect_right_keys(answer: nudra_testkit::Response) {
    let keys = answer.expect(200).json();
    assert_eq!(keys["encPermanentKey"], "000102030405060708090a0b0c0d0e0f");
}

/// Damages a running node, and returns once that has repaired itself and all nodes serve the
/// subscriber again. Returns when the bit was flipped.
pub fn flip_until_repaired(cluster: &Cluster, id: u64) -> Instant {
    let ue = fastrand::usize(UES);
    let before = repairs(cluster, id);
    let target = path(ue, AUTHENTICATION);
    let mut flipped_at = Instant::now();
    // A checkpoint may be copying the page at that moment.
    eventually("a read to meet the flipped bit", || {
        repairs(cluster, id) > before || {
            flipped_at = Instant::now();
            flip(cluster, id, ue) && cluster.node(id).sbi.get(&target).status == 500
        }
    });
    eventually("the repair", || repairs(cluster, id) > before);
    for &id in THREE {
        expect_right_keys(load::insist(cluster.node(id).sbi.request("GET", &target)));
    }
    flipped_at
}

fn audit_victims_and_stop(cluster: &Cluster) {
    cluster.wait_until_settled(THREE);
    for &id in THREE {
        let read = |ue| {
            load::insist(
                cluster
                    .node(id)
                    .sbi
                    .request("GET", path(ue, AUTHENTICATION)),
            )
        };
        UES.map(read).for_each(expect_right_keys);
    }
    for &id in THREE {
        cluster.terminate(id);
        let verify = nudra().args(["verify", "--data"]).arg(cluster.data_dir(id));
        verify.run().expect_success();
    }
}

#[test]
fn a_damaged_node_repairs_itself_while_another_is_being_replaced() {
    let cluster = Cluster::of_three();
    import_victims(&cluster);
    eventually("the upgrade", || {
        cluster.data_dir(1).join("upgraded").exists()
    });
    cluster.terminate(1);
    cluster.wipe(3);
    assert!(UES.into_iter().all(|ue| flip(&cluster, 1, ue)));
    // Without the vote of node 1, node 3 could never be replaced.
    cluster.start(1);
    cluster.start(3);
    eventually("every shard to be repaired", || repairs(&cluster, 1) == 3);
    audit_victims_and_stop(&cluster);
}

#[test]
fn damage_is_not_passed_on_in_a_snapshot() {
    let cluster = Cluster::of_three();
    import_victims(&cluster);
    // Under a running node, so that the scrub is resting when the snapshot is taken.
    eventually("a checkpoint", || flip(&cluster, 1, UES.start));
    assert!(UES.skip(1).all(|ue| flip(&cluster, 1, ue)));
    cluster.wipe(3);
    cluster.start(3);
    eventually("every shard to be repaired", || repairs(&cluster, 1) == 3);
    audit_victims_and_stop(&cluster);
}

fn copy(from: &Path, to: &Path) {
    let copy = Program::new("cp").arg("-a").arg(from).arg(to);
    copy.run().expect_success();
}

#[test]
fn a_node_that_is_put_back_to_an_older_copy_joins_as_a_new_member() {
    let cluster = Cluster::of_three();
    let ledger = cluster.prepare_ledger();
    let scratch = temp_dir();
    for is_cut_off in [false, true] {
        let older = scratch.path().join(is_cut_off.to_string());
        cluster.under_load(&ledger, || {
            cluster.terminate(3);
            copy(&cluster.data_dir(3), &older);
            cluster.start(3);
            cluster.wait_until_settled(THREE);
            ledger.wait_for_writes(100);
            cluster.wipe(3);
            copy(&older, &cluster.data_dir(3));
            if is_cut_off {
                cluster.isolate(3);
                cluster.start(3);
                cluster.mend();
                let health = || cluster.node(3).admin.get("/healthz").status;
                eventually("it to ask for a restart", || health() == 503);
            } else {
                cluster.start(3);
            }
            eventually("its notice", || {
                cluster.logs(3).contains("put back to an older copy")
            });
            if is_cut_off {
                cluster.kill(3);
                cluster.start(3);
            }
            cluster.wait_until_settled(THREE);
        });
    }
    // The new member must count towards the majority.
    cluster.kill(1);
    cluster.audit_and_stop(&ledger, &[2, 3]);
}
