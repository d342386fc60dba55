//! Recognises a file's format, and reads it into documents and cards.

mod cards;
mod console;
mod dump;
mod foreign;
mod free5gc;
mod gzip;
mod json_values;
mod lines;
mod mongo;
pub mod open5gs;
mod shell;
mod workbook;

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use serde_json::{Map, Value};

use self::json_values::JsonValues;
use super::Options;
use super::item::Mark;
use super::report::{Place, Report};
use super::text::Text;
use crate::operator::provisioning::edit::Edit;

/// Enough for every signature.
const HEAD_BYTES: u64 = 512;

/// The note for what [`Sink::context`] cannot keep.
pub const UNFIT: &str = "a network function's document that 3GPP does not allow is left out";

/// Takes what a file holds. An error is the sink's own, and ends the import.
pub trait Sink {
    fn document(&mut self, place: Place, path: &str, body: &[u8]) -> io::Result<()>;
    /// Takes a document that a network function wrote to another UDR. It replaces none that is
    /// stored, and a fault in it costs only itself.
    fn context(&mut self, place: Place, path: &str, body: &[u8]) -> io::Result<()>;
    fn card(&mut self, place: Place, supi: &str, card: Edit) -> io::Result<()>;
    fn mark(&mut self, place: Place, supi: &str, mark: Mark) -> io::Result<()>;
    fn report(&mut self) -> &mut Report;
}

/// Whether a file in a folder is one of the collections that hold a core's subscribers.
pub fn is_collection(file: &str) -> bool {
    let name = mongo::collection(file);
    name.is_some_and(|name| name == "subscribers" || free5gc::collection(file).is_some())
}

/// Whose objects a file holds.
#[derive(Clone, Copy)]
enum Origin {
    Nudra,
    Open5gs,
    Free5gc,
}

/// Reads the files of one import.
pub struct Formats {
    options: Options,
    free5gc: free5gc::Collections,
    /// Of the file that is being read, once its name or an object has told.
    origin: Option<Origin>,
}

impl Formats {
    pub fn new(options: Options, spool_directory: &Path) -> Self {
        Self {
            options,
            free5gc: free5gc::Collections::new(spool_directory),
            origin: None,
        }
    }

    pub fn read(&mut self, name: &str, input: impl Read, sink: &mut impl Sink) -> io::Result<()> {
        self.origin = free5gc::collection(name).map(|_| Origin::Free5gc);
        let (mut head, mut input) = peek(input)?;
        if head.starts_with(gzip::SIGNATURE) {
            (head, input) = peek(gzip::Unpacked::new(input))?;
        }
        foreign::check_signature(&head)?;
        if head.starts_with(workbook::SIGNATURE) {
            return self.read_workbook(name, input, sink);
        }
        let file = sink.report().add_file(name)?;
        if dump::is_dump(&head) {
            return self.read_dump(name, file, input, sink);
        }
        let mut text = Text::new(input)?;
        let head = text.fill_buf()?;
        foreign::check_sql(head)?;
        if json_values::is_json(head) {
            return self.read_json(name, file, text, sink);
        }
        let table = cards::find_table(head);
        if table.is_err() {
            foreign::check_markup(head)?;
        }
        cards::read(file, table, text, &self.options, sink)
    }

    /// Hands over what could be put together only from all the files.
    pub fn finish(self, sink: &mut impl Sink) -> io::Result<()> {
        self.free5gc.finish(sink)
    }

    fn read_workbook(&self, name: &str, input: impl Read, sink: &mut impl Sink) -> io::Result<()> {
        let sheets = workbook::sheets(input)?;
        let tables: Vec<_> = sheets
            .iter()
            .map(|sheet| (!sheet.is_hidden).then(|| cards::find_table(&sheet.csv)))
            .collect();
        let has_table = tables.iter().flatten().any(Result::is_ok);
        for (sheet, table) in sheets.iter().zip(&tables) {
            if let Some(Err(_)) = table {
                cards::read_cover(&sheet.name, &sheet.csv, &self.options, sink.report())?;
            }
        }
        for (sheet, table) in sheets.iter().zip(tables) {
            match table {
                None => sink
                    .report()
                    .mend("a hidden sheet is left out", &sheet.name),
                Some(Err(_)) if has_table && !cards::has_card(&sheet.csv) => sink
                    .report()
                    .mend("a sheet without cards is left out", &sheet.name),
                Some(table) => {
                    for gap in &sheet.gaps {
                        sink.report().mend(gap, &sheet.name);
                    }
                    let file = match sheets.len() {
                        1 => sink.report().add_file(name),
                        _ => sink
                            .report()
                            .add_file(&format!("{name}, sheet {}", sheet.name)),
                    };
                    cards::read(file?, table, &sheet.csv[..], &self.options, sink)?;
                }
            }
        }
        Ok(())
    }

    /// A document's number stands for its line.
    fn read_dump(
        &mut self,
        name: &str,
        file: u16,
        input: impl Read,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        self.refuse_transport_key()?;
        let mut documents = dump::Documents::new(BufReader::new(input));
        let mut place = Place { file, line: 1 };
        while let Some(found) = documents.next()? {
            match found {
                Ok(object) => self.add(name, place, object, sink)?,
                Err(cause) => sink.report().fault(place, None, cause),
            }
            place.line += 1;
        }
        Ok(())
    }

    fn read_json(
        &mut self,
        name: &str,
        file: u16,
        text: Text,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        self.refuse_transport_key()?;
        let mut values = JsonValues::new(text);
        while let Some((line, found)) = values.next()? {
            let place = Place { file, line };
            let text = match found {
                Ok(text) => text,
                Err(cause) => {
                    sink.report().fault(place, None, cause);
                    continue;
                }
            };
            if !matches!(self.origin, Some(Origin::Nudra)) {
                let Some(object) = parse_object(place, text, sink.report()) else {
                    continue;
                };
                if self.origin.is_some() || !lines::is_line(&object) {
                    self.add(name, place, object, sink)?;
                    continue;
                }
                self.origin = Some(Origin::Nudra);
            }
            lines::read(place, text, sink)?;
        }
        Ok(())
    }

    /// Takes an object of one of the two cores.
    fn add(
        &mut self,
        name: &str,
        place: Place,
        object: Map<String, Value>,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        if console::is_body(&object) {
            return console::add(place, object, &mut self.free5gc, sink);
        }
        if object.contains_key("imsi") || object.contains_key("security") {
            self.origin.get_or_insert(Origin::Open5gs);
        }
        match self.origin {
            Some(Origin::Open5gs) => open5gs::add(place, object, sink),
            Some(Origin::Free5gc) => self.free5gc.add(name, place, object, sink),
            _ => {
                sink.report().fault(place, None, unrecognized(&object));
                Ok(())
            }
        }
    }

    /// Keys that were meant to be decrypted must not be stored as they are.
    fn refuse_transport_key(&self) -> io::Result<()> {
        match self.options.transport {
            Some(_) => Err(foreign::refusal(
                "no table of cards, and only those are decrypted with a transport key",
            )),
            None => Ok(()),
        }
    }
}

/// The first bytes, and the whole input.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

fn unrecognized(object: &Map<String, Value>) -> &'static str {
    if object.contains_key("ueId") {
        "this is from a free5GC collection, and only the file's name can tell which: export each \
         collection into a file of its own full name, and import their folder"
    } else {
        "the object has neither `path` and `body`, as `nudra export` writes, nor `imsi`, as an Open5GS subscriber has"
    }
}

/// Parses an object that is JSON or a shell's output, or reports where it is broken.
fn parse_object(place: Place, text: &[u8], report: &mut Report) -> Option<Map<String, Value>> {
    let error = match serde_json::from_slice(text) {
        Ok(object) => return Some(object),
        Err(error) => error,
    };
    let unreadable = match shell::parse(text) {
        Ok(object) => return Some(object),
        Err(unreadable) => unreadable,
    };
    let line = place.line + unreadable.lines;
    if unreadable.is_shortened {
        report.fault(Place { line, ..place }, None, shell::SHORTENED);
    } else if unreadable.lines >= error.line() as u64 {
        let cause = "this is neither JSON nor what a MongoDB shell prints; use mongoexport";
        report.fault(Place { line, ..place }, None, cause);
    } else {
        report_json_error(place, &error, report);
    }
    None
}

/// `place` is where the text began.
fn report_json_error(place: Place, error: &serde_json::Error, report: &mut Report) {
    let line = place.line + (error.line() as u64).saturating_sub(1);
    let message = error.to_string();
    let cause = message
        .rsplit_once(" at line ")
        .map_or(&message[..], |(cause, _)| cause);
    let kind = if error.is_data() {
        ""
    } else {
        "not valid JSON: "
    };
    report.fault(
        Place { line, ..place },
        Some(error.column()),
        &format!("{kind}{cause}"),
    );
}
