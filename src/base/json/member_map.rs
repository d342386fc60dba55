//! An object's members in their order.

use std::borrow::Cow;

use indexmap::IndexMap;

/// A removed member keeps its place, without a value. Closing the gap would take time in
/// proportion to the object's size, for each of the members that a patch removes.
#[derive(Clone)]
pub(super) struct MemberMap<'a, V>(IndexMap<Cow<'a, str>, Option<V>, ahash::RandomState>);

impl<'a, V> MemberMap<'a, V> {
    pub fn new() -> Self {
        Self(IndexMap::default())
    }

    pub fn get(&self, name: &str) -> Option<&V> {
        self.0.get(name)?.as_ref()
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut V> {
        self.0.get_mut(name)?.as_mut()
    }

    pub fn remove(&mut self, name: &str) -> Option<V> {
        self.0.get_mut(name)?.take()
    }

    /// Puts a member in the place that it has or had, or else at the end.
    pub fn insert(&mut self, name: Cow<'a, str>, value: V) {
        self.0.insert(name, Some(value));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &V)> {
        self.0
            .iter()
            .filter_map(|(name, value)| Some((&**name, value.as_ref()?)))
    }
}

impl<'a, V> FromIterator<(Cow<'a, str>, V)> for MemberMap<'a, V> {
    fn from_iter<I: IntoIterator<Item = (Cow<'a, str>, V)>>(members: I) -> Self {
        Self(
            members
                .into_iter()
                .map(|(name, value)| (name, Some(value)))
                .collect(),
        )
    }
}
