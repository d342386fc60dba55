//! A lean HTTP/2 client on non-blocking sockets: many requests to a write, many answers to a read.
//!
//! The generator has a client of its own because a general one, such as the `h2` crate's, spends
//! more CPU on a request than the server does. From one core it could not saturate the server, and
//! the figures would describe the client.

mod connection;
mod encoder;
mod frames;
mod socket;

use std::io;
use std::time::Duration;

use rustix::event::{PollFd, Timespec, poll};
use rustix::io::Errno;

pub use connection::{Connection, Request};
pub use encoder::Block;
pub use frames::Answer;

/// Sleeps until a connection is ready, or for `timeout`.
pub fn wait<T>(connections: &mut [Connection<T>], timeout: Duration) -> io::Result<()> {
    let mut polled: Vec<PollFd<'_>> = connections.iter().map(Connection::interest).collect();
    let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
    match poll(&mut polled, Some(&timeout)) {
        Ok(_) | Err(Errno::INTR) => {}
        Err(error) => return Err(error.into()),
    }
    let ready: Vec<bool> = polled.iter().map(|fd| !fd.revents().is_empty()).collect();
    for (connection, ready) in connections.iter_mut().zip(ready) {
        connection.ready = ready;
    }
    Ok(())
}
