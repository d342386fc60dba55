//! One streamed, checksummed file of entries.
//!
//! After a header come blocks of entries, and an empty block ends the file. Each block's checksum
//! is seeded with the one before it, so a lost, repeated or moved block is noticed. An entry is
//! returned only after its block has been checked.

use std::io::{self, Read, Write};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::bytes::{decode_checksummed, encode_checksummed, u64_at};
use crate::changes::Change;
use crate::{JOB_BYTES_MAX, KEY_BYTES_MAX};

const MAGIC: u64 = u64::from_le_bytes(*b"nudrabak");
/// Both versions have the same blocks. The values in version 2 may be of format 2.
const VERSION: u64 = 2;
/// Two words and their checksum: magic and version for the file, length and checksum for a block.
const HEADER_BYTES: usize = 24;
/// A block is closed once it is this large.
const BLOCK_BYTES: usize = 256 << 10;
const BLOCK_BYTES_MAX: usize = BLOCK_BYTES + JOB_BYTES_MAX;

/// Why a backup cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the file is not a backup")]
    NotABackup,
    #[error(
        "the backup has format version {found}, but this program reads up to {VERSION}: use a newer release; if none made it, it is damaged"
    )]
    NewerFormat { found: u64 },
    #[error("the backup is cut short")]
    Truncated,
    #[error("the backup is damaged in the block at byte {offset}")]
    Damaged { offset: u64 },
    #[error("the backup cannot be read: {0}")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Io(error),
        }
    }
}

/// Writes a backup, in large pieces. The file is valid only after [`Writer::finish`].
pub struct Writer<W: Write> {
    output: W,
    block: Vec<u8>,
    last_checksum: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        output.write_all(&encode_checksummed(&[MAGIC, VERSION], 0))?;
        Ok(Self {
            output,
            block: Vec::new(),
            last_checksum: 0,
        })
    }

    pub fn entry(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let change = Change {
            key,
            value: Some(value),
        };
        if key.len() > KEY_BYTES_MAX || change.encoded_len() > JOB_BYTES_MAX {
            let cause = "an entry is larger than the store can hold";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        change.encode(&mut self.block);
        if self.block.len() >= BLOCK_BYTES {
            self.write_block()?;
        }
        Ok(())
    }

    /// Ends and flushes the backup. Syncing a file is left to the caller.
    pub fn finish(mut self) -> io::Result<W> {
        if !self.block.is_empty() {
            self.write_block()?;
        }
        self.write_block()?;
        self.output.flush()?;
        Ok(self.output)
    }

    fn write_block(&mut self) -> io::Result<()> {
        let checksum = xxh3_64_with_seed(&self.block, self.last_checksum);
        let header = encode_checksummed(&[self.block.len() as u64, checksum], self.last_checksum);
        self.output.write_all(&header)?;
        self.output.write_all(&self.block)?;
        self.last_checksum = checksum;
        self.block.clear();
        Ok(())
    }
}

/// Reads a backup. The whole file is sound only if [`Reader::next_entry`] reaches `None`.
pub struct Reader<R: Read> {
    input: R,
    block: Vec<u8>,
    /// How much of the block has been returned.
    consumed: usize,
    /// Where in the file the block starts, and where the next one does.
    offsets: (u64, u64),
    last_checksum: u64,
    ended: bool,
}

/// A key and its value.
pub type Entry<'a> = (&'a [u8], &'a [u8]);

impl<R: Read> Reader<R> {
    pub fn new(mut input: R) -> Result<Self, Error> {
        let mut header = Vec::new();
        input
            .by_ref()
            .take(HEADER_BYTES as u64)
            .read_to_end(&mut header)?;
        if u64_at(&header, 0) != Some(MAGIC) {
            return Err(Error::NotABackup);
        }
        match decode_checksummed(&header, 0) {
            Some([_, 1..=VERSION]) => {}
            Some([_, found]) if found > VERSION => return Err(Error::NewerFormat { found }),
            None if header.len() < HEADER_BYTES => return Err(Error::Truncated),
            _ => return Err(Error::Damaged { offset: 0 }),
        }
        Ok(Self {
            input,
            block: Vec::new(),
            consumed: 0,
            offsets: (0, HEADER_BYTES as u64),
            last_checksum: 0,
            ended: false,
        })
    }

    /// The next entry, in the order of writing.
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>, Error> {
        if self.consumed == self.block.len() && !self.ended {
            self.consumed = 0;
            self.read_block().inspect_err(|_| self.block.clear())?;
        }
        if self.ended {
            return Ok(None);
        }
        let change = Change::decode(&self.block[self.consumed..]);
        let Some((change, value)) = change.and_then(|change| Some((change, change.value?))) else {
            return Err(self.damaged());
        };
        self.consumed += change.encoded_len();
        Ok(Some((change.key, value)))
    }

    fn read_block(&mut self) -> Result<(), Error> {
        self.offsets.0 = self.offsets.1;
        let mut header = [0; HEADER_BYTES];
        self.input.read_exact(&mut header)?;
        let [len, checksum] = decode_checksummed(&header, self.last_checksum)
            .filter(|&[len, _]| len <= BLOCK_BYTES_MAX as u64)
            .ok_or_else(|| self.damaged())?;
        self.block.clear();
        if self.input.by_ref().take(len).read_to_end(&mut self.block)? < len as usize {
            return Err(Error::Truncated);
        }
        if xxh3_64_with_seed(&self.block, self.last_checksum) != checksum {
            return Err(self.damaged());
        }
        if len == 0 && self.input.by_ref().take(1).read_to_end(&mut Vec::new())? > 0 {
            return Err(self.damaged());
        }
        self.offsets.1 += HEADER_BYTES as u64 + len;
        self.last_checksum = checksum;
        self.ended = len == 0;
        Ok(())
    }

    fn damaged(&self) -> Error {
        Error::Damaged {
            offset: self.offsets.0,
        }
    }
}
