//! What a service learns of the writes that wait in its worker's sockets.

use std::net::TcpListener;
use std::sync::{Arc, Barrier, mpsc};

use nudra_net::{Replies, Requests, Server, Service};

use crate::support::peer;
use crate::support::sockets::{Wire, one_worker};

/// Tells the path and the estimate of each request. `/pause` holds the worker between two waits.
struct Witness {
    seen: mpsc::Sender<(Vec<u8>, usize)>,
    pause: Arc<Barrier>,
}

impl Service for Witness {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        for request in requests.iter() {
            if request.path() == b"/pause" {
                self.pause.wait();
                self.pause.wait();
            } else {
                let seen = (request.path().into(), requests.unread_writes());
                self.seen.send(seen).unwrap();
            }
            replies.send(&request, 204, &[], &[]);
        }
    }
}

#[test]
fn the_estimate_follows_a_backlog_and_spares_a_quiet_connection() {
    /// Of 1 KiB each: a read takes 32, and the socket holds them all.
    const WRITES: usize = 48;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (seen, witnessed) = mpsc::channel();
    let pause = Arc::new(Barrier::new(2));
    let shared = pause.clone();
    let witness = move |_| Witness {
        seen: seen.clone(),
        pause: shared.clone(),
    };
    let _server = Server::start(listener, one_worker(), witness).unwrap();
    let [mut pauser, mut busy, mut quiet] = [(); 3].map(|()| Wire::connect(address));
    let put = |number: usize, path| {
        let stream = 2 * number as u32 + 1;
        [
            peer::begin_put(stream, path),
            peer::data(stream, &[0; 960], true),
        ]
        .concat()
    };
    for round in 0..3 {
        pauser.send(&[put(round, "/pause")]);
        pause.wait();
        busy.send(&Vec::from_iter(
            (0..WRITES).map(|index| put(round * WRITES + index, "/busy")),
        ));
        quiet.send(&[put(round, "/quiet")]);
        pause.wait();
        let (of_busy, of_quiet): (Vec<_>, Vec<_>) = witnessed
            .iter()
            .take(WRITES + 1)
            .partition(|(path, _)| path == b"/busy");
        assert_eq!(of_quiet[0].1, 0);
        let most = of_busy.iter().map(|(_, unread)| *unread).max().unwrap();
        assert!((1..WRITES / 2).contains(&most), "{most} in round {round}");
        assert_eq!(of_busy[WRITES - 1].1, 0);
    }
}
