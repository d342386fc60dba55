//! Finds the separator of a card file, and which column holds what.

use std::borrow::Cow;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down the header may stand.
const TITLE_ROWS_MAX: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field {
    Imsi,
    Ki,
    Opc,
    Op,
    Msisdn,
    Amf,
    Sqn,
}

impl Field {
    pub fn name(self) -> &'static str {
        match self {
            Self::Imsi => "IMSI",
            Self::Ki => "Ki",
            Self::Opc => "OPc",
            Self::Op => "OP",
            Self::Msisdn => "MSISDN",
            Self::Amf => "AMF",
            Self::Sqn => "SQN",
        }
    }

    fn of_heading(heading: &str) -> Option<Self> {
        Some(match heading {
            "imsi" | "supi" => Self::Imsi,
            "ki" | "k" | "key" | "kikey" | "permanentkey" | "encpermanentkey" | "authkey" => {
                Self::Ki
            }
            "opc" | "opckey" | "encopckey" => Self::Opc,
            "op" | "opkey" => Self::Op,
            "msisdn" | "gpsi" => Self::Msisdn,
            "amf" => Self::Amf,
            "sqn" | "sequencenumber" => Self::Sqn,
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub struct Layout {
    fields: Vec<Option<Field>>,
    /// A row with fewer cells may have an OTA key where its Ki should be.
    pub width_min: usize,
}

/// What a row is to the reader.
pub type Cells<'a> = [Cow<'a, str>];

impl Layout {
    /// The layout that a header gives. `None` if the row is no header.
    pub fn of_header(cells: &Cells) -> Option<Result<Self, String>> {
        if cells.iter().any(|cell| is_key_like(cell)) {
            return None;
        }
        let mut headings: Vec<_> = cells.iter().map(|cell| heading(cell)).collect();
        headings.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        let fields: Vec<_> = headings
            .iter()
            .map(|heading| Field::of_heading(heading))
            .collect();
        if !fields.contains(&Some(Field::Imsi)) || !fields.contains(&Some(Field::Ki)) {
            return None;
        }
        for (at, field) in fields.iter().enumerate() {
            if let Some(field) = field
                && let Some(first) = fields[..at]
                    .iter()
                    .position(|earlier| *earlier == Some(*field))
            {
                let name = field.name();
                return Some(Err(format!(
                    "columns {} and {} both name the {name}; remove one",
                    first + 1,
                    at + 1
                )));
            }
        }
        let secret = |heading: &String| {
            ["imsi", "k", "op", "psk"]
                .iter()
                .any(|start| heading.starts_with(start))
                || heading.contains("key")
        };
        let width_min = headings.iter().rposition(secret).map_or(0, |at| at + 1);
        Some(Ok(Self { fields, width_min }))
    }

    /// The layout that `pySim-prog --write-csv` writes without a header, if the row has it:
    /// name, ICCID, MCC, MNC, IMSI, SMSP, Ki, OPc.
    fn of_pysim_prog(cells: &Cells) -> Option<Self> {
        let code = |cell: &str| {
            (1..=3).contains(&cell.len()) && cell.bytes().all(|byte| byte.is_ascii_digit())
        };
        let [_, _, mcc, mnc, _, _, ki, opc, ..] = cells else {
            return None;
        };
        (code(mcc) && code(mnc) && (is_key_like(ki) || is_key_like(opc))).then(|| {
            let mut fields = vec![None; cells.len()];
            fields[4] = Some(Field::Imsi);
            fields[6] = Some(Field::Ki);
            fields[7] = Some(Field::Opc);
            Self {
                fields,
                width_min: 8,
            }
        })
    }

    pub fn column(&self, field: Field) -> Option<usize> {
        self.fields.iter().position(|found| *found == Some(field))
    }

    pub fn width(&self) -> usize {
        self.fields.len()
    }
}

pub struct Table {
    pub separator: u8,
    pub layout: Layout,
    /// The line of the header, or of the first card in a file without one.
    pub first_line: u64,
}

/// Looks through the beginning of a file. An error comes with its line.
pub fn find_table(head: &[u8]) -> Result<Table, (u64, String)> {
    let lines = || (1..).zip(head.split(|&byte| byte == b'\n').take(TITLE_ROWS_MAX));
    // Excel's `sep=` line may name any character.
    let declared = lines().find_map(|(_, line)| match line.strip_prefix(b"\"").unwrap_or(line) {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, ..] => Some(*separator),
        _ => None,
    });
    let mut headerless = None;
    for (first_line, line) in lines() {
        for separator in declared.into_iter().chain(SEPARATORS) {
            let mut record = csv::ByteRecord::new();
            if !matches!(
                reader(separator, line).read_byte_record(&mut record),
                Ok(true)
            ) {
                continue;
            }
            let cells = cells(&record);
            if let Some(layout) = Layout::of_header(&cells) {
                let layout = layout.map_err(|cause| (first_line, cause))?;
                return Ok(Table {
                    separator,
                    layout,
                    first_line,
                });
            }
            headerless = headerless.or_else(|| {
                Layout::of_pysim_prog(&cells).map(|layout| Table {
                    separator,
                    layout,
                    first_line,
                })
            });
        }
    }
    headerless.ok_or_else(|| {
        let names_imsi = |line: &[u8]| String::from_utf8_lossy(line).to_lowercase().contains("imsi");
        match lines().find(|(_, line)| names_imsi(line)) {
            Some((line, _)) => (line, "the header needs a column named IMSI and one named Ki, separated by commas, semicolons or tabs".into()),
            None => (1, "the format is not recognised: this is not JSON, and a card file needs a header row that names its columns, such as imsi,ki,opc".into()),
        }
    })
}

pub fn reader<R: std::io::Read>(separator: u8, text: R) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text)
}

/// The cells without padding, and without the `="…"` and `'` that keep a spreadsheet from reading a number.
pub fn cells(record: &csv::ByteRecord) -> Vec<Cow<'_, str>> {
    fn clean(cell: &str) -> &str {
        let cell = cell.trim_start().trim_start_matches("=\"");
        cell.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}' | '\x1a')
        })
    }
    record
        .iter()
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

/// `OPc (hex)` is `opc`.
fn heading(cell: &str) -> String {
    let name = cell.split(['(', '[']).next().unwrap_or_default();
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}
