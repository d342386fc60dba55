//! nudra's own JSON Lines: a `path` and a `body` each.

use std::borrow::Cow;
use std::io;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::{Place, Sink};

#[derive(Deserialize)]
struct Line<'a> {
    #[serde(borrow)]
    path: Cow<'a, str>,
    #[serde(borrow)]
    body: &'a RawValue,
}

pub fn is_line(object: &Map<String, Value>) -> bool {
    object.contains_key("path") || object.contains_key("body")
}

pub fn read(place: Place, text: &[u8], sink: &mut impl Sink) -> io::Result<()> {
    match serde_json::from_slice::<Line>(text) {
        Ok(line) => sink.document(place, line.path.trim(), line.body.get().as_bytes()),
        Err(error) => {
            super::report_json_error(place, &error, sink.report());
            Ok(())
        }
    }
}
