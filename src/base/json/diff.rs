//! The changes between two versions of a document.

use super::member_map::MemberMap;
use super::{Json, pointer};

/// A member that was added (no `old`), removed (no `new`) or replaced.
#[derive(Clone, Debug)]
pub struct Difference<'a> {
    pub pointer: String,
    pub old: Option<Json<'a>>,
    pub new: Option<Json<'a>>,
}

/// Descends objects; an array is replaced whole (TS 29.504 §5.2.2.8.3). Another member order or
/// spelling of a number is no change.
pub fn diff<'a>(old: Json<'a>, new: Json<'a>) -> Vec<Difference<'a>> {
    let mut changes = Vec::new();
    compare(
        &mut changes,
        &mut String::with_capacity(64),
        Some(old),
        Some(new),
    );
    changes
}

fn compare<'a>(
    changes: &mut Vec<Difference<'a>>,
    path: &mut String,
    old: Option<Json<'a>>,
    new: Option<Json<'a>>,
) {
    match old.zip(new) {
        Some((old, new)) if old.is_object() && new.is_object() => {
            let mut descend = |name: &str, old: Option<Json<'a>>, new: Option<Json<'a>>| {
                let differs = old.map(Json::text) != new.map(Json::text);
                if differs {
                    let parent_len = path.len();
                    pointer::push(path, name);
                    compare(changes, path, old, new);
                    path.truncate(parent_len);
                }
                differs
            };
            let mut olds = old.members().peekable();
            let mut news = new.members().peekable();
            // Members mostly keep their order, and then need no map.
            while let Some(&(ref name, before)) = olds.peek()
                && let Some((name, after)) = news.next_if(|(other, _)| other == name)
            {
                olds.next();
                if descend(&name, Some(before), Some(after))
                    && old.text_after(before) == new.text_after(after)
                {
                    return;
                }
            }
            let mut unmatched: MemberMap<Json> = news.collect();
            for (name, value) in olds {
                descend(&name, Some(value), unmatched.remove(&name));
            }
            for (name, &value) in unmatched.iter() {
                descend(name, None, Some(value));
            }
        }
        Some((old, new)) if old.same_value(new) => {}
        _ => changes.push(Difference {
            pointer: path.clone(),
            old,
            new,
        }),
    }
}
