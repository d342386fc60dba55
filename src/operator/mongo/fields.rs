//! Which members of a document a command returns; MongoDB calls that a projection.

use std::borrow::Cow;

use super::error::{Code, Error, Result};
use super::filter::is_true;
use crate::base::json::{Array, Json, Object};
use crate::operator::open5gs::DOCUMENT_BYTES_MAX;
use crate::operator::open5gs::extended::{self, is_document};

#[derive(Clone, Debug, Default)]
pub struct Fields {
    /// Whether `paths` are those that stay, rather than those that go.
    is_inclusion: bool,
    paths: Vec<String>,
}

impl Fields {
    pub fn parse(projection: Option<Json<'_>>) -> Result<Self> {
        let projection = projection.unwrap_or(Json::NULL);
        if projection.text().len() > DOCUMENT_BYTES_MAX {
            return Err(Error::too_large());
        }
        let mut included = Vec::new();
        let mut excluded = Vec::new();
        for (path, flag) in projection.members() {
            if path.contains('$') || flag.as_bool().is_none() && extended::number(flag).is_none() {
                let operator = extended::tag(flag).map_or("an expression", |(name, _)| name);
                let what = format!("{operator} in the projection of {path}");
                return Err(Code::BadValue.unsupported(what));
            }
            match is_true(flag) {
                true => included.push(path.into_owned()),
                false => excluded.push(path.into_owned()),
            }
        }
        // `_id` is there unless it is excluded, and is the one member that may differ from the rest.
        let is_inclusion = match (&included[..], &excluded[..]) {
            ([], _) => false,
            (_, []) => true,
            (_, [id]) if id == "_id" => true,
            ([id], _) if id == "_id" => false,
            _ => return Err(Code::BadValue.because("a projection cannot both include and exclude")),
        };
        if is_inclusion && excluded.is_empty() {
            included.push("_id".into());
        }
        Ok(Self {
            is_inclusion,
            paths: if is_inclusion { included } else { excluded },
        })
    }

    pub fn select<'d>(&self, document: &'d str) -> Cow<'d, str> {
        if self.paths.is_empty() {
            return document.into();
        }
        let paths: Vec<_> = self.paths.iter().map(String::as_str).collect();
        let selected = self.within(Json::new(document), &paths);
        selected.unwrap_or_default().into()
    }

    fn within(&self, value: Json<'_>, paths: &[&str]) -> Option<String> {
        if value.is_array() {
            let items = value.items().filter_map(|item| self.within(item, paths));
            return Some(items.collect::<Array>().finish());
        }
        if !is_document(value) {
            return (!self.is_inclusion).then(|| value.text().into());
        }
        let mut selected = Object::new();
        for (name, member) in value.members() {
            let below: Vec<_> = (paths.iter())
                .filter_map(|path| path.strip_prefix(&*name)?.strip_prefix('.'))
                .collect();
            let is_named = paths.contains(&&*name);
            if is_named || below.is_empty() {
                if is_named == self.is_inclusion {
                    selected.raw(&name, member.text());
                }
            } else if let Some(inner) = self.within(member, &below) {
                selected.raw(&name, &inner);
            }
        }
        Some(selected.finish())
    }
}
