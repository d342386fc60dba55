//! Unpacks gzip, as `mongodump --gzip` writes it, and bounds how far any archive may expand.

use std::io::{self, ErrorKind, Read, Take};

use flate2::read::MultiGzDecoder;

use super::foreign::refusal;

pub const SIGNATURE: &[u8] = b"\x1f\x8b";
/// Exports of alike subscribers shrink up to about 150 times, and deflate reaches 1,030.
const EXPANSION_MAX: u64 = 250;
/// So much does no harm at any ratio.
const SMALL_BYTES: u64 = 4 << 20;

pub fn check_expansion(packed: u64, unpacked: u64) -> io::Result<()> {
    if unpacked > SMALL_BYTES && unpacked / EXPANSION_MAX > packed {
        return Err(refusal(&format!(
            "an archive that expands more than {EXPANSION_MAX} times, which is the limit"
        )));
    }
    Ok(())
}

pub struct Unpacked<R> {
    /// The limit only counts the packed bytes.
    decoder: MultiGzDecoder<Take<R>>,
    unpacked: u64,
}

impl<R: Read> Unpacked<R> {
    pub fn new(packed: R) -> Self {
        Self {
            decoder: MultiGzDecoder::new(packed.take(u64::MAX)),
            unpacked: 0,
        }
    }
}

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self
            .decoder
            .read(into)
            .map_err(|error| match error.kind() {
                ErrorKind::InvalidInput | ErrorKind::UnexpectedEof => {
                    refusal("a gzip archive that is damaged or cut short")
                }
                _ => error,
            })?;
        self.unpacked += read as u64;
        check_expansion(u64::MAX - self.decoder.get_ref().limit(), self.unpacked)?;
        Ok(read)
    }
}
