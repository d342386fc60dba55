//! The `fields` query parameter (TS 29.504 §5.2.2.2.3).

use std::collections::BTreeMap;

use super::build::{Object, push_name, push_separator};
use super::member_map::MemberMap;
use super::{DEPTH_CEILING, Json, pointer};

/// The parts of a document that the JSON Pointers name, in their nesting and order.
///
/// A pointer may lack its first slash, and one that names nothing is skipped. If the document is
/// an array, a pointer that starts with an index applies to that item, and any other to each.
pub fn select_fields(document: Json, pointers: &[impl AsRef<str>]) -> String {
    if let Some(selected) = select_members(document, pointers) {
        return selected;
    }
    let mut of_each = Vec::new();
    let mut of_item = BTreeMap::<usize, Vec<&str>>::new();
    for pointer in pointers.iter().map(AsRef::as_ref) {
        let tokens = pointer.strip_prefix('/').unwrap_or(pointer);
        let (first, below) = tokens.split_at(tokens.find('/').unwrap_or(tokens.len()));
        match pointer::index(first).filter(|_| document.is_array()) {
            Some(index) => of_item.entry(index).or_default().push(below),
            None => of_each.push(pointer),
        }
    }
    let selection = Selection::of(&of_each);
    let mut out = String::with_capacity(document.text().len());
    if !document.is_array() {
        selection.write_or_empty(&mut out, document);
        return out;
    }
    out.push('[');
    for (index, item) in document.items().enumerate() {
        if let Some(own) = of_item.get(&index) {
            push_separator(&mut out);
            Selection::of(&[&of_each[..], own].concat()).write_or_empty(&mut out, item);
        } else if of_item.is_empty() || !of_each.is_empty() {
            push_separator(&mut out);
            selection.write_or_empty(&mut out, item);
        }
    }
    out.push(']');
    out
}

/// The usual case, which needs no map: a few pointers, each to a member of the document itself.
fn select_members(document: Json, pointers: &[impl AsRef<str>]) -> Option<String> {
    const POINTERS_MAX: usize = 8;
    let names = || {
        let pointers = pointers.iter().map(AsRef::as_ref);
        pointers.map(|pointer| pointer.strip_prefix('/').unwrap_or(pointer))
    };
    let is_plain = |name: &str| !name.is_empty() && !name.bytes().any(|byte| b"/~".contains(&byte));
    if !document.is_object() || pointers.len() > POINTERS_MAX || !names().all(is_plain) {
        return None;
    }
    let mut selected = Object::with_capacity(document.text().len());
    for (name, value) in document.members() {
        if names().any(|wanted| wanted == name) {
            selected.raw(&name, value.text());
        }
    }
    Some(selected.finish())
}

enum Selection<'a> {
    Whole,
    Parts(MemberMap<'a, Selection<'a>>),
}

impl<'a> Selection<'a> {
    fn of(pointers: &[&'a str]) -> Self {
        let mut selection = Self::Parts(MemberMap::new());
        for pointer in pointers {
            selection.add(pointer);
        }
        selection
    }

    fn write_or_empty(&self, out: &mut String, value: Json) {
        if !value.is_object() {
            out.push_str(value.text());
        } else if !self.write(out, value) {
            out.push_str("{}");
        }
    }

    fn add(&mut self, pointer: &'a str) {
        let mut selection = self;
        if !pointer.is_empty() {
            let tokens = pointer.strip_prefix('/').unwrap_or(pointer).split('/');
            for token in tokens.map(pointer::unescape).take(DEPTH_CEILING + 1) {
                let Self::Parts(parts) = selection else {
                    return;
                };
                if parts.get(&token).is_none() {
                    parts.insert(token.clone(), Self::Parts(MemberMap::new()));
                }
                selection = parts.get_mut(&token).expect("inserted above");
            }
        }
        *selection = Self::Whole;
    }

    /// Writes what is selected of `value`, and says whether there was anything.
    fn write(&self, out: &mut String, value: Json) -> bool {
        let Self::Parts(parts) = self else {
            out.push_str(value.text());
            return true;
        };
        let start = out.len();
        let (open, close) = if value.is_array() {
            ('[', ']')
        } else {
            ('{', '}')
        };
        out.push(open);
        let mut write_part = |token: &str, child| {
            let Some(part) = parts.get(token) else { return };
            let before = out.len();
            if value.is_array() {
                push_separator(out)
            } else {
                push_name(out, token)
            }
            if !part.write(out, child) {
                out.truncate(before);
            }
        };
        for (name, member) in value.members() {
            write_part(&name, member);
        }
        for (index, item) in value.items().enumerate() {
            write_part(itoa::Buffer::new().format(index), item);
        }
        let found = out.len() > start + 1;
        if found {
            out.push(close)
        } else {
            out.truncate(start)
        }
        found
    }
}
