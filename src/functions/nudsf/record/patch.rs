//! JSON Patch on a record's meta, and on a whole record.

use std::borrow::Cow;

use ahash::{AHashMap, AHashSet};

use super::body::{Block, Record, malformed};
use super::{KIND, entry_of, exceeded_ttl, meta_refusal, read_request, ttl_not_allowed};
use crate::base::json::{Array, Json, Object, PatchError, PatchErrorKind, apply_patch, pointer};
use crate::base::message::{Answer, JSON, JSON_PATCH, Problem};
use crate::base::node::Node;
use crate::functions::nudsf::document::{
    DISCARDED_OPERATIONS_MAX, Patched, data_type, is_test, patch_result, patchable, read_patched,
    time,
};
use crate::functions::nudsf::multipart::unbracket;
use crate::functions::nudsf::request::{Request, Served, Terms, read_json_patch};
use crate::functions::nudsf::write::{Decision, Edit};

pub fn patch_meta<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let patch = request.json_patch()?;
    request.write(KIND, move |edit, terms| {
        let old = edit.existing()?;
        if let Err(problem) = terms.preconditions.check_write(Some(old.version.into())) {
            return Ok(Decision::Refuse(meta_refusal(problem, old)?));
        }
        let mut record = Record::from_stored(&old.body)?;
        let patched = Patched::new(edit.node, KIND, Json::new(&record.meta), &patch)?;
        if let Some(unchanged) = patched.without_effect(old) {
            return Ok(unchanged);
        }
        record.meta = Cow::Borrowed(&patched.text);
        store(edit, terms, &record, patched.answer())
    })
}

/// The patch sees the record as `{"meta": …, "blocks": {id: …}}`. The value of a block is the
/// Content-Id of a part that follows the patch. It is applied wholly or not at all.
pub fn patch<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let (patch, blocks) = read_request(request, ("patch", &[JSON_PATCH, JSON]))?;
    let patch = read_json_patch(request.node, &patch)?;
    let parts = owned_parts(Json::new(&patch), blocks)?;
    request.write(KIND, move |edit, terms| {
        let old = edit.existing()?;
        if let Some(refusal) = terms.refusal(edit, Some(&Answer::empty(200))) {
            return Ok(refusal);
        }
        let stored = Record::from_stored(&old.body)?;
        let patched = apply_known(edit.node, &view(&stored, &patch), &patch);
        let resolved = patched.and_then(|patched| {
            let patched = Json::new(&patched);
            let meta = patched.get("meta").map(|meta| meta.text().to_owned());
            let meta = meta.ok_or_else(|| unprocessable(&patch, "/meta", "the meta must stay"))?;
            Ok((meta, resolve_blocks(patched, &stored, &parts, &patch)?))
        });
        let (meta, blocks) = match resolved {
            Ok(resolved) => resolved,
            Err(error) if error.kind == PatchErrorKind::Unprocessable => {
                return Ok(Decision::Refuse(patch_result(422, &[error])));
            }
            Err(error) => return Err(error.into()),
        };
        let decision = read_patched(edit.node, KIND, Json::new(&meta)).and_then(|meta| {
            let meta = meta.into();
            store(edit, terms, &Record { meta, blocks }, Answer::empty(204))
        });
        match decision {
            // §5.2.2.4.8: the patch is well-formed, so it is its result that is at fault.
            Err(problem) if problem.status() == 400 => {
                let path = problem
                    .param()
                    .map_or("/blocks".into(), |param| format!("/meta{param}"));
                let error = unprocessable(&patch, &path, &problem.to_string());
                Ok(Decision::Refuse(patch_result(422, &[error])))
            }
            decision => decision,
        }
    })
}

/// Discards the operations that fail only for an attribute that a meta does not have in this
/// release (TS 29.500 §5.2.7.2).
fn apply_known(node: &Node, view: &str, patch: &str) -> Result<String, PatchError> {
    let is_unknown = |path: &str| {
        let name = path
            .strip_prefix("/meta/")
            .and_then(|rest| rest.split('/').next());
        name.is_some_and(|name| data_type(KIND).member(name).is_none())
    };
    let mut operations: Vec<_> = Json::new(patch).items().enumerate().collect();
    let operations_min = operations.len().saturating_sub(DISCARDED_OPERATIONS_MAX);
    loop {
        let patch: Array = operations.iter().map(|(_, operation)| operation).collect();
        let error = match apply_patch(
            Json::new(view),
            Json::new(&patch.finish()),
            &node.settings.patch_rules(),
        ) {
            Ok(patched) => return Ok(patched),
            Err(error) => error,
        };
        let (index, operation) = operations.remove(error.index);
        if error.kind != PatchErrorKind::Unprocessable
            || is_test(operation)
            || !is_unknown(&error.pointer)
            || operations.len() < operations_min
        {
            return Err(PatchError { index, ..error });
        }
    }
}

fn store(
    edit: &Edit,
    terms: &Terms,
    record: &Record,
    answer: Answer<'static>,
) -> Result<Decision, Problem> {
    let meta = Json::new(&record.meta);
    let moves_ttl = time(meta, "ttl") != time(edit.existing()?.document(KIND)?, "ttl");
    if moves_ttl && exceeded_ttl(edit.node, meta, edit.now).is_some() {
        return Err(ttl_not_allowed(edit.node));
    }
    Ok(Decision::Put(
        entry_of(edit.node, record, || terms.api_root.clone())?,
        answer,
    ))
}

/// The media type and the content of each part, by its Content-Id.
type Parts = AHashMap<String, (String, Vec<u8>)>;

/// A part that no operation names would be dropped unnoticed, so it is refused.
fn owned_parts(patch: Json, blocks: Vec<Block>) -> Result<Parts, Problem> {
    let values = patch.items().filter_map(|operation| operation.get("value"));
    let values = values.flat_map(|value| {
        let map = value.get("blocks").unwrap_or(value);
        map.members().map(|(_, block)| block).chain([value])
    });
    let named: AHashSet<_> = values
        .filter_map(Json::as_str)
        .flat_map(|name| [unbracket(name.clone()), name])
        .collect();
    let mut parts = Parts::new();
    for Block {
        id,
        media_type,
        content,
    } in blocks
    {
        if !named.contains(&id) {
            return Err(malformed(format!(
                "no operation of the patch has the part {id:?} as its value"
            )));
        }
        if parts
            .insert(id.to_string(), (media_type.into(), content.into()))
            .is_some()
        {
            return Err(malformed(format!("the block id {id:?} is a duplicate")));
        }
    }
    Ok(parts)
}

/// Starts what stands for a stored block in the view. No Content-Id can hold it.
const STORED_MARK: char = '\0';

fn view(record: &Record, patch: &str) -> String {
    let mut blocks = Object::new();
    for (position, block) in record.blocks.iter().enumerate() {
        blocks.string(&block.id, &format!("{STORED_MARK}{position}"));
    }
    let mut view = Object::new();
    let meta = patchable(KIND, Json::new(&record.meta), "/meta", Json::new(patch));
    view.raw("meta", &meta).raw("blocks", &blocks.finish());
    view.finish()
}

fn resolve_blocks<'r>(
    patched: Json,
    stored: &'r Record,
    parts: &'r Parts,
    patch: &str,
) -> Result<Vec<Block<'r>>, PatchError> {
    let is_known =
        |name: &str, value: Json| name == "meta" || name == "blocks" && value.is_object();
    if let Some((name, _)) = patched
        .members()
        .find(|(name, value)| !is_known(name, *value))
    {
        let mut path = String::new();
        pointer::push(&mut path, &name);
        return Err(unprocessable(
            patch,
            &path,
            "a record has only /meta and the map /blocks",
        ));
    }
    let source = |value: Json| {
        let name = value.as_str()?;
        match name.strip_prefix(STORED_MARK) {
            Some(position) => {
                let block = stored.blocks.get(position.parse::<usize>().ok()?)?;
                Some((&*block.media_type, &*block.content))
            }
            None => parts
                .get(&*name)
                .or_else(|| parts.get(&*unbracket(name)))
                .map(|(media_type, content)| (&**media_type, &**content)),
        }
    };
    let blocks = patched.get("blocks").unwrap_or(Json::NULL).members();
    let blocks = blocks.map(|(id, value)| {
        let (media_type, content) = source(value).ok_or_else(|| {
            let mut path = String::from("/blocks");
            pointer::push(&mut path, &id);
            unprocessable(
                patch,
                &path,
                "the value is not the Content-Id of a part of the request",
            )
        })?;
        Ok(Block {
            id: id.into_owned().into(),
            media_type: media_type.into(),
            content: content.into(),
        })
    });
    blocks.collect()
}

/// A fault of the result at `path`, laid to the last operation that wrote there, above or below.
fn unprocessable(patch: &str, path: &str, reason: &str) -> PatchError {
    let writes_there = |operation: &Json| {
        operation
            .str_at("path")
            .is_some_and(|target| path.starts_with(&*target) || target.starts_with(path))
    };
    let culprits = Json::new(patch)
        .items()
        .enumerate()
        .filter(|(_, operation)| writes_there(operation));
    PatchError {
        kind: PatchErrorKind::Unprocessable,
        index: culprits.last().map_or(0, |(index, _)| index),
        pointer: path.into(),
        reason: reason.into(),
    }
}
