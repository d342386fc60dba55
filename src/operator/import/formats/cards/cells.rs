//! Cuts a table's text into rows of cells.

use std::borrow::Cow;
use std::io::Read;
use std::sync::LazyLock;

use regex::bytes::Regex;

/// What a row is to the reader.
pub type Cells<'a> = [Cow<'a, str>];

/// Begins the line that names the columns of a vendor's output file.
pub static VAR_OUT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?im-u)^[ \t*]*var[_ ]?out[ \t]*:").expect("the pattern is valid")
});

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Separated(u8),
    /// A comment ends with its line, even if it opens a quote.
    Srsran(u8),
    /// Cells stand apart by any white space, so none can be empty.
    Spaces,
}

impl Syntax {
    pub fn reader<R: Read>(self, text: R) -> csv::Reader<R> {
        let mut builder = csv::ReaderBuilder::new();
        match self {
            Self::Separated(separator) => builder.delimiter(separator),
            Self::Srsran(separator) => builder.delimiter(separator).comment(Some(b'#')),
            Self::Spaces => builder.delimiter(b'\t').quoting(false),
        };
        builder.has_headers(false).flexible(true).from_reader(text)
    }

    pub fn cells(self, record: &csv::ByteRecord) -> Vec<Cow<'_, str>> {
        if self != Self::Spaces {
            return clean_cells(record.iter());
        }
        let line = record.iter().collect::<Vec<_>>().join(&b' ');
        let cells = words(&line).into_iter();
        cells.map(|cell| cell.into_owned().into()).collect()
    }
}

/// The cells of a line with [`Syntax::Spaces`], or the names after `Var_Out:`.
pub fn words(line: &[u8]) -> Vec<Cow<'_, str>> {
    let names = VAR_OUT.find(line).map(|label| &line[label.end()..]);
    if let Some(names) = names.filter(|names| names.contains(&b'/')) {
        return clean_cells(names.split(|&byte| byte == b'/'));
    }
    let mut words: Vec<Cow<'_, str>> = Vec::new();
    for word in clean_cells(names.unwrap_or(line).split(u8::is_ascii_whitespace)) {
        match words.last_mut() {
            _ if word.is_empty() => {}
            // As in `Ki (encrypted)`.
            Some(heading) if word.starts_with(['(', '[']) => heading.to_mut().push_str(&word),
            _ => words.push(word),
        }
    }
    words
}

/// The cells without padding, and without the `="…"` and `'` that keep a spreadsheet from reading a number.
fn clean_cells<'a>(cells: impl Iterator<Item = &'a [u8]>) -> Vec<Cow<'a, str>> {
    fn clean(cell: &str) -> &str {
        let cell = cell.trim_start().trim_start_matches("=\"");
        cell.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}' | '\x1a')
        })
    }
    cells
        .map(|cell| match std::str::from_utf8(cell) {
            Ok(cell) if cell.is_ascii() => clean(cell).into(),
            Ok(cell) => clean(cell).chars().map(narrow).collect(),
            // Read as Latin-1, in which a spreadsheet's no-break space is still a space.
            Err(_) => clean(&encoding_rs::mem::decode_latin1(cell))
                .to_owned()
                .into(),
        })
        .collect()
}

/// East Asian keyboards type full-width forms of ASCII.
fn narrow(c: char) -> char {
    match c {
        '\u{ff01}'..='\u{ff5e}' => char::from((c as u32 - 0xfee0) as u8),
        _ => c,
    }
}

/// Whether the text holds a key, be it a few digits short.
pub fn is_key_like(text: &str) -> bool {
    const DIGITS_MIN: usize = 24;
    text.split(|c: char| !c.is_ascii_hexdigit() && !matches!(c, ' ' | ':'))
        .any(|run| run.bytes().filter(u8::is_ascii_hexdigit).count() >= DIGITS_MIN)
}
