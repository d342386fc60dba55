//! Nodes that come, go and lose their data.

use nudra_storage::{MembershipError, NodeRole, RaftRole, WriteError};

use super::nodes::{Nodes, SHARDS, barrier, eventually, fill, increment};
use crate::support::{Driven, FIRST, small};

#[test]
fn single_node_becomes_the_first_member_with_its_data() {
    let mut nodes = Nodes::new();
    // More than one chunk of a snapshot.
    fill(&Driven::open(&nodes.dir(2), small(SHARDS)), 1, 900, 3000);
    (1..=3).for_each(|id| nodes.start(id));
    nodes.wait_until_settled();
    nodes.stop(2);
    fill(&nodes[3], 2, 1, 1);
    assert_eq!(nodes.converge(), 3 * 901);
}

#[test]
fn wiped_voter_does_not_count_until_it_has_caught_up() {
    let mut nodes = Nodes::three();
    nodes.stop(3);
    fill(&nodes[1], 1, 50, 100);
    // Only node 2 still has that write. Nodes 1 and 3 must not form a majority without it.
    nodes.stop(2);
    nodes.stop(1);
    std::fs::remove_dir_all(nodes.dir(1)).unwrap();
    nodes.start(1);
    nodes.start(3);
    assert!(matches!(barrier(&nodes[3]), Err(WriteError::Unavailable)));
    assert!(matches!(
        increment(&nodes[1], FIRST),
        Err(WriteError::Unavailable)
    ));

    nodes.start(2);
    nodes.wait_until_settled();
    nodes.stop(2);
    fill(&nodes[1], 2, 1, 1);
    assert_eq!(nodes.converge(), 3 * 51);
}

#[test]
fn learner_joins_is_promoted_and_replaces_a_voter() {
    let mut nodes = Nodes::three();
    fill(&nodes[1], 1, 50, 100);
    nodes.start(4);
    let add = |nodes: &Nodes, role| {
        let cluster = nodes[2].cluster().unwrap();
        eventually("a changed list", || {
            cluster.add(4, &nodes.address(4), role).is_ok()
        });
        nodes.converge();
        nodes.wait_until_settled();
    };
    add(&nodes, NodeRole::Learner);
    fill(&nodes[4], 2, 1, 1);
    let status = nodes[4].cluster().unwrap().status();
    assert!(
        status
            .shards
            .iter()
            .all(|shard| shard.role == RaftRole::Learner && shard.term > 0)
    );
    assert_eq!(status.nodes.len(), 4);

    add(&nodes, NodeRole::Voter);
    let cluster = nodes[2].cluster().unwrap();
    assert!(matches!(
        cluster.remove(9),
        Err(MembershipError::Refused(_))
    ));
    let elsewhere = cluster.add(5, "not-loopback.invalid:7000", NodeRole::Voter);
    assert!(elsewhere.unwrap_err().to_string().contains("TLS"));
    eventually("a shorter list", || cluster.remove(1).is_ok());
    // As soon as one node calls the removal settled, it must be safe to rely on.
    eventually("node 1 is out", || {
        let listed = nodes[4].cluster().unwrap().status().nodes;
        listed.len() == 3 && listed.iter().all(|node| node.is_settled)
    });
    nodes.stop(1);
    // Two of the three that are left are a majority.
    nodes.stop(3);
    fill(&nodes[4], 3, 1, 1);
    assert_eq!(nodes.converge(), 3 * 52);
    let last_majority = nodes[2].cluster().unwrap().remove(4);
    assert!(last_majority.is_err());
}
