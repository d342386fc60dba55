//! Framing: a 32-bit length, and a message encoded with postcard.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::JOB_BYTES_MAX;
use crate::replication::types::encode;

/// The limit before a peer has been accepted.
pub const HELLO_BYTES_MAX: usize = 4096;
/// Room for the largest batch, and for what it read.
pub const FRAME_BYTES_MAX: usize = 4 * JOB_BYTES_MAX;
/// Frames that wait to be written, and requests that wait for an answer, on one connection.
pub const QUEUED_FRAMES_MAX: usize = 4096;
/// Small frames are gathered into one write up to this size.
const GATHER_BYTES: usize = 64 << 10;
/// How much a frame's length alone makes us allocate.
const RESERVED_BYTES_MAX: usize = 4 << 20;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub fn frame(message: &impl Serialize) -> Vec<u8> {
    let mut frame = encode(&([0u8; 4], message));
    let len = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
    frame[..4].copy_from_slice(&len.to_le_bytes());
    frame
}

pub async fn read_frame(
    input: &mut (impl AsyncRead + Unpin),
    limit_bytes: usize,
) -> io::Result<Vec<u8>> {
    let len = input.read_u32_le().await? as usize;
    if len > limit_bytes {
        return Err(io::Error::other(
            "the peer does not speak this protocol, or only one side uses TLS",
        ));
    }
    let mut bytes = Vec::with_capacity(len.min(RESERVED_BYTES_MAX));
    if input.take(len as u64).read_to_end(&mut bytes).await? < len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(bytes)
}

pub fn decode<T: DeserializeOwned>(frame: &[u8]) -> io::Result<T> {
    postcard::from_bytes(frame)
        .map_err(|error| io::Error::other(format!("a malformed message: {error}")))
}

pub async fn write_frame(output: &mut (impl AsyncWrite + Unpin), frame: &[u8]) -> io::Result<()> {
    output.write_all(frame).await?;
    output.flush().await
}

/// Writes frames until the queue is closed.
pub async fn write_frames(
    mut output: impl AsyncWrite + Unpin,
    mut frames: mpsc::Receiver<Vec<u8>>,
) -> io::Result<()> {
    while let Some(mut bytes) = frames.recv().await {
        while bytes.len() < GATHER_BYTES
            && let Ok(next) = frames.try_recv()
        {
            bytes.extend_from_slice(&next);
        }
        write_frame(&mut output, &bytes).await?;
    }
    Ok(())
}
