//! Guesses the record that a request will read, so that the cache misses of a batch overlap. A
//! wrong guess costs only time.

use nudra_storage::ShardId;

use super::layout::{Kind, Storage};
use crate::base::data::{Data, Key};
use crate::base::message::uri::split_query;

pub fn likely_key(data: &Data, target: &[u8]) -> Option<(ShardId, Key)> {
    let below_root = target.strip_prefix(Kind::Record.api().root().as_bytes())?;
    let (path, _) = split_query(str::from_utf8(below_root).ok()?);
    let mut segments = path.strip_prefix('/')?.split('/');
    let storage = Storage::new(segments.next()?, segments.next()?);
    segments
        .next()
        .filter(|name| *name == Kind::Record.collection())?;
    let address = storage.address(Kind::Record, segments.next()?);
    Some((address.shard(data), address.key()))
}
