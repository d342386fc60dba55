//! Who is let in.

use std::sync::Arc;

use nudra_storage::{Options, PeerTls, Store};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::nodes::{Nodes, SHARDS, eventually, fill};
use crate::support::{Driven, small};

type Authority = CertifiedIssuer<'static, KeyPair>;

fn authority() -> Authority {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

fn with_tls(nodes: &Nodes, id: u64, trusted: &Authority, signer: &Authority) -> Options {
    let address = nodes.address(id);
    let key = KeyPair::generate().unwrap();
    let params = CertificateParams::new([address.split(':').next().unwrap().to_owned()]);
    let chain = vec![
        params
            .unwrap()
            .signed_by(&key, signer)
            .unwrap()
            .der()
            .clone(),
    ];
    let key = || key.serialize_der().try_into().unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(trusted.der().clone()).unwrap();
    #[allow(
        deprecated,
        reason = "ring is the provider that builds with only a C compiler"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier =
        WebPkiClientVerifier::builder_with_provider(Arc::new(roots.clone()), provider.clone());
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap());
    let client = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let mut options = nodes.options(id);
    options.cluster.as_mut().unwrap().tls = Some(PeerTls {
        server: Arc::new(server.with_single_cert(chain.clone(), key()).unwrap()),
        client: Arc::new(client.with_client_auth_cert(chain, key()).unwrap()),
    });
    options
}

fn expect_problem(nodes: &Nodes, id: u64, words: &str) {
    let cluster = nodes[id].cluster().unwrap();
    eventually(words, || {
        cluster
            .status()
            .problem
            .is_some_and(|problem| problem.contains(words))
    });
    assert!(!cluster.is_ready());
}

#[test]
fn mutual_tls_admits_only_nodes_of_the_same_authority() {
    let mut nodes = Nodes::new();
    let ours = authority();
    let theirs = authority();
    for (id, signer) in [(1, &ours), (2, &ours), (3, &theirs)] {
        nodes.start_with(id, with_tls(&nodes, id, &ours, signer));
    }
    expect_problem(
        &nodes,
        1,
        "node 3 is out of reach (invalid peer certificate",
    );
    expect_problem(&nodes, 3, "node 1 is out of reach (received fatal alert");
    nodes.stop(3);
    nodes.start_with(3, with_tls(&nodes, 3, &ours, &ours));
    fill(&nodes[3], 1, 10, 10);
    assert_eq!(nodes.converge(), 30);
}

#[test]
fn node_that_does_not_fit_is_told_why() {
    let mut nodes = Nodes::three();
    nodes.start_with(
        4,
        Options {
            shards: Some(2),
            ..nodes.options(4)
        },
    );
    expect_problem(&nodes, 4, "it has 3 shards and this node has 2");

    let mut options = nodes.options(5);
    options.cluster.as_mut().unwrap().cluster_id = "other".into();
    nodes.start_with(5, options);
    expect_problem(&nodes, 5, "another cluster id");

    fill(&Driven::open(&nodes.dir(6), small(SHARDS)), 1, 1, 1);
    nodes.start(6);
    expect_problem(&nodes, 6, "holds data of its own");
    nodes.stop(6);
    assert_eq!(
        Driven::open(&nodes.dir(6), small(SHARDS))
            .all(crate::support::FIRST)
            .len(),
        1
    );

    nodes.stop(3);
    let error = Store::open(&nodes.dir(3), nodes.options(7)).err().unwrap();
    assert!(error.to_string().contains("belongs to node 3"), "{error}");
}

#[test]
fn address_off_loopback_needs_tls() {
    let nodes = Nodes::new();
    let mut options = nodes.options(1);
    options
        .cluster
        .as_mut()
        .unwrap()
        .peers
        .insert(2, "not-loopback.invalid:7000".into());
    let error = Store::open(&nodes.dir(1), options).err().unwrap();
    assert!(error.to_string().contains("mutual TLS"), "{error}");
}
