//! The UDSF, through the built binary.

mod counting;
mod delivery;
mod durability;
mod model;
mod negations;
mod patches;
mod pressure;
mod records;
mod schemas;
mod search;
mod subscriptions;
mod timers;

use std::time::{Duration, SystemTime};

use nudra_testkit::multipart::Part;
use nudra_testkit::{Client, Request, Response, Server, Value, encode, json};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");
const STORAGE: &str = "/nudsf-dr/v1/default/default";
const RECORDS: &str = "/nudsf-dr/v1/default/default/records";
const TIMERS: &str = "/nudsf-timer/v1/default/default/timers";
const FAR_FUTURE: &str = "2200-01-01T00:00:00Z";

fn start() -> Server {
    start_with(&[])
}

fn start_with(arguments: &[&str]) -> Server {
    Server::builder(BINARY)
        .args(["--shards", "4"])
        .args(arguments)
        .start()
}

fn record(id: &str) -> String {
    format!("{RECORDS}/{}", encode(id))
}

fn timer(id: &str) -> String {
    format!("{TIMERS}/{}", encode(id))
}

fn subscription(id: &str) -> String {
    format!("{STORAGE}/subs-to-notify/{id}")
}

fn schema(id: &str) -> String {
    format!("{STORAGE}/meta-schemas/{id}")
}

fn text_block(id: &str, text: &str) -> Part {
    Part::new(id, "text/plain", text)
}

fn record_put(sbi: &Client, id: &str, meta: &Value, blocks: &[Part]) -> Request {
    let parts = [&[Part::meta(meta)], blocks].concat();
    sbi.request("PUT", record(id)).parts(&parts)
}

#[track_caller]
fn put_meta(sbi: &Client, id: &str, meta: Value) -> Response {
    record_put(sbi, id, &meta, &[]).send()
}

#[track_caller]
fn put_tags(sbi: &Client, id: &str, tags: Value) {
    put_meta(sbi, id, json!({"tags": tags})).expect_success();
}

/// Sends the requests together, a few hundred at a time.
#[track_caller]
fn send_all(requests: impl IntoIterator<Item = Request>) -> Vec<Response> {
    let requests: Vec<_> = requests.into_iter().collect();
    let mut responses = Vec::new();
    for wave in requests.chunks(200) {
        let pending: Vec<_> = wave.iter().cloned().map(Request::start).collect();
        responses.extend(pending.into_iter().map(|pending| pending.wait()));
    }
    responses
}

fn compare(tag: &str, op: &str, value: &str) -> Value {
    json!({"op": op, "tag": tag, "value": value})
}

fn condition(cond: &str, units: &[Value]) -> Value {
    json!({"cond": cond, "units": units})
}

fn search(sbi: &Client, filter: &Value) -> Request {
    sbi.request("GET", RECORDS).query("filter", filter)
}

#[track_caller]
fn strings(list: &Value) -> Vec<String> {
    let items = list.as_array().into_iter().flatten();
    items
        .map(|item| item.as_str().unwrap().to_owned())
        .collect()
}

#[track_caller]
fn sorted(list: &Value) -> Vec<String> {
    let mut strings = strings(list);
    strings.sort();
    strings
}

/// The ids that a search result descriptor refers to, in its order.
#[track_caller]
fn referenced_ids(descriptor: &Value) -> Vec<String> {
    let id = |uri: &String| {
        let (_, id) = uri.split_once("/records/").unwrap();
        percent_encoding::percent_decode_str(id)
            .decode_utf8()
            .unwrap()
            .into_owned()
    };
    strings(&descriptor["references"]).iter().map(id).collect()
}

#[track_caller]
fn found(sbi: &Client, filter: &Value) -> Vec<String> {
    match search(sbi, filter).send() {
        response if response.status == 204 => Vec::new(),
        response => referenced_ids(&response.expect(200).json()),
    }
}

#[track_caller]
fn expect_detail(response: Response, status: u16, words: &str) {
    let response = response.expect(status);
    assert_eq!(
        response.media_type(),
        Some("application/problem+json"),
        "{response}"
    );
    let problem = response.json();
    assert!(
        problem["detail"].as_str().unwrap().contains(words),
        "no {words:?}: {response}"
    );
}

fn in_milliseconds(milliseconds: u64) -> String {
    let time = SystemTime::now() + Duration::from_millis(milliseconds);
    jiff::Timestamp::try_from(time).unwrap().to_string()
}

#[track_caller]
fn time_of(text: &Value) -> SystemTime {
    let time: jiff::Timestamp = text.as_str().unwrap().parse().unwrap();
    time.try_into().unwrap()
}

/// Sends a request that names a near time, further ahead each time that a loaded machine made
/// it arrive after that time. Returns the time with the response.
#[track_caller]
fn send_in_time(milliseconds: u64, send: impl Fn(&str) -> Response) -> (Value, Response) {
    for doublings in 0..6 {
        let time = json!(in_milliseconds(milliseconds << doublings));
        let response = send(time.as_str().unwrap());
        if response.is_success() || SystemTime::now() < time_of(&time) {
            return (time, response.expect_success());
        }
    }
    panic!("no request arrived in time");
}
