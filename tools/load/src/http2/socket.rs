//! A non-blocking TCP stream, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use crate::Target;

pub struct Socket {
    pub tcp: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Socket {
    pub fn connect(target: &Target, timeout: Duration) -> Result<Self> {
        let mut attempt = Err(ErrorKind::AddrNotAvailable.into());
        for address in &target.addresses {
            attempt = attempt.or_else(|_| TcpStream::connect_timeout(address, timeout));
        }
        let mut tcp = attempt?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(timeout))?;
        let mut tls = None;
        if let Some(config) = &target.tls {
            let mut session =
                ClientConnection::new(config.clone(), ServerName::try_from(target.host.clone())?)?;
            while session.is_handshaking() {
                session.complete_io(&mut tcp).context("TLS handshake")?;
            }
            ensure!(
                session.alpn_protocol() == Some(b"h2"),
                "the server does not offer HTTP/2"
            );
            tls = Some(Box::new(session));
        }
        tcp.set_nonblocking(true)?;
        Ok(Self { tcp, tls })
    }

    /// Reads what has arrived. `buffer` has room for all that a TLS session can hold decrypted.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            return received(self.tcp.read(buffer));
        };
        let mut filled = 0;
        while filled < buffer.len() / 2 && received(tls.read_tls(&mut self.tcp))? > 0 {
            let state = tls.process_new_packets().map_err(io::Error::other)?;
            let end = filled + state.plaintext_bytes_to_read();
            tls.reader().read_exact(&mut buffer[filled..end])?;
            filled = end;
            if state.peer_has_closed() {
                break;
            }
        }
        Ok(filled)
    }

    /// Returns how much of `bytes` was taken.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            return unless_blocked(self.tcp.write(bytes));
        };
        let taken = tls.writer().write(bytes)?;
        while tls.wants_write() && unless_blocked(tls.write_tls(&mut self.tcp))? > 0 {}
        Ok(taken)
    }

    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }
}

fn received(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => Err(io::Error::new(
            ErrorKind::UnexpectedEof,
            "the server closed the connection",
        )),
        other => unless_blocked(other),
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        other => other,
    }
}
