//! The answer to a search for records: its references, and with CombinedSearchRetrieve the
//! records themselves.

use super::expression::{Expression, Subject};
use super::scan::{Halt, Search};
use super::tally::Tally;
use crate::base::data::DataError;
use crate::base::json::{Array, Object, quote};
use crate::base::message::Answer;
use crate::base::message::uri::encode_segment;
use crate::functions::nudsf::layout::Kind;
use crate::functions::nudsf::multipart::{self, OutPart};
use crate::functions::nudsf::record::Record;

const DESCRIPTOR_ID: &str = "recordSearchResultDescriptor";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retrieve {
    OnlyMeta,
    MetaAndBlocks,
}

pub struct Listing {
    pub filter: Expression,
    /// Matches are ordered by their least value of this tag, and then by id.
    pub order_tag: Option<String>,
    pub references_max: usize,
    pub payload_bytes_max: usize,
    pub retrieve: Option<Retrieve>,
    /// The URI of a record, but for its id.
    pub collection_uri: String,
    pub features: Option<String>,
}

/// A match, ordered as it is listed: those that lack the ordering tag come last.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Hit {
    is_unranked: bool,
    rank: Box<str>,
    id: Box<str>,
}

/// A `RecordSearchResultDescriptor`, open for one more member.
pub fn descriptor(count: u64, features: Option<&str>) -> Object {
    let mut descriptor = Object::new();
    descriptor.raw("count", &count.to_string());
    if let Some(features) = features {
        descriptor.string("supportedFeatures", features);
    }
    descriptor
}

impl Listing {
    pub fn answer(&self, search: &Search) -> Result<Answer<'static>, Halt> {
        let (count, ids) = match self.references_max {
            0 => (search.count(&self.filter)?, Vec::new()),
            _ => self.first_ids(search)?,
        };
        if count == 0 {
            return Ok(Answer::empty(204));
        }
        let descriptor = descriptor(count, self.features.as_deref());
        let frame_bytes = descriptor.clone().finish().len() + r#","references":[]"#.len();
        let room_bytes = self.payload_bytes_max.saturating_sub(frame_bytes);
        match self.retrieve {
            None => Ok(Answer::json(
                200,
                self.with_references(descriptor, &ids, room_bytes),
            )),
            Some(retrieve) => self.with_records(search, descriptor, &ids, room_bytes, retrieve),
        }
    }

    /// The number of matches, and the first of them.
    fn first_ids(&self, search: &Search) -> Result<(u64, Vec<Box<str>>), Halt> {
        let mut count = 0;
        let mut hits = Tally::new(
            self.references_max,
            search.node.settings.limits.max_answer_bytes,
        );
        search.each_match(&self.filter, &mut |candidate| {
            count += 1;
            let rank = self
                .order_tag
                .as_ref()
                .and_then(|tag| candidate.values(tag).into_iter().next());
            let hit = Hit {
                is_unranked: rank.is_none(),
                rank: rank.unwrap_or_default().into(),
                id: candidate.id().into(),
            };
            let text_bytes = hit.rank.len() + hit.id.len();
            hits.add(hit, text_bytes);
            Ok(())
        })?;
        Ok((count, hits.finish().0.map(|(hit, _)| hit.id).collect()))
    }

    fn reference(&self, id: &str) -> String {
        quote(&[&self.collection_uri, &*encode_segment(id)].concat())
    }

    fn with_references(
        &self,
        mut descriptor: Object,
        ids: &[Box<str>],
        mut room_bytes: usize,
    ) -> String {
        let references = ids
            .iter()
            .map(|id| self.reference(id))
            .take_while(|reference| {
                room_bytes
                    .checked_sub(reference.len() + 1)
                    .map(|rest| room_bytes = rest)
                    .is_some()
            });
        let references: Array = references.collect();
        if !references.is_empty() {
            descriptor.raw("references", &references.finish());
        }
        descriptor.finish()
    }

    /// All references are kept if they leave room for a record, so that the consumer can ask for
    /// the rest by `recordIdList` (§6.1.8). Otherwise records come first, each with its reference.
    fn with_records(
        &self,
        search: &Search,
        descriptor: Object,
        ids: &[Box<str>],
        room_bytes: usize,
        retrieve: Retrieve,
    ) -> Result<Answer<'static>, Halt> {
        let frame_bytes = OutPart::json(DESCRIPTOR_ID, &[]).size_bytes() + multipart::CLOSING_BYTES;
        let mut room_bytes = room_bytes.saturating_sub(frame_bytes);
        let reference_bytes = |id: &str| self.reference(id).len() + 1;
        let all_references_bytes: usize = ids.iter().map(|id| reference_bytes(id)).sum();
        let mut keeps_all = None;
        let mut reserved_bytes = 0;
        let mut parts = Vec::new();
        for id in ids {
            let record_parts = parts_of(search, id, retrieve)?;
            let record_bytes = record_parts
                .iter()
                .map(|(id, part)| OutPart { id, ..*part }.size_bytes())
                .sum();
            search.spend_on_read(record_bytes)?;
            reserved_bytes =
                match keeps_all.get_or_insert(record_bytes + all_references_bytes <= room_bytes) {
                    true => all_references_bytes,
                    false => reserved_bytes + reference_bytes(id),
                };
            if record_bytes + reserved_bytes > room_bytes {
                break;
            }
            room_bytes -= record_bytes;
            parts.extend(record_parts);
        }
        let descriptor = self.with_references(descriptor, ids, room_bytes);
        let mut all = vec![OutPart::json(DESCRIPTOR_ID, descriptor.as_bytes())];
        all.extend(parts.iter().map(|(id, part)| OutPart { id, ..*part }));
        let body = multipart::write(&all);
        Ok(Answer::bytes(200, multipart::mixed_type(&body), body))
    }
}

/// The parts of a record that the search has just found, each with its `recordId/partId`.
fn parts_of<'s>(
    search: &Search<'s>,
    id: &str,
    retrieve: Retrieve,
) -> Result<Vec<(String, OutPart<'s>)>, Halt> {
    use std::borrow::Cow::Borrowed;
    const DAMAGED: DataError = DataError::Damaged("record");
    let address = search.storage.address(Kind::Record, id);
    let entry = address.read(&search.node.data, search.reader.shard_of(id)?)?;
    // Records are stored unsealed and in binary, so every piece is a slice of the snapshot.
    let Some(Borrowed(body)) = entry.map(|entry| entry.body) else {
        return Err(DAMAGED.into());
    };
    // §6.1.2.4.6 wants the id as it is, but no header can hold a control character.
    let shown_id = match multipart::is_header_text(id) {
        true => id.into(),
        false => encode_segment(id),
    };
    let name = |part_id: &str| format!("{shown_id}/{part_id}");
    let meta = crate::functions::nudsf::record::stored_meta(body).ok_or(DAMAGED)?;
    let mut parts = vec![(name("meta"), OutPart::json("", meta.as_bytes()))];
    if retrieve == Retrieve::MetaAndBlocks {
        search.spend_on_read(body.len())?;
        for block in Record::from_stored(body)?.blocks {
            let (Borrowed(media_type), Borrowed(content)) = (block.media_type, block.content)
            else {
                return Err(DAMAGED.into());
            };
            let part = OutPart {
                id: "",
                media_type,
                content,
                is_block: true,
            };
            parts.push((name(&block.id), part));
        }
    }
    Ok(parts)
}
