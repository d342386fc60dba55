//! Finds the table in a file: how its cells stand apart, and where it begins.

use super::cells::{self, Syntax, VAR_OUT, is_key_like};
use super::layout::{Layout, is_op_type};
use crate::operator::provisioning::identity;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How many rows that are not empty may stand above the header.
const TITLE_ROWS_MAX: usize = 100;

pub struct Table {
    pub syntax: Syntax,
    pub layout: Layout,
    /// The line of the header, or of the first card in a file without one.
    pub first_line: u64,
}

/// A fault comes with its line.
pub type Found = Result<Table, (u64, String)>;

#[derive(Clone, Copy)]
struct Line<'a> {
    number: u64,
    text: &'a [u8],
    /// With the lines that follow.
    rest: &'a [u8],
}

impl Line<'_> {
    fn is_comment(&self) -> bool {
        matches!(self.text.trim_ascii(), [b'#', ..] | [b'"', b'#', ..])
    }

    fn table(&self, syntax: Syntax, layout: Result<Layout, String>) -> Found {
        Ok(Table {
            syntax,
            layout: layout.map_err(|cause| (self.number, cause))?,
            first_line: self.number,
        })
    }
}

/// Those that hold more than separators.
fn lines(head: &[u8]) -> impl Iterator<Item = Line<'_>> {
    let mut start = 0;
    let lines = (1..).zip(head.split_inclusive(|&byte| byte == b'\n'));
    let lines = lines.map(move |(number, text)| {
        let rest = &head[start..];
        start += text.len();
        Line { number, text, rest }
    });
    lines.filter(|line| !line.text.iter().all(|byte| b",;\t| \n".contains(byte)))
}

/// Looks through the beginning of a file.
pub fn find_table(head: &[u8]) -> Found {
    let names_columns =
        |line: &Line| VAR_OUT.is_match(line.text) && !cells::words(line.text).is_empty();
    if let Some(line) = lines(head).find(names_columns) {
        let layout = Layout::of_header(&cells::words(line.text));
        return line.table(
            Syntax::Spaces,
            layout.unwrap_or_else(|| Err(needs_columns())),
        );
    }
    let mut headerless = None;
    let srsran = find_srsran(head);
    // Excel's `sep=` line may name any character.
    let declared = lines(head).take(TITLE_ROWS_MAX).find_map(|line| {
        match line.text.strip_prefix(b"\"").unwrap_or(line.text) {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, ..] => Some(*separator),
            _ => None,
        }
    });
    for line in lines(head).take(TITLE_ROWS_MAX) {
        // srsRAN's comments misname its columns.
        if srsran.is_some() && line.is_comment() {
            continue;
        }
        for separator in declared.into_iter().chain(SEPARATORS) {
            let syntax = Syntax::Separated(separator);
            let mut record = csv::ByteRecord::new();
            // A heading may hold a line break, so the record may go on below.
            let may_split = line.text.contains(&separator) || line.text.contains(&b'"');
            if !may_split
                || syntax
                    .reader(line.rest)
                    .read_byte_record(&mut record)
                    .is_err()
            {
                continue;
            }
            let cells = syntax.cells(&record);
            if let Some(layout) = Layout::of_header(&cells) {
                return line.table(syntax, layout);
            }
            if headerless.is_none() {
                headerless =
                    Layout::of_pysim_prog(&cells).map(|layout| line.table(syntax, Ok(layout)));
            }
        }
    }
    let found = srsran.or(headerless).or_else(|| find_spaced(head));
    found.unwrap_or_else(|| {
        let names_imsi = |line: &Line| {
            let text = String::from_utf8_lossy(line.text);
            text.to_lowercase().contains("imsi")
        };
        Err(match lines(head).take(TITLE_ROWS_MAX).find(names_imsi) {
            Some(line) => (line.number, needs_columns()),
            None => (1, format!("the format is not recognised: this is not JSON, and a card file needs a header row that names its columns, such as imsi,ki,opc; {NAMING}")),
        })
    })
}

/// Whoever renames a column must not lose what its heading said.
pub const NAMING: &str =
    "if you rename a column, add (encrypted) where its keys are, and do not call an OP an OPc";

fn needs_columns() -> String {
    format!("the header needs a column named IMSI and one named Ki; {NAMING}")
}

/// Its rows are known by a cell `op` or `opc` between two keys.
fn find_srsran(head: &[u8]) -> Option<Found> {
    let mut rows = lines(head)
        .filter(|line| !line.is_comment())
        .take(TITLE_ROWS_MAX);
    rows.find_map(|line| {
        SEPARATORS.into_iter().find_map(|separator| {
            let syntax = Syntax::Srsran(separator);
            let record = line.text.split(|&byte| byte == separator).collect();
            let cells = syntax.cells(&record);
            let mut triples = cells.windows(3);
            triples.find(|cells| {
                is_key_like(&cells[0]) && is_op_type(&cells[1]) && is_key_like(&cells[2])
            })?;
            let layout =
                Layout::of_srsran(&cells).filter(|layout| cells.len() >= layout.width_min)?;
            Some(line.table(syntax, Ok(layout)))
        })
    })
}

/// A sentence may name the IMSI and the Ki too, so the header is the last such line above a card.
fn find_spaced(head: &[u8]) -> Option<Found> {
    let mut header = None;
    for line in lines(head).take(TITLE_ROWS_MAX) {
        let words = cells::words(line.text);
        let is_card = words.len() > 1
            && !line.is_comment()
            && words.iter().any(|word| is_key_like(word))
            && !words.iter().any(|word| word.ends_with(':'));
        if is_card && header.is_some() {
            return header;
        }
        if let Some(layout) = Layout::of_header(&words) {
            header = Some(line.table(Syntax::Spaces, layout));
        }
    }
    None
}

/// Whether a line near the beginning has an IMSI and a key.
pub fn has_card(head: &[u8]) -> bool {
    lines(head).take(TITLE_ROWS_MAX).any(|line| {
        let record = line.text.split(|&byte| byte == b',').collect();
        let cells = Syntax::Separated(b',').cells(&record);
        let is_imsi = |cell: &str| identity::supi_of_card(cell).is_ok();
        cells.iter().any(|cell| is_key_like(cell)) && cells.iter().any(|cell| is_imsi(cell))
    })
}
