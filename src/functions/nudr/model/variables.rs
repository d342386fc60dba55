//! The path variables of a Nudr resource.

use std::borrow::Cow;
use std::ops::{Deref, DerefMut};

/// No Nudr path has more than two, so they need no heap. Unlike a `SmallVec`, this is covariant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Variables<'a> {
    values: [Cow<'a, str>; 2],
    count: usize,
}

impl<'a> Variables<'a> {
    pub fn push(&mut self, value: Cow<'a, str>) {
        self.values[self.count] = value;
        self.count += 1;
    }

    pub fn into_owned(self) -> Variables<'static> {
        Variables {
            values: self.values.map(|value| value.into_owned().into()),
            count: self.count,
        }
    }
}

impl<'a> FromIterator<Cow<'a, str>> for Variables<'a> {
    fn from_iter<I: IntoIterator<Item = Cow<'a, str>>>(values: I) -> Self {
        let mut variables = Self::default();
        values.into_iter().for_each(|value| variables.push(value));
        variables
    }
}

impl<'a> Deref for Variables<'a> {
    type Target = [Cow<'a, str>];

    fn deref(&self) -> &Self::Target {
        &self.values[..self.count]
    }
}

impl DerefMut for Variables<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.values[..self.count]
    }
}
