//! JSON Patch (RFC 6902).

mod draft;

use std::borrow::Cow;

use smallvec::SmallVec;

use self::draft::Draft;
use super::{DEPTH_CEILING, Json, pointer, scan};

/// An error repeats this much of a pointer at most.
const REPORTED_POINTER_BYTES_MAX: usize = 512;

const MISSING: &str = "the document has no such location";

/// The dialect and the limits of a patch.
#[derive(Clone, Copy, Debug)]
pub struct PatchRules {
    /// `replace` of an absent member acts as `add`, and creates missing parent objects.
    pub replace_adds: bool,
    pub max_operations: usize,
    /// Bounds the result, and also the sum of all that the operations copy.
    pub max_bytes: usize,
    pub max_depth: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PatchErrorKind {
    /// The patch is no JSON Patch.
    Malformed,
    /// It does not apply to this document.
    Unprocessable,
    /// It, or its result, is past a limit.
    TooLarge,
}

/// Why a patch was not applied. It never quotes a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("operation {index} of the patch: {reason}")]
pub struct PatchError {
    pub kind: PatchErrorKind,
    /// The operation at fault, from 0.
    pub index: usize,
    /// Its `path`, or its `from` where that is at fault; empty if it has none.
    pub pointer: String,
    pub reason: String,
}

impl PatchError {
    fn new(kind: PatchErrorKind, pointer: &str, reason: impl Into<String>) -> Self {
        let pointer = pointer[..pointer.floor_char_boundary(REPORTED_POINTER_BYTES_MAX)].into();
        Self {
            kind,
            index: 0,
            pointer,
            reason: reason.into(),
        }
    }

    fn at(self, index: usize) -> Self {
        Self { index, ..self }
    }

    fn missing(pointer: &str) -> Self {
        Self::new(PatchErrorKind::Unprocessable, pointer, MISSING)
    }
}

/// The document after all the operations, or the first reason why one fails.
pub fn apply_patch(document: Json, patch: Json, rules: &PatchRules) -> Result<String, PatchError> {
    apply_patch_discarding(document, patch, rules, |_, _| false)
}

/// Like [`apply_patch`], but where the document lacks an operation's location, `discards` is given
/// the operation's index and that pointer, and may have the operation skipped.
pub fn apply_patch_discarding(
    document: Json,
    patch: Json,
    rules: &PatchRules,
    mut discards: impl FnMut(usize, &str) -> bool,
) -> Result<String, PatchError> {
    let operations = read_operations(patch, rules)?;
    let mut editor = Editor {
        root: Draft::Text(document),
        rules,
        copied_bytes: 0,
    };
    // One replacement, such as a new sequence number, is the commonest patch by far.
    let patched = if let [
        Operation {
            action: Action::Replace(value),
            path,
        },
    ] = &operations[..]
        && let Some(old) = document.pointer(path)
    {
        editor.check_depth(path, value.text())?;
        document.replacing(old, value.text())
    } else {
        for (index, operation) in operations.iter().enumerate() {
            match editor.apply(operation) {
                Err(error) if error.reason == MISSING && discards(index, &error.pointer) => {}
                outcome => outcome.map_err(|error| error.at(index))?,
            }
        }
        let mut out = String::with_capacity(document.text().len() + patch.text().len());
        editor.root.write(&mut out);
        out
    };
    match operations.last() {
        Some(last) if patched.len() > rules.max_bytes => {
            let reason = format!("the result is longer than {} bytes", rules.max_bytes);
            let error = PatchError::new(PatchErrorKind::TooLarge, &last.path, reason);
            Err(error.at(operations.len() - 1))
        }
        _ => Ok(patched),
    }
}

struct Operation<'a> {
    action: Action<'a>,
    path: Cow<'a, str>,
}

enum Action<'a> {
    Add(Json<'a>),
    Remove,
    Replace(Json<'a>),
    Move { from: Cow<'a, str> },
    Copy { from: Cow<'a, str> },
    Test(Json<'a>),
}

fn read_operations<'a>(
    patch: Json<'a>,
    rules: &PatchRules,
) -> Result<SmallVec<[Operation<'a>; 2]>, PatchError> {
    if !patch.is_array() {
        return Err(PatchError::new(
            PatchErrorKind::Malformed,
            "",
            "a JSON Patch is an array",
        ));
    }
    let mut operations = SmallVec::new();
    for (index, item) in patch.items().enumerate() {
        if index == rules.max_operations {
            let reason = format!("a patch has at most {index} operations");
            return Err(PatchError::new(PatchErrorKind::TooLarge, "", reason).at(index));
        }
        operations.push(read_operation(item).map_err(|error| error.at(index))?);
    }
    Ok(operations)
}

fn read_operation(item: Json<'_>) -> Result<Operation<'_>, PatchError> {
    let malformed =
        |pointer: &str, reason: &str| PatchError::new(PatchErrorKind::Malformed, pointer, reason);
    let mut op = None;
    let mut path = None;
    let mut from = None;
    let mut value = None;
    for (name, member) in item.members() {
        match &*name {
            "op" => op = member.as_str(),
            "path" => path = member.as_str(),
            "from" => from = member.as_str(),
            "value" => value = Some(member),
            _ => {}
        }
    }
    let path = path.ok_or_else(|| malformed("", "`path` is missing or not a string"))?;
    if !pointer::is_valid(&path) {
        return Err(malformed(&path, "`path` is not a JSON Pointer"));
    }
    let value = || value.ok_or_else(|| malformed(&path, "`value` is missing"));
    let from = || {
        from.filter(|from| pointer::is_valid(from))
            .ok_or_else(|| malformed(&path, "`from` is missing or not a JSON Pointer"))
    };
    let action = match op.as_deref() {
        Some("add") => Action::Add(value()?),
        Some("remove") => Action::Remove,
        Some("replace") => Action::Replace(value()?),
        Some("move") => Action::Move { from: from()? },
        Some("copy") => Action::Copy { from: from()? },
        Some("test") => Action::Test(value()?),
        _ => {
            return Err(malformed(
                &path,
                "`op` is not add, remove, replace, move, copy or test",
            ));
        }
    };
    Ok(Operation { action, path })
}

struct Editor<'a> {
    root: Draft<'a>,
    rules: &'a PatchRules,
    /// Work that the length of the patch does not bound. Removals give nothing back.
    copied_bytes: usize,
}

impl<'a> Editor<'a> {
    fn apply(&mut self, operation: &'a Operation<'a>) -> Result<(), PatchError> {
        let path = &*operation.path;
        let unprocessable = |reason| PatchError::new(PatchErrorKind::Unprocessable, path, reason);
        match &operation.action {
            Action::Add(value) => {
                self.check_depth(path, value.text())?;
                self.add(path, Draft::Text(*value))
            }
            Action::Remove => self.remove(path).map(drop),
            Action::Replace(value) => {
                self.check_depth(path, value.text())?;
                let target = if self.rules.replace_adds {
                    self.find_or_create(path)
                } else {
                    self.find(path)
                };
                *target? = Draft::Text(*value);
                Ok(())
            }
            Action::Move { from } => match path.strip_prefix(&**from) {
                Some("") => self.find(from).map(drop),
                Some(rest) if rest.starts_with('/') => {
                    Err(unprocessable("a value cannot move into itself"))
                }
                _ => {
                    let value = self.remove(from)?;
                    if levels(path) > levels(from) {
                        self.admit_copy(path, &value.text())?;
                    }
                    let parent = path.rsplit_once('/').map(|(parent, _)| parent);
                    if parent.is_some_and(|parent| self.find(parent).is_err()) {
                        // An operation that may be discarded must lose nothing.
                        self.add(from, value)?;
                        return Err(PatchError::missing(path));
                    }
                    self.add(path, value)
                        .map_err(|_| unprocessable("the location cannot take a value"))
                }
            },
            Action::Copy { from } => {
                let value = self.find(from)?.clone();
                self.admit_copy(path, &value.text())?;
                self.add(path, value)
            }
            Action::Test(expected) => {
                let found = self.find(path)?.text();
                if !Json::new(&found).same_value(*expected) {
                    return Err(unprocessable("the value is not the one tested for"));
                }
                self.count_copy(path, found.len().saturating_sub(expected.text().len()))
            }
        }
    }

    fn find(&mut self, path: &str) -> Result<&mut Draft<'a>, PatchError> {
        pointer::tokens(path)
            .try_fold(&mut self.root, |value, token| value.child(&token))
            .ok_or_else(|| PatchError::missing(path))
    }

    fn find_or_create(&mut self, path: &'a str) -> Result<&mut Draft<'a>, PatchError> {
        pointer::tokens(path)
            .try_fold(&mut self.root, |value, token| {
                if let Draft::Object(members) = value.open()
                    && members.get(&token).is_none()
                {
                    members.insert(token.clone(), Draft::Text(Json::new("{}")));
                }
                value.child(&token)
            })
            .ok_or_else(|| PatchError::missing(path))
    }

    fn add(&mut self, path: &'a str, value: Draft<'a>) -> Result<(), PatchError> {
        let Some((parent, token)) = path.rsplit_once('/') else {
            self.root = value;
            return Ok(());
        };
        let parent = self.find(parent).ok();
        parent
            .and_then(|parent| parent.add(pointer::unescape(token), value))
            .ok_or_else(|| PatchError::missing(path))
    }

    fn remove(&mut self, path: &str) -> Result<Draft<'a>, PatchError> {
        let Some((parent, token)) = path.rsplit_once('/') else {
            let reason = "the whole document cannot be removed";
            return Err(PatchError::new(PatchErrorKind::Unprocessable, path, reason));
        };
        let parent = self.find(parent).ok();
        parent
            .and_then(|parent| parent.remove(&pointer::unescape(token)))
            .ok_or_else(|| PatchError::missing(path))
    }

    fn admit_copy(&mut self, path: &str, text: &str) -> Result<(), PatchError> {
        self.count_copy(path, text.len())?;
        self.check_depth(path, text)
    }

    fn count_copy(&mut self, path: &str, bytes: usize) -> Result<(), PatchError> {
        self.copied_bytes += bytes;
        if self.copied_bytes > self.rules.max_bytes {
            let reason = format!("the patch copies more than {} bytes", self.rules.max_bytes);
            return Err(PatchError::new(PatchErrorKind::TooLarge, path, reason));
        }
        Ok(())
    }

    fn check_depth(&self, path: &str, text: &str) -> Result<(), PatchError> {
        let max_depth = self.rules.max_depth.min(DEPTH_CEILING);
        if levels(path) + scan::depth(text.as_bytes()) > max_depth {
            let reason = format!("the result nests deeper than {max_depth} levels");
            return Err(PatchError::new(PatchErrorKind::TooLarge, path, reason));
        }
        Ok(())
    }
}

/// How many containers enclose the location that `path` names.
fn levels(path: &str) -> usize {
    path.bytes().filter(|&byte| byte == b'/').count()
}
