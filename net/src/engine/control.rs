//! The frames that carry no request: SETTINGS, PING, WINDOW_UPDATE, RST_STREAM and PRIORITY.

use super::frame::{self, ConnectionError, Head, Reason, U31_MAX, flag, kind, setting};
use super::{CONNECTION_WINDOW, Connection, Drain};

const WINDOW_OVERFLOW: ConnectionError =
    ConnectionError(Reason::FlowControlError, "window above 2^31-1");

impl Connection {
    pub(super) fn send_preface(&mut self) {
        let mut payload = Vec::new();
        for (id, value) in [
            (setting::MAX_CONCURRENT_STREAMS, self.limits.streams),
            (setting::INITIAL_WINDOW_SIZE, self.initial_window),
            (setting::MAX_HEADER_LIST_SIZE, self.limits.header_list_bytes),
        ] {
            payload.extend(id.to_be_bytes());
            payload.extend((value.min(U31_MAX as usize) as u32).to_be_bytes());
        }
        frame::write(&mut self.output, kind::SETTINGS, 0, 0, &payload);
        self.send_window_update(0, CONNECTION_WINDOW - frame::DEFAULT_WINDOW);
        if self.drain != Drain::No {
            self.announce_drain();
        }
    }

    pub(super) fn send_window_update(&mut self, stream: u32, increment: u32) {
        frame::write(
            &mut self.output,
            kind::WINDOW_UPDATE,
            0,
            stream,
            &increment.to_be_bytes(),
        );
    }

    pub(super) fn receive_settings(
        &mut self,
        head: Head,
        payload: &[u8],
    ) -> Result<(), ConnectionError> {
        let (settings, rest) = payload.as_chunks::<6>();
        if !rest.is_empty() || (head.has(flag::ACK) && !payload.is_empty()) {
            return Err(ConnectionError::WRONG_LENGTH);
        }
        if head.has(flag::ACK) {
            return Ok(());
        }
        let mut initial_window = self.initial_send_window;
        for &[id_high, id_low, value @ ..] in settings {
            match (
                u16::from_be_bytes([id_high, id_low]),
                u32::from_be_bytes(value),
            ) {
                (setting::HEADER_TABLE_SIZE, size) => self.encoder.set_table_limit(size as usize),
                (setting::INITIAL_WINDOW_SIZE, size @ ..=U31_MAX) => initial_window = size.into(),
                (setting::INITIAL_WINDOW_SIZE, _) => return Err(WINDOW_OVERFLOW),
                (setting::ENABLE_PUSH, 2..)
                | (setting::MAX_FRAME_SIZE, ..0x4000 | 0x100_0000..) => {
                    return Err(ConnectionError::protocol("setting out of range"));
                }
                _ => {}
            }
        }
        let change =
            initial_window - std::mem::replace(&mut self.initial_send_window, initial_window);
        if change != 0 {
            for stream in self.streams.iter_mut() {
                stream.send_window += change;
                if stream.send_window > U31_MAX.into() {
                    return Err(WINDOW_OVERFLOW);
                }
            }
        }
        frame::write(&mut self.output, kind::SETTINGS, flag::ACK, 0, &[]);
        Ok(())
    }

    pub(super) fn receive_ping(
        &mut self,
        head: Head,
        payload: &[u8],
    ) -> Result<(), ConnectionError> {
        if payload.len() != 8 {
            return Err(ConnectionError::WRONG_LENGTH);
        }
        if head.has(flag::ACK) {
            // The only PING that we send follows the announcement of a drain.
            self.finalize_drain();
        } else {
            frame::write(&mut self.output, kind::PING, flag::ACK, 0, payload);
        }
        Ok(())
    }

    pub(super) fn receive_window_update(
        &mut self,
        head: Head,
        payload: &[u8],
    ) -> Result<(), ConnectionError> {
        let increment = payload
            .try_into()
            .map_err(|_| ConnectionError::WRONG_LENGTH)?;
        let increment = i64::from(frame::u31(increment));
        if head.stream == 0 {
            self.send_window += increment;
            return match increment {
                0 => Err(ConnectionError::protocol("window increment of 0")),
                _ if self.send_window > U31_MAX.into() => Err(WINDOW_OVERFLOW),
                _ => Ok(()),
            };
        }
        if let Some(index) = self.find_live_stream(head.stream)? {
            let stream = &mut self.streams[index];
            stream.send_window += increment;
            if increment == 0 {
                self.reset(head.stream, Reason::ProtocolError);
            } else if stream.send_window > U31_MAX.into() {
                self.reset(head.stream, Reason::FlowControlError);
            }
        }
        Ok(())
    }

    pub(super) fn receive_reset(
        &mut self,
        head: Head,
        payload: &[u8],
    ) -> Result<(), ConnectionError> {
        if payload.len() != 4 {
            return Err(ConnectionError::WRONG_LENGTH);
        }
        if let Some(index) = self.find_live_stream(head.stream)? {
            self.release_stream(index);
        }
        Ok(())
    }

    /// Priorities are checked and then ignored (RFC 9113 §5.3.2).
    pub(super) fn receive_priority(
        &self,
        head: Head,
        payload: &[u8],
    ) -> Result<(), ConnectionError> {
        let [dependency @ .., _weight]: [u8; 5] = payload
            .try_into()
            .map_err(|_| ConnectionError::WRONG_LENGTH)?;
        if frame::u31(dependency) == head.stream {
            return Err(ConnectionError::protocol(
                "a stream cannot depend on itself",
            ));
        }
        Ok(())
    }

    /// `None` for a stream that is closed, and an error for one that was never opened.
    pub(super) fn find_live_stream(&self, id: u32) -> Result<Option<usize>, ConnectionError> {
        if id > self.highest_stream || id.is_multiple_of(2) {
            return Err(ConnectionError::protocol("frame on an idle stream"));
        }
        Ok(self
            .streams
            .find(id)
            .filter(|&index| !self.streams[index].is_reset))
    }
}
