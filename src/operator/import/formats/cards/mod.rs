//! Tables of SIM cards: CSV, srsRAN's lists, vendors' output files and the sheets of a workbook.
//!
//! Only the columns of [`heading::Field`] are read: PINs, PUKs and OTA keys never leave this module,
//! and no message repeats a cell.

mod cells;
mod heading;
mod layout;
mod row;
mod settings;
mod table;
mod title;

use std::collections::BTreeMap;
use std::io::{self, BufRead};

use self::cells::{Cells, Syntax, is_key_like};
use self::heading::Field;
use self::layout::Layout;
use self::row::Row;
use self::table::NAMING;
pub use self::table::{find_table, has_card};
use self::title::{Title, key_number, needs_transport_key, refusal};
use super::{Options, Place, Report, Sink};

const SPEAKS_OF_ENCRYPTION: &str =
    "the keys are taken as they stand, although a line speaks of encryption";

pub fn read(
    file: u16,
    table: table::Found,
    text: impl BufRead,
    options: &Options,
    sink: &mut impl Sink,
) -> io::Result<()> {
    let table = match table {
        Ok(table) => table,
        Err((line, cause)) => {
            sink.report().fault(Place { file, line }, None, &cause);
            return Ok(());
        }
    };
    let mut records = table.syntax.reader(text);
    let mut reader = Reader {
        options,
        syntax: table.syntax,
        layout: table.layout,
        first_line: table.first_line,
        header_line: table.first_line,
        transport: None,
        is_new_lot: true,
        first_key_number: None,
        stated_cards: 0,
        cards: 0,
        unused: BTreeMap::new(),
    };
    let mut record = csv::ByteRecord::new();
    while records.read_byte_record(&mut record)? {
        // A record's own position is that of the empty lines before it.
        let inner_lines = memchr::memchr_iter(b'\n', record.as_slice()).count() as u64;
        let open_quote = record
            .iter()
            .position(|cell| inner_lines > 0 && swallows_card(cell));
        // An open quote takes the file's last line end with it.
        let is_ended = open_quote.is_none() || !record.as_slice().ends_with(b"\n");
        let line = records.position().line() - inner_lines - u64::from(is_ended);
        let place = Place {
            file,
            line: line.max(1),
        };
        if let Some(at) = open_quote {
            let cause = "a quote that opens here is not closed on its line";
            sink.report().fault(place, Some(at + 1), cause);
        } else if !reader.take(place, &reader.syntax.cells(&record), sink)? {
            break;
        }
    }
    reader.name_unused(sink.report());
    if reader.cards < reader.stated_cards {
        let Reader {
            cards,
            stated_cards,
            ..
        } = reader;
        let note = format!(
            "the file may be cut short: its header states {stated_cards} cards, and it has {cards}"
        );
        sink.report().note(&note);
    }
    Ok(())
}

/// Heeds what a workbook's sheet without cards says about those of the others.
pub fn read_cover(
    name: &str,
    csv: &[u8],
    options: &Options,
    report: &mut Report,
) -> io::Result<()> {
    let text = String::from_utf8_lossy(csv)
        .replace("\",\"", ":")
        .replace('"', "");
    let titles = text
        .lines()
        .filter_map(|line| Title::of(line.trim_matches(',')));
    for title in titles.filter(|_| options.transport.is_none()) {
        match title {
            Title::TransportKey(number) if !number.is_empty() => {
                return Err(needs_transport_key(&format!("the sheet {name}")));
            }
            Title::Encryption => report.mend(SPEAKS_OF_ENCRYPTION, format_args!("sheet {name}")),
            _ => {}
        }
    }
    Ok(())
}

fn swallows_card(cell: &[u8]) -> bool {
    cell.trim_ascii().contains(&b'\n') && is_key_like(&String::from_utf8_lossy(cell))
}

struct Reader<'a> {
    options: &'a Options,
    syntax: Syntax,
    layout: Layout,
    first_line: u64,
    /// Where [`Self::layout`] is from.
    header_line: u64,
    /// The line above these cards that speaks of a transport key, and the number that it gives.
    transport: Option<(u64, String)>,
    /// Whether a card has come since that line, so that the next such line is another lot's.
    is_new_lot: bool,
    first_key_number: Option<String>,
    stated_cards: u64,
    cards: u64,
    /// The headings of the layout's unused columns, by their places.
    unused: BTreeMap<usize, String>,
}

impl Reader<'_> {
    /// Returns whether the rows below can be read.
    fn take(&mut self, place: Place, cells: &Cells, sink: &mut impl Sink) -> io::Result<bool> {
        if cells.is_empty() {
            return Ok(true);
        }
        let report = sink.report();
        if self.holds_no_card(cells, place.line) {
            self.read_title(place.line, cells, report)?;
            if cells[0].starts_with('#') && is_key_like(self.layout.cell(cells, Field::Ki)) {
                let what = "a card that is commented out is left out";
                report.mend(what, format_args!("line {}", place.line));
            }
            return Ok(true);
        }
        // Files that were joined bring their own headers.
        if let Some(layout) = Layout::of_header(cells) {
            match layout {
                Ok(layout) => {
                    self.name_unused(report);
                    self.layout = layout;
                    self.header_line = place.line;
                    return Ok(true);
                }
                Err(cause) => {
                    report.fault(place, None, &cause);
                    return Ok(false);
                }
            }
        }
        if let Syntax::Srsran(_) = self.syntax {
            let Some(layout) = Layout::of_srsran(cells) else {
                report.fault(
                    place,
                    None,
                    "the row has no cell op or opc after its Ki, as srsRAN's other rows have",
                );
                return Ok(true);
            };
            self.layout = layout;
        }
        self.check_transport_key(place.line, cells)?;
        if let Err(cause) = self.check_opc_column() {
            report.fault(
                Place {
                    line: self.header_line,
                    ..place
                },
                None,
                &cause,
            );
            return Ok(false);
        }
        for (at, heading) in &self.layout.unused {
            if !heading.is_empty() || cells.get(*at).is_some_and(|cell| !cell.is_empty()) {
                self.unused.entry(*at).or_insert_with(|| heading.clone());
            }
        }
        self.cards += 1;
        self.is_new_lot = true;
        let has_gaps = self.syntax != Syntax::Spaces;
        Row::new(place, cells, &self.layout, self.options, sink).read(has_gaps)?;
        Ok(true)
    }

    /// Empty rows, titles, comments and totals. Any other row must be a card, so that none is lost.
    fn holds_no_card(&self, cells: &Cells, line: u64) -> bool {
        let is_rule = |cell: &str| cell.bytes().all(|byte| b"-=*+_|:".contains(&byte));
        let Some(first) = cells.iter().find(|cell| !is_rule(cell)) else {
            return true;
        };
        let cell = |field| self.layout.cell(cells, field);
        let has_key = || cells.iter().any(|cell| is_key_like(cell));
        let has_comments = self.layout.has_comments || !matches!(self.syntax, Syntax::Separated(_));
        if has_comments && cells[0].starts_with('#') {
            return true;
        }
        if line < self.first_line {
            // Sorting a sheet can move cards above the header.
            let ki = cell(Field::Ki);
            let imsi_like = cell(Field::Imsi).starts_with(|c: char| c.is_ascii_digit());
            let ki_like = !ki.is_empty() && ki.bytes().all(|byte| byte.is_ascii_hexdigit());
            return match self.syntax {
                Syntax::Separated(_) => !(imsi_like && (ki_like || has_key())),
                Syntax::Srsran(_) => !has_key(),
                Syntax::Spaces => !(imsi_like && is_key_like(ki)),
            };
        }
        // The free header of a second output file.
        if self.syntax == Syntax::Spaces
            && (cells[0].starts_with('*') || cells.iter().any(|cell| cell.contains(':')))
            && !has_key()
        {
            return true;
        }
        // Unlike `#N/A` or `#7`, which a spreadsheet or a person may leave in a card's first cell.
        let comment = cells[0].strip_prefix('#').is_some_and(|rest| {
            rest.starts_with(' ')
                || rest.bytes().take_while(u8::is_ascii_digit).count() >= 10
                || cells.len() == 1
        });
        let total = ["total", "sum", "count"].iter().any(|word| {
            first
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
        });
        comment
            || first.starts_with("```")
            || total && cell(Field::Ki).is_empty() && cell(Field::Opc).is_empty()
    }

    fn read_title(&mut self, line: u64, cells: &Cells, report: &mut Report) -> io::Result<()> {
        let separator = if self.syntax == Syntax::Spaces {
            " "
        } else {
            ":"
        };
        match Title::of(&cells.join(separator)) {
            // One header may number a key for Ki, and none for OP.
            Some(Title::TransportKey(number)) if self.is_new_lot || !number.is_empty() => {
                self.transport = Some((line, number));
                self.is_new_lot = false;
            }
            Some(Title::Encryption)
                if self.options.transport.is_none() && !self.layout.marks_encryption =>
            {
                report.mend(SPEAKS_OF_ENCRYPTION, format_args!("line {line}"));
            }
            // srsRAN's comments list its algorithms, and each of its rows names its own.
            Some(Title::OtherAlgorithm(name)) if !cells[0].starts_with('#') => {
                return Err(refusal(format!(
                    "line {line} says that the algorithm is {name}, but only MILENAGE's keys are imported"
                )));
            }
            Some(Title::Quantity(count)) => self.stated_cards += count,
            _ => {}
        }
        Ok(())
    }

    fn check_transport_key(&mut self, line: u64, cells: &Cells) -> io::Result<()> {
        let column = self.layout.column(Field::TransportKey);
        let own = column.map(|_| {
            (
                line,
                key_number(self.layout.cell(cells, Field::TransportKey)),
            )
        });
        let stated = [&self.transport, &own].into_iter().flatten();
        let stated = stated.max_by_key(|(_, number)| !number.is_empty());
        if self.options.transport.is_some() {
            return match stated {
                Some((line, number))
                    if self.first_key_number.get_or_insert_with(|| number.clone()) != number =>
                {
                    Err(refusal(format!(
                        "line {line} names another transport key than the first card has; import each lot from a file of its own"
                    )))
                }
                _ => Ok(()),
            };
        }
        let telling_line = match self.layout.marks_encryption {
            true => self
                .layout
                .has_encrypted_column()
                .then_some(self.header_line),
            false => stated
                .filter(|(_, number)| !number.is_empty())
                .map(|(line, _)| *line),
        };
        telling_line.map_or(Ok(()), |line| {
            Err(needs_transport_key(&format!("line {line}")))
        })
    }

    fn check_opc_column(&self) -> Result<(), String> {
        let has = |field| self.layout.column(field).is_some();
        if has(Field::OpOrOpc) && !has(Field::OpType) {
            Err("the column OP/OPc may hold either; add a column OP_Type that says op or opc for each card".into())
        } else if has(Field::Opc)
            || has(Field::Op)
            || has(Field::OpOrOpc)
            || self.options.op.is_some()
        {
            Ok(())
        } else {
            Err(format!(
                "the header has no column OPc or OP; if the cards share one OP, give it with --op-file; {NAMING}"
            ))
        }
    }

    fn name_unused(&mut self, report: &mut Report) {
        let name = |(at, heading): (usize, String)| match heading.is_empty() {
            true => format!("column {}", at + 1),
            false => heading.split_whitespace().collect::<Vec<_>>().join(" "),
        };
        let names: Vec<_> = std::mem::take(&mut self.unused)
            .into_iter()
            .map(name)
            .collect();
        if !names.is_empty() {
            report.note(&format!(
                "these columns are not imported: {}",
                names.join(", ")
            ));
        }
        for heading in &self.layout.unheeded_remarks {
            report.mend("the remark in a heading is not heeded", heading);
        }
    }
}
