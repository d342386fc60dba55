//! An object's members in their order, with look-ups that stay quick however many there are.

use std::borrow::Cow;

use ahash::AHashMap;

/// Up to this many members, comparing names beats hashing them.
const SCANNED_MAX: usize = 24;

#[derive(Clone)]
pub(super) struct MemberMap<'a, V> {
    /// A removed member keeps its place, without a value.
    entries: Vec<(Cow<'a, str>, Option<V>)>,
    places: Option<Box<AHashMap<Cow<'a, str>, usize>>>,
}

impl<'a, V> MemberMap<'a, V> {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            places: None,
        }
    }

    fn place(&self, name: &str) -> Option<usize> {
        match &self.places {
            Some(places) => places.get(name).copied(),
            None => self.entries.iter().rposition(|(known, _)| known == name),
        }
    }

    pub fn get(&self, name: &str) -> Option<&V> {
        self.entries[self.place(name)?].1.as_ref()
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut V> {
        let place = self.place(name)?;
        self.entries[place].1.as_mut()
    }

    pub fn remove(&mut self, name: &str) -> Option<V> {
        let place = self.place(name)?;
        self.entries[place].1.take()
    }

    /// Replaces a member in its place, or adds it at the end.
    pub fn insert(&mut self, name: Cow<'a, str>, value: V) {
        match self.get_mut(&name) {
            Some(old) => *old = value,
            None => self.append(name, value),
        }
    }

    fn append(&mut self, name: Cow<'a, str>, value: V) {
        self.entries.push((name, Some(value)));
        if self.entries.len() > SCANNED_MAX {
            let first_unknown = if self.places.is_some() {
                self.entries.len() - 1
            } else {
                0
            };
            let places = self.places.get_or_insert_default();
            for (place, (name, _)) in self.entries.iter().enumerate().skip(first_unknown) {
                places.insert(name.clone(), place);
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &V)> {
        self.entries
            .iter()
            .filter_map(|(name, value)| Some((&**name, value.as_ref()?)))
    }
}

impl<'a, V> FromIterator<(Cow<'a, str>, V)> for MemberMap<'a, V> {
    /// The names must be distinct, as those of a normalized object are.
    fn from_iter<I: IntoIterator<Item = (Cow<'a, str>, V)>>(members: I) -> Self {
        let mut map = Self::new();
        for (name, value) in members {
            map.append(name, value);
        }
        map
    }
}
