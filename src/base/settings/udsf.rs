//! The UDSF's flags.

use std::fmt;
use std::str::FromStr;

use clap::Args;

use super::{in_range, parse_bytes};
use crate::base::data::Key;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "UDSF")]
pub struct UdsfSettings {
    /// A storage to serve; give the flag once for each
    #[arg(
        long,
        value_name = "REALM/STORAGE",
        value_delimiter = ',',
        default_value = "default/default"
    )]
    pub udsf_storage: Vec<StorageName>,
    /// The max-age in the Cache-Control of UDSF resources
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = cache_control)]
    pub udsf_max_age: String,
    /// How far ahead a record's ttl may lie [default: no limit]
    #[arg(long, value_name = "SECONDS", value_parser = in_range(1, 1 << 32))]
    pub udsf_max_ttl: Option<usize>,
    /// Largest record, meta and blocks together
    #[arg(long, value_name = "BYTES", default_value = "16MiB", value_parser = parse_bytes)]
    pub udsf_max_record_bytes: usize,
    /// Largest record meta, timer, subscription or meta schema
    #[arg(long, value_name = "BYTES", default_value = "1MiB", value_parser = parse_bytes)]
    pub udsf_max_meta_bytes: usize,
    /// Most blocks in a record
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = in_range(1, 1 << 20))]
    pub udsf_max_blocks: usize,
    /// Most tag values on a record or a timer
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = in_range(1, 1 << 16))]
    pub udsf_max_tag_values: usize,
    /// Most subscriptions to one record, and most to a whole storage
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = in_range(1, 1 << 16))]
    pub udsf_max_watchers: usize,
    /// Deepest nesting of a search filter
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = in_range(1, 120))]
    pub udsf_max_filter_depth: usize,
    /// Most expressions in a search filter
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = in_range(1, 1 << 16))]
    pub udsf_max_filter_units: usize,
}

/// Makes the header's value once, so that no answer has to.
fn cache_control(seconds: &str) -> Result<String, std::num::ParseIntError> {
    Ok(format!("max-age={}", seconds.parse::<u32>()?))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StorageName {
    pub realm: String,
    pub storage: String,
}

impl StorageName {
    /// Names must be read back from keys.
    pub fn new(realm: &str, storage: &str) -> Option<Self> {
        let fits = |name: &str| !name.is_empty() && !name.contains('/') && Key::holds_whole(name);
        (fits(realm) && fits(storage)).then(|| Self {
            realm: realm.into(),
            storage: storage.into(),
        })
    }
}

impl FromStr for StorageName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split_once('/')
            .and_then(|(realm, storage)| Self::new(realm, storage))
            .ok_or("expected REALM/STORAGE, two names of 1 to 96 bytes")
    }
}

impl fmt::Display for StorageName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.realm, self.storage)
    }
}
