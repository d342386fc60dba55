//! Turns a file as people save it into UTF-8 whose every line ends in one line feed.

use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// How much is read at a time, and so how far [`Text::fill_buf`] first lets a reader look ahead.
const CHUNK_BYTES: u64 = 256 << 10;

/// Text without a byte order mark, such as Windows-1252, passes through: what nudra reads of a
/// CSV file is ASCII, and the JSON parser refuses what is not UTF-8.
pub struct Text<'a> {
    decoded: Box<dyn Read + 'a>,
    chunk: Vec<u8>,
    consumed: usize,
    /// The last byte read, before line ends were changed.
    last: u8,
}

impl<'a> Text<'a> {
    pub fn new(mut input: impl Read + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(64).read_to_end(&mut head)?;
        let refuse =
            |what| io::Error::new(io::ErrorKind::InvalidData, format!("the file is {what}"));
        let encoding = match head[..] {
            [0xff, 0xfe, 0, 0, ..] => return Err(refuse("UTF-32; save it as UTF-8")),
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
            _ if head.iter().take(16).any(|&byte| byte == 0) => {
                return Err(refuse(
                    "not text; if it is a backup, `nudra restore` reads it",
                ));
            }
            _ => None,
        };
        if head.starts_with("\u{feff}".as_bytes()) {
            head.drain(..3);
        }
        let input = Cursor::new(head).chain(input);
        let decoded: Box<dyn Read> = match encoding {
            Some(_) => Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(encoding)
                    .strip_bom(true)
                    .build(input),
            ),
            None => Box::new(input),
        };
        Ok(Self {
            decoded,
            chunk: Vec::new(),
            consumed: 0,
            last: b'\n',
        })
    }

    fn refill(&mut self) -> io::Result<()> {
        self.chunk.clear();
        self.consumed = 0;
        let read = self
            .decoded
            .by_ref()
            .take(CHUNK_BYTES)
            .read_to_end(&mut self.chunk)?;
        let mut previous = self.last;
        self.last = self.chunk.last().copied().unwrap_or(previous);
        if previous == b'\r' || memchr::memchr(b'\r', &self.chunk).is_some() {
            self.chunk.retain_mut(|byte| {
                let second_half = previous == b'\r' && *byte == b'\n';
                previous = *byte;
                if *byte == b'\r' {
                    *byte = b'\n';
                }
                !second_half
            });
        }
        if read < CHUNK_BYTES as usize && !matches!(self.last, b'\n' | b'\r') {
            self.chunk.push(b'\n');
            self.last = b'\n';
        }
        Ok(())
    }
}

impl BufRead for Text<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.chunk.len() {
            self.refill()?;
        }
        Ok(&self.chunk[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }
}

impl Read for Text<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(into)?;
        self.consume(read);
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> String {
        io::read_to_string(Text::new(bytes).unwrap()).unwrap()
    }

    #[test]
    fn encodings_and_line_ends_give_the_same_text() {
        let text = "a,é\r\nb\rc\n\nd";
        let marked = format!("\u{feff}{text}");
        assert_eq!(decode(marked.as_bytes()), "a,é\nb\nc\n\nd\n");
        for text in [text, &marked] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert_eq!(decode(&bytes), "a,é\nb\nc\n\nd\n");
            }
        }
    }

    #[test]
    fn line_end_split_between_chunks_counts_once() {
        let line = "x".repeat(CHUNK_BYTES as usize - 1);
        assert_eq!(
            decode(format!("{line}\r\ny").as_bytes()),
            format!("{line}\ny\n")
        );
    }
}
