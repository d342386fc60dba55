//! The network between the nodes.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

/// Carries the connections that one node opens to another. While it is cut, bytes wait and no
/// connection is closed, as when packets are dropped; they arrive late once it is mended.
pub struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    is_cut: AtomicBool,
    is_dropped: AtomicBool,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        let state = Arc::<State>::default();
        let shared = state.clone();
        thread::spawn(move || {
            let callers = listener.incoming().flatten();
            for caller in callers.take_while(|_| !shared.is_dropped.load(Relaxed)) {
                let Ok(callee) = TcpStream::connect(target) else {
                    continue;
                };
                for (from, to) in [(&caller, &callee), (&callee, &caller)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let state = shared.clone();
                    thread::spawn(move || pump(from, to, &state));
                }
            }
        });
        Self { address, state }
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.state.is_cut.store(is_cut, Relaxed);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set_cut(false);
        self.state.is_dropped.store(true, Relaxed);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, state: &State) {
    let _ = to.set_nodelay(true);
    let mut buffer = [0; 32 << 10];
    loop {
        let len = from.read(&mut buffer).unwrap_or(0);
        while state.is_cut.load(Relaxed) {
            thread::sleep(Duration::from_millis(10));
        }
        if len == 0 || to.write_all(&buffer[..len]).is_err() {
            let _ = to.shutdown(Shutdown::Both);
            return;
        }
    }
}
