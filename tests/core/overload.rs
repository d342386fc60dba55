//! Shedding by priority, deadlines, and the load that consumers are told of.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use nudra_testkit::raw::{DATA, END_HEADERS, END_STREAM, Frame, HEADERS, RawClient, header_block};
use nudra_testkit::{Response, Server, eventually};
use regex::Regex;

use crate::stand_in::Nrf;
use crate::subscriber::{AUTHENTICATION, STATUS, auth_event, provisioned};
use crate::{UDR_ID, nudra};

const LCI: &str = "3gpp-sbi-lci";
const OCI: &str = "3gpp-sbi-oci";

/// Priority 31 may fill 2 places, the default 4, and priority 0 all 8.
fn with_short_queue(more: &[&str]) -> Server {
    let flags = [
        "--workers",
        "1",
        "--write-queue",
        "8",
        "--nf-instance-id",
        UDR_ID,
    ];
    provisioned(nudra().args(flags).args(more))
}

/// Sends a PUT for each priority ("" for none) in one segment. If they fit one read, all of them
/// are queued before the worker commits any.
fn burst(client: &mut RawClient, priorities: &[&str], body: &str) -> Vec<Response> {
    let mut bytes = Vec::new();
    let mut streams = Vec::new();
    for priority in priorities {
        let stream = *streams.push_mut(client.next_stream());
        let mut headers = vec![("content-type", "application/json")];
        if !priority.is_empty() {
            headers.push(("3gpp-sbi-message-priority", priority));
        }
        let block = header_block("PUT", STATUS, &headers);
        bytes.extend(Frame::new(HEADERS, END_HEADERS, stream, block).to_bytes());
        bytes.extend(Frame::new(DATA, END_STREAM, stream, body).to_bytes());
    }
    client.socket.write_all(&bytes).unwrap();
    let answers = streams
        .into_iter()
        .map(|stream| client.read_response(stream));
    answers.map(Result::unwrap).collect()
}

fn writes(server: &Server, priorities: &[&str]) -> Vec<Response> {
    let mut client = RawClient::connect(server.sbi_address());
    burst(&mut client, priorities, &auth_event().to_string())
}

/// Demands the grammar of TS 29.500 §5.2.3.2.9 and §5.2.3.2.10, and returns the percentage.
#[track_caller]
fn percent(header: &str, metric: &str) -> u8 {
    let date = r"\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT";
    let form =
        format!(r#"^Timestamp: "{date}"; {metric}: (100|[1-9]?\d)%; NF-Instance: {UDR_ID}$"#);
    let found = Regex::new(&form).unwrap().captures(header);
    found.unwrap_or_else(|| panic!("{header}"))[1]
        .parse()
        .unwrap()
}

fn reduction(response: &Response) -> Option<u8> {
    let metric = r"Period-of-Validity: \d+s; Overload-Reduction-Metric";
    response.header(OCI).map(|header| percent(header, metric))
}

#[test]
fn the_lowest_priority_is_shed_first_and_the_highest_still_served() {
    let server = with_short_queue(&[]);
    let priorities = [
        "31", "31", "31", "", "24", "31", "", "urgent", "0", "0", "0", "0", "0",
    ];
    let answers = writes(&server, &priorities);
    let statuses: Vec<_> = answers.iter().map(|answer| answer.status).collect();
    assert_eq!(
        statuses,
        [
            204, 204, 503, 204, 204, 503, 503, 503, 204, 204, 204, 204, 503
        ]
    );
    for shed in answers.into_iter().filter(|answer| answer.status == 503) {
        let shed = shed.expect_problem(503, "NF_CONGESTION");
        assert_eq!(shed.header("retry-after"), Some("1"));
    }
    assert_eq!(writes(&server, &["31"])[0].status, 204);
}

#[test]
fn writes_that_wait_in_the_socket_count_like_those_in_the_queue() {
    let server = with_short_queue(&[]);
    // Bodies that are no JSON never reach the queue, and 100 of these take more than one read.
    let statuses = |priority, count| {
        let mut client = RawClient::connect(server.sbi_address());
        let answers = burst(&mut client, &vec![priority; count], &"x".repeat(1000));
        BTreeSet::from_iter(answers.iter().map(|answer| answer.status))
    };
    eventually("refusals", || statuses("24", 100) == [400, 503].into());
    for _ in 0..10 {
        assert_eq!(statuses("0", 100), [400].into());
        assert_eq!(statuses("31", 20), [400].into());
    }
}

#[test]
fn overload_is_reported_and_so_is_its_end() {
    let server = with_short_queue(&[]);
    let calm = server.sbi().get(AUTHENTICATION);
    percent(calm.header(LCI).unwrap(), "Load-Metric");
    assert_eq!(reduction(&calm), None);

    let shed = writes(&server, &["31"; 8]).pop().unwrap().expect(503);
    assert_eq!(percent(shed.header(LCI).unwrap(), "Load-Metric"), 100);
    assert!(reduction(&shed) > Some(0));
    // A consumer discards a report whose timestamp is not newer than that of the last.
    let made_at = |answer: &Response| {
        let date = answer.header(LCI).unwrap().split('"').nth(1).unwrap();
        httpdate::parse_http_date(date).unwrap()
    };
    assert!(made_at(&calm) < made_at(&shed));
    let mut last = shed;
    eventually("the all-clear", || {
        let next = server.sbi().get(AUTHENTICATION);
        assert!(reduction(&next) == reduction(&last) || made_at(&last) < made_at(&next));
        last = next;
        reduction(&last) == Some(0)
    });
}

#[test]
fn the_headers_can_be_switched_off() {
    let server = with_short_queue(&["--no-load-headers"]);
    for answer in writes(&server, &["31"; 8]) {
        assert_eq!((answer.header(LCI), answer.header(OCI)), (None, None));
    }
}

#[test]
fn the_heartbeat_carries_the_load() {
    let nrf = Nrf::start();
    let server = with_short_queue(&["--nrf", &nrf.url()]);
    eventually("a heartbeat at full load", || {
        writes(&server, &["31"; 8]);
        nrf.calls("PATCH", UDR_ID)
            .iter()
            .any(|call| call.json()[1]["value"] == 100)
    });
}

#[test]
fn a_greedy_connection_leaves_room_for_the_lowest_priority_of_another() {
    let server = provisioned(nudra().args(["--workers", "1"]));
    let address = server.sbi_address();
    let is_done = AtomicBool::new(false);
    let has_begun = AtomicBool::new(false);
    let polite = server.sbi().with_header("3gpp-sbi-message-priority", 31);
    let statuses = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut greedy = RawClient::connect(address);
            for _ in (0..200).take_while(|_| !is_done.load(Relaxed)) {
                burst(&mut greedy, &["0"; 1000], &auth_event().to_string());
                has_begun.store(true, Relaxed);
            }
        });
        eventually("the flood", || has_begun.load(Relaxed));
        let statuses = [(); 10].map(|()| polite.put(STATUS, &auth_event()).status);
        is_done.store(true, Relaxed);
        statuses
    });
    assert_eq!(statuses, [204; 10]);
}

/// A PUT whose sender waits `budget_millis`, stamped with `sent`.
fn timed_write(server: &Server, sent: SystemTime, budget_millis: u32) -> Response {
    let stamp = httpdate::fmt_http_date(sent).replace(" GMT", ".000 GMT");
    let client = server.sbi().with_header("3gpp-sbi-sender-timestamp", stamp);
    let client = client.with_header("3gpp-sbi-max-rsp-time", budget_millis);
    client.put(STATUS, &auth_event())
}

#[test]
fn late_work_is_dropped_and_changes_nothing() {
    let server = provisioned(nudra().args(["--max-transit-time", "3600"]));
    let now = SystemTime::now();
    let late_on_arrival = timed_write(&server, now - Duration::from_secs(100), 99_000);
    late_on_arrival.expect_problem(504, "TIMED_OUT_REQUEST");
    let hasty = server.sbi().with_header("3gpp-sbi-max-rsp-time", 0);
    let late_in_the_queue = hasty.put(STATUS, &auth_event());
    late_in_the_queue.expect_problem(504, "TIMED_OUT_REQUEST");
    server.sbi().get(STATUS).expect(404);
    timed_write(&server, now - Duration::from_secs(10), 99_000).expect(204);
}

#[test]
fn an_implausible_timestamp_is_taken_for_a_wrong_clock() {
    let server = provisioned(nudra());
    let now = SystemTime::now();
    let hour = Duration::from_secs(3600);
    for sent in [now - hour / 30, now - 48 * hour, now + hour] {
        timed_write(&server, sent, 60_000).expect(204);
    }
}
