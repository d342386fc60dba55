//! One connection's TLS, driven without I/O.

use std::io::{self, BufRead, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};

pub(super) struct TlsSession(ServerConnection);

impl TlsSession {
    pub fn new(config: Arc<ServerConfig>) -> io::Result<Self> {
        let mut session = ServerConnection::new(config).map_err(io::Error::other)?;
        // The caller encrypts a bounded piece at a time.
        session.set_buffer_limit(None);
        Ok(Self(session))
    }

    /// Hands the plaintext in `records` to `deliver`. Returns false once the peer has closed.
    pub fn decrypt(
        &mut self,
        mut records: &[u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        while !records.is_empty() {
            self.0.read_tls(&mut records)?;
            let state = self.0.process_new_packets().map_err(io::Error::other)?;
            let mut reader = self.0.reader();
            while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
                deliver(plaintext);
                let len = plaintext.len();
                reader.consume(len);
            }
            if state.peer_has_closed() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Appends the records for `plaintext`, after any handshake messages and alerts that are due.
    pub fn encrypt(&mut self, plaintext: &[u8], records: &mut Vec<u8>) -> io::Result<()> {
        self.0.writer().write_all(plaintext)?;
        while self.0.wants_write() {
            self.0.write_tls(records)?;
        }
        Ok(())
    }

    pub fn is_handshaking(&self) -> bool {
        self.0.is_handshaking()
    }

    pub fn inner(&self) -> &ServerConnection {
        &self.0
    }

    pub fn into_inner(self) -> ServerConnection {
        self.0
    }

    /// Makes close_notify due, once.
    pub fn close(&mut self) {
        self.0.send_close_notify();
    }
}
