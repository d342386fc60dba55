//! A client's TCP socket.
//!
//! Reads go through monoio. Writes are tried at once with a plain `send`, so that an answer never
//! waits for the other connections of its turn; only what the kernel does not take goes through
//! monoio too.

use std::cell::UnsafeCell;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use monoio::io::{OwnedReadHalf, OwnedWriteHalf, Splitable};
use monoio::net::TcpStream;
use rustix::io::Errno;
use rustix::net::{SendFlags, Shutdown, sockopt};

/// Keepalive frees the slot of a peer that vanished, about two minutes after its last packet.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u32 = 6;

pub(super) type Reader = OwnedReadHalf<TcpStream>;
pub(super) type Writer = OwnedWriteHalf<TcpStream>;

pub(super) struct Socket {
    descriptor: RawFd,
    /// Keeps `descriptor` open.
    _stream: Rc<UnsafeCell<TcpStream>>,
}

impl Socket {
    pub fn new(
        stream: std::net::TcpStream,
        uses_epoll: bool,
    ) -> io::Result<(Self, Reader, Writer)> {
        stream.set_nodelay(true)?;
        // Older io_uring fails on a non-blocking socket where it should wait.
        stream.set_nonblocking(uses_epoll)?;
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, KEEPALIVE_IDLE)?;
        sockopt::set_tcp_keepintvl(&stream, KEEPALIVE_INTERVAL)?;
        sockopt::set_tcp_keepcnt(&stream, KEEPALIVE_PROBES)?;
        let descriptor = stream.as_raw_fd();
        let (reader, writer) = TcpStream::from_std(stream)?.into_split();
        Ok((
            Self {
                descriptor,
                _stream: reader.0.clone(),
            },
            reader,
            writer,
        ))
    }

    #[allow(unsafe_code)]
    fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: the stream closes its descriptor only when dropped, and `self` co-owns it.
        unsafe { BorrowedFd::borrow_raw(self.descriptor) }
    }

    /// Takes the socket away from monoio, without closing the connection.
    pub fn into_std(self, reader: Reader, writer: Writer) -> io::Result<std::net::TcpStream> {
        let copy = self.descriptor().try_clone_to_owned()?;
        drop(self);
        // A writer that is dropped by itself shuts the connection down.
        drop(reader.reunite(writer));
        Ok(copy.into())
    }

    pub fn peer_address(&self) -> Option<SocketAddr> {
        rustix::net::getpeername(self.descriptor())
            .ok()??
            .try_into()
            .ok()
    }

    pub fn unread_bytes(&self) -> usize {
        rustix::io::ioctl_fionread(self.descriptor()).map_or(0, |bytes| bytes as usize)
    }

    /// Whether the kernel holds output that the peer has not acknowledged.
    #[allow(unsafe_code)]
    pub fn has_output_in_flight(&self) -> bool {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open, and this request writes one `int` to the pointer.
        let outcome = unsafe { libc::ioctl(self.descriptor, libc::TIOCOUTQ, &raw mut bytes) };
        outcome == 0 && bytes > 0
    }

    /// Sends what the kernel takes without waiting, which may be nothing.
    pub fn send_now(&self, bytes: &[u8]) -> io::Result<usize> {
        match rustix::net::send(
            self.descriptor(),
            bytes,
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        ) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            outcome => Ok(outcome?),
        }
    }

    /// Shutting down both directions also ends a pending read or write.
    pub fn shut_down(&self, how: Shutdown) {
        // Fails only if the peer has gone already.
        let _ = rustix::net::shutdown(self.descriptor(), how);
    }
}
