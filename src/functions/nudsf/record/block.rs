//! A record's blocks, together and one by one (TS 29.598 §6.1.3.5, §6.1.3.6).

use std::borrow::Cow;

use super::body::{Block, DEFAULT_MEDIA_TYPE, Record};
use super::{KIND, answer_read, entry_of};
use crate::base::contract::Cause;
use crate::base::message::uri::encode_segment;
use crate::base::message::{Answer, Problem};
use crate::functions::nudsf::layout::Entry;
use crate::functions::nudsf::multipart;
use crate::functions::nudsf::request::{Request, Served, owned};
use crate::functions::nudsf::write::Decision;

fn block_id<'c>(request: &Request<'c, '_, '_>) -> &'c str {
    &request.call.route.variables[3]
}

fn position(record: &Record, id: &str) -> Result<usize, Problem> {
    let missing = || Problem::new(Cause::BlockNotFound, "the record has no such block");
    record.position(id).ok_or_else(missing)
}

fn represent(block: Block<'_>) -> Answer<'_> {
    Answer::bytes(200, block.media_type, block.content)
}

pub fn get_blocks<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let entry = request.stored(KIND)?;
    let record = Record::from_stored(&entry.body)?;
    if record.blocks.is_empty() {
        return Ok(Answer::empty(204).into());
    }
    let body = multipart::write(&record.blocks.iter().map(Block::part).collect::<Vec<_>>());
    let boundary = multipart::written_boundary(&body).unwrap_or_default();
    let content_type = format!("multipart/parallel; boundary={boundary}");
    answer_read(request, &entry, Answer::bytes(200, content_type, body))
}

pub fn get_block<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    fn find<'b>(body: &'b [u8], id: &str) -> Result<Answer<'b>, Problem> {
        let mut record = Record::from_stored(body)?;
        Ok(represent(record.blocks.swap_remove(position(&record, id)?)))
    }
    let entry = request.stored(KIND)?;
    let answer = match &entry.body {
        Cow::Borrowed(body) => find(body, block_id(request))?,
        Cow::Owned(body) => owned(find(body, block_id(request))?),
    };
    answer_read(request, &entry, answer)
}

pub fn put_block<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let incoming = request.call.request;
    let media_type = incoming
        .headers
        .get("content-type")
        .unwrap_or_default()
        .trim();
    // Any media type will do, but no content coding: a block has no room to remember one.
    incoming.media_type(&[multipart::essence(media_type)])?;
    let media_type = if media_type.is_empty() {
        DEFAULT_MEDIA_TYPE
    } else {
        media_type
    };
    let id = block_id(request).to_owned();
    let media_type = media_type.to_owned();
    let content = request.call.body.to_vec();
    let names_version = incoming
        .headers
        .get("if-match")
        .is_some_and(|tags| tags.trim() != "*");
    request.write(KIND, move |edit, terms| {
        let old: &Entry = edit.existing()?;
        let mut record = Record::from_stored(&old.body)?;
        let position = record.position(&id);
        let current = position.map(|position| represent(record.blocks[position].clone()));
        // The record's ETag can guard the addition of a block, too.
        let is_as_seen = names_version
            && terms
                .preconditions
                .check_write(Some(old.version.into()))
                .is_ok();
        if !is_as_seen && let Some(refusal) = terms.refusal(edit, current.as_ref()) {
            return Ok(refusal);
        }
        let answer = match current {
            Some(current) => terms.replaced(current),
            None => {
                let record_uri = edit.address.uri(&terms.api_root);
                let location = format!("{record_uri}/blocks/{}", encode_segment(&id));
                Answer::empty(201).with_header("location", location)
            }
        };
        let block = Block {
            id: Cow::Borrowed(&id),
            media_type: Cow::Borrowed(&media_type),
            content: Cow::Borrowed(&content),
        };
        match position {
            Some(position) => record.blocks[position] = block,
            None => record.blocks.push(block),
        }
        Ok(Decision::Put(
            entry_of(edit.node, &record, || terms.api_root.clone())?,
            answer,
        ))
    })
}

pub fn delete_block<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let id = block_id(request).to_owned();
    request.write(KIND, move |edit, terms| {
        let mut record = Record::from_stored(&edit.existing()?.body)?;
        let current = represent(record.blocks.remove(position(&record, &id)?));
        if let Some(refusal) = terms.refusal(edit, Some(&current)) {
            return Ok(refusal);
        }
        let new = entry_of(edit.node, &record, || terms.api_root.clone())?;
        Ok(Decision::Put(new, terms.replaced(current)))
    })
}
