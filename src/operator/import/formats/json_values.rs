//! Cuts text into its JSON objects, whether they stand one a line, indented, or in one array.
//!
//! It only finds where an object ends, also in a MongoDB shell's notation; a parser judges the rest.
//! After a damaged line it carries on with the next, so that one run reports every fault.

use std::io::{self, BufRead};

use super::shell::{self, Line};

/// Twice the largest request body, since a binary block is exported as base64.
const OBJECT_BYTES_MAX: usize = 32 << 20;
/// How much of a line between objects is looked at.
const LINE_START_BYTES: usize = 128;

/// Whether the first line that is no comment begins JSON. An empty file is JSON with no objects.
pub fn is_json(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| !matches!(line, [] | [b'#' | b'`', ..] | [b'/', b'/', ..]));
    match first {
        None | Some([b'{', ..] | [b'/', b'*', b' ', b'0'..=b'9', ..]) => true,
        // Unlike a title such as `[Batch 7]`.
        Some([b'[', rest @ ..]) => matches!(rest.trim_ascii(), [] | [b'{' | b']', ..]),
        Some(line) => Line::of(line).is_some(),
    }
}

pub struct JsonValues<R> {
    text: R,
    object: Vec<u8>,
    line: u64,
    /// The line on which a surrounding array was opened.
    array_line: Option<u64>,
    /// The line on which a shell offered more documents, until those come.
    more_line: Option<u64>,
    is_in_greeting: bool,
}

/// The line on which an object begins, and its text or what is wrong there.
pub type Found<'a> = (u64, Result<&'a [u8], &'static str>);

impl<R: BufRead> JsonValues<R> {
    pub fn new(text: R) -> Self {
        Self {
            text,
            object: Vec::new(),
            line: 1,
            array_line: None,
            more_line: None,
            is_in_greeting: false,
        }
    }

    pub fn next(&mut self) -> io::Result<Option<Found<'_>>> {
        loop {
            let line = self.line;
            let Some(&byte) = self.text.fill_buf()?.first() else {
                if let Some(line) = self.more_line.take() {
                    return Ok(Some((line, Err(shell::SHORTENED))));
                }
                let cause = "the array that begins here is never closed: the file is cut short";
                return Ok(self.array_line.take().map(|line| (line, Err(cause))));
            };
            match byte {
                b'{' => {
                    self.more_line = None;
                    self.is_in_greeting = false;
                    return Ok(Some((line, self.read_object()?.map(|()| &self.object[..]))));
                }
                b'\n' => self.line += 1,
                // With the byte order marks that joining files leaves.
                b' ' | b'\t' | b',' | 0xef | 0xbb | 0xbf => {}
                b'[' if self.array_line.is_none() => self.array_line = Some(line),
                b']' if self.array_line.is_some() => self.array_line = None,
                _ => match self.skip_text()? {
                    Ok(()) => continue,
                    Err(cause) => return Ok(Some((line, Err(cause)))),
                },
            }
            self.text.consume(1);
        }
    }

    /// Skips the rest of the line, or only a prompt or a comment if objects follow it there.
    fn skip_text(&mut self) -> io::Result<Result<(), &'static str>> {
        let mut start = Vec::new();
        while start.len() < LINE_START_BYTES
            && let Some(&byte) = self.text.fill_buf()?.first()
            && byte != b'\n'
        {
            let is_lead = |text: &[u8]| match text {
                [b'/', b'*', .., b'*', b'/'] => true,
                [.., b'>'] => Line::of(text) == Some(Line::Dialogue),
                _ => false,
            };
            if matches!(byte, b'{' | b'[') && is_lead(start.trim_ascii()) {
                return Ok(Ok(()));
            }
            start.push(byte);
            self.text.consume(1);
        }
        self.text.skip_until(b'\n')?;
        self.line += 1;
        match Line::of(&start) {
            // Comments and code fences.
            _ if matches!(start[..], [b'#' | b'/' | b'`', ..]) => {}
            Some(Line::Greeting) => self.is_in_greeting = true,
            Some(Line::Dialogue) => {}
            Some(Line::More) => self.more_line = Some(self.line - 1),
            Some(Line::Shortened) => return Ok(Err(shell::SHORTENED)),
            None if self.is_in_greeting => {}
            None => return Ok(Err("a JSON object should begin here")),
        }
        Ok(Ok(()))
    }

    fn read_object(&mut self) -> io::Result<Result<(), &'static str>> {
        const CUT_SHORT: &str = "the JSON object that begins here is cut short";
        self.object.clear();
        let mut depth = 0usize;
        // The quote that opened the string, inside one.
        let mut quote = None;
        let mut escaped = false;
        // The last byte outside strings that is not white space.
        let mut last = b'{';
        let mut at_line_start = false;
        let mut too_long = false;
        loop {
            let chunk = self.text.fill_buf()?;
            // No object goes on like this, so the line before has lost its end.
            let next_object =
                at_line_start && chunk.first() == Some(&b'{') && !b"[,:".contains(&last);
            if chunk.is_empty() || next_object {
                return Ok(Err(CUT_SHORT));
            }
            let line_end = memchr::memchr(b'\n', chunk);
            let mut length = line_end.map_or(chunk.len(), |at| at + 1);
            for (at, &byte) in chunk[..length].iter().enumerate() {
                if quote.is_some() {
                    quote = quote.filter(|&quote| escaped || byte != quote);
                    escaped = !escaped && byte == b'\\';
                    continue;
                }
                match byte {
                    b'"' | b'\'' | b'`' => quote = Some(byte),
                    b'{' => depth += 1,
                    b'}' => depth -= 1,
                    b' ' | b'\t' | b'\n' => continue,
                    _ => {}
                }
                last = byte;
                if depth == 0 {
                    length = at + 1;
                    break;
                }
            }
            too_long |= self.object.len() + length > OBJECT_BYTES_MAX;
            if !too_long {
                self.object.extend_from_slice(&chunk[..length]);
            }
            self.text.consume(length);
            if depth == 0 {
                return Ok(if too_long {
                    Err("the JSON object is larger than 32 MiB")
                } else {
                    Ok(())
                });
            }
            at_line_start = line_end.is_some();
            if at_line_start {
                self.line += 1;
                if quote.is_some() {
                    return Ok(Err(CUT_SHORT));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(text: &str) -> Vec<(u64, Option<String>)> {
        let mut values = JsonValues::new(io::BufReader::with_capacity(3, text.as_bytes()));
        std::iter::from_fn(|| {
            let (line, found) = values.next().unwrap()?;
            Some((
                line,
                found
                    .ok()
                    .map(|text| String::from_utf8_lossy(text).into_owned()),
            ))
        })
        .collect()
    }

    #[test]
    fn objects_are_found_in_an_array() {
        let second = "{\"b\":[\n{}]\n}";
        let found = cut(&format!("// note\n[{{\"a\":\"}}\\\"\\\\\"}},\n{second}]\n"));
        assert_eq!(
            found,
            [
                (2, Some(r#"{"a":"}\"\\"}"#.into())),
                (3, Some(second.into()))
            ]
        );
    }

    #[test]
    fn damaged_line_spares_the_next() {
        let found = cut("{\"a\":\"b\n{\"a\":1\n{}\nnull\n[{}\n");
        let whole = Some("{}".to_owned());
        assert_eq!(
            found,
            [
                (1, None),
                (2, None),
                (3, whole.clone()),
                (4, None),
                (5, whole),
                (5, None)
            ]
        );
    }
}
