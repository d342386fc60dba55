//! A thread that drives an owner, for programs without an event loop.

use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, bounded, select_biased};

use super::ShardOwner;

/// Drives a [`ShardOwner`] until it is dropped.
#[must_use = "dropping this stops the shard's writes"]
pub struct OwnerThread {
    /// The thread ends when this sender is gone.
    running: Option<(Sender<()>, JoinHandle<()>)>,
}

impl OwnerThread {
    pub(super) fn new(mut owner: ShardOwner) -> Self {
        let (stop, stopped) = bounded(0);
        let (wake, woken) = bounded(1);
        owner.set_waker(move || {
            let _ = wake.try_send(());
        });
        let builder = thread::Builder::new().name(format!("owner-{}", owner.shard().0));
        let thread = builder.spawn(move || {
            loop {
                select_biased! {
                    recv(stopped) -> _ => return,
                    recv(woken) -> _ => owner.poll(),
                }
            }
        });
        Self {
            running: Some((stop, thread.expect("the system can start a thread"))),
        }
    }
}

impl Drop for OwnerThread {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            if thread.thread().id() != thread::current().id() {
                let _ = thread.join();
            }
        }
    }
}
