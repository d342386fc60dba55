//! The frame layout and the protocol's numbers (RFC 9113 §4, §6, §7).

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub const HEAD_BYTES: usize = 9;
/// The default SETTINGS_MAX_FRAME_SIZE, which we keep to in both directions.
pub const PAYLOAD_BYTES_MAX: usize = 16_384;
pub const DEFAULT_WINDOW: u32 = 65_535;
/// The largest window and the largest stream identifier.
pub const U31_MAX: u32 = 0x7fff_ffff;

pub mod kind {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const PRIORITY: u8 = 2;
    pub const RST_STREAM: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PUSH_PROMISE: u8 = 5;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const CONTINUATION: u8 = 9;
}

pub mod flag {
    pub const ACK: u8 = 0x01;
    pub const END_STREAM: u8 = 0x01;
    pub const END_HEADERS: u8 = 0x04;
    pub const PADDED: u8 = 0x08;
    pub const PRIORITY: u8 = 0x20;
}

pub mod setting {
    pub const HEADER_TABLE_SIZE: u16 = 1;
    pub const ENABLE_PUSH: u16 = 2;
    pub const MAX_CONCURRENT_STREAMS: u16 = 3;
    pub const INITIAL_WINDOW_SIZE: u16 = 4;
    pub const MAX_FRAME_SIZE: u16 = 5;
    pub const MAX_HEADER_LIST_SIZE: u16 = 6;
}

/// The error codes that the server sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    NoError = 0,
    ProtocolError = 1,
    FlowControlError = 3,
    StreamClosed = 5,
    FrameSizeError = 6,
    RefusedStream = 7,
    Cancel = 8,
    CompressionError = 9,
    EnhanceYourCalm = 11,
}

/// A fault that ends the connection. The text goes out as GOAWAY's debug data.
#[derive(Clone, Copy, Debug)]
pub(super) struct ConnectionError(pub Reason, pub &'static str);

impl ConnectionError {
    pub const WRONG_LENGTH: Self = Self(Reason::FrameSizeError, "wrong length for the frame type");

    pub const fn protocol(text: &'static str) -> Self {
        Self(Reason::ProtocolError, text)
    }
}

/// The nine bytes that begin a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub len: usize,
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
}

impl Head {
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let &[l0, l1, l2, kind, flags, stream @ ..] = bytes.first_chunk::<HEAD_BYTES>()?;
        let len = u32::from_be_bytes([0, l0, l1, l2]) as usize;
        Some(Self {
            len,
            kind,
            flags,
            stream: u31(stream),
        })
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; HEAD_BYTES] {
        let [_, l0, l1, l2] = (self.len as u32).to_be_bytes();
        let [s0, s1, s2, s3] = self.stream.to_be_bytes();
        [l0, l1, l2, self.kind, self.flags, s0, s1, s2, s3]
    }

    pub fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The payload of a DATA or HEADERS frame without its padding.
    #[inline]
    pub(super) fn unpad(self, payload: &[u8]) -> Result<&[u8], ConnectionError> {
        if !self.has(flag::PADDED) {
            return Ok(payload);
        }
        let (&padding, rest) = payload.split_first().ok_or(ConnectionError::WRONG_LENGTH)?;
        match rest.len().checked_sub(padding.into()) {
            Some(len) => Ok(&rest[..len]),
            None => Err(ConnectionError::protocol("more padding than payload")),
        }
    }
}

/// A 31-bit number without its reserved bit.
pub(super) fn u31(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & U31_MAX
}

/// Appends one frame.
#[inline]
pub fn write(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend_from_slice(
        &Head {
            len: payload.len(),
            kind,
            flags,
            stream,
        }
        .to_bytes(),
    );
    out.extend_from_slice(payload);
}
