//! Reads a collection as `mongodump` writes it: BSON documents, one after another.

use std::io::{self, Read};

use bson::{RawBsonRef, RawDocument};
use serde_json::{Map, Value};

use super::mongo::DEPTH_MAX;

/// MongoDB's own limit.
const DOCUMENT_BYTES_MAX: u64 = 16 << 20;

/// BSON has no signature, but a document begins with its length, and then with a member's type
/// and name. MongoDB puts `_id` first.
pub fn is_dump(head: &[u8]) -> bool {
    matches!(
        head,
        [_, _, _, _, 1..=0x13, b'_', b'i', b'd', 0, ..] | [_, _, 0, 0, 1..=0x13, b'A'..=b'z', ..]
    )
}

pub struct Documents<R> {
    /// `None` once the place of the next document is unknown.
    input: Option<R>,
    bytes: Vec<u8>,
}

/// A document in Extended JSON, or what is wrong with it.
pub type Found = Result<Map<String, Value>, &'static str>;

impl<R: Read> Documents<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: Some(input),
            bytes: Vec::new(),
        }
    }

    pub fn next(&mut self) -> io::Result<Option<Found>> {
        const CUT_SHORT: &str = "the dump is cut short in this document";
        let Some(mut input) = self.input.take() else {
            return Ok(None);
        };
        self.bytes.clear();
        input.by_ref().take(4).read_to_end(&mut self.bytes)?;
        let length = match self.bytes.first_chunk() {
            Some(length) => u64::from(u32::from_le_bytes(*length)),
            None => return Ok((!self.bytes.is_empty()).then_some(Err(CUT_SHORT))),
        };
        let fault = if length > DOCUMENT_BYTES_MAX {
            "the BSON document is larger than 16 MiB, which is the limit, or the dump is damaged"
        } else if length < 5 {
            "the dump is damaged from this document on"
        } else {
            let mut rest = input.by_ref().take(length - 4);
            rest.read_to_end(&mut self.bytes)?;
            if rest.limit() == 0 {
                self.input = Some(input);
                let document = RawDocument::from_bytes(&self.bytes).ok();
                let object = document.and_then(|document| object(document, 1));
                return Ok(Some(
                    object.ok_or("the BSON document is damaged, or nested too deeply"),
                ));
            }
            CUT_SHORT
        };
        Ok(Some(Err(fault)))
    }
}

/// The crate's own conversion has no bound on its recursion.
fn object(document: &RawDocument, depth: usize) -> Option<Map<String, Value>> {
    let members = document.iter().map(|member| {
        let (name, member) = member.ok()?;
        Some((name.as_str().to_owned(), value(member, depth)?))
    });
    members.collect()
}

fn value(raw: RawBsonRef<'_>, depth: usize) -> Option<Value> {
    Some(match raw {
        _ if depth > DEPTH_MAX => return None,
        RawBsonRef::Document(document) => object(document, depth + 1)?.into(),
        RawBsonRef::Array(items) => {
            let items = items.into_iter().map(|item| value(item.ok()?, depth + 1));
            items.collect::<Option<_>>()?
        }
        // It holds a document, and is no subscriber's data.
        RawBsonRef::JavaScriptCodeWithScope(_) => return None,
        scalar => bson::Bson::try_from(scalar).ok()?.into_canonical_extjson(),
    })
}
