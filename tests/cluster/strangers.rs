use std::fs;

use nudra_testkit::{Identity, Pki, ServerBuilder, Signal};

use super::*;

/// A node that shows a certificate from `issuer`, and trusts `trusted`.
fn certified(cluster: &Cluster, id: u64, issuer: &Pki, trusted: &Pki) -> ServerBuilder {
    showing(cluster, id, &issuer.issue(&format!("node-{id}")), trusted)
}

fn showing(cluster: &Cluster, id: u64, identity: &Identity, trusted: &Pki) -> ServerBuilder {
    with_certificate(cluster.member(id, THREE), identity, trusted)
}

fn with_certificate(node: ServerBuilder, identity: &Identity, trusted: &Pki) -> ServerBuilder {
    node.arg("--peer-tls-cert")
        .arg(&identity.cert_file)
        .arg("--peer-tls-key")
        .arg(&identity.key_file)
        .arg("--peer-tls-ca")
        .arg(trusted.ca_file())
}

fn three_certified(pki: &Pki) -> Cluster {
    let cluster = Cluster::new();
    for id in THREE {
        cluster.start_as(*id, certified(&cluster, *id, pki, pki));
    }
    cluster.wait_until_settled(THREE);
    cluster
}

#[test]
fn only_a_node_with_the_clusters_id_and_a_trusted_certificate_gets_the_data() {
    const NEEDLE: &str = "for members only";
    let cluster = Cluster::new();
    let ours = Pki::generate();
    let theirs = Pki::generate();
    let rightful = |id| certified(&cluster, id, &ours, &ours);
    THREE
        .iter()
        .for_each(|&id| cluster.start_as(id, rightful(id)));
    cluster.wait_until_settled(THREE);
    load::insist(load::import(&cluster.node(1).admin, [1], 0)).expect_success();
    let write = cluster
        .node(1)
        .sbi
        .request("PUT", path(1, AMF))
        .json(&load::registration("mark", json!(NEEDLE)));
    let read = || cluster.node(3).sbi.request("GET", path(1, AMF));

    for (stranger, reason) in [
        (rightful(3).args(["--cluster-id", "other"]), "cluster"),
        (certified(&cluster, 3, &theirs, &ours), "alert"),
        (cluster.member(3, THREE), ""),
    ] {
        cluster.wipe(3);
        cluster.start_as(3, stranger);
        load::insist(write.clone()).expect_success();
        eventually(
            &format!("the stranger to say why it is out: {reason}"),
            || {
                cluster.status(3)["problem"]
                    .as_str()
                    .is_some_and(|problem| problem.contains(reason))
            },
        );
        read().send().expect(503);
        assert!(!cluster.is_ready(3), "{}", cluster.logs(3));
    }
    cluster.wipe(3);
    cluster.start_as(3, rightful(3));
    assert_eq!(load::insist(read()).json()["mark"], NEEDLE);
}

#[test]
fn a_certificate_of_the_ca_for_another_host_is_no_members() {
    let pki = Pki::generate();
    let cluster = three_certified(&pki);
    load::insist(load::import(&cluster.node(1).admin, [1], 0)).expect_success();
    let amf = pki.issue_with("amf", |params| {
        params.subject_alt_names = vec![rcgen::SanType::DnsName("amf.example".try_into().unwrap())];
    });
    cluster.terminate(3);
    cluster.start_as(3, showing(&cluster, 3, &amf, &pki));
    eventually("the refusal", || {
        cluster.logs(3).contains("certificate does not name")
    });
    let write = cluster.node(3).sbi.request("PUT", path(1, AMF));
    let write = write.json(&load::registration("mark", json!("forged")));
    assert!(!write.send().is_success());

    cluster.terminate(3);
    cluster.start_as(3, certified(&cluster, 3, &pki, &pki));
    cluster.wait_until_settled(THREE);
    let stored = load::insist(cluster.node(1).sbi.request("GET", path(1, AMF)));
    assert!(!stored.text().contains("forged"));
}

#[test]
fn a_node_refuses_a_new_member_until_it_has_learnt_its_address() {
    let pki = Pki::generate();
    let cluster = three_certified(&pki);
    let identity = pki.issue_with("node-4", |params| {
        let host = rcgen::SanType::IpAddress(cluster.peer_address(4).ip());
        params.subject_alt_names.push(host);
    });
    let newcomer = with_certificate(cluster.member(4, &[1, 2, 3, 4]), &identity, &pki);
    cluster.start_as(4, newcomer);
    eventually("the new node to wait", || {
        cluster.status(4)["problem"]
            .to_string()
            .contains("is added")
    });
    cluster.terminate(3);
    let address = json!({"address": cluster.peer_address(4).to_string()});
    load::insist(
        cluster
            .node(1)
            .admin
            .request("PUT", "/cluster/nodes/4")
            .json(&address),
    )
    .expect_success();
    eventually("the new node", || cluster.is_ready(4));
    // Among three, the new node leads a shard, and so calls the one that is away.
    load::insist(cluster.node(2).admin.request("DELETE", "/cluster/nodes/1")).expect_success();
    eventually("the removal", || !cluster.is_ready(1));
    cluster.cut(|from, to| to == 3 && from != 4);
    cluster.start_as(3, certified(&cluster, 3, &pki, &pki));
    eventually("the refusal", || {
        cluster.logs(3).contains("node 4 is not among the peers")
    });
    cluster.mend();
    cluster.wait_until_settled(&[2, 3, 4]);
}

#[test]
fn sighup_moves_running_nodes_to_new_certificates() {
    let cluster = Cluster::new();
    let old = Pki::generate();
    let new = Pki::generate();
    let identities = [1, 2].map(|id| (id, old.issue(&format!("node-{id}"))));
    for (id, identity) in &identities {
        cluster.start_as(*id, showing(&cluster, *id, identity, &old));
    }
    cluster.start_as(3, certified(&cluster, 3, &old, &old));
    cluster.wait_until_settled(THREE);

    fs::copy(new.ca_file(), old.ca_file()).unwrap();
    for (id, identity) in &identities {
        let renewed = new.issue(&format!("node-{id}"));
        fs::copy(renewed.cert_file, &identity.cert_file).unwrap();
        fs::copy(renewed.key_file, &identity.key_file).unwrap();
        cluster.signal(*id, Signal::HUP);
        eventually("the reload", || {
            cluster
                .logs(*id)
                .contains("reloaded the certificates for peers")
        });
    }
    cluster.terminate(3);
    cluster.start_as(3, certified(&cluster, 3, &new, &new));
    cluster.wait_until_settled(THREE);
}

#[test]
fn peers_off_loopback_need_tls() {
    let cluster = Cluster::new();
    let peers = format!("1={}", cluster.peer_address(1));
    let exposed = cluster.single(1).args([
        "--node-id",
        "1",
        "--peers",
        &peers,
        "--peer-listen",
        "0.0.0.0:0",
    ]);
    exposed
        .try_start()
        .err()
        .expect("it started")
        .expect_failure("TLS");
}

#[test]
fn cluster_of_this_release_refuses_the_first_peer_protocol() {
    use std::io::{Read, Write};
    let cluster = Cluster::of_three();
    for &id in THREE {
        let mut peer = std::net::TcpStream::connect(cluster.peer_address(id)).unwrap();
        // Protocol 1, the cluster's id, three shards, from member 4/9, to this node.
        let hello = [&b"\x01\x05nudra\x03\x04\x09"[..], &[id as u8]].concat();
        peer.write_all(&(hello.len() as u32).to_le_bytes()).unwrap();
        peer.write_all(&hello).unwrap();
        peer.shutdown(std::net::Shutdown::Write).unwrap();
        let mut answer = Vec::new();
        peer.read_to_end(&mut answer).unwrap();
        let answer = String::from_utf8_lossy(&answer);
        assert!(
            answer.contains("speaks only protocol version 2"),
            "{answer}"
        );
    }
}
