use nudra_testkit::{eventually, json};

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
