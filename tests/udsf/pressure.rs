//! More at once than the buffers hold, and clients that are slow or leave.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

use nudra_testkit::raw::{self, Frame, RawClient, header_block};
use nudra_testkit::{Signal, eventually};

use super::*;

const KIB: usize = 1024;

fn content(number: usize, bytes: usize) -> Vec<u8> {
    vec![b'A' + (number % 26) as u8; bytes]
}

fn large_put(sbi: &Client, number: usize, bytes: usize) -> Request {
    let block = Part::new("b", "text/plain", content(number, bytes));
    record_put(sbi, &number.to_string(), &json!({}), &[block])
}

/// Stores, reads and deletes `count` records, each step all at once over `clients`.
fn carry_all_at_once(clients: &[Client], count: usize, bytes: usize) {
    let all = |status, request: &dyn Fn(&Client, usize) -> Request| {
        let requests = (0..count).map(|number| request(&clients[number % clients.len()], number));
        for (number, response) in send_all(requests).into_iter().enumerate() {
            assert!(response.expect(status).parts()[1].body == content(number, bytes));
        }
    };
    let path = |number: usize| record(&number.to_string());
    all(201, &|sbi, number| large_put(sbi, number, bytes));
    all(200, &|sbi, number| sbi.request("GET", path(number)));
    all(200, &|sbi, number| {
        sbi.request("DELETE", path(number))
            .query("get-previous", true)
    });
    clients[0].get(RECORDS).expect(204);
}

#[test]
fn requests_wait_for_the_room_of_their_connection() {
    let server = start_with(&["--max-connection-buffer-bytes", "1MiB"]);
    carry_all_at_once(&[server.sbi()], 100, 200 * KIB);
    carry_all_at_once(&[server.sbi()], 3, 1500 * KIB);
    eventually("the buffers to be freed", || {
        server.metric("nudra_buffered_bytes") == 0.0
    });
}

#[test]
fn requests_wait_for_the_room_of_the_server() {
    let server = start_with(&[
        "--max-buffer-bytes",
        "2MiB",
        "--http1",
        "--stall-timeout",
        "60",
    ]);
    let clients = [(); 8].map(|()| server.sbi().another());
    carry_all_at_once(&clients, 32, 300 * KIB);
    carry_all_at_once(&[server.sbi().over_http1()], 16, 500 * KIB);
}

#[test]
fn a_write_whose_answer_can_get_no_room_is_not_made() {
    let mut server = start();
    large_put(&server.sbi(), 0, 600 * KIB).send().expect(201);
    assert!(server.terminate().success());
    server.restart_with(["--max-buffer-bytes", "512KiB", "--http1"]);
    for sbi in [server.sbi(), server.sbi().over_http1()] {
        let delete = sbi
            .request("DELETE", record("0"))
            .query("get-previous", true);
        delete.send().expect_problem(503, "NF_CONGESTION");
        sbi.get(record("0") + "/meta").expect(200);
    }
}

#[test]
fn a_client_that_half_closes_gets_the_answer_to_its_write() {
    let server = start();
    put_meta(&server.sbi(), "r", json!({})).expect(201);
    let mut client = RawClient::connect(server.sbi_address());
    let delete = header_block("DELETE", &record("r"), &[]);
    let stream = client.send_headers(&delete, true).unwrap();
    client.socket.shutdown(Shutdown::Write).unwrap();
    client.read_response(stream).unwrap().expect(204);
}

#[test]
fn a_stop_lets_a_slow_reader_finish() {
    const BYTES: usize = 2048 * KIB;
    let mut server = start();
    large_put(&server.sbi(), 0, BYTES).send().expect(201);
    let mut client = RawClient::connect(server.sbi_address());
    let credit = |stream, bytes: usize| {
        Frame::new(raw::WINDOW_UPDATE, 0, stream, (bytes as u32).to_be_bytes())
    };
    let get = header_block("GET", &(record("0") + "/blocks/b"), &[]);
    let stream = client.send_headers(&get, true).unwrap();
    for id in [0, stream] {
        client.send(&credit(id, BYTES)).unwrap();
    }
    client.read_until(raw::HEADERS).unwrap();
    server.signal(Signal::TERM);
    let mut read_bytes = 0;
    while read_bytes < BYTES {
        read_bytes += client.read_until(raw::DATA).unwrap().payload.len();
        client.send(&credit(0, 1)).unwrap();
        thread::sleep(Duration::from_millis(20));
    }
    assert!(server.wait().success());
}

/// A search that takes minutes on the records of [`store_for_long_searches`].
fn long_search() -> String {
    let unit = |number| compare("t", "GTE", &format!("{number:03}"));
    let any = condition("OR", &Vec::from_iter((0..120).map(unit)));
    format!("{RECORDS}?filter={}", encode(any))
}

fn store_for_long_searches(sbi: &Client) {
    let values = Vec::from_iter((0..1000).map(|number| format!("{number:04}")));
    let meta = json!({"tags": {"t": values}});
    for response in send_all((0..40).map(|number| record_put(sbi, &number.to_string(), &meta, &[])))
    {
        response.expect(201);
    }
}

#[test]
fn cancelled_searches_give_their_threads_back() {
    const SEARCHES: usize = 20;
    let server = start_with(&["--http1"]);
    let sbi = server.sbi();
    store_for_long_searches(&sbi);
    let block = header_block("GET", &long_search(), &[]);
    let [mut resetting, mut leaving] = [(); 2].map(|()| RawClient::connect(server.sbi_address()));
    let mut streams = Vec::new();
    let mut sockets = Vec::new();
    for _ in 0..SEARCHES {
        streams.push(resetting.send_headers(&block, true).unwrap());
        leaving.send_headers(&block, true).unwrap();
        let mut socket = TcpStream::connect(server.sbi_address()).unwrap();
        write!(
            socket,
            "GET {} HTTP/1.1\r\nhost: udsf\r\n\r\n",
            long_search()
        )
        .unwrap();
        sockets.push(socket);
    }
    for client in [&mut resetting, &mut leaving] {
        client.get(&record("none")).expect(404);
    }
    for stream in streams {
        resetting
            .send(&Frame::new(raw::RST_STREAM, 0, stream, [0, 0, 0, 8]))
            .unwrap();
    }
    drop(leaving);
    for mut socket in sockets {
        socket.shutdown(Shutdown::Write).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
    // This too needs one of the threads for long requests.
    sbi.get(format!("{STORAGE}/subs-to-notify")).expect(200);
}
