//! A record's meta and blocks, and the multipart body (TS 29.598 §6.1.2.4.2) that carries them.
//!
//! A record is stored as the very body that a GET returns.

use std::borrow::Cow;

use ahash::AHashSet;

use crate::base::contract::Cause;
use crate::base::data::DataError;
use crate::base::message::Problem;
use crate::base::settings::UdsfSettings;
use crate::functions::nudsf::document::past_limit;
use crate::functions::nudsf::multipart::{self, MultipartError, OutPart, Part};

/// The `Content-Id` of the meta part, which no block can share.
const META_ID: &str = "meta";
pub const DEFAULT_MEDIA_TYPE: &str = "application/octet-stream";

#[derive(Clone, Debug)]
pub struct Block<'a> {
    pub id: Cow<'a, str>,
    pub media_type: Cow<'a, str>,
    pub content: Cow<'a, [u8]>,
}

impl<'a> Block<'a> {
    pub fn from_part(part: Part<'a>) -> Option<Self> {
        Some(Self {
            id: part.id?,
            media_type: part.media_type.unwrap_or(DEFAULT_MEDIA_TYPE.into()),
            content: part.content,
        })
    }

    pub fn part(&self) -> OutPart<'_> {
        OutPart {
            id: &self.id,
            media_type: &self.media_type,
            content: &self.content,
            is_block: true,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Record<'a> {
    /// Normalized JSON.
    pub meta: Cow<'a, str>,
    pub blocks: Vec<Block<'a>>,
}

impl<'a> Record<'a> {
    /// Reads a body that [`Self::checked_body`] wrote.
    pub fn from_stored(body: &'a [u8]) -> Result<Self, DataError> {
        let read = || {
            let parts = multipart::split(multipart::written_boundary(body)?, body, usize::MAX);
            let blocks = parts.ok()?.into_iter().skip(1).map(Block::from_part);
            Some(Self {
                meta: stored_meta(body)?.into(),
                blocks: blocks.collect::<Option<_>>()?,
            })
        };
        read().ok_or(DataError::Damaged("record"))
    }

    pub fn parts(&self) -> impl Iterator<Item = OutPart<'_>> {
        let meta = OutPart::json(META_ID, self.meta.as_bytes());
        std::iter::once(meta).chain(self.blocks.iter().map(Block::part))
    }

    pub fn position(&self, block_id: &str) -> Option<usize> {
        self.blocks.iter().position(|block| block.id == block_id)
    }

    /// The body to store, if the record is within the limits.
    pub fn checked_body(&self, settings: &UdsfSettings) -> Result<Vec<u8>, Problem> {
        if self.blocks.len() > settings.udsf_max_blocks {
            return Err(too_many_blocks(settings));
        }
        let block_bytes =
            |block: &Block| block.id.len() + block.media_type.len() + block.content.len();
        let bytes_max = settings.udsf_max_record_bytes;
        if self.meta.len() + self.blocks.iter().map(block_bytes).sum::<usize>() > bytes_max {
            return Err(past_limit(
                "bytes in the record",
                bytes_max,
                "udsf-max-record-bytes",
            ));
        }
        self.check_blocks()?;
        Ok(multipart::write(&self.parts().collect::<Vec<_>>()))
    }

    /// Checks that the blocks can be told apart, and named in headers.
    pub fn check_blocks(&self) -> Result<(), Problem> {
        let mut seen = AHashSet::new();
        for Block { id, media_type, .. } in &self.blocks {
            let reason = if id == META_ID {
                "is the Content-Id of the meta, which must be the first part"
            } else if id.is_empty() || !multipart::is_header_text(id) {
                "is empty or holds a control character"
            } else if media_type.trim().is_empty() || !multipart::is_header_text(media_type) {
                "has a media type that is empty or holds a control character"
            } else if self.blocks.len() > 1 && !seen.insert(id) {
                "is a duplicate"
            } else {
                continue;
            };
            return Err(malformed(format!("the block id {id:?} {reason}")));
        }
        Ok(())
    }
}

/// The meta of a stored body, found without reading the blocks.
pub fn stored_meta(body: &[u8]) -> Option<&str> {
    str::from_utf8(multipart::written_first_line(body)?).ok()
}

/// Splits a request body into the content of its first part, which is `what` and has one of
/// `media_types`, and the blocks that follow.
pub fn read_request<'a>(
    content_type: &str,
    body: &'a [u8],
    (what, media_types): (&str, &[&str]),
    settings: &UdsfSettings,
) -> Result<(Cow<'a, [u8]>, Vec<Block<'a>>), Problem> {
    let parts = multipart::parse(content_type, body, settings.udsf_max_blocks + 1);
    let mut parts = parts
        .map_err(|error| match error {
            MultipartError::TooManyParts(_) => too_many_blocks(settings),
            other => malformed(format!("broken multipart: {other}")),
        })?
        .into_iter();
    let is_expected = |media_type: &str| {
        let essence = multipart::essence(media_type);
        media_types
            .iter()
            .any(|expected| essence.eq_ignore_ascii_case(expected))
    };
    let first = parts
        .next()
        .filter(|first| first.media_type.as_deref().is_none_or(is_expected));
    let first = first.ok_or_else(|| {
        let detail = format!(
            "the {what} is missing: it is the first part, of type {}",
            media_types[0]
        );
        Problem::new(Cause::MandatoryIeMissing, detail).with_param(format!("/{what}"), "is missing")
    })?;
    let blocks = parts.zip(2..).map(|(part, number)| {
        Block::from_part(part).ok_or_else(|| malformed(format!("part {number} has no Content-Id")))
    });
    Ok((first.content, blocks.collect::<Result<_, _>>()?))
}

fn too_many_blocks(settings: &UdsfSettings) -> Problem {
    past_limit("blocks", settings.udsf_max_blocks, "udsf-max-blocks")
}

pub fn malformed(detail: String) -> Problem {
    Problem::new(Cause::InvalidMsgFormat, detail)
}
