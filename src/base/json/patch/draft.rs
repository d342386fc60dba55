//! A document while it is patched. Only the containers on an operation's path are opened; all
//! else stays the text that it was.

use std::borrow::Cow;

use crate::base::json::build::{push_name, push_separator};
use crate::base::json::cursor::items_of;
use crate::base::json::member_map::MemberMap;
use crate::base::json::{Json, pointer};

/// Arrays are cut into runs of this many items, so that an insertion shifts one run only.
const RUN_ITEMS: usize = 1024;

#[derive(Clone)]
pub(super) enum Draft<'a> {
    Text(Json<'a>),
    Object(MemberMap<'a, Draft<'a>>),
    Array(Items<'a>),
}

impl<'a> Draft<'a> {
    /// Splits a container's text into its children.
    pub fn open(&mut self) -> &mut Self {
        match *self {
            Self::Text(json) if json.is_object() => {
                let members = json
                    .members()
                    .map(|(name, value)| (name, Self::Text(value)));
                *self = Self::Object(members.collect());
            }
            Self::Text(json) if json.is_array() => *self = Self::Array(Items::of(json)),
            _ => {}
        }
        self
    }

    pub fn child(&mut self, token: &str) -> Option<&mut Self> {
        match self.open() {
            Self::Object(members) => members.get_mut(token),
            Self::Array(items) => {
                let (run, index) = items.locate(pointer::index(token)?)?;
                run.get_mut(index)
            }
            Self::Text(_) => None,
        }
    }

    /// Adds a child as RFC 6902 §4.1 says, if this value has such a place.
    pub fn add(&mut self, token: Cow<'a, str>, value: Self) -> Option<()> {
        match self.open() {
            Self::Object(members) => members.insert(token, value),
            Self::Array(items) => {
                let index = if token == "-" {
                    items.len()
                } else {
                    pointer::index(&token)?
                };
                let (run, index) = items.locate(index)?;
                run.insert(index, value);
            }
            Self::Text(_) => return None,
        }
        Some(())
    }

    pub fn remove(&mut self, token: &str) -> Option<Self> {
        match self.open() {
            Self::Object(members) => members.remove(token),
            Self::Array(items) => {
                let (run, index) = items.locate(pointer::index(token)?)?;
                (index < run.len()).then(|| run.remove(index))
            }
            Self::Text(_) => None,
        }
    }

    pub fn text(&self) -> Cow<'a, str> {
        if let Self::Text(json) = self {
            return Cow::Borrowed(json.text());
        }
        let mut out = String::new();
        self.write(&mut out);
        Cow::Owned(out)
    }

    pub fn write(&self, out: &mut String) {
        match self {
            Self::Text(json) => out.push_str(json.text()),
            Self::Object(members) => {
                out.push('{');
                for (name, value) in members.iter() {
                    push_name(out, name);
                    value.write(out);
                }
                out.push('}');
            }
            Self::Array(items) => {
                out.push('[');
                items.runs.iter().for_each(|run| run.write(out));
                out.push(']');
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Items<'a> {
    /// Never empty.
    runs: Vec<Run<'a>>,
}

#[derive(Clone)]
enum Run<'a> {
    /// [`RUN_ITEMS`] items and the commas between them.
    Text(&'a str),
    Open(Vec<Draft<'a>>),
}

impl<'a> Items<'a> {
    fn of(array: Json<'a>) -> Self {
        let mut runs = Vec::new();
        let mut last = Vec::new();
        let mut start = 1;
        let mut end = 0;
        for item in array.items() {
            end += 1 + item.text().len();
            last.push(Draft::Text(item));
            if last.len() == RUN_ITEMS {
                runs.push(Run::Text(array.text().get(start..end).unwrap_or_default()));
                last.clear();
                start = end + 1;
            }
        }
        runs.push(Run::Open(last));
        Self { runs }
    }

    fn len(&self) -> usize {
        self.runs.iter().map(Run::len).sum()
    }

    /// The run that holds `index`, and the place in it. The place after the last item counts.
    fn locate(&mut self, mut index: usize) -> Option<(&mut Vec<Draft<'a>>, usize)> {
        let last = self.runs.len() - 1;
        for (number, run) in self.runs.iter_mut().enumerate() {
            if index < run.len() + usize::from(number == last) {
                let items = run.open();
                return (index <= items.len()).then_some((items, index));
            }
            index -= run.len();
        }
        None
    }
}

impl<'a> Run<'a> {
    fn len(&self) -> usize {
        match self {
            Self::Text(_) => RUN_ITEMS,
            Self::Open(items) => items.len(),
        }
    }

    fn open(&mut self) -> &mut Vec<Draft<'a>> {
        match self {
            Self::Open(items) => items,
            Self::Text(text) => {
                *self = Self::Open(items_of(text).map(Draft::Text).collect());
                self.open()
            }
        }
    }

    fn write(&self, out: &mut String) {
        match self {
            Self::Text(text) => {
                push_separator(out);
                out.push_str(text);
            }
            Self::Open(items) => {
                for item in items {
                    push_separator(out);
                    item.write(out);
                }
            }
        }
    }
}
