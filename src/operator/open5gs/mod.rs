//! Subscribers as Open5GS keeps them in MongoDB, and the collections of its WebUI.
//!
//! A subscriber's document is not stored. [`projection`] makes what follows from the Nudr
//! documents, and the [`remainder`] adds what has no place there. All of it is [`extended`] JSON.
//!
//! It may use `base` and `nudr`.

pub mod extended;
pub mod projection;
pub mod remainder;
mod web_ui;

use std::borrow::Cow;

use nudra_storage::Read;

pub use web_ui::{WebUi, WebUiEntry};

use crate::base::data::{Data, DataError, Space, Value};
use crate::base::json::Json;
use crate::functions::nudr::model::subscriber_entries;

/// Of a document as Extended JSON.
pub const DOCUMENT_BYTES_MAX: usize = 256 << 10;

/// The document of the subscriber with this IMSI, which has digits only.
pub fn subscriber(data: &Data, shard: &dyn Read, imsi: &str) -> Result<Option<String>, DataError> {
    let supi = ["imsi-", imsi].concat();
    let projected = projection::read(data, shard, &supi)?;
    let key = subscriber_entries::key(Space::OPEN5GS_REMAINDER, &supi);
    let remainder = match shard.get(&key)? {
        Some(stored) => text(data, &key, stored)?,
        None if projected.is_some() => remainder::usual(imsi).into(),
        None => return Ok(None),
    };
    let projected = projected.unwrap_or_else(|| projection::of(imsi, &Default::default()));
    Ok(Some(remainder::join(
        Json::new(&remainder),
        Json::new(&projected),
    )))
}

/// The body of a stored remainder, or of a document of the WebUI.
pub fn text<'s>(data: &Data, key: &[u8], stored: &'s [u8]) -> Result<Cow<'s, str>, DataError> {
    let text = match Value::decode(data, key, stored)?.body {
        Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
        Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
    };
    text.ok_or(DataError::Damaged("document of Open5GS"))
}
