//! The engine against the `h2` crate's HPACK and framing, with seeded random traffic.

use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use nudra_net::Limits;
use nudra_net::engine::Harness;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::support::service::{Held, Scripted};
use crate::support::sockets::PATIENCE;
use crate::support::{pattern, seeds};

/// Carries bytes between `pipe` and the engine, in reads of random sizes.
async fn serve(mut pipe: DuplexStream, mut rng: Rng) {
    let mut server = Harness::new(Limits::default(), |worker| {
        Scripted::new(worker, Held::default())
    });
    let mut input = vec![0; 1 << 15];
    let mut output = Vec::new();
    loop {
        let most = 1 << rng.usize(..=15);
        let len = pipe.read(&mut input[..most]).await.unwrap();
        assert!(len > 0 && !server.is_finished(), "the connection failed");
        server.feed(&input[..len]);
        server.read_output(&mut output);
        pipe.write_all(&output).await.unwrap();
        output.clear();
    }
}

/// Few names and some repeated values, so that both tables see hits and evictions.
fn random_headers(rng: &mut Rng) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for _ in 0..rng.usize(..10) {
        let name = HeaderName::try_from(format!("x-{}", "n".repeat(rng.usize(..20)))).unwrap();
        let value: Vec<u8> = match rng.u8(..50) {
            0 => vec![b'L'; rng.usize(10_000..20_000)],
            1..20 => vec![b'r'; rng.usize(..4) * 50],
            20..35 => (0..rng.usize(..100))
                .map(|_| rng.alphanumeric() as u8)
                .collect(),
            _ => (0..rng.usize(..100))
                .map(|_| rng.u8(0x21..))
                .filter(|&byte| byte != 0x7f)
                .collect(),
        };
        headers.append(name, HeaderValue::from_bytes(&value).unwrap());
    }
    headers
}

async fn mirror(sender: h2::client::SendRequest<Bytes>, headers: HeaderMap, body: Bytes) {
    let mut request = Request::put("http://udr/mirror").body(()).unwrap();
    *request.headers_mut() = headers.clone();
    let (response, mut upload) = sender
        .ready()
        .await
        .unwrap()
        .send_request(request, false)
        .unwrap();
    upload.send_data(body.clone(), true).unwrap();
    let (mut head, mut download) = response.await.unwrap().into_parts();
    assert_eq!(
        head.headers.remove("content-length"),
        Some(body.len().into())
    );
    assert_eq!(head.headers, headers);
    let mut echoed = Vec::new();
    while let Some(chunk) = download.data().await.transpose().unwrap() {
        download
            .flow_control()
            .release_capacity(chunk.len())
            .unwrap();
        echoed.extend_from_slice(&chunk);
    }
    assert!(echoed == body);
}

#[tokio::test]
async fn headers_and_bodies_survive_the_round_trip() {
    for (seed, mut rng) in seeds(30) {
        println!("seed {seed}");
        let (near, far) = tokio::io::duplex(64 << 20);
        let mut builder = h2::client::Builder::new();
        builder.header_table_size(rng.choice([0, 100, 4096, 65_536]).unwrap());
        builder.initial_window_size(rng.choice([2000, 65_535, 1 << 20]).unwrap());
        let (sender, connection) = builder.handshake(near).await.unwrap();
        tokio::spawn(connection);
        let mut calls = tokio::task::JoinSet::new();
        for _ in 0..40 {
            let most = 1 << rng.usize(..18);
            calls.spawn(mirror(
                sender.clone(),
                random_headers(&mut rng),
                pattern(rng.usize(..most)).into(),
            ));
        }
        tokio::select! {
            () = serve(far, rng.fork()) => {}
            finished = tokio::time::timeout(PATIENCE, calls.join_all()) => assert_eq!(finished.unwrap().len(), 40),
        }
    }
}

/// Each path keeps a random beginning of the one before, which the decoder then skips.
#[tokio::test]
async fn paths_with_shared_prefixes_decode() {
    for (seed, mut rng) in seeds(5) {
        let (near, far) = tokio::io::duplex(1 << 20);
        let (sender, connection) = h2::client::handshake(near).await.unwrap();
        tokio::spawn(connection);
        tokio::spawn(serve(far, rng.fork()));
        let mut path = String::from("/?");
        for _ in 0..300 {
            path.truncate(rng.usize(2..=path.len()));
            path.extend((0..rng.usize(..80)).map(|_| {
                rng.choice("aeiost012-/xyzXZ{}[]|~$".as_bytes())
                    .map(|&byte| char::from(byte))
                    .unwrap()
            }));
            let request = Request::get(format!("http://udr{path}")).body(()).unwrap();
            let (response, _) = sender
                .clone()
                .ready()
                .await
                .unwrap()
                .send_request(request, true)
                .unwrap();
            let mut download = response.await.unwrap().into_body();
            assert_eq!(download.data().await.unwrap().unwrap(), path, "seed {seed}");
            download
                .flow_control()
                .release_capacity(path.len())
                .unwrap();
        }
    }
}
