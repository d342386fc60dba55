//! The outbound client against servers on loopback.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use nudra_net::Limits;
use nudra_net::client::{Client, ClientConfig, ClientError, Connections};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::support::pattern;
use crate::support::peer::open_windows;
use crate::support::sockets::*;

/// A client, and how often it has set out to connect.
fn counting(config: ClientConfig) -> (Client, Arc<AtomicUsize>) {
    let connects = Arc::<AtomicUsize>::default();
    let counter = connects.clone();
    let admit = move |_: &str, _| {
        counter.fetch_add(1, SeqCst);
        Ok(())
    };
    (
        Client::new(ClientConfig {
            admit: Some(Arc::new(admit)),
            ..config
        }),
        connects,
    )
}

#[tokio::test]
async fn many_requests_share_one_connection_within_the_stream_limit() {
    let server = TestServer::with(Limits {
        streams: 3,
        ..Limits::default()
    });
    let (client, connects) = counting(patient());
    let mut calls = JoinSet::new();
    for len in 1..200 {
        let client = client.clone();
        let url = server.url("/echo");
        calls.spawn(async move {
            assert_eq!(
                call(&client, &url, &pattern(len)).await.unwrap(),
                (200, pattern(len).into())
            )
        });
    }
    calls.join_all().await;
    assert_eq!(connects.load(SeqCst), 1);
}

#[tokio::test]
async fn early_answer_to_a_large_upload_is_returned() {
    let server = TestServer::with(Limits {
        body_bytes: 1000,
        ..Limits::default()
    });
    let (client, connects) = counting(patient());
    for _ in 0..3 {
        assert_eq!(
            call(&client, &server.url("/echo"), &pattern(8 << 20))
                .await
                .unwrap(),
            (413, "limit 1000".into())
        );
    }
    assert_eq!(connects.load(SeqCst), 1);
}

#[tokio::test]
async fn response_size_is_bounded_and_redirects_are_returned() {
    let server = TestServer::start(one_worker());
    let client = Client::new(ClientConfig {
        response_bytes: 1000,
        ..patient()
    });
    let outcome = call(&client, &server.url("/bytes=1001"), b"").await;
    assert!(matches!(
        outcome,
        Err(ClientError::ResponseTooLarge { limit_bytes: 1000 })
    ));
    assert_eq!(
        call(&client, &server.url("/bytes=1000"), b"")
            .await
            .unwrap()
            .1
            .len(),
        1000
    );
    assert_eq!(
        call(&client, &server.url("/status=307"), b"")
            .await
            .unwrap()
            .0,
        307
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn client_reconnects_after_a_restart() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (client, connects) = counting(patient());
    for round in 1..=3 {
        let server = TestServer::on(listener.try_clone().unwrap(), one_worker());
        assert_eq!(call(&client, &server.url("/"), b"").await.unwrap().0, 200);
        assert_eq!(connects.load(SeqCst), round);
        server.server.drain(PATIENCE);
    }
}

#[tokio::test]
async fn silent_peer_times_out_and_its_connection_is_not_reused() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let (client, connects) = counting(ClientConfig {
        request_timeout: Duration::from_millis(100),
        ..patient()
    });
    for _ in 0..2 {
        assert!(matches!(
            call(&client, &url, b"").await,
            Err(ClientError::Timeout(_))
        ));
    }
    assert_eq!(connects.load(SeqCst), 2);
}

#[tokio::test]
async fn connection_to_a_peer_that_does_not_read_is_let_go() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let client = Client::new(ClientConfig {
        request_timeout: Duration::from_millis(500),
        ..patient()
    });
    let grant_credit = async {
        let (mut socket, _) = listener.accept().await.unwrap();
        socket.write_all(&open_windows()).await.unwrap();
        socket
    };
    let body = pattern(32 << 20);
    let (outcome, _socket) = tokio::join!(call(&client, &url, &body), grant_credit);
    assert!(matches!(outcome, Err(ClientError::Timeout(_))));
    drop(client);
    let tasks = tokio::runtime::Handle::current().metrics();
    let ended = async {
        while tasks.num_alive_tasks() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, ended).await.unwrap();
}

#[tokio::test]
async fn waiting_requests_share_a_failed_connect() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", listener.local_addr().unwrap());
    let (client, connects) = counting(ClientConfig {
        connect_timeout: Duration::from_millis(100),
        ..patient()
    });
    let (first, second) = tokio::join!(call(&client, &url, b""), call(&client, &url, b""));
    for error in [first.unwrap_err(), second.unwrap_err()] {
        assert!(
            matches!(&error, ClientError::Connect { cause, .. } if cause.contains("timed out")),
            "{error}"
        );
    }
    assert_eq!(connects.load(SeqCst), 1);
}

#[tokio::test]
async fn refused_address_is_not_contacted() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let admit = |host: &str, address| Err(format!("not {host} at {address}"));
    let client = Client::new(ClientConfig {
        admit: Some(Arc::new(admit)),
        ..patient()
    });
    let outcome = call(&client, &format!("http://{address}/"), b"").await;
    assert!(
        matches!(outcome, Err(ClientError::Refused(reason)) if reason == format!("not 127.0.0.1 at {address}"))
    );
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[tokio::test]
async fn unusable_uris_are_named() {
    let admit = |_: &str, _| Err("got as far as connecting".into());
    let client = Client::new(ClientConfig {
        admit: Some(Arc::new(admit)),
        ..patient()
    });
    for uri in ["/relative", "ftp://127.0.0.1/", "http://127.0.0.1:70000/"] {
        let outcome = call(&client, uri, b"").await;
        assert!(
            matches!(&outcome, Err(ClientError::InvalidUri { uri: named, .. }) if named == uri),
            "{outcome:?}"
        );
    }
}

/// Reads frames up to one of this type, and returns its payload.
async fn read_frame_of(socket: &mut tokio::net::TcpStream, kind: u8) -> Vec<u8> {
    loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).await.unwrap();
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        socket.read_exact(&mut payload).await.unwrap();
        if head[3] == kind {
            return payload;
        }
    }
}

#[tokio::test]
async fn a_connection_is_tested_with_pings_and_closed_with_goaway() {
    const PING: u8 = 6;
    const GOAWAY: u8 = 7;
    const SETTINGS_AND_204: [u8; 19] = [0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 1, 1, 5, 0, 0, 0, 1, 0x89];
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let connections = Connections {
        per_origin: 1,
        ping_interval: Some(Duration::from_millis(10)),
    };
    let client = Client::with_connections(patient(), connections);
    let answer = async {
        let (mut socket, _) = listener.accept().await.unwrap();
        socket.read_exact(&mut [0; 24]).await.unwrap();
        read_frame_of(&mut socket, 1).await;
        socket.write_all(&SETTINGS_AND_204).await.unwrap();
        socket
    };
    let (outcome, mut socket) = tokio::join!(call(&client, &url, b""), answer);
    assert_eq!(outcome.unwrap().0, 204);
    read_frame_of(&mut socket, PING).await;
    client.close().await;
    assert_eq!(read_frame_of(&mut socket, GOAWAY).await[4..], [0; 4]);
}
