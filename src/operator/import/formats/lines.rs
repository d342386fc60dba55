//! nudra's own JSON Lines: a `path` and a `body` each.

use std::borrow::Cow;
use std::io;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Place, Sink};

#[derive(Deserialize)]
struct Line<'a> {
    #[serde(borrow)]
    path: Cow<'a, str>,
    #[serde(borrow)]
    body: &'a RawValue,
}

pub fn read(place: Place, text: &[u8], sink: &mut impl Sink) -> io::Result<()> {
    match super::parse::<Line>(place, text, sink.report()) {
        Some(line) => sink.document(place, line.path.trim(), line.body.get().as_bytes()),
        None => Ok(()),
    }
}
