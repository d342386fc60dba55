//! A plain GET allocates nothing. Allocations can only be counted from inside, so this test runs
//! the binary's service in its own process; `nudra-net` shows the same for frames and sockets.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::TcpListener;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nudra::base::data::Data;
use nudra::base::node::Node;
use nudra::base::settings::Settings;
use nudra::functions::nudr::{Author, provision};
use nudra::interfaces::admission::Gate;
use nudra::interfaces::sbi::SbiService;
use nudra_net::{Replies, Requests, Server, ServerConfig, Service};
use nudra_storage::{Options, Store};
use nudra_testkit::{Client, temp_dir};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it only counts, and leaves the memory to the system's allocator.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.with(|count| count.update(|count| count + 1));
        // SAFETY: the layout is the caller's, under the same rules.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static WHILE_SERVING: AtomicU64 = AtomicU64::new(0);

struct Counted(SbiService);

impl Service for Counted {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        let before = ALLOCATIONS.get();
        self.0.serve(requests, replies);
        WHILE_SERVING.fetch_add(ALLOCATIONS.get() - before, SeqCst);
    }
}

#[test]
fn a_plain_get_allocates_nothing() {
    let folder = temp_dir();
    let options = Options {
        default_shards: 2,
        ..Options::default()
    };
    let (store, owners) = Store::open(&folder.path().join("data"), options).unwrap();
    let _owners: Vec<_> = owners.into_iter().map(|owner| owner.spawn()).collect();
    let node = Node::start(Data::new(store, None), Settings::default()).unwrap();
    let mut paths = Vec::new();
    for number in 0..40 {
        let ue = format!("/nudr-dr/v2/subscription-data/imsi-0010100000000{number:02}");
        for (resource, body) in [
            (
                "authentication-data/authentication-subscription",
                r#"{"authenticationMethod":"5G_AKA"}"#,
            ),
            ("default/provisioned-data/am-data", r#"{"rfspIndex":1}"#),
        ] {
            let path = format!("{ue}/{resource}");
            let draft =
                provision::draft(node, &node.data.reader(), &path, body.as_bytes()).unwrap();
            let shard = draft.address.shard(&node.data);
            node.data
                .write(shard, move |commit| {
                    draft.write(commit, &Author::operator(node))
                })
                .unwrap();
            paths.push(path.replace("default", "00101"));
        }
        // Half are then read from LMDB, and half from the overlay.
        if number == 19 {
            node.data.store.checkpoint().unwrap();
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(listener.local_addr().unwrap());
    let config = ServerConfig {
        workers: 1,
        pin: false,
        ..ServerConfig::default()
    };
    let gate: &Gate = Box::leak(Box::default());
    let make = move |worker| Counted(SbiService::new(node, gate, &worker, Vec::new()));
    let _server = Server::start(listener, config, make).unwrap();
    let allocations_for = |query: &str| {
        paths
            .iter()
            .for_each(|path| drop(client.get(format!("{path}{query}")).expect(200)));
        WHILE_SERVING.swap(0, SeqCst)
    };
    assert!(
        allocations_for("?fields=rfspIndex") > 0,
        "the allocator does not count"
    );
    // The first round sizes the buffers, and a stall on a loaded machine lets them go again.
    assert!((0..5).any(|_| allocations_for("") == 0));
}
