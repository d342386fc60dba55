//! Recognises a file's format, and reads it into documents and cards.

mod cards;
mod free5gc;
mod lines;
mod mongo;
mod open5gs;

use std::io::{self, BufRead, Read};
use std::path::Path;

use serde_json::{Map, Value};

use super::item::Mark;
use super::json_values::JsonValues;
use super::report::{Place, Report};
use super::text::Text;
use crate::operator::provisioning::credentials::Secret;
use crate::operator::provisioning::edit::Edit;

pub use free5gc::is_collection;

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

#[derive(Clone, Copy)]
enum JsonFormat {
    Lines,
    Open5gs,
    Free5gc,
}

/// Reads the files of one import.
pub struct Formats {
    /// The operator's OP, for cards that come with neither OP nor OPc.
    op: Option<Secret>,
    free5gc: free5gc::Collections,
}

impl Formats {
    pub fn new(op: Option<Secret>, spool_directory: &Path) -> Self {
        Self {
            op,
            free5gc: free5gc::Collections::new(spool_directory),
        }
    }

    pub fn read(&mut self, name: &str, input: impl Read, sink: &mut impl Sink) -> io::Result<()> {
        let file = u16::try_from(sink.report().files.len()).map_err(io::Error::other)?;
        sink.report().files.push(name.to_owned());
        let mut text = Text::new(input)?;
        if is_json(text.fill_buf()?) {
            self.read_json(name, file, text, sink)
        } else {
            cards::read(file, text, self.op, sink)
        }
    }

    /// Hands over what could be put together only from all the files.
    pub fn finish(self, sink: &mut impl Sink) -> io::Result<()> {
        self.free5gc.finish(sink)
    }

    fn read_json(
        &mut self,
        name: &str,
        file: u16,
        text: Text,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        let mut values = JsonValues::new(text);
        let mut known = is_collection(name).then_some(JsonFormat::Free5gc);
        while let Some((line, found)) = values.next()? {
            let place = Place { file, line };
            let text = match found {
                Ok(text) => text,
                Err(cause) => {
                    sink.report().fault(place, None, cause);
                    continue;
                }
            };
            if let Some(JsonFormat::Lines) = known {
                lines::read(place, text, sink)?;
                continue;
            }
            let Some(object) = parse(place, text, sink.report()) else {
                continue;
            };
            known = known.or_else(|| recognize(&object));
            match known {
                Some(JsonFormat::Lines) => lines::read(place, text, sink)?,
                Some(JsonFormat::Open5gs) => open5gs::add(place, object, sink)?,
                Some(JsonFormat::Free5gc) => self.free5gc.add(name, place, object, sink)?,
                None => sink.report().fault(place, None, unrecognized(&object)),
            }
        }
        Ok(())
    }
}

/// Whether the first line that is no comment begins JSON. An empty file is JSON with no objects.
fn is_json(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| !matches!(line, [] | [b'#' | b'`', ..] | [b'/', b'/', ..]));
    match first {
        None | Some([b'{', ..]) => true,
        // Unlike a title such as `[Batch 7]`.
        Some([b'[', rest @ ..]) => matches!(rest.trim_ascii(), [] | [b'{' | b']', ..]),
        Some(_) => false,
    }
}

fn recognize(object: &Map<String, Value>) -> Option<JsonFormat> {
    if object.contains_key("path") || object.contains_key("body") {
        Some(JsonFormat::Lines)
    } else if object.contains_key("imsi") || object.contains_key("security") {
        Some(JsonFormat::Open5gs)
    } else {
        None
    }
}

fn unrecognized(object: &Map<String, Value>) -> &'static str {
    if object.contains_key("ueId") {
        "this is from a free5GC collection, which only the file's name can tell: name the file \
         as the collection, such as subscriptionData.provisionedData.amData.json"
    } else {
        "the object has neither `path` and `body`, as `nudra export` writes, nor `imsi`, as an Open5GS subscriber has"
    }
}

/// Parses one object, or reports where it is broken.
fn parse<'a, T: serde::Deserialize<'a>>(
    place: Place,
    text: &'a [u8],
    report: &mut Report,
) -> Option<T> {
    let error = match serde_json::from_slice(text) {
        Ok(parsed) => return Some(parsed),
        Err(error) => error,
    };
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
    None
}
