//! The frames that a server sends (RFC 9113 §6).

use anyhow::{Context, Result, bail, ensure};
use nudra_net::engine::frame::{self, Head, U31_MAX, flag, kind, setting};
use nudra_net::hpack::Decoder;

use super::Connection;

const BODY_BYTES_MAX: usize = 64 << 20;
const HEADER_BLOCK_BYTES_MAX: usize = 1 << 20;
const PRIORITY_BYTES: usize = 5;
const CANCEL: u32 = 8;

pub struct Answer<'a> {
    pub status: u16,
    pub body: &'a [u8],
}

#[derive(Default)]
pub(super) struct Inbound {
    decoder: Decoder,
    header_block: Vec<u8>,
    header_block_ends_stream: bool,
    /// DATA received since the last WINDOW_UPDATE.
    unacknowledged_bytes: u32,
}

impl<T> Connection<T> {
    pub(super) fn handle_frame(
        &mut self,
        head: Head,
        payload: &[u8],
        deliver: &mut impl FnMut(T, Result<Answer<'_>, String>),
    ) -> Result<()> {
        match head.kind {
            kind::DATA => {
                self.acknowledge(head.len as u32);
                let data = content(head, payload)?;
                if head.has(flag::END_STREAM) {
                    self.finish(head.stream, data, deliver);
                } else if let Some(stream) = self.stream(head.stream) {
                    ensure!(
                        stream.body.len() < BODY_BYTES_MAX,
                        "an answer is larger than {BODY_BYTES_MAX} bytes"
                    );
                    stream.body.extend_from_slice(data);
                }
            }
            kind::HEADERS | kind::CONTINUATION => {
                if head.kind == kind::HEADERS {
                    self.inbound.header_block.clear();
                    self.inbound.header_block_ends_stream = head.has(flag::END_STREAM);
                }
                ensure!(
                    self.inbound.header_block.len() < HEADER_BLOCK_BYTES_MAX,
                    "a header block does not end"
                );
                self.inbound
                    .header_block
                    .extend_from_slice(content(head, payload)?);
                if head.has(flag::END_HEADERS) {
                    self.read_header_block(head.stream)?;
                    if self.inbound.header_block_ends_stream {
                        self.finish(head.stream, &[], deliver);
                    }
                }
            }
            kind::RST_STREAM => {
                let code = number(payload)?;
                if let Some(stream) = self.close_stream(head.stream) {
                    deliver(
                        stream.tag,
                        Err(format!("the stream was reset with code {code}")),
                    );
                }
            }
            kind::SETTINGS if !head.has(flag::ACK) => self.apply_settings(payload),
            kind::PING if !head.has(flag::ACK) => {
                frame::write(&mut self.output, kind::PING, flag::ACK, 0, payload)
            }
            kind::WINDOW_UPDATE => {
                let increment = i64::from(number(payload)? & U31_MAX);
                if head.stream == 0 {
                    self.window += increment;
                } else if let Some(stream) = self.stream(head.stream) {
                    stream.window += increment;
                }
            }
            kind::GOAWAY => {
                let code = number(payload.get(4..).unwrap_or_default())?;
                let reason = String::from_utf8_lossy(&payload[8..]);
                bail!("the server sent GOAWAY with code {code} {reason}");
            }
            _ => {}
        }
        Ok(())
    }

    fn apply_settings(&mut self, payload: &[u8]) {
        self.streams_max.get_or_insert(usize::MAX);
        for &[high, low, value @ ..] in payload.as_chunks::<6>().0 {
            let value = u32::from_be_bytes(value);
            match u16::from_be_bytes([high, low]) {
                setting::HEADER_TABLE_SIZE => self.encoder.limit_table(value as usize),
                setting::MAX_CONCURRENT_STREAMS => self.streams_max = Some(value as usize),
                setting::INITIAL_WINDOW_SIZE => self.set_stream_window(value.into()),
                _ => {}
            }
        }
        frame::write(&mut self.output, kind::SETTINGS, flag::ACK, 0, &[]);
    }

    fn acknowledge(&mut self, bytes: u32) {
        self.inbound.unacknowledged_bytes += bytes;
        if self.inbound.unacknowledged_bytes > U31_MAX / 2 {
            let increment = std::mem::take(&mut self.inbound.unacknowledged_bytes);
            frame::write(
                &mut self.output,
                kind::WINDOW_UPDATE,
                0,
                0,
                &increment.to_be_bytes(),
            );
        }
    }

    fn read_header_block(&mut self, id: u32) -> Result<()> {
        let mut status = None;
        let mut content_length = None;
        self.inbound
            .decoder
            .decode(&self.inbound.header_block, |field| match field.name {
                b":status" => status = decimal(field.value),
                b"content-length" => content_length = decimal(field.value),
                _ => {}
            })?;
        // Trailers have no status.
        if let (Some(status), Some(stream)) = (status, self.stream(id)) {
            stream.status = status;
            stream.content_length = content_length;
        }
        Ok(())
    }

    /// A body that comes in one frame is checked where it lies.
    fn finish(
        &mut self,
        id: u32,
        last: &[u8],
        deliver: &mut impl FnMut(T, Result<Answer<'_>, String>),
    ) {
        let Some(mut stream) = self.close_stream(id) else {
            return;
        };
        if !stream.unsent.is_empty() {
            frame::write(
                &mut self.output,
                kind::RST_STREAM,
                0,
                id,
                &CANCEL.to_be_bytes(),
            );
        }
        let body = if stream.body.is_empty() {
            last
        } else {
            stream.body.extend_from_slice(last);
            &stream.body
        };
        let answer = match stream.content_length {
            Some(length) if length != body.len() => {
                Err(format!("{} bytes came of {length}", body.len()))
            }
            _ => Ok(Answer {
                status: stream.status,
                body,
            }),
        };
        deliver(stream.tag, answer);
    }
}

/// The payload without padding and priority.
fn content(head: Head, payload: &[u8]) -> Result<&[u8]> {
    let padded = head.has(flag::PADDED);
    let padding = payload
        .first()
        .filter(|_| padded)
        .map_or(0, |&bytes| bytes.into());
    let has_priority = head.kind == kind::HEADERS && head.has(flag::PRIORITY);
    let start = usize::from(padded) + if has_priority { PRIORITY_BYTES } else { 0 };
    payload
        .get(start..payload.len().saturating_sub(padding))
        .context("a frame is shorter than its padding")
}

fn number(payload: &[u8]) -> Result<u32> {
    Ok(u32::from_be_bytes(
        *payload.first_chunk().context("a frame is too short")?,
    ))
}

fn decimal<N: std::str::FromStr>(digits: &[u8]) -> Option<N> {
    str::from_utf8(digits).ok()?.parse().ok()
}
