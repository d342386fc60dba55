//! TLS between the outbound client and the server.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nudra_net::ServerConfig;
use nudra_net::client::{Client, ClientConfig};
use nudra_net::tls::{ClientTls, ServerTls};

use crate::support::certificates::Authority;
use crate::support::pattern;
use crate::support::peer::preface;
use crate::support::sockets::*;

struct Secured {
    server: TestServer,
    tls: Arc<ServerTls>,
}

impl Secured {
    fn start((cert, key): &(PathBuf, PathBuf), client_ca: Option<&Path>) -> Self {
        let tls = Arc::new(ServerTls::load(cert, key, client_ca).unwrap());
        Self {
            server: TestServer::start(ServerConfig {
                tls: Some(tls.clone()),
                ..one_worker()
            }),
            tls,
        }
    }

    fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.server.address)
    }

    async fn serves(&self, client: &Client) -> bool {
        call(client, &self.url("/"), b"").await.is_ok()
    }
}

fn client(trusted: &Authority, identity: Option<&(PathBuf, PathBuf)>) -> Client {
    let identity = identity.map(|(cert, key)| (cert.as_path(), key.as_path()));
    let tls = ClientTls::load(Some(&trusted.ca), identity).unwrap();
    Client::new(ClientConfig {
        tls: Some(Arc::new(tls)),
        ..patient()
    })
}

#[tokio::test]
async fn small_and_large_exchanges_work() {
    let authority = Authority::new();
    let secured = Secured::start(&authority.issue("server"), None);
    let client = client(&authority, None);
    let (_, origin) = call(&client, &secured.url("/origin"), b"").await.unwrap();
    assert_eq!(origin, format!("{} tls", secured.server.address));
    let body = pattern(6 << 20);
    assert!(call(&client, &secured.url("/echo"), &body).await.unwrap().1 == body);
}

#[tokio::test]
async fn untrusted_server_is_not_called() {
    let secured = Secured::start(&Authority::new().issue("server"), None);
    for client in [client(&Authority::new(), None), Client::new(patient())] {
        let error = call(&client, &secured.url("/"), b"")
            .await
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("certificate") && error.contains(&secured.server.address.to_string()),
            "{error}"
        );
    }
}

#[tokio::test]
async fn mutual_tls_admits_only_certificates_of_its_ca() {
    let authority = Authority::new();
    let stranger = Authority::new();
    let secured = Secured::start(&authority.issue("server"), Some(&authority.ca));
    assert!(!secured.serves(&client(&authority, None)).await);
    assert!(
        !secured
            .serves(&client(&authority, Some(&stranger.issue("client"))))
            .await
    );
    assert!(
        secured
            .serves(&client(&authority, Some(&authority.issue("client"))))
            .await
    );
}

#[tokio::test]
async fn reload_changes_new_connections_only_and_a_bad_one_nothing() {
    let old = Authority::new();
    let new = Authority::new();
    let files = old.issue("server");
    let renewed = new.issue("server");
    let secured = Secured::start(&files, None);
    let connected = client(&old, None);
    assert!(secured.serves(&connected).await);

    fs::copy(&renewed.0, &files.0).unwrap();
    let error = secured.tls.reload().unwrap_err().to_string();
    assert!(error.contains("does not match the certificate"), "{error}");
    assert!(secured.serves(&client(&old, None)).await);

    fs::copy(&renewed.1, &files.1).unwrap();
    secured.tls.reload().unwrap();
    assert!(secured.serves(&connected).await);
    assert!(secured.serves(&client(&new, None)).await);
    assert!(!secured.serves(&client(&old, None)).await);
}

#[test]
fn plaintext_client_is_closed() {
    let secured = Secured::start(&Authority::new().issue("server"), None);
    let mut wire = Wire::silent(secured.server.address);
    wire.send(&[preface()]);
    assert_eq!(wire.next_frame(), None);
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let authority = Authority::new();
    let (cert, key) = authority.issue("server");
    let (_, other_key) = authority.issue("other");
    let missing = cert.with_extension("missing");
    let armoured = |label: &str| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    let bad_cert = authority.write("bad.crt", &armoured("CERTIFICATE"));
    let bad_key = authority.write("bad.key", &armoured("PRIVATE KEY"));
    let cut = authority.write("cut.crt", "-----BEGIN CERTIFICATE-----\nAAAA\n");
    for (cert, key, ca, culprit, cause) in [
        (&missing, &key, None, &missing, "No such file"),
        (&cert, &missing, None, &missing, "No such file"),
        (&key, &key, None, &key, "no certificate"),
        (&cert, &cert, None, &cert, "no unencrypted private key"),
        (&cut, &key, None, &cut, "damaged"),
        (&bad_cert, &key, None, &bad_cert, "not a usable X.509"),
        (&cert, &bad_key, None, &bad_key, "not a usable RSA"),
        (&cert, &other_key, None, &other_key, "does not match"),
        (
            &cert,
            &key,
            Some(&*bad_cert),
            &bad_cert,
            "not a usable X.509",
        ),
    ] {
        for error in [
            ServerTls::load(cert, key, ca).unwrap_err(),
            ClientTls::load(ca.or(Some(&authority.ca)), Some((cert, key))).unwrap_err(),
        ] {
            let text = error.to_string();
            assert!(
                text.contains(culprit.to_str().unwrap()) && text.contains(cause),
                "{text}"
            );
        }
    }
}
