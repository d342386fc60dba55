//! A plain GET allocates nothing on its worker, from the socket to the socket.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::TcpListener;

use nudra_net::{Header, Replies, Requests, Server, Service};

use crate::support::sockets::{Wire, one_worker};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on unchanged to the system's allocator.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Answers with its thread's number of allocations so far.
struct Reporter;

impl Service for Reporter {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        let headers = [
            Header::stable("content-type", b"text/plain"),
            Header::new("etag", b"\"1\""),
        ];
        for request in requests.iter() {
            replies.send(
                &request,
                200,
                &headers,
                itoa::Buffer::new().format(ALLOCATIONS.get()).as_bytes(),
            );
        }
    }
}

#[test]
fn steady_gets_allocate_nothing() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let _server = Server::start(listener, one_worker(), |_| Reporter).unwrap();
    let mut wire = Wire::connect(address);
    let mut counts: Vec<u64> = (0..500)
        .map(|n| {
            wire.get(2 * n + 1, &format!("/imsi-{n:015}"))
                .parse()
                .unwrap()
        })
        .collect();
    assert!(counts[0] > 0, "the allocator does not count");
    // The first requests size the buffers; so does the next one after any long stall of this test.
    counts.dedup();
    assert!(counts.len() <= 5, "{counts:?}");
}
