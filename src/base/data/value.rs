//! A stored value: a small header, then minified JSON or block bytes.
//!
//! `flags (1) | version (8, little-endian) | [note length (4) | note] | body`

use std::borrow::Cow;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Data, DataError};

const SEALED: u8 = 0b01;
const HAS_NOTE: u8 = 0b10;

/// Microseconds since the Unix epoch. A value's version is the timestamp of its last change. That
/// gives both the ETag and the modification time, and rises even when the clock does not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn now() -> Self {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
        Self(elapsed.unwrap_or_default().as_micros() as u64)
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }

    /// How long after `earlier` this is; zero if it is not later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// Reads an RFC 3339 date-time. Times before the epoch count as the epoch.
    pub fn from_rfc3339(text: &str) -> Option<Self> {
        let time: jiff::Timestamp = text.parse().ok()?;
        Some(Self(u64::try_from(time.as_microsecond()).unwrap_or(0)))
    }

    pub fn to_rfc3339(self) -> String {
        let micros = i64::try_from(self.0).unwrap_or(i64::MAX);
        jiff::Timestamp::from_microsecond(micros)
            .unwrap_or(jiff::Timestamp::MAX)
            .to_string()
    }
}

#[derive(Clone, Debug)]
pub struct Value<'a> {
    pub version: Timestamp,
    /// What nudra keeps about the body without serving it, such as ids too long for the key.
    pub note: &'a [u8],
    pub body: Cow<'a, [u8]>,
}

impl<'a> Value<'a> {
    pub fn new(version: Timestamp, body: &'a [u8]) -> Self {
        Self {
            version,
            note: &[],
            body: Cow::Borrowed(body),
        }
    }

    /// Reads what is stored under `key`, opening the body if it is sealed.
    pub fn decode(data: &Data, key: &[u8], stored: &'a [u8]) -> Result<Self, DataError> {
        let (flags, mut value) = Self::split(stored).ok_or(DataError::Damaged("value header"))?;
        if flags & SEALED != 0 {
            let keyring = data.keyring.as_ref().ok_or(DataError::UnknownSealingKey)?;
            value.body = Cow::Owned(keyring.open(key, &value.body)?);
        }
        Ok(value)
    }

    /// The note, which is never sealed.
    pub fn note_of(stored: &'a [u8]) -> Result<&'a [u8], DataError> {
        Ok(Self::split(stored)
            .ok_or(DataError::Damaged("value header"))?
            .1
            .note)
    }

    pub fn is_sealed(stored: &[u8]) -> bool {
        stored.first().is_some_and(|flags| flags & SEALED != 0)
    }

    fn split(stored: &'a [u8]) -> Option<(u8, Self)> {
        let (&flags, rest) = stored.split_first()?;
        let (version, mut body) = rest.split_first_chunk()?;
        let mut note: &[u8] = &[];
        if flags & HAS_NOTE != 0 {
            let (length, rest) = body.split_first_chunk()?;
            (note, body) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        }
        let value = Self {
            version: Timestamp(u64::from_le_bytes(*version)),
            note,
            body: Cow::Borrowed(body),
        };
        (flags & !(SEALED | HAS_NOTE) == 0).then_some((flags, value))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut stored = self.header(0);
        stored.extend_from_slice(&self.body);
        stored
    }

    /// Encodes a value that may hold permanent keys: with a key file, its body is sealed and
    /// bound to `key`, so that it cannot be moved to another subscriber.
    pub fn encode_secret(&self, data: &Data, key: &[u8]) -> Vec<u8> {
        let Some(keyring) = &data.keyring else {
            return self.encode();
        };
        let mut stored = self.header(SEALED);
        keyring.seal(key, &self.body, &mut stored);
        stored
    }

    fn header(&self, flags: u8) -> Vec<u8> {
        let mut stored = Vec::with_capacity(13 + self.note.len() + self.body.len());
        stored.push(flags);
        stored.extend_from_slice(&self.version.0.to_le_bytes());
        if !self.note.is_empty() {
            stored[0] |= HAS_NOTE;
            stored.extend_from_slice(&(self.note.len() as u32).to_le_bytes());
            stored.extend_from_slice(self.note);
        }
        stored
    }
}
