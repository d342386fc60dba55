//! Searches that the tag index alone cannot narrow.

use super::*;

const RECORD_COUNT: usize = 3000;

fn number(number: usize) -> String {
    format!("{number:05}")
}

fn tags(id: usize) -> Value {
    let state = if id == 7 { "odd" } else { "usual" };
    json!({"state": [state, "any"], "n": [number(id)], "pair": [number(id), number(id + 1)]})
}

/// A worker answers at once only if that takes fewer steps than there are records.
fn answered_at_once(server: &Server) -> u64 {
    let metrics = server.admin().get("/metrics").expect(200);
    let text = metrics.text();
    let line = text.lines().find(|line| {
        line.starts_with("nudra_request_duration_seconds_count") && line.contains("immediate")
    });
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn negations_and_ranges_with_few_matches_read_few_records_and_follow_changes() {
    let server = Server::builder(BINARY).args(["--shards", "1"]).start();
    let sbi = server.sbi();
    let put = |id: usize| record_put(&sbi, &id.to_string(), &json!({"tags": tags(id)}), &[]);
    for response in send_all((0..RECORD_COUNT).map(put)) {
        response.expect(201);
    }
    let not = |unit| condition("NOT", &[unit]);
    let filters = |from: usize| {
        let [low, high] = [from, from + 1].map(number);
        [
            compare("state", "NEQ", "usual"),
            condition(
                "AND",
                &[
                    compare("state", "EQ", "any"),
                    compare("state", "NEQ", "usual"),
                ],
            ),
            condition(
                "AND",
                &[
                    not(compare("n", "LT", &low)),
                    not(compare("n", "GT", &high)),
                ],
            ),
            not(condition(
                "OR",
                &[compare("n", "NEQ", &low), compare("state", "NEQ", "usual")],
            )),
            condition(
                "AND",
                &[compare("pair", "GTE", &low), compare("pair", "LTE", &high)],
            ),
        ]
    };
    let check = |from: usize, expected: [&str; 5]| {
        for (filter, expected) in filters(from).iter().zip(expected) {
            let before = answered_at_once(&server);
            let mut ids = found(&sbi, filter);
            ids.sort();
            assert_eq!(ids.join(" "), expected, "{filter}");
            assert_eq!(answered_at_once(&server), before + 1, "{filter}");
        }
    };
    for filter in filters(1000) {
        found(&sbi, &filter);
    }
    check(1500, ["7", "7", "1500 1501", "1500", "1499 1500 1501"]);

    put_meta(&sbi, "bare", json!({})).expect(201);
    put_tags(
        &sbi,
        "8",
        json!({"state": ["any"], "n": ["0"], "pair": ["00008", "9"]}),
    );
    sbi.delete(record("7")).expect(204);
    sbi.delete(record("2001")).expect(204);
    check(2000, ["8 bare", "8", "2000 bare", "2000", "1999 2000 8"]);
}
