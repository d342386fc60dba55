//! HTTP bodies of any size as blocking readers and writers, for imports, exports and backups.

use std::io::{self, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_QUEUED_MAX: usize = 16;
/// A stalled peer holds a thread, and during a backup the store's old pages, for this long.
const STALL_MAX: Duration = Duration::from_secs(600);

/// Gives a body, and the writer that fills it from a thread outside `runtime`.
pub fn channel(runtime: Handle) -> (BodyWriter, StreamedBody) {
    let (sender, chunks) = mpsc::channel(CHUNKS_QUEUED_MAX);
    (
        BodyWriter {
            runtime,
            sender,
            chunk: Vec::new(),
        },
        StreamedBody {
            chunks,
            is_broken: false,
        },
    )
}

/// Dropping it without [`Self::finish`] breaks the transfer off, so that the peer cannot take a
/// part for the whole.
pub struct BodyWriter {
    runtime: Handle,
    /// `None` ends the body.
    sender: mpsc::Sender<Option<Bytes>>,
    chunk: Vec<u8>,
}

impl BodyWriter {
    pub fn finish(mut self) -> io::Result<()> {
        self.flush()?;
        self.send(None)
    }

    /// Writes from a task within the runtime. False if the peer has gone.
    pub async fn push(&self, chunk: Bytes) -> bool {
        self.sender.send(Some(chunk)).await.is_ok()
    }

    /// [`Self::finish`] for a task.
    pub async fn end(self) {
        let _ = self.sender.send_timeout(None, STALL_MAX).await;
    }

    /// Returns once the peer has gone.
    pub async fn closed(&self) {
        self.sender.closed().await;
    }

    fn send(&self, chunk: Option<Bytes>) -> io::Result<()> {
        wait(&self.runtime, self.sender.send(chunk))?.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for BodyWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.chunk.extend_from_slice(bytes);
        if self.chunk.len() >= CHUNK_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        match std::mem::take(&mut self.chunk) {
            chunk if chunk.is_empty() => Ok(()),
            chunk => self.send(Some(chunk.into())),
        }
    }
}

pub struct StreamedBody {
    chunks: mpsc::Receiver<Option<Bytes>>,
    is_broken: bool,
}

impl Body for StreamedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(match ready!(self.chunks.poll_recv(context)) {
            Some(chunk) => chunk.map(|chunk| Ok(Frame::data(chunk))),
            // This gives hyper a turn to send what it holds, which may include the status.
            None if !std::mem::replace(&mut self.is_broken, true) => {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            None => Some(Err(io::Error::other("the transfer was broken off"))),
        })
    }
}

/// Reads a body from a thread outside `runtime`. A body that is cut short is an error.
pub struct BodyReader {
    runtime: Handle,
    body: Incoming,
    chunk: Bytes,
}

impl BodyReader {
    pub fn new(runtime: Handle, body: Incoming) -> Self {
        Self {
            runtime,
            body,
            chunk: Bytes::new(),
        }
    }
}

impl Read for BodyReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(frame) = wait(&self.runtime, self.body.frame())? else {
                return Ok(0);
            };
            let frame = frame.map_err(|error| {
                io::Error::other(format!("the transfer was broken off: {error}"))
            })?;
            self.chunk = frame.into_data().unwrap_or_default();
        }
        let length = into.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut into[..length]);
        Ok(length)
    }
}

fn wait<T>(runtime: &Handle, step: impl Future<Output = T>) -> io::Result<T> {
    let outcome = runtime.block_on(async { tokio::time::timeout(STALL_MAX, step).await });
    outcome.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "the transfer has stalled"))
}
