//! The network between the nodes.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// Carries the connections that one node opens to another. While it is cut, bytes wait and no
/// connection is closed, as when packets are dropped; they arrive late once it is mended.
pub struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// Towards the callee, and back.
    is_cut: [AtomicBool; 2],
    /// Each way.
    delay_micros: AtomicU64,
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
                for (way, from, to) in [(0, &caller, &callee), (1, &callee, &caller)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let state = shared.clone();
                    thread::spawn(move || pump(from, to, &state, way));
                }
            }
        });
        Self { address, state }
    }

    pub fn set_cut(&self, towards_callee: bool, towards_caller: bool) {
        self.state.is_cut[0].store(towards_callee, Relaxed);
        self.state.is_cut[1].store(towards_caller, Relaxed);
    }

    pub fn set_round_trip(&self, time: Duration) {
        let micros = time.as_micros() as u64 / 2;
        self.state.delay_micros.store(micros, Relaxed);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set_cut(false, false);
        self.state.is_dropped.store(true, Relaxed);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, state: &State, way: usize) {
    let _ = to.set_nodelay(true);
    let (on_the_way, arriving) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    let deliver = move || {
        for (due, bytes) in arriving {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            while state.is_cut[way].load(Relaxed) {
                thread::sleep(Duration::from_millis(10));
            }
            if bytes.is_empty() || to.write_all(&bytes).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    };
    thread::scope(move |scope| {
        scope.spawn(deliver);
        let mut buffer = [0; 32 << 10];
        loop {
            let len = from.read(&mut buffer).unwrap_or(0);
            let due = Instant::now() + Duration::from_micros(state.delay_micros.load(Relaxed));
            if on_the_way.send((due, buffer[..len].to_vec())).is_err() || len == 0 {
                return;
            }
        }
    });
}
