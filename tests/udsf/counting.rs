use super::*;

fn count(sbi: &Client, counts: Value) -> Request {
    sbi.request("GET", RECORDS)
        .query("tag-count-filter", counts)
}

fn aggregate(tag: &str, counts: &[(&str, u64)]) -> Value {
    let values = counts
        .iter()
        .map(|(value, count)| json!({"value": value, "count": count}));
    let sum: u64 = counts.iter().map(|(_, count)| count).sum();
    json!({"tag": tag, "count": sum, "valueCount": values.collect::<Value>()})
}

#[test]
fn the_examples_of_annex_b2_are_counted() {
    let server = start();
    let sbi = server.sbi();
    for (id, supi, dnn, flow, state, rat) in [
        (
            "1",
            "imsi-456123000000006",
            "nrphone",
            "qf2",
            "ACTIVATED",
            "NR",
        ),
        (
            "2",
            "imsi-456123000000006",
            "ims",
            "qf3",
            "ACTIVATED",
            "WLAN",
        ),
        (
            "3",
            "imsi-456123000001001",
            "nrphone",
            "qf2",
            "DEACTIVATED",
            "NR",
        ),
        (
            "4",
            "imsi-456123001032010",
            "nrphone",
            "qf4",
            "ACTIVATED",
            "NR",
        ),
    ] {
        let tags = json!({"supi": [supi], "dnn": [dnn], "qosFlows": ["qf1", flow], "upConnState": [state], "ratType": [rat]});
        put_tags(&sbi, id, tags);
    }
    let of = |tag, kind, filter| json!({"tag": tag, "countType": kind, "filter": filter});
    let counts = json!({
        "1": of("supi", "UNIQUE_COUNT", compare("upConnState", "EQ", "ACTIVATED")),
        "2": of("qosFlows", "AGGREGATE_COUNT", compare("dnn", "EQ", "nrphone")),
        "3": of("qosFlows", "AGGREGATE_COUNT", Value::Null),
        "4": of("supi", "UNIQUE_COUNT", Value::Null),
        "5": of("ratType", "AGGREGATE_COUNT", Value::Null),
        "6": of("supi", "TOTAL_COUNT", Value::Null),
        "records": {"countType": "TOTAL_COUNT"},
        "absent": {"tag": "absent", "countType": "AGGREGATE_COUNT"},
    });
    let expected = json!({
        "1": {"tag": "supi", "count": 2},
        // The annex prints 2, 1 and 1, which its own records contradict.
        "2": aggregate("qosFlows", &[("qf1", 3), ("qf2", 2), ("qf4", 1)]),
        "3": aggregate("qosFlows", &[("qf1", 4), ("qf2", 2), ("qf3", 1), ("qf4", 1)]),
        "4": {"tag": "supi", "count": 3},
        "5": aggregate("ratType", &[("NR", 3), ("WLAN", 1)]),
        "6": {"tag": "supi", "count": 4},
        "records": {"count": 4},
        "absent": {"tag": "absent", "count": 0},
    });
    assert_eq!(
        count(&sbi, counts).send().expect(200).json(),
        json!({"count": 0, "tagCountResult": expected})
    );

    let lone = count(&sbi, json!({"tag": "qosFlows", "countType": "TOTAL_COUNT"}))
        .send()
        .json();
    assert_eq!(lone["tagCountResult"]["TOTAL_COUNT"]["count"], 8);
}

#[test]
fn malformed_counts_are_refused_by_name() {
    let server = start();
    let sbi = server.sbi();
    let total = count(&sbi, json!({"c": {"countType": "TOTAL_COUNT"}}));
    for (request, words) in [
        (count(&sbi, json!({})), "tag-count-filter"),
        (
            count(&sbi, json!({"c": {"countType": "UNIQUE_COUNT"}})),
            "tag is missing",
        ),
        (
            count(&sbi, json!({"c": {"countType": "SUM", "tag": "t"}})),
            "countType must be",
        ),
        (
            count(
                &sbi,
                json!({"c": {"countType": "TOTAL_COUNT", "filter": compare("t", "IS", "")}}),
            ),
            "/c/filter",
        ),
        (
            total.clone().query("filter", compare("t", "EQ", "v")),
            "combined with filter",
        ),
        (
            total.clone().query("count-indicator", true),
            "combined with count-indicator",
        ),
        (
            total.query("retrieve-records", "ONLY_META"),
            "combined with retrieve-records",
        ),
    ] {
        expect_detail(request.send(), 400, words);
    }
}
