use std::time::UNIX_EPOCH;

use nudra_testkit::{Listener, Pki, Reply, eventually, json};

use crate::{UE, authentication, demo};

/// The sum of the samples whose name and labels hold all of `parts`.
fn sum(text: &str, parts: &[&str]) -> f64 {
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let chosen = samples.filter(|line| parts.iter().all(|part| line.contains(part)));
    chosen
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}

#[test]
fn requests_of_all_workers_are_counted_by_operation_and_status() {
    let server = demo().start();
    for _ in 0..4 {
        server.sbi().another().get(authentication()).expect(200);
    }
    server.sbi().get(format!("{UE}/pp-data")).expect(404);
    server
        .sbi()
        .patch(
            authentication(),
            &json!([{"op": "remove", "path": "/sequenceNumber"}]),
        )
        .expect(204);
    let scrape = || {
        server
            .admin()
            .get("/metrics")
            .expect(200)
            .text()
            .into_owned()
    };
    let immediate = ["nudra_request_duration_seconds_bucket", "immediate", "+Inf"];
    eventually("the last batch is timed", || {
        sum(&scrape(), &immediate) == 5.0
    });
    let text = scrape();
    assert_eq!(
        sum(
            &text,
            &["nudra_requests_total", "QueryAuthSubsData", r#""200""#]
        ),
        4.0
    );
    assert_eq!(sum(&text, &["nudra_requests_total", r#""404""#]), 1.0);
    assert_eq!(
        sum(&text, &["nudra_request_duration_seconds_count", "deferred"]),
        1.0
    );
    assert_eq!(sum(&text, &["nudra_subscribers"]), 3.0);
    assert!(sum(&text, &["nudra_commit_duration_seconds_count"]) >= 1.0);
    assert!(sum(&text, &["nudra_disk_bytes"]) > 0.0);
}

#[test]
fn a_501_is_not_counted_as_a_500() {
    let server = demo().start();
    let subscription = json!({"callbackReference": "http://127.0.0.1:9/", "monitoredResourceUris": [format!("{UE}/nothing")]});
    let collection = "/nudr-dr/v2/subscription-data/subs-to-notify";
    server.sbi().post(collection, &subscription).expect(501);
    eventually("the request is counted", || {
        let text = server.admin().get("/metrics").text().into_owned();
        sum(&text, &["nudra_requests_total", r#"status="501""#]) == 1.0
    });
}

#[test]
fn version_start_memory_and_the_last_backup_are_reported() {
    const LAST_BACKUP: &str = "nudra_last_backup_timestamp_seconds";
    // A file's time comes from a coarser clock.
    let began = UNIX_EPOCH.elapsed().unwrap().as_secs() as f64 - 1.0;
    let mut server = demo().start();
    let text = server.admin().get("/metrics").text().into_owned();
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(sum(&text, &["nudra_build_info", version]), 1.0);
    assert!(server.logs().contains(version));
    assert!(sum(&text, &["nudra_start_time_seconds"]) >= began);
    assert!(sum(&text, &["nudra_memory_bytes", "heap"]) > 1e6);
    assert!(!text.contains("nudra_nrf_registered"));

    server.admin().get("/export").expect(200);
    assert_eq!(server.metric(LAST_BACKUP), 0.0);
    server.admin().get("/backup").expect(200);
    eventually("the backup's time", || server.metric(LAST_BACKUP) >= began);
    server.restart();
    assert!(server.metric(LAST_BACKUP) >= began);
}

#[test]
fn registration_is_reported_until_the_nrf_refuses() {
    let nrf = Listener::start();
    nrf.respond_with(|_| Reply::json(201, &json!({"heartBeatTimer": 1})));
    let server = demo().args(["--nrf", &nrf.uri("")]).start();
    let registered = || server.metric("nudra_nrf_registered");
    eventually("both are registered", || registered() == 2.0);
    nrf.respond_with(|_| Reply::status(500));
    eventually("the heartbeats fail", || registered() == 0.0);
}

#[test]
fn every_metric_of_the_alert_rules_is_served() {
    let (pki, nrf) = (Pki::generate(), Listener::start());
    let peer = std::net::TcpListener::bind("127.0.17.3:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let server = demo()
        .tls(&pki)
        .args([
            "--nrf",
            &nrf.uri(""),
            "--node-id",
            "1",
            "--peers",
            &format!("1={peer}"),
        ])
        .start();
    let text = server.admin().get("/metrics").text().into_owned();
    let rules = include_str!("../../packaging/prometheus/alerts.yml");
    let words = rules.split(|character: char| !character.is_ascii_lowercase() && character != '_');
    for name in words.filter(|word| word.starts_with("nudra_")) {
        assert!(text.contains(&format!("# TYPE {name} ")), "{name}");
    }
}
