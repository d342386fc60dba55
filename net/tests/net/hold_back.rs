//! A service that holds writers back.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use nudra_net::{Replies, Request, Requests, Server, Service};

use crate::support::peer::{self, Frame};
use crate::support::sockets::{Wire, one_worker};

struct Flooded;

impl Service for Flooded {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        for request in requests.iter() {
            replies.send(&request, 204, &[], &[]);
        }
    }

    fn holds_back_writers(&self, _: Instant) -> bool {
        true
    }

    fn may_wait(request: &Request<'_>) -> bool {
        request.method() == "DELETE"
    }
}

fn exchange(wire: &mut Wire, stream: u32, method: &str) -> Duration {
    let sent = Instant::now();
    wire.send(&[peer::headers(
        stream,
        &peer::request_block(method, "/", &[]),
        true,
    )]);
    wire.expect(&[Frame::Headers {
        stream,
        status: 204,
        end: true,
    }]);
    sent.elapsed()
}

#[test]
fn only_a_writer_that_may_wait_is_held_and_it_is_served_too() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let _server = Server::start(listener, one_worker(), |_| Flooded).unwrap();
    let mut wire = Wire::connect(address);
    exchange(&mut wire, 1, "DELETE");
    let held = Duration::from_millis(500);
    assert!(exchange(&mut wire, 3, "GET") >= held);
    assert!((2..50).any(|number| exchange(&mut wire, 2 * number + 1, "GET") < held));
    assert!(
        (50..99).any(|number| exchange(&mut wire, 2 * number + 1, "PUT") < held && number > 50)
    );
}
